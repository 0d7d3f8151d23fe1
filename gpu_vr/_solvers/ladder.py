"""Giles's adaptive algorithm: how many levels to take, and how many paths on each."""

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from gpu_vr._methods.auto import Budget
from gpu_vr._methods.fitted import sampler_for
from gpu_vr._methods.method import Method, algorithm_of
from gpu_vr._methods.training import FAILED_PATHS
from gpu_vr._problem.chain import Problem
from gpu_vr._problem.coupling import coupled
from gpu_vr._results.levels import decay_rate
from gpu_vr._solvers.reduction import Reduction, prepare
from gpu_vr._solvers.sampling import SPARE, whole_chunks
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.tally import Tally
from gpu_vr.kernels.interface import CHUNK

_BIAS_SHARE = 0.25  # of the mean squared error
_PILOT_PATHS = 4 * CHUNK
_SEARCHED_PATHS = 1 << 20  # on each level, before believing that a payoff never varies
_FEWEST_LEVELS = 4  # three corrections are the fewest that show a rate
_BIAS_LEVELS = 3  # the last level's mean can be small by chance, so two more have a say
_CHEAP_STEPS = 256  # finer levels start with one chunk
_ERRATIC_STEPS = 8  # on coarser grids, a rise in cost says nothing of the next grid
_LONGEST_LEAP = 64  # times a level's paths, on the strength of its variance so far
_FASTEST_FALL = 8  # of the variance from one level to the next; beta is at most 3


class Start(NamedTuple):
    steps: int
    reduction: Reduction


class Ladder:
    """The levels of one problem, by their step counts."""

    def __init__(
        self, run: Run, problem: Problem, antithetic: bool, rmse: float, max_steps: int, max_paths: int
    ) -> None:
        self.run, self.antithetic, self.max_steps, self.max_paths = run, antithetic, max_steps, max_paths
        self.chain, self.outputs = cache(problem.chain), len(problem.payoff)
        self.rmse, self.variance_goal = rmse, (1 - _BIAS_SHARE) * rmse * rmse
        self.budget = Budget(max_paths, math.sqrt(self.variance_goal))
        self.training = 0.0  # the modelled cost of all of it, also on the levels that were passed over

    def first(self, start: Start, purpose: Purpose) -> Job:
        return Job(self.run, sampler_for(self.run, self.chain(start.steps), start.reduction.fit, purpose.stream()))

    def correction(self, steps: int, purpose: Purpose) -> Job:
        program = coupled(self.chain(steps), self.chain(steps // 2), self.antithetic)
        return Job(self.run, Sampler(program, self.run.dtype, self.run.seed, purpose.stream(steps)))

    def variance(self, job: Job, paths: int, steps: int) -> float:
        tally = job.sample(min(paths, self.max_paths), f"level of {steps} steps")
        tally.check(
            f"paths on the level of {steps} steps", f"{FAILED_PATHS} min_steps skips levels that are too coarse."
        )
        return float(tally.variance[: self.outputs].max())

    def best_start(self, steps: int, method: Method | Literal["auto"]) -> Start:
        """Train on finer and finer first levels, for as long as that lowers the modelled cost of the whole run."""

        def effort(job: Job, steps: int) -> float:
            """The square root of variance times cost. The run costs the square of their sum over the goal."""
            return math.sqrt(self.variance(job, _PILOT_PATHS, steps) * job.recipe.cost)

        @cache
        def correction_effort(steps: int) -> float:
            return effort(self.correction(steps, Purpose.LEVEL_PILOT), steps) if steps <= self.max_steps else 0.0

        best, least, misses = None, math.inf, 0
        while True:
            chain = self.chain(steps)
            start = Start(steps, prepare(self.run, chain, method, self.budget))
            fit = start.reduction.fit
            spent = algorithm_of(fit.method, chain).training_cost(fit.features) if fit else 0.0
            self.training += spent
            levels_above = _FEWEST_LEVELS + 1 if steps < 2 * _ERRATIC_STEPS else _FEWEST_LEVELS
            above = sum(correction_effort(steps << n) for n in range(1, levels_above + 1))
            cost = (effort(self.first(start, Purpose.LEVEL_PILOT), steps) + above) ** 2 / self.variance_goal
            if best is None or cost < least:
                best, least, misses = start, cost, 0
            elif steps >= _ERRATIC_STEPS:
                misses += 1
            steps *= 2
            # The next training costs twice the last, and could at best save about half of the run.
            if misses == 2 or 2 * spent > least / 2 or steps << 2 > self.max_steps:
                return best

    def bias(self, tallies: list[Tally]) -> float:
        """What the missing levels add up to."""
        means = [float(np.abs(tally.mean[: self.outputs]).max()) for tally in tallies[1:]]
        if not means:
            return math.inf
        ratio = 2 ** np.nan_to_num(np.clip(decay_rate(means), 0.5, 1), nan=1)
        return float(max(mean / ratio**n for n, mean in enumerate(reversed(means[-_BIAS_LEVELS:]))) / (ratio - 1))

    def _fill(self, jobs: dict[int, Job]) -> None:
        """Share out paths so that the variance goal is met at the least cost, or until the levels reach their cap."""
        costs = np.array([job.recipe.cost for job in jobs.values()])
        wanted = [job.tally.paths or (_PILOT_PATHS if steps <= _CHEAP_STEPS else CHUNK) for steps, job in jobs.items()]
        while True:
            variances = np.array([self.variance(jobs[steps], n, steps) for steps, n in zip(jobs, wanted, strict=True)])
            for k in range(2, len(jobs)):  # with a jump in the payoff, a fine level's few paths can all agree by chance
                variances[k] = max(variances[k], variances[k - 1] / _FASTEST_FALL)
            needed = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / self.variance_goal
            if not variances.any():
                needed[:] = _SEARCHED_PATHS
            have = [job.tally.paths for job in jobs.values()]
            pairs = zip(needed, have, strict=True)
            wanted = [whole_chunks(min(SPARE * n, _LONGEST_LEAP * k), self.max_paths) if n > k else k for n, k in pairs]
            if wanted == have:
                return

    def climb(self, start: Start) -> list[Job]:
        """Add levels until the bias is small enough, or until ``max_steps``."""
        jobs, steps = {start.steps: self.first(start, Purpose.LEVEL)}, 2 * start.steps
        while True:
            if len(jobs) >= _FEWEST_LEVELS or steps > self.max_steps:
                self._fill(jobs)
                bias = self.bias([job.tally for job in jobs.values()])
                if bias <= math.sqrt(_BIAS_SHARE) * self.rmse or steps > self.max_steps:
                    return list(jobs.values())
            jobs[steps] = self.correction(steps, Purpose.LEVEL)
            steps *= 2
