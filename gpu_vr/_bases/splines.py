"""Natural cubic splines along a few axes, and their products, with knots that follow the paths.

An axis has a sequence of functions: itself, and then one for each further knot, from the middle outwards. Each start of
the sequence is a whole spline space, so a basis grows by taking the cheapest products of these functions.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.reductions import Axes
from gpu_vr._tracing.graph import ONE, Node, entries, select

Product = tuple[tuple[int, int], ...]  # of (axis, number of its function)
_OTHERS_WEIGHT = 1.5  # of an axis that is not a leading one
_GROWTH = 0.7  # a function's cost is this power of its number
_NORMAL_SHARE = 0.1  # of a knot's place, which keeps knots apart where many paths have one value
_NO_SPREAD = 1e-6  # of the mean; less is float32's rounding


class Richness(NamedTuple):
    functions: int  # on a leading axis
    products: int  # beyond those
    reach: float  # of the outer knots, in standard deviations
    paths: int  # for training, at least
    takes_others: bool = True


RICHNESSES = (
    Richness(8, 10, 2.5, 2048, takes_others=False),
    Richness(16, 24, 2.9, 4096, takes_others=False),
    Richness(16, 110, 3.1, 8192),
    Richness(32, 240, 3.3, 16384),
)


def _cheapest(weights: Sequence[float], most: int) -> Iterator[list[Product]]:
    """The products, in groups of equal cost."""

    def cost(product: Product) -> float:
        return round(sum(weights[axis] * number**_GROWTH for axis, number in product), 9)

    waiting: list[tuple[float, Product]] = [(0.0, ())]
    seen: set[Product] = set()
    while waiting:
        level, group = waiting[0][0], []
        while waiting and waiting[0][0] == level:
            group.append(heapq.heappop(waiting)[1])
        yield group
        for product, axis in itertools.product(group, range(len(weights))):
            numbers = dict(product)
            numbers[axis] = numbers.get(axis, 0) + 1
            if numbers[axis] <= most and (larger := tuple(sorted(numbers.items()))) not in seen:
                seen.add(larger)
                heapq.heappush(waiting, (cost(larger), larger))


def _products(axes: Axes, richness: Richness) -> list[Product]:
    """All of each leading axis, and then as many whole groups as there is room for."""
    chosen: dict[Product, None] = {(): None}
    chosen |= {((axis, n + 1),): None for axis in range(len(axes.leading)) for n in range(richness.functions)}
    room = len(chosen) + richness.products
    others = len(axes.others) if richness.takes_others or not axes.leading else 0
    for group in _cheapest([1.0] * len(axes.leading) + [_OTHERS_WEIGHT] * others, richness.functions):
        if len(more := chosen | dict.fromkeys(group)) > room:
            break
        chosen = more
    return list(chosen)


def _scores(count: int) -> np.ndarray:
    """Between −1 and 1: the two ends, and then ``count`` points that halve the gaps."""
    inner = (sign * n / 2**depth for depth in range(1, 8) for n in range(1, 2**depth, 2) for sign in (-1, 1))
    return np.array([-1, 1, *itertools.islice(itertools.chain([0.0], inner), count)])


def _cubed(z: Node, knot: Node) -> Node:
    beyond = select(z, knot, 0, z - knot)
    return beyond * beyond * beyond


class Splines:
    """Their numbers are in a table's row, from ``offset`` on.

    Each axis has its mean and inverse spread there, its knots in those units, and for each inner knot the share of the
    lowest knot's cubic that makes its function straight at both ends.
    """

    def __init__(self, axes: Axes, richness: Richness, offset: int) -> None:
        products, every = _products(axes, richness), [*axes.leading, *axes.others]
        counts: dict[int, int] = {}
        for axis, number in itertools.chain(*products):
            counts[axis] = max(counts.get(axis, 0), number)
        self.axes = [every[axis] for axis in counts]
        self._scores = [_scores(count - 1) * richness.reach for count in counts.values()]

        functions, self.end = {}, offset
        for axis, count in counts.items():
            mean, inverse_spread, low, high, *rest = entries("table", 2 + 2 * count, self.end)
            self.end += 2 + 2 * count
            z = (every[axis] - mean) * inverse_spread
            from_low, from_high = _cubed(z, low), _cubed(z, high)
            inner = zip(rest[: count - 1], rest[count - 1 :], strict=True)
            functions[axis] = [
                z,
                *(_cubed(z, knot) - from_high - share * (from_low - from_high) for knot, share in inner),
            ]
        self.functions = [math.prod((functions[axis][n - 1] for axis, n in product), start=ONE) for product in products]

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """The rows' numbers, from the axes' values as (axis, time, path)."""
        parts = [np.empty((values.shape[1], 0))]
        for own, scores in zip(values, self._scores, strict=True):
            mean, spread = own.mean(axis=1, keepdims=True), own.std(axis=1, keepdims=True)
            inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > _NO_SPREAD * np.abs(mean))
            quantiles = np.quantile((own - mean) * inverse, [NormalDist().cdf(score) for score in scores], axis=1).T
            knots = quantiles + _NORMAL_SHARE * (scores - quantiles)
            low, high = knots[:, :1], knots[:, 1:2]
            parts += [mean, inverse, knots, (high - knots[:, 2:]) / (high - low)]
        return np.hstack(parts)
