"""Monte Carlo on one grid that the user gave, for ``expectation``, ``greeks`` and ``delta``."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpu_vr import _checks
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import Pilot
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._diagnostics.failure import advice_on_path
from gpu_vr._diagnostics.rare_events import for_outputs_of, may_have_rare_events, rare_events
from gpu_vr._diagnostics.stability import warn_of_unsuitable_steps
from gpu_vr._methods.auto import Budget
from gpu_vr._methods.fitted import sampler_for
from gpu_vr._methods.method import algorithm_of
from gpu_vr._qmc.points import Points
from gpu_vr._results.estimate import Estimate, as_result
from gpu_vr._sampling.cautions import cautions
from gpu_vr._sampling.goal import Goal, power_of_two, whole_chunks
from gpu_vr._sampling.sample_size import RareEvents, is_in_doubt, is_missed, missed_by_steering, paths_to_settle_doubts
from gpu_vr._sampling.scrambles import MEAN_ROUNDING, ScrambleError, spread
from gpu_vr._sampling.variance_reduction import Request, describe_method, prepare
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK

_FIRST_PATHS = 8 * CHUNK  # these give an ordinary variance to about 5%
_LONGEST_LEAP = 16  # an early variance is rough, so it is not trusted for a larger multiple of its paths
STEP_BIAS = "The error bar leaves out the bias of the time step."


def describe_run(kind: str, identity: object, problem: Problem, goal: Goal, method: Request, sampler: str) -> object:
    """What tells one run on a grid from another in a checkpoint. ``kind`` names what it estimates."""
    if sampler != "random":
        kind = f"{kind} by {sampler}"
    return kind, identity, goal.stderr or goal.paths, describe_method(method, problem)


class _Sample:
    """The test paths. ``advice`` is for the user if any of them fails."""

    def __init__(self, run: Run, chain: Chain, sampler: Sampler, advice: Callable[[int], str]) -> None:
        self.job = Job(run, sampler)
        self.moments = self.job.moments
        self.outputs = chain.outputs
        self.advice = advice
        self.scramble_error = ScrambleError(chain, MEAN_ROUNDING[run.dtype]) if sampler.scrambles else None

    def extend(self, paths: int) -> None:
        self.job.sample(paths).check("paths", self.advice)

    def variance(self) -> np.ndarray:
        """That of one path, or for Sobol points, of one independent path that would give the same error."""
        if self.scramble_error:
            seen = spread(self.moments.scramble_means[:, : self.outputs])
            return self.scramble_error.variance(self.moments, seen) * self.moments.paths
        return self.moments.variance[: self.outputs]

    def _paths_needed(self, stderr: float, rare: RareEvents) -> float:
        paths = self.moments.paths
        cost = self.job.recipe.cost
        variance = self.variance()
        needed = variance.max() / stderr / stderr
        if needed <= paths and not rare.doubt(paths):  # an unseen event's allowance may fall away with more paths
            needed = (variance + rare.unseen_variance(paths)).max() / stderr / stderr
        return max(needed, rare.paths_wanted(cost), paths_to_settle_doubts(self.moments, self.outputs, stderr, cost))

    def extend_until(self, stderr: float, cap: int, rare: RareEvents) -> None:
        self.extend(min(_FIRST_PATHS, cap))
        while self.moments.paths < cap:
            paths = self.moments.paths
            needed = self._paths_needed(stderr, rare)
            if needed <= paths:
                return
            if self.scramble_error:  # their error may fall as fast as one over the paths
                self.extend(power_of_two(min(math.sqrt(needed * paths), _LONGEST_LEAP * paths), cap))
            else:
                self.extend(whole_chunks(min(needed, _LONGEST_LEAP * paths), cap))

    def failure(self, reached: float, cap: int, rare: RareEvents) -> str:
        """Why the run cannot vouch for the standard error that was asked for, or nothing if it can."""
        goal = float(rare.error)
        paths = self.moments.paths
        if math.sqrt(self.variance().max() / paths) <= goal:
            doubt = rare.doubt(paths)
            if doubt:
                return f"cannot tell whether the standard error is {goal:g}: {doubt}."
            if is_in_doubt(self.moments, self.outputs, goal):
                remedy = "Raise max_paths" if paths >= cap else "It may be infinite: bound the payoff"
                return (
                    f"cannot tell whether the standard error is {goal:g}: a few of {paths:,} paths carry the "
                    f"variance. {remedy}, or use importance sampling."
                )
        if reached <= goal:
            return ""
        return (
            f"the standard error is {reached:.3g} after max_paths={cap:,} paths, not the {goal:g} asked for. Raise "
            'max_paths, or cut the variance with method="auto".'
        )


def _advice_on_path(run: Run, chain: Chain, sampler: Sampler, index: int) -> str:
    advice = advice_on_path(run, chain, sampler, index)
    problem = chain.problem
    if not problem.terms.is_plain or problem.jumps_in_a_loop:  # these change the draws, so `simulate` has other paths
        return advice
    options = f'seed={run.seed}, sampler="sobol"' if sampler.scrambles else f"seed={run.seed}"
    return f"{advice} simulate(..., first_path={index}, paths=1, {options}) replays it."


def _rare_events(chain: Chain, pilot: Pilot, goal: Goal) -> list[RareEvent]:
    """A run for a given number of paths seeks them only if it is not tiny, and the graphs suggest some."""
    if goal.stderr or (goal.paths >= CHUNK and may_have_rare_events(chain)):
        return for_outputs_of(chain, rare_events(pilot))
    return []


def estimate(
    chain: Chain, pilot: Pilot, goal: Goal, method: Request, sampler: str, notes: Sequence[str], advice: str = ""
) -> Estimate:
    """The mean of the chain's outputs. ``notes`` are for the result to print, and ``advice`` for paths that fail."""
    run = pilot.run
    notes = [STEP_BIAS, *notes, *warn_of_unsuitable_steps(chain.base, pilot)]
    reduction = prepare(chain, pilot, method, Budget(goal.paths, goal.stderr))
    algorithm = algorithm_of(reduction.fit.method, chain) if reduction.fit else None
    recipe = sampler_for(run, chain, reduction.fit, Purpose.TEST.stream())
    if sampler == "sobol":
        recipe = Points(chain).drawn(recipe)
        goal = goal.for_sobol()

    events = _rare_events(chain, pilot, goal)
    steered_to: list[RareEvent] = []
    if algorithm and algorithm.steers():  # such paths seek the tails themselves, but may miss a narrow window
        steered_to = [event for event in events if event.likely]
        events = [event for event in events if not event.likely]
    rare = RareEvents(events, goal.stderr or math.inf)

    sample = _Sample(run, chain, recipe, lambda index: advice or _advice_on_path(run, chain, recipe, index))
    if goal.stderr:
        sample.extend_until(goal.stderr, goal.paths, rare)
    else:
        sample.extend(goal.paths)
    moments = sample.moments
    variance = sample.variance() + rare.unseen_variance(moments.paths)
    stderr = np.sqrt(variance / moments.paths)
    if algorithm:
        plain_mean, plain_variance = algorithm.plain_moments(moments.mean, moments.variance)
    else:
        plain_mean = moments.mean
        plain_variance = moments.variance if sampler == "sobol" else variance

    events += missed_by_steering(steered_to, plain_variance + plain_mean**2)
    notes += cautions(chain, moments, plain_mean, plain_variance)
    failure = ""
    if goal.stderr:
        failure = sample.failure(stderr.max(), goal.paths, RareEvents(events, goal.stderr))
    elif is_missed(events, moments.paths, stderr):
        notes.append("A rare event that could matter has barely been seen, so the error bar may be too small.")
    if failure:
        _checks.warn(failure)

    return Estimate(
        value=as_result(moments.mean[: chain.outputs], chain.shape),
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
        _notes=(*notes, *run.whereabouts),
        _sampler=recipe,
        _plain=chain.plain_sampler(run, Purpose.TEST.stream()) if reduction.fit else None,
    )
