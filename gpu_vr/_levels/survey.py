"""What is found out about a problem before any level is sampled. It is done once a call, with that call's pilot."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_vr._chain.chain import ChainBuilder, chains_of
from gpu_vr._chain.pilot import PILOT_STEPS, Pilot
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._diagnostics.exactness import is_exact
from gpu_vr._diagnostics.rare_events import may_have_rare_events, rare_events
from gpu_vr._diagnostics.resolution import resolving_grid
from gpu_vr._diagnostics.stability import stable_step
from gpu_vr._diagnostics.time_scales import NO_TIME_SCALES, TimeScales, time_scales
from gpu_vr._levels import obstacles
from gpu_vr._model.grid import TimeGrid
from gpu_vr._qmc.wide_pilot import events_along_paths, events_in_tails
from gpu_vr.host.run import Run

_UNRESOLVED_LEVELS = 2  # that are kept below the first resolved one. They may still be cheap controls for those above.
_LONGEST_LEAP = 4  # halvings from one pilot's grid to the next, since paths on too coarse a grid overstate the rates
_MOST_PILOTS = 8
_PATHS_FOR_SCALES = 1024  # more than the points at which rates are measured
_FEW_ALIVE = 0.01  # of the paths


@dataclass(frozen=True, eq=False)
class Survey:
    problem: Problem
    chain: ChainBuilder  # of the levels
    first: TimeGrid
    pilot: Pilot
    is_exact: bool  # on the first grid, so that no other level is needed
    resolving_steps: int | None  # of the coarsest level that shows every function of time, if any does
    scales: TimeScales
    rare_events: Callable[[], list[RareEvent]]  # they are sought on the first call
    may_drop_levels: bool = True  # that are unstable, or whose paths fail

    @classmethod
    def of(
        cls,
        run: Run,
        problem: Problem,
        first: TimeGrid,
        max_steps: int,
        chain: ChainBuilder | None = None,
        may_be_exact: bool = True,
        may_drop_levels: bool = True,
    ) -> "Survey":
        """``chain`` is for a problem whose chains are not its plain ones. An earlier fit must keep the first grid."""
        chain = chain or chains_of(problem)
        resolving = resolving_grid(problem, first, max_steps)
        exact = may_be_exact and resolving is first and is_exact(problem, first)
        if exact:
            pilot = Pilot(run, chain(first, 0))
            scales = NO_TIME_SCALES
        else:
            least_halvings = first.halvings_to(max(PILOT_STEPS, (resolving or first).steps))
            pilot, graded, scales = _sound_pilot(run, problem, chain, first, least_halvings, max_steps, may_drop_levels)
            if graded is not first:
                first = graded
                resolving = resolving_grid(problem, first, max_steps)
        if problem.jumps_in_a_loop:
            problem = replace(problem, turns_a_path=pilot.turns_a_path)
            chain = chains_of(problem)
        if may_drop_levels:
            first = first.halved(_unresolved_halvings(first, scales.to_resolve, max_steps))

        events = functools.cache(functools.partial(rare_events_of, pilot))
        resolving_steps = resolving.steps if resolving else None
        return cls(problem, chain, first, pilot, exact, resolving_steps, scales, events, may_drop_levels)

    @property
    def run(self) -> Run:
        return self.pilot.run

    @functools.cached_property
    def events_in_tails(self) -> list[RareEvent]:
        """For a sample whose variance rests on a few paths: what far wider draws find."""
        return list(events_in_tails(self.pilot))

    def resolved_level(self, first: TimeGrid) -> int:
        """The coarsest that shows all functions of time, and resolves the model's time scales."""
        return first.halvings_to(max(self.resolving_steps or 1, self.scales.to_resolve))

    def obstacle(self, first: TimeGrid, max_steps: int) -> str:
        """Why no level within the cap will do, or nothing."""
        if not self.resolving_steps:
            return obstacles.too_fast(max_steps)
        if first.halvings_to(self.scales.to_resolve) >= max(first.halvings_within(max_steps), 1):
            return obstacles.unresolved(self.scales.to_resolve, max_steps)
        return ""


def rare_events_of(pilot: Pilot) -> list[RareEvent]:
    if not may_have_rare_events(pilot.chain, thoroughly=True):
        return []
    return [*rare_events(pilot), *events_along_paths(pilot)]


def _unresolved_halvings(first: TimeGrid, resolving_steps: float, max_steps: int) -> int:
    """How many of the coarsest levels are too far from resolved to be worth sampling."""
    resolved = min(first.halvings_to(resolving_steps), first.halvings_within(max_steps) - 1)
    return max(resolved - _UNRESOLVED_LEVELS, 0)


def _graded(first: TimeGrid, pilot: Pilot) -> tuple[TimeGrid, int]:
    """Where nearly all paths soon leave a barrier, the steps double in length from that time up to T.

    Returns that grid, and its number of steps up to that time.
    """
    is_over = pilot.survival.mean(axis=1) < _FEW_ALIVE
    life = pilot.times_from_start[is_over.argmax()] if is_over.any() else first.T
    doublings = int(np.log2(first.T / life))
    if doublings < 2:
        return first, first.steps
    graded = first.with_dates(first.T / 2.0 ** np.arange(1, doublings + 1))
    return graded, int(graded.nearest(np.array([first.T / 2**doublings]))[0])


def _sound_pilot(
    run: Run, problem: Problem, chain: ChainBuilder, first: TimeGrid, halvings: int, max_steps: int, may_grade: bool
) -> tuple[Pilot, TimeGrid, TimeScales]:
    """A pilot whose paths are like the SDE's, the first grid that suits them, and their time scales on it.

    A pilot that does not resolve its own time scales, or whose steps are unstable, gives way to one on a finer grid.
    """
    graded = first
    for _ in range(_MOST_PILOTS):
        most = max(graded.halvings_within(max_steps), 0)
        halvings = min(halvings, most)
        pilot = Pilot(run, chain(graded.halved(halvings), 0))
        some = pilot.first(_PATHS_FOR_SCALES)
        scales = time_scales(problem, graded, some)
        if may_grade and problem.terms.inside:
            regraded, living_steps = _graded(first, some)
            if regraded.steps != graded.steps and PILOT_STEPS * regraded.steps <= max_steps:
                graded = regraded
                halvings = max(int(np.ceil(np.log2(PILOT_STEPS / living_steps))), 0)
                continue
        wanted = graded.halvings_to(scales.to_resolve)
        step = stable_step(pilot.chain, pilot) if problem.scheme.name != "auto" and halvings < most else None
        if step:
            wanted = max(wanted, halvings + 1, graded.halvings_to(graded.steps * graded.dts.max() / step))
        if min(wanted, most) <= halvings:
            break
        halvings = min(wanted, halvings + _LONGEST_LEAP)
    return pilot, graded, scales
