"""``expectation``: the mean of a functional of the paths, to a requested error or on a given grid."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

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
from gpu_vr._levels.to_error import DEFAULT_SCHEME, as_estimate, describe_to_error, goal_of
from gpu_vr._levels.tolerance import Errors, Tolerance
from gpu_vr._methods.fitted import Fit, Fitted
from gpu_vr._methods.method import Method
from gpu_vr._model.contracts import Questions
from gpu_vr._model.functions import OfTimeAndState
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import SDE
from gpu_vr._qmc.points import SAMPLERS
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.checkpoints import identity, resume
from gpu_vr._sampling.fixed_grid import describe_run, estimate
from gpu_vr._sampling.goal import DEFAULT_MAX_PATHS, Goal
from gpu_vr._sampling.variance_reduction import check_method
from gpu_vr._schemes.custom import Scheme
from gpu_vr._sweeps.questions import asking
from gpu_vr._sweeps.sweep import Sweep
from gpu_vr._sweeps.task import Steps, Task
from gpu_vr.host.run import Run

if TYPE_CHECKING:
    from distributed import Client


def expectation(
    sde: SDE,
    payoff: Questions,
    *,
    rmse: Errors | None = None,
    rtol: Errors | None = None,
    scenarios: Any = None,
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
) -> Any:
    """Estimate E[payoff(X_T)·D_T + ∫ running(t, X)·D dt], where D_t = exp(−∫ discount(s, X) ds).

    Give the ``rmse`` to reach, step bias included, or the relative ``rtol``, or both: a number is done when its error
    is at most max(rmse, rtol·|value|). Either may be an array that broadcasts against the value. Whichever of
    ``scheme``, ``method`` and ``sampler`` is not given is then chosen, as are the grids, of at most ``max_steps``
    steps. Once ``max_seconds`` have passed, it returns its best so far, with ``converged=False``. Or give ``steps``,
    with ``paths`` or with the ``stderr`` to reach within ``max_paths``.

    The payoff may return an array, and ``At`` asks for it at several times. The result is an ``Estimate``. A dict of
    payoffs gives a ``Book`` of them, and its errors may be a mapping from the same names.

    ``scenarios`` maps each ``Parameter`` to sweep, or its name, to its values; or it is a DataFrame with a column for
    each name. The arrays broadcast, and the result has that shape in front. A scenario that fails is NaN, with a
    warning that names it.

    ``method`` is a variance-reduction method, ``"auto"``, or an earlier ``estimate.fitted``; none of them changes the
    mean. ``sampler`` is ``"random"`` or ``"sobol"``. With ``checkpoint``, progress is kept in that file, and the same
    call resumes from it.
    """
    request = check_method(method)
    if sampler is not None:
        sampler = _checks.choice("sampler", sampler, SAMPLERS)
    goal = goal_of(rmse is not None or rtol is not None, steps, paths, stderr, max_paths, max_steps, max_seconds)
    task = _Mean(isinstance(goal, Target), request, sampler, scheme)
    with (
        _checks.open_run(seed, device, dtype, threads, progress, client, checkpoint) as run,
        asking(task, Statement(sde, scheme, payoff, discount, running), scenarios) as asked,
    ):
        tolerances = asked.tolerances(rmse, rtol, _tolerance) if task.to_error else None
        given_steps = None if task.to_error else _checks.steps("steps", steps)
        if not asked.are_many(1):
            if isinstance(goal, Target):
                goal = goal._replace(tolerance=Tolerance.of(rmse, rtol)).for_shape(asked.contracts[0].shape)
            return task.solve(run, asked.only_problem, goal, given_steps)[0]
        answers = Sweep(run, asked, task, goal, given_steps, tolerances).answer()
    return answers.result("expectation", run, task.to_error, asked.is_a_book, answers.estimate)


def _tolerance(rmse: object, rtol: object, shape: tuple[int, ...]) -> Tolerance:
    return Tolerance.of(rmse, rtol).broadcast(shape).map(lambda each: each[..., None])


@dataclass(frozen=True)
class _Mean(Task):
    def stepped(self, problem: Problem) -> Problem:
        """Only plain paths can take the loop of jumps."""
        if self.to_error:
            return problem.with_jump_loop() if self.request in (None, "auto") else problem
        return problem.with_jump_loop() if problem.scheme.name == "auto" and self.request is None else problem

    def integrated(self, problem: Problem, first: TimeGrid) -> Problem:
        if self.to_error and problem.scheme.name == "auto" and self.request in (None, "auto"):
            return conditioned(problem, first) or problem
        return problem

    def solve(
        self, run: Run, problem: Problem, goal: Target | Goal, steps: Steps | None
    ) -> tuple[Estimate, np.ndarray]:
        problem = self.stepped(problem)
        if isinstance(goal, Target):
            result = self._to_error(run, problem, goal)
        else:
            assert steps is not None
            result = self._on_one_grid(run, problem, steps, goal)
        return result, np.arange(len(problem.payoff))

    def _on_one_grid(self, run: Run, problem: Problem, steps: Steps, goal: Goal) -> Estimate:
        sampler = self.sampler or "random"
        grid = problem.grid(steps)
        run, problem, notes = in_enough_precision(run, problem, grid)
        chain = discretise(problem, grid, problem.jump_span(grid, sampler))

        def describe(problem: Problem) -> object:
            return describe_run("expectation", identity(problem, grid), problem, goal, self.request, sampler)

        resume(run, problem, describe)
        return estimate(chain, Pilot(run, chain), goal, self.request, sampler, notes)

    def _to_error(self, run: Run, problem: Problem, target: Target) -> Estimate:
        request = self.request
        sampler = self.sampler
        first = first_grid(problem, 1, target.max_steps, request)
        run, problem, notes = in_enough_precision(run, problem, first)

        def describe(problem: Problem) -> object:
            return describe_to_error(identity(problem, first), problem, target, self.scheme, sampler, request)

        resume(run, problem, describe)
        problem = self.integrated(problem, first)
        expansion = GammaExpansion.of(problem, first) if sampler != "random" else None
        outcome = expansion and on_gamma_expansion(run, expansion, first, target)
        if outcome:
            return as_estimate(outcome, "expectation", notes)
        survey = Survey.of(run, problem, first, target.max_steps, may_drop_levels=not isinstance(request, Fit))
        if problem.jumps_in_a_loop:
            outcome = on_nested_levels(survey, target, None, sampler or "random", FASTEST)
        elif problem.model.jump_rate_depends_on_x and sampler != "sobol":  # nested levels would not share its jumps
            outcome = on_coupled_levels(survey, target, request, antithetic=False)
        else:
            outcome = on_nested_levels(survey, target, request or "auto", sampler or "sobol", FASTEST)
        return as_estimate(outcome, "expectation", notes)
