"""Rare ways for a path under a barrier to end: at a boundary that few reach, or alive at T where nearly all leave.

Such a chance may be small because of the start's nearness to a boundary, so wider draws would not show it.
"""

from collections.abc import Iterator

import numpy as np

from gpu_vr._chain.pilot import Pilot
from gpu_vr._diagnostics.barrier_rates import on_the_boundary
from gpu_vr._diagnostics.dormant_nodes import RARE_CHANCE, RareEvent
from gpu_vr._floats import finite_or_zero
from gpu_vr._tracing.graph import TIME, evaluate, inputs

_POINTS = 64  # of the pilot's last ones, at which the payments are compared
_TAIL_CHANCES = 10 * RARE_CHANCE, RARE_CHANCE  # of being alive, between which its fall is measured


def _chance_of_lasting(pilot: Pilot) -> float:
    """Up to T, if survival goes on falling as a power of time. It falls no slower than beside a single boundary."""
    alive = pilot.survival.mean(axis=1)
    early, late = np.interp(np.negative(_TAIL_CHANCES), -alive, pilot.times_from_start)
    power = max(np.log(np.divide(*_TAIL_CHANCES)) / np.log(late / early), 0.5)
    return float(RARE_CHANCE * (late / pilot.chain.grid.T) ** power)


def rare_endings(pilot: Pilot) -> Iterator[RareEvent]:
    problem = pilot.chain.problem
    terms = problem.terms
    if not terms.inside or pilot.chain.derivatives:
        return
    states = pilot.final_states[: len(problem.x), :_POINTS]
    known = {TIME: np.float64(pilot.chain.grid.T)}
    by_boundary = [on_the_boundary(problem.model, boundary, states, known) for boundary in terms.inside]
    rebates = np.array([finite_or_zero(evaluate(terms.rebate, points, known)).mean(axis=1) for points in by_boundary])
    if len(terms.inside) > 1 and inputs(terms.rebate, "x"):
        yield RareEvent(np.ptp(rebates, axis=0), likely=0.0, possible=RARE_CHANCE)
    if pilot.survival[1].mean() > 0 and pilot.survival[-1].mean() < RARE_CHANCE:
        gaps = finite_or_zero(evaluate(terms.payoff, states, known)).mean(axis=1) - rebates
        yield RareEvent(np.abs(gaps).max(axis=0), likely=0.0, possible=_chance_of_lasting(pilot))
