"""Giles's adaptive algorithm: how many levels to take, how many paths on each, and when to give up.

The error is tightened in stages, so that the levels are known, and a hopeless request shows, before much is spent.
Levels above those in use are sampled thinly, to see what the coarser grids miss.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr._diagnostics.rare_events import rare_branches
from gpu_vr._diagnostics.resolution import resolution_of
from gpu_vr._diagnostics.stability import stable_step
from gpu_vr._levels import obstacles
from gpu_vr._levels.bias import BIAS_LEVELS
from gpu_vr._levels.coupled import Ladder, LevelFailed
from gpu_vr._levels.first_level import Start, cheapest_plain, cheapest_trained
from gpu_vr._methods.auto import Budget
from gpu_vr._methods.method import Method
from gpu_vr._sampling.fixed_grid import SPARE, whole_chunks
from gpu_vr._sampling.sample_size import PATIENCE, RareParts, is_in_doubt
from gpu_vr._sampling.variance_reduction import Request, prepare
from gpu_vr.host.job import Job

_BIAS_SHARE = 0.25  # of the mean squared error
_STAGE = 4  # times the next stage's error, so that all earlier stages cost a fifteenth of the last
_CHEAP_RUN = 1e8  # modelled; a run that costs less than its set-up takes up to twice the paths, as a margin
_LONGEST_LEAP = 64  # times a level's paths, on the strength of its variance so far
_SEARCHED_PATHS = 1 << 20  # on the first level, before believing that a payoff never varies
_LATE_FAILURES = 3  # of paths after the pilots, before the fault is taken to be the model's

_LOOK_SHARE = 0.1  # of the run's cost, at most, beyond the pilots
_LOOK_ERROR = 1 / 8  # of the error: what the look would like to resolve
_SURPRISE = 4  # times the finest used level's variance; more shows something that it cannot see
_BRANCH_STEPS = 64  # a grid whose tails are like the SDE's


class Outcome(NamedTuple):
    start: Start
    jobs: list[Job]
    variance: np.ndarray  # of the estimate, for each output
    bias: float
    failure: str  # why the error was not reached, or nothing


def _level_with(steps: int, ladder: Ladder) -> int:
    return max(0, math.ceil(math.log2(steps / ladder.first_steps)))


class _Climb:
    """One attempt, from a given lowest level."""

    def __init__(self, plan: "_Plan", lowest: int) -> None:
        self.plan, self.ladder, self.rmse = plan, plan.ladder, plan.rmse
        ladder, request, goal = plan.ladder, plan.request, plan.variance_goal
        self.top = min(plan.highest, max(plan.look, lowest + BIAS_LEVELS))  # the finest level that has a pilot
        for level in range(self.top, lowest, -1):  # from the top, so that a failure rules out all that it can
            ladder.correction(level)
        if isinstance(request, Method | str):
            self.start = cheapest_trained(ladder, request, lowest, plan.highest, goal)
        else:
            self.start = Start(
                lowest, prepare(ladder.run, ladder.chain(lowest), request, Budget(ladder.max_paths, None))
            )
        self.first = ladder.first(self.start.level, self.start.reduction.fit)
        self.needed = plan.resolved  # the finest level that the bias has called for

    @property
    def levels(self) -> range:
        return range(self.start.level, min(self.plan.highest, max(self.needed, self.start.level + BIAS_LEVELS)) + 1)

    @property
    def above(self) -> range:
        return range(self.levels.stop, self.top + 1)

    @property
    def jobs(self) -> list[Job]:
        return [self.first, *map(self.ladder.correction, self.levels[1:])]

    def bias(self) -> float:
        return max(self.ladder.corrections(self.levels[1:]).bias(), self.ladder.seen_bias(self.above))

    def _paths_needed(self, error: float) -> np.ndarray:
        """The share-out that meets the error's variance at the least cost, and what rare parts ask for beyond it."""
        jobs, rare = self.jobs, RareParts(self.plan.branches, error)
        costs = np.array([job.recipe.cost for job in jobs])
        variances = self.ladder.variances([job.moments for job in jobs], error)
        goal = (1 - _BIAS_SHARE) * error * error
        unseen = sum(np.max(rare.unseen_variance(job.moments.paths)) / job.moments.paths for job in jobs)
        needed = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / max(goal - unseen, goal / 2)
        needed *= np.clip(_CHEAP_RUN / max(needed @ costs, 1), 1, 2)
        needed = np.maximum(needed, [rare.paths_wanted(cost) for cost in costs])
        moments = self.first.moments
        if is_in_doubt(moments, self.ladder.outputs, error) and moments.paths * costs[0] < PATIENCE:
            needed[0] = max(needed[0], 2 * moments.paths)
        if not variances.any():
            needed[0] = max(needed[0], min(_SEARCHED_PATHS, PATIENCE / costs[0]))
        return needed

    def _extend(self, jobs: list[Job], levels: range, needed: np.ndarray) -> bool:
        """Returns whether any job got more paths."""
        before = [job.moments.paths for job in jobs]
        for job, level, paths, have in zip(jobs, levels, needed, before, strict=True):
            if paths > have:
                wanted = whole_chunks(min(SPARE * paths, _LONGEST_LEAP * have), self.ladder.max_paths)
                self.ladder.sample(job, level, wanted, is_first=job is self.first)
        return before != [job.moments.paths for job in jobs]

    def _drop_costly_levels(self) -> None:
        if self.plan.request is None:
            piloted = max(self.top, self.levels[-1])
            level = cheapest_plain(self.ladder, self.first, self.levels, piloted, self.plan.variance_goal)
            if level > self.start.level:
                self.start, self.first = self.start._replace(level=level), self.ladder.first(level, None)

    def _look_closer(self) -> None:
        """Give the levels above more paths, as far as that is cheap beside the run."""
        if jobs := [self.ladder.correction(level) for level in self.above]:
            costs = np.array([job.recipe.cost for job in jobs])
            variances = np.array([job.moments.variance[: self.ladder.outputs].max() for job in jobs])
            needed = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / (_LOOK_ERROR * self.rmse) ** 2
            allowed = _LOOK_SHARE * sum(job.moments.paths * job.recipe.cost for job in self.jobs)
            self._extend(jobs, self.above, needed * min(1, allowed / max(needed @ costs, 1)))

    def _is_surprised(self) -> bool:
        """Whether a finer level varies more than the finest in use, and by enough to hide a bias."""
        n, samples = self.ladder.outputs, [job.moments for job in self.jobs]
        usual = _SURPRISE * self.ladder.variances(samples, self.rmse)[-1]
        finer = (self.ladder.correction(level).moments for level in self.above)
        return any(((each.variance[:n] > usual) & (each.stderr[:n] > _LOOK_ERROR * self.rmse)).any() for each in finer)

    def _obstacle(self) -> str:
        """What will keep the run from its error, as far as that is already clear."""
        plan, ladder, finest = self.plan, self.ladder, max(self.top, self.levels[-1])
        if plan.obstacle:
            return plan.obstacle
        is_biased = obstacles.stays_biased(ladder.corrections(self._sound_levels()), plan.highest - finest, self.rmse)
        causes = [self._too_biased()] if is_biased else []
        if (needed := self._paths_needed(self.rmse).max()) > 2 * ladder.max_paths:
            causes.append(self._too_noisy(needed))
        return ". Also, ".join(causes)

    def _sound_levels(self) -> range:
        return range(self.start.level + 1, max(self.top, self.levels[-1]) + 1)

    def _too_biased(self) -> str:
        levels = self._sound_levels()
        return obstacles.too_biased(
            self.ladder.corrections(levels), self.ladder.steps(levels.stop - 1), self.plan.max_steps
        )

    def _too_rare(self) -> str:
        return obstacles.too_rare(self.first.moments.paths, self.ladder.max_paths)

    def _too_noisy(self, needed: float) -> str:
        if is_in_doubt(self.first.moments, self.ladder.outputs, self.rmse):
            return self._too_rare()
        return obstacles.too_noisy(needed, self.ladder.max_paths) + ', or pass method="auto"'

    def run(self) -> Outcome:
        self._drop_costly_levels()
        error, obstacle, looked_at = self.rmse, "", range(0)
        while _STAGE * error < math.sqrt(self._variance(RareParts([], error)).max()) < math.inf:
            error *= _STAGE
        while True:
            jobs, needed = self.jobs, self._paths_needed(error)
            cost = np.minimum(needed, self.ladder.max_paths) @ [job.recipe.cost for job in jobs]
            if cost > PATIENCE and (obstacle := self._obstacle()):
                break
            can_refine = self.levels[-1] < self.plan.highest
            if self._extend(jobs, self.levels, needed):
                self._drop_costly_levels()
            elif can_refine and self.bias() > math.sqrt(_BIAS_SHARE) * error:
                self.needed = self.levels.stop
                self._drop_costly_levels()
            elif error > self.rmse:
                error = max(self.rmse, error / _STAGE)
            elif looked_at != self.levels:
                looked_at = self.levels
                self._look_closer()
                if self._is_surprised():
                    self.needed = self.levels.stop
            else:
                break
        rare = RareParts(self.plan.branches, self.rmse)
        variance, bias = self._variance(rare), self.bias()
        return Outcome(self.start, self.jobs, variance, bias, obstacle or self._failure(rare, variance, bias))

    def _variance(self, rare: RareParts) -> np.ndarray:
        samples, n = [job.moments for job in self.jobs], self.ladder.outputs
        return np.sum([(each.variance[:n] + rare.unseen_variance(each.paths)) / each.paths for each in samples], axis=0)

    def _failure(self, rare: RareParts, variance: np.ndarray, bias: float) -> str:
        if self.plan.obstacle:
            return self.plan.obstacle
        if doubt := rare.doubt(min(job.moments.paths for job in self.jobs)):
            return doubt
        if variance.max() + bias * bias > self.rmse**2:
            causes = [self._too_biased()] if bias * bias > _BIAS_SHARE * self.rmse**2 else []
            if variance.max() > self.plan.variance_goal:
                causes.append(self._too_noisy(self._paths_needed(self.rmse).max()))
            return ". Also, ".join(causes)
        return self._too_rare() if is_in_doubt(self.first.moments, self.ladder.outputs, self.rmse) else ""


class _Plan:
    """What is known before any level is sampled."""

    def __init__(self, ladder: Ladder, request: Request, rmse: float, max_steps: int) -> None:
        self.ladder, self.request, self.rmse, self.max_steps = ladder, request, rmse, max_steps
        self.variance_goal = (1 - _BIAS_SHARE) * rmse * rmse
        self.highest = int(math.log2(max_steps // ladder.first_steps))
        self.obstacle = ""

        # The levels that the bias is extrapolated from must all see the problem's functions of time.
        halvings, is_enough = resolution_of(ladder.problem, ladder.grid(0), self.highest)
        self.resolved = halvings + BIAS_LEVELS if is_enough else 0
        if not is_enough:
            self.obstacle = obstacles.too_fast(max_steps)
        self.look = min(self.highest, max(_level_with(obstacles.LOOK_STEPS, ladder), self.resolved + 1))

        # A coarse grid can be stable only because its paths never reach the steep part of the drift.
        self.lowest, level = 0, 0
        while level <= min(self.highest, max(self.look, self.lowest)):
            if step := stable_step(ladder.run, ladder.chain(level)):
                self.lowest = level + 1
                if level == self.highest:
                    self.lowest = level
                    self.obstacle = obstacles.too_stiff(step, max_steps)
            level += 1
        fine_enough = min(self.highest, max(_level_with(_BRANCH_STEPS, ladder), self.lowest + 1, halvings))
        self.branches = rare_branches(ladder.run, ladder.chain(fine_enough))


def climb(ladder: Ladder, request: Request, rmse: float, max_steps: int) -> Outcome:
    plan = _Plan(ladder, request, rmse, max_steps)
    is_fixed = not (request is None or isinstance(request, Method | str))  # a fit suits only its own level
    lowest, late_failures = 0 if is_fixed else plan.lowest, 0
    while True:
        attempt = None
        try:
            attempt = _Climb(plan, lowest)
            return attempt.run()
        except LevelFailed as failure:
            late_failures += attempt is not None
            finest_start = min(plan.highest, max(plan.look - 1, plan.lowest + BIAS_LEVELS))
            if is_fixed or late_failures > _LATE_FAILURES or failure.usable > finest_start:
                raise failure.error from None
            lowest = failure.usable
