"""What a sweep needs to know of the solver that it serves."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpu_vr._chain.chain import ChainBuilder, chains_of
from gpu_vr._chain.pilot import Pilot
from gpu_vr._chain.problem import Problem
from gpu_vr._levels.settings import Target
from gpu_vr._model.grid import TimeGrid
from gpu_vr._results.estimate import Estimate
from gpu_vr._sampling.goal import Goal
from gpu_vr._sampling.variance_reduction import Request
from gpu_vr._schemes.custom import Scheme
from gpu_vr._tracing.graph import Node
from gpu_vr._tracing.variables import Rebinding
from gpu_vr.host.run import Run

Steps = int | np.ndarray


@dataclass(frozen=True)
class Task:
    """The defaults are those of a plain mean. Each of the payoff's values has one or more *quantities*."""

    to_error: bool  # or else on a given grid
    request: Request
    sampler: str | None
    scheme: str | Scheme  # as the user gave it

    runs_rows_alone: ClassVar[bool] = True  # by `solve`, where that suits a row better than a batch does

    @property
    def quantities(self) -> int:
        return 1

    @property
    def variables(self) -> list[Node]:
        """Those that it differentiates by."""
        return []

    @property
    def identity(self) -> object:
        """What else tells it from another in a checkpoint."""
        return ()

    @property
    def takes_rows(self) -> bool:
        """A method is trained for one problem at a time."""
        return self.request is None or (self.request == "auto" and self.to_error)

    def takes_times_together(self, problem: Problem) -> bool:
        return True

    def rebound(self, rebind: Rebinding) -> "Task":
        """For a problem that has other variables."""
        return self

    def quantities_of(self, values: list[Node]) -> list[Node]:
        """For values that are not random: the first one's quantities, then the second one's, and so on."""
        return values

    def stepped(self, problem: Problem) -> Problem:
        """The problem, with the step that suits this task."""
        return problem

    def integrated(self, problem: Problem, first: TimeGrid) -> Problem:
        """The problem, with what noise it can do without integrated out."""
        return problem

    def plain_chains(self, problem: Problem) -> ChainBuilder:
        return chains_of(problem)

    def chains(self, plain_chains: ChainBuilder, pilot: Pilot) -> ChainBuilder:
        """Their outputs are in the order of ``quantities_of``."""
        return plain_chains

    def solve(
        self, run: Run, problem: Problem, goal: Target | Goal, steps: Steps | None
    ) -> tuple[Estimate, np.ndarray]:
        """For one problem, with all that a call of its own would do. Also returns the places of the quantities."""
        raise NotImplementedError
