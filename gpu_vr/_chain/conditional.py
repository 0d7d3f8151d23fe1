"""Integrate an asset's own noise out, given the path of the variance that drives it.

Given that path the asset is log-normal, as in Romano and Touzi, "Contingent claims and market completeness in a
stochastic volatility model". A payoff of straight pieces in it then has its mean in closed form. What is left to sample
has half the draws and no kink, which is where Sobol points do best. Log-normal jumps at a constant rate go the same
way, by Merton's series. The state gains the variance that was left out, and two martingales that serve as controls.
"""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Problem
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._schemes.automatic import driven_entries
from gpu_vr._tracing.graph import (
    ZERO,
    Node,
    apply,
    evaluate,
    exp,
    inputs,
    log,
    parameter,
    sqrt,
    substitute,
    symbols,
    total,
    walk,
)
from gpu_vr._tracing.pieces import Pieces, straight_pieces
from gpu_vr._tracing.powers import has_only

_LEAST_OWN_SHARE = 0.01  # of the asset's variance; less would leave the kinks sharp
_MOST_KNOTS = 256
_MOST_COUNTS, _LOST_CHANCE = 40, 1e-9
_SMOOTH = ("x", "symbol", "add", "sub", "mul", "div", "neg", "exp", "expm1", "power")
_TINY = 1e-30


class _Count(NamedTuple):
    chance: float
    growth: float  # of the forward
    variance: float


def _step(plain: Dynamics, asset: int, model: Dynamics, grid: TimeGrid) -> list[Node]:
    """Entries that the value does not depend on stand still."""
    driven, steps = driven_entries(plain, grid)
    own, result, x = driven[asset], list(model.x), model.x[asset]
    result[own.source], result[asset] = steps[own.source], x * exp(own.move) if own.is_geometric else x + own.move
    added = own.variance, own.log_martingale, own.surprise
    return result[: plain.dimension] + [
        so_far + more for so_far, more in zip(model.x[plain.dimension :], added, strict=True)
    ]


def _mean(pieces: Pieces, forward: Node, variance: Node) -> Node:
    """Black's formula for each knot's change of line."""
    spread = sqrt(variance + _TINY)
    result, scale = parameter(pieces.intercepts[0]) + parameter(pieces.slopes[0]) * forward, math.sqrt(0.5) / spread
    for knot, cash, shares in zip(pieces.knots, np.diff(pieces.intercepts), np.diff(pieces.slopes), strict=True):
        gap = parameter(math.log(knot)) - log(forward + _TINY)
        result = result + parameter(cash / 2) * apply("erfc", (gap + 0.5 * variance) * scale)
        result = result + parameter(shares / 2) * forward * apply("erfc", (gap - 0.5 * variance) * scale)
    return result


def _jump_counts(problem: Problem, asset: int, is_geometric: bool) -> list[_Count] | None:
    """Each number of jumps up to T, or None unless they come at a constant rate and are normal in the logarithm."""
    if (jumps := problem.model.jumps) is None:
        return [_Count(1.0, 1.0, 0.0)]
    size, start = jumps.size[asset], problem.model.start
    is_plain = all(node.op in _SMOOTH for node in walk([size]) if node.value is None)
    if jumps.rate.value is None or len(jumps.z) > 1 or not is_plain:
        return None
    z = np.linspace(-6, 6, 25)
    sizes = np.broadcast_to(evaluate([size], start, dict.fromkeys(jumps.z, z))[0], z.shape)
    with np.errstate(all="ignore"):
        logs = np.log1p(sizes / start[asset]) if is_geometric else sizes
    mean, spread = logs[len(z) // 2], (logs[-1] - logs[0]) / (z[-1] - z[0])
    if not np.allclose(logs, mean + spread * z, rtol=0, atol=1e-10):
        return None
    expected, growth = jumps.rate.value * problem.model.T, math.exp(mean + spread * spread / 2)
    counts = [_Count(math.exp(-expected), 1.0, 0.0)]
    while (n := len(counts)) <= 2 * expected * max(growth, 1) or counts[-1].chance * max(growth, 1) ** n > _LOST_CHANCE:
        if n > _MOST_COUNTS:
            return None
        counts.append(_Count(counts[-1].chance * expected / n, growth**n, n * spread * spread))
    return counts


def jumps_suit(problem: Problem, asset: int, is_geometric: bool) -> bool:
    """They must only multiply the asset, and keep it positive."""
    if (jumps := problem.model.jumps) is None:
        return True
    size, x = jumps.size[asset], problem.model.x[asset]
    if problem.jumps_follow_x or any(other is not ZERO for i, other in enumerate(jumps.size) if i != asset):
        return False
    if not is_geometric:
        return not inputs([size], "x")
    draws = dict(zip(jumps.z, np.random.default_rng(0).uniform(-6.5, 6.5, (len(jumps.z), 256)), strict=True))
    stays_positive = bool((evaluate([x + size], problem.model.start, draws) >= 0).all())
    return inputs([size], "x") <= {asset} and has_only([size], x, 1) and stays_positive


def conditioned(problem: Problem, grid: TimeGrid) -> Problem | None:
    """A problem with the same value, or None if the structure does not allow it."""
    model, read = problem.model, inputs(problem.payoff, "x")
    if not problem.terms.is_plain or len(read) != 1 or model.dimension < 2:
        return None
    (asset,) = read
    if (found := driven_entries(model, grid)[0].get(asset)) is None:
        return None
    x, start = model.x[asset], model.start[asset]
    if not evaluate([found.own_share], [])[0] > _LEAST_OWN_SHARE or (found.is_geometric and start <= 0):
        return None
    if inputs([*problem.running, problem.rate], "x") - {found.source} or not jumps_suit(
        problem, asset, found.is_geometric
    ):
        return None

    (price,) = symbols(1)
    prices = (
        [x] if found.is_geometric else [node for node in walk(problem.payoff) if node.op == "exp" and node.args == (x,)]
    )
    payoffs = substitute(problem.payoff, prices, [price] * len(prices))
    pieces = [straight_pieces(payoff, price, start if found.is_geometric else np.exp(start)) for payoff in payoffs]
    if None in pieces or sum(len(each.knots) for each in pieces if each) > _MOST_KNOTS:
        return None

    counts = _jump_counts(problem, asset, found.is_geometric)
    result, terms, wider = copy.copy(problem), copy.copy(problem.terms), model.widened(3, keep_jumps=counts is None)
    forward, (variance, log_martingale, surprises) = x if found.is_geometric else exp(x), wider.x[-3:]
    terms.model, terms.start, terms.payoff = wider, wider.start, []
    for each in filter(None, pieces):
        cases = [map(parameter, count) for count in counts or [_Count(1.0, 1.0, 0.0)]]
        terms.payoff.append(total(chance * _mean(each, forward * by, variance + more) for chance, by, more in cases))
    # Where the asset rises with its variance, its own moments may be infinite.
    is_bounded = found.along.value is not None and found.along.value < 0
    result.martingales = [surprises, apply("expm1", log_martingale)] if is_bounded else [surprises]
    result.model, result.terms, result.x, result.payoff = wider, terms, wider.x, terms.payoff
    result.scheme = problem.scheme._replace(name="conditioned", step=functools.partial(_step, model, asset))
    return result
