"""Gamma draws from normal ones, by a table of cubics in the normal draw that give the quantile's logarithm."""

import math
from functools import cache

import numpy as np

from gpu_vr._floats import LOWEST_EXPONENT, ROUNDING
from gpu_vr._tracing.graph import Node, apply, dot, exp, log, lookup, maximum, minimum, select

LEAST_SHAPE = 0.01  # the logarithm turns ever more sharply as the shape falls; here the cubics are off by 0.2%
LARGEST_SHAPE = 2000  # in the table for any shape

_FARTHEST = 6.4  # standard deviations: no 32-bit draw lies beyond
_CELLS = 32
_WIDTH = 2 * _FARTHEST / _CELLS
# Through Gauss's points, a cubic's error has mean zero in each cell. It moves a mean by about its own square.
_PLACES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_PLACES, increasing=True))
_SHAPE_STEP = 1 / 16  # in its logarithm. A cubic through four such shapes is off by less than a millionth.
_LOWEST_LOG_SHAPE = math.log(LEAST_SHAPE) - 2 * _SHAPE_STEP


def _cell_and_share(z: Node) -> tuple[Node, Node]:
    """Draws that have been spread wide may lie beyond the table, and are held at its ends."""
    place = minimum(maximum((z + _FARTHEST) * (1 / _WIDTH), 0), _CELLS * (1 - ROUNDING))
    cell = apply("floor", place)
    return cell, place - cell


def _cubic(table: np.ndarray, position: Node, first: int, share: Node) -> Node:
    value = lookup(position, table, first + len(_PLACES) - 1)
    for degree in reversed(range(len(_PLACES) - 1)):
        value = value * share + lookup(position, table, first + degree)
    return value


class GammaQuantiles:
    """Of unit scale, for each of some shapes."""

    def __init__(self, shapes: np.ndarray) -> None:
        from scipy import special  # it takes long to import

        distinct, rows = np.unique(shapes, return_inverse=True)
        shape = distinct[:, None, None]
        z = (np.arange(_CELLS)[:, None] + _PLACES) * _WIDTH - _FARTHEST
        lower, upper = np.split(z, 2)
        quantiles = np.hstack(
            [special.gammaincinv(shape, special.ndtr(lower)), special.gammainccinv(shape, special.ndtr(-upper))]
        )
        near_zero = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape  # where the quantile underflows
        logarithms = np.log(quantiles, out=near_zero, where=near_zero > LOWEST_EXPONENT)
        self.table = (logarithms @ _TO_COEFFICIENTS.T)[rows].ravel()

    def draw(self, row: Node, z: Node) -> Node:
        """The quantile at Φ(z), for the shape with that number."""
        cell, share = _cell_and_share(z)
        logarithm = _cubic(self.table, (row * _CELLS + cell) * len(_PLACES), 0, share)
        return exp(maximum(logarithm, LOWEST_EXPONENT))


@cache
def _table_for_any_shape() -> np.ndarray:
    """As (cell, shape, degree). It is the logarithm of the quantile over a, times a / (1 + a): that is smooth in a."""
    shapes = np.exp(np.arange(_LOWEST_LOG_SHAPE, math.log(LARGEST_SHAPE) + 4 * _SHAPE_STEP, _SHAPE_STEP))[:, None, None]
    table = GammaQuantiles(shapes.ravel()).table.reshape(len(shapes), _CELLS, len(_PLACES))
    table[..., :1] -= np.log(shapes)
    return (table * shapes / (1 + shapes)).swapaxes(0, 1).ravel()


def gamma_of_any_shape(shape: Node, z: Node) -> Node:
    """The quantile at Φ(z), by Lagrange's cubic between the tabulated shapes."""
    table = _table_for_any_shape()
    shapes = len(table) // (_CELLS * len(_PLACES))
    place = (log(shape) - _LOWEST_LOG_SHAPE) * (1 / _SHAPE_STEP)
    below = apply("floor", select(1, place, select(place, shapes - 3, place, shapes - 3), 1))  # never out of the table
    s = place - below
    weights = [
        s * (s - 1) * (s - 2) * (-1 / 6),
        (s + 1) * (s - 1) * (s - 2) * 0.5,
        (s + 1) * s * (s - 2) * -0.5,
        (s + 1) * s * (s - 1) * (1 / 6),
    ]
    cell, share = _cell_and_share(z)
    position = (cell * shapes + (below - 1)) * len(_PLACES)
    scaled = dot(weights, [_cubic(table, position, n * len(_PLACES), share) for n in range(len(weights))])
    return shape * exp(maximum(scaled * (1 + 1 / shape), LOWEST_EXPONENT))
