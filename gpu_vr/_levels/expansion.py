"""Levels whose steps are the terms of a gamma expansion. Each level doubles them, and keeps the draws of the first."""

import functools
from dataclasses import replace

from gpu_vr._chain.chain import Chain, chains_of, discretise
from gpu_vr._chain.gamma_expansion import GammaExpansion
from gpu_vr._chain.pilot import PILOT_STEPS, Pilot
from gpu_vr._diagnostics.resolution import resolving_grid
from gpu_vr._diagnostics.time_scales import NO_TIME_SCALES
from gpu_vr._levels.controller import Controller
from gpu_vr._levels.nested import NestedLevels
from gpu_vr._levels.restarts import Outcome
from gpu_vr._levels.settings import FASTEST, Target
from gpu_vr._levels.survey import Survey, rare_events_of
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.variance_reduction import NO_REDUCTION
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.sobol import DIMENSIONS, Bridge
from gpu_vr.kernels.interface import Origin

# The terms that are left have the right mean and variance, and their third cumulant falls as the fifth power of those
# that are drawn. No finer level can show anything else, so none is looked ahead to.
FOR_TERMS = replace(
    FASTEST, usual_rate=2, fastest_rate=3, wavering_rate=3, extrapolates=False, looks_ahead=False, smooths=False
)
_SCRAMBLES = 16  # a few draws carry the variance, which falls nearly as the square of each scramble's points
_ROOM = 64  # times the first steps, that the cap must allow: enough for any error


class ExpansionLevels(NestedLevels):
    def __init__(self, survey: Survey, target: Target, expansion: GammaExpansion) -> None:
        self.expansion = expansion
        super().__init__(survey, survey.first, target, "sobol", _SCRAMBLES)

    def _rotation(self) -> None:
        """The terms already come in the order of their sizes."""

    def _check_stability(self, k: int) -> None:
        """No step depends on the one before."""

    def _sampler(self, k: int) -> Sampler:
        chain = self.chain(k)
        program = chain.program.drawing(Origin.SOBOL, bridge_of(self.expansion, chain, self.scrambles))
        return Sampler(program, self.run.dtype, self.run.seed, Purpose.LEVEL.stream())


def bridge_of(expansion: GammaExpansion, chain: Chain, scrambles: int) -> Bridge:
    dimensions = expansion.dimensions(min(chain.steps, DIMENSIONS // chain.noise.count))
    return Bridge.of_held_draws(dimensions, chain.steps, scrambles)


def survey_of(run: Run, expansion: GammaExpansion, first: TimeGrid, max_steps: int) -> Survey | None:
    """None if the cap on steps leaves its levels no room."""
    conditioned = expansion.conditioned
    problem = expansion.problem()
    resolving = resolving_grid(conditioned, first, max_steps)
    least_steps = max(first.steps, resolving.steps if resolving else max_steps, expansion.alike_terms)
    if _ROOM * least_steps > max_steps:
        return None
    pilot = Pilot(run, discretise(conditioned, first.halved(first.halvings_to(max(PILOT_STEPS, least_steps)))))
    return Survey(
        problem,
        chains_of(problem),
        first,
        pilot,
        is_exact=False,
        resolving_steps=int(least_steps),
        scales=NO_TIME_SCALES,
        rare_events=functools.cache(functools.partial(rare_events_of, pilot)),
    )


def on_gamma_expansion(run: Run, expansion: GammaExpansion, first: TimeGrid, target: Target) -> Outcome | None:
    """None if it has no survey, or if it would lose another release's saved paths."""
    survey = survey_of(run, expansion, first, target.max_steps)
    if survey is None:
        return None
    levels = ExpansionLevels(survey, target, expansion)
    if levels.would_lose_saved_work():
        return None
    controller = Controller(levels, FOR_TERMS)
    controller.advance()
    return Outcome(controller, NO_REDUCTION)
