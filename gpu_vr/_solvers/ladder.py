"""The levels of one multilevel run, and what their samples say of the variance and the bias.

Level k halves the first grid k times. Its job is a correction, fine less coarse, unless it is the first level in use.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from gpu_vr._methods.fitted import Fit, sampler_for
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._problem.chain import Chain, Problem
from gpu_vr._problem.coupling import coupled
from gpu_vr._problem.grid import TimeGrid
from gpu_vr._results.levels import decay_rate
from gpu_vr._solvers.rarity import carriers
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.tally import Tally
from gpu_vr.kernels.interface import CHUNK

_PILOT_PATHS, _CHEAP_STEPS = 4 * CHUNK, 32  # finer levels start with one chunk
TRUSTED_CARRIERS = 10  # paths; these give a variance to about a third
_SLOWEST_FALL = math.sqrt(2)  # of the variance from one level to the next, as for a jump in the payoff
_UNSEEN_PATHS = 3  # a sample seldom misses more of a kind

BIAS_LEVELS = 3  # the last level's mean can be small by chance, so two more have a say
_SLOWEST_RATE, _SLOWEST_CLEAR_RATE, _FASTEST_RATE = 0.5, 0.25, 1.0  # that the bias is extrapolated at
CLEAR, _LIKELY = 3, 1.5  # standard errors


class LevelFailed(Exception):
    """Paths overflowed or turned NaN. ``usable`` is the coarsest level that may be free of that."""

    def __init__(self, usable: int, error: NumericalError) -> None:
        self.usable, self.error = usable, error


class Ladder:
    def __init__(self, run: Run, problem: Problem, first: TimeGrid, antithetic: bool, max_paths: int) -> None:
        self.run, self.problem, self.antithetic, self.max_paths = run, problem, antithetic, max_paths
        self.outputs, self.first_steps = len(problem.payoff), first.steps
        self.grid: Callable[[int], TimeGrid] = cache(lambda level: self.grid(level - 1).halved() if level else first)
        self.chain: Callable[[int], Chain] = cache(lambda level: problem.chain(self.grid(level)))
        self._corrections: dict[int, Job] = {}

    def steps(self, level: int) -> int:
        return self.first_steps << level

    def first(self, level: int, fit: Fit | None, purpose: Purpose = Purpose.LEVEL) -> Job:
        """The level's own value, with its pilot paths."""
        job = Job(self.run, sampler_for(self.run, self.chain(level), fit, purpose.stream()))
        self.sample(job, level, _PILOT_PATHS, is_first=True)
        return job

    def correction(self, level: int) -> Job:
        """With its pilot paths, at least."""
        if level not in self._corrections:
            fine, steps = self.chain(level), self.steps(level)
            coarse = self.problem.chain(self.grid(level - 1), fine) if fine.step.arrivals else self.chain(level - 1)
            program = coupled(fine, coarse, self.antithetic)
            job = Job(self.run, Sampler(program, self.run.dtype, self.run.seed, Purpose.LEVEL.stream(steps)))
            self.sample(job, level, _PILOT_PATHS if steps <= _CHEAP_STEPS else CHUNK)
            self._corrections[level] = job
        return self._corrections[level]

    def sample(self, job: Job, level: int, paths: int, is_first: bool = False) -> None:
        title = f"level of {self.steps(level)} steps"
        try:
            job.sample(min(paths, self.max_paths), title).check(
                f"paths on the {title}", advice_on_failure(self.problem)
            )
        except NumericalError as error:
            raise LevelFailed(level + 1 if is_first else level, error) from None

    def variances(self, tallies: Sequence[Tally], error: float) -> np.ndarray:
        """The largest of each level's variances, raised where few paths carry it.

        A correction that few paths show may be as large as the level below allows, or as a few paths of the payoff's
        own size would make it among as many as ``error`` calls for.
        """
        n, result = self.outputs, list[np.ndarray]()
        for tally in tallies:
            count, variance = carriers(tally, slice(n)), tally.variance[:n]
            variance = variance * np.maximum(1, TRUSTED_CARRIERS / np.maximum(count, 1))
            if result:
                square = np.nan_to_num(tally.variance[n:] * tally.kurtosis[n:])  # of the values that carry the payoff
                unseen = _UNSEEN_PATHS * square / np.maximum(tally.paths, _UNSEEN_PATHS * np.sqrt(square) / error)
                below = result[-1] / _SLOWEST_FALL
                floor = np.where(carriers(tally, slice(n, None)) < TRUSTED_CARRIERS, below, np.minimum(below, unseen))
                variance = np.where(count < TRUSTED_CARRIERS, np.maximum(variance, floor), variance)
            result.append(variance)
        return np.max(result, axis=1)

    def sizes(self, levels: range, margin: float = 0) -> np.ndarray:
        """Each correction's largest mean, with ``margin`` standard errors added."""
        tallies, n = [self.correction(level).tally for level in levels], self.outputs
        return np.array([max(0, (np.abs(each.mean[:n]) + margin * each.stderr[:n]).max()) for each in tallies])

    def clear_rate(self, levels: range) -> float:
        """The rate at which the means halve, from those that stand clear of their noise."""
        sizes = np.where(self.sizes(levels, -CLEAR) > 0, self.sizes(levels), 0)
        return decay_rate(np.trim_zeros(sizes, "b").tolist())

    def extrapolated_bias(self, corrections: range) -> float:
        """What the levels above these would add, if their means went on falling as they do.

        A mean that is lost in its noise is predicted from the level below, as far as its error bar allows. Taking it as
        it is would add levels until three in a row were small by luck.
        """
        if not corrections:
            return math.inf
        sizes, is_clear = self.sizes(corrections), self.sizes(corrections, -CLEAR) > 0
        slowest = _SLOWEST_CLEAR_RATE if is_clear[-BIAS_LEVELS:].all() else _SLOWEST_RATE
        rate = np.nan_to_num(self.clear_rate(corrections), nan=_SLOWEST_RATE)
        ratio = 2 ** np.clip(rate, slowest, _FASTEST_RATE)
        lows, highs = self.sizes(corrections, -_LIKELY), self.sizes(corrections, _LIKELY)
        for n in np.flatnonzero(~is_clear[1:]) + 1:
            sizes[n] = np.clip(sizes[n - 1] / ratio, lows[n], highs[n])
        return float(max(size / ratio**n for n, size in enumerate(sizes[::-1][:BIAS_LEVELS])) / (ratio - 1))

    def seen_bias(self, above: range) -> float:
        """What the levels that are not in use add beyond doubt, alone or in a row."""
        if not above:
            return 0.0
        tallies, n = [self.correction(level).tally for level in above], self.outputs
        sums = np.cumsum([tally.mean[:n] for tally in tallies], axis=0)
        errors = np.sqrt(np.cumsum([tally.stderr[:n] ** 2 for tally in tallies], axis=0))
        return max(float((np.abs(sums) - CLEAR * errors).max()), *self.sizes(above, -CLEAR))
