"""The levels of one multilevel run, and what their samples say of the variance and the bias.

Level k halves the first grid k times. Its job is a correction, fine less coarse, unless it is the first level in use.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from gpu_vr._chain.chain import Chain, Problem
from gpu_vr._chain.coupling import coupled
from gpu_vr._levels.bias import CLEAR, Corrections
from gpu_vr._methods.fitted import Fit, sampler_for
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.sample_size import carriers
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.job import Job
from gpu_vr.host.moments import SampleMoments
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK

_PILOT_PATHS, _CHEAP_STEPS = 4 * CHUNK, 32  # finer levels start with one chunk
TRUSTED_CARRIERS = 10  # paths; these give a variance to about a third
_SLOWEST_FALL = math.sqrt(2)  # of the variance from one level to the next, as for a jump in the payoff
_UNSEEN_PATHS = 3  # a sample seldom misses more of a kind


class LevelFailed(Exception):
    """Paths overflowed or turned NaN, or would. ``usable`` is the coarsest level that may be free of that."""

    def __init__(self, usable: int, error: NumericalError, is_unstable: bool = False) -> None:
        self.usable, self.error, self.is_unstable = usable, error, is_unstable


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

    def variances(self, samples: Sequence[SampleMoments], error: float) -> np.ndarray:
        """The largest of each level's variances, raised where few paths carry it.

        A correction that few paths show may be as large as the level below allows, or as a few paths of the payoff's
        own size would make it among as many as ``error`` calls for.
        """
        n, result = self.outputs, list[np.ndarray]()
        for moments in samples:
            count, variance = carriers(moments, slice(n)), moments.variance[:n]
            variance = variance * np.maximum(1, TRUSTED_CARRIERS / np.maximum(count, 1))
            if result:
                square = np.nan_to_num(
                    moments.variance[n:] * moments.kurtosis[n:]
                )  # of the values that carry the payoff
                unseen = _UNSEEN_PATHS * square / np.maximum(moments.paths, _UNSEEN_PATHS * np.sqrt(square) / error)
                below = result[-1] / _SLOWEST_FALL
                floor = np.where(carriers(moments, slice(n, None)) < TRUSTED_CARRIERS, below, np.minimum(below, unseen))
                variance = np.where(count < TRUSTED_CARRIERS, np.maximum(variance, floor), variance)
            result.append(variance)
        return np.max(result, axis=1)

    def corrections(self, levels: range) -> Corrections:
        samples, n = [self.correction(level).moments for level in levels], self.outputs
        means, errors = [each.mean[:n] for each in samples], [each.stderr[:n] for each in samples]
        return Corrections(np.reshape(means, (-1, n)), np.reshape(errors, (-1, n)))

    def seen_bias(self, above: range) -> float:
        """What the levels that are not in use add beyond doubt, alone or in a row."""
        each = self.corrections(above)
        in_a_row = Corrections(each.means.cumsum(axis=0), np.sqrt((each.errors**2).cumsum(axis=0)))
        return float(np.append(in_a_row.sizes(-CLEAR), each.sizes(-CLEAR)).max(initial=0))
