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
from gpu_vr._qmc.points import Points
from gpu_vr._qmc.smoothing import hermite
from gpu_vr._qmc.smoothing.estimator import Estimator
from gpu_vr._qmc.smoothing.hermite import Polynomials
from gpu_vr._qmc.smoothing.leading_draws import standard_draws
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run
from gpu_vr.host.sobol import DIMENSIONS, Tilt
from gpu_vr.kernels.interface import CHUNK, SCRAMBLES

SEARCH_SPREAD = 3.5  # the pilot then reaches 12 standard deviations
_PATHS = 4 * CHUNK
_IN_SIGHT = 2.5  # standard deviations: the pilot has some tens of paths beyond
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
        self._departure = masses[: chain(0).outputs].mean(axis=1).max()
        self._mean, self._distance = self._mean_and_distance(masses)

    def _pilot(self, others_spread: float) -> np.ndarray:
        """The plain values, as (output, path)."""
        tilt = Tilt(np.zeros(DIMENSIONS), np.append(SEARCH_SPREAD, np.full(DIMENSIONS - 1, others_spread)))
        program = self._drawn(self._finest, tilt, SCRAMBLES)
        unweighted = hermite.table_of(Tilt(np.zeros(1), np.ones(1)), np.zeros(program.outputs))
        sampler = Sampler(program, self.run.dtype, self.run.seed, Purpose.PILOT.stream(), unweighted)
        return self.run.remembered((sampler,), lambda: sampler.pilot(self.run, _PATHS).ravel()).reshape(-1, _PATHS)

    def _masses(self, values: np.ndarray) -> np.ndarray:
        """Each path's departure, times the likelihood ratio of its first draw."""
        ratios = SEARCH_SPREAD * np.exp(0.5 * self._draws**2 * (SEARCH_SPREAD**-2 - 1))
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(values - self._usual[:, None]), posinf=0) * ratios

    def _mean_and_distance(self, masses: np.ndarray) -> tuple[float, float]:
        """The mean and the root mean square of the first draw under the best law, or zeros if no path departs."""
        mass = masses[: self.chain(0).outputs].sum(axis=0)
        if not mass.sum() > 0:
            return 0.0, 0.0
        return float(self._draws @ mass / mass.sum()), math.sqrt(self._draws**2 @ mass / mass.sum())

    def finds_all(self) -> bool:
        """Whether the shift leads to all that pays, and so does not lead away from some of it.

        The other draws are spread until an event of theirs that is as rare would be in sight. It would then outweigh
        those in the first draw's tail.
        """
        if self._distance <= 1:
            return False
        values = self._pilot(others_spread=max(self._distance / _IN_SIGHT, 1))
        _, distance = self._mean_and_distance(self._masses(values))
        return distance >= (1 + self._distance) / 2

    def events_left(self, events: list[RareEvent]) -> list[RareEvent]:
        """Those that the pilot's mean departure does not show, narrow windows, and all of a model that jumps."""
        if self.chain(0).problem.model.jumps:
            return events
        return [each for each in events if not 0 < FOUND_SHARE * each.likely * each.size.max() <= self._departure]

    def _tilt_and_coefficients(self, k: int) -> tuple[Tilt, np.ndarray]:
        spread = math.sqrt(max(self._distance**2 - self._mean**2, 1))
        return Tilt(np.array([self._mean]), np.array([spread])), self._usual
