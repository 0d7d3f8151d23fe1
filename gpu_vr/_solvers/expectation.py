"""``expectation``: the mean of a functional of the paths, to a requested error or on a given grid."""

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpu_vr import _checks
from gpu_vr._chain.chain import discretise
from gpu_vr._chain.conditional import conditioned
from gpu_vr._chain.gamma_expansion import GammaExpansion
from gpu_vr._chain.pilot import Pilot
from gpu_vr._chain.problem import Problem, Statement
from gpu_vr._diagnostics.precision import in_enough_precision
from gpu_vr._levels.choices import on_coupled_levels, on_nested_levels
from gpu_vr._levels.expansion import on_gamma_expansion
from gpu_vr._levels.first_grid import first_grid
from gpu_vr._levels.settings import DEFAULT_MAX_STEPS, FASTEST, Target
from gpu_vr._levels.survey import Survey
from gpu_vr._levels.to_error import DEFAULT_SCHEME, as_estimate, describe_to_error, goal_of, scheme_for
from gpu_vr._methods.fitted import Fit, Fitted
from gpu_vr._methods.method import Method
from gpu_vr._model.contracts import Payoff
from gpu_vr._model.functions import OfTimeAndState
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.checkpoints import identity, resume
from gpu_vr._sampling.fixed_grid import describe_run, estimate
from gpu_vr._sampling.goal import DEFAULT_MAX_PATHS, Goal
from gpu_vr._sampling.variance_reduction import Request, check_method
from gpu_vr._schemes.custom import Scheme
from gpu_vr.host.run import Run

if TYPE_CHECKING:
    from distributed import Client


def expectation(
    sde: SDE,
    payoff: Payoff,
    *,
    rmse: float | None = None,
    steps: int | ArrayLike | None = None,
    paths: int | None = None,
    stderr: float | None = None,
    scheme: str | Scheme = DEFAULT_SCHEME,
    method: Method | Fitted | str | None = None,
    sampler: str | None = None,
    discount: OfTimeAndState | None = None,
    running: OfTimeAndState | None = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: "Client | None" = None,
) -> Estimate:
    """Estimate E[payoff(X_T)·D_T + ∫ running(t, X)·D dt], where D_t = exp(−∫ discount(s, X) ds).

    Give the ``rmse`` to reach, step bias included. Whichever of ``scheme``, ``method`` and ``sampler`` is not given is
    then chosen, as are the grids, of at most ``max_steps`` steps. Once ``max_seconds`` have passed, it returns its
    best so far, with ``converged=False``. Or give ``steps``, with ``paths`` or with the
    ``stderr`` to reach within ``max_paths``.

    The payoff may return a vector. ``method`` is a variance-reduction method, ``"auto"``, or an earlier
    ``estimate.fitted``; none of them changes the mean. ``sampler`` is ``"random"`` or ``"sobol"``. With ``checkpoint``,
    progress is kept in that file, and the same call resumes from it.
    """
    request = check_method(method)
    if sampler is not None:
        sampler = _checks.choice("sampler", sampler, SAMPLERS)
    goal = goal_of(rmse, steps, paths, stderr, max_paths, max_steps, max_seconds)
    statement = Statement(sde, scheme, payoff, discount, running)
    with _checks.open_run(seed, device, dtype, threads, progress, client, checkpoint) as run:
        if isinstance(goal, Target):
            return _to_error(run, statement, goal, request, sampler)
        return _on_one_grid(run, statement, _checks.steps("steps", steps), goal, request, sampler or "random")


def _on_one_grid(
    run: Run, statement: Statement, steps: int | np.ndarray, goal: Goal, request: Request, sampler: str
) -> Estimate:
    problem = Problem.of(statement)
    if problem.scheme.name == "auto" and request is None:
        problem = problem.with_jump_loop()
    grid = problem.grid(steps)
    run, problem, notes = in_enough_precision(run, problem, grid)
    chain = discretise(problem, grid, problem.jump_span(grid, sampler))

    def describe(problem: Problem) -> object:
        return describe_run("expectation", identity(problem, grid), problem, goal, request, sampler)

    resume(run, problem, describe)
    return estimate(chain, Pilot(run, chain), goal, request, sampler, notes)


def _to_error(run: Run, statement: Statement, target: Target, request: Request, sampler: str | None) -> Estimate:
    scheme = scheme_for(statement.scheme, request)
    problem = Problem.of(statement._replace(scheme=scheme), reduces_bias=True)
    has_no_method = request in (None, "auto")
    if has_no_method:
        problem = problem.with_jump_loop()
    first = first_grid(problem, 1, target.max_steps, request)
    run, problem, notes = in_enough_precision(run, problem, first)

    def describe(problem: Problem) -> object:
        return describe_to_error(identity(problem, first), problem, target, statement.scheme, sampler, request)

    resume(run, problem, describe)
    if problem.scheme.name == "auto" and has_no_method:
        problem = conditioned(problem, first) or problem
        expansion = GammaExpansion.of(problem, first) if sampler != "random" else None
        outcome = expansion and on_gamma_expansion(run, expansion, first, target)
        if outcome:
            return as_estimate(outcome, "expectation", notes)
    survey = Survey.of(run, problem, first, target.max_steps, may_drop_levels=not isinstance(request, Fit))
    if problem.jumps_in_a_loop:
        outcome = on_nested_levels(survey, target, None, sampler or "random", FASTEST)
    elif problem.model.jump_rate_depends_on_x and sampler != "sobol":  # nested levels would not share a step's jumps
        outcome = on_coupled_levels(survey, target, request, antithetic=False)
    else:
        outcome = on_nested_levels(survey, target, request or "auto", sampler or "sobol", FASTEST)
    return as_estimate(outcome, "expectation", notes)
