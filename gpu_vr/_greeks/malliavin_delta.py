"""A delta by Malliavin weights: the payoff is not differentiated but weighted, so it may jump.

Every step before time t gives an unbiased weight for a value at t, and their mean over time is the best of them. So
beside forward mode's tangents, the state has for each entry of x0 the sum of dt times the steps' weights.
"""

import math

from gpu_vr._chain.chain import Chain, Tangent, discretise, step_means
from gpu_vr._greeks.forward_mode import Quantity, TangentState
from gpu_vr._greeks.likelihood_ratio import LikelihoodRatio
from gpu_vr._greeks.malliavin import MalliavinWeight
from gpu_vr._greeks.sensitivities import entries_reading_x0
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import ONE, TIME, ZERO, maximum, parameter, select, total


def malliavin_delta(plain: Chain) -> Chain:
    """The entries of the model's x0 must be variables, and the payoff no contract."""
    problem = plain.problem
    grid = plain.grid
    weight = MalliavinWeight(plain)
    state = TangentState(plain)

    # A step that has no weight leaves its time to the next one that has. A value that comes first cannot be weighted.
    time_owed = ZERO
    if weight.exists is not ONE:
        time_owed = state.new_entry(ZERO)
        state.next_x[time_owed.index] = (time_owed + grid.dt) * (1 - weight.exists)
    time_weighted = (time_owed + grid.dt) * weight.exists
    nan_if_owed = select(0, time_owed, math.nan, 0)

    quantities = []
    for variable, moving in entries_reading_x0(plain).items():
        pathwise = state.derivative(state.price, variable, LikelihoodRatio(plain), moving)
        assert pathwise.tangent
        direction, weights, _ = pathwise.tangent
        log_discount_slope = total(weights)
        log_factor_slope, *running_slopes = tangent([plain.log_factor, *problem.running], plain.x, direction)
        summed = state.new_entry(ZERO)
        step_weight = weight(direction) + log_discount_slope + log_factor_slope
        state.next_x[summed.index] = summed + time_weighted * step_weight

        payoff = [value * (summed + nan_if_owed) * parameter(1 / grid.T) for value in plain.payoff]
        first_dt = parameter(grid.dts[0])
        mean_weight = (summed + nan_if_owed) / maximum(TIME, first_dt)
        # At time 0 there is no weight yet, so the running reward is differentiated there.
        running = [
            select(TIME, 0.5 * first_dt, slope + rate * log_discount_slope, rate * mean_weight)
            for slope, rate in zip(running_slopes, problem.running, strict=True)
        ]
        *_, running_means = step_means(problem, grid, state.next_x, running)
        system = pathwise.system._replace(payoff=payoff, reward=[rate * grid.dt for rate in running_means])
        quantities.append(Quantity(system, Tangent(direction, [*weights, summed])))
    return state.as_chain(
        quantities, share_a_basis=True, on_grid=lambda other: malliavin_delta(discretise(problem, other))
    )
