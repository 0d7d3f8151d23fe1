"""Piecewise polynomials whose knots and coefficients are data, so that their size does not show in the code.

n knots make n + 1 cells. Cell c holds the points that c knots are at most, so a knot belongs to the cell on its right.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_vr._tracing.graph import ZERO, Node, Seam, apply, lookup, maximum, minimum, parameter, search, select, total

_BUCKETS_PER_GAP = 2  # so that a bucket, with its margins, holds at most one knot
_MOST_BUCKETS_PER_KNOT = 8
_ENOUGH_BUCKETS = 4096  # knots that crowd more than these allow are found by bisection
_MARGIN = 0.2
_FLOAT32_ROUNDING = 4e-7  # of a bucket and of a knot: how far off a computed bucket may be


class Axis(NamedTuple):
    knots: np.ndarray
    anchors: np.ndarray  # each cell's polynomial is in the distance from its anchor
    seam: Seam

    @classmethod
    def of(cls, knots: np.ndarray, seam: Seam) -> "Axis":
        return cls(knots, np.append(knots[0], knots), seam)


class Pieces:
    """``coefficients`` has an axis of cells for each of ``axes``, and then an axis of powers for each."""

    def __init__(self, axes: Sequence[Axis], coefficients: np.ndarray) -> None:
        self.axes = axes
        self.shape = coefficients.shape
        self.is_finite = bool(np.isfinite(coefficients).all())
        # A cell's row ends with its anchor on the last axis, the one most likely to differ from path to path.
        rows = coefficients.reshape(*self.shape[: len(axes)], -1)
        anchors = np.broadcast_to(axes[-1].anchors[:, None], (*rows.shape[:-1], 1))
        self.row = rows.shape[-1] + 1
        self.data = np.concatenate([rows, anchors], axis=-1).ravel()

    def at(self, point: Sequence[Node]) -> Node:
        d = len(self.axes)
        strides = [self.row * math.prod(self.shape[n + 1 : d]) for n in range(d)]
        strides += [math.prod(self.shape[n + 1 :]) for n in range(d, 2 * d)]
        cells = [search(x, axis.knots, axis.seam) for x, axis in zip(point, self.axes, strict=True)]
        position = total(cell * parameter(stride) for cell, stride in zip(cells, strides, strict=False))
        # Held within the knots, an infinite x gives the edge's value, and a NaN still gives NaN.
        held = [
            minimum(maximum(x, parameter(axis.knots[0])), parameter(axis.knots[-1]))
            for x, axis in zip(point, self.axes, strict=True)
        ]

        def polynomial(n: int, offset: int) -> Node:
            """In axes n onwards, by Horner's rule."""
            if n == d:
                return lookup(position, self.data, offset)
            *lower, result = (polynomial(n + 1, offset + power * strides[d + n]) for power in range(self.shape[d + n]))
            if not lower:
                return result + apply("taint", held[n])
            for coefficient in reversed(lower):
                rise = result * distances[n]
                if not self.is_finite:  # at a knot, the next one's value is not used
                    rise = apply("where", apply("eq", distances[n], 0), 0, rise)
                result = coefficient + rise
            return result

        anchors = [lookup(cell, axis.anchors) for cell, axis in zip(cells[:-1], self.axes, strict=False)]
        anchors.append(lookup(position, self.data, self.row - 1))
        distances = [x - anchor for x, anchor in zip(held, anchors, strict=True)]
        return polynomial(0, 0)


def with_outer_cells(inner: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Coefficients as (cell, power, ...), with a constant cell added at each end."""
    outer = np.zeros((2, *inner.shape[1:]))
    outer[:, 0] = low, high
    return np.concatenate([outer[:1], inner, outer[1:]])


def linear_cells(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The inner cells' coefficients. A cell between equal knots holds no point."""
    gaps = np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(all="ignore"):
        level = (gaps == 0) | (values[1:] == values[:-1])
        return np.stack([values[:-1], np.where(level, 0, np.diff(values, axis=0) / gaps)], axis=1)


def polyline(value: Node, x: Node, knots: np.ndarray, values: np.ndarray) -> Node:
    """``value``, marked as the broken line in x through these points."""
    return value if value.value is not None else Node("polyline", (value, x), data=np.array([knots, values]))


def as_ramps(line: Node) -> Node:
    """A polyline, written with the maxima and minima that it is made of."""
    knots, values = line.data
    x = line.args[1]
    result = parameter(values[0])
    for low, high, slope in zip(knots, knots[1:], np.diff(values) / np.diff(knots), strict=False):
        if slope:
            held = minimum(maximum(x, parameter(low)), parameter(high))
            result = result + (held - parameter(low)) * parameter(slope)
    return result


def search_by_buckets(node: Node) -> Node:
    """A ``search`` as arithmetic and looks: even buckets give the first knot to try, and bisection does the rest."""
    knots = node.data
    (x,) = node.args
    span = knots[-1] - knots[0]
    gaps = np.diff(np.unique(knots))
    most = max(_ENOUGH_BUCKETS, _MOST_BUCKETS_PER_KNOT * len(knots))
    buckets = math.ceil(min(_BUCKETS_PER_GAP * span / gaps.min(), most)) if span else 1
    width = span / buckets or 1.0
    edges = knots[0] + width * np.arange(buckets + 2)
    margin = _MARGIN * width + _FLOAT32_ROUNDING * np.abs(knots).max()
    first = np.searchsorted(knots, edges[:-1] - margin, side="right")
    rounds = int((np.searchsorted(knots, edges[1:] + margin, side="right") - first).max()).bit_length()

    last = parameter(knots[-1])
    x = select(x, last, x, last)  # NaN too, so that every index is in range
    distance = (x - parameter(knots[0])) * parameter(1 / width)
    top = parameter(buckets)
    bucket = apply("floor", select(0, distance, select(distance, top, distance, top), 0))
    padded = np.append(knots, np.full(1 << rounds, np.inf))
    step = 1 << (rounds - 1)
    pairs = np.column_stack([first, padded[first + step - 1]]).ravel()  # one read gives the first knot to try as well
    cell = lookup(2 * bucket, pairs) + select(x, lookup(2 * bucket, pairs, 1), ZERO, step)
    while step := step // 2:
        cell = cell + select(x, lookup(cell, padded, step - 1), ZERO, step)
    return cell
