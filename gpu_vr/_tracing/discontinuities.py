"""Find the discontinuities that make a pathwise derivative wrong."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_vr._tracing.graph import Node, Seam, evaluate, inputs, walk

_SWITCHES = ("lt", "le", "floor", "rint")
_PAIRS = 48  # of samples on the two sides of a border: enough to meet each of its parts
_WIDTHS = (1, 4, 16, 256)  # of the clouds that a border is sought in, in spreads of the samples
_BISECTIONS = 60  # these reach float64's last digit
_LEAST_JUMP = 1e-6  # of the change between the pair of samples; less may be a steep slope


def _pairs(switch: Node, cloud: np.ndarray, others: Mapping[Node, float]) -> tuple[np.ndarray, np.ndarray] | None:
    """Points of the cloud that lie on different sides of the switch."""
    crossing = np.flatnonzero(np.abs(np.diff(evaluate([switch], cloud, others)[0])) > 0)[:_PAIRS]
    return (cloud[:, crossing], cloud[:, crossing + 1]) if len(crossing) else None


def across_border(
    switch: Node, cloud: np.ndarray, others: Mapping[Node, float]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Points just on each side of where the switch changes, found by bisection, or None if the cloud is on one side."""
    if (pairs := _pairs(switch, cloud, others)) is None:
        return None
    near, far = pairs
    side = evaluate([switch], near, others)[0]
    for _ in range(_BISECTIONS):
        between = (near + far) / 2
        same = evaluate([switch], between, others)[0] == side
        near = np.where(same, between, near)
        far = np.where(same, far, between)
    return near, far


def may_be_discontinuous(roots: Sequence[Node]) -> bool:
    """Whether anything in them is a step in x."""
    steps = (node for node in walk(roots) if node.op in _SWITCHES or (node.op == "search" and node.index == Seam.JUMP))
    return any(inputs([node], "x") for node in steps)


def is_discontinuous(roots: Sequence[Node], samples: np.ndarray, others: dict[Node, float]) -> bool:
    """Whether any root jumps as x moves. ``samples`` are typical states, as (entry, path).

    A comparison need not mean a jump: ``np.where(x > k, x - k, 0)`` is continuous. So each one's border is found by
    bisection, between samples on its two sides, and the roots are compared across it. A border that cannot be found,
    even far outside the samples, is taken for a jump.
    """
    if any(node.op == "search" and node.index == Seam.JUMP and inputs([node], "x") for node in walk(roots)):
        return True
    switches = [node for node in walk(roots) if node.op in _SWITCHES and inputs([node], "x")]
    if not switches:
        return False
    middle = samples.mean(axis=1, keepdims=True)
    # Jitter gives a spread to entries that have none.
    jitter = np.random.default_rng(0).standard_normal(samples.shape) * 0.01 * np.maximum(np.abs(middle), 1e-3)
    clouds = [middle + width * (samples - middle + jitter) for width in _WIDTHS]
    for switch in switches:
        for cloud in clouds:
            if (pairs := _pairs(switch, cloud, others)) and (border := across_border(switch, cloud, others)):
                break
        else:
            return True
        scale = np.nan_to_num(np.abs(np.subtract(*(evaluate(roots, side, others) for side in pairs)))).max(axis=1)
        before, after = (evaluate(roots, side, others) for side in border)
        if (np.abs(before - after) > _LEAST_JUMP * scale[:, None] + 1e-12 * np.abs(before)).any():
            return True
    return False
