"""Levels that share their points.

Each level is a plain run on its own grid, and path n follows the same Brownian motion on all of them. So a correction
is the difference of two levels' means over the same first paths: no coarse path is run twice, and one compiled step
serves every level. Each scramble gives one independent value of any such combination, and so its error bar.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain, Problem
from gpu_vr._diagnostics.stability import stable_step
from gpu_vr._levels.coupled import TRUSTED_CARRIERS, LevelFailed
from gpu_vr._methods.fitted import Fit
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._model.grid import TimeGrid
from gpu_vr._qmc.active_subspace import aligned
from gpu_vr._qmc.points import Orientation, Points
from gpu_vr._sampling.sample_size import carriers
from gpu_vr._sampling.scrambles import Scrambles, spread, squared_step, unseen_tail
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import CHUNK, SCRAMBLES

_RATE_DOUBLINGS = 4  # over which a term's fall is measured
_STEADYING = 2  # earlier doublings, whose spreads are scaled at the fastest usual rate
_TAIL_SHARE = 0.1  # of what a level's tail may hide, for its correction
_SET_UP_COST = 6e5
_USUAL_RATE = 1.4


class Level:
    """A job whose paths are doubled, and its scrambles' means at each count."""

    def __init__(self, run: Run, sampler: Sampler, chain: Chain, number: int, martingales: int) -> None:
        self.columns = chain.outputs + martingales
        self.job, self.chain, self.number, self.cost = Job(run, sampler), chain, number, sampler.cost
        self.sampler, self.moments, self.means = sampler, self.job.moments, dict[int, np.ndarray]()
        self.extend(CHUNK)

    @property
    def paths(self) -> int:
        return self.moments.paths

    def _by_scramble(self, lanes: np.ndarray) -> np.ndarray:
        bridge = self.sampler.program.bridge
        assert bridge
        return lanes[:, : self.columns].reshape(-1, bridge.scrambles, self.columns).mean(axis=0)

    def extend(self, paths: int) -> None:
        title = f"level of {self.chain.steps} steps"
        while self.paths < paths:
            # A checkpoint keeps a moments's end, and not its milestones.
            wanted = max(CHUNK, 2 * self.paths) if self.job.run.checkpoint or not self.paths else paths
            try:
                self.job.sample(wanted, title).check(f"paths on the {title}", advice_on_failure(self.chain.problem))
            except NumericalError as error:
                raise LevelFailed(self.number + 1, error) from None
            found = self.moments.milestones | {self.paths: self.moments.scramble_means}
            self.means |= {count: self._by_scramble(means) for count, means in found.items() if count not in self.means}


class Term(NamedTuple):
    """A level's own value, or its correction of a coarser one."""

    values: np.ndarray  # (scramble, output)
    variance: np.ndarray  # of their mean, with what the scrambles may have missed
    paths: int
    rate: float  # the variance falls as this power of the paths

    @property
    def mean(self) -> np.ndarray:
        return self.values.sum(axis=0) / len(self.values)


def _less_martingales(means: np.ndarray, outputs: int) -> np.ndarray:
    """The scrambles' values, less their regression on the columns after them, whose true means are zero.

    The residuals are enlarged by what the fit costs, so that their spread gives the error.
    """
    values, controls = means[:, :outputs], means[:, outputs:]
    if not controls.size:
        return values
    count, fitted = controls.shape
    slopes = np.linalg.lstsq(controls - controls.mean(axis=0), values - values.mean(axis=0), rcond=1e-9)[0]
    values = values - controls @ slopes
    middle, factor = values.mean(axis=0), (count - 1) * (count - 2) / ((count - 1 - fitted) * (count - 2 - fitted))
    return middle + math.sqrt(factor) * (values - middle)


class Nest:
    """Level k halves the first grid k times."""

    def __init__(self, run: Run, problem: Problem, first: TimeGrid, sampler: str, scrambles: int = SCRAMBLES) -> None:
        self.run, self.problem, self.is_sobol = run, problem, sampler == "sobol"
        self.grid: Callable[[int], TimeGrid] = cache(lambda k: self.grid(k - 1).halved() if k else problem.grid(first))
        self.chain: Callable[[int], Chain] = cache(self._chain)
        self.sampler: Callable[[int], Sampler] = cache(self._sampler)
        self.scrambles = Scrambles(self.chain(0), run.dtype)
        self.points = Points(self.chain(0), self._orientation() if self.is_sobol else None, self.is_sobol, scrambles)
        self.levels: dict[int, Level] = {}
        self.controlled: list[Level] = []
        self._terms: dict[tuple[Level, Level | None, int], Term] = {}

    def _chain(self, k: int) -> Chain:
        if k == 0:
            return self.problem.chain_for("sobol", self.grid(0))
        return self.problem.chain(self.grid(k), hold=self.chain(0).step.hold << k)

    def _sampler(self, k: int) -> Sampler:
        return Sampler(self.chain(k).with_martingales(), self.run.dtype, self.run.seed, Purpose.LEVEL.stream())

    def _orientation(self) -> Orientation | None:
        if base := self.chain(0).plain_chain:
            return aligned(self.run, base, base.plain(), Scrambles(base, self.run.dtype).may_step)
        return aligned(self.run, self.chain(0), self.sampler(0).program, self.scrambles.may_step)

    def set_up_cost(self, k: int) -> float:
        """Modelled. A pilot may as well cost as much."""
        return _SET_UP_COST

    def stable_step(self, k: int) -> float | None:
        """A step's length that would be stable, or None if the level's are."""
        return stable_step(self.run, self.chain(k).base)

    def level(self, k: int) -> Level:
        """With its pilot paths, at least."""
        if k not in self.levels:
            sampler, martingales = self.sampler(k), len(self.problem.martingales)
            self.levels[k] = Level(self.run, self.points.drawn(sampler, k), self.chain(k), k, martingales)
        return self.levels[k]

    def with_control(self, k: int, fit: Fit) -> Level:
        sampler = fit.sampler(self.run, self.chain(k), Purpose.LEVEL.stream())
        self.controlled.append(Level(self.run, self.points.drawn(sampler, k), self.chain(k), k, 0))
        return self.controlled[-1]

    @property
    def spent(self) -> float:
        return sum(level.paths * level.cost for level in (*self.levels.values(), *self.controlled))

    def term(self, fine: Level, coarse: Level | None = None) -> Term:
        paths = min(fine.paths, (coarse or fine).paths)
        if (key := (fine, coarse, paths)) not in self._terms:

            def values(count: int) -> np.ndarray:
                means = fine.means[count] - coarse.means[count] if coarse else fine.means[count]
                return _less_martingales(means, fine.chain.outputs)

            latest, earlier = values(paths), max(CHUNK, paths >> _RATE_DOUBLINGS)
            seen = spread(latest)
            if self.is_sobol:
                # A skewed error is small when the mean is low, so a run must not stop on one small spread.
                scaled = [spread(values(paths >> n)) / 4**n for n in range(1, _STEADYING + 1) if paths >> n >= CHUNK]
                seen = np.maximum(seen, np.mean([seen, *scaled], axis=0))
            variance = self._of_correction(seen, fine, paths) if coarse else self.scrambles.variance(fine.moments, seen)
            rate = _USUAL_RATE if self.is_sobol else 1
            if self.is_sobol and paths > 2 * earlier and (before := spread(values(earlier)).max()) and seen.any():
                rate = min(max(math.log(before / seen.max()) / math.log(paths / earlier), 1), 2)
            self._terms[key] = Term(latest, variance, paths, rate)
        return self._terms[key]

    def correction(self, k: int) -> Term:
        return self.term(self.level(k), self.level(k - 1))

    def _of_correction(self, seen: np.ndarray, fine: Level, paths: int) -> np.ndarray:
        """Where few of these paths reach what carries the payoff, the levels may differ on one that was not seen."""
        n, most = len(seen), max(self.levels.values(), key=lambda level: (level.paths, level.number))
        step = squared_step(fine.moments, n)
        is_thin = carriers(fine.moments, slice(n)) * (paths / fine.paths) < TRUSTED_CARRIERS
        if is_thin.any():
            seen = seen + is_thin * np.maximum(step, squared_step(most.moments, n)) / paths / paths
        seen = np.maximum(seen, _TAIL_SHARE * unseen_tail(fine.moments, n))
        return self.scrambles.with_unseen(seen, step, paths)
