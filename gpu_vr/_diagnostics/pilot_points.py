"""States along the pilot paths, at which the model's rates are measured."""

from typing import NamedTuple

import numpy as np

from gpu_vr._chain.pilot import Pilot

_POINTS = 512  # along the paths; these give a mean rate to about 10%
_USUAL_SHARE = 0.95  # of the points. The rates at the rest are cut, as a few may lie at a singularity or have blown up.


class PilotPoints(NamedTuple):
    """Pilot states, drawn evenly over the time that paths live. Each has a twin: another path at the same time."""

    times: np.ndarray
    states: np.ndarray  # (entry, point)
    twins: np.ndarray

    def first(self, count: int) -> "PilotPoints":
        """So many of them, which are still spread over the whole time."""
        some = np.linspace(0, len(self.times), count, endpoint=False).astype(int) + len(self.times) // (2 * count)
        return PilotPoints(self.times[some], self.states[:, some], self.twins[:, some])


def pilot_points(pilot: Pilot, dimension: int) -> PilotPoints:
    states = pilot.states_from_start[:dimension, :-1]
    is_finite = np.isfinite(states).all(axis=0)
    weights = np.where(is_finite, pilot.survival[:-1], 0) * np.diff(pilot.times_from_start)[:, None]
    rng = np.random.default_rng(0)
    places = (np.arange(_POINTS) + rng.random(_POINTS)) / _POINTS * weights.sum()
    snapshots, paths = np.unravel_index(np.searchsorted(weights.cumsum(), places), weights.shape)
    neighbours = np.roll(np.arange(weights.shape[1]), 1)[paths]
    twins = np.where(weights[snapshots, neighbours] > 0, neighbours, paths)
    within = rng.random(_POINTS) * np.diff(pilot.times_from_start)[snapshots]
    return PilotPoints(
        pilot.times_from_start[snapshots] + within, states[:, snapshots, paths], states[:, snapshots, twins]
    )


def usual_mean(values: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    values = np.nan_to_num(values, posinf=0)
    return np.minimum(values, np.quantile(values, _USUAL_SHARE, axis=-1, keepdims=True)).mean(axis=-1)
