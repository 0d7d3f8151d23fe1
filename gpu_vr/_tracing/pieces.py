"""Read an expression as straight pieces in one positive variable."""

import itertools
import math
from typing import NamedTuple

from gpu_vr._tracing.decisions import holds
from gpu_vr._tracing.graph import ZERO, Node, apply, maximum, parameter, substitute, walk
from gpu_vr._tracing.variables import constants_in

_COMPARISONS = ("lt", "le", "eq")
_PARTS = (0.25, 0.75)  # of a piece's width: the two points that give its line, both well clear of the knots
_RESOLUTION = 1e-12  # relative; a zero this close to a knot is that knot, up to rounding


class Pieces(NamedTuple):
    """A piecewise linear function on the positive numbers. It has one more line than knots, and all are constants."""

    knots: list[Node]
    intercepts: list[Node]
    slopes: list[Node]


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


def _line_at(root: Node, variable: Node, start: Node, end: Node) -> tuple[Node, Node]:
    """The intercept and the slope that ``root`` has between two knots, from its values at two points."""
    left, right = (start + part * (end - start) for part in _PARTS)
    at_left, at_right = (substitute([root], [variable], [point])[0] for point in (left, right))
    slope = (at_right - at_left) / (right - left)
    return at_left - slope * left, slope


def _lines(root: Node, variable: Node, knots: list[Node], size: Node) -> Pieces:
    ends = [ZERO, *knots, 2 * (maximum(knots[-1], size) if knots else size)]
    lines = [_line_at(root, variable, start, end) for start, end in itertools.pairwise(ends)]
    return Pieces(knots, [intercept for intercept, _ in lines], [slope for _, slope in lines])


def _with_zeros(gap: Pieces, size: Node) -> list[Node]:
    """Its knots, and between them the points at which it changes sign."""
    knots = []
    starts = [ZERO, *gap.knots]
    ends = [*gap.knots, size * (1 / _RESOLUTION)]
    for start, end, intercept, slope in zip(starts, ends, gap.intercepts, gap.slopes, strict=True):
        zero = -intercept / slope
        is_after_start = apply("lt", start * (1 + _RESOLUTION) + _RESOLUTION * size, zero)
        if holds(is_after_start, apply("lt", zero, end * (1 - _RESOLUTION))):
            knots.append(zero)
        knots.append(end)
    return knots[:-1]


def straight_pieces(root: Node, variable: Node, size: Node) -> Pieces | None:
    """``root`` as a piecewise linear function of the variable, or None unless its structure proves that it is one.

    ``size`` is a typical value of the variable.
    """
    order = walk([root])
    if not _is_straight(order, variable):
        return None
    fixed = constants_in(order)
    knots: list[Node] = []
    for node in order:
        if node.value is None and node not in fixed and node.op in (*_COMPARISONS, "max", "min", "abs"):
            # The node has a knot wherever this changes sign.
            difference = node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
            knots = _with_zeros(_lines(difference, variable, knots, size), size)
    pieces = _lines(root, variable, knots, size)
    are_finite = (apply("lt", apply("abs", number), math.inf) for number in [*pieces.intercepts, *pieces.slopes])
    if not holds(*are_finite):
        return None
    return Pieces(*([node if node.value is None else parameter(node.value) for node in part] for part in pieces))
