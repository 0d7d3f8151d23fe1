"""Whether a step is unstable for the drift.

A mode of rate λ is multiplied by 1 + λ·dt in an explicit step, and at order 2 by (λ·dt)²/2 more. The rates are the
eigenvalues of the drift's Jacobian along the pilot paths. A linearly implicit step fails in other ways: on a mode
that grows fast, and by ringing on a very stiff one.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import Pilot
from gpu_vr._diagnostics.jacobians import drift_jacobians, outer_eigenvalues
from gpu_vr._diagnostics.scales import scales_of
from gpu_vr._diagnostics.singularity import reaches_a_singularity
from gpu_vr._floats import ROUNDING
from gpu_vr._schemes.automatic import general_entries, linearisation_of
from gpu_vr._schemes.implicit import MOST_GROWTH, coupled_entries
from gpu_vr._tracing.graph import inputs
from gpu_vr._tracing.powers import is_affine
from gpu_vr._tracing.schedule import functions_of_time, tabulate

# The Jacobian is taken at so many points. Where the steps differ from each other, it takes more to meet the worst.
_POINTS = 128
_POINTS_IF_STEPS_DIFFER = 2048
_JACOBIAN_ENTRIES = 1 << 18  # in all, which limits the points in many dimensions
_SAFETY = 4  # if steps this much longer are stable on rough points, the pilot paths are not asked
_BLOWN_UP = 10  # times an entry's size and its first move

# For explicit steps, in the logarithm of an error's size, up to T.
_HARMFUL_GROWTH = math.log(2)
_ADVISED_GROWTH = 0.1
_LEAST_OVERSHOOT = 0.05  # counted for a step at the very limit, which piles noise up without multiplying it

# For implicit steps. Stiffness is a mode's rate times the step.
_ADVISED_STIFFNESS = 4  # the trapezoidal rule then damps the mode by a third in each step
_HARMFUL_STIFFNESS = 10  # for a drift that is not linear: a slope that is a fifth off then makes the ringing grow
_LEAST_DAMPING = 8  # of a mode that rings, in the logarithm of its size, up to T


class _Sample(NamedTuple):
    """Some steps of the grid, each with the number of steps that it stands for."""

    steps: np.ndarray
    weights: np.ndarray


def _sampled_steps(chain: Chain) -> _Sample:
    """Evenly spaced ones, and those at which a function of time or the step's length peaks."""
    grid = chain.grid
    model = chain.problem.model
    functions = functions_of_time(model.drift)
    steps_differ = bool(functions) or not grid.is_even
    affordable = max(2, _JACOBIAN_ENTRIES // model.dimension**2)
    count = min(affordable, _POINTS_IF_STEPS_DIFFER if steps_differ else _POINTS)
    steps = ((np.arange(count) + 0.5) * chain.steps / count).astype(int)
    weights = np.full(count, chain.steps / count)
    if chain.steps <= count or not steps_differ:
        return _Sample(steps, weights)
    values = np.nan_to_num(np.column_stack([tabulate(functions, grid.times)[:-1], grid.dts]))
    peaks = np.unique([values.argmin(axis=0), values.argmax(axis=0)])[:count]
    return _Sample(np.append(steps, peaks), np.append(weights, np.ones(len(peaks))))


def _rates(chain: Chain, entries: list[int], steps: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The eigenvalues for a point at each step, as (point, mode). Points where they must be harmless get zeros."""
    model = chain.problem.model
    dts = chain.grid.dts[steps]
    jacobians = drift_jacobians(model, points, chain.grid.times[steps], dts)[:, entries][:, :, entries]
    norms = np.abs(jacobians).sum(axis=2).max(axis=1)
    is_suspect = _SAFETY * norms * np.sqrt(dts * model.T) > 1
    suspects = outer_eigenvalues(jacobians[is_suspect])
    rates = np.zeros((len(steps), suspects.shape[1]), complex)
    rates[is_suspect] = suspects
    return rates


def _explicit_harm(chain: Chain, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Flags for the modes that explicit steps blow up, if all together do so enough to matter. z is λ·dt."""
    factor = 1 + z
    if chain.problem.scheme.order > 1:
        factor += z * z / 2
    excess = np.log(np.abs(factor)) - np.maximum(z.real, 0)  # over the true growth
    overshoots = (excess > -1e-9) & (z.real < 0) & (np.abs(z) >= 1)
    spirals_out = (z.imag != 0) & (excess > 0)
    growth = np.select([overshoots, spirals_out], [np.maximum(excess, _LEAST_OVERSHOOT), excess])
    mostly_overshoots = overshoots.any(axis=1).mean() >= 0.5
    if growth.max(axis=1) @ weights < _HARMFUL_GROWTH and not mostly_overshoots:
        return np.zeros(z.shape, bool)
    return overshoots if overshoots.any() else spirals_out


def _implicit_harm(chain: Chain, entries: list[int], z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The same for linearly implicit steps, if a path is likely to meet one such step."""
    model = chain.problem.model
    is_harmful = z.real > MOST_GROWTH
    is_auto = chain.problem.scheme.name == "auto"
    coupled = linearisation_of(model, chain.grid).pivots if is_auto else coupled_entries(model)
    if coupled:
        damping = -np.log(np.abs((1 + z / 2) / (1 - z / 2))) * chain.steps
        is_harmful |= (z.real < -_ADVISED_STIFFNESS) & (damping < _LEAST_DAMPING)
        is_linear = all(is_affine(model.drift[i]) for i in coupled)
        if not is_linear:
            is_harmful |= z.real < -_HARMFUL_STIFFNESS
    harmful_steps = weights[is_harmful.any(axis=1)].sum()
    return is_harmful if harmful_steps >= 0.5 else np.zeros(z.shape, bool)


def _harmful_rates(chain: Chain, entries: list[int], sample: _Sample, points: np.ndarray, stretch: float) -> np.ndarray:
    """Those that would do harm at the points, if the steps were ``stretch`` times as long."""
    rates = _rates(chain, entries, sample.steps, points)
    z = rates * (stretch * chain.grid.dts[sample.steps, None])
    if chain.problem.scheme.is_explicit:
        return rates[_explicit_harm(chain, z, sample.weights)]
    return rates[_implicit_harm(chain, entries, z, sample.weights)]


def _rough_points(chain: Chain, count: int) -> np.ndarray:
    """x0 and points around it, by turns."""
    around = scales_of(chain).points
    points = np.tile(chain.start[:, None], count)
    points[:, 1::2] = around[:, np.arange(count // 2) % around.shape[1]]
    return points[: chain.problem.model.dimension]


def _pilot_points(pilot: Pilot, times: np.ndarray) -> np.ndarray:
    """For each time, another path's last state before it.

    A path that has blown up says nothing of what a stable one meets, so it gives its last state before it did.
    """
    states = pilot.first(len(times)).states_from_start[: pilot.chain.problem.model.dimension, :, : len(times)]
    moves = np.abs(np.diff(states, axis=1))
    usual_move = np.median(np.nan_to_num(moves[:, 0]), axis=1)
    limits = _BLOWN_UP * (usual_move + np.abs(states[:, 0, 0]) + 1)
    is_sound = np.logical_and.accumulate((moves <= limits[:, None, None]).all(axis=0), axis=0)
    last_sound = np.count_nonzero(is_sound, axis=0)
    paths = np.arange(len(times)) % states.shape[2]
    return states[:, np.minimum(pilot.latest_snapshot(times), last_sound[paths]), paths]


def stable_step(chain: Chain, pilot: Pilot) -> float | None:
    """A step's length that would be stable, or None if the chain's own steps are."""
    model = chain.problem.model
    scheme = chain.problem.scheme
    if scheme.name in ("custom", "conditioned"):  # a user's step may be exact, and QE's is always stable
        return None
    entries = general_entries(model, chain.grid) if scheme.name == "auto" else list(range(model.dimension))
    if not inputs([model.drift[i] for i in entries], "x"):
        return None

    sample = _sampled_steps(chain)
    with np.errstate(all="ignore"):
        if not len(_harmful_rates(chain, entries, sample, _rough_points(chain, len(sample.steps)), _SAFETY)):
            return None
        rates = _harmful_rates(chain, entries, sample, _pilot_points(pilot, chain.grid.times[sample.steps]), 1)
    if not len(rates):
        return None

    if scheme.is_explicit:  # half the limit of stability for a mode that decays, and little growth for one that turns
        longest = np.maximum(-rates.real, _ADVISED_GROWTH / model.T) / np.abs(rates) ** 2
    else:
        longest = np.where(rates.real > 0, MOST_GROWTH / 2, _ADVISED_STIFFNESS) / np.abs(rates)
    # It suits nine in ten of the harmful modes, and is shorter than the present step in any case.
    return float(min(np.quantile(longest, 0.1), 0.9 * chain.grid.dts.max()))


def warn_of_unsuitable_steps(chain: Chain, pilot: Pilot) -> list[str]:
    """For a grid that the user gave. Returns the warnings in short, for the result to repeat."""
    notes = []
    step = stable_step(chain, pilot)
    if step:
        remedy = f"at least {math.ceil(chain.grid.T / step * (1 - ROUNDING)):,} steps"
        if not chain.grid.is_even:
            remedy += f", none longer than {step:.2g} where the longest is now {chain.grid.dts.max():.2g}"
        notes.append(f"The step is unstable for this drift: take {remedy}.")
        _checks.warn(
            f"{chain.steps:,} steps are unstable for this drift, so the result may be far off. Take {remedy}, and "
            "several times that for a small bias."
        )
    name = chain.problem.scheme.name
    if name in ("milstein", "weak_taylor2") and reaches_a_singularity(pilot):
        notes.append(f"Paths reach a point where {name} is singular, so its bias may be large.")
        _checks.warn(
            f"paths reach a point where the diffusion's derivative is unbounded, as a variance of zero is. {name} uses "
            'that derivative, so its bias may be large. Use scheme="euler" with more steps, or multilevel.'
        )
    return notes
