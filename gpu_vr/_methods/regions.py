"""Find the regions that a payoff's mean comes from, and a constant shift of the noise that leads to each.

A path is summed up by S, its Brownian motions at T over √T. Paths that are shifted by θ have the density
exp(θ·S − |θ|²/2) against plain ones, so a sample of S tells what any mixture of shifts would gain. That sample is of
*exploring* paths, which are shifted at random so that they meet regions which no plain path does.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._floats import TINY_IN_FLOAT64
from gpu_vr._tracing.graph import entries, parameter, sqrt
from gpu_vr.host.paths import Launcher
from gpu_vr.host.run import Purpose, Run

MOST_REGIONS = 24  # saved tables have room for so many
_SPREADS = np.array([0.0, 0.5, 1.0, 2.0, 3.0])  # of the random shifts, in each noise
_FEWEST_EXPLORING = 1 << 15  # paths, whatever the method's own count
_MOST_EXPLORING = 1 << 16
_MOST_ENTRIES = 1 << 22  # that they hold in all
_RESAMPLED = 1024  # paths, drawn from those that pay, for placing the shifts
_ROUNDS = 6  # of expectation-maximisation; the shifts need only be rough
_WORTH_A_REGION = 0.8  # of the second moment, which a further region must get below
_PLAIN_SHARE = 0.05  # about that of the paths which `importance.py` leaves plain
_RARE_KURTOSIS = 100  # beyond this, held-out plain paths may miss what matters


class Regions(NamedTuple):
    shifts: np.ndarray  # (region, noise), the heaviest first
    factors: np.ndarray  # for each output, the sign of its mean over its size, so that the outputs count alike
    is_rare: bool  # whether any output's variance comes from rare paths


def _log_sum_exp(values: np.ndarray) -> np.ndarray:
    top = values.max(axis=0)
    return top + np.log(np.exp(values - top).sum(axis=0))


def _log_densities(shifts: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Of shifted paths against plain ones, as (shift, path)."""
    return shifts @ s - 0.5 * (shifts * shifts).sum(axis=1, keepdims=True)


def _log_density_of_random_shifts(s: np.ndarray) -> np.ndarray:
    variances = 1 + _SPREADS[:, None] ** 2
    logs = 0.5 * (s * s).sum(axis=0) * (1 - 1 / variances) - 0.5 * len(s) * np.log(variances)
    return _log_sum_exp(logs) - math.log(len(_SPREADS))


def _explore(run: Run, chain: Chain, thetas: np.ndarray, stream_number: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and S of paths that each have their own shift. All three are as (entry, path)."""
    noises = chain.noise.count
    shifts = entries("x", noises, len(chain.path_state))
    sums = entries("x", noises, len(chain.path_state) + noises)
    scale = sqrt(chain.grid.dt * parameter(1 / chain.grid.T))
    draws = [draw + shift * scale for draw, shift in zip(chain.noise.xi, shifts, strict=False)]
    next_sums = [so_far + draw * scale for so_far, draw in zip(sums, draws, strict=True)]
    next_state = chain.advance(chain.path_state, draws) + shifts + next_sums
    program = build_program(
        chain, [*chain.path_start, *[0.0] * 2 * noises], next_state, chain.value(chain.path_state) + sums
    )

    paths = thetas.shape[1]
    device = run.device_for("training", paths * program.cost)
    state = device.upload(np.vstack([np.tile(np.array(chain.path_start)[:, None], paths), thetas]), run.dtype)
    out = device.xp.empty((program.outputs, paths), run.dtype)
    launcher = Launcher(device, program, run.dtype, run.seed, Purpose.TRAIN.stream(stream_number))
    launcher.run(0, paths, 0, chain.steps, state=state, out=out)
    values, s = np.split(device.download(out).astype(float), [chain.outputs])
    return np.where(np.isfinite(values), values, 0), s


def _placed(shifts: np.ndarray, s: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Move each shift to the mean of the mass that is nearest to it, and put the heaviest first."""
    for _ in range(_ROUNDS):
        logs = _log_densities(shifts, s)
        owned = np.exp(logs - _log_sum_exp(logs)) * masses
        shifts = owned @ s.T / (owned.sum(axis=1, keepdims=True) + TINY_IN_FLOAT64)
    return shifts[np.argsort(-owned.sum(axis=1), kind="stable")]


def _shares(values: np.ndarray) -> np.ndarray:
    positive = values + TINY_IN_FLOAT64
    return positive / positive.sum()


class _Sample(NamedTuple):
    """Paths, with their shares of the payoff's mean and of its plain second moment."""

    s: np.ndarray
    masses: np.ndarray
    squares: np.ndarray

    @classmethod
    def resampled(cls, s: np.ndarray, masses: np.ndarray, squares: np.ndarray) -> "_Sample":
        """A smaller sample, drawn systematically from the paths that matter."""
        masses = _shares(masses)
        squares = _shares(squares)
        chances = (masses + squares) / 2
        kept = np.searchsorted(chances.cumsum(), (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED)
        return cls(s[:, kept], masses[kept] / chances[kept] / _RESAMPLED, squares[kept] / chances[kept] / _RESAMPLED)

    def second_moments(self, shifts: np.ndarray) -> np.ndarray:
        """Each path's part of the second moment under an even mixture of these shifts."""
        with np.errstate(over="ignore"):
            steered = np.exp(_log_densities(shifts, self.s)).mean(axis=0)
        return self.squares / (_PLAIN_SHARE + (1 - _PLAIN_SHARE) * steered) + TINY_IN_FLOAT64


def _fitted(values: np.ndarray, s: np.ndarray, weights: np.ndarray) -> Regions:
    """Shifts are added where the second moment is largest. With many like regions, only the last few gain anything."""
    sizes = (np.abs(values) * weights).mean(axis=1)
    signs = np.where(values @ weights < 0, -1, 1)
    factors = np.divide(signs, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    relative = np.abs(values * factors[:, None])
    no_shift = np.zeros((1, len(s)))
    if not relative.any():
        return Regions(no_shift, factors, is_rare=True)
    second_moments = (relative**2 * weights).mean(axis=1)
    fourth_moments = (relative**4 * weights).mean(axis=1)
    is_rare = bool((fourth_moments > _RARE_KURTOSIS * second_moments**2).any())

    # Half of the paths place the shifts, and the other half judge them.
    masses = weights * relative.sum(axis=0)
    squares = weights * (relative**2).sum(axis=0)
    placing = _Sample.resampled(s[:, 0::2], masses[0::2], squares[0::2])
    judging = _Sample.resampled(s[:, 1::2], masses[1::2], squares[1::2])
    shifts = _placed(no_shift, placing.s, placing.masses)
    best = shifts
    least_moment = judging.second_moments(best).sum()
    while len(shifts) < MOST_REGIONS:
        # The new shift takes what is served worst, however little of the mean that is.
        left = placing.second_moments(shifts)
        worst_served = placing.s[:, left.argmax()]
        shifts = _placed(np.vstack([shifts, worst_served]), placing.s, placing.masses + left / left.sum())
        moment = judging.second_moments(shifts).sum()
        if moment < _WORTH_A_REGION * least_moment:
            best = shifts
            least_moment = moment
    return Regions(best, factors, is_rare)


def find_regions(run: Run, chain: Chain, training_paths: int) -> Regions:
    """With many noises, few of the first paths count. So a second sample goes where they point, and both are pooled."""
    noises = chain.noise.count
    path_entries = len(chain.path_state) + 2 * noises + chain.outputs
    paths = min(int(np.clip(training_paths, _FEWEST_EXPLORING, _MOST_EXPLORING)), _MOST_ENTRIES // path_entries)
    rng = np.random.default_rng(run.seed)
    values, s = _explore(run, chain, rng.standard_normal((noises, paths)) * rng.choice(_SPREADS, paths), 1)
    shifts = _fitted(values, s, np.exp(-_log_density_of_random_shifts(s))).shifts

    more_values, more_s = _explore(run, chain, rng.choice(shifts, paths).T, 2)
    values = np.hstack([values, more_values])
    s = np.hstack([s, more_s])
    log_steered = _log_sum_exp(_log_densities(shifts, s)) - math.log(len(shifts))
    return _fitted(values, s, 2 * np.exp(-np.logaddexp(_log_density_of_random_shifts(s), log_steered)))
