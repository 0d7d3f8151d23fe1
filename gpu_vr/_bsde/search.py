"""Refine a BSDE's steps, paths and basis until y0 has a requested error.

Nested levels, each with its own fit, settle the time step and the sampling. The fit's own error shows in the variance
of the hedged paths: the time step's share of that halves with the step, and the rest is the fit's.
"""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.basis import Basis
from gpu_vr._bases.splines import RICHNESSES
from gpu_vr._bsde.problem import Bsde
from gpu_vr._bsde.value_fit import BsdeScene, ValueFit
from gpu_vr._chain.chain import Chain
from gpu_vr._diagnostics.rare_events import may_have_rare_branches, rare_branches
from gpu_vr._diagnostics.resolution import resolution_of
from gpu_vr._levels import obstacles
from gpu_vr._levels.controller import Limits, Refinement
from gpu_vr._levels.coupled import LevelFailed
from gpu_vr._levels.nested import Nest
from gpu_vr._model.grid import TimeGrid
from gpu_vr._sampling.sample_size import carriers
from gpu_vr._tracing.graph import TIME, evaluate
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run

# Of the error. They leave a margin, as what a hedge leaves has heavy tails, and the paths here are few.
_FIT_SHARE, _LEVELS_SHARE = 0.4, 0.7
_UNSEEN_SHARE = 0.05  # of the finest level's variance, which may be the fit's although it seems to fall
_Y_SHARE = 0.25  # of the root of that variance, for the error in y: most of z's varies too fast to add up
_FALLS = 0.8  # of the level below's variance; a step in the terminal condition gives 0.71
_SMALL_RESIDUAL, _LARGE_RESIDUAL = 0.04, 0.1  # that are worth a richer basis, and a miss, if they do not fall
_JUDGING_PATHS = 4096  # before a variance counts against a basis
_FIRST_BUDGET, _BUDGET_GROWTH = 2e8, 1.6  # modelled, between looks at the fit
_PILOT_SHARE = 0.25  # of a level's training, for its pilot
_COSTLY_BASIS = 50  # functions, beyond which a richer one is tried only if it is likely to do
_CARRIERS, _MOST_TOPPED_UP = 200, 1 << 15  # paths
_MORE_PATHS, _MOST_TRAINING_PATHS = 4, 1 << 15  # after a fit has failed
_DIVERGED = 2  # a residual that no hedge at all would beat
_PROBED_PATHS = 128
_LONGEST_FIRST_GRID = 512  # steps; where a fit still fails there, the fault is the problem's


class FittedNest(Nest):
    """Its levels' paths are hedged and tilted by fits on their own grids."""

    def __init__(self, fit: ValueFit, first: TimeGrid) -> None:
        self.fit = fit
        self.table: Callable[[int], np.ndarray] = cache(lambda k: fit.table(self.grid(k)))
        super().__init__(fit.run, fit.scene.problem, first, "sobol")

    def _chain(self, k: int) -> Chain:
        """Only its grid is the level's. The programs come from the fit, which builds their graphs once."""
        chain = copy.copy(self.fit.scene.chain)
        chain.grid, chain.steps = self.grid(k), self.grid(k).steps
        return chain

    def _sampler(self, k: int) -> Sampler:
        try:
            table = self.table(k)
        except NumericalError as error:
            raise LevelFailed(k + 1, error) from None
        return Sampler(
            self.fit.test_program(self.grid(k)), self.run.dtype, self.run.seed, Purpose.LEVEL.stream(), table
        )

    def _orientation(self) -> None:
        """The hedge has taken what the leading directions would."""

    def set_up_cost(self, k: int) -> float:
        return _PILOT_SHARE * self.fit.costs[self.grid(k)]

    def stable_step(self, k: int) -> None:
        """Nothing here is cheap beside a level's own training, so an unstable one is left to show in its mean."""

    @property
    def spent(self) -> float:
        return super().spent + sum(self.fit.costs.values())

    def at_the_start(self, k: int) -> np.ndarray:
        """The fitted y and z."""
        return self.fit.evaluated(self.table(k)[:1], self.fit.model.start[:, None, None]).ravel()


def _curvature_bias(nest: FittedNest, k: int, y_error: float, z_error: float) -> float:
    """How far the driver is from its tangent plane at such errors, over pilot paths and in time."""
    fit, cloud, grid = nest.fit, nest.fit.scene.cloud, nest.grid(k)
    rows = nest.table(k)[np.minimum(np.rint(grid.position(cloud.times)).astype(int), grid.steps - 1)]
    weights = np.diff(cloud.times, prepend=0)
    counted = weights > weights.max() / 4
    x, rows = cloud.states[:, counted, :_PROBED_PATHS], rows[counted]
    with np.errstate(all="ignore"):
        y, *z = values = fit.evaluated(rows, x)
        along = np.nan_to_num(values[1:] / np.linalg.norm(z, axis=0), nan=len(z) ** -0.5)
        y_signs, z_signs = np.array([[0, 1, -1, 1, -1], [0, 1, -1, -1, 1]])[..., None, None]
        moved = [y + y_signs * y_error, *(values[1:, None] + z_signs * z_error * along[:, None])]
        centre, *others = evaluate([fit.bsde.driver], [*x, *moved], {TIME: rows[:, :1]})[0]
        gaps = np.maximum(*(np.abs((a + b) / 2 - centre) for a, b in (others[:2], others[2:])))
    return float(np.nan_to_num(gaps).mean(axis=1) @ weights[counted] / weights[counted].sum() * grid.T)


class Verdict(NamedTuple):
    bias: float  # that the fit may add
    lasting_bias: float  # the part of it that finer steps would leave
    residual: float  # on the tilted paths
    falls: bool
    stalls: bool  # whether the variance that the second-order control leaves has stopped falling


def _verdict(refinement: Refinement, nest: FittedNest, allowed: float) -> Verdict:
    top = refinement.top
    (most, spread, variance), (most_before, _, before) = (nest.level(k).moments.variance for k in (top, top - 1))
    # With the second-order control, the step's share may fall twice as fast. Either variance bounds the fit's.
    floors = np.maximum([2 * variance - before, (4 * most - most_before) / 3], 0)
    doubts, value = _UNSEEN_SHARE * np.array([variance, most]), nest.level(top).moments.mean[0]
    lasting = min(*floors, most)
    offset = abs(nest.at_the_start(top)[0] - value)

    def bias(squares: float, offset: float) -> float:
        return _curvature_bias(
            nest, top, math.hypot(math.sqrt(squares), offset) * _Y_SHARE, math.sqrt(squares / nest.grid(0).T)
        )

    residual = math.sqrt(variance / (spread or nest.level(0).moments.mean[0] ** 2 or 1))
    whole, falls = bias(min(*(floors + doubts), most), offset), variance <= _FALLS * before
    falls = falls or variance <= _FALLS**2 * nest.level(top - 2).moments.variance[-1]  # one ratio is noisy
    return Verdict(
        whole,
        bias(lasting, 0) if whole > allowed else 0,
        residual,
        falls,
        most > _FALLS * most_before and most > _FALLS**2 * nest.level(top - 2).moments.variance[0],
    )


def _topped_up(refinement: Refinement) -> bool:
    """What a hedge leaves has heavy tails, so each level in use gets paths until enough carry its variance."""
    before = refinement.nest.spent
    for level, _, _ in refinement.terms(0):
        if 0 < carriers(level.moments, slice(1))[0] < _CARRIERS and level.paths < min(_MOST_TOPPED_UP, refinement.cap):
            level.extend(2 * level.paths)
            if level is not refinement.first:
                refinement.nest.level(level.number - 1).extend(level.paths)
    return refinement.nest.spent > before


class Outcome(NamedTuple):
    refinement: Refinement
    nest: FittedNest
    fit_bias: float
    failure: str  # of the basis, or nothing


class _Search:
    def __init__(self, run: Run, bsde: Bsde, first: TimeGrid, own: Basis | None, limits: Limits) -> None:
        self.first, self.allowed = first, _FIT_SHARE * limits.rmse
        self.limits = limits._replace(rmse=_LEVELS_SHARE * limits.rmse, looks=False)
        highest = int(math.log2(limits.max_steps // first.steps))
        halvings, self.is_resolved = resolution_of(bsde.as_expectation(with_driver=True), first, highest)
        for _ in range(halvings if self.is_resolved else 0):
            self.first = self.first.halved()
        self.last_bias = math.inf
        self.scene = BsdeScene(run, bsde, self.first, own)
        found = rare_branches(run, self.scene.chain) if may_have_rare_branches(self.scene.chain) else []
        self.branches = [each._replace(size=np.array([bsde.amplified(each.size[0])])) for each in found if each.size[0]]

    def _is_poor(self, verdict: Verdict, is_plainest: bool) -> bool:
        """The plainest basis is soon given up, as a richer one costs less than finding out by finer steps."""
        if verdict.falls:
            return (is_plainest or verdict.stalls) and verdict.lasting_bias > self.allowed
        return verdict.bias > self.allowed or verdict.residual > _SMALL_RESIDUAL

    def _judged(self, refinement: Refinement, nest: FittedNest, is_plainest: bool) -> Verdict:
        if self._is_poor(verdict := _verdict(refinement, nest, self.allowed), is_plainest):
            for k in range(refinement.top, refinement.top - 2, -1):
                nest.level(k).extend(min(_JUDGING_PATHS, refinement.cap))
            return _verdict(refinement, nest, self.allowed)
        return verdict

    def _is_promising(self, fit: ValueFit, verdict: Verdict) -> bool:
        """Whether a richer basis would do, if it gained as much again as the last one did."""
        before, self.last_bias = self.last_bias, verdict.bias
        return len(fit.functions) < _COSTLY_BASIS or verdict.bias**2 <= self.allowed * before

    def _with_basis(self, fit: ValueFit, is_plainest: bool, is_richest: bool) -> Outcome | None:
        """None if a richer basis is called for."""
        nest = FittedNest(fit, self.first)
        refinement, budget = Refinement(nest, self.limits, 0, self.branches), _FIRST_BUDGET
        if not self.is_resolved:
            refinement.obstacle = obstacles.too_fast(self.limits.max_steps)
        while True:
            is_done = refinement.advance(budget := max(nest.spent, budget) * _BUDGET_GROWTH)
            verdict = self._judged(refinement, nest, is_plainest)
            is_poor = self._is_poor(verdict, is_plainest)
            if is_poor and not is_richest and self._is_promising(fit, verdict):
                return None
            if is_poor and (verdict.bias > self.allowed or verdict.residual > _LARGE_RESIDUAL):
                cause = obstacles.too_poor() if verdict.residual < _DIVERGED else obstacles.too_wild()
                return Outcome(refinement, nest, verdict.bias, cause)
            if is_done and not refinement.obstacle and _topped_up(refinement):
                continue
            if is_done and (verdict.bias <= self.allowed or refinement.obstacle):
                return Outcome(refinement, nest, verdict.bias, "")
            if is_done and refinement.top == refinement.highest:
                return Outcome(refinement, nest, verdict.bias, obstacles.too_coarse(self.limits.max_steps))
            if is_done:
                refinement.refine()

    def run(self) -> Outcome:
        for richness in RICHNESSES:
            fit = ValueFit(self.scene, richness)
            while True:
                try:
                    outcome = self._with_basis(fit, richness is RICHNESSES[0], richness is RICHNESSES[-1])
                    break
                except LevelFailed as failure:
                    if self.first.steps << failure.usable > min(_LONGEST_FIRST_GRID, self.limits.max_steps // 2):
                        raise failure.error from None
                    # A noisy tail may have fed on itself.
                    fit.paths = min(_MORE_PATHS * fit.paths, max(fit.paths, _MOST_TRAINING_PATHS))
                    for _ in range(failure.usable):
                        self.first = self.first.halved()
            if outcome:
                return outcome
        raise AssertionError("the richest basis always has an outcome")


def search(run: Run, bsde: Bsde, first: TimeGrid, own: Basis | None, limits: Limits) -> Outcome:
    return _Search(run, bsde, first, own, limits).run()
