"""Bring a batch of rows to their errors. In each round a row gets narrower bins, a finer level or more paths.

A law comes from its finest level alone, so it is a true one: a sum over levels could fall, or leave [0, 1]. Two coarser
levels follow the same paths, and serve only to judge the bias.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_vr._distributions.edges import first_edges, refined_edges
from gpu_vr._distributions.judgement import Errors, errors_of, urgency_of_bins
from gpu_vr._levels.deadline import OutOfTime
from gpu_vr._levels.settings import FINE_STEPS
from gpu_vr._results.distribution import KEPT_LEVELS, Summaries
from gpu_vr._results.law import Law
from gpu_vr._sweeps.controller import Outcome
from gpu_vr._sweeps.grids import Grids
from gpu_vr.host.histograms import Histograms
from gpu_vr.host.rows import Rows
from gpu_vr.kernels.interface import CHUNK

_PATHS_FOR_EDGES = 4 * CHUNK
_ROUNDING = {"float64": 2e-13, "float32": 1e-6}  # relative: what a path's sums may lose
_MOST_REFINEMENTS = 8  # of one row's bins
_LONGEST_LEAP = 8  # times the paths, in one round
VARIANCE_RATE = 1.3  # at which an indicator's variance usually falls with Sobol points
_BIAS_SHARE = 0.6  # of the error: a bias that is surely more calls for a level
_SAMPLING_SHARE = 0.5  # of the error: with less noise than this, more paths would not help


class Plan(NamedTuple):
    """What holds for all batches of a kind. The defaults are for one grid."""

    bins: int
    first_paths: int
    most_paths: int
    takes_all_paths: bool  # whatever the error
    first_level: int = 0  # the finest at first
    highest: int = 0
    order: int = 0  # of the bias at most, or 0 if there is none to judge


class State(NamedTuple):
    """All that a checkpoint needs to go on. Level k of a row has its histograms in slot k % slots."""

    histograms: Histograms  # as (slot, row, column)
    finest: np.ndarray  # by row, as the next three are
    paths: np.ndarray  # that are wanted
    refinements: np.ndarray
    is_done: np.ndarray

    def arrays(self) -> list[np.ndarray]:
        return [*self.histograms, *self[1:]]

    @classmethod
    def of(cls, arrays: list[np.ndarray]) -> "State":
        """It takes copies."""
        arrays = [each.copy() for each in arrays]
        count = len(Histograms._fields)
        return cls(Histograms(*arrays[:count]), *arrays[count:])


class Batch:
    """``tolerance`` is (row, column)."""

    def __init__(
        self, grids: Grids, plan: Plan, numbers: np.ndarray, paths_id: np.ndarray, tolerance: np.ndarray, title: str
    ) -> None:
        self.grids = grids
        self.plan = plan
        self.tolerance = tolerance
        self.title = title
        self.rounding = _ROUNDING[grids.kind.run.dtype]
        self.slots = KEPT_LEVELS if plan.order and plan.highest >= KEPT_LEVELS - 1 else 1
        self._values = grids.kind.values(numbers)
        self._paths_id = paths_id
        self._rows: dict[int, Rows] = {}
        count = len(numbers)
        self.state = State(
            Histograms.empty((self.slots, *tolerance.shape), plan.bins),
            finest=np.full(count, plan.first_level),
            paths=np.full(count, plan.first_paths),
            refinements=np.zeros(count, int),
            is_done=np.zeros(count, bool),
        )

    def _rows_on(self, level: int) -> Rows:
        if level not in self._rows:
            self._rows[level] = self.grids.program(level).rows(self._values, self._paths_id)
        return self._rows[level]

    # Sampling.

    def _choose_edges(self, level: int, rows: np.ndarray) -> None:
        paths = min(_PATHS_FOR_EDGES, self.plan.most_paths)
        values = np.empty((len(rows), self.tolerance.shape[1], paths))
        for some, span, tile in self.grids.job(level).values(self._rows_on(level).take(rows), 0, paths):
            values[some, :, span] = tile
        found = [first_edges(column, self.plan.bins, self.rounding) for column in values.reshape(-1, paths)]
        edges, grains = zip(*found, strict=True)
        index = level % self.slots, rows
        self.state.histograms.restart(index, np.reshape(edges, (*values.shape[:2], -1)))
        self.state.histograms.grain[index] = np.reshape(grains, values.shape[:2])

    def _extend(self, level: int, rows: np.ndarray, after_a_tile: Callable[[], None]) -> None:
        """Rows that have and want the same paths take them in one request."""
        histograms = self.state.histograms.at(level % self.slots)
        has_no_edges = histograms.edges[rows, 0, 0] == 0
        if has_no_edges.any():
            self._choose_edges(level, rows[has_no_edges])
        spans = np.column_stack([histograms.counts[rows, 0].sum(axis=(1, 2)), self.state.paths[rows]])
        title = f"{self.title}{self.grids.first.steps << level:,} steps"
        for first, last in np.unique(spans[spans[:, 0] < spans[:, 1]], axis=0).tolist():
            some = rows[(spans == [first, last]).all(axis=1)]
            job = self.grids.job(level)
            for tile, *counted in job.tallies(
                self._rows_on(level).take(some), histograms.edges[some], first, last, title
            ):
                histograms.add(some[tile], *counted)
                after_a_tile()

    def _sample(self, rows: np.ndarray, after_a_tile: Callable[[], None]) -> None:
        finest = self.state.finest[rows]
        for level in range(finest.max(), finest.min() - self.slots, -1):
            self._extend(level, rows[(level <= finest) & (level > finest - self.slots)], after_a_tile)

    # Judging.

    def _levels(self, rows: np.ndarray) -> list[Histograms]:
        """From coarse to fine, each as (column of each row in turn, bin)."""
        finest = self.state.finest[rows]
        by_level = (self.state.histograms.at(((finest - below) % self.slots, rows)) for below in range(self.slots))
        return [level.flat() for level in by_level][::-1]

    def _judged(self, rows: np.ndarray) -> tuple[list[Law], Errors, np.ndarray]:
        """Also flags the columns in which a path has failed. These and the errors are (row, column)."""
        levels = self._levels(rows)
        laws = [Law(each, np.full(len(each.edges), self.rounding)) for each in levels]
        errors = errors_of(laws, self.tolerance[rows].ravel(), self.plan.order)
        if self.plan.order and self.slots == 1:
            errors = errors._replace(sure_bias=np.full_like(errors.whole, math.inf), ratios=np.ones_like(errors.whole))
        has_failed = np.any([each.failed_paths > 0 for each in levels], axis=0)
        return laws, Errors(*(each.reshape(len(rows), -1) for each in errors)), has_failed.reshape(len(rows), -1)

    def _refine(self, rows: np.ndarray, laws: list[Law], is_open: np.ndarray) -> np.ndarray:
        """Cut up the bins that are too wide, in the flagged columns. Their level then runs again. Flags those rows."""
        state = self.state
        is_refined = np.zeros(len(rows), bool)
        is_open = is_open & (state.refinements[rows] < _MOST_REFINEMENTS)[:, None]
        for below, law in enumerate(reversed(laws)):
            urgency = urgency_of_bins(law, self.tolerance[rows].ravel()).reshape(*is_open.shape, -1)
            for place in np.flatnonzero((is_open[..., None] & (urgency > 1)).any(axis=(1, 2))).tolist():
                index = (state.finest[rows[place]] - below) % self.slots, rows[place]
                own = state.histograms.at(index)
                edges = own.edges.copy()
                for column in np.flatnonzero(is_open[place] & (urgency[place] > 1).any(axis=1)).tolist():
                    wide = np.argsort(-urgency[place, column])[: np.count_nonzero(urgency[place, column] > 1)]
                    edges[column] = refined_edges(own.at(column), wide)
                if (edges != own.edges).any():
                    state.histograms.restart(index, edges)
                    is_refined[place] = True
        state.refinements[rows[is_refined]] += 1
        return is_refined

    def _add_level(self, rows: np.ndarray) -> None:
        self.state.finest[rows] += 1
        self.state.histograms.restart((self.state.finest[rows] % self.slots, rows), 0)

    def _act(self, rows: np.ndarray, longest_leap: float) -> None:
        state = self.state
        plan = self.plan
        laws, errors, has_failed = self._judged(rows)
        tolerance = self.tolerance[rows]
        may_refine_grid = (state.finest[rows] < plan.highest) & (self.slots > 1)
        is_coarse = self.grids.first.steps << state.finest[rows] < FINE_STEPS
        retries = has_failed.any(axis=1) & may_refine_grid & is_coarse
        is_refined = self._refine(rows, laws, ~has_failed & ~retries[:, None])

        is_short = ~has_failed & (errors.whole > tolerance)
        is_noisy = is_short & (errors.sampling > _SAMPLING_SHARE * tolerance)
        is_surely_biased = is_short & (errors.sure_bias > _BIAS_SHARE * tolerance)
        is_biased = is_surely_biased | (is_short & ~is_noisy & (errors.binning < _SAMPLING_SHARE * tolerance))
        is_hopeless = ~is_coarse[:, None] & (errors.halvings > plan.highest - state.finest[rows, None])
        wants_level = retries | ((is_biased & ~is_hopeless).any(axis=1) & may_refine_grid & ~is_refined)
        wants_paths = (is_noisy.any(axis=1) | plan.takes_all_paths) & (state.paths[rows] < plan.most_paths)
        wants_paths &= ~wants_level & ~has_failed.all(axis=1) & ~is_refined

        excess = np.where(is_noisy, errors.sampling / tolerance, 0).max(axis=1) ** 2
        doublings = np.clip(np.ceil(np.log2(excess) / VARIANCE_RATE), 1, math.log2(longest_leap)).astype(int)
        more = plan.most_paths if plan.takes_all_paths else np.minimum(state.paths[rows] << doublings, plan.most_paths)
        state.paths[rows] = np.where(wants_paths, more, state.paths[rows])
        self._add_level(rows[wants_level])
        state.is_done[rows] = ~(is_refined | wants_level | wants_paths)

    def run(self, keep: Callable[[State], None], max_seconds: float) -> None:
        """``keep`` is offered the state after each tile. When time is up, that goes back to the last whole round."""
        run = self.grids.kind.run
        earlier: State | None = None

        def after_a_tile() -> None:
            keep(self.state)
            if earlier and run.seconds > max_seconds:
                raise OutOfTime

        try:
            while len(rows := np.flatnonzero(~self.state.is_done)):
                self._sample(rows, after_a_tile)
                earlier = State.of(self.state.arrays()) if max_seconds < math.inf else None
                with np.errstate(all="ignore"):
                    self._act(rows, np.clip(max_seconds / run.seconds, 2, _LONGEST_LEAP))
        except OutOfTime:
            assert earlier
            self.state = earlier

    # Results.

    def _beyond_the_sample(self, law: Law) -> np.ndarray:
        """What values below the least and above the greatest would add to each mean, by paths with wider draws."""
        beyond = np.zeros((*self.tolerance.shape, 2))
        least, greatest = (each.reshape(*self.tolerance.shape, 1) for each in (law.least, law.greatest))
        for level in np.unique(self.state.finest).tolist():
            rows = np.flatnonzero(self.state.finest == level)
            job = self.grids.wide_job(level)
            if job is None or job.sampler.weights is None:
                continue
            for tile, span, values in job.values(self._rows_on(level).take(rows), 0, len(job.sampler.weights)):
                some = rows[tile]
                for side, excess in enumerate([least[some] - values, values - greatest[some]]):
                    beyond[some, :, side] += np.nan_to_num(excess, posinf=0).clip(min=0) @ job.sampler.weights[span]
        return beyond.reshape(-1, 2)

    def results(self) -> tuple[Summaries, np.ndarray]:
        """For the columns of each row in turn, and their outcomes as (row, column)."""
        rows = np.arange(len(self.tolerance))
        with np.errstate(all="ignore"):
            laws, errors, has_failed = self._judged(rows)
            beyond = self._beyond_the_sample(laws[-1])
        tolerance = self.tolerance
        causes = {
            Outcome.FAILED: has_failed,
            Outcome.MET: (errors.whole <= tolerance) & (errors.sure_bias < math.inf),
            Outcome.OUT_OF_TIME: np.broadcast_to(~self.state.is_done[:, None], tolerance.shape),
            Outcome.TOO_BIASED: errors.sure_bias > _BIAS_SHARE * tolerance,
            Outcome.TOO_NOISY: errors.sampling > _SAMPLING_SHARE * tolerance,
            Outcome.TOO_LUMPY: errors.binning >= _SAMPLING_SHARE * tolerance,
        }
        outcomes = np.select(list(causes.values()), list(causes), Outcome.TOO_BIASED)
        rounding = np.full(tolerance.size, self.rounding)
        return Summaries(self._levels(rows), errors.ratios.ravel(), rounding, beyond), outcomes
