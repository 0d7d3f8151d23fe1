"""How many paths each term of a sum should have, for the sum's variance to reach a goal at the least cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

USUAL_RATE = 1.4  # at which the variance falls with the Sobol points, until a term has shown its own
_MOST_DOUBLINGS = 60  # of each term; no count of paths is larger


class Share(NamedTuple):
    variance: float  # that the term adds to the sum's, at
    paths: int
    rate: float  # the variance falls as this power of the paths
    cost: float  # of a path


class Allocation(NamedTuple):
    paths: list[int]
    cost: float  # of those still to be run
    variance: float  # that they would leave. It is above the goal if the cap is in the way.


def _allocation(shares: Sequence[Share], paths: list[int]) -> Allocation:
    pairs = list(zip(paths, shares, strict=True))
    cost = sum((count - share.paths) * share.cost for count, share in pairs)
    variance = sum(share.variance * (share.paths / count) ** share.rate for count, share in pairs)
    return Allocation(paths, cost, variance)


def total_effort(shares: Sequence[Share]) -> float:
    """Σ √(V·C), with V and C the variance and the cost of one path. Its square over the goal is the least cost."""
    return sum(math.sqrt(share.variance * share.paths * share.cost) for share in shares)


def least_cost(shares: Sequence[Share], goal: float) -> float:
    """Of all the paths that reach the goal, if the terms have one rate and any number of paths will do."""
    rate = shares[0].rate
    effort = sum((share.variance * (share.paths * share.cost) ** rate) ** (1 / (1 + rate)) for share in shares)
    return float(effort * (effort / goal) ** (1 / rate))


def optimal_paths(variances: np.ndarray, paths: np.ndarray, costs: np.ndarray, rate: float) -> np.ndarray:
    """Those at that least cost, for a goal of 1. The terms are along the first axis, and many sums along the second."""
    shares = (variances * (paths * costs) ** rate) ** (1 / (1 + rate))
    return shares / costs * shares.sum(axis=0) ** (1 / rate)


def by_giles(shares: Sequence[Share], goal: float, cap: float = math.inf) -> Allocation:
    """For independent paths: N = √(V / C) · Σ √(V·C) / goal."""
    effort = total_effort(shares)
    paths = []
    for share in shares:
        optimal = math.sqrt(share.variance * share.paths / share.cost) * effort / goal
        paths.append(max(share.paths, math.ceil(min(optimal, cap, 2.0**_MOST_DOUBLINGS))))
    return _allocation(shares, paths)


def by_doubling(shares: Sequence[Share], goal: float, cap: float = math.inf) -> Allocation:
    """For Sobol points: double the term that gains most for its cost, as Giles and Waterhouse do, again and again.

    The last doubling is the cheapest that is enough.
    """
    variances = [share.variance for share in shares]
    paths = [share.paths for share in shares]
    for _ in range(_MOST_DOUBLINGS * len(shares)):
        excess = sum(variances) - goal
        free = [k for k, count in enumerate(paths) if count < cap and variances[k]]
        if excess <= 0 or not free:
            break
        gains = {k: variances[k] * (1 - 2 ** -shares[k].rate) for k in free}
        best = max(free, key=lambda k: min(gains[k], excess) / (paths[k] * shares[k].cost))
        variances[best] -= gains[best]
        paths[best] *= 2
    return _allocation(shares, paths)
