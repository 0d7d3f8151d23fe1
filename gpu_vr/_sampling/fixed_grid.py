"""Single-level Monte Carlo over a chain, for ``expectation`` and ``delta``."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpu_vr import _checks
from gpu_vr._chain.chain import Chain, Problem
from gpu_vr._diagnostics.rare_events import Branch, may_have_rare_branches, random_outputs, rare_branches
from gpu_vr._diagnostics.stability import warn_of_unsuitable_steps
from gpu_vr._methods.auto import Budget
from gpu_vr._methods.fitted import sampler_for
from gpu_vr._methods.method import algorithm_of
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._qmc.points import Points
from gpu_vr._results.estimate import Estimate, as_result
from gpu_vr._results.printing import listed
from gpu_vr._sampling.checkpoints import resume
from gpu_vr._sampling.sample_size import PATIENCE, RareParts, is_in_doubt, is_missed, rests_on_few, unseen_by_steering
from gpu_vr._sampling.scrambles import Scrambles, doubled
from gpu_vr._sampling.variance_reduction import Request, describe_method, prepare
from gpu_vr.host.job import Job
from gpu_vr.host.moments import SampleMoments
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.sobol import MOST_PATHS
from gpu_vr.kernels.interface import CHUNK, SCRAMBLES

DEFAULT_MAX_PATHS = 10**9
SPARE = 1.02  # times the paths that seem needed, so that one more round is seldom called for
_FIRST_PATHS = 8 * CHUNK
_SEARCHED_PATHS = 1 << 22  # before believing that a payoff never varies
_LONGEST_LEAP = 16  # an early variance is rough, so it is not trusted for a larger multiple of its paths
_FAR_OFF = 6  # standard errors
_WORSE = 1.05  # times the plain variance
_DOUBTFUL_LEAP = 2
STEP_BIAS = "The error bar leaves out the bias of the time step."
_ROUNDING = 1e-6  # of the mean, in float32


@dataclass(frozen=True)
class Goal:
    """How long to sample: for ``paths``, or until ``stderr`` under a cap of ``paths``."""

    paths: int
    stderr: float | None

    @classmethod
    def of(cls, paths: int | None, stderr: float | None, max_paths: int) -> "Goal":
        max_paths = _checks.count("max_paths", max_paths)
        if (paths is None) == (stderr is None):
            raise ValueError("give either paths, or the stderr to reach, but not both. max_paths caps a stderr run.")
        if stderr is None:
            return cls(_checks.count("paths", paths), None)
        return cls(max_paths, _checks.positive("stderr", stderr))

    def for_sobol(self) -> "Goal":
        """All scrambles get the same number of paths: at least those asked for, or at most the cap."""
        if self.stderr is None and self.paths > MOST_PATHS:
            raise ValueError(f'Sobol points run out after {MOST_PATHS:,} paths. Take fewer, or use sampler="random".')
        points = self.paths // SCRAMBLES if self.stderr else -(-self.paths // SCRAMBLES)
        return Goal(min(max(points, 1) * SCRAMBLES, MOST_PATHS), self.stderr)


def whole_chunks(paths: float, cap: int) -> int:
    """A moments can only be extended after a whole number of chunks."""
    return cap if paths >= cap else min(CHUNK * math.ceil(paths / CHUNK), cap)


def estimate(
    run: Run,
    chain: Chain,
    goal: Goal,
    method: Request,
    sampler: str,
    checkpoint: str | os.PathLike[str] | None,
    kind: str,
    notes: list[str],
    advice: str = "",
) -> Estimate:
    """``kind`` names what is estimated, for the checkpoint. ``notes`` are for the result to print."""

    def describe(problem: Problem) -> object:
        what = kind if sampler == "random" else f"{kind} by {sampler}"
        return what, problem.identity(chain.grid), goal.stderr or goal.paths, describe_method(run, chain, method)

    resume(run, checkpoint, chain.problem, describe)
    plain_chain = chain.plain_chain or (chain.problem.chain(chain.grid) if chain.tangents else chain)
    notes = notes + warn_of_unsuitable_steps(run, plain_chain, stacklevel=4)
    reduction = prepare(run, chain, method, Budget(goal.paths, goal.stderr))
    fit, stream, n = reduction.fit, Purpose.TEST.stream(), chain.outputs
    algorithm = algorithm_of(fit.method, chain) if fit else None
    recipe, scrambles, options = sampler_for(run, chain, fit, stream), None, f"seed={run.seed}"
    if sampler == "sobol":
        recipe, scrambles, goal = Points(chain).drawn(recipe), Scrambles(chain, run.dtype), goal.for_sobol()
        options += ', sampler="sobol"'
    replay = f" simulate(..., first_path={{first}}, paths=1, {options}) replays it."
    advice = advice or advice_on_failure(chain.problem) + (replay if chain.problem.terms.is_plain else "")

    is_worth_a_search = goal.stderr or (goal.paths >= CHUNK and may_have_rare_branches(chain))
    branches, sought = rare_branches(run, chain) if is_worth_a_search else [], list[Branch]()
    if algorithm and algorithm.steers():  # such paths seek the tails themselves, but may miss a narrow window
        branches, sought = ([each for each in branches if bool(each.likely) == tail] for tail in (False, True))
    job, rare = Job(run, recipe), RareParts(branches, goal.stderr or math.inf)

    def seen_variance(moments: SampleMoments) -> np.ndarray:
        """That of one path, or for Sobol points, of one independent path that would give the same error."""
        return scrambles.variance(moments) * moments.paths if scrambles else moments.variance[:n]

    if goal.stderr:
        _sample_until(job, goal.stderr, goal.paths, seen_variance, rare, advice)
    moments = job.moments if goal.stderr else job.sample(goal.paths)
    moments.check("paths", advice)

    variance = seen_variance(moments) + rare.unseen_variance(moments.paths)
    stderr, both = np.sqrt(variance / moments.paths), (moments.mean, moments.variance)
    plain_mean, plain_variance = algorithm.plain_moments(*both) if algorithm else both
    if not (algorithm or scrambles):
        plain_variance = variance
    branches += unseen_by_steering(sought, plain_variance + plain_mean**2)
    cautions, failure = [STEP_BIAS, *notes, *_cautions(moments, plain_mean, plain_variance, chain)], ""
    if goal.stderr is None:
        if is_missed(branches, moments.paths, stderr):
            cautions.append("A branch that could matter has barely been seen, so the error bar may be too small.")
    elif failure := _failure(
        moments, seen_variance(moments), stderr.max(), goal.paths, RareParts(branches, goal.stderr)
    ):
        warnings.warn(failure, RuntimeWarning, stacklevel=3)
    return Estimate(
        value=as_result(moments.mean[:n], chain.shape),
        stderr=as_result(stderr, chain.shape),
        variance=as_result(variance, chain.shape),
        plain_variance=as_result(plain_variance, chain.shape),
        paths=moments.paths,
        seed=run.seed,
        device=run.device_name,
        seconds=run.seconds,
        converged=not failure,
        method=reduction.name,
        fitted=reduction.fitted,
        steps=chain.steps,
        sampler=sampler,
        _notes=(*cautions, *run.whereabouts),
        _sampler=recipe,
        _plain=chain.plain_sampler(run, stream) if fit else None,
    )


def _cautions(
    moments: SampleMoments, plain_mean: np.ndarray, plain_variance: np.ndarray, chain: Chain
) -> Iterator[str]:
    """Signs of tails too heavy for the sample, and of a method that did harm."""
    n = chain.outputs
    mean, variance, rounding = moments.mean[:n], moments.variance[:n], (_ROUNDING * moments.mean[:n]) ** 2

    def where(flags: np.ndarray) -> str:
        if chain.plain_chain:
            return " in the price" if flags[chain.price_columns()].any() else f" in {flags.sum():,} of the derivatives"
        return f" in {listed('entry', 'entries', np.flatnonzero(flags))}" if chain.shape else ""

    if (worse := variance > _WORSE * plain_variance + rounding).any():
        yield f"The method made the variance worse{where(worse)}: give it more paths or another basis, or leave it out."
    if moments.paths < CHUNK:
        return
    if ((mean - plain_mean) ** 2 > _FAR_OFF**2 * (variance + plain_variance) / moments.paths + rounding).any():
        yield "The plain mean of these paths is far off: rare paths matter, so the error bar may be too small."
    elif (few := rests_on_few(moments, n)).any():
        yield f"A few paths carry most of the variance{where(few)}, so the error bar may be too small."
    if (still := (variance == 0) & (plain_variance == 0)).any() and (still := still & random_outputs(chain)).any():
        yield f"No path differed from another{where(still)}, so the error bar cannot show what a rarer one would add."


def _sample_until(
    job: Job,
    stderr: float,
    cap: int,
    seen_variance: Callable[[SampleMoments], np.ndarray],
    rare: RareParts,
    advice: str,
) -> None:
    wanted, patience = min(_FIRST_PATHS, cap), PATIENCE / job.recipe.cost
    while True:
        moments = job.sample(wanted)
        moments.check("paths", advice)
        seen = seen_variance(moments)
        variance, outputs = seen + rare.unseen_variance(moments.paths), len(seen)
        needed = seen.max() / stderr / stderr
        if needed <= moments.paths and not rare.doubt(moments.paths):
            needed = variance.max() / stderr / stderr
        needed = max(needed, rare.paths_wanted(job.recipe.cost))
        if is_in_doubt(moments, outputs, stderr) and moments.paths < patience:
            needed = max(needed, _DOUBTFUL_LEAP * moments.paths)
        if not moments.variance.any() and moments.paths < _SEARCHED_PATHS:
            needed = math.inf
        if needed <= moments.paths or moments.paths >= cap:
            return
        if moments.scrambles:  # their error may fall as fast as one over the paths
            wanted = doubled(min(math.sqrt(needed * moments.paths), _LONGEST_LEAP * moments.paths), cap)
        else:
            wanted = whole_chunks(min(SPARE * needed, _LONGEST_LEAP * moments.paths), cap)


def _failure(moments: SampleMoments, seen: np.ndarray, reached: float, cap: int, rare: RareParts) -> str:
    """Why the run cannot vouch for the standard error that was asked for, or nothing if it can."""
    goal, outputs = rare.error, len(seen)
    if math.sqrt(seen.max() / moments.paths) <= goal:
        if doubt := rare.doubt(moments.paths):
            return f"cannot tell whether the standard error is {goal:g}: {doubt}."
        if is_in_doubt(moments, outputs, goal):
            remedy = "Raise max_paths" if moments.paths >= cap else "It may be infinite: bound the payoff"
            return (
                f"cannot tell whether the standard error is {goal:g}: a few of {moments.paths:,} paths carry the "
                f"variance. {remedy}, or use importance sampling."
            )
    if reached <= goal:
        return ""
    return (
        f"the standard error is {reached:.3g} after max_paths={cap:,} paths, not the {goal:g} asked for. Raise "
        'max_paths, or cut the variance with method="auto".'
    )
