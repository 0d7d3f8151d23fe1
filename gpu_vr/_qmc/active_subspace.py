"""Point the first Sobol dimensions where the payoff changes most.

A few paths are nudged along each noise, and then along each stretch of time. The changes' principal components are the
directions, as in Constantine's active subspaces. Any rotation keeps the draws' law, so a poor one only gains less.
"""

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._qmc.points import MOST_AXES, Orientation
from gpu_vr.host.paths import Program, on_given_noise
from gpu_vr.host.run import Run

_FEWEST_PATHS, _PATHS, _PATHS_WITH_STEPS = 8, 48, 256
_MOST_DRAWS = 1 << 18  # in one set of nudged paths
_NUDGE, _NUDGE_OVER_STEPS = 0.02, 0.6  # standard deviations
_STRETCHES = 12
_FAINT, _FAINTEST_STEP = 3e-3, 0.02  # of the strongest


class _Nudger:
    def __init__(self, run: Run, chain: Chain, program: Program, has_steps: bool) -> None:
        self.run, self.program, self.rng = run, program, np.random.default_rng(0)
        self.size, self.paths = (_NUDGE_OVER_STEPS, _PATHS_WITH_STEPS) if has_steps else (_NUDGE, _PATHS)
        self.outputs, self.shape = chain.outputs, (chain.steps, chain.noise.count + chain.noise.for_jumps)

    def affords(self, nudges: int) -> int:
        paths = min(self.paths, _MOST_DRAWS // (2 * nudges * self.shape[0] * self.shape[1]))
        return paths if paths >= _FEWEST_PATHS else 0

    def principal(self, nudges: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """For unit nudges as (step, noise, nudge): the changes' singular values and vectors, if there are any."""
        both = np.zeros((*self.shape, 2, nudges.shape[-1], 1))
        both[:, : nudges.shape[1], :, :, 0] = nudges[:, :, None] * np.array([[self.size], [-self.size]])
        noise = both + self.rng.standard_normal((*self.shape, 1, 1, self.affords(nudges.shape[-1])))
        values = on_given_noise(self.run, self.program, noise.reshape(*self.shape, -1)).reshape(-1, *noise.shape[2:])
        with np.errstate(all="ignore"):
            changes = np.hstack(list(values[: self.outputs, 0] - values[: self.outputs, 1]))
            squares = changes @ changes.T
        if not 0 < squares.trace() < np.inf:
            return None
        sizes, vectors = np.linalg.eigh(squares)
        return np.sqrt(np.maximum(sizes[::-1] / sizes[-1], 0)), vectors.T[::-1]


def aligned(run: Run, chain: Chain, program: Program, has_steps: bool) -> Orientation:
    """``program`` is the chain's plain one. ``has_steps`` says that its payoff jumps, and needs long nudges."""
    axes, strengths, profile = Orientation.of_correlation(chain)
    if chain.noise.kind != "normal":
        return Orientation(axes, strengths)
    nudger, grid = _Nudger(run, chain, program, has_steps), chain.grid
    noises = min(chain.problem.model.noises, chain.noise.count)

    over_all_time = np.sqrt(grid.dts / grid.T)[:, None, None]
    if noises > 1 and nudger.affords(noises) and (found := nudger.principal(over_all_time * np.eye(noises))):
        sizes, vectors = found
        axes = vectors[: min(MOST_AXES, noises - 1, int((sizes > _FAINT).sum()))]
        axes = axes * np.sign(axes @ np.sqrt(np.arange(2, noises + 2)))[:, None]  # rounding must not pick the signs
        strengths = np.append(sizes[: len(axes)], np.sqrt(np.mean(sizes[len(axes) :] ** 2)))

    count = min(grid.steps, _STRETCHES)
    if count > 1 and (noises == 1 or len(axes)) and nudger.affords(count):
        inside = (np.arange(grid.steps) * count // grid.steps)[:, None] == np.arange(count)
        lengths, leading = grid.dts @ inside, axes[0] if len(axes) else np.ones(1)
        if found := nudger.principal((inside * np.sqrt(grid.dts[:, None] / lengths))[:, None] * leading[:, None]):
            weights = np.abs(found[1][0]) / np.sqrt(lengths)
            profile = _between(grid.times[1:] - grid.dts / 2, lengths.cumsum() - lengths / 2, weights / weights.max())
    return Orientation(axes, strengths, profile)


def _between(times: np.ndarray, middles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Linear in time, also beyond the outer stretches' middles."""
    mirrored = np.pad(np.array([middles, weights]), ((0, 0), (1, 1)), "reflect", reflect_type="odd")
    return np.maximum(np.interp(times, *mirrored), _FAINTEST_STEP)
