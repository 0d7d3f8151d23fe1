"""The scheme and the grid that a run over levels starts from."""

import math

from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.resolution import dates_of
from gpu_vr._diagnostics.singularity import reaches_a_singularity
from gpu_vr._methods.fitted import Fit
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.variance_reduction import Request
from gpu_vr.host.run import Run

DEFAULT_MAX_STEPS = 1 << 16
_SINGULARITY_STEPS = 128  # a grid on which paths come as near a singular point as the SDE's do
_JUMPS_A_STEP = 4
_ROOM_FOR_LEVELS = 8  # times the first grid's steps


def should_avoid_milstein(run: Run, problem: Problem, request: Request) -> bool:
    if problem.scheme.name != "milstein" or (isinstance(request, Fit) and request.signature["scheme"] == "milstein"):
        return False
    return reaches_a_singularity(run, problem.chain(_SINGULARITY_STEPS))


def first_grid(problem: Problem, min_steps: int, max_steps: int, request: Request) -> TimeGrid:
    """It holds the problem's dates, unless they leave no room for levels, or a fit has fixed another step count."""
    T, own = problem.model.T, problem.terms.dates
    fixed = TimeGrid.of(1, T).with_dates(own)  # a contract's dates are on every grid
    dates = fixed.with_dates(dates_of(problem)).times[1:-1]
    if isinstance(request, Fit):
        grid = TimeGrid.through(dates, T, 1)
        while grid.steps < min_steps:
            grid = grid.halved()
        return grid if grid.steps == min_steps else TimeGrid.of(min_steps, T).with_dates(own)
    grid = TimeGrid.through(dates, T, min_steps)
    if _ROOM_FOR_LEVELS * grid.steps > max_steps:
        grid = TimeGrid.through(fixed.times[1:-1], T, min_steps)
    if grid.steps > max_steps:
        raise ValueError(
            f"max_steps must be at least the {grid.steps} steps that the dates and jumps need, not {max_steps}"
        )
    return grid


def fewest_steps(problem: Problem) -> int:
    """A step has room for only so many jumps."""
    return max(1, math.ceil(problem.model.highest_jump_rate * problem.model.T / _JUMPS_A_STEP))
