"""Whether paths reach a point where the diffusion's derivative is unbounded, as a square root's is at zero.

Milstein's scheme and the weak Taylor scheme use that derivative, and their bias is then large.
"""

import numpy as np

from gpu_vr._chain.pilot import Pilot
from gpu_vr._schemes.milstein import singular_arguments
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import TIME, Node, evaluate, evaluate_all, parameter

_PATHS = 256  # of the pilot's: with all their snapshots, these give thousands of points
# A root's argument is near zero below this share of its median. A CIR process that just fails Feller's condition
# spends about the second share of its time there.
_NEAR_ZERO = 0.01
_OFTEN = 0.005
_STEEP = 5  # times the usual slope


def reaches_a_singularity(pilot: Pilot) -> bool:
    model = pilot.chain.problem.model
    diffusion = [node for node in model.diffusion if node.value is None]
    arguments = singular_arguments(diffusion)
    if not arguments:
        return False

    states = pilot.states_from_start[:, :-1, :_PATHS]  # no step starts from T
    snapshots, paths = np.nonzero(np.isfinite(states).all(axis=0))
    points = states[:, snapshots, paths]
    times = pilot.times_from_start[snapshots]
    values = evaluate_all(arguments, points, {TIME: times})
    any_direction = np.random.default_rng(0).uniform(1, 2, model.dimension)
    slopes = tangent(diffusion, model.x, map(parameter, any_direction))

    def steepest(flags: np.ndarray, forced: dict[Node, float]) -> np.ndarray:
        """Each slope's largest size on some of the flagged points, with the values of some nodes forced."""
        some = np.flatnonzero(flags)[:: 1 + np.count_nonzero(flags) // _PATHS]
        return np.nan_to_num(np.abs(evaluate(slopes, points[:, some], {TIME: times[some], **forced}))).max(axis=1)

    for argument in dict.fromkeys(arguments):
        value = np.nan_to_num(values[argument])
        median = np.median(value[value > 0]) if (value > 0).any() else 1.0
        is_near = value < _NEAR_ZERO * median
        is_far = value >= median
        if is_near.mean() < _OFTEN or not is_far.any():
            continue
        is_unbounded = steepest(is_far, {argument: 1e-16 * median}) > 2 * steepest(is_far, {argument: 1e-8 * median})
        reaches_zero = value[times > 0] <= 0
        is_felt = steepest(is_near, {}) > _STEEP * steepest(is_far, {})
        if is_unbounded.any() and (reaches_zero.any() or is_felt.any()):
            return True
    return False
