"""What all batches of a kind share: each level's program, its points, and its job."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpu_vr._chain.rows import RowProgram
from gpu_vr._levels.expansion import FOR_TERMS, bridge_of
from gpu_vr._levels.nested import rotation_for
from gpu_vr._levels.settings import FASTEST
from gpu_vr._levels.smoothed import ROUNDING_FACTOR
from gpu_vr._levels.smoothing_trials import can_be_smoothed, may_preintegrate, to_integrate_along
from gpu_vr._model.grid import TimeGrid
from gpu_vr._qmc.points import Points
from gpu_vr._qmc.smoothing.integrand import Direction, Integrand
from gpu_vr._qmc.smoothing.preintegration import INTEGRATED_TILT, preintegrated
from gpu_vr._qmc.wide_pilot import SPREAD_DIMENSIONS
from gpu_vr._sampling.scrambles import MEAN_ROUNDING, ScrambleError, may_jump
from gpu_vr._sweeps.kinds import Kind
from gpu_vr._sweeps.tails import can_be_spread, over_horizons, wide_paths
from gpu_vr.host.rows import RowJob
from gpu_vr.host.run import Purpose
from gpu_vr.host.sobol import Bridge
from gpu_vr.kernels.interface import SCRAMBLES, Origin

_SCRAMBLES = (
    16  # of a run to an error. Fewer converge sooner, but give too rough a spread to stop thousands of rows by.
)


class Grids:
    """Level k halves ``first`` k times."""

    smoothing = ""  # in words: what is done to the payoff, if anything
    settings = FASTEST

    def __init__(self, kind: Kind, first: TimeGrid) -> None:
        self.kind = kind
        self.first = first
        self.chain = kind.chain(first, 0)
        self.is_sobol = kind.sampler == "sobol"
        self.scrambles = _SCRAMBLES if kind.survey and self.is_sobol else SCRAMBLES
        self.error = ScrambleError(self.chain, MEAN_ROUNDING[kind.run.dtype])
        self._jobs: dict[int, RowJob] = {}
        self._wide_jobs: dict[int, RowJob | None] = {}

    @cached_property
    def points(self) -> Points:
        if not (self.kind.survey and self.is_sobol):
            return Points(self.chain, None, self.is_sobol)
        rotation = rotation_for(self.kind.run, self.chain)
        if rotation and len(self.kind.problem.terms.times):  # the weights in time were found for the last alone
            rotation = rotation._replace(time_weights=1.0)
        return Points(self.chain, rotation, True, self.scrambles)

    def program(self, level: int) -> RowProgram:
        return self.kind.program(self.first, level)

    def _bridge(self, level: int) -> Bridge | None:
        return self.points.bridge(level) if self.kind.survey or self.is_sobol else None

    def job(self, level: int, with_scrambles: bool = True) -> RowJob:
        """On a given grid, it has the very paths of a call for one row."""
        if level not in self._jobs:
            run = self.kind.run
            stream = (Purpose.LEVEL if self.kind.survey else Purpose.TEST).stream()
            bridge = self._bridge(level)
            sampler = self.program(level).sampler(run, stream, Origin.SOBOL if bridge else Origin.PHILOX, bridge)
            self._jobs[level] = RowJob(run, replace(sampler, scrambles=SCRAMBLES if with_scrambles else 0))
        return self._jobs[level]

    def _mixture(self, level: int) -> list[np.ndarray]:
        """Sets of directions among a path's draws, for wide paths to be spread along."""
        return over_horizons(self.program(level), self.points.rotation)

    def wide_job(self, level: int) -> RowJob | None:
        if level not in self._wide_jobs:
            program = self.program(level)
            integrated = self.points.direction(level) if self.smoothing else None
            job = (
                wide_paths(self.kind.run, program, self._mixture(level), integrated) if can_be_spread(program) else None
            )
            self._wide_jobs[level] = job
        return self._wide_jobs[level]

    @property
    def may_be_preintegrated(self) -> bool:
        """Closed forms lose too much in float32."""
        kind = self.kind
        is_open = kind.rows.task.to_error and self.is_sobol and kind.run.dtype == "float64" and kind.rows.times == 1
        if kind.expansion or not (is_open and may_preintegrate(self.chain, kind.is_exact)):
            return False
        return can_be_smoothed(self.chain, self.points, kind.is_exact)

    def preintegrated(self) -> "Grids | None":
        """The same with the first Sobol dimension integrated out, where that can be done and judged.

        A jump that is left on a sliver of the paths needs the plain paths beside it, as a call for one problem has.
        """
        if not self.may_be_preintegrated:
            return None
        smoothed = _PreintegratedGrids(self)
        return None if np.any(smoothed.integrand(0).hides_jumps) and may_jump(self.chain) else smoothed


class _ExpansionGrids(Grids):
    """The levels double the terms of a gamma expansion. These already come in the order of their sizes."""

    settings = FOR_TERMS

    def _bridge(self, level: int) -> Bridge:
        assert self.kind.expansion
        return bridge_of(self.kind.expansion, self.kind.chain(self.first, level), self.scrambles)

    def _mixture(self, level: int) -> list[np.ndarray]:
        _, places = np.unique(self._bridge(level).held, return_index=True)
        program = self.program(level)
        return [np.eye(program.chain.steps * program.draws_a_step)[places[:SPREAD_DIMENSIONS]]]


def grids_of(kind: Kind, first: TimeGrid) -> Grids:
    return (_ExpansionGrids if kind.expansion else Grids)(kind, first)


class _PreintegratedGrids(Grids):
    smoothing = "preintegration"

    def __init__(self, plain: Grids) -> None:
        super().__init__(plain.kind, plain.first)
        rotation = to_integrate_along(plain.points.rotation, self.chain)
        self.points = Points(self.chain, rotation, scrambles=self.scrambles, never_halved=self.kind.is_exact)
        self.error = ScrambleError(self.chain, ROUNDING_FACTOR * MEAN_ROUNDING[self.kind.run.dtype])
        self._integrands: dict[int, Integrand] = {}
        self._programs: dict[int, RowProgram] = {}

    def integrand(self, level: int) -> Integrand:
        if level not in self._integrands:
            chain = self.kind.chain(self.first, level)
            (z,) = replace(chain.noise, leading=1).leading_draws
            self._integrands[level] = preintegrated(chain, Direction(*self.points.direction(level)), z, self.kind.swept)
        return self._integrands[level]

    def program(self, level: int) -> RowProgram:
        if level not in self._programs:
            chain = self.kind.chain(self.first, level)
            integrand = self.integrand(level)
            graphs = integrand.start, integrand.next_state, integrand.values
            self._programs[level] = RowProgram(
                chain, self.kind.swept, np.empty(0), *graphs, replace(chain.noise, leading=1)
            )
        return self._programs[level]

    def _bridge(self, level: int) -> Bridge:
        return self.points.bridge(level, leading=1, tilt=INTEGRATED_TILT)
