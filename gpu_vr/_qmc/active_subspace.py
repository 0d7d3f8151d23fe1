"""Point the first Sobol dimensions where the payoff changes most.

A few paths are nudged along each noise, and then along each stretch of time. The principal components of the changes
are the directions, as in Constantine's active subspaces. Any rotation keeps the draws' law, so a poor one only gains
less.
"""

from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._qmc.points import MOST_AXES, WEAKEST, Rotation
from gpu_vr._tracing.graph import evaluate, inputs
from gpu_vr.host.paths import Program, on_given_noise
from gpu_vr.host.run import Run


class Differences(NamedTuple):
    nudge: float  # in standard deviations
    paths: int
    spread: float = 1  # of the paths' own draws


FOR_SLOPES = Differences(0.02, 48)
FOR_JUMPS = Differences(0.6, 256)  # a payoff that jumps changes only on the paths that a nudge takes across
FOR_RARE_PAYMENTS = Differences(2, 256, spread=2.5)  # some of these paths come within a nudge of 8 deviations
_FEWEST_PATHS = 8  # with fewer, the directions are noise
_MOST_DRAWS = 1 << 18  # in one set of nudged paths, which the host makes
_STRETCHES = 12  # of time; a payoff's weight varies slowly in time
_FAINT = 3e-3  # of the strongest direction; a fainter one is not worth a reflection
_LEAST_OWN_SHARE = 0.1  # of the first axis's variance; integrating less out would leave a kink nearly as sharp


class _Components(NamedTuple):
    sizes: np.ndarray  # as shares of the first
    vectors: np.ndarray  # in rows


class _Nudger:
    def __init__(self, run: Run, chain: Chain, program: Program, differences: Differences) -> None:
        self.run = run
        self.program = program
        self.differences = differences
        self.outputs = chain.outputs
        self.steps = chain.steps
        self.draws = chain.noise.count + chain.noise.for_jumps
        self.rng = np.random.default_rng(0)

    def paths_for(self, directions: int) -> int:
        """As many as the draws allow, or 0 if those are too few."""
        paths = min(self.differences.paths, _MOST_DRAWS // (2 * directions * self.steps * self.draws))
        return paths if paths >= _FEWEST_PATHS else 0

    def principal_components(self, directions: np.ndarray) -> _Components | None:
        """Of the payoff's changes along unit directions, given as (step, noise, direction).

        None if nothing changes.
        """
        _, noises, count = directions.shape
        paths = self.paths_for(count)
        nudges = np.zeros((self.steps, self.draws, 2, count, 1))
        nudges[:, :noises, 0, :, 0] = directions * self.differences.nudge
        nudges[:, :noises, 1, :, 0] = directions * -self.differences.nudge
        noise = nudges + self.differences.spread * self.rng.standard_normal((self.steps, self.draws, 1, 1, paths))
        values = on_given_noise(self.run, self.program, noise.reshape(self.steps, self.draws, -1))
        values = values[: self.outputs].reshape(self.outputs, 2, count, paths)
        with np.errstate(all="ignore"):
            changes = np.hstack(list(values[:, 0] - values[:, 1]))  # (direction, output and path)
            gram = changes @ changes.T
        if not 0 < gram.trace() < np.inf:
            return None
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        return _Components(np.sqrt(np.maximum(eigenvalues[::-1] / eigenvalues[-1], 0)), eigenvectors.T[::-1])


def _among_noises(nudger: _Nudger, chain: Chain, noises: int) -> Rotation | None:
    if not nudger.paths_for(noises):
        return None
    over_all_time = np.sqrt(chain.grid.dts / chain.grid.T)[:, None, None]
    found = nudger.principal_components(over_all_time * np.eye(noises))
    if found is None:
        return None
    count = min(MOST_AXES, noises - 1, np.count_nonzero(found.sizes > _FAINT))
    axes = found.vectors[:count]
    no_special_direction = np.sqrt(np.arange(2, noises + 2))  # rounding must not pick the signs
    axes = axes * np.sign(axes @ no_special_direction)[:, None]
    return Rotation(axes, np.append(found.sizes[:count], np.sqrt(np.mean(found.sizes[count:] ** 2))))


def _time_weights(nudger: _Nudger, chain: Chain, leading_axis: np.ndarray) -> np.ndarray | float:
    """How much the leading noise matters in each step."""
    grid = chain.grid
    count = min(grid.steps, _STRETCHES)
    if not nudger.paths_for(count):
        return 1.0
    is_inside = (np.arange(grid.steps) * count // grid.steps)[:, None] == np.arange(count)  # (step, stretch)
    lengths = grid.dts @ is_inside
    over_each_stretch = np.where(is_inside, np.sqrt(grid.dts[:, None] / lengths), 0)
    found = nudger.principal_components(over_each_stretch[:, None] * leading_axis[:, None])
    if found is None:
        return 1.0
    weights = np.abs(found.vectors[0]) / np.sqrt(lengths)
    middles = lengths.cumsum() - lengths / 2
    # They are linear in time between the stretches' middles, and beyond the outer ones.
    extended = np.pad(np.array([middles, weights / weights.max()]), ((0, 0), (1, 1)), "reflect", reflect_type="odd")
    return np.maximum(np.interp(grid.times[1:] - grid.dts / 2, *extended), WEAKEST)


def active_subspace(run: Run, chain: Chain, differences: Differences) -> Rotation:
    rotation = Rotation.of_correlation(chain)
    if chain.noise.kind != "normal":
        return rotation
    nudger = _Nudger(run, chain, chain.program_with_martingales, differences)
    noises = min(chain.problem.model.noises, chain.noise.count)
    if noises > 1:
        rotation = _among_noises(nudger, chain, noises) or rotation
    if chain.steps == 1 or (noises > 1 and not len(rotation.axes)):
        return rotation
    leading_axis = rotation.axes[0] if len(rotation.axes) else np.ones(1)
    return rotation._replace(time_weights=_time_weights(nudger, chain, leading_axis))


def along_own_noise(rotation: Rotation, chain: Chain) -> Rotation:
    """The rotation with its first axis turned so as to move no entry that another's noise depends on.

    Given its volatility's path an asset is log-normal, so such an axis can be integrated out in closed form.
    """
    model = chain.problem.model
    drivers = {i for k, row in enumerate(model.sparse_rows) for i in inputs(row.values(), "x") if i != k}
    if not (drivers and len(rotation.axes) and rotation.axes.shape[1] == model.noises):
        return rotation
    loadings = [loading for i in sorted(drivers) for loading in model.loadings(model.rows[i])]
    theirs = np.nan_to_num(evaluate(loadings, model.start)).reshape(len(drivers), -1)
    own = rotation.axes[0] - np.linalg.pinv(theirs) @ theirs @ rotation.axes[0]
    if own @ own < _LEAST_OWN_SHARE:
        return rotation
    axes, _ = np.linalg.qr(np.vstack([own, rotation.axes]).T)
    count = min(len(axes.T), MOST_AXES, model.noises - 1)
    return rotation._replace(axes=axes.T[:count], strengths=np.append(1, rotation.strengths)[: count + 1])
