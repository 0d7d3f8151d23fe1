"""Find a basis with which a BSDE's y0 has a requested error.

The multilevel controller settles the time step and the sampling. It is stopped now and then to judge the fit, and a
basis that proves too poor gives way to the next richer one.
"""

import contextlib
import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.basis import Basis
from gpu_vr._bases.splines import SplineSize
from gpu_vr._bsde.basis import BsdeBasis
from gpu_vr._bsde.fit_error import FitError, fit_error
from gpu_vr._bsde.fitted_levels import FittedLevels
from gpu_vr._bsde.problem import Bsde
from gpu_vr._bsde.value_fit import MOST_PATHS, ValueFit
from gpu_vr._chain.chain import Chain
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._diagnostics.rare_events import may_have_rare_events, rare_events
from gpu_vr._diagnostics.resolution import resolving_grid
from gpu_vr._diagnostics.time_scales import RESOLVED, TimeScales, time_scales
from gpu_vr._levels import obstacles
from gpu_vr._levels.controller import Controller
from gpu_vr._levels.first_grid import ROOM_FOR_LEVELS
from gpu_vr._levels.levels import LevelFailed
from gpu_vr._levels.restarts import grid_after
from gpu_vr._levels.settings import FASTEST, FINE_STEPS, Target
from gpu_vr._levels.survey import Survey
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.sample_size import PATIENCE, effective_size
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.run import Run

# The bases, from plain to rich, each with its fewest training paths.
BASES = (
    (SplineSize(functions=8, products=10, outer_knots=2.5, takes_others=False), 2048),
    (SplineSize(functions=16, products=24, outer_knots=2.9, takes_others=False), 4096),
    (SplineSize(functions=16, products=110, outer_knots=3.1), 8192),
    (SplineSize(functions=32, products=240, outer_knots=3.3), 16384),
)
_SETTINGS = replace(FASTEST, looks_ahead=False)  # a far finer grid would need a fit of its own

# Shares of the error. They leave a margin, as what a hedge leaves has heavy tails, and the paths here are few.
_FIT_SHARE = 0.4
_LEVELS_SHARE = 0.7

# Residuals that do not fall with the step.
_POOR_RESIDUAL = 0.04  # this is worth a richer basis
_FAILED_RESIDUAL = 0.1  # and this a miss, if there is none
_DIVERGED_RESIDUAL = 2  # no hedge at all would beat it

_FIRST_BUDGET = 2e8  # modelled. The fit is judged each time that the cost has grown by the next factor.
_BUDGET_GROWTH = 1.6
_JUDGING_PATHS = 4096  # before a variance counts against a basis
_COSTLY_BASIS = 50  # functions, beyond which a richer one is tried only if it is likely to do
_ENOUGH_EFFECTIVE_PATHS = 200  # for a level's variance, unless that takes more than a fit's training paths

_TOO_POOR = (
    "the residual does not fall as the step does, so the basis is too poor. Add what the solution depends on, as in "
    "basis=Basis(lambda t, x: [...])"
)
_DIVERGED = (
    "the fit is worse than none, as happens when the driver's slope in z carries the solution in from where no path "
    "goes. Move that slope into the SDE's drift, or use Strata with a box"
)


class Found(NamedTuple):
    controller: Controller
    levels: FittedLevels
    fit_bias: float
    failure: str = ""  # of the basis
    drops_given_basis: bool = False


def _rare_events(basis: BsdeBasis) -> list[RareEvent]:
    events = rare_events(basis.pilot) if may_have_rare_events(basis.chain) else []
    return [event._replace(size=np.array([basis.bsde.amplified(event.size[0])])) for event in events if event.size[0]]


def _resolving_basis(
    run: Run, bsde: Bsde, first: TimeGrid, given: Basis | None, max_steps: int
) -> tuple[BsdeBasis, TimeScales]:
    """A basis whose pilot resolves the SDE's time scales, and those. The driver's slope in y is one more."""
    grid = first
    while True:
        basis = BsdeBasis(run, bsde, grid, given)
        scales = time_scales(bsde.without_driver, first, basis.pilot)
        if min(scales.to_resolve, max_steps // ROOM_FOR_LEVELS) <= basis.chain.steps:
            return basis, scales._replace(to_resolve=max(scales.to_resolve, basis.rate_in_y * first.T / RESOLVED))
        grid = first.halved(first.halvings_to(min(scales.to_resolve, ROOM_FOR_LEVELS * basis.chain.steps)))


def _add_paths_for_tails(controller: Controller) -> bool:
    """What a hedge leaves has heavy tails, so each level in use gets paths until enough carry its variance."""
    levels = controller.levels
    spent = levels.spent
    for term in controller.terms():
        (size,) = effective_size(term.sample.moments, slice(1))
        if 0 < size < _ENOUGH_EFFECTIVE_PATHS and term.sample.paths < min(MOST_PATHS, levels.cap):
            levels.extend(term, 2 * term.sample.paths)
    return levels.spent > spent


class _Search:
    def __init__(self, run: Run, bsde: Bsde, first: TimeGrid, given: Basis | None, target: Target) -> None:
        self.target = target._replace(tolerance=target.tolerance.map(lambda error: _LEVELS_SHARE * error))
        self.allowed_bias = math.inf  # from the fit, once there is a value for a relative tolerance
        resolving = resolving_grid(bsde.with_driver_as_reward, first, target.max_steps // ROOM_FOR_LEVELS)
        self.first = resolving or first
        self.basis, scales = _resolving_basis(run, bsde, self.first, given, target.max_steps)
        most = self.first.halvings_within(max(target.max_steps // ROOM_FOR_LEVELS, self.first.steps))
        self.first = self.first.halved(min(self.first.halvings_to(scales.to_resolve), most))
        self.survey = Survey(
            problem=bsde.without_driver,
            chain=functools.cache(self._chain),
            first=self.first,
            pilot=self.basis.pilot,
            is_exact=False,
            resolving_steps=resolving.steps if resolving else None,
            scales=scales,
            rare_events=functools.cache(lambda: _rare_events(self.basis)),
        )
        self._last_poor_bias = math.inf
        self._given_up: list[Found] = []  # for a quicker basis; one may still be the best when the time is up

    def _chain(self, grid: TimeGrid, jump_span: int) -> Chain:
        """Only its grid is the level's own. The programs come from the fit, which builds their graphs once."""
        return replace(self.basis.chain, grid=grid)

    def _is_poor(self, error: FitError, is_plainest: bool) -> bool:
        """The plainest basis is soon given up, as a richer one costs less than finding out by finer steps."""
        if error.falls:
            return (is_plainest or error.stalls) and error.lasting_bias > self.allowed_bias
        return error.bias > self.allowed_bias or error.residual > _POOR_RESIDUAL

    def _judged(self, levels: FittedLevels, finest: int, is_plainest: bool) -> FitError:
        error = fit_error(levels, finest, self.allowed_bias)
        if not self._is_poor(error, is_plainest):
            return error
        for k in (finest, finest - 1):
            levels.own_value(k).extend(min(_JUDGING_PATHS, levels.cap))
        return fit_error(levels, finest, self.allowed_bias)

    def _is_richer_basis_promising(self, fit: ValueFit, error: FitError) -> bool:
        """Whether it would do, if it gained as much again as the last one did."""
        gain = error.bias / self._last_poor_bias if self._last_poor_bias else math.inf
        self._last_poor_bias = error.bias
        return len(fit.functions) < _COSTLY_BASIS or error.bias * gain <= self.allowed_bias

    def _has_cheap_successor(self, number: int) -> bool:
        """A long run takes it: it costs little more on a path, and leaves less variance and less error of the fit."""
        return number + 1 < len(BASES) and len(ValueFit(self.basis, *BASES[number + 1]).functions) < _COSTLY_BASIS

    def _with_fit(self, fit: ValueFit, number: int) -> Found | None:
        """None if a richer basis is called for. ``number`` is this one's among ``BASES``."""
        is_plainest = number == 0
        is_richest = number == len(BASES) - 1
        levels = FittedLevels(self.survey, self.first, self.target, fit)
        controller = Controller(levels, _SETTINGS)
        budget = _FIRST_BUDGET
        while True:
            budget = max(levels.spent, budget) * _BUDGET_GROWTH
            is_done = controller.advance(budget)
            self.allowed_bias = _FIT_SHARE / _LEVELS_SHARE * float(np.min(levels.tolerances))
            error = self._judged(levels, controller.finest, is_plainest)
            found = Found(controller, levels, error.bias)
            if levels.deadline.has_passed and (controller.obstacle or not is_done):
                best = min(
                    [*self._given_up, found], key=lambda each: each.controller.squared_error() + each.fit_bias**2
                )
                return best._replace(failure=obstacles.out_of_time(self.target.max_seconds))
            if not is_done and levels.spent + controller.cost_left() > PATIENCE and self._has_cheap_successor(number):
                self._given_up.append(found)
                return None
            if self._is_poor(error, is_plainest):
                if not is_richest and self._is_richer_basis_promising(fit, error):
                    return None
                if error.bias > self.allowed_bias or error.residual > _FAILED_RESIDUAL:
                    is_carried_off = error.residual >= _DIVERGED_RESIDUAL and fit.bsde.driver_reads_z
                    return found._replace(failure=_DIVERGED if is_carried_off else _TOO_POOR)
            if not is_done:
                continue
            if controller.obstacle:
                return found
            if _add_paths_for_tails(controller):
                continue
            if error.bias <= self.allowed_bias:
                return found
            if controller.finest == levels.highest:
                steps = self.target.max_steps
                return found._replace(
                    failure=f"the fit's error is too large within max_steps={steps:,}. Raise that cap"
                )
            controller.add_level()

    def with_basis(self, number: int) -> Found | None:
        """A fit that fails starts again on a finer grid and more paths, as a noisy tail may have fed on itself."""
        fit = ValueFit(self.basis, *BASES[number])
        while True:
            try:
                return self._with_fit(fit, number)
            except LevelFailed as failure:
                most_steps = min(FINE_STEPS // 2, self.target.max_steps // ROOM_FOR_LEVELS)
                self.first = grid_after(failure, self.first, most_steps, self.survey)
                fit.paths = max(fit.paths, min(4 * fit.paths, MOST_PATHS))


def _first_that_does(run: Run, bsde: Bsde, first: TimeGrid, given: Basis | None, target: Target) -> Found:
    attempts = _Search(run, bsde, first, given, target)
    return next(filter(None, map(attempts.with_basis, range(len(BASES)))))


def search(run: Run, bsde: Bsde, first: TimeGrid, given: Basis | None, target: Target) -> Found:
    """``given`` is the user's own basis, whose functions join each of ours.

    If the fit fails with it, it is left out.
    """
    if given is None:
        return _first_that_does(run, bsde, first, None, target)
    try:
        found = _first_that_does(run, bsde, first, given, target)
    except NumericalError:
        return _first_that_does(run, bsde, first, None, target)._replace(drops_given_basis=True)
    if not found.failure or found.levels.deadline.has_passed:
        return found
    with contextlib.suppress(NumericalError):
        without = _first_that_does(run, bsde, first, None, target)
        if not without.failure:
            return without._replace(drops_given_basis=True)
    return found
