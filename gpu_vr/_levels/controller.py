"""Refine nested levels to a requested error: which to use, whether to extrapolate, and how many paths each gets.

The estimate is one level's own value, plus the corrections up to the finest, the last of them enlarged by Richardson's
rule if an order has been seen. Paths and levels are added by turns, so the bias is judged as finely as the paths allow.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._diagnostics.rare_events import Branch
from gpu_vr._levels import obstacles
from gpu_vr._levels.allocation import Allocation, Share, allocate
from gpu_vr._levels.bias import BIAS_LEVELS, CLEAR, Corrections
from gpu_vr._levels.coupled import LevelFailed
from gpu_vr._levels.nested import Level, Nest, Term
from gpu_vr._sampling.sample_size import PATIENCE, RareParts, is_in_doubt
from gpu_vr._sampling.scrambles import doubled, spread
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.sobol import MOST_PATHS
from gpu_vr.kernels.interface import CHUNK

_BIAS_SHARE = 0.6  # of the error, at most
_WORTH_REFINING = 3  # standard errors; a smaller bias waits for more paths, which may show its order
_LONGEST_LEAP = 4  # times a level's paths
_MOST_PILOT_PATHS = 8 * CHUNK
_ROUNDING_SHARE = 0.5  # of the error, at most
_SET_UPS = 4  # of the finest level, which a new one would cost at least
_KEEPING_UP = 0.4  # of the finest level's cost
_SHARPENING = 0.5  # of that, at most, for each unclear correction
_WORTH_MOVING = 0.7  # of the cost that is left, for another first level
_SEARCHED_PATHS = 1 << 20  # before believing that a payoff never varies
_FASTEST_RATE = 1.5  # that a bias is taken to fall at, without extrapolation
_GAINED_RATE = 0.7  # by extrapolation, at most; in theory it is 1
_LOOK_SHARE, _CHEAP_LOOK = 0.1, 5e6  # of the run's cost, and the modelled cost that any run can afford
_LOOK_ERROR = 1 / 8  # of the error: what the look would like to resolve
_SURPRISE = 30  # times the last correction's variance; more shows something that the levels in use cannot see


class Limits(NamedTuple):
    rmse: float
    max_steps: int
    max_paths: int
    extrapolates: bool = True
    looks: bool = True  # at a far finer grid, before it stops

    @classmethod
    def of(cls, rmse: object, max_steps: object, max_paths: object) -> "Limits":
        steps, paths = _checks.step_count("max_steps", max_steps), _checks.count("max_paths", max_paths)
        return cls(_checks.positive("rmse", rmse), steps, paths)


class Reading(NamedTuple):
    bias: float
    order: int  # of the extrapolation, or 0


class Refinement:
    """``resolved`` is the coarsest level that sees all of the problem, or None if the first is exact."""

    def __init__(self, nest: Nest, limits: Limits, resolved: int | None, branches: list[Branch]) -> None:
        self.nest, self.limits, self.is_exact = nest, limits, resolved is None
        self.rare, self.outputs = RareParts(branches, limits.rmse), nest.chain(0).outputs
        self.highest = 0 if self.is_exact else int(math.log2(limits.max_steps // nest.chain(0).steps))
        self.cap = min(max(CHUNK, 1 << limits.max_paths.bit_length() - 1), MOST_PATHS)
        self.obstacle, self.top, self._looked_from = "", -1, -1
        while self.top < min(self.highest, (resolved or 0) + BIAS_LEVELS):
            self.refine()
        self.first, self.is_controlled = nest.level(0), False  # the level whose own value is taken

    def _check_stability(self, k: int) -> None:
        """A coarse grid can be stable only because its paths never reach the steep part of the drift."""
        if not self.is_exact and (step := self.nest.stable_step(k)):
            self.obstacle = obstacles.too_stiff(step, self.limits.max_steps)
            if self.highest:
                raise LevelFailed(min(k + 1, self.highest), NumericalError(self.obstacle), is_unstable=True)

    def refine(self) -> None:
        self.top += 1
        self._check_stability(self.top)
        level = self.nest.level(self.top)
        level.extend(doubled(self.nest.set_up_cost(self.top) / level.cost, min(self.cap, _MOST_PILOT_PATHS)))

    def corrections(self) -> Corrections:
        terms = [self.nest.correction(k) for k in range(1, self.top + 1)]
        means, variances = [term.mean for term in terms], [term.variance for term in terms]
        return Corrections(np.reshape(means, (-1, self.outputs)), np.sqrt(variances).reshape(-1, self.outputs))

    def reading(self) -> Reading:
        if self.is_exact:
            return Reading(0.0, 0)
        corrections = self.corrections()
        may_extrapolate = self.limits.extrapolates and self.top > BIAS_LEVELS
        may_extrapolate &= not (self.is_controlled and self.first.number == self.top)
        plain = Reading(corrections.bias(usual=1, fastest=_FASTEST_RATE if corrections.keeps_its_sign() else 1), 0)
        if plain.bias > _BIAS_SHARE * self.limits.rmse / 2 and may_extrapolate and (order := corrections.order()):
            left = corrections.extrapolated(order).bias(usual=(order + 1) / 2, fastest=order + _GAINED_RATE)
            return min(plain, Reading(left, order))
        return plain

    def biases(self, reading: Reading) -> np.ndarray:
        """Each output's own, judged cautiously, and at most that of all."""
        left = self.corrections().extrapolated(reading.order) if reading.order else self.corrections()
        own = (Corrections(left.means[:, [n]], left.errors[:, [n]]) for n in range(self.outputs))
        return np.minimum([each.bias() for each in own], reading.bias)

    def terms(self, order: int, first: Level | None = None) -> list[tuple[Level, Term, float]]:
        """Each with the level that its paths are run on, and its weight."""
        nest, first = self.nest, first or self.first
        found = [(first, nest.term(first), 1.0)]
        for k in range(first.number + 1, self.top + 1):
            weight = 1 + 1 / (2**order - 1) if order and k == self.top else 1.0
            found.append((nest.level(k), nest.correction(k), weight))
        return found

    def _variances(self, term: Term, weight: float) -> np.ndarray:
        return weight * weight * (term.variance + self.rare.unseen_variance(term.paths) / term.paths)

    def estimate(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The value and its variance. The terms share points, so their sum's spread is not the sum of theirs."""
        terms = self.terms(order)
        values = np.sum([weight * term.values for _, term, weight in terms], axis=0)
        unseen = sum(self._variances(term, weight) - spread(weight * term.values) for _, term, weight in terms)
        return values.mean(axis=0), spread(values) + np.maximum(unseen, 0)

    def _goal(self, bias: float) -> float:
        return self.limits.rmse**2 - min(bias, _BIAS_SHARE * self.limits.rmse) ** 2

    def _cost(self, level: Level) -> float:
        """Of a path, with its share of those that keep up with the finest level's."""
        return level.cost * (1 + _KEEPING_UP * (level.number == self.top > 0))

    def _shares(self, order: int, first: Level | None = None) -> list[Share]:
        return [
            Share(float(self._variances(term, weight).max()), term.paths, term.rate, self._cost(level))
            for level, term, weight in self.terms(order, first)
        ]

    def plan(self, reading: Reading, first: Level | None = None) -> Allocation:
        return allocate(self._shares(reading.order, first), self._goal(reading.bias), self.cap)

    def _choose_first(self, reading: Reading) -> Allocation:
        """To extrapolate, the finest level must be a correction."""
        firsts = range(self.top + (not reading.order))
        if self.first.number not in firsts:
            self.first = self.nest.level(firsts[-1])
        best = self.plan(reading)
        others = [] if self.is_controlled or not best.cost else map(self.nest.level, firsts)
        for level in others:
            if level is not self.first and (plan := self.plan(reading, level)).cost < _WORTH_MOVING * best.cost:
                best, self.first = plan, level
        return best

    def _extend(self, order: int, wanted: list[int]) -> bool:
        """Returns whether any level got more paths. Those that the bias is judged by keep up with half the finest's."""
        before = self.nest.spent
        for (level, term, _), paths in zip(self.terms(order), wanted, strict=True):
            paths = min(paths, _LONGEST_LEAP * term.paths, self.cap)
            level.extend(paths)
            if level is not self.first:
                self.nest.level(level.number - 1).extend(paths)
            if level.number == self.top:
                for k in range(max(self.top - BIAS_LEVELS, 0), self.top + 1):
                    self.nest.level(k).extend(paths // 2)
        return self.nest.spent > before

    def _sample(self, reading: Reading, variance: np.ndarray) -> bool:
        shares = self._shares(reading.order)
        # The terms' variances seldom add up to the sum's, so the goal is scaled by how far they are off.
        scale = sum(share.variance for share in shares) / max(variance.max(), 1e-300)
        wanted = allocate(shares, scale * self._goal(reading.bias), self.cap).paths
        wanted = [
            max(n, doubled(self.rare.paths_wanted(s.cost), self.cap)) for n, s in zip(wanted, shares, strict=True)
        ]
        moments = self.first.moments
        is_still = moments.paths < _SEARCHED_PATHS and not moments.variance[: self.outputs].any()
        if moments.paths * self.first.cost < PATIENCE and (
            is_still or is_in_doubt(moments, self.outputs, self.limits.rmse)
        ):
            wanted[0] = max(wanted[0], 2 * moments.paths)
        return self._extend(reading.order, wanted)

    def _sharpen(self) -> bool:
        """Give more paths to the last corrections that are lost in noise, while that is cheaper than a new level."""
        nest, before = self.nest, self.nest.spent
        allowed = max(_SHARPENING * nest.level(self.top).paths * nest.level(self.top).cost, _CHEAP_LOOK)
        allowed = max(allowed, _SET_UPS * nest.set_up_cost(self.top))
        for k in range(max(1, self.top - BIAS_LEVELS), self.top + 1):
            term = nest.correction(k)
            errors, paths = np.sqrt(term.variance), 2 * term.paths
            is_unclear = (np.abs(term.mean) < 2 * CLEAR * errors) & (errors > _LOOK_ERROR * self.limits.rmse)
            if is_unclear.any() and paths <= self.cap and paths * nest.level(k).cost <= allowed:
                nest.level(k).extend(paths)
                nest.level(k - 1).extend(paths)
        return nest.spent > before

    def _is_surely_biased(self) -> bool:
        return bool(self.corrections().sizes(-CLEAR)[-1] > 0)

    def _may_look(self) -> bool:
        return self.limits.looks and self._looked_from < self.top < self.highest

    def _look_objects(self, reading: Reading) -> bool:
        """Whether a far finer grid, thinly sampled, shows more than the bias that is allowed for."""
        nest, rmse, self._looked_from = self.nest, self.limits.rmse, self.top
        finest, allowed = nest.level(self.top), max(_LOOK_SHARE * nest.spent, _CHEAP_LOOK)
        affordable = min(allowed / (CHUNK * finest.cost), obstacles.LOOK_STEPS / finest.chain.steps)
        k = min(self.highest, max(self.top + max(int(math.log2(affordable)), 1), *nest.levels))
        if k == self.top:
            return False
        self._check_stability(k)
        look, last = nest.level(k), nest.correction(self.top)
        nest.level(self.top - 1).extend(min(look.paths, finest.paths))
        while nest.term(look, finest).variance.max() > (_LOOK_ERROR * rmse) ** 2:
            if look.paths >= last.paths or 2 * look.paths * look.cost > allowed:
                break
            look.extend(2 * look.paths)
        term = nest.term(look, finest)
        # What extrapolation expects of the levels in between is no surprise.
        share = (1 - 2 ** (reading.order * (self.top - k))) / (2**reading.order - 1) if reading.order else 0
        far, own, below = (
            level.means[term.paths][:, : self.outputs] for level in (look, finest, nest.level(self.top - 1))
        )
        errors = np.sqrt(term.variance + share * share * last.variance)
        if (np.abs(term.mean - share * last.mean) - CLEAR * errors).max() > _BIAS_SHARE * rmse:
            return True
        return bool((spread(far - own) > np.maximum(_SURPRISE * spread(own - below), (_LOOK_ERROR * rmse) ** 2)).any())

    def _too_biased(self) -> str:
        return obstacles.too_biased(self.corrections(), self.nest.chain(self.top).steps, self.limits.max_steps)

    def _is_below_rounding(self) -> bool:
        size = np.abs(self.first.moments.mean[: self.outputs]) * (self.first.moments.variance[: self.outputs] > 0)
        return self.nest.scrambles.rounding * size.max() > _ROUNDING_SHARE * self.limits.rmse

    def _too_rare(self) -> str:
        most = self.limits.max_paths
        return obstacles.too_rare(most if self.first.paths >= self.cap else 0, most)

    def _too_noisy(self, reading: Reading) -> str:
        if is_in_doubt(self.first.moments, self.outputs, self.limits.rmse):
            return self._too_rare()
        wanted = allocate(self._shares(reading.order), self._goal(reading.bias)).paths
        return obstacles.too_noisy(max(wanted), self.limits.max_paths)

    def foreseen_obstacle(self, reading: Reading) -> str:
        """What will keep the run from its error, even if every term falls as fast as it can."""
        fastest = 2 if self.nest.is_sobol else 1
        hoped = allocate([share._replace(rate=fastest) for share in self._shares(0)], self.limits.rmse**2)
        causes = [self._too_noisy(reading)] if max(hoped.paths) > 2 * self.cap else []
        left = self.corrections().extrapolated(reading.order) if reading.order else self.corrections()
        is_fine = self.top >= self.highest or self.nest.chain(self.top).steps >= obstacles.LOOK_STEPS
        if is_fine and obstacles.stays_biased(left, self.highest - self.top, self.limits.rmse):
            causes.append(self._too_biased())
        return self.obstacle or ". Also, ".join(causes)

    def advance(self, budget: float = math.inf) -> bool:
        """Go on until the error is met or cannot be. Returns False instead once ``budget`` has been spent."""
        while self.nest.spent <= budget:
            if self._is_below_rounding():
                self.obstacle = obstacles.too_fine(self.nest.run.dtype)
                return True
            reading = self.reading()
            plan, (_, variance) = self._choose_first(reading), self.estimate(reading.order)
            is_long = self.nest.spent + plan.cost > PATIENCE and self.nest.spent > _LOOK_SHARE * PATIENCE
            if is_long and (obstacle := self.foreseen_obstacle(reading)):
                self.obstacle = obstacle
                return True
            must_refine = self.top < self.highest and reading.bias > _BIAS_SHARE * self.limits.rmse
            if must_refine and reading.bias > _WORTH_REFINING * math.sqrt(variance.max()):
                if self._is_surely_biased() or not self._sharpen():
                    self.refine()
            elif self._sample(reading, variance) or (must_refine and self._sharpen()):
                continue
            elif must_refine or (self._may_look() and self._look_objects(reading)):
                self.refine()
            else:
                return True
        return False

    def failure(self, reading: Reading, variance: np.ndarray) -> str:
        """Why the error was not reached, or nothing."""
        rmse, bias = self.limits.rmse, reading.bias
        if cause := self.obstacle or self.rare.doubt(min(term.paths for _, term, _ in self.terms(0))):
            return cause
        if variance.max() + bias * bias > rmse * rmse:
            causes = [self._too_biased()] if bias > _BIAS_SHARE * rmse else []
            return ". Also, ".join(causes + ([self._too_noisy(reading)] if variance.max() > self._goal(bias) else []))
        is_doubted = is_in_doubt(self.first.moments, self.outputs, rmse)
        return self._too_rare() if is_doubted else ""
