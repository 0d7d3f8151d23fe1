"""Giles's adaptive multilevel algorithm, with Belomestny and Nagapetyan's control variate on the first level."""

import os
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._chain.chain import Problem
from gpu_vr._diagnostics.scales import settle_precision
from gpu_vr._levels.choices import refine
from gpu_vr._levels.climb import climb
from gpu_vr._levels.controller import Limits
from gpu_vr._levels.coupled import Ladder
from gpu_vr._levels.first_grid import DEFAULT_MAX_STEPS, fewest_steps, first_grid, should_avoid_milstein
from gpu_vr._levels.obstacles import warn_of_a_miss
from gpu_vr._levels.summary import of_climb, of_refinement
from gpu_vr._methods.fitted import Fit, Fitted
from gpu_vr._methods.method import Method
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.levels import MultilevelEstimate, decay_rate
from gpu_vr._sampling.checkpoints import resume
from gpu_vr._sampling.variance_reduction import check_method, describe_method
from gpu_vr._schemes.catalogue import Scheme


def multilevel(
    sde: SDE,
    payoff: Any,
    *,
    rmse: float,
    scheme: str | Scheme = "milstein",
    antithetic: bool | None = None,
    method: Method | Fitted | str | None = None,
    sampler: str = "random",
    discount: Any = None,
    running: Any = None,
    min_steps: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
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
    With ``sampler="sobol"`` the levels share their points, and are not coupled in pairs.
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

    if (sampler := _checks.choice("sampler", sampler, SAMPLERS)) == "sobol":
        if antithetic:
            raise ValueError('antithetic pairs need sampler="random". Leave one of the two out.')
        asked_antithetic = False
    with _checks.open_run(seed, device, dtype, threads, progress, client) as run:
        if not isinstance(checked, Fit):
            min_steps = max(min_steps, fewest_steps(asked))
        chain = asked.chain(min_steps)

        def describe(problem: Problem) -> object:
            coupling = asked_antithetic if sampler == "random" else sampler
            return problem.identity(chain.grid), rmse, coupling, describe_method(run, chain, checked)

        notes = settle_precision(run, chain)
        resume(run, checkpoint, asked, describe)
        problem = asked
        if should_avoid_milstein(run, asked, checked):
            problem = asked.with_scheme("euler")
            notes.append("It took Euler's scheme, as paths reach a point where Milstein's term is singular.")
        antithetic = asked_antithetic if problem is asked else bool(antithetic)  # it gains nothing on Euler's scheme
        first = first_grid(problem, min_steps, max_steps, checked)
        if sampler == "sobol":
            limits = Limits(rmse, max_steps, max_paths, extrapolates=False)
            summary = of_refinement(refine(run, [problem], first, sampler, checked, limits))
        else:
            ladder = Ladder(run, problem, first, antithetic, max_paths)
            summary = of_climb(ladder, climb(ladder, checked, rmse, max_steps))

    if summary.failure:
        warn_of_a_miss("multilevel", rmse, summary.variance, summary.bias, summary.failure)
    return MultilevelEstimate(
        **summary.fields(run, problem.shape),
        levels=summary.levels,
        alpha=decay_rate([float(np.abs(level.mean).max()) for level in summary.levels[1:]]),
        beta=decay_rate([float(np.max(level.variance)) for level in summary.levels[1:]]),
        cost=summary.cost,
        antithetic=antithetic,
        _notes=(*notes, *run.whereabouts),
    )
