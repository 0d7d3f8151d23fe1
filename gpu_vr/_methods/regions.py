"""Find the regions that a payoff's mean comes from, and a constant shift of the noise that leads to each.

A path is summed up by S, its Brownian motions at T over √T. Paths that are shifted by θ have the density
exp(θ·S − |θ|²/2) against plain ones, so a sample of S tells what any mixture of shifts would gain.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._tracing.graph import entries, parameter, sqrt
from gpu_vr.host.paths import Launcher
from gpu_vr.host.run import Purpose, Run

MOST_REGIONS = 24

# Scouts are shifted at random, with these spreads in each noise, so that they meet regions which no plain path does.
_SPREADS = np.array([0.0, 0.5, 1.0, 2.0, 3.0])
_SCOUTS, _SCOUT_ENTRIES = (1 << 15, 1 << 16), 1 << 22  # the fewest and the most, and the most numbers that they hold
_KEPT = 1024  # draws from the scouts that pay, for placing the shifts
_ROUNDS = 6  # of expectation-maximisation
_WORTH_A_REGION = 0.8  # of the second moment
_PLAIN_SHARE = 0.05
_TINY = 1e-300
_RARE_KURTOSIS = 100  # beyond this, held-out plain paths may miss what matters


class Regions(NamedTuple):
    shifts: np.ndarray  # (region, noise), the heaviest first
    signs_over_sizes: np.ndarray  # of each output's mean, so that the outputs count alike
    is_rare: bool  # whether any output's variance comes from rare paths


def _log_sum_exp(values: np.ndarray) -> np.ndarray:
    top = values.max(axis=0)
    return top + np.log(np.exp(values - top).sum(axis=0))


def _scout(run: Run, chain: Chain, thetas: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and S of paths with these shifts, each as (entry, path). ``number`` picks their stream."""
    m, size = chain.noise.count, len(chain.state)
    shifts, sums = entries("x", m, size), entries("x", m, size + m)
    scale = sqrt(chain.grid.dt * parameter(1 / chain.grid.T))
    draws = [draw + shift * scale for draw, shift in zip(chain.noise.xi, shifts, strict=False)]
    following = chain.advance(chain.state, draws + chain.noise.xi[m:]) + shifts
    following += [so_far + draw * scale for so_far, draw in zip(sums, draws, strict=True)]
    program = build_program(chain, [*chain.initial, *[0.0] * 2 * m], following, chain.value(chain.state) + sums)

    count = thetas.shape[1]
    device = run.device_for("training", count * program.cost)
    state = device.upload(np.vstack([np.tile(np.array(chain.initial)[:, None], count), thetas]), run.dtype)
    out = device.xp.empty((program.outputs, count), run.dtype)
    Launcher(device, program, run.dtype, run.seed, Purpose.TRAIN.stream(number)).run(
        0, count, 0, chain.steps, state=state, out=out
    )
    values, s = np.split(device.download(out).astype(float), [chain.outputs])
    return np.where(np.isfinite(values), values, 0), s


def _log_densities(shifts: np.ndarray, s: np.ndarray) -> np.ndarray:
    return shifts @ s - 0.5 * (shifts * shifts).sum(axis=1, keepdims=True)


def _placed(shifts: np.ndarray, s: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Move each shift to the mean of the mass that is nearest to it."""
    for _ in range(_ROUNDS):
        logs = _log_densities(shifts, s)
        owned = np.exp(logs - _log_sum_exp(logs)) * masses
        shifts = owned @ s.T / (owned.sum(axis=1, keepdims=True) + _TINY)
    return shifts[np.argsort(-owned.sum(axis=1), kind="stable")]


class _Sample(NamedTuple):
    """Scouts, with their shares of the payoff's mean and of its plain second moment."""

    s: np.ndarray
    masses: np.ndarray
    squares: np.ndarray

    def second_moments(self, shifts: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            steered = np.exp(_log_densities(shifts, self.s)).mean(axis=0)
        return self.squares / (_PLAIN_SHARE + (1 - _PLAIN_SHARE) * steered) + _TINY


def _drawn(s: np.ndarray, masses: np.ndarray, squares: np.ndarray) -> _Sample:
    """A smaller sample, drawn systematically from the scouts that matter."""
    masses, squares = ((values + _TINY) / (values + _TINY).sum() for values in (masses, squares))
    chances = (masses + squares) / 2
    kept = np.searchsorted(chances.cumsum(), (np.arange(_KEPT) + 0.5) / _KEPT)
    return _Sample(s[:, kept], *(values[kept] / chances[kept] / _KEPT for values in (masses, squares)))


def _log_spread_density(s: np.ndarray) -> np.ndarray:
    """Of scouts with random shifts, against plain paths."""
    variances = 1 + _SPREADS[:, None] ** 2
    logs = 0.5 * (s * s).sum(axis=0) * (1 - 1 / variances) - 0.5 * len(s) * np.log(variances)
    return _log_sum_exp(logs) - math.log(len(_SPREADS))


def find_regions(run: Run, chain: Chain, paths: int) -> Regions:
    """With many noises, few of the first scouts count. So a second party goes where they point, and both are pooled."""
    m = chain.noise.count
    count = min(int(np.clip(paths, *_SCOUTS)), _SCOUT_ENTRIES // (len(chain.state) + 2 * m + chain.outputs))
    rng = np.random.default_rng(run.seed)
    values, s = _scout(run, chain, rng.standard_normal((m, count)) * rng.choice(_SPREADS, count), 1)
    shifts = _fitted(values, s, np.exp(-_log_spread_density(s))).shifts
    more_values, more_s = _scout(run, chain, rng.choice(shifts, count).T, 2)
    values, s = np.hstack([values, more_values]), np.hstack([s, more_s])
    log_steered = _log_sum_exp(_log_densities(shifts, s)) - math.log(len(shifts))
    return _fitted(values, s, 2 * np.exp(-np.logaddexp(_log_spread_density(s), log_steered)))


def _fitted(values: np.ndarray, s: np.ndarray, weights: np.ndarray) -> Regions:
    """Shifts are added where the second moment is largest. With many like regions, only the last few gain anything."""
    sizes = (np.abs(values) * weights).mean(axis=1)
    factors = np.divide(np.where(values @ weights < 0, -1, 1), sizes, out=np.zeros_like(sizes), where=sizes > 0)
    relative = np.abs(values * factors[:, None])
    if not relative.any():
        return Regions(np.zeros((1, len(s))), factors, is_rare=True)
    second, fourth = ((relative**n * weights).mean(axis=1) for n in (2, 4))
    is_rare = bool((fourth > _RARE_KURTOSIS * second**2).any())

    masses, squares = (weights * (relative**n).sum(axis=0) for n in (1, 2))
    # Half of the scouts place the shifts, and the other half judge them.
    own, other = (_drawn(s[:, half::2], masses[half::2], squares[half::2]) for half in (0, 1))
    best = shifts = _placed(np.zeros((1, len(s))), own.s, own.masses)
    least = other.second_moments(best).sum()
    while len(shifts) < MOST_REGIONS:
        # The new shift takes what is served worst, however little of the mean that is.
        left = own.second_moments(shifts)
        shifts = _placed(np.vstack([shifts, own.s[:, left.argmax()]]), own.s, own.masses + left / left.sum())
        if (moment := other.second_moments(shifts).sum()) < _WORTH_A_REGION * least:
            best, least = shifts, moment
    return Regions(best, factors, is_rare)
