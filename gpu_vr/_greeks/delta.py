"""The chain of a delta: the plain chain, with tangents and weights in its state."""

import dataclasses
import itertools
import math

import numpy as np

from gpu_vr._chain.chain import MAX_OUTPUTS, Chain, Tangent
from gpu_vr._greeks.malliavin import Weight
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import ONE, TIME, ZERO, Node, entry, inputs, maximum, parameter, select, tainted
from gpu_vr.host.errors import ModelError

_MAX_TANGENTS = 4096


def _reached(chain: Chain) -> list[set[int]]:
    """For each entry of x0, the entries of x that it can move. The other tangents are zero for good."""
    feeds: list[set[int]] = [set() for _ in chain.x]
    for i, node in enumerate(chain.following):
        for source in inputs([node], "x"):
            feeds[source].add(i)
    result = []
    for source in range(chain.problem.model.dimension):
        reached, fresh = {source}, {source}
        while fresh := set().union(*(feeds[i] for i in fresh)) - reached:
            reached |= fresh
        result.append(reached)
    if (tangents := sum(map(len, result))) > _MAX_TANGENTS or len(result) * chain.outputs > MAX_OUTPUTS:
        raise ModelError(
            f"this delta has {tangents:,} tangents and {len(result) * chain.outputs:,} values, and the limits are "
            f"{_MAX_TANGENTS:,} and {MAX_OUTPUTS:,}. Use greeks, with a Parameter as x0."
        )
    return result


def delta_chain(chain: Chain, malliavin: bool) -> Chain:
    weight = Weight(chain) if malliavin else None
    start, following, tangents = list(chain.start), list(chain.following), []
    payoffs: list[list[Node]] = []
    runnings: list[list[Node]] = []
    cashes: list[list[Node]] = []

    def new_entry(first: float) -> Node:
        start.append(first)
        return entry("x", len(start) - 1)

    # A step with no weight leaves its share to the next step that has one. A value that comes first cannot be weighted.
    owed, dt = ZERO, chain.grid.dt
    if weight and weight.exists is not ONE:
        owed = new_entry(0.0)
        following.append((owed + dt) * (1 - weight.exists))
    share, settled = (owed + dt) * (weight.exists if weight else ONE), select(0, owed, math.nan, 0)

    for source, reached in enumerate(_reached(chain)):
        direction = [new_entry(float(i == source)) if i in reached else ZERO for i in range(len(chain.x))]
        *moved, log_change = tangent([*chain.following, chain.log_factor], chain.x, direction)
        following += [moved[i] for i in sorted(reached)]
        log_discount, weights = ZERO, []
        if log_change is not ZERO:
            log_discount = new_entry(0.0)
            following.append(log_discount + log_change)
            weights.append(log_discount)
        values = [*chain.payoff, *chain.running, *chain.cash]
        slopes = [
            tainted(slope + value * log_discount, [value])  # a value that fails can have a finite slope
            for slope, value in zip(tangent(values, chain.x, direction), values, strict=True)
        ]
        payoff, running, cash = (slopes[n * chain.outputs : (n + 1) * chain.outputs] for n in range(3))
        if weight:
            # Every step before time t gives an unbiased weight for a value at t, and their mean is the best of them.
            summed, first_dt = new_entry(0.0), parameter(chain.grid.dts[0])
            following.append(summed + share * (weight(direction) + log_discount + log_change))
            weights.append(summed)
            payoff = [value * (summed + settled) * parameter(1 / chain.problem.model.T) for value in chain.payoff]
            mean = (summed + settled) / maximum(TIME, first_dt)
            running = [
                select(TIME, 0.5 * first_dt, first, value * mean)
                for first, value in zip(running, chain.running, strict=True)
            ]
        payoffs.append(payoff)
        runnings.append(running)
        cashes.append(cash)
        tangents.append(Tangent(direction, weights))
    return dataclasses.replace(
        chain,
        start=np.array(start),
        following=following,
        payoff=list(itertools.chain(*zip(*payoffs, strict=True))),
        running=list(itertools.chain(*zip(*runnings, strict=True))),
        cash=list(itertools.chain(*zip(*cashes, strict=True))),
        shape=chain.shape + chain.problem.model.shape,
        tangents=tangents,
        rebuild=lambda grid: delta_chain(chain.on_grid(grid), malliavin),
    )
