"""Giles's adaptive multilevel algorithm, with Belomestny and Nagapetyan's control variate on the first level."""

import math
import os
import warnings
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._methods.fitted import Fit, Fitted
from gpu_vr._methods.method import Method
from gpu_vr._problem.chain import Problem
from gpu_vr._problem.grid import TimeGrid
from gpu_vr._problem.reach import settle_precision
from gpu_vr._problem.resolution import dates_of
from gpu_vr._problem.schemes import Scheme
from gpu_vr._problem.sde import SDE
from gpu_vr._problem.singularity import reaches_a_singularity
from gpu_vr._results.estimate import as_result
from gpu_vr._results.levels import MultilevelEstimate, decay_rate, describe_level
from gpu_vr._solvers.checkpoints import resume
from gpu_vr._solvers.climb import climb
from gpu_vr._solvers.ladder import Ladder
from gpu_vr._solvers.reduction import Request, check_method, describe_method
from gpu_vr.host.run import Run

_SINGULARITY_STEPS = 128  # a grid on which paths come as near a singular point as the SDE's do
_JUMPS_A_STEP = 4
_ROOM_FOR_LEVELS = 8  # times the first grid's steps


def _should_avoid_milstein(run: Run, problem: Problem, request: Request) -> bool:
    if problem.scheme.name != "milstein" or (isinstance(request, Fit) and request.signature["scheme"] == "milstein"):
        return False
    return reaches_a_singularity(run, problem.chain(_SINGULARITY_STEPS))


def _first_grid(problem: Problem, min_steps: int, max_steps: int, request: Request) -> TimeGrid:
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


def multilevel(
    sde: SDE,
    payoff: Any,
    *,
    rmse: float,
    scheme: str | Scheme = "milstein",
    antithetic: bool | None = None,
    method: Method | Fitted | str | None = None,
    discount: Any = None,
    running: Any = None,
    min_steps: int = 1,
    max_steps: int = 1 << 16,
    max_paths: int = 10**11,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> MultilevelEstimate:
    """Estimate what ``expectation`` does, for the SDE itself, to a root-mean-square error, step bias included.

    Each level doubles the steps, from at least ``min_steps`` to at most ``max_steps``, and takes at most ``max_paths``
    paths. The grids hold the times at which the problem jumps or has a knot, and coarse ones that do harm are dropped.
    The scheme's noise must be normal. ``antithetic=None`` turns that coupling on where the noise does not commute.
    ``method`` puts a control variate on the first level, whose step count is then chosen to make the run cheapest.
    """
    rmse, checked = _checks.positive("rmse", rmse), check_method(method)
    min_steps, max_steps = _checks.step_count("min_steps", min_steps), _checks.step_count("max_steps", max_steps)
    if isinstance(checked, Fit):
        min_steps = checked.steps
    if max_steps < min_steps:
        raise ValueError(f"max_steps must be at least the first level's {min_steps} steps, not {max_steps}")
    max_paths, asked = _checks.count("max_paths", max_paths, 2), Problem(sde, scheme, payoff, discount, running)
    if asked.scheme.noise != "normal":
        raise ValueError(
            f"multilevel cannot couple {asked.scheme.noise} noise: two fine draws do not add up to a coarse "
            'one of the same law. Use "milstein", "euler" or a Scheme with noise="normal".'
        )
    asked_antithetic = bool(asked.model.commutators) if antithetic is None else _checks.flag("antithetic", antithetic)

    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        if not isinstance(checked, Fit):  # a step has room for only so many jumps
            min_steps = max(min_steps, math.ceil(asked.model.highest_jump_rate * asked.model.T / _JUMPS_A_STEP))
        chain = asked.chain(min_steps)

        def describe(problem: Problem) -> object:
            return problem.identity(chain.grid), rmse, asked_antithetic, describe_method(run, chain, checked)

        notes = settle_precision(run, chain)
        resume(run, checkpoint, asked, describe)
        problem = asked
        if _should_avoid_milstein(run, asked, checked):
            problem = Problem(sde, "euler", payoff, discount, running)
            problem.uncompensated_steps = asked.uncompensated_steps
            notes.append("It took Euler's scheme, as paths reach a point where Milstein's term is singular.")
        antithetic = asked_antithetic if problem is asked else bool(antithetic)  # it gains nothing on Euler's scheme
        ladder = Ladder(run, problem, _first_grid(problem, min_steps, max_steps, checked), antithetic, max_paths)
        start, jobs, variance, bias, failure = climb(ladder, checked, rmse, max_steps)

    tallies, n, unit = [job.tally for job in jobs], ladder.outputs, ladder.chain(0).plain().step_cost
    levels = tuple(
        describe_level(ladder.steps(start.level + k), job.recipe.cost / unit, problem.shape, tallies[: k + 1])
        for k, job in enumerate(jobs)
    )
    paths = sum(level.paths for level in levels)
    if failure:
        reached = math.sqrt(variance.max() + bias * bias)
        message = f"multilevel cannot vouch for an error of {rmse:g}, and estimates {reached:.3g}: {failure}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return MultilevelEstimate(
        value=as_result(np.sum([tally.mean[:n] for tally in tallies], axis=0), problem.shape),
        stderr=as_result(np.sqrt(variance), problem.shape),
        variance=as_result(variance * paths, problem.shape),
        plain_variance=as_result(tallies[-1].variance[-n:], problem.shape),
        paths=paths,
        seed=run.seed,
        device=run.device_name,
        seconds=run.seconds,
        converged=not failure,
        method=start.reduction.name,
        fitted=start.reduction.fitted,
        levels=levels,
        alpha=decay_rate([float(np.abs(level.mean).max()) for level in levels[1:]]),
        beta=decay_rate([float(np.max(level.variance)) for level in levels[1:]]),
        steps=levels[-1].steps,
        bias=bias,
        rmse=as_result(np.sqrt(variance + bias * bias), problem.shape),
        cost=start.training / unit + sum(level.paths * level.cost for level in levels),
        antithetic=antithetic,
        _notes=(*notes, *run.whereabouts),
    )
