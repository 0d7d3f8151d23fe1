"""Try the smoothed integrands that a problem's structure allows, and keep the one that makes the run cheapest.

A trial costs Python's time to build its graphs, so it is made only if the cheapest run so far would cost more.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.smoothing import has_kinks
from gpu_vr._chain.chain import Chain
from gpu_vr._greeks.adjoint import AdjointChain
from gpu_vr._levels.allocation import USUAL_RATE
from gpu_vr._levels.controller import Controller
from gpu_vr._levels.levels import LevelFailed
from gpu_vr._levels.nested import NestedLevels
from gpu_vr._levels.smoothed import ROUNDING_FACTOR, SmoothedLevels
from gpu_vr._qmc.active_subspace import FOR_RARE_PAYMENTS, active_subspace, along_own_noise
from gpu_vr._qmc.points import Points, Rotation
from gpu_vr._qmc.smoothing.estimator import Estimator, Preintegrated, WithControls, WithSurvival
from gpu_vr._qmc.smoothing.hermite import Polynomials, polynomials_for
from gpu_vr._qmc.smoothing.shift import Shifted
from gpu_vr._qmc.smoothing.survival import knock_out_flag
from gpu_vr._sampling.goal import power_of_two
from gpu_vr._sampling.sample_size import effective_size
from gpu_vr._sampling.scrambles import MEAN_ROUNDING, may_jump
from gpu_vr._tracing.graph import walk
from gpu_vr.kernels.interface import SCRAMBLES

# Modelled costs of Python's time, for each level of a trial.
_LEVEL_COST = 3e6
_NODE_COST = 1e4  # of each node of the chain
_PREINTEGRATION_FACTOR = 3  # on both, for its copies of the step and its roots

_TRIAL_SHARE = 0.1  # of the cheapest run's cost, for a trial's paths
_MOST_TRIAL_PATHS = 1 << 15
_RATE_AT_JUMPS = 1.2  # of the variance of a payoff that jumps: 1 + 1/d in d dimensions
_RARELY_PAID = 0.02  # of the paths carry the variance, at most
_ROUNDINGS = 4 * ROUNDING_FACTOR  # times a plain mean's rounding, for the least error that smoothing is tried for
_ROUNDING_SHARE = 0.25  # of the error, at most, for what closed forms lose
_MOST_SWITCHES = 256  # in the payments, as each takes a root and its integrals


class _Trial(NamedTuple):
    cost: float
    estimator: Callable[[], Estimator | None]


def _has_switches(chain: Chain) -> bool:
    """Whether the payments have a kink or a jump. A barrier in continuous time is smooth already."""
    terms = chain.problem.terms
    paid = [*terms.payoff, *terms.running, *terms.cashflow, *terms.memory.update]
    count = len([node for node in walk(paid) if node.op in ("lt", "le", "max", "min", "abs")])
    return not terms.inside and count <= _MOST_SWITCHES and (has_kinks(paid) or may_jump(chain))


def may_preintegrate(chain: Chain, is_exact: bool) -> bool:
    """A likelihood ratio brings the step's switches into the payments, and each piece of a curve is long."""
    has_too_many_pieces = chain.derivatives and chain.derivatives.has_likelihood_ratio and not is_exact
    return _has_switches(chain) and not has_too_many_pieces


def to_integrate_along(rotation: Rotation, chain: Chain) -> Rotation:
    own = along_own_noise(rotation, chain)
    return own._replace(time_weights=1.0) if may_jump(chain.base) else own  # nudges across a jump weigh steps roughly


class _Candidates:
    def __init__(self, controller: Controller, levels: NestedLevels) -> None:
        self.levels = levels
        self.chain = levels.chain(0)
        self.finest = controller.finest
        self.plain = levels.own_value(controller.finest)

    def _points(self, rotation: Rotation) -> Points:
        return Points(self.chain, rotation, never_halved=self.levels.survey.is_exact)

    def _polynomials(self, points: Points, integrated: int) -> Polynomials | None:
        """In those of the first dimensions that the finest level has."""
        used = set(points.bridge(self.finest).dimensions.tolist())
        count = min(set(range(len(used) + 1)) - used)
        return polynomials_for(integrated, count - integrated, self.plain.columns)

    def _with_controls(self, kind: type[WithControls], rotation: Rotation) -> Estimator | None:
        points = self._points(rotation)
        polynomials = self._polynomials(points, kind.integrated)
        if polynomials is None:
            return None
        return kind(self.levels.run, self.levels.chain, points, polynomials, self.finest)

    def _shifted(self) -> Estimator | None:
        rotation = active_subspace(self.levels.run, self.chain.base, FOR_RARE_PAYMENTS)
        shifted = Shifted(self.levels.run, self.levels.chain, self._points(rotation), self.finest)
        return shifted if shifted.finds_all(self.levels.tolerances) else None

    def _is_rarely_paid(self) -> bool:
        sizes = effective_size(self.plain.moments, slice(self.chain.outputs))
        return bool((sizes < _RARELY_PAID * self.plain.paths).all())

    def trials(self) -> Iterator[_Trial]:
        """The most promising come first."""
        chain = self.chain
        cost = (self.finest + 1) * _level_cost(chain)
        rotation = self.levels.points.rotation
        if self._is_rarely_paid():
            yield _Trial(cost, self._shifted)
        if may_preintegrate(chain, self.levels.survey.is_exact):
            own = to_integrate_along(rotation, chain)
            factor = 1 if self.levels.survey.is_exact else _PREINTEGRATION_FACTOR
            yield _Trial(factor * cost, lambda: self._with_controls(Preintegrated, own))
            if knock_out_flag(chain):
                yield _Trial(factor * cost, lambda: self._with_controls(WithSurvival, own))
        yield _Trial(cost, lambda: self._with_controls(WithControls, rotation))


def can_be_smoothed(chain: Chain, points: Points, is_exact: bool) -> bool:
    """The adjoint has a kernel of its own. Paths that leave a barrier must be free to end early."""
    if chain.noise.kind != "normal" or chain.jump_loop or isinstance(chain, AdjointChain):
        return False
    return points.holds_all_spans and (is_exact or not chain.problem.terms.inside)


def _level_cost(chain: Chain) -> float:
    return _LEVEL_COST + _NODE_COST * len(walk([*chain.next_x, *chain.reward, *chain.payoff]))


def is_worth_smoothing(plain: Controller) -> bool:
    """Whether the rest of the run would cost more than a trial, and the problem allows one."""
    levels = plain.levels
    assert isinstance(levels, NestedLevels)
    cost_left = min(plain.whole_cost() - levels.spent, levels.deadline.cost_left)
    level_count = plain.finest + 1
    if cost_left < level_count * _LEVEL_COST or cost_left < level_count * _level_cost(levels.chain(0)):
        return False
    value, _ = plain.estimate(0)
    is_near_rounding = (
        _ROUNDINGS * MEAN_ROUNDING[levels.run.dtype] * (np.abs(value) * levels.weights).max() > plain.rmse
    )
    return can_be_smoothed(levels.chain(0), levels.points, levels.survey.is_exact) and not is_near_rounding


def _cost_left(controller: Controller) -> float:
    """For comparing. A few paths give a variance's rate too roughly to carry far, so it is taken from the structure."""
    levels = controller.levels
    is_continuous = levels.is_continuous if isinstance(levels, SmoothedLevels) else not may_jump(levels.chain(0))
    rate = USUAL_RATE if is_continuous else _RATE_AT_JUMPS
    return controller.whole_cost(rate) - levels.spent


def _sample_for_trial(controller: Controller, budget: float) -> None:
    """Sobol points show their gain only after the first few. If the trial wins, these are of use."""
    samples = controller.levels.samples
    paths = min(budget / sum(sample.cost for sample in samples), _MOST_TRIAL_PATHS, controller.levels.cap)
    for sample in samples:
        sample.extend(power_of_two(paths / 2, _MOST_TRIAL_PATHS))


def smoothed_if_it_pays(plain: Controller) -> Controller:
    """The controller to go on with. Any new one has had its first paths on the same levels."""
    levels = plain.levels
    assert isinstance(levels, NestedLevels)
    best = plain
    least_cost = _cost_left(plain)
    for trial in _Candidates(plain, levels).trials():
        if min(least_cost, levels.deadline.cost_left) < trial.cost:
            continue
        with contextlib.suppress(LevelFailed):  # wider draws may reach what plain ones do not
            estimator = trial.estimator()
            if estimator is None or np.any(estimator.rounding > _ROUNDING_SHARE * levels.tolerances):
                continue
            smoothed = SmoothedLevels(levels, estimator, SCRAMBLES)
            if smoothed.would_lose_saved_work():
                continue
            controller = Controller(smoothed, plain.settings, plain.finest)
            if np.any(plain.tolerance.relative):  # the trial knows the values better, and both must aim alike
                best.aim_at(smoothed.tolerances)
                least_cost = _cost_left(best)
            _sample_for_trial(controller, _TRIAL_SHARE * min(_cost_left(controller), least_cost))
            cost = _cost_left(controller)
            if cost < least_cost:
                best = controller
                least_cost = cost
    return best
