"""Read an expression as straight pieces in one positive variable."""

from typing import NamedTuple

import numpy as np

from gpu_vr._tracing.graph import Node, entry, evaluate, substitute, walk

_COMPARISONS = ("lt", "le", "eq")
_PARTS = (0.25, 0.75)  # of a piece's width: the two points that give its line, both well clear of the knots
_RESOLUTION = 1e-12  # relative; a zero this close to a knot is that knot, up to rounding


class Pieces(NamedTuple):
    """A piecewise linear function on the positive numbers. It has one more line than knots."""

    knots: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray


def _is_straight(order: list[Node], variable: Node) -> bool:
    """Whether a walk's nodes are all piecewise linear in the variable, and depend on no other input."""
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
    """The line that ``root`` follows between each two of the knots, from its values at two points."""
    ends = np.concatenate([[0], knots, [2 * knots.max(initial=size)]])
    points = ends[:-1] + np.outer(_PARTS, np.diff(ends))
    values = evaluate([root], [points])[0]
    slopes = (values[1] - values[0]) / (points[1] - points[0])
    return Pieces(knots, values[0] - slopes * points[0], slopes)


def straight_pieces(root: Node, variable: Node, size: float) -> Pieces | None:
    """``root`` as a piecewise linear function of the variable, or None unless its structure proves that it is one.

    ``size`` is a typical value of the variable.
    """
    if not _is_straight(walk([root]), variable):
        return None
    (root,) = substitute([root], [variable], [entry("x", 0)])
    knots = np.empty(0)
    for node in walk([root]):
        if node.value is None and node.op in (*_COMPARISONS, "max", "min", "abs"):
            # The node has a knot wherever this changes sign.
            difference = node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
            gap = _lines(difference, knots, size)
            with np.errstate(all="ignore"):
                zeros = -gap.intercepts / gap.slopes
            starts = np.append(0, knots) * (1 + _RESOLUTION) + _RESOLUTION * size
            ends = np.append(knots, size * (1 / _RESOLUTION)) * (1 - _RESOLUTION)
            knots = np.union1d(knots, zeros[(starts < zeros) & (zeros < ends)])
    pieces = _lines(root, knots, size)
    return pieces if np.isfinite([pieces.intercepts, pieces.slopes]).all() else None
