"""Gamma draws from normal ones, by a table of cubics in the normal draw that give the quantile's logarithm."""

import numpy as np

from gpu_vr._floats import LOWEST_EXPONENT
from gpu_vr._tracing.graph import Node, apply, exp, lookup, maximum

LEAST_SHAPE = 0.01  # the logarithm turns ever more sharply as the shape falls; here the cubics are off by 0.2%

_FARTHEST = 6.4  # standard deviations: no 32-bit draw lies beyond
_CELLS = 32
_WIDTH = 2 * _FARTHEST / _CELLS
# Through Gauss's points, a cubic's error has mean zero in each cell. It moves a mean by about its own square.
_PLACES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_PLACES, increasing=True))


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
        self._table = (logarithms @ _TO_COEFFICIENTS.T)[rows].ravel()

    def draw(self, row: Node, z: Node) -> Node:
        """The quantile at Φ(z), for the shape with that number."""
        place = (z + _FARTHEST) * (1 / _WIDTH)
        cell = apply("floor", place)
        position = (row * _CELLS + cell) * len(_PLACES)
        logarithm = lookup(position, self._table, len(_PLACES) - 1)
        for degree in reversed(range(len(_PLACES) - 1)):
            logarithm = logarithm * (place - cell) + lookup(position, self._table, degree)
        return exp(maximum(logarithm, LOWEST_EXPONENT))
