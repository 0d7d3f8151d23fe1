"""Run a controller to its end, and make the choices that lie beside its levels: the scheme and the scrambles.

A trial costs compiling and paths, so it is made only when the modelled cost of the rest of the run would repay it.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

from gpu_vr._levels.control_variates import WORTH_A_TRIAL, control_if_it_pays, control_on_best_level
from gpu_vr._levels.controller import WORTH_CHANGING, Controller
from gpu_vr._levels.coupled import CoupledLevels
from gpu_vr._levels.nested import USUAL_RATE, NestedLevels
from gpu_vr._levels.restarts import Outcome, Restarts
from gpu_vr._levels.settings import GILES, Settings, Target
from gpu_vr._levels.survey import Survey
from gpu_vr._methods.fitted import Fit
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.scrambles import HEAVY_KURTOSIS, may_jump
from gpu_vr._sampling.variance_reduction import Request
from gpu_vr._schemes.automatic import general_entries
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.sobol import FEW_SCRAMBLES
from gpu_vr.kernels.interface import SCRAMBLES

# The modelled cost after which the rest of a run can be foreseen. An exact one has no bias to find out.
_OPENING_COST = 1e8
_EXACT_OPENING_COST = 1e7
_WORTH_RESTARTING = 2  # times what has been spent, in the cost that is left


def _suited_to(survey: Survey, request: Request) -> Survey:
    """An earlier fit suits only the first grid, so that must stay."""
    return replace(survey, may_drop_levels=False) if isinstance(request, Fit) else survey


def on_coupled_levels(survey: Survey, target: Target, request: Request, antithetic: bool) -> Outcome:
    """Giles's algorithm."""
    survey = _suited_to(survey, request)

    def begin(first: TimeGrid) -> Controller:
        return Controller(CoupledLevels(survey, first, target, antithetic), GILES)

    restarts = Restarts(survey, target.max_steps, begin)
    return restarts.run_to_end(restarts.start(), functools.partial(control_on_best_level, request=request))


def _gains_by_few_scrambles(controller: Controller) -> bool:
    """Where the error falls nearly as fast as the points grow, a quarter of the scrambles need half the paths.

    Their spread is rougher, which only an exact scheme with a tame payoff can afford.
    """
    levels = controller.levels
    first = controller.first
    if not levels.survey.is_exact or may_jump(first.chain) or (first.moments.kurtosis > HEAVY_KURTOSIS).any():
        return False
    return levels.first_term(first).rate >= USUAL_RATE and controller.cost_left() >= _WORTH_RESTARTING * levels.spent


def on_nested_levels(
    survey: Survey,
    target: Target,
    request: Request,
    sampler: str,
    settings: Settings,
    other_schemes: Sequence[str] = (),
) -> Outcome:
    """A long run tries the ``other_schemes`` too, and goes on with the cheapest."""

    def restarts_for(survey: Survey, scrambles: int = SCRAMBLES) -> Restarts:
        def begin(first: TimeGrid) -> Controller:
            controller = Controller(NestedLevels(survey, first, target, sampler, scrambles), settings)
            controller.advance(_EXACT_OPENING_COST if survey.is_exact else _OPENING_COST)
            return controller

        return Restarts(survey, target.max_steps, begin)

    survey = _suited_to(survey, request)
    restarts = restarts_for(survey)
    best = restarts.start()
    if _gains_by_few_scrambles(best):
        restarts = restarts_for(survey, FEW_SCRAMBLES)
        best = restarts.start()

    for scheme in other_schemes:
        # Another scheme can win only over the general step of "auto", which is Euler's, made stable at some cost.
        if best.cost_left() <= WORTH_A_TRIAL or not general_entries(survey.problem.model, survey.first):
            break
        rivals_restarts = restarts_for(survey.with_scheme(scheme))
        try:
            rival = rivals_restarts.start()
        except NumericalError:
            continue
        if 0 < rival.cost_left() < WORTH_CHANGING * best.cost_left():
            restarts = rivals_restarts
            best = rival
    return restarts.run_to_end(best, functools.partial(control_if_it_pays, request=request))
