"""Nested levels for a batch of rows. Each row has its own count of paths on each level.

A row's *columns* are its quantities at each of its times. Arrays here are (row, column), with any scrambles in front.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_vr._floats import ROUNDING
from gpu_vr._levels.deadline import OutOfTime
from gpu_vr._levels.nested import STEADYING_DOUBLINGS, TAIL_SHARE, less_martingales, steadied
from gpu_vr._sampling.sample_size import ROUGHLY_ENOUGH, effective_size
from gpu_vr._sampling.scrambles import spread, squared_outlier, unseen_tail
from gpu_vr._sweeps.anchors import Offsets
from gpu_vr._sweeps.grids import Grids
from gpu_vr.host.rows import FIELDS, merged_rows
from gpu_vr.kernels.interface import CHUNK, SCRAMBLES, Moment


class Columns:
    """Some rows' moments as one flat list of columns, for the functions that judge a sample."""

    def __init__(self, fields: np.ndarray) -> None:
        self.shape = fields.shape[:-1]
        fields = fields.reshape(-1, fields.shape[-1])
        self.count = len(fields)
        self.paths = fields[:, Moment.COUNT]
        self.mean = fields[:, Moment.MEAN]
        with np.errstate(all="ignore"):
            self.variance = np.where(self.paths > 1, fields[:, Moment.M2] / (self.paths - 1), np.inf)
            self.kurtosis = self.paths * fields[:, Moment.M4] / fields[:, Moment.M2] ** 2
        self.largest_departure = fields[:, Moment.M4] ** 0.25  # at most


class Term(NamedTuple):
    """A level's own value or its correction."""

    paths: np.ndarray  # for each row
    mean: np.ndarray
    variance: np.ndarray  # of that mean
    unseen: np.ndarray  # the part of that variance which the scrambles do not show
    by_scramble: np.ndarray


class Level:
    """It keeps each scramble's means at every count of paths, for the corrections that end there."""

    def __init__(self, levels: "RowLevels", number: int) -> None:
        grids = levels.grids
        program = grids.program(number)
        self.job = grids.job(number)
        self.steps = program.chain.steps
        self.rows = program.rows(levels.values, levels.paths_id)
        self.cost = self.job.sampler.cost_if_shared(levels.rows_a_run)
        self.paths = np.zeros(levels.count, int)
        self.moments = np.zeros((levels.count, self.job.sampler.outputs, FIELDS + SCRAMBLES))
        self.means: dict[int, np.ndarray] = {}


class Control(NamedTuple):
    """Anchors, whose weighted means are taken from those of the rows. See ``anchors.py``."""

    levels: "RowLevels"
    weights: np.ndarray  # (row, anchor)
    offsets: Offsets


class RowLevels:
    def __init__(self, grids: Grids, numbers: np.ndarray, paths_id: np.ndarray, title: str, rows_a_run: float) -> None:
        self.rows_a_run = rows_a_run  # that share their paths, for the modelled cost
        self.grids = grids
        self.values = grids.kind.values(numbers)
        self.paths_id = paths_id
        self.title = title
        self.count = len(numbers)
        self.times = grids.kind.rows.times
        self.outputs = grids.chain.outputs
        self.columns = self.times * self.outputs
        self.spent = np.zeros(self.count)  # the modelled cost so far
        self.failed_on = np.full(self.count, -1)  # the finest level on which a path of the row has failed
        self.control: Control | None = None
        self._levels: dict[int, Level] = {}
        self._terms: dict[tuple[int, int | None], Term] = {}

    def level(self, number: int) -> Level:
        if number not in self._levels:
            self._levels[number] = Level(self, number)
        return self._levels[number]

    def without_martingales(self, array: np.ndarray) -> np.ndarray:
        """From (row, all the program's columns, ...) to (row, column, ...)."""
        by_time = array.reshape(len(array), self.times, -1, *array.shape[2:])
        return by_time[:, :, : self.outputs].reshape(len(array), self.columns, *array.shape[2:])

    def extend(self, number: int, wanted: np.ndarray, is_late: Callable[[], bool]) -> None:
        """Double each row's paths until it has those wanted. Rows that have as many go in one request."""
        level = self.level(number)
        scrambles = self.grids.scrambles
        while (is_short := (level.paths < wanted) & (self.failed_on < 0)).any():
            first = int(level.paths[is_short].min())
            last = max(2 * first, CHUNK)
            rows = np.flatnonzero(is_short & (level.paths == first))
            title = f"{self.title}level of {level.steps} steps"
            more = None if is_late() else level.job.moments(level.rows.take(rows), first, last, title, is_late)
            if more is None:
                raise OutOfTime
            moments = merged_rows(level.moments[rows], more) if first else more
            level.moments[rows] = moments
            level.paths[rows] = last
            self.spent[rows] += (last - first) * level.cost
            lanes = moments[..., FIELDS:].reshape(*moments.shape[:2], -1, scrambles)  # several may share a scramble
            means = level.means.setdefault(last, np.empty((scrambles, self.count, moments.shape[1])))
            means[:, rows] = np.moveaxis(lanes.sum(axis=2) / lanes.shape[2], -1, 0)
            if self.control:
                means[:, rows] -= self.control.weights[rows] @ self.control.levels.means(number, last, is_late)
            self.failed_on[rows[~np.isfinite(moments[..., Moment.M2]).all(axis=1)]] = number

    def means(self, number: int, paths: int, is_late: Callable[[], bool]) -> np.ndarray:
        """Each scramble's on so many paths, for all rows. They are NaN for one that has failed."""
        self.extend(number, np.full(self.count, paths), is_late)
        level = self.level(number)
        return np.where(level.paths[:, None] >= paths, level.means.get(paths, np.nan), np.nan)

    def moments(self, levels: np.ndarray | int, rows: np.ndarray) -> Columns:
        """Each row's, on its own one of the levels."""
        levels = np.broadcast_to(levels, rows.shape)
        fields = np.empty((len(rows), self.columns, FIELDS))
        for number in np.unique(levels).tolist():
            is_there = levels == number
            fields[is_there] = self.without_martingales(self.level(number).moments[rows[is_there], :, :FIELDS])
        return Columns(fields)

    def term(self, fine: int, coarse: int | None, rows: np.ndarray) -> Term:
        """The one level's value less the other's, on the paths that both have. It has room for all rows."""
        if (fine, coarse) not in self._terms:
            shape = self.count, self.columns
            by_scramble = np.zeros((self.grids.scrambles, *shape))
            paths = np.zeros(self.count, int)
            self._terms[fine, coarse] = Term(paths, np.zeros(shape), np.zeros(shape), np.zeros(shape), by_scramble)
        term = self._terms[fine, coarse]
        paths = self.level(fine).paths[rows]
        if coarse is not None:
            paths = np.minimum(paths, self.level(coarse).paths[rows])
        is_stale = term.paths[rows] != paths
        for count in np.unique(paths[is_stale]).tolist():
            self._update(term, fine, coarse, rows[is_stale & (paths == count)], count)
        return term

    def _by_scramble(self, fine: int, coarse: int | None, rows: np.ndarray, paths: int) -> np.ndarray:
        means = self.level(fine).means[paths][:, rows]
        if coarse is not None:
            means = means - self.level(coarse).means[paths][:, rows]
        by_time = means.reshape(len(means), len(rows), self.times, -1)
        return less_martingales(by_time, self.outputs).reshape(len(means), len(rows), self.columns)

    def _update(self, term: Term, fine: int, coarse: int | None, rows: np.ndarray, paths: int) -> None:
        """As ``NestedLevels`` does for one problem."""
        grids = self.grids
        values = self._by_scramble(fine, coarse, rows, paths)
        own_spread = spread(values)
        moments = self.moments(fine, rows)
        seen = own_spread.ravel()
        if grids.is_sobol:
            fewer = [paths >> n for n in range(1, STEADYING_DOUBLINGS + 1) if paths >> n >= CHUNK]
            seen = steadied(seen, [spread(self._by_scramble(fine, coarse, rows, each)).ravel() for each in fewer], 2)
        elif coarse is None and not (grids.kind.problem.martingales or self.control):
            seen = moments.variance / paths

        if coarse is not None:
            outlier = squared_outlier(moments, moments.count)
            is_thin = effective_size(moments, slice(None)) * (paths / moments.paths) < ROUGHLY_ENOUGH
            seen = seen + np.where(is_thin, outlier / paths / paths, 0)
            seen = np.maximum(seen, TAIL_SHARE * unseen_tail(moments, moments.count))
            variance = grids.error.with_unseen_jump(seen, outlier, paths)
        else:
            variance = grids.error.variance(moments, seen, is_random=bool(grids.smoothing))
        term.paths[rows] = paths
        term.mean[rows] = values.sum(axis=0) / len(values)
        term.variance[rows] = variance.reshape(moments.shape)
        term.unseen[rows] = variance.reshape(moments.shape) - own_spread
        term.by_scramble[:, rows] = values

    def beyond_the_sample(self, number: int, rows: np.ndarray, sample: Columns) -> np.ndarray:
        """The part of each mean that comes from larger departures than the sample's, by wide paths on a level."""
        job = self.grids.wide_job(number)
        if job is None:
            return np.zeros(sample.shape)
        level = self.level(number)
        centres = level.moments[rows, :, Moment.MEAN]
        bounds = np.full((len(rows), self.times, centres.shape[1] // self.times), np.inf)
        own = self.moments(number, rows)
        seen = np.maximum(sample.largest_departure, own.largest_departure) * (1 + ROUNDING) + ROUNDING * np.abs(
            own.mean
        )
        bounds[..., : self.outputs] = seen.reshape(len(rows), self.times, self.outputs)
        return self.without_martingales(job.tails(level.rows.take(rows), centres, bounds.reshape(centres.shape)))
