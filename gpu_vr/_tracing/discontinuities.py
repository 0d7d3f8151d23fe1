"""Find the discontinuities that make a pathwise derivative wrong."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_vr._floats import BISECTIONS
from gpu_vr._tracing.graph import Node, Seam, evaluate, inputs, walk

_SWITCHES = ("lt", "le", "floor", "rint")  # the operations whose value is a step function
_PAIRS = 48  # of points on the two sides of a boundary: enough to meet each of its parts
_WIDTHS = (1, 4, 16, 256)  # the samples' spread is scaled by each in turn, until they straddle a boundary
_LEAST_JUMP = 1e-6  # of the change between a pair of points; less may be a steep slope

Pairs = tuple[np.ndarray, np.ndarray]  # the points on one side and on the other, each as (entry, pair)


def _straddling(switch: Node, points: np.ndarray, others: Mapping[Node, float]) -> Pairs | None:
    """Pairs of the points at which the switch has different values, or None if there are none."""
    values = evaluate([switch], points, others)[0]
    crossings = np.flatnonzero(np.abs(np.diff(values)) > 0)[:_PAIRS]
    if not len(crossings):
        return None
    return points[:, crossings], points[:, crossings + 1]


def _bisected(switch: Node, pairs: Pairs, others: Mapping[Node, float]) -> Pairs:
    """The pairs, moved together until only the switch's boundary lies between them."""
    near, far = pairs
    side = evaluate([switch], near, others)[0]
    for _ in range(BISECTIONS):
        between = (near + far) / 2
        same = evaluate([switch], between, others)[0] == side
        near = np.where(same, between, near)
        far = np.where(same, far, between)
    return near, far


def across_boundary(switch: Node, points: np.ndarray, others: Mapping[Node, float]) -> Pairs | None:
    """Points just on each side of where the switch changes, or None if all of ``points`` are on one side."""
    pairs = _straddling(switch, points, others)
    return None if pairs is None else _bisected(switch, pairs, others)


def _is_table_with_jumps(node: Node) -> bool:
    return node.op == "search" and node.index == Seam.JUMP


def may_be_discontinuous(roots: Sequence[Node]) -> bool:
    """Whether the roots hold any step function of x."""
    steps = (node for node in walk(roots) if node.op in _SWITCHES or _is_table_with_jumps(node))
    return any(inputs([node], "x") for node in steps)


def is_discontinuous(roots: Sequence[Node], samples: np.ndarray, others: dict[Node, float]) -> bool:
    """Whether any root jumps as x moves. ``samples`` are typical states, as (entry, path).

    A comparison need not mean a jump: ``np.where(x > k, x - k, 0)`` is continuous. So each one's boundary is found by
    bisection, between samples on its two sides, and the roots are compared across it. A boundary that cannot be found,
    even far outside the samples, is taken for a jump.
    """
    if any(_is_table_with_jumps(node) and inputs([node], "x") for node in walk(roots)):
        return True
    switches = [node for node in walk(roots) if node.op in _SWITCHES and inputs([node], "x")]
    if not switches:
        return False
    middle = samples.mean(axis=1, keepdims=True)
    # Jitter gives a spread to entries that have none.
    jitter = np.random.default_rng(0).standard_normal(samples.shape) * 0.01 * np.maximum(np.abs(middle), 1e-3)
    widened = [middle + width * (samples - middle + jitter) for width in _WIDTHS]
    for switch in switches:
        for points in widened:
            pairs = _straddling(switch, points, others)
            if pairs is not None:
                break
        else:
            return True
        near, far = (evaluate(roots, side, others) for side in pairs)
        scale = np.nan_to_num(np.abs(near - far)).max(axis=1)
        before, after = (evaluate(roots, side, others) for side in _bisected(switch, pairs, others))
        if (np.abs(before - after) > _LEAST_JUMP * scale[:, None] + 1e-12 * np.abs(before)).any():
            return True
    return False
