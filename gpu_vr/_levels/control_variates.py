"""A control variate for the first term of a run over levels. The corrections vary little, and go without one."""

import math
from collections.abc import Iterable

from gpu_vr._levels.bias import BIAS_LEVELS
from gpu_vr._levels.controller import Controller
from gpu_vr._levels.coupled import CoupledLevels
from gpu_vr._levels.levels import Sample, Term
from gpu_vr._methods.auto import Budget
from gpu_vr._methods.fitted import Fit
from gpu_vr._methods.method import Method, algorithm_of
from gpu_vr._sampling.sample_size import ROUGHLY_ENOUGH, effective_size
from gpu_vr._sampling.variance_reduction import NO_REDUCTION, Request, VarianceReduction, prepare
from gpu_vr._tracing.graph import walk
from gpu_vr.host.run import Purpose

_WORTH_A_TRIAL = 3e9  # the modelled cost that must be left, to repay compiling for a control and trying it
_USUAL_STEP = 100  # nodes. A control for a longer one takes so much longer to build and to compile.
_WORTH_A_CONTROL = 0.5  # of the cost that is left; Sobol points gain less on what a control leaves than a trial shows
_TRIAL_PATHS = 1 << 14  # enough for the Sobol points' rate to show
_ERRATIC_STEPS = 8  # on coarser grids, a rise in cost says nothing of the next grid


def _use(controller: Controller, sample: Sample, fit: Fit) -> None:
    sample.steers = algorithm_of(fit.method, sample.chain).steers()
    controller.use_as_first(sample, has_control_variate=True)


def _trial_would_tell(plain: Sample) -> bool:
    """Where few of a trial's paths carry the variance, a control that does harm on rarer ones can seem to help."""
    sizes = effective_size(plain.moments, slice(plain.chain.outputs))
    largest = plain.moments.variance[: plain.chain.outputs].argmax()
    return bool(sizes[largest] * _TRIAL_PATHS / plain.paths >= ROUGHLY_ENOUGH)


def _could_repay_a_trial(controller: Controller) -> bool:
    cost_left = min(controller.cost_left(), controller.levels.deadline.cost_left)
    if cost_left < _WORTH_A_TRIAL:
        return False
    return cost_left >= _WORTH_A_TRIAL * len(walk(controller.first.chain.next_x)) / _USUAL_STEP


def control_if_it_pays(controller: Controller, request: Request) -> VarianceReduction:
    """On the present first level. A method that the user gave is used, and ``"auto"`` only if it pays."""
    levels = controller.levels
    is_optional = not isinstance(request, Method | Fit)
    if request is None or (is_optional and not _could_repay_a_trial(controller)):
        return NO_REDUCTION
    bias = controller.bias()
    plan = controller.plan(bias)
    first_terms_cost = plan.paths[0] * controller.first.cost
    if is_optional and first_terms_cost < _WORTH_A_CONTROL * plan.cost:
        return NO_REDUCTION

    if is_optional and not _trial_would_tell(controller.first):
        return NO_REDUCTION

    k = 0 if isinstance(request, Fit) else controller.first.number
    # Training cannot be broken off, so it is sized for the paths that there is time for.
    paths = int(max(min(plan.paths[0], levels.deadline.cost_left / controller.first.cost), 1))
    reduction = prepare(levels.chain(k), levels.survey.pilot, request, Budget(paths, None))
    if reduction.fit is None:
        return NO_REDUCTION
    sample = levels.with_control(k, reduction.fit)
    if is_optional:
        sample.extend(min(_TRIAL_PATHS, levels.cap))
        if controller.plan(bias, sample).cost > _WORTH_A_CONTROL * plan.cost:
            return NO_REDUCTION
    _use(controller, sample, reduction.fit)
    return reduction


def _cost(levels: CoupledLevels, terms: Iterable[Term], variance_goal: float) -> float:
    """Of a whole run with Giles's allocation: (Σ √(V·C))² over the goal."""
    effort = sum(math.sqrt(levels.worst(term.variance) * term.paths * term.sample.cost) for term in terms)
    return effort**2 / variance_goal


def control_on_best_level(controller: Controller, request: Request) -> VarianceReduction:
    """Train on finer and finer first levels, for as long as that lowers the modelled cost of the whole run.

    This is Belomestny and Nagapetyan's variance-reduced multilevel Monte Carlo. An earlier fit suits level 0 alone.
    """
    levels = controller.levels
    assert isinstance(levels, CoupledLevels)
    if request is None:
        return NO_REDUCTION
    goal = controller.variance_goal(controller.bias())
    highest = 0 if isinstance(request, Fit) else max(levels.finest_sampled - BIAS_LEVELS, 0)
    best_level = 0
    best = NO_REDUCTION
    least_cost = math.inf
    rises = 0
    for k in range(highest + 1):
        chain = levels.chain(k)
        reduction = prepare(chain, levels.survey.pilot, request, Budget(levels.cap, math.sqrt(goal)))
        training_cost = 0.0
        if reduction.fit and reduction.fit is not request:
            training_cost = algorithm_of(reduction.fit.method, chain).training_cost(reduction.fit.features)
        levels.training_cost += training_cost

        # It is judged on paths of its own, so that choosing it does not bias the estimate. All candidates are taken up
        # to the same finest level, as the bias will decide that whichever is chosen.
        terms = [levels.first_term(levels.with_control(k, reduction.fit, Purpose.LEVEL_PILOT))]
        terms += [levels.correction(above) for above in range(k + 1, levels.finest_sampled + 1)]
        cost = _cost(levels, terms, goal)
        if k == 0 or cost < least_cost:
            best_level = k
            best = reduction
            least_cost = cost
            rises = 0
        elif chain.steps >= _ERRATIC_STEPS:
            rises += 1
        # The next training costs twice the last, and could at best save about half of the run.
        if rises == 2 or 2 * training_cost > _cost(levels, terms[: BIAS_LEVELS + 2], goal) / 2:
            break

    if best.fit:
        _use(controller, levels.with_control(best_level, best.fit), best.fit)
    return best
