"""Whether a step is unstable for the drift.

A mode of rate λ is multiplied by 1 + λ·dt in a step, and at order 2 by (λ·dt)²/2 more. The rates are the eigenvalues of
the drift's Jacobian, taken by differences over one step's noise: a steep part that a path jumps over does no harm.
A linearly implicit step fails in other ways: on a mode that grows fast, and by ringing on a very stiff one.
"""

import functools
import math
import warnings

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._diagnostics.scales import reach_of
from gpu_vr._diagnostics.singularity import reaches_a_singularity
from gpu_vr._schemes.automatic import MOST_COUPLED, linearised
from gpu_vr._schemes.implicit import MOST_GROWTH, coupled
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import ONE, TIME, evaluate, inputs
from gpu_vr._tracing.schedule import functions_of_time, tabulate
from gpu_vr.host.run import Run

_PILOT_PATHS = 256
_FEWEST_POINTS, _MOST_POINTS, _JACOBIAN_ENTRIES = 128, 2048, 1 << 18  # the last limits the points in many dimensions
_SAFETY = 4  # if steps this much longer are stable on rough points, no pilot paths are run
_WILD = 10  # times an entry's size and its first move
_SHORTEST_DIFFERENCE = 1e-6  # of an entry's size

# In the logarithm of an error's size, up to T.
_MOST_GROWTH, _ADVISED_GROWTH = math.log(2), 0.1
_LEAST_OVERSHOOT = 0.05  # for a step at the very limit, which piles noise up without multiplying it
_LEAST_DAMPING = 8  # of a mode that rings
_STIFFEST_NONLINEAR, _ADVISED_STIFFNESS = 10, 4  # rate times step; at the first, a slope a fifth off makes ringing grow


def _sampled_steps(chain: Chain, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Steps to look at, and how many steps each stands for. Those at which a function of time peaks are among them."""
    functions, grid = functions_of_time(chain.problem.model.drift), chain.grid
    count = min(most, _MOST_POINTS if functions or not grid.is_even else _FEWEST_POINTS)
    steps, weights = ((np.arange(count) + 0.5) * chain.steps / count).astype(int), np.full(count, chain.steps / count)
    if chain.steps <= count or not (functions or not grid.is_even):
        return steps, weights
    values = np.nan_to_num(np.column_stack([tabulate(functions, grid.times)[:-1], grid.dts]))
    peaks = np.unique([values.argmin(axis=0), values.argmax(axis=0)])[:count]
    return np.append(steps, peaks), np.append(weights, np.ones(len(peaks)))


def _rates(chain: Chain, steps: np.ndarray, points: np.ndarray, entries: list[int]) -> np.ndarray:
    """The eigenvalues at (entry, point), as (point, mode). Points where they must be harmless get zeros."""
    model, dts, times = chain.problem.model, chain.grid.dts[steps], {TIME: chain.grid.times[steps]}
    noise = np.abs(evaluate(model.diffuse([ONE] * model.noises), points, times)) * np.sqrt(dts)
    widths = np.fmax(noise, _SHORTEST_DIFFERENCE * (np.abs(points) + _SHORTEST_DIFFERENCE))
    nudges = np.eye(model.dimension)[:, :, None] * widths
    above, below = (evaluate(model.drift, points[:, None] + sign * nudges, times) for sign in (1, -1))
    jacobians = np.nan_to_num((above - below) / (2 * widths), posinf=0, neginf=0)[entries][:, entries]
    suspect = _SAFETY * np.abs(jacobians).sum(axis=1).max(axis=0) * np.sqrt(dts * model.T) > 1
    rates = np.zeros((points.shape[1], len(entries)), complex)
    rates[suspect] = np.linalg.eigvals(jacobians.transpose(2, 0, 1)[suspect])
    return rates


def _harmful(chain: Chain, rates: np.ndarray, dts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rates of the modes that such steps blow up, if all together do so enough to matter."""
    z = rates * dts[:, None]
    growth = np.log(np.abs(1 + z + (z * z / 2 if chain.problem.scheme.order > 1 else 0))) - np.maximum(z.real, 0)
    overshoots = (growth > -1e-9) & (z.real < 0) & (np.abs(z) >= 1)
    growth = np.where(overshoots, np.maximum(growth, _LEAST_OVERSHOOT), np.where(z.imag != 0, growth, 0))
    if np.maximum(growth, 0).max(axis=1) @ weights < _MOST_GROWTH and overshoots.any(axis=1).mean() < 0.5:
        return np.empty(0)
    return rates[overshoots if overshoots.any() else growth > 0]


def _harmful_if_implicit(
    entries: list[int], chain: Chain, rates: np.ndarray, dts: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    model, z = chain.problem.model, rates * dts[:, None]
    harmful = z.real > MOST_GROWTH
    together = coupled(model, entries)
    if together and (chain.problem.scheme.name != "auto" or len(together) <= MOST_COUPLED):
        damping = -np.log(np.abs((1 + z / 2) / (1 - z / 2))) * chain.steps
        harmful |= (z.real < -_ADVISED_STIFFNESS) & (damping < _LEAST_DAMPING)
        if inputs([slope for i in together for slope in gradient(model.drift[i], model.x)], "x"):
            harmful |= z.real < -_STIFFEST_NONLINEAR
    return rates[harmful] if harmful.any(axis=1) @ weights >= 0.5 else np.empty(0)


def _not_yet_wild(states: np.ndarray) -> np.ndarray:
    """Flags, as (step, path), that end once a path has moved far more than paths usually do."""
    moves = np.abs(np.diff(states, axis=0, prepend=states[:1]))
    usual = np.median(np.nan_to_num(moves[:2].max(axis=0)), axis=1)
    tame = (moves <= _WILD * (usual + np.abs(states[0, :, 0]) + 1)[:, None]).all(axis=1)
    return np.logical_and.accumulate(tame, axis=0)


def stable_step(run: Run, chain: Chain) -> float | None:
    """A step's length that would be stable, or None if the chain's own steps are."""
    model, scheme = chain.problem.model, chain.problem.scheme
    if scheme.name in ("custom", "conditioned"):  # a user's step may be exact
        return None
    entries = linearised(model, chain.grid) if scheme.name == "auto" else list(range(model.dimension))
    if not inputs([model.drift[i] for i in entries], "x"):
        return None
    harmful = _harmful if scheme.is_explicit else functools.partial(_harmful_if_implicit, entries)
    steps, weights = _sampled_steps(chain, max(2, _JACOBIAN_ENTRIES // model.dimension**2))
    dts, turns = chain.grid.dts[steps], np.arange(len(steps))
    with np.errstate(all="ignore"):
        rough = reach_of(chain).points
        rough = np.where(turns % 2, rough[:, turns // 2 % rough.shape[1]], chain.start[:, None])[: model.dimension]
        if not len(harmful(chain, _rates(chain, steps, rough, entries), _SAFETY * dts, weights)):
            return None
        # Each step takes a path's last state before it. One that has blown up says nothing of what a stable one meets.
        kept, states = chain.snapshots(run, _PILOT_PATHS)
        states = states[:, : model.dimension]
        paths, last_tame = turns % _PILOT_PATHS, _not_yet_wild(states).sum(axis=0) - 1
        snapshots = np.minimum(np.searchsorted(kept, steps, side="right") - 1, last_tame[paths])
        rates = harmful(chain, _rates(chain, steps, states[snapshots, :, paths].T, entries), dts, weights)
    if not len(rates):
        return None
    # Half the limit of stability for a mode that decays, and little growth for one that turns.
    longest = np.maximum(-rates.real, _ADVISED_GROWTH / model.T) / np.abs(rates) ** 2
    if not scheme.is_explicit:
        longest = np.where(rates.real > 0, MOST_GROWTH / 2, _ADVISED_STIFFNESS) / np.abs(rates)
    return float(min(np.quantile(longest, 0.1), 0.9 * dts.max()))


def warn_of_unsuitable_steps(run: Run, chain: Chain, stacklevel: int = 3) -> list[str]:
    """Returns the warnings in short, for the result to repeat."""
    name, notes = chain.problem.scheme.name, []
    if step := stable_step(run, chain):
        remedy = f"at least {math.ceil(chain.grid.T / step * (1 - 1e-6)):,} steps"
        if not chain.grid.is_even:
            remedy += f", none longer than {step:.2g} where the longest is now {chain.grid.dts.max():.2g}"
        notes.append(f"The step is unstable for this drift: take {remedy}.")
        message = (
            f"{chain.steps:,} steps are unstable for this drift, so the result may be far off. Take {remedy}, and "
            "several times that for a small bias."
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
