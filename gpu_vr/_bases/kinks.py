"""Leave a payoff out of a regression at the steps where its kink is beyond nearly all training paths.

There the payoff differs from a polynomial on a handful of paths, or on none. Its coefficient is then their noise, or
cancels against huge ones of other functions, and the next path to cross the kink gets an enormous control.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.graph import Node, evaluate, series
from gpu_vr.host.run import Run

_PILOT_PATHS = 4096
_ENOUGH_CARRIERS = 8  # training paths, of what a polynomial leaves of the payoff
_CLEAR_CARRIERS = 3  # pilot paths; fewer say nothing of a larger sample
_ROUNDING = 1e-5  # of the payoff's spread, in float32
_STRIDE = 8  # snapshots; those between two that agree are taken to agree too
_MOST_SQUARES = 8  # dimensions, beyond which the polynomial is taken to be linear


class Guard(NamedTuple):
    """``gate`` is an unknown that multiplies the payoff where it serves beside a polynomial of ``degree``."""

    gate: Node
    payoff: Node
    degree: int


def _snapshots(run: Run, chain: Chain, paths: int) -> dict[int, np.ndarray]:
    """They come closer together near the start, where the paths spread fastest."""
    found, until = {chain.steps: chain.pilot(run, paths)}, chain.steps
    while until > 1:
        steps, states = chain.snapshots(run, paths, until)
        found |= dict(zip(steps[1:].tolist(), states[1:], strict=True))
        until = int(steps[1])
    return dict(sorted(found.items()))


def _carriers(payoffs: Sequence[Node], degree: int, x: np.ndarray) -> np.ndarray:
    x = x[:, np.isfinite(x).all(axis=0)]
    z, values = (x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + 1e-300), evaluate(payoffs, x).T
    rows = [np.ones((1, x.shape[1])), z][: degree + 1]
    if degree > 1 and len(z) <= _MOST_SQUARES:
        rows += [z[n] * z[n:] for n in range(len(z))]
    design = np.nan_to_num(np.vstack(rows)).T
    fit = np.linalg.lstsq(design.T @ design, design.T @ values)[0]
    squares = (values - design @ fit) ** 2
    is_left = squares.mean(axis=0) > _ROUNDING**2 * values.var(axis=0) + 1e-24 * (values**2).mean(axis=0)
    return np.where(is_left, squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0), 0)


def gates(run: Run, chain: Chain, guards: Sequence[Guard], training_paths: int) -> list[Node]:
    """For each guard, 1 at the steps where the pilots on both sides show the kink, and otherwise 0."""
    paths, d = min(training_paths, _PILOT_PATHS), len(chain.problem.x)
    enough, snapshots = max(_CLEAR_CARRIERS, _ENOUGH_CARRIERS * paths / training_paths), _snapshots(run, chain, paths)
    payoffs, degree = [guard.payoff for guard in guards], min(guard.degree for guard in guards)
    clouds = list(snapshots.values())

    @cache
    def shows(n: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _carriers(payoffs, degree, clouds[n][:d]) >= enough

    def between_like_ones(n: int) -> np.ndarray:
        before, after = shows(n - n % _STRIDE), shows(min(n - n % _STRIDE + _STRIDE, len(clouds) - 1))
        return before if (before == after).all() else shows(n)

    shown = np.array([between_like_ones(n) for n in range(len(clouds))])
    steps = np.arange(chain.steps + 1)
    opened = [np.interp(steps, list(snapshots), column) == 1 for column in shown.T * 1.0]
    # At the start all paths are at one point, and at the end the payoff is the value itself.
    return [series((flags | (steps == 0) | (steps == chain.steps)) * 1.0) for flags in opened]
