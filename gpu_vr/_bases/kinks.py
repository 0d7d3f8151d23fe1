"""Leave a payoff out of a regression at the steps where its kink is beyond nearly all training paths.

There the payoff differs from a polynomial on a handful of paths, or on none. Its coefficient is then their noise, or
cancels against huge ones of other functions, and the next path to cross the kink gets an enormous control.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.pilot import Pilot
from gpu_vr._floats import ROUNDING, TINY_IN_FLOAT64
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.graph import Node, evaluate, series

_ENOUGH_TRAINING_PATHS = 8  # beyond the kink, for one coefficient
_ENOUGH_PILOT_PATHS = 3  # fewer say nothing of a larger sample
_STRIDE = 8  # snapshots; those between two that agree are taken to agree too, which saves their regressions
_MOST_SQUARED = 8  # dimensions, beyond which the polynomial is taken to be linear


class Gate(NamedTuple):
    """``symbol`` multiplies the payoff where that serves beside a polynomial of ``degree``. It stands for 1 or 0."""

    symbol: Node
    payoff: Node
    degree: int


def _paths_beyond_the_kink(payoffs: Sequence[Node], degree: int, x: np.ndarray) -> np.ndarray:
    """For each payoff, the effective sample size of what a polynomial leaves of it on these paths."""
    x = x[:, np.isfinite(x).all(axis=0)]
    z = (x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + TINY_IN_FLOAT64)
    monomials = [np.ones((1, x.shape[1]))]
    if degree >= 1:
        monomials.append(z)
    if degree >= 2 and len(z) <= _MOST_SQUARED:
        monomials += [z[n] * z[n:] for n in range(len(z))]
    design = np.nan_to_num(np.vstack(monomials)).T
    values = evaluate(payoffs, x).T
    coefficients = np.linalg.lstsq(design.T @ design, design.T @ values)[0]
    squares = (values - design @ coefficients) ** 2
    rounding = (10 * ROUNDING) ** 2 * values.var(axis=0) + 1e-24 * (values**2).mean(axis=0)
    effective_size = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
    return np.where(squares.mean(axis=0) > rounding, effective_size, 0)


def gate_schedules(gates: Sequence[Gate], pilot: Pilot, grid: TimeGrid, training_paths: int) -> list[Node]:
    """For each gate, 1 at the times of the grid where the snapshots on both sides show the kink, and otherwise 0."""
    states = pilot.states[: len(pilot.chain.problem.x), :, :training_paths]
    _, snapshots, paths = states.shape
    enough = max(_ENOUGH_PILOT_PATHS, _ENOUGH_TRAINING_PATHS * paths / training_paths)
    payoffs = [gate.payoff for gate in gates]
    degree = min(gate.degree for gate in gates)

    @cache
    def measured(snapshot: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _paths_beyond_the_kink(payoffs, degree, states[:, snapshot]) >= enough

    def shows_kink(snapshot: int) -> np.ndarray:
        earlier = snapshot - snapshot % _STRIDE
        later = min(earlier + _STRIDE, snapshots - 1)
        return measured(earlier) if (measured(earlier) == measured(later)).all() else measured(snapshot)

    schedules = []
    for flags in np.array([shows_kink(snapshot) for snapshot in range(snapshots)], float).T:
        is_open = np.interp(grid.times, pilot.times, flags, left=0) == 1
        # At the start all paths are at one point, and at the end the payoff is the value itself.
        is_open[[0, -1]] = True
        schedules.append(series(is_open.astype(float)))
    return schedules
