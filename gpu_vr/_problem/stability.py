"""Where a scheme does not suit the model: a step that is unstable for the drift, or a derivative that is unbounded."""

import math
import warnings

import numpy as np

from gpu_vr._problem.chain import Chain
from gpu_vr._problem.reach import reach_of
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import TIME, Node, evaluate, evaluate_all, inputs, parameter, symbols, walk
from gpu_vr.host.run import Run

_PILOT_PATHS = 256
_JACOBIAN_ENTRIES = 1 << 18  # computed at once; this sets how many points are looked at
_MOST_POINTS = 1024
_SAFETY = 4  # if steps this much longer are stable on rough points, no pilot paths are run
_UNSTABLE_SHARE = 0.01  # of the steps taken; a rare one, as beside a singular drift, does no harm
_MOST_GROWTH, _ADVISED_GROWTH = math.log(2), 0.1  # in the logarithm of an oscillation's amplitude, up to T
_WILD = 10  # times an entry's size and its first move

_ROOTS = ("sqrt", "cbrt", "power", "log")
_NEAR_ZERO, _NEAR_SHARE = 0.01, 0.005  # of a root's usual argument; a CIR process is there so often as Feller's fails
_STEEP = 5  # times the usual slope


class Stability:
    """A mode of rate λ is multiplied by 1 + λ·dt in a step, and at order 2 by (λ·dt)²/2 more."""

    def __init__(self, run: Run, chain: Chain) -> None:
        self.run, self.model, self.order = run, chain.problem.model, chain.problem.scheme.order
        self.direction = symbols(self.model.dimension)
        self.slopes = tangent(self.model.drift, self.model.x, self.direction)
        self.rough = np.zeros((1, 1))
        # A user's own step may be exact or implicit.
        if chain.problem.scheme.name != "custom" and inputs(self.model.drift, "x"):
            reach = reach_of(chain)
            points = np.hstack([reach.points, np.tile(chain.start[:, None], len(reach.times))])
            self.rough = self._rates(np.tile(reach.times, 2), points, chain.grid.dts.max())

    def _thinned(self, count: int) -> np.ndarray:
        """As many of ``count`` points as can be afforded."""
        most = np.clip(_JACOBIAN_ENTRIES // self.model.dimension**2, 2, _MOST_POINTS)
        return np.random.default_rng(0).permutation(count)[:most]

    def _rates(self, times: np.ndarray, points: np.ndarray, dt: float) -> np.ndarray:
        """The eigenvalues of the drift's Jacobian, as (point, mode). Points where it is harmless get zeros."""
        d = self.model.dimension
        kept = self._thinned(len(times))
        units = {symbol: unit[:, None] for symbol, unit in zip(self.direction, np.eye(d), strict=True)}
        shaped = np.broadcast_to(points[:, None, kept], (d, d, len(kept)))
        jacobians = np.nan_to_num(evaluate(self.slopes, shaped, {TIME: times[kept], **units}), posinf=0, neginf=0)
        norms = np.abs(jacobians).sum(axis=1).max(axis=0)
        suspect = _SAFETY * norms * math.sqrt(dt * self.model.T) > 1
        rates = np.zeros((len(kept), d), complex)
        rates[suspect] = np.linalg.eigvals(jacobians.transpose(2, 0, 1)[suspect])
        return rates

    def _unstable(self, rates: np.ndarray, dts: np.ndarray | float) -> np.ndarray:
        """The rates of the modes that such steps blow up, if that is common enough to matter."""
        z = rates * np.reshape(dts, (-1, 1))
        with np.errstate(all="ignore"):
            growth = np.log(np.abs(1 + z + (z * z / 2 if self.order > 1 else 0))) - np.maximum(z.real, 0)
        overshoots = (growth >= 0) & (z.real < 0) & (np.abs(z) >= 1)
        if overshoots.any(axis=1).mean() >= _UNSTABLE_SHARE:
            return rates[overshoots]
        spirals = (growth > 0) & (z.imag != 0)
        per_time = np.where(spirals, growth, 0).max(axis=1) / dts
        return rates[spirals] if per_time.mean() * self.model.T > _MOST_GROWTH else np.empty(0)

    def steps_needed(self, chain: Chain) -> int:
        """A count of even steps that would be stable, or 0 if the chain's own are."""
        if not len(self._unstable(self.rough, _SAFETY * chain.grid.dts.max())):
            return 0
        steps, states = chain.snapshots(self.run, _PILOT_PATHS if inputs(self.slopes, "x") else 1)
        # A path that has blown up says nothing of the rates that a stable one meets.
        sane = np.isfinite(states).all(axis=1) & _not_yet_wild(states)
        at, paths = np.nonzero(sane)
        rates = self._rates(chain.grid.times[steps[at]], states[at, :, paths].T, chain.grid.dts.max())
        if not len(rates := self._unstable(rates, chain.grid.dts[steps[at][self._thinned(len(at))]])):
            return 0
        # Half the limit of stability for a mode that decays, and little growth for one that turns.
        sizes, T = np.abs(rates) ** 2, self.model.T
        longest = np.maximum(-rates.real, _ADVISED_GROWTH / T) / sizes
        return max(math.ceil(T / np.quantile(longest, 0.25)), chain.steps + 1)


def _not_yet_wild(states: np.ndarray) -> np.ndarray:
    """Flags, as (step, path), that end once a path has moved far more than paths usually do."""
    with np.errstate(all="ignore"):
        moves = np.abs(np.diff(states, axis=0, prepend=states[:1]))
        usual = np.nanmedian(moves[1:2], axis=(0, 2)) if len(states) > 1 else np.zeros(states.shape[1])
        wild = (moves > _WILD * (usual + np.abs(states[0, :, 0]) + 1)[:, None]).any(axis=1)
    return ~np.logical_or.accumulate(wild, axis=0)


def reaches_a_singularity(run: Run, chain: Chain) -> bool:
    """Whether paths come to where the diffusion's derivative is unbounded, as a square root's is at zero."""
    model = chain.problem.model
    entries = [node for column in model.columns for node in column if node.value is None]
    arguments = [node.args[0] for node in walk(entries) if node.op in _ROOTS and inputs([node], "x")]
    if not arguments:
        return False
    steps, states = chain.snapshots(run, _PILOT_PATHS)
    at, paths = np.nonzero(np.isfinite(states).all(axis=1))
    points, times = states[at, :, paths].T, {TIME: chain.grid.times[steps[at]]}
    slopes = tangent(entries, model.x, map(parameter, np.random.default_rng(0).uniform(1, 2, model.dimension)))
    values = evaluate_all(arguments, points, times)

    def steepness(where: np.ndarray, forced: dict[Node, float]) -> np.ndarray:
        some = np.flatnonzero(where)[:: 1 + where.sum() // _PILOT_PATHS]
        return np.nan_to_num(np.abs(evaluate(slopes, points[:, some], {TIME: times[TIME][some], **forced}))).max(axis=1)

    for argument in dict.fromkeys(arguments):
        value = np.nan_to_num(values[argument])
        usual = np.median(value[value > 0]) if (value > 0).any() else 1.0
        near, far = value < _NEAR_ZERO * usual, value >= usual
        if near.mean() >= _NEAR_SHARE and far.any():
            close, closer = (steepness(far, {argument: usual * share}) for share in (1e-8, 1e-16))
            seen = (value[at > 0] <= 0).any() or (steepness(near, {}) > _STEEP * steepness(far, {})).any()
            if seen and (closer > 2 * close).any():
                return True
    return False


def warn_of_unsuitable_steps(run: Run, chain: Chain, stacklevel: int = 3) -> list[str]:
    """Returns the warnings in short, for the result to repeat."""
    name, notes = chain.problem.scheme.name, []
    if needed := Stability(run, chain).steps_needed(chain):
        notes.append(f"The step is unstable for this drift: take at least {needed:,} steps.")
        message = (
            f"{chain.steps:,} steps are unstable for this drift, so the result may be far off. Take at least "
            f"{needed:,} steps, and several times that for a small bias."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
    if name in ("milstein", "weak_taylor2") and reaches_a_singularity(run, chain):
        notes.append(f"Paths reach a point where {name} is singular, so its bias may be large.")
        warnings.warn(
            f"paths reach a point where the diffusion's derivative is unbounded, as a variance of zero is. {name} uses "
            'that derivative, so its bias may be large. Use scheme="euler" with more steps, or multilevel.',
            RuntimeWarning,
            stacklevel=stacklevel,
        )
    return notes
