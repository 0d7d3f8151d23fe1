"""What the levels say of rows that have the same finest level. Each column is judged as it would be alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._floats import HUGE, TINY_IN_FLOAT64
from gpu_vr._levels.allocation import USUAL_RATE, optimal_paths
from gpu_vr._levels.bias import BIAS_LEVELS, CLEAR, Corrections
from gpu_vr._levels.controller import WORTH_CHANGING
from gpu_vr._levels.settings import Settings
from gpu_vr._levels.tolerance import Tolerance
from gpu_vr._sampling.sample_size import RareEvents, doubtful
from gpu_vr._sampling.scrambles import spread
from gpu_vr._sweeps.anchors import Offsets
from gpu_vr._sweeps.levels import Columns, RowLevels, Term

_LEAST_LEFT = 0.3  # of the aim, by the anchors


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What holds for all rows of a kind. The defaults are for one grid."""

    settings: Settings
    events: Sequence[RareEvent]
    aim: float = 1  # the share of each tolerance that is worked towards
    resolved: int = 0  # the coarsest level that shows all functions of time, and resolves the time scales
    for_decays: int = 0  # that which resolves the fast decays too
    for_damping: int = 0  # that which damps them
    highest: int = 0
    has_order_2: bool = False

    def orders(self, finest: int) -> tuple[int, ...]:
        if not self.settings.extrapolates or finest < self.for_decays or finest <= BIAS_LEVELS:
            return ()
        return (1, 2) if self.has_order_2 else (1,)


class Judgement:
    """A row's estimate is its ``first`` level's own value plus the corrections above that. Errors are absolute.

    With anchors, ``value`` has their offsets, and the errors and the aim are the residual's own.
    """

    def __init__(
        self,
        levels: RowLevels,
        rules: Rules,
        is_exact: bool,
        rows: np.ndarray,
        first: np.ndarray,
        finest: int,
        tolerance: Tolerance,
    ) -> None:
        self.levels = levels
        self.rules = rules
        self.rows = rows
        self.first = first
        self.finest = finest
        self.tolerance = tolerance
        self.own = [levels.term(k, None, rows) for k in range(finest + 1)]
        self.corrections = {k: levels.term(k, k - 1, rows) for k in range(1, finest + 1)}
        self.sample: Columns = levels.moments(first, rows)
        self.paths = self.sample.paths.reshape(self.sample.shape)
        self.is_given_up = np.zeros(len(rows), bool)
        self.order = np.zeros(self.sample.shape, int)
        self.bias = np.zeros(self.sample.shape)

        zeros = np.zeros(self.sample.shape)
        self.offsets = (
            Offsets(*(each[rows] for each in levels.control.offsets))
            if levels.control
            else Offsets(zeros, zeros, zeros)
        )

        self._add_up()
        self.aim = rules.aim * tolerance.while_sampling(self.value, np.sqrt(self.variance))
        if levels.control:
            self.aim = self._left_by_anchors(self.aim)
        if not is_exact:
            bias, self.order = self.rules.settings.judged_bias(
                self.judged, rules.has_order_2, rules.orders(finest), self.rules.settings.bias_share
            )
            self.bias = bias * self._unit
            if self.order.any():
                self._add_up()
        self.is_unsettled = np.zeros(self.sample.shape, bool)
        self._allow_for_rare_events()

    def _left_by_anchors(self, aim: np.ndarray) -> np.ndarray:
        """The residuals' own aim. A row that is left too little gets no work, and so misses its error at once."""
        left = aim**2 - self.offsets.variance - self.offsets.bias**2
        is_hopeless = (left < (_LEAST_LEFT * aim) ** 2).any(axis=1, keepdims=True)
        self.is_given_up = is_hopeless[:, 0]
        return np.where(is_hopeless, np.inf, np.sqrt(left))

    @cached_property
    def _unit(self) -> np.ndarray:
        """The aim, or for a column that has none, a size that calls for nothing."""
        return np.where(np.isfinite(self.aim), self.aim, HUGE)

    @cached_property
    def judged(self) -> Corrections:
        """Those that the bias is judged by, in units of the aim, with a series for each column of each row."""
        lowest = max(min(self.rules.resolved, self.finest - BIAS_LEVELS - 1), 0)
        terms = [self.corrections[k] for k in range(lowest + 1, self.finest + 1)]
        shape = len(terms), *self.sample.shape
        means = np.reshape([term.mean[self.rows] for term in terms], shape)
        variances = np.reshape([term.variance[self.rows] for term in terms], shape)
        return Corrections(means / self._unit, np.sqrt(variances) / self._unit).one_by_one()

    @property
    def enlargement(self) -> np.ndarray:
        """Of the last correction, by Richardson's rule."""
        return np.where(self.order > 0, 1 / np.maximum(2.0**self.order - 1, 1), 0)

    def _weighted_terms(self) -> list[tuple[Term, np.ndarray]]:
        first = self.first[:, None]
        terms = [(term, first == k) for k, term in enumerate(self.own)]
        terms += [(term, (first < k) + self.enlargement * (k == self.finest)) for k, term in self.corrections.items()]
        return [(term, weight) for term, weight in terms if weight.any()]

    def by_scramble(self) -> np.ndarray:
        return np.add.reduce([weight * term.by_scramble[:, self.rows] for term, weight in self._weighted_terms()])

    def _add_up(self) -> None:
        """The terms share points, so their sum's spread is not the sum of theirs. Their allowances add up."""
        rows = self.rows
        terms = self._weighted_terms()
        if len(terms) == 1:
            self.value = terms[0][0].mean[rows] + self.offsets.value
            self.variance = terms[0][0].variance[rows]
            return
        by_scramble = self.by_scramble()
        unseen = sum(weight * weight * term.unseen[rows] for term, weight in terms)
        self.value = by_scramble.sum(axis=0) / len(by_scramble) + self.offsets.value
        self.variance = spread(by_scramble) + np.maximum(unseen, 0)

    def _allow_for_rare_events(self) -> None:
        allowance = np.zeros(self.sample.shape)
        for event in self.rules.events:
            sizes = np.tile(event.size, self.levels.times)
            variance, is_unsettled = RareEvents.allowance(event._replace(size=sizes), self.paths, self.aim)
            allowance = np.maximum(allowance, variance)
            self.is_unsettled |= is_unsettled
        self.variance = self.variance + allowance

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.variance + self.bias**2)

    @cached_property
    def is_in_doubt(self) -> np.ndarray:
        """Flags for the columns whose variance rests on too few paths to be believed."""
        flags = doubtful(self.sample, self.sample.count, self.aim.ravel()).reshape(self.sample.shape)
        return flags | self.is_unsettled

    @cached_property
    def variance_goal(self) -> np.ndarray:
        return self.aim**2 - np.minimum(self.bias, self.rules.settings.bias_share * self._unit) ** 2

    @property
    def is_too_noisy(self) -> np.ndarray:
        return self.variance > self.variance_goal

    @property
    def is_too_biased(self) -> np.ndarray:
        return self.bias > self.rules.settings.bias_share * self.aim

    def is_clearly_too_biased(self) -> np.ndarray:
        """A bias that is not far above the sampling error waits for more paths, which may show its order."""
        return self.is_too_biased & ((self.bias > CLEAR * np.sqrt(self.variance)) | self.is_surely_too_biased)

    @cached_property
    def is_surely_too_biased(self) -> np.ndarray:
        """Whatever more paths would show."""
        least = self.judged.least_bias(self.rules.settings.rate_limit(self.rules.has_order_2))
        return (least > self.rules.settings.bias_share) & ~self.judged.may_show_an_order(self.rules.orders(self.finest))

    @cached_property
    def _costs(self) -> np.ndarray:
        """Of a path, as (level, 1)."""
        return np.array([[self.levels.level(k).cost] for k in range(self.finest + 1)])

    def _plans(self, counts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each first level in turn: the best paths of each term, and those that it has, as (level, row)."""
        rows = self.rows
        goal = np.where(counts, self.variance_goal, np.inf)
        rate = USUAL_RATE if self.levels.grids.is_sobol else 1
        own = np.array([(term.variance[rows] / goal).max(axis=1) for term in self.own])
        own_paths = np.array([term.paths[rows] for term in self.own])
        above = np.zeros_like(own)
        above_paths = own_paths.copy()
        enlarged = np.zeros(len(rows))  # the last correction's variance, if only its enlargement is in the sum
        for k, term in self.corrections.items():
            weight = 1 + self.enlargement * (k == self.finest)
            above[k] = (weight * weight * term.variance[rows] / goal).max(axis=1)
            above_paths[k] = term.paths[rows]
            enlarged = ((weight - 1) ** 2 * term.variance[rows] / goal).max(axis=1)

        for first in range(self.finest + 1):
            variances = np.vstack([np.zeros((first, len(rows))), own[first], above[first + 1 :]])
            paths = np.vstack([own_paths[: first + 1], above_paths[first + 1 :]])
            if first == self.finest:
                variances[first] += enlarged
            # The terms' variances seldom add up to the sum's, so those in use are scaled by how far they are off.
            measured = (self.variance / goal).max(axis=1) / np.maximum(variances.sum(axis=0), TINY_IN_FLOAT64)
            variances = variances * np.where(self.first == first, measured, 1)
            yield optimal_paths(variances, paths, self._costs, rate), paths

    def for_finer_levels(self, counts: np.ndarray) -> np.ndarray:
        """A factor on each row's cost. Each level that the bias still calls for costs as much as all before it."""
        excess = np.where(counts, self.bias / self.aim, 0) ** (1 / (self.order + 1))
        return np.maximum(excess.max(axis=1), 1)

    def whole_cost(self, counts: np.ndarray) -> np.ndarray:
        """For each row: what the variance of the flagged columns would cost from the start, at the least."""
        return np.min([(wanted * self._costs).sum(axis=0) for wanted, _ in self._plans(counts)], axis=0)

    def plan(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: the best first level, the factor on each level's paths as (level, row), and what that costs.

        ``counts`` flags the columns that have a say.
        """
        plans = [
            (wanted / paths, (np.maximum(wanted - paths, 0) * self._costs).sum(axis=0))
            for wanted, paths in self._plans(counts)
        ]
        factors, remaining = map(np.array, zip(*plans, strict=True))
        each = np.arange(len(self.rows))
        is_better = remaining.min(axis=0) < WORTH_CHANGING * remaining[self.first, each]
        best = np.where(is_better, remaining.argmin(axis=0), self.first)
        return best, factors[best, :, each].T, remaining[best, each]
