"""Natural cubic splines along a few axes, and their products, with knots that follow the paths.

An axis has a sequence of functions: itself, and then one for each further knot, from the middle outwards. Each start of
the sequence is a whole spline space, so a basis grows by taking the products of lowest degree, as a sparse grid does.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.reductions import Axes
from gpu_vr._floats import ROUNDING
from gpu_vr._tracing.graph import ONE, Node, entries, select

Product = tuple[tuple[int, int], ...]  # of (axis, number of its function), with numbers from 1

# A product's degree is Σ weight · number^_DEGREE_POWER. A power below 1 prefers detail on one axis to interactions.
_DEGREE_POWER = 0.7
_OTHERS_WEIGHT = 1.5  # a leading axis has the weight 1
_NORMAL_SHARE = 0.1  # of a knot's place comes from the normal law, which keeps knots apart where paths have one value


class SplineSize(NamedTuple):
    functions: int  # on each leading axis
    products: int  # beyond those
    outer_knots: float  # in standard deviations
    takes_others: bool = True  # whether the axes that are not leading get any


def _by_degree(weights: Sequence[float], most: int) -> Iterator[list[Product]]:
    """All products with at most so many functions on an axis, in groups of equal degree, from the lowest."""

    def degree(product: Product) -> float:
        return round(sum(weights[axis] * number**_DEGREE_POWER for axis, number in product), 9)

    waiting: list[tuple[float, Product]] = [(0.0, ())]
    seen: set[Product] = set()
    while waiting:
        lowest = waiting[0][0]
        group = []
        while waiting and waiting[0][0] == lowest:
            group.append(heapq.heappop(waiting)[1])
        yield group
        for product, axis in itertools.product(group, range(len(weights))):
            numbers = dict(product)
            numbers[axis] = numbers.get(axis, 0) + 1
            successor = tuple(sorted(numbers.items()))
            if numbers[axis] <= most and successor not in seen:
                seen.add(successor)
                heapq.heappush(waiting, (degree(successor), successor))


def _products(axes: Axes, size: SplineSize) -> list[Product]:
    """All functions of each leading axis, and then as many whole groups as there is room for."""
    chosen: list[Product] = [()]
    chosen += [((axis, n + 1),) for axis in range(len(axes.leading)) for n in range(size.functions)]
    room = len(chosen) + size.products
    weights = [1.0] * len(axes.leading)
    if size.takes_others or not axes.leading:
        weights += [_OTHERS_WEIGHT] * len(axes.others)
    for group in _by_degree(weights, size.functions):
        with_group = list(dict.fromkeys(chosen + group))
        if len(with_group) > room:
            break
        chosen = with_group
    return chosen


def _knot_pattern(inner: int) -> np.ndarray:
    """−1, 1, and then so many inner points that halve the gaps: 0, −1/2, 1/2, −1/4, 1/4, −3/4 and so on."""
    points = [-1.0, 1.0, 0.0]
    denominator = 2
    while len(points) < 2 + inner:
        points += [sign * n / denominator for n in range(1, denominator, 2) for sign in (-1, 1)]
        denominator *= 2
    return np.array(points[: 2 + inner])


def _cubed(z: Node, knot: Node) -> Node:
    beyond = select(z, knot, 0, z - knot)
    return beyond * beyond * beyond


def _axis_functions(axis: Node, numbers: list[Node], inner: int) -> list[Node]:
    mean, inverse_spread, low, high, *rest = numbers
    z = (axis - mean) * inverse_spread
    from_low = _cubed(z, low)
    from_high = _cubed(z, high)
    functions = [z]
    for knot, share in zip(rest[:inner], rest[inner:], strict=True):
        functions.append(_cubed(z, knot) - from_high - share * (from_low - from_high))
    return functions


class Splines:
    """The functions read their numbers from a table's row, from ``offset`` up to ``end``.

    Each axis has its mean and inverse spread there, its knots in those units, and for each inner knot the share of the
    lowest knot's cubic that makes its function straight at both ends.
    """

    def __init__(self, axes: Axes, size: SplineSize, offset: int) -> None:
        products = _products(axes, size)
        all_axes = [*axes.leading, *axes.others]
        counts: dict[int, int] = {}  # of the functions on each axis in use
        for axis, number in itertools.chain(*products):
            counts[axis] = max(counts.get(axis, 0), number)
        self.axes = [all_axes[axis] for axis in counts]
        self._normal_knots = [_knot_pattern(count - 1) * size.outer_knots for count in counts.values()]

        self.end = offset
        on_axis = {}
        for axis, count in counts.items():
            numbers = entries("table", 2 + 2 * count, self.end)
            self.end += len(numbers)
            on_axis[axis] = _axis_functions(all_axes[axis], numbers, inner=count - 1)
        self.functions = [math.prod((on_axis[axis][n - 1] for axis, n in product), start=ONE) for product in products]

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """The rows' numbers, from the axes' values as (axis, time, path). Knots lie at the paths' quantiles."""
        columns = [np.empty((values.shape[1], 0))]
        for own, normal_knots in zip(values, self._normal_knots, strict=True):
            mean = own.mean(axis=1, keepdims=True)
            spread = own.std(axis=1, keepdims=True)
            inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > ROUNDING * np.abs(mean))
            levels = [NormalDist().cdf(knot) for knot in normal_knots]
            quantiles = np.quantile((own - mean) * inverse, levels, axis=1).T
            knots = quantiles + _NORMAL_SHARE * (normal_knots - quantiles)
            low, high, inner = np.split(knots, [1, 2], axis=1)
            columns += [mean, inverse, knots, (high - inner) / (high - low)]
        return np.hstack(columns)
