"""The multilevel controller for a batch of rows. It follows ``_levels/controller.py``, with an array for each choice.

In each round every unfinished row is judged, and then gets a level, gets paths, or stops. All rows that want the same
paths of a level take them in one request. A row that would take long is left to run alone, where smoothing and control
variates can repay their set-up.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpu_vr._diagnostics.rare_events import random_outputs
from gpu_vr._levels.bias import BIAS_LEVELS, CLEAR
from gpu_vr._levels.controller import CHEAP_CHECK, CHECKING_SHARE, RESOLUTION
from gpu_vr._levels.deadline import OutOfTime
from gpu_vr._levels.settings import FINE_STEPS
from gpu_vr._levels.tolerance import PATHS_TO_FIND_A_VALUE, Tolerance
from gpu_vr._sweeps.anchors import AnchorMeans
from gpu_vr._sweeps.judgement import Judgement, Rules
from gpu_vr._sweeps.levels import RowLevels
from gpu_vr.kernels.interface import CHUNK

ALONE_COST = 3e8  # modelled: ten times what a call of its own spends on set-up and trials, as it shares no draws
_FORESEEING_SHARE = 1 / 32  # of that is spent before a row's further cost is believed
_TAIL_MARGIN = 2  # on the mean beyond the sample, which few wide paths give roughly
_LOOKING_ROWS = 8  # of a batch, that look ahead to a far finer grid for all
_WORTH_DOUBLING = 1.3  # a term's best paths over those that it has. It gets four times as many from twice that.


class Outcome(IntEnum):
    """Of one column. Checkpoints hold these numbers."""

    MET = 0
    LEFT_ALONE = 1  # for a run of its own
    FAILED = 2
    ZERO = 3
    TOO_NOISY = 4
    TOO_BIASED = 5
    TOO_RARE = 6
    OUT_OF_TIME = 7
    TOO_LUMPY = 8  # for the bins of a distribution


class Figures(NamedTuple):
    """Each is (row, column)."""

    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    plain_variance: np.ndarray
    paths: np.ndarray
    steps: np.ndarray  # of the finest level, or for a row that failed, of the finest on which it did
    outcome: np.ndarray

    @property
    def are_done(self) -> np.ndarray:
        """Flags for the rows that no other run would improve."""
        return np.isin(self.outcome, (Outcome.MET, Outcome.ZERO)).min(axis=1)


class Limits(NamedTuple):
    paths: int  # of a level, as a power of two
    alone_cost: float
    is_late: Callable[[], bool]


class RowController:
    def __init__(self, levels: RowLevels, rules: Rules, is_exact: bool, tolerance: Tolerance, limits: Limits) -> None:
        self.levels = levels
        self.rules = rules
        self.is_exact = is_exact
        self.tolerance = tolerance
        self.limits = limits
        start = min(rules.resolved + BIAS_LEVELS, rules.highest)
        self.finest = np.full(levels.count, start)
        self.first = self.finest.copy()
        shape = levels.count, levels.columns
        self.figures = Figures(*(np.zeros(shape) for _ in Figures._fields))
        self._enlargement = np.zeros(shape)
        self._aim = np.zeros(shape)
        self._is_lost_at_zero = np.zeros(shape, bool)
        self._is_random = np.tile(random_outputs(levels.grids.chain), levels.times)
        self._wanted = {k: np.full(levels.count, CHUNK) for k in range(start + 1)}  # paths, by level

    def run(self) -> Figures:
        self._sample(lambda: False)  # a result needs these first paths
        waiting = np.arange(self.levels.count)
        try:
            while len(waiting):
                while len(waiting):
                    waiting = self._round(waiting)
                    self._sample(self.limits.is_late)
                waiting = self._that_finer_grids_object_to()
                self._sample(self.limits.is_late)
        except OutOfTime:
            outcome = self.figures.outcome
            outcome[outcome == Outcome.LEFT_ALONE] = Outcome.OUT_OF_TIME
        failed = np.flatnonzero(self.levels.failed_on >= 0)
        self.figures.outcome[failed] = Outcome.FAILED
        self.figures.steps[failed] = (self.levels.grids.first.steps << self.levels.failed_on[failed])[:, None]
        return self.figures

    def as_anchors(self) -> tuple[np.ndarray, AnchorMeans]:
        """After ``run``: flags for the rows that can serve, and their means."""
        figures = self.figures
        is_sound = figures.are_done
        by_scramble = np.zeros((self.levels.grids.scrambles, *figures.value.shape))
        with np.errstate(all="ignore"):
            for finest in np.unique(self.finest[is_sound]).tolist():
                rows = np.flatnonzero(is_sound & (self.finest == finest))
                by_scramble[:, rows] = self._judged(rows, finest).by_scramble()
        variance, bias = (np.where(is_sound[:, None], each, 0) for each in (figures.stderr**2, figures.bias))
        return is_sound, AnchorMeans(by_scramble, variance, bias)

    def first_values(self) -> np.ndarray:
        """From the first paths of the first levels."""
        self._sample(lambda: False)
        return self.levels.moments(self.finest, np.arange(self.levels.count)).mean.reshape(self.levels.count, -1)

    def foreseen_cost(self, paths: int) -> float:
        """That of the mean row, from so many first paths on the first levels. It is infinite if any fail."""
        self._wanted = {level: np.full_like(wanted, paths) for level, wanted in self._wanted.items()}
        self._sample(lambda: False)
        if (self.levels.failed_on >= 0).any():
            return math.inf
        with np.errstate(all="ignore"):
            judged = self._judged(np.arange(self.levels.count), int(self.finest[0]))
            at_least = self.levels.spent * (CHUNK / paths)
            counts = ~judged.tolerance.may_be_zero(judged.value, judged.error)
            whole = np.maximum(judged.whole_cost(counts), at_least) * judged.for_finer_levels(counts)
            is_blind = (judged.is_in_doubt | self._never_varied(judged)).any(axis=1)
            whole = np.where(is_blind, np.maximum(whole, at_least * (PATHS_TO_FIND_A_VALUE / CHUNK)), whole)
        whole = np.clip(whole, at_least, self.limits.alone_cost * self.levels.times)
        # Rows that share their paths have them run for as long as the hardest one needs them.
        level = self.levels.level(int(self.finest[0]))
        shared = 1 - level.job.sampler.cost_if_shared(math.inf) / level.cost if self.levels.rows_a_run > 1 else 0
        return float(shared * whole.max() + (1 - shared) * whole.mean())

    def _sample(self, is_late: Callable[[], bool]) -> None:
        wanted = self._wanted
        self._wanted = {}
        for level in sorted(wanted, reverse=True):  # from the top, so that a failure rules out all that it can
            self.levels.extend(level, np.minimum(wanted[level], self.limits.paths), is_late)

    def _want(self, level: int, rows: np.ndarray, paths: np.ndarray | int) -> None:
        if len(rows):
            wanted = self._wanted.setdefault(level, np.zeros(self.levels.count, int))
            wanted[rows] = np.maximum(wanted[rows], paths)

    def _add_level(self, rows: np.ndarray, finest: int) -> None:
        self.finest[rows] = finest + 1
        self._want(finest + 1, rows, CHUNK)

    def _round(self, rows: np.ndarray) -> np.ndarray:
        """Returns the rows that go on."""
        rows = rows[self.levels.failed_on[rows] < 0]
        finest = self.finest[rows]
        going_on = [rows[:0]]
        with np.errstate(all="ignore"):
            for level in np.unique(finest).tolist():
                some = rows[finest == level]
                going_on.append(some[self._act(self._judged(some, level))])
        return np.sort(np.concatenate(going_on))

    def _judged(self, rows: np.ndarray, finest: int) -> Judgement:
        own = self.tolerance.map(lambda each: each[rows])
        tolerance = own._replace(absolute=np.where(self._is_lost_at_zero[rows], math.inf, own.absolute))
        return Judgement(self.levels, self.rules, self.is_exact, rows, self.first[rows], finest, tolerance)

    def _act(self, judged: Judgement) -> np.ndarray:
        """Record the rows' figures as they stand, and ask for the work that they need most. Flags those that go on."""
        rows = judged.rows
        finest = judged.finest
        paths = judged.paths[:, 0].astype(int)
        may_grow = paths < self.limits.paths
        is_sought = self._give_up_on_zeros(judged, may_grow)
        is_live = ~self._is_lost_at_zero[rows]
        is_too_noisy = judged.is_too_noisy & is_live
        is_too_biased = judged.is_too_biased & is_live
        is_in_doubt = (judged.is_in_doubt | self._never_varied(judged)) & is_live

        # The three kinds of work, in the order of their urgency.
        wants_level = np.zeros(len(rows), bool)
        wants_clearer_bias = np.zeros(len(rows), bool)
        can_refine = is_too_biased.any(axis=1) & (finest < self.rules.highest)
        is_urgent = can_refine & judged.is_clearly_too_biased().any(axis=1) if can_refine.any() else can_refine
        wants_paths = ~is_urgent & self._add_paths(judged, is_too_noisy, ~is_urgent)
        if can_refine.any():
            wants_clearer_bias = (
                can_refine & ~wants_paths & self._would_clear_the_bias(judged, is_too_biased, is_urgent)
            )
            wants_level = can_refine & ~wants_paths & ~wants_clearer_bias
        goes_on = wants_paths | wants_level | wants_clearer_bias | (is_in_doubt.any(axis=1) & may_grow)

        beyond = np.zeros(judged.value.shape)
        if not goes_on.all():
            beyond[~goes_on] = self._beyond_the_sample(judged, ~goes_on)
        stderr = np.sqrt(judged.variance + judged.offsets.variance + beyond**2)
        bias = judged.bias + judged.offsets.bias
        allowed = judged.tolerance.at(judged.value)
        is_within = ((np.hypot(stderr, bias) <= allowed) | ~is_live) & ~judged.is_given_up[:, None]
        has_unseen_tail = (
            ~is_within & (np.hypot(stderr, bias) ** 2 - beyond**2 <= allowed**2) & ~judged.is_given_up[:, None]
        )
        goes_on |= has_unseen_tail.any(axis=1) & may_grow

        is_unfinished = is_too_noisy | is_too_biased | is_in_doubt | has_unseen_tail
        is_long = self._is_long(judged, is_unfinished, is_sought, np.where(has_unseen_tail, beyond / allowed, 0))
        self._record(judged, stderr, bias, is_within & ~is_in_doubt, is_in_doubt | has_unseen_tail, goes_on)
        goes_on &= ~is_long

        for wanted in self._wanted.values():
            wanted[rows[~goes_on]] = 0
        self._add_level(rows[goes_on & wants_level], finest)
        for k in range(max(finest - BIAS_LEVELS, 0), finest + 1):
            some = rows[goes_on & wants_clearer_bias]
            self._want(k, some, 2 * self.levels.level(finest).paths[some])
        factors = np.where(has_unseen_tail.any(axis=1), 4, 2 * is_in_doubt.any(axis=1)) * goes_on
        for k in np.unique(judged.first[factors > 0]).tolist():
            is_there = (factors > 0) & (judged.first == k)
            self._want(k, rows[is_there], (factors * paths)[is_there])
        return goes_on

    def _give_up_on_zeros(self, judged: Judgement, may_grow: np.ndarray) -> np.ndarray:
        """On values that vary, and stay lost in their errors after a fair search. Flags those that are still sought."""
        is_sought = judged.tolerance.may_be_zero(judged.value, judged.error) & (judged.error > 0) & ~judged.is_in_doubt
        has_spent = self.levels.spent[judged.rows] > ALONE_COST * _FORESEEING_SHARE
        has_searched = (has_spent & (judged.paths[:, 0] >= PATHS_TO_FIND_A_VALUE)) | ~may_grow
        self._is_lost_at_zero[judged.rows] |= is_sought & has_searched[:, None]
        return is_sought

    def _never_varied(self, judged: Judgement) -> np.ndarray:
        """Flags for the random columns of rows in which no path has differed from another, while those are few."""
        has_varied = judged.sample.variance.reshape(judged.sample.shape).any(axis=1, keepdims=True)
        has_varied |= bool(self.levels.grids.smoothing)  # its integrals hold what no path has met
        return self._is_random & ~has_varied & (judged.paths < min(PATHS_TO_FIND_A_VALUE, self.limits.paths))

    def _add_paths(self, judged: Judgement, is_too_noisy: np.ndarray, may_add: np.ndarray) -> np.ndarray:
        """Go one leap towards the best paths for the variance. Flags the rows that get any."""
        rows = judged.rows
        finest = judged.finest
        is_short = is_too_noisy.any(axis=1) & may_add
        if not is_short.any():
            return is_short
        first, factors, _ = judged.plan(is_too_noisy)
        paths = np.array([judged.own[0].paths[rows], *(term.paths[rows] for term in judged.corrections.values())])
        for k, term in enumerate(judged.own):
            paths[k] = np.where(first == k, term.paths[rows], paths[k])
        is_capped = (paths >= self.limits.paths) & (factors > 1)
        factors = np.where(paths < self.limits.paths, factors, 0)
        # Some term must grow, unless the cap holds back one that matters more.
        is_neediest = (factors == factors.max(axis=0)) & (factors > is_capped.any(axis=0))
        leaps = np.where(factors > 2 * _WORTH_DOUBLING, 4, 2 * ((factors > _WORTH_DOUBLING) | is_neediest)) * is_short
        self.first[rows[is_short]] = first[is_short]
        for k in range(finest + 1):
            grows = leaps[k] > 0
            self._want(k, rows[grows], (leaps[k] * paths[k])[grows])
            is_correction = grows & (first < k)
            self._want(k - 1, rows[is_correction], (leaps[k] * paths[k])[is_correction])
        for k in range(max(finest - BIAS_LEVELS, 0), finest):  # those that the bias is judged by keep up
            grows = leaps[finest] > 0
            self._want(k, rows[grows], (leaps[finest] * paths[finest] // 2)[grows])
        return leaps.any(axis=0)

    def _would_clear_the_bias(self, judged: Judgement, is_too_biased: np.ndarray, is_urgent: np.ndarray) -> np.ndarray:
        """Flags for the rows whose bias may only seem too large, as their last corrections are lost in noise."""
        corrections = judged.judged
        means, errors = (each[-BIAS_LEVELS:, 0] for each in corrections)
        is_unclear = ((np.abs(means) < 2 * CLEAR * errors) & (errors > RESOLUTION)).any(axis=0)
        may_pass = is_unclear & ~judged.is_surely_too_biased & ~(is_urgent[:, None] & corrections.are_clear()[-1])
        finest = self.levels.level(judged.finest)
        paths = finest.paths[judged.rows]
        # A new level would start with a chunk of paths, and in the end cost about as much as all before it.
        is_cheaper = (paths <= 2 * CHUNK) | (4 * paths * finest.cost <= self.levels.spent[judged.rows])
        return (may_pass | ~is_too_biased).all(axis=1) & is_cheaper & (paths < self.limits.paths)

    def _beyond_the_sample(self, judged: Judgement, which: np.ndarray) -> np.ndarray:
        rows = judged.rows[which]
        level = min(self.rules.resolved + 1, self.rules.highest)
        return _TAIL_MARGIN * self.levels.beyond_the_sample(level, rows, self.levels.moments(judged.first[which], rows))

    def _is_long(
        self, judged: Judgement, is_unfinished: np.ndarray, is_sought: np.ndarray, tail_excess: np.ndarray
    ) -> np.ndarray:
        """Flags for the rows whose unfinished times would cost less if each ran alone."""
        spent = self.levels.spent[judged.rows]
        times = is_unfinished.reshape(len(spent), self.levels.times, -1).any(axis=2).sum(axis=1)
        budget = self.limits.alone_cost * np.maximum(times, 1)
        if not (spent > _FORESEEING_SHARE * budget).any():
            return np.zeros(len(spent), bool)
        counts = is_unfinished & ~is_sought
        whole = (spent + judged.plan(counts)[2]) * np.maximum(judged.for_finer_levels(counts), tail_excess.max(axis=1))
        return (spent > _FORESEEING_SHARE * budget) & (whole > budget) & counts.any(axis=1)

    def _record(
        self,
        judged: Judgement,
        stderr: np.ndarray,
        bias: np.ndarray,
        is_met: np.ndarray,
        is_rare: np.ndarray,
        goes_on: np.ndarray,
    ) -> None:
        rows = judged.rows
        allowed = self.tolerance.map(lambda each: each[rows]).at(judged.value)
        is_zero = self._is_lost_at_zero[rows] & (np.hypot(stderr, bias) > allowed)
        is_zero |= (allowed == 0) & self._is_random & is_met
        is_biased = bias > self.rules.settings.bias_share * allowed
        causes = [is_zero, is_met & ~goes_on[:, None], is_met & (stderr > 0), goes_on[:, None], is_rare, is_biased]
        outcomes = [Outcome.ZERO, Outcome.MET, Outcome.MET, Outcome.LEFT_ALONE, Outcome.TOO_RARE, Outcome.TOO_BIASED]
        now = Figures(
            value=judged.value,
            stderr=stderr,
            bias=bias,
            plain_variance=judged.sample.variance.reshape(stderr.shape),
            paths=judged.paths,
            steps=np.array(self.levels.level(judged.finest).steps),
            outcome=np.select(causes, outcomes, Outcome.TOO_NOISY),
        )
        for kept, figure in zip(self.figures, now, strict=True):
            kept[rows] = figure
        self._enlargement[rows] = judged.enlargement
        self._aim[rows] = judged.aim

    def _that_finer_grids_object_to(self) -> np.ndarray:
        """A few rows look ahead to a far finer grid. If one finds a bias there, all that are as coarse get a level."""
        levels = self.levels
        is_done = (self.figures.outcome == Outcome.MET).any(axis=1) & (levels.failed_on < 0)
        candidates = np.flatnonzero(is_done & (self.finest < self.rules.highest))
        if not (len(candidates) and self.rules.settings.looks_ahead):
            return candidates[:0]
        looking = candidates[np.unique(np.linspace(0, len(candidates) - 1, _LOOKING_ROWS).round().astype(int))]
        top = int(self.finest[looking].max())
        level = levels.level(top)
        budget = max(CHECKING_SHARE * levels.spent.sum(), CHEAP_CHECK)
        rows_run = len(looking) + (levels.control.levels.count if levels.control else 0)
        affordable = min(budget / (rows_run * CHUNK * level.cost), FINE_STEPS / level.steps)
        ahead = min(max(top + max(int(math.log2(affordable)), 1), self.rules.for_damping), self.rules.highest)
        self._want(ahead, looking, CHUNK)
        self._sample(self.limits.is_late)
        looking = looking[levels.failed_on[looking] < 0]

        too_coarse = -1
        for finest in np.unique(self.finest[looking]).tolist():
            rows = looking[self.finest[looking] == finest]
            added = levels.term(ahead, finest, rows)
            last = levels.term(finest, finest - 1, rows)
            counted = self._enlargement[rows]  # by extrapolation, in last corrections
            noise = np.sqrt(added.variance[rows] + counted**2 * last.variance[rows])
            surprise = np.abs(added.mean[rows] - counted * last.mean[rows]) - CLEAR * noise
            if ((surprise > self._aim[rows]) & (self.figures.outcome[rows] == Outcome.MET)).any():
                too_coarse = finest
        rows = candidates[self.finest[candidates] <= too_coarse]
        self.figures.outcome[rows] = Outcome.LEFT_ALONE
        for finest in np.unique(self.finest[rows])[::-1].tolist():
            self._add_level(rows[self.finest[rows] == finest], finest)
        return rows
