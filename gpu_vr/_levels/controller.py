"""The multilevel controller: which levels to use, how many paths each gets, and when to stop.

It serves ``multilevel``, ``rmse=`` in ``expectation`` and ``greeks``, and ``solve_bsde``. They differ in their
``Settings``, and in how their ``Levels`` are sampled.

The estimate is the first level's own value plus the corrections up to the finest. If the corrections are seen to fall
at a whole order, the last one is enlarged by Richardson's rule. Paths and levels are added by turns, so that the bias
is judged as finely as the paths allow. A run stops when ``_improve`` finds nothing left to do, so a new stopping
criterion goes there, and the words for missing it in ``failure``.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr._diagnostics.rare_events import for_outputs_of
from gpu_vr._floats import TINY_IN_FLOAT64
from gpu_vr._levels import obstacles
from gpu_vr._levels.allocation import Allocation, Share
from gpu_vr._levels.bias import BIAS_LEVELS, CLEAR, Corrections
from gpu_vr._levels.levels import Levels, LookAhead, Sample, Term
from gpu_vr._levels.settings import FINE_STEPS, Settings
from gpu_vr._sampling.sample_size import PATIENCE, RareEvents, is_in_doubt, paths_to_settle_doubts
from gpu_vr._sampling.scrambles import MEAN_ROUNDING

WORTH_CHANGING = 0.7  # of the cost that is left, for another first level or scheme; pilots are no more exact than this
_GAINED_RATE = 0.7  # at most, by extrapolation; in theory it is 1
_ROUNDING_SHARE = 0.5  # of the error, at most

# Checks of the bias, which spend paths that the estimate itself does not need.
_RESOLUTION = 1 / 8  # of the error: a mean that is known so well needs no more of them
_CHECKING_SHARE = 0.1  # of the run's cost
_CHEAP_CHECK = 5e6  # a modelled cost that any run can afford
_SURPRISE = 30  # times the last correction's variance; even its noisiest estimates are not so far off


class Bias(NamedTuple):
    size: float  # for the largest output
    order: int = 0  # of the extrapolation that leaves so much, or 0


class Controller:
    """Making one gives the first few levels their first paths. ``advance`` does the rest.

    Any method that samples may raise ``LevelFailed``.
    """

    def __init__(self, levels: Levels, settings: Settings) -> None:
        self.levels = levels
        self.settings = settings
        self.rmse = levels.target.rmse
        self.allowed_bias = settings.bias_share * self.rmse
        self.rare = RareEvents(for_outputs_of(levels.chain(0), levels.survey.rare_events()), self.rmse)
        finest = levels.resolved + BIAS_LEVELS
        if self.rare.events:  # they were found on the pilot's grid, and coarser levels may all miss them alike
            finest = max(finest, levels.first_grid.halvings_to(levels.survey.pilot.chain.steps))
        self.finest = min(finest, levels.highest)
        levels.start(self.finest)
        self.first = levels.own_value(0)
        self.has_control_variate = False
        self._foreseen_obstacle = ""
        self._looked_ahead_from = -1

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
        terms = self.terms()
        weights = self._weights(terms, order)
        value = np.sum([weight * term.mean for term, weight in zip(terms, weights, strict=True)], axis=0)
        return value, self.levels.variance_of_sum(terms, weights, self._variances(terms, order))

    # The bias.

    def corrections(self) -> Corrections:
        """Those that the bias is judged by: the ones in use if the estimate always has enough, and otherwise all."""
        lowest = self.first.number if self.settings.fewest_corrections >= BIAS_LEVELS else 0
        terms = [self.levels.correction(k) for k in range(lowest + 1, self.finest + 1)]
        shape = len(terms), self.levels.outputs
        means = np.reshape([term.mean for term in terms], shape)
        return Corrections(means, np.sqrt(np.reshape([term.variance for term in terms], shape)))

    def bias(self) -> Bias:
        if self.levels.survey.is_exact:
            return Bias(0.0)
        corrections = self.corrections()
        fastest = self.settings.fastest_rate if corrections.keeps_its_sign() else 1
        plain = Bias(corrections.bias(self.settings.usual_rate, fastest))
        # Extrapolation adds variance, and needs a last correction to enlarge and one more to judge what it leaves.
        is_worthwhile = self.settings.extrapolates and plain.size > self.allowed_bias / 2
        is_possible = self.finest > BIAS_LEVELS and not (self.has_control_variate and self.first.number == self.finest)
        order = corrections.order() if is_worthwhile and is_possible else 0
        if not order:
            return plain
        left = corrections.extrapolated(order).bias(usual=(order + 1) / 2, fastest=order + _GAINED_RATE)
        return Bias(left, order) if left < plain.size else plain

    def bias_of_each_output(self) -> np.ndarray:
        """Each is judged cautiously, but is no more than that of all together."""
        bias = self.bias()
        left = self.corrections().extrapolated(bias.order)
        return np.minimum([left.of_output(n).bias() for n in range(self.levels.outputs)], bias.size)

    # Planning.

    def variance_goal(self, bias: Bias) -> float:
        taken = min(bias.size, self.allowed_bias) if self.settings.samples_get_the_rest else self.allowed_bias
        return self.rmse**2 - taken**2

    def _shares(self, order: int, first: Sample | None = None) -> list[Share]:
        terms = self.terms(first)
        return self.levels.shares(terms, self._variances(terms, order))

    def plan(self, bias: Bias, first: Sample | None = None) -> Allocation:
        """The paths that would meet the error, with the present first level or another."""
        return self.levels.allocate(self._shares(bias.order, first), self.variance_goal(bias), self.levels.cap)

    def use_as_first(self, sample: Sample, has_control_variate: bool = False) -> None:
        self.first = sample
        self.has_control_variate = has_control_variate
        while self.finest < self._finest_above(sample):
            self.add_level()

    def _choose_first_level(self, bias: Bias) -> Allocation:
        """Start from the level that makes the rest of the run cheapest. Returns the plan for that."""
        highest_first = self.finest - 1 if bias.order else self.finest
        if self.first.number > highest_first:
            self.use_as_first(self.levels.own_value(highest_first))
        best = self.plan(bias)
        if self.has_control_variate or not best.cost:
            return best
        goal = self.variance_goal(bias)
        chosen = self.first
        for k in self.levels.possible_first_levels(self.first.number, highest_first):
            sample = self.levels.own_value(k)
            plan = self.plan(bias, sample)
            is_cheaper = plan.cost < WORTH_CHANGING * best.cost and plan.variance <= max(goal, best.variance)
            gets_within_the_cap = plan.variance <= goal < best.variance
            if is_cheaper or gets_within_the_cap:
                best = plan
                chosen = sample
        self.use_as_first(chosen)
        return best

    # Acting. Each action that may find nothing to do returns whether it did anything.

    def add_level(self) -> None:
        self.finest += 1
        self.levels.add(self.finest)

    def _add_paths(self, bias: Bias, variance: np.ndarray) -> bool:
        """Go one leap towards the paths that the variance goal, rare events and a doubtful variance call for."""
        levels = self.levels
        terms = self.terms()
        variances = self._variances(terms, bias.order)
        shares = levels.shares(terms, variances)
        # The terms' variances seldom add up to the sum's, so the goal is scaled by how far they are off.
        scale = sum(each.max() for each in variances) / max(variance.max(), TINY_IN_FLOAT64) or 1
        plan = levels.allocate(shares, scale * self.variance_goal(bias), levels.cap)
        wanted = [
            max(paths, self.rare.paths_wanted(share.cost)) for paths, share in zip(plan.paths, shares, strict=True)
        ]
        wanted[0] = max(
            wanted[0], paths_to_settle_doubts(self.first.moments, levels.outputs, self.rmse, self.first.cost)
        )

        spent = levels.spent
        levels.extend_towards(terms, wanted)
        return levels.spent > spent

    def _resolve_bias(self) -> bool:
        """Give more paths to the last corrections that are lost in noise, while that is cheaper than a new level."""
        if not self.settings.resolves_bias:
            return False
        levels = self.levels
        finest = levels.own_value(self.finest)
        # A new level would cost at least half the work on the finest, and a few times its set-up.
        affordable = max(finest.paths * finest.cost / 2, 4 * levels.set_up_cost(self.finest), _CHEAP_CHECK)
        spent = levels.spent
        for k in range(max(1, self.finest - BIAS_LEVELS), self.finest + 1):
            term = levels.correction(k)
            errors = np.sqrt(term.variance)
            is_unclear = (np.abs(term.mean) < 2 * CLEAR * errors) & (errors > _RESOLUTION * self.rmse)
            paths = 2 * term.paths
            if is_unclear.any() and paths <= levels.cap and paths * term.sample.cost <= affordable:
                levels.extend(term, paths)
        return levels.spent > spent

    def _is_surprising(self, ahead: LookAhead, last: Term, order: int) -> bool:
        """Whether it clearly adds more than the allowed bias, or varies far more than the levels in use."""
        expected = 0.0  # in last corrections: what extrapolation has counted for the levels up to it
        if order:
            expected = (1 - 2 ** (-order * (ahead.number - self.finest))) / (2**order - 1)
        errors = np.sqrt(ahead.variance + expected * expected * last.variance)
        adds_bias = np.abs(ahead.mean - expected * last.mean) - CLEAR * errors > self.allowed_bias
        varies_more = ahead.spread > np.maximum(_SURPRISE * ahead.usual_spread, (_RESOLUTION * self.rmse) ** 2)
        return bool((adds_bias | varies_more).any())

    def _finer_grids_object(self, bias: Bias) -> bool:
        """Whether far finer grids, thinly sampled, show something that those in use miss.

        Once for each finest level.
        """
        if not (self.settings.looks_ahead and self._looked_ahead_from < self.finest < self.levels.highest):
            return False
        self._looked_ahead_from = self.finest
        last = self.levels.correction(self.finest)
        budget = max(_CHECKING_SHARE * self.levels.spent, _CHEAP_CHECK)
        found = self.levels.look_ahead(last, budget, _RESOLUTION * self.rmse)
        return any(self._is_surprising(ahead, last, bias.order) for ahead in found)

    def _improve(self, bias: Bias) -> bool:
        """Take the one action that is most needed."""
        _, variance = self.estimate(bias.order)
        is_too_biased = self.finest < self.levels.highest and bias.size > self.allowed_bias
        # A bias that is not far above the sampling error waits for more paths, which may show its order.
        if is_too_biased and bias.size > CLEAR * math.sqrt(variance.max()):
            if self.corrections().are_clear()[-1] or not self._resolve_bias():
                self.add_level()
            return True
        if self._add_paths(bias, variance):
            return True
        if is_too_biased and self._resolve_bias():
            return True
        if is_too_biased or self._finer_grids_object(bias):
            self.add_level()
            return True
        return False

    def advance(self, budget: float = math.inf) -> bool:
        """Go on until the error is met or cannot be. Returns False instead once ``budget`` has been spent."""
        levels = self.levels
        while levels.spent <= budget:
            bias = self.bias()
            finest = self.finest
            plan = self._choose_first_level(bias)
            if self.finest > finest:  # the new first level has brought finer ones, which have a say in the bias
                continue
            if self._is_near_rounding():
                self._foreseen_obstacle = obstacles.near_rounding(levels.run.dtype)
                return True
            is_long = levels.spent + plan.cost > PATIENCE and levels.spent > _CHECKING_SHARE * PATIENCE
            if is_long:
                self._foreseen_obstacle = self.foreseen_obstacle(bias)
                if self._foreseen_obstacle:
                    return True
            if not self._improve(bias):
                return True
        return False

    # Missing the error.

    @property
    def obstacle(self) -> str:
        """What is already known to be in the way, or nothing."""
        return self._foreseen_obstacle or self.levels.obstacle

    def _is_near_rounding(self) -> bool:
        own = slice(self.levels.outputs)
        moments = self.first.moments
        largest = np.abs(moments.mean[own]).max(where=moments.variance[own] > 0, initial=0)
        return bool(MEAN_ROUNDING[self.levels.run.dtype] * largest > _ROUNDING_SHARE * self.rmse)

    def _is_variance_in_doubt(self) -> bool:
        return is_in_doubt(self.first.moments, self.levels.outputs, self.rmse)

    def _too_biased(self) -> str:
        return obstacles.too_biased(
            self.corrections(), self.levels.grid(self.finest).steps, self.levels.target.max_steps
        )

    def _too_rare(self) -> str:
        return obstacles.too_rare(self.first.paths >= self.levels.cap, self.levels.target.max_paths)

    def _too_noisy(self, bias: Bias) -> str:
        if self._is_variance_in_doubt():
            return self._too_rare()
        needed = self.levels.allocate(self._shares(bias.order), self.variance_goal(bias), math.inf).paths
        return obstacles.too_noisy(max(needed), self.levels.target.max_paths)

    def foreseen_obstacle(self, bias: Bias) -> str:
        """What will keep the run from its error, even if every term's variance falls as fast as it can."""
        if self.obstacle:
            return self.obstacle
        levels = self.levels
        causes = []
        hopeful = [share._replace(rate=levels.fastest_rate) for share in self._shares(0)]
        if max(levels.allocate(hopeful, self.rmse**2, math.inf).paths) > 2 * levels.cap:
            causes.append(self._too_noisy(bias))
        is_fine = self.finest >= levels.highest or levels.grid(self.finest).steps >= FINE_STEPS
        left = self.corrections().extrapolated(bias.order)
        if is_fine and obstacles.stays_biased(left, levels.highest - self.finest, self.rmse):
            causes.append(self._too_biased())
        return obstacles.joined(causes)

    def failure(self, bias: Bias, variance: np.ndarray) -> str:
        """Why the error was not reached, or nothing."""
        known = self.obstacle or self.rare.doubt(min(term.paths for term in self.terms()))
        if known:
            return known
        if variance.max() + bias.size**2 <= self.rmse**2:
            return self._too_rare() if self._is_variance_in_doubt() else ""
        causes = []
        if bias.size > self.allowed_bias:
            causes.append(self._too_biased())
        if variance.max() > self.variance_goal(bias):
            causes.append(self._too_noisy(bias))
        return obstacles.joined(causes)

    def cost_left(self) -> float:
        """Modelled. Each level that the bias will still call for is taken to cost as much again as all before it.

        A run that will stop short has nothing left.
        """
        bias = self.bias()
        if self.foreseen_obstacle(bias):
            return 0
        excess = max(bias.size / self.rmse, 1)
        return self.plan(bias).cost * excess ** (1 / (bias.order + 1))
