"""A smoothed integrand with its controls and its tilt, as a sampler for each level."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._floats import finite_or_zero
from gpu_vr._qmc.points import Points
from gpu_vr._qmc.smoothing import hermite
from gpu_vr._qmc.smoothing.hermite import Choice, Polynomials
from gpu_vr._qmc.smoothing.integrand import Direction, Integrand
from gpu_vr._qmc.smoothing.preintegration import INTEGRATED_TILT, preintegrated
from gpu_vr._qmc.smoothing.survival import with_one_step_survival
from gpu_vr._tracing.graph import Node
from gpu_vr.host.paths import Program, Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.sobol import FEW_SCRAMBLES, Tilt
from gpu_vr.kernels.interface import Origin


class Estimator(ABC):
    """``chain`` gives a level's chain, and ``name`` says in words what is done to it."""

    name: str
    integrated = 0  # Sobol dimensions, which come before those of the polynomials
    removes_jumps = False

    def __init__(self, run: Run, chain: Callable[[int], Chain], points: Points, polynomials: Polynomials) -> None:
        self.run = run
        self.chain = chain
        self.points = points
        self.polynomials = polynomials
        self._programs: dict[int, Program] = {}
        self._hides_jumps: np.ndarray | bool = False

    @property
    def _leading(self) -> int:
        return self.integrated + self.polynomials.draws

    def _integrand(self, k: int, leading_draws: list[Node]) -> Integrand:
        return Integrand.plain(self.chain(k))

    def _program(self, k: int) -> Program:
        if k not in self._programs:
            chain = self.chain(k)
            noise = replace(chain.noise, leading=self._leading)
            integrand = self._integrand(k, noise.leading_draws)
            self._hides_jumps = self._hides_jumps | integrand.hides_jumps
            values = hermite.controlled(integrand.values, self.polynomials, noise.leading_draws[self.integrated :])
            self._programs[k] = build_program(chain, integrand.start_values, integrand.next_state, values, noise=noise)
        return self._programs[k]

    @property
    def hides_jumps(self) -> np.ndarray | bool:
        """As for an ``Integrand``."""
        self._program(0)
        return self._hides_jumps

    def _drawn(self, k: int, tilt: Tilt, scrambles: int) -> Program:
        """``tilt`` is that of the dimensions after the integrated one."""
        if self.integrated:
            tilt = Tilt(*map(np.append, INTEGRATED_TILT, tilt))
        bridge = replace(self.points.bridge(k, self._leading, tilt), scrambles=scrambles)
        return self._program(k).drawing(Origin.SOBOL, bridge)

    @abstractmethod
    def _tilt_and_coefficients(self, k: int) -> tuple[Tilt, np.ndarray]:
        """The tilt is the same on every level, so that they follow the same paths."""

    def sampler(self, k: int, scrambles: int) -> Sampler:
        tilt, coefficients = self._tilt_and_coefficients(k)
        table = hermite.table_of(tilt, coefficients)
        return Sampler(self._drawn(k, tilt, scrambles), self.run.dtype, self.run.seed, Purpose.LEVEL.stream(), table)

    @cached_property
    def rounding(self) -> np.ndarray | float:
        """What its closed forms lose in the run's precision, for each output. All paths may lose alike."""
        return 0.0

    def events_left(self, events: list[RareEvent]) -> list[RareEvent]:
        """The rare events that these paths must still be seen to meet.

        One in the middle of the leading draws is rarer on wider ones, and weighs more.
        """
        if not events:
            return []
        tilt, _ = self._tilt_and_coefficients(0)
        weight = float(np.prod(tilt.spreads) * np.prod(INTEGRATED_TILT.spreads[: self.integrated]))
        return [RareEvent(each.size * weight, each.likely / weight, each.possible / weight) for each in events]


class WithControls(Estimator):
    """Each level has its own coefficients. The tilt and the terms are chosen on level ``finest``."""

    name = "Hermite controls"

    def __init__(
        self, run: Run, chain: Callable[[int], Chain], points: Points, polynomials: Polynomials, finest: int
    ) -> None:
        super().__init__(run, chain, points, polynomials)
        self._finest = finest
        self._values: dict[int, np.ndarray] = {}

    def _on_training_paths(self, k: int, dtype: str) -> np.ndarray:
        """The integrand times the likelihood ratio, as (output, path)."""
        polynomials = self.polynomials
        program = self._drawn(k, polynomials.training_tilt, FEW_SCRAMBLES)
        table = hermite.table_of(polynomials.training_tilt, np.zeros((program.outputs, polynomials.count)))
        training = Sampler(program, dtype, hermite.TRAINING_SEED, hermite.TRAINING_STREAM, table)
        values = self.run.remembered((training,), lambda: training.pilot(self.run, hermite.TRAINING_PATHS).ravel())
        return finite_or_zero(values).reshape(program.outputs, -1)  # the run itself will meet a failure

    def _training_values(self, k: int) -> np.ndarray:
        if k not in self._values:
            self._values[k] = self._on_training_paths(k, self.run.dtype)
        return self._values[k]

    @cached_property
    def rounding(self) -> np.ndarray | float:
        if self.run.dtype == "float64" or not self.removes_jumps:
            return 0.0
        losses = self._training_values(self._finest) - self._on_training_paths(self._finest, "float64")
        return np.abs(losses.mean(axis=1))[: self.chain(0).outputs]

    @cached_property
    def _choice(self) -> Choice:
        with np.errstate(all="ignore"):
            return self.polynomials.choice(self._training_values(self._finest))

    def _tilt_and_coefficients(self, k: int) -> tuple[Tilt, np.ndarray]:
        if not self.polynomials.draws:
            return self.polynomials.training_tilt, np.zeros(self._program(k).outputs)
        spreads, is_kept = self._choice
        return Tilt(np.zeros_like(spreads), spreads), np.where(
            is_kept, self.polynomials.fit(self._training_values(k)), 0
        )


class Preintegrated(WithControls):
    name = "preintegration with Hermite controls"
    integrated = 1
    removes_jumps = True

    def _integrand(self, k: int, leading_draws: list[Node]) -> Integrand:
        return preintegrated(self.chain(k), Direction(*self.points.direction(k)), leading_draws[0])


class WithSurvival(WithControls):
    name = "one-step survival with Hermite controls"
    removes_jumps = True

    def _integrand(self, k: int, leading_draws: list[Node]) -> Integrand:
        _, axis = self.points.direction(k)
        return with_one_step_survival(self.chain(k), axis) or Integrand.plain(self.chain(k))
