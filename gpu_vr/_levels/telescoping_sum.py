"""What the levels sampled so far say: the estimate, its bias, and the paths that the error would take.

The estimate is the first level's own value plus the corrections up to the finest. If the corrections are seen to fall
at a whole order, the last one is enlarged by Richardson's rule. ``controller.py`` acts on all this.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from gpu_vr._diagnostics.order import has_order_2
from gpu_vr._diagnostics.rare_events import for_outputs_of, random_outputs
from gpu_vr._floats import TINY
from gpu_vr._levels.allocation import Allocation, Share
from gpu_vr._levels.bias import BIAS_LEVELS, Corrections
from gpu_vr._levels.levels import Levels, Sample, Term
from gpu_vr._levels.settings import Settings
from gpu_vr._sampling.sample_size import RareEvents, rests_on_few


class Bias(NamedTuple):
    size: float  # for the output that is worst beside its tolerance, and weighted as that is
    order: int = 0  # of the extrapolation that leaves so much, or 0


class TelescopingSum:
    """Making one gives the first few levels their first paths, and at least those up to ``least_finest``."""

    def __init__(self, levels: Levels, settings: Settings, least_finest: int = 0) -> None:
        self.levels = levels
        self.settings = settings
        self.tolerance = levels.target.tolerance
        self._events = for_outputs_of(levels.chain(0), levels.survey.rare_events())
        self.rmse = float(self.tolerance.absolute) if self.tolerance.is_one_error else 1.0  # the least tolerance
        self.rare = RareEvents(self._events, np.maximum(self.tolerance.absolute, TINY))
        self.is_lost_at_zero = np.zeros(levels.outputs, bool)  # these outputs have been given up
        self._has_order_2 = has_order_2(levels.survey.problem, levels.first_grid)
        self._fastest_rate = settings.rate_limit(self._has_order_2)
        finest = max(levels.resolved + BIAS_LEVELS, least_finest)
        if self.rare.events:  # they were found on the pilot's grid, and coarser levels may all miss them alike
            finest = max(finest, levels.first_grid.halvings_to(levels.survey.pilot.chain.steps))
        self.finest = min(finest, levels.highest)
        levels.start(self.finest)
        self.first = levels.own_value(0)
        if rests_on_few(levels.own_value(self.finest).moments, levels.outputs).any():
            self._events = self._events + for_outputs_of(levels.chain(0), levels.survey.events_in_tails)
            self.rare = RareEvents(self._events, self.rare.error)
        self.has_control_variate = False
        self._biases: dict[Hashable, Bias] = {}
        self._estimates: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        self.follow_the_values()

    @property
    def _situation(self) -> Hashable:
        """All that the estimate and its bias depend on. They are asked for many times between two changes."""
        return self.first, self.finest, self.has_control_variate, *[sample.paths for sample in self.levels.samples]

    def aim_at(self, tolerances: np.ndarray) -> None:
        """Give each output the error that it may have."""
        least = float(tolerances.min())
        self.rmse = least if least < math.inf else 1.0
        self.levels.tolerances = tolerances
        self.levels.weights = self.rmse / tolerances
        self.rare = RareEvents(self._events, tolerances)
        self._biases.clear()
        self._estimates.clear()

    def follow_the_values(self) -> None:
        """Take relative tolerances at the estimate as it stands."""
        if self.tolerance.is_one_error:
            return
        self.rare = RareEvents([], math.inf)
        self._estimates.clear()
        value, variance = self.estimate(self.bias_of_estimate().order)
        # An event that has not been seen may make the value as large as its own mean, but no larger.
        unseen = np.max([np.sqrt(variance), *(event.possible * event.size for event in self._events)], axis=0)
        self.aim_at(np.where(self.is_lost_at_zero, math.inf, self.tolerance.while_sampling(value, unseen)))

    def may_be_zero(self) -> np.ndarray:
        """Flags for the outputs whose relative tolerance may never be met."""
        if np.all(self.tolerance.absolute):
            return np.zeros(self.levels.outputs, bool)
        value, variance = self.estimate(self.bias_of_estimate().order)
        errors = np.hypot(np.sqrt(variance), self.bias_of_each_output())
        return self.tolerance.may_be_zero(value, errors) & ((errors > 0) | random_outputs(self.levels.chain(0)))

    @property
    def aim(self) -> float:
        """The error that is worked towards.

        A few paths on a few levels can agree by chance, so a run that is still cheap aims lower.
        """
        if self.levels.survey.is_exact:
            return self.rmse
        return self.rmse / 2 if self.levels.spent < self.settings.cheap_run else self.rmse

    @property
    def allowed_bias(self) -> float:
        return self.settings.bias_share * self.aim

    # The estimate.

    def terms(self, first: Sample | None = None) -> list[Term]:
        """Those in use, or those that another first level would have."""
        first = first or self.first
        corrections = range(first.number + 1, self._finest_above(first) + 1)
        return [self.levels.first_term(first), *map(self.levels.correction, corrections)]

    def _finest_above(self, first: Sample) -> int:
        return min(self.levels.highest, max(self.finest, first.number + self.settings.fewest_corrections))

    def _weights(self, terms: list[Term], order: int) -> list[float]:
        weights = [1.0] * len(terms)
        if order and terms[-1].is_correction:
            weights[-1] += 1 / (2**order - 1)
        return weights

    def _variances(self, terms: list[Term], order: int) -> list[np.ndarray]:
        """Of each weighted term, with an allowance for rare events that it has not seen."""
        return [
            weight * weight * (term.variance + self.rare.unseen_variance(term.paths) / term.paths)
            for term, weight in zip(terms, self._weights(terms, order), strict=True)
        ]

    def estimate(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The value and its variance."""
        key = self._situation, order
        if key not in self._estimates:
            terms = self.terms()
            weights = self._weights(terms, order)
            value = np.add.reduce([weight * term.mean for term, weight in zip(terms, weights, strict=True)])
            self._estimates[key] = value, self.levels.variance_of_sum(terms, weights, self._variances(terms, order))
        return self._estimates[key]

    def squared_error(self) -> float:
        bias = self.bias_of_estimate()
        return self.levels.worst(self.estimate(bias.order)[1]) + bias.size**2

    # The bias.

    def corrections(self) -> Corrections:
        """Those of ``_unweighted_corrections``, each weighted by its output's tolerance."""
        return Corrections(*(each * self.levels.weights for each in self._unweighted_corrections()))

    def _unweighted_corrections(self) -> Corrections:
        """Those that the bias is judged by: the ones in use if the estimate always has enough.

        Otherwise they are those between resolved levels, and at least one more than the bias needs, for extrapolation.
        """
        lowest = self.first.number
        if self.settings.fewest_corrections < BIAS_LEVELS:
            lowest = max(min(self.levels.resolved, self.finest - BIAS_LEVELS - 1), 0)
        terms = [self.levels.correction(k) for k in range(lowest + 1, self.finest + 1)]
        shape = len(terms), self.levels.outputs
        means = np.reshape([term.mean for term in terms], shape)
        return Corrections(means, np.sqrt(np.reshape([term.variance for term in terms], shape)))

    def _orders(self) -> tuple[int, ...]:
        """Those that may be extrapolated at. A fall that the scheme does not explain may end at the next level.

        So may one that comes from fast modes, as the grid resolves more of them. It also takes one more correction than
        the bias does, to judge what it leaves.
        """
        is_resolved = self.levels.grid(self.finest).steps >= self.levels.survey.scales.to_resolve_decays
        if not (self.settings.extrapolates and is_resolved and self.finest > BIAS_LEVELS):
            return ()
        return (1, 2) if self._has_order_2 else (1,)

    def bias(self) -> Bias:
        """What these levels can leave. Extrapolation may first take another first level."""
        if self.levels.survey.is_exact:
            return Bias(0.0)
        key = self._situation
        if key not in self._biases:
            self._biases[key] = self._judged_bias()
        return self._biases[key]

    def bias_of_estimate(self) -> Bias:
        """What the terms in use leave. A run may stop on the finest level alone, with no correction to enlarge."""
        bias = self.bias()
        if bias.order and self.first.number == self.finest:
            return Bias(float(self.settings.plain_bias(self.corrections(), self._has_order_2)))
        return bias

    def _judged_bias(self) -> Bias:
        has_a_correction_to_enlarge = not (self.has_control_variate and self.first.number == self.finest)
        orders = self._orders() if has_a_correction_to_enlarge else ()
        size, order = self.settings.judged_bias(self.corrections(), self._has_order_2, orders, self.allowed_bias)
        return Bias(float(size), int(order))

    def bias_of_each_output(self) -> np.ndarray:
        """Each is judged cautiously, but is no more than that of all together."""
        if self.levels.survey.is_exact:
            return np.zeros(self.levels.outputs)
        bias = self.bias_of_estimate()
        own = self._unweighted_corrections().extrapolated(bias.order).one_by_one().bias()
        with np.errstate(all="ignore"):
            of_all = np.divide(bias.size, np.broadcast_to(self.levels.weights, own.shape))
        return np.fmin(own, of_all) if len(own) > 1 else np.where(np.isfinite(of_all), of_all, own)

    # Planning.

    def variance_goal(self, bias: Bias) -> float:
        taken = min(bias.size, self.allowed_bias) if self.settings.samples_get_the_rest else self.allowed_bias
        return self.aim**2 - taken**2

    def _shares(self, order: int, first: Sample | None = None) -> list[Share]:
        terms = self.terms(first)
        return self.levels.shares(terms, self._variances(terms, order))

    def plan(self, bias: Bias, first: Sample | None = None) -> Allocation:
        """The paths that would meet the error, with the present first level or another."""
        return self.levels.allocate(self._shares(bias.order, first), self.variance_goal(bias), self.levels.cap)
