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
# In float64 the error is about 2e-10, which is less than the words' own spacing.
_DEGREES = {True: 13, False: 8}


class Piece(NamedTuple):
    """A polynomial in its argument less ``middle``, with the lowest coefficient first."""

    middle: float
    coefficients: list[float]


def _factor(w: float) -> float:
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
    """The central one, and the tail's."""
    return (
        _piece(_factor, 0, TAIL, _DEGREES[is_double]),
        _piece(lambda root: _factor(root * root), math.sqrt(TAIL), math.sqrt(_LAST), _DEGREES[is_double]),
    )
