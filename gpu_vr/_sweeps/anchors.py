"""A few rows, the *anchors*, as a control variate for all others.

On shared draws, a path's value changes slowly from scenario to scenario. With weights β that interpolate polynomials in
the swept parameters, a row's mean is

    Σ β·(the anchor's mean) + the mean of (the row's value − Σ β·the anchor's value).

The anchors are run to a smaller error, and the residual then needs few paths and coarse levels. That holds for any β,
and the residual's error is measured as any other is. So where the values are not smooth in the parameters, it only
gains less.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpu_vr._sampling.scrambles import spread
from gpu_vr._tracing.graph import Node

ANCHORS_SHARE = 0.6  # of each tolerance, that the anchors are run to
_ROWS_AN_ANCHOR = 24  # at least. An anchor costs as much as two or three rows would have.
_MOST_ANCHORS = 128
_HIGHEST_DEGREE = 8
_CANDIDATES = 2048  # rows among which the anchors are chosen
_WIDE_RANGE = 20  # a positive variable's largest value over its least, from which its logarithm is the coordinate
_INDEPENDENT = 1e-8  # of the largest pivot; a smaller one only repeats other polynomials


class Offsets(NamedTuple):
    """What the anchors add to each residual, as (row, column)."""

    value: np.ndarray
    variance: np.ndarray
    bias: np.ndarray


class AnchorMeans(NamedTuple):
    """As (anchor, column), with any scrambles in front."""

    by_scramble: np.ndarray
    variance: np.ndarray
    bias: np.ndarray

    def offsets(self, weights: np.ndarray) -> Offsets:
        """A bias that is smooth in the parameters is interpolated, and one that is not adds up as noise does."""
        by_scramble = weights @ self.by_scramble
        unseen = weights**2 @ np.maximum(self.variance - spread(self.by_scramble), 0)
        shares = np.abs(weights) / np.maximum(np.abs(weights).sum(axis=1, keepdims=True), 1)
        bias = np.maximum(shares @ self.bias, np.sqrt(weights**2 @ self.bias**2))
        return Offsets(by_scramble.mean(axis=0), spread(by_scramble) + unseen, bias)


class Polynomials:
    """Legendre's, in the variables that differ among some rows, up to the total degree that these can afford."""

    def __init__(self, values: Mapping[Node, np.ndarray], most_anchors: int) -> None:
        self._ranges = {node: (each.min(), each.max()) for node, each in values.items() if np.ptp(each)}
        rows = len(next(iter(values.values()), ()))
        most = min(rows // _ROWS_AN_ANCHOR, most_anchors, _MOST_ANCHORS)
        count = len(self._ranges)
        self.degree = max(
            (n for n in range(_HIGHEST_DEGREE + 1) if math.comb(count + n, n) <= most and count), default=0
        )

    def _coordinate(self, node: Node, values: np.ndarray) -> np.ndarray:
        low, high = self._ranges[node]
        if high > _WIDE_RANGE * low > 0:
            return 2 * np.log(values / low) / math.log(high / low) - 1
        return 2 * (values - low) / (high - low) - 1

    def at(self, values: Mapping[Node, np.ndarray]) -> np.ndarray:
        """As (row, polynomial)."""
        legendre = np.polynomial.legendre.legvander
        by_variable = [legendre(self._coordinate(node, values[node]), self.degree) for node in self._ranges]
        columns = [np.ones(len(by_variable[0]))]
        for degree in range(1, self.degree + 1):
            for chosen in itertools.combinations_with_replacement(range(len(by_variable)), degree):
                columns.append(math.prod(by_variable[k][:, chosen.count(k)] for k in set(chosen)))  # type: ignore[arg-type]
        return np.column_stack(columns)

    def best_places(self, values: Mapping[Node, np.ndarray]) -> np.ndarray:
        """Those of the rows that interpolate well: approximate Fekete points, by a pivoted QR."""
        from scipy.linalg import qr  # it takes long to import

        rows = len(next(iter(values.values())))
        candidates = np.random.default_rng(0).choice(rows, min(rows, _CANDIDATES), replace=False)
        design = self.at({node: each[candidates] for node, each in values.items()})
        triangle, order = qr(design.T, mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        return np.sort(candidates[order[: np.count_nonzero(pivots > _INDEPENDENT * pivots[0])]])

    def weights(
        self, values: Mapping[Node, np.ndarray], at_anchors: Mapping[Node, np.ndarray], is_used: np.ndarray
    ) -> np.ndarray:
        """β, as (row, anchor)."""
        design = self.at(values)
        weights = np.zeros((len(design), len(is_used)))
        weights[:, is_used] = design @ np.linalg.pinv(self.at(at_anchors)[is_used], rcond=_INDEPENDENT)
        return weights
