"""Roughly how far each entry of the state moves up to T.

It is judged on the host from single steps, so it compiles nothing. Diagnostics use it to decide whether they need the
pilot paths at all.
"""

from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._floats import finite_or_zero
from gpu_vr._tracing.graph import TIME, evaluate

_POINTS = 64  # enough for an order of magnitude


class Scales(NamedTuple):
    by_drift: np.ndarray
    by_noise: np.ndarray
    points: np.ndarray  # (entry, point), spread about the start by the two together


def scales_of(chain: Chain) -> Scales:
    """A second round starts from the first one's points, and so sees any entries that only others drive."""
    rng = np.random.default_rng(0)
    steps = chain.grid.T / chain.grid.dts[0]
    known = {TIME: (np.arange(_POINTS) + 0.5) / _POINTS * chain.grid.T}
    for draw, values in zip(chain.noise.xi, rng.standard_normal((len(chain.noise.xi), _POINTS)), strict=True):
        known[draw] = np.array([np.zeros(_POINTS), values])  # without noise, and with it

    start = chain.start[:, None]
    points = np.tile(start, _POINTS)
    by_drift = np.zeros(len(start))
    by_noise = np.zeros(len(start))
    for _ in range(2):
        after = evaluate(chain.next_x, points[:, None], known)
        without_noise = after[:, 0]
        moves = np.abs([without_noise - points, after[:, -1] - without_noise])
        drift, noise = finite_or_zero(moves).sum(axis=2) / _POINTS
        by_drift = np.where(by_drift > 0, by_drift, drift * steps)
        by_noise = np.where(by_noise > 0, by_noise, noise * steps**0.5)
        points = start + (by_drift + by_noise)[:, None] * rng.standard_normal(points.shape)
        if by_noise.all() and by_drift.all():
            break
    return Scales(by_drift, by_noise, points)
