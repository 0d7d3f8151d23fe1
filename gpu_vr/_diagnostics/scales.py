"""How far the state moves, judged on the host from single steps, and the precision that this calls for."""

from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.graph import TIME, evaluate
from gpu_vr.host.run import Run

_POINTS = 64

# Measured as an entry's move over its size. Below the first, float32 has too few values within the move for a payoff's
# kink or step. Below the second, a step's increment is not large beside the rounding.
_TOO_LITTLE, _LITTLE = 1e-3, 3e-2
# The steps whose roundings stay within a millionth, where they add up, and where they are random.
_NOISELESS_STEPS, _NOISY_STEPS = 32, 1000


class Reach(NamedTuple):
    """Rough sizes of each entry's move up to T, and points that are spread like it, as (entry, point)."""

    by_drift: np.ndarray
    by_noise: np.ndarray
    times: np.ndarray
    points: np.ndarray


def reach_of(chain: Chain) -> Reach:
    """A second round starts from the first one's points, and so sees the entries that others drive."""
    rng, start, count = np.random.default_rng(0), chain.start[:, None], chain.grid.T / chain.grid.dts[0]
    times = (np.arange(_POINTS) + 0.5) / _POINTS * chain.grid.T
    draws = dict(zip(chain.noise.xi, rng.standard_normal((len(chain.noise.xi), _POINTS)), strict=True))
    both = {draw: np.array([0 * values, values]) for draw, values in draws.items()}
    points, by_drift, by_noise = np.tile(start, _POINTS), np.zeros(len(start)), np.zeros(len(start))
    for _ in range(2):
        after = evaluate(chain.following, points[:, None], {TIME: times, **both})
        moves = np.abs([after[:, 0] - points, after[:, -1] - after[:, 0]])
        drift, noise = np.nan_to_num(moves, posinf=0).mean(axis=2)
        by_drift, by_noise = (
            np.where(by_drift, by_drift, drift * count),
            np.where(by_noise, by_noise, noise * count**0.5),
        )
        points = start + (by_drift + by_noise)[:, None] * rng.standard_normal(points.shape)
    return Reach(by_drift, by_noise, times, points)


def settle_precision(run: Run, chain: Chain) -> list[str]:
    """For float32, say where sums need compensating, or raise the run to float64. Returns notes for the user."""
    if run.dtype == "float64":
        return []
    chain = chain.base
    reach = reach_of(chain)
    moves, sizes = np.where(reach.by_noise, reach.by_noise, reach.by_drift), np.abs(chain.start) + reach.by_drift
    shares = np.divide(moves, sizes, out=np.ones_like(moves), where=moves * sizes > 0)
    if shares.min() < _TOO_LITTLE:
        run.dtype, name = "float64", f"x[{shares.argmin()}]" if chain.problem.model.shape else "x"
        return [f"It ran in float64, as {name} moves too little for float32 to show. Measure it from its start."]
    chain.problem.uncompensated_steps = _NOISELESS_STEPS, _NOISELESS_STEPS if shares.min() < _LITTLE else _NOISY_STEPS
    return []
