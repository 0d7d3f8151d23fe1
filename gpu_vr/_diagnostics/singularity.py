"""Whether paths reach a point that a scheme with the diffusion's derivative cannot cope with."""

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import TIME, Node, evaluate, evaluate_all, inputs, parameter, walk
from gpu_vr.host.run import Run

_PILOT_PATHS = 256
_ROOTS = ("sqrt", "cbrt", "power", "log")
_NEAR_ZERO, _NEAR_SHARE = 0.01, 0.005  # of a root's usual argument; a CIR process is there so often as Feller's fails
_STEEP = 5  # times the usual slope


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
