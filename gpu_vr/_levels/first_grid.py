"""The grid that a run over levels starts from."""

import numpy as np

from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.resolution import switching_times
from gpu_vr._levels.bias import BIAS_LEVELS
from gpu_vr._methods.fitted import Fit
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.variance_reduction import Request

ROOM_FOR_LEVELS = 2**BIAS_LEVELS  # times the first grid's steps, for the corrections that judge the bias


def _inner_times(grid: TimeGrid) -> np.ndarray:
    return grid.times[1:-1]


def first_grid(problem: Problem, min_steps: int, max_steps: int, request: Request) -> TimeGrid:
    """It holds the problem's dates. It holds the times at which the problem switches too, if levels still have room.

    An earlier fit has fixed the number of steps.
    """
    T = problem.model.T
    t0 = problem.model.t0
    contracts_dates = problem.grid(1)
    all_dates = _inner_times(contracts_dates.with_dates(switching_times(problem)))
    if isinstance(request, Fit):
        grid = TimeGrid.through(all_dates, T, 1, t0)
        grid = grid.halved(grid.halvings_to(request.steps))
        return grid if grid.steps == request.steps else problem.grid(request.steps)

    steps = max(min_steps, problem.fewest_steps)
    grid = TimeGrid.through(all_dates, T, steps, t0)
    if ROOM_FOR_LEVELS * grid.steps > max_steps:
        grid = TimeGrid.through(_inner_times(contracts_dates), T, steps, t0)
    if grid.steps > max_steps:
        raise ValueError(
            f"max_steps must be at least the {grid.steps} steps that the dates and jumps need, not {max_steps}"
        )
    return grid
