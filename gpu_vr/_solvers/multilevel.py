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
from gpu_vr._problem.schemes import Scheme
from gpu_vr._problem.sde import SDE
from gpu_vr._results.estimate import as_result
from gpu_vr._results.levels import MultilevelEstimate, decay_rate, describe_level
from gpu_vr._solvers.checkpoints import resume
from gpu_vr._solvers.ladder import Ladder, Start
from gpu_vr._solvers.reduction import check_method, describe_method, prepare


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

    Each level doubles the steps, from ``min_steps`` up to at most ``max_steps``, and takes at most ``max_paths`` paths.
    The scheme's noise must be normal. ``antithetic=None`` turns that coupling on where the noise does not commute.
    ``method`` puts a control variate on the first level, whose step count is then chosen to make the run cheapest.
    """
    rmse, checked = _checks.positive("rmse", rmse), check_method(method)
    min_steps, max_steps = _checks.step_count("min_steps", min_steps), _checks.step_count("max_steps", max_steps)
    if isinstance(checked, Fit):
        min_steps = checked.steps
    if max_steps < min_steps:
        raise ValueError(f"max_steps must be at least the first level's {min_steps} steps, not {max_steps}")
    max_paths, problem = _checks.count("max_paths", max_paths, 2), Problem(sde, scheme, payoff, discount, running)
    if problem.scheme.noise != "normal":
        raise ValueError(
            f"multilevel cannot couple {problem.scheme.noise} noise: two fine draws do not add up to a coarse "
            'one of the same law. Use "milstein", "euler" or a Scheme with noise="normal".'
        )
    antithetic = bool(problem.model.commutators) if antithetic is None else _checks.flag("antithetic", antithetic)

    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        ladder = Ladder(run, problem, antithetic, rmse, max_steps, max_paths)
        chain = ladder.chain(min_steps)
        resume(
            run,
            checkpoint,
            problem,
            lambda p: (p.identity(chain.grid), rmse, antithetic, describe_method(run, chain, checked)),
        )
        if isinstance(checked, Method | str):
            start = ladder.best_start(min_steps, checked)
        else:
            start = Start(min_steps, prepare(run, chain, checked, ladder.budget))
        jobs = ladder.climb(start)

    tallies, n, unit = [job.tally for job in jobs], ladder.outputs, chain.plain().step_cost
    levels = tuple(
        describe_level(start.steps << k, job.recipe.cost / unit, problem.shape, tallies[: k + 1])
        for k, job in enumerate(jobs)
    )
    error, bias = sum(tally.variance[:n] / tally.paths for tally in tallies), ladder.bias(tallies)
    reached, paths = math.sqrt(np.max(error) + bias * bias), sum(level.paths for level in levels)
    converged = reached <= rmse
    if not converged:
        cap = f"max_paths={max_paths:,}" if np.max(error) > ladder.variance_goal else f"max_steps={max_steps:,}"
        message = f"multilevel stopped at {cap} with an error of about {reached:.3g}, not {rmse:g}. Raise that cap."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return MultilevelEstimate(
        value=as_result(np.sum([tally.mean[:n] for tally in tallies], axis=0), problem.shape),
        stderr=as_result(np.sqrt(error), problem.shape),
        variance=as_result(np.multiply(error, paths), problem.shape),
        plain_variance=as_result(tallies[-1].variance[-n:], problem.shape),
        paths=paths,
        seed=run.seed,
        device=run.device_name,
        seconds=run.seconds,
        converged=converged,
        method=start.reduction.name,
        fitted=start.reduction.fitted,
        levels=levels,
        alpha=decay_rate([float(np.abs(level.mean).max()) for level in levels[1:]]),
        beta=decay_rate([float(np.max(level.variance)) for level in levels[1:]]),
        bias=bias,
        cost=ladder.training / unit + sum(level.paths * level.cost for level in levels),
        antithetic=antithetic,
    )
