"""The normal quantile of u, as (2u − 1) times a polynomial, for both back ends.

The form is that of Giles, "Approximating the erfinv function": with w = −log(4u(1 − u)), one polynomial in w serves
within 3.5 standard deviations, and one in √w beyond. The coefficients are interpolated here.
"""

import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

TAIL = 6.25  # the w at which the second polynomial takes over
SIXTH = NormalDist().inv_cdf(5 / 6)  # three-point noise is zero within this
_LAST = 21.5  # the w of the last 32-bit word
_DEGREE_IN_FLOAT64 = 13  # the error is about 2e-10, which is less than the words' own spacing
_DEGREE_IN_FLOAT32 = 8  # enough for that precision's own rounding


class Piece(NamedTuple):
    """A polynomial in its argument less ``middle``, with the lowest coefficient first."""

    middle: float
    coefficients: list[float]


def _factor(w: float) -> float:
    """The quantile over 2u − 1, as a function of w. The polynomials approximate this."""
    x = math.sqrt(-math.expm1(-w))
    return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * x)) / x


def _piece(function: Callable[[float], float], low: float, high: float, degree: int) -> Piece:
    middle = (low + high) / 2
    series = Chebyshev.interpolate(
        np.vectorize(lambda at: function(middle + at)), degree, [low - middle, high - middle]
    )
    return Piece(middle, series.convert(kind=Polynomial).coef.astype(float).tolist())


@cache
def pieces(is_double: bool) -> tuple[Piece, Piece]:
    """The polynomial in w for the centre, and the one in √w for the tails."""
    degree = _DEGREE_IN_FLOAT64 if is_double else _DEGREE_IN_FLOAT32
    central = _piece(_factor, 0, TAIL, degree)
    tail = _piece(lambda root: _factor(root * root), math.sqrt(TAIL), math.sqrt(_LAST), degree)
    return central, tail
