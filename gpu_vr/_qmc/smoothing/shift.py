"""Importance sampling for a payoff that is rarely paid: shift the first Sobol dimension's draw to where it pays.

Most paths have the same *usual* value. The best law for the draw has the normal density times the size of the departure
from that value. Its mean and spread are measured on a pilot whose draw is spread wide, as in the cross-entropy method.
A payoff in both tails gets a wide spread and no shift.
"""

import math
from collections.abc import Callable

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._diagnostics.dormant_nodes import FOUND_SHARE, RareEvent
from gpu_vr._floats import finite_or_zero
from gpu_vr._qmc.points import Points
from gpu_vr._qmc.smoothing import hermite
from gpu_vr._qmc.smoothing.estimator import Estimator
from gpu_vr._qmc.smoothing.hermite import Polynomials
from gpu_vr._qmc.smoothing.leading_draws import ratios_when_spread, standard_draws
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.sobol import DIMENSIONS, Tilt
from gpu_vr.kernels.interface import CHUNK, SCRAMBLES

SEARCH_SPREAD = 3.5  # the pilot then reaches 12 standard deviations
_PATHS = 8 * CHUNK
_IN_SIGHT = 2.5  # standard deviations: the pilot has some tens of paths beyond
_COVERED = 3.5  # standard deviations of the shifted law: any run has some paths so far out
_NEGLIGIBLE_SHARE = 0.1  # of the error
_JUST_A_CONSTANT = Polynomials(first=0, main=1, degree=0, draws=1)


class Shifted(Estimator):
    """The shift is found on level ``finest``."""

    name = "a shift to where it pays"

    def __init__(self, run: Run, chain: Callable[[int], Chain], points: Points, finest: int) -> None:
        super().__init__(run, chain, points, _JUST_A_CONSTANT)
        self._finest = finest
        self._draws = SEARCH_SPREAD * standard_draws(1, _PATHS, run.seed, Purpose.PILOT.stream(), SCRAMBLES)[0]
        values = self._pilot(others_spread=1)
        self._usual = np.median(values[:, np.abs(self._draws) < 1], axis=1)
        masses = self._masses(values)
        self._first_masses = masses[: chain(0).outputs]
        self._departure = self._first_masses.mean(axis=1).max()
        self._largest_departure = self._departures(values).max()
        self._mean, self._distance = self._mean_and_distance(masses)

    def _pilot(self, others_spread: float) -> np.ndarray:
        """The plain values, as (output, path)."""
        tilt = Tilt(np.zeros(DIMENSIONS), np.append(SEARCH_SPREAD, np.full(DIMENSIONS - 1, others_spread)))
        program = self._drawn(self._finest, tilt, SCRAMBLES)
        unweighted = hermite.table_of(Tilt(np.zeros(1), np.ones(1)), np.zeros(program.outputs))
        sampler = Sampler(program, self.run.dtype, self.run.seed, Purpose.PILOT.stream(), unweighted)
        return self.run.remembered((sampler,), lambda: sampler.pilot(self.run, _PATHS).ravel()).reshape(-1, _PATHS)

    def _departures(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return finite_or_zero(np.abs(values - self._usual[:, None]))

    def _masses(self, values: np.ndarray) -> np.ndarray:
        """Each path's departure, times the likelihood ratio of its first draw."""
        with np.errstate(all="ignore"):
            return self._departures(values) * ratios_when_spread(self._draws, SEARCH_SPREAD)

    def _mean_and_distance(self, masses: np.ndarray) -> tuple[float, float]:
        """The mean and the root mean square of the first draw under the best law, or zeros if no path departs."""
        mass = masses[: self.chain(0).outputs].sum(axis=0)
        if not mass.sum() > 0:
            return 0.0, 0.0
        return float(self._draws @ mass / mass.sum()), math.sqrt(self._draws**2 @ mass / mass.sum())

    @property
    def _spread(self) -> float:
        return math.sqrt(max(self._distance**2 - self._mean**2, 1))

    def finds_all(self, errors: np.ndarray | float) -> bool:
        """Whether the shift leads to all that could matter at this error, and so does not lead away from some of it.

        The other draws are spread until the rarest event of theirs that could matter would be in sight. Nothing may
        then pay where the shifted draw does not go, nor outweigh what lies in that draw's tail.
        """
        if self._distance <= 1:
            return False
        negligible = _NEGLIGIBLE_SHARE * float(np.min(errors))
        farthest = math.sqrt(self._distance**2 + 2 * math.log(max(self._departure / negligible, 1)))
        masses = self._masses(self._pilot(others_spread=max(farthest / _IN_SIGHT, 1)))[: self.chain(0).outputs]
        is_left_behind = np.abs(self._draws - self._mean) > _COVERED * self._spread
        if max((each * is_left_behind).mean(axis=1).max() for each in (self._first_masses, masses)) > negligible:
            return False
        _, distance = self._mean_and_distance(masses)
        return distance >= (1 + self._distance) / 2

    def events_left(self, events: list[RareEvent]) -> list[RareEvent]:
        """Those that the pilot's departures do not show, narrow windows, and all of a model with other draws."""
        if self.chain(0).problem.model.jumps or self.chain(0).step.dated_draws:
            return events

        def is_shown(event: RareEvent) -> bool:
            size = FOUND_SHARE * event.size.max()
            return bool(0 < event.likely * size <= self._departure and size <= self._largest_departure)

        return [event for event in events if not is_shown(event)]

    def _tilt_and_coefficients(self, k: int) -> tuple[Tilt, np.ndarray]:
        return Tilt(np.array([self._mean]), np.array([self._spread])), self._usual
