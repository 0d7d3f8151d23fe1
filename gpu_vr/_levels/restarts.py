"""Start a run over levels again from a finer grid, when its coarse levels are unstable or their paths fail."""

from collections.abc import Callable
from typing import NamedTuple

from gpu_vr._levels.controller import Controller
from gpu_vr._levels.levels import LevelFailed
from gpu_vr._levels.settings import FINE_STEPS
from gpu_vr._levels.survey import Survey
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.variance_reduction import VarianceReduction

_WELL_RESOLVED = 32  # times the steps that resolve the time scales
_LATE_FAILURES = 3  # restarts for paths that fail after a good start. One more, and the fault is the model's.


class Outcome(NamedTuple):
    controller: Controller
    reduction: VarianceReduction


def finished(controller: Controller, add_control: Callable[[Controller], VarianceReduction]) -> Outcome:
    """Give it any control variate, and run it to its end."""
    reduction = add_control(controller)
    controller.advance()
    if reduction.fit and not controller.has_control_variate:
        reduction = reduction._replace(name=f"{reduction.name} did not help, and was dropped")
    return Outcome(controller, reduction)


def grid_after(failure: LevelFailed, first: TimeGrid, max_steps: int, survey: Survey) -> TimeGrid:
    """The first grid to try next. If paths fail even on a fine one, the fault is the model's, and this raises."""
    fine_steps = max(FINE_STEPS, _WELL_RESOLVED * survey.scales.to_resolve)
    most_steps = max_steps if failure.is_unstable else min(max_steps, fine_steps)
    if (first.steps << failure.first_usable) > most_steps:
        raise failure.error from None
    return first.halved(failure.first_usable)


class Restarts:
    """Retries a controller on ever finer first grids. ``begin`` makes one for a grid."""

    def __init__(self, survey: Survey, max_steps: int, begin: Callable[[TimeGrid], Controller]) -> None:
        self.survey = survey
        self.first = survey.first
        self.max_steps = max_steps
        self.begin = begin
        self._late_failures = 0

    def _move_past(self, failure: LevelFailed) -> None:
        if not self.survey.may_drop_levels or self._late_failures > _LATE_FAILURES:
            raise failure.error from None
        self.first = grid_after(failure, self.first, self.max_steps, self.survey)

    def start(self) -> Controller:
        """A controller whose first paths have not failed."""
        while True:
            try:
                return self.begin(self.first)
            except LevelFailed as failure:
                self._move_past(failure)

    def advanced(self, controller: Controller, budget: float) -> Controller:
        """The controller once it has spent so much or is done. If its paths fail, that is a new one."""
        while True:
            try:
                controller.advance(budget)
                return controller
            except LevelFailed as failure:
                self._move_past(failure)
                controller = self.start()

    def run_to_end(self, controller: Controller, add_control: Callable[[Controller], VarianceReduction]) -> Outcome:
        """As ``finished``, but it starts again if paths fail."""
        while True:
            try:
                return finished(controller, add_control)
            except LevelFailed as failure:
                if not failure.is_unstable:
                    self._late_failures += 1
                self._move_past(failure)
                controller = self.start()
