"""Read an expression as straight pieces in one positive variable."""

from typing import NamedTuple

import numpy as np

from gpu_vr._tracing.graph import Node, entry, evaluate, substitute, walk

_COMPARISONS = ("lt", "le", "eq")
_PARTS = (0.25, 0.75)  # of a piece, at which its line is read


class Pieces(NamedTuple):
    """One more line than knots."""

    knots: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray


def _is_straight(order: list[Node], variable: Node) -> bool:
    sloped = {variable}
    for node in order:
        if node.value is not None or node is variable:
            continue
        flags = [arg in sloped for arg in node.args]
        if (
            node.op in ("add", "sub", "neg", "max", "min", "abs")
            or (node.op == "mul" and not all(flags))
            or (node.op == "div" and not flags[1])
            or (node.op == "where" and not flags[0])
        ):
            is_sloped = any(flags)
        elif node.op in _COMPARISONS or (flags and not any(flags)):
            is_sloped = False
        else:
            return False
        if is_sloped:
            sloped.add(node)
    return True


def _lines(root: Node, knots: np.ndarray, size: float) -> Pieces:
    ends = np.concatenate([[0], knots, [2 * knots.max(initial=size)]])
    points = ends[:-1] + np.outer(_PARTS, np.diff(ends))
    values = evaluate([root], [points])[0]
    slopes = (values[1] - values[0]) / (points[1] - points[0])
    return Pieces(knots, values[0] - slopes * points[0], slopes)


def straight_pieces(root: Node, variable: Node, size: float) -> Pieces | None:
    """None unless the graph's structure proves it. ``size`` is a typical value of the variable."""
    if not _is_straight(walk([root]), variable):
        return None
    (root,) = substitute([root], [variable], [entry("x", 0)])
    knots = np.empty(0)
    for node in walk([root]):
        if node.value is None and node.op in (*_COMPARISONS, "max", "min", "abs"):
            gap = _lines(node.args[0] if node.op == "abs" else node.args[0] - node.args[1], knots, size)
            with np.errstate(all="ignore"):
                zeros = -gap.intercepts / gap.slopes
            is_inside = (zeros > np.append(0, knots) * (1 + 1e-12) + 1e-12 * size) & (
                zeros < np.append(knots, 1e12 * size) * (1 - 1e-12)
            )
            knots = np.union1d(knots, zeros[is_inside])
    pieces = _lines(root, knots, size)
    return pieces if np.isfinite([pieces.intercepts, pieces.slopes]).all() else None
