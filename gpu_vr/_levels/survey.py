"""What is found out about a problem before any level is sampled. It is done once a call, with that call's pilot."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from gpu_vr._chain.chain import ChainBuilder, chains_of
from gpu_vr._chain.pilot import PILOT_STEPS, Pilot
from gpu_vr._chain.problem import Problem
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._diagnostics.exactness import is_exact
from gpu_vr._diagnostics.rare_events import may_have_rare_events, rare_events
from gpu_vr._diagnostics.resolution import resolving_grid
from gpu_vr._diagnostics.stability import stable_step
from gpu_vr._model.grid import TimeGrid
from gpu_vr.host.run import Run


@dataclass(frozen=True, eq=False)
class Survey:
    problem: Problem
    chain: ChainBuilder  # of the levels
    first: TimeGrid
    pilot: Pilot
    is_exact: bool  # on the first grid, so that no other level is needed
    resolving_steps: int | None  # of the coarsest level that shows every function of time, if any does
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
    ) -> "Survey":
        """``chain`` is for a problem whose chains are not its plain ones."""
        chain = chain or chains_of(problem)
        resolving = resolving_grid(problem, first, max_steps)
        exact = may_be_exact and resolving is first and is_exact(problem, first)
        pilot = Pilot(run, chain(first, 0)) if exact else _stable_pilot(run, chain, resolving or first, max_steps)

        @functools.cache
        def events() -> list[RareEvent]:
            return rare_events(pilot) if may_have_rare_events(pilot.chain, thoroughly=True) else []

        return cls(problem, chain, first, pilot, exact, resolving.steps if resolving else None, events)

    @property
    def run(self) -> Run:
        return self.pilot.run

    def with_scheme(self, scheme: str) -> "Survey":
        """For another scheme that is not exact. The pilot stands for the SDE itself, so it serves that one too."""
        problem = self.problem.with_scheme(scheme)
        return replace(self, problem=problem, chain=chains_of(problem), is_exact=False)


def _stable_pilot(run: Run, chain: ChainBuilder, coarsest: TimeGrid, max_steps: int) -> Pilot:
    """A pilot whose paths are like the SDE's. One whose own steps prove unstable gives way to one on a finer grid."""
    most = max(coarsest.halvings_within(max_steps), 0)
    halvings = min(coarsest.halvings_to(PILOT_STEPS), most)
    while True:
        pilot = Pilot(run, chain(coarsest.halved(halvings), 0))
        step = stable_step(pilot.chain, pilot) if halvings < most else None
        if step is None:
            return pilot
        halvings = min(coarsest.halvings_to(coarsest.steps * coarsest.dts.max() / step), most)
