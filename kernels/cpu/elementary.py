"""Elementary functions over lanes, as branch-free polynomials: numba has no vector maths library.

Each polynomial is a Taylor series economised in exact arithmetic, or a fit,
so there is no table of magic numbers to check.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from gpu_vr.kernels.cpu.vector import I32, Vector

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525")

_ERFC_CENTRE = 3.75  # the c of Shepherd and Laframboise's form; see `_scaled_erfc`
_ERFC_END_IN_FLOAT64 = 26.5  # beyond it, erfc is subnormal
_ERFC_END_IN_FLOAT32 = 10.1  # likewise
_TAYLOR_TERMS = 26  # before economising: the next term is far below float64's rounding on every interval

# name: (n-th Taylor coefficient, interval, terms kept in float32, terms kept in float64)
_SERIES: dict[str, tuple[Callable[[int], Fraction], tuple[str, str], int, int]] = {
    "expm1": (lambda n: Fraction(1, math.factorial(n + 2)), ("-0.35", "0.35"), 5, 11),  # (e^r - 1 - r) / r^2
    "atanh": (lambda n: Fraction(2, 2 * n + 3), ("0", "0.0295"), 3, 7),  # (2 atanh s - 2 s) / s^3, in s^2
    "sin": (lambda n: Fraction(-((-1) ** n), math.factorial(2 * n + 3)), ("0", "0.62"), 3, 6),  # (sin r - r) / r^3
    "cos": (lambda n: Fraction(-((-1) ** n), math.factorial(2 * n + 2)), ("0", "0.62"), 4, 7),  # (cos r - 1) / r^2
    "atan": (lambda n: Fraction(-((-1) ** n), 2 * n + 3), ("0", "0.172"), 5, 11),  # (atan r - r) / r^3
}


@cache
def _coefficients(name: str, is_double: bool) -> list[float]:
    """Remove a long Taylor series' top terms one by one, each by subtracting a multiple of a Chebyshev polynomial."""
    term, interval, single_terms, double_terms = _SERIES[name]
    low, high = map(Fraction, interval)
    series = [term(n) for n in range(_TAYLOR_TERMS)]
    offset = (low + high) / (low - high)
    slope = 2 / (high - low)
    chebyshev = [[Fraction(1)], [offset, slope]]
    while len(chebyshev) < len(series):
        last = chebyshev[-1]
        pad = [Fraction(0)]
        rows = zip(last + pad, pad + last, chebyshev[-2] + 2 * pad, strict=True)
        chebyshev.append([2 * (offset * same + slope * lower) - older for same, lower, older in rows])
    while len(series) > (double_terms if is_double else single_terms):
        top = chebyshev[len(series) - 1]
        series = [a - series[-1] / top[-1] * b for a, b in zip(series[:-1], top, strict=False)]
    return [float(c) for c in series]


def horner(coefficients: list[float], x: Vector) -> Vector:
    """A polynomial by Horner's rule. The lowest coefficient comes first."""
    *rest, top = coefficients
    result = x.like(top)
    for coefficient in reversed(rest):
        result = result * x + coefficient
    return result


def in_four_chains(coefficients: list[float], x: Vector) -> Vector:
    """A long polynomial, as four independent ones in x⁴, since one chain would leave the processor waiting."""
    square = x * x
    a, b, c, d = (horner(coefficients[n::4], square * square) for n in range(4))
    return (a + b * x) + (c + d * x) * square


def _polynomial(name: str, x: Vector) -> Vector:
    return horner(_coefficients(name, x.is_double), x)


def _split(constant: Fraction, bits: int, pieces: int) -> list[float]:
    """Pieces that add up to ``constant``. All but the last are so short that their integer multiples are exact."""
    result = []
    for _ in range(pieces - 1):
        unit = Fraction(2) ** (math.frexp(constant)[1] - bits)
        result.append(float(round(constant / unit) * unit))
        constant -= Fraction(result[-1])
    return [*result, float(constant)]


def _format(x: Vector) -> tuple[int, int]:
    """The mantissa's length and the exponent's bias."""
    return (52, 1023) if x.is_double else (23, 127)


def _reduce(x: Vector, period: Fraction, bits: int, pieces: int) -> tuple[Vector, Vector]:
    """The integer n and the remainder of x = n * period + remainder."""
    mantissa, _ = _format(x)
    rounder = x.like(1.5 * 2**mantissa)  # adding it rounds to an integer, which lands in the lowest bits
    shifted = x * float(1 / period) + rounder
    nearest = shifted - rounder
    for piece in _split(period, bits, pieces):
        x = x - nearest * piece
    return shifted.bits() - rounder.bits(), x


def _exponential(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Return (p, a, b) with exp(x) = (1 + p) * a * b. Two powers of two cover both subnormals and overflow."""
    mantissa, bias = _format(x)
    limit = 750 if x.is_double else 105
    x = (x > limit).choose(limit, x)
    x = (x < -limit).choose(-limit, x)
    n, r = _reduce(x, _LN2, mantissa - 11, 2)
    half = n.signed_shift(1)
    first, second = (((power + bias) << mantissa).from_bits() for power in (half, n - half))
    return r + r * r * _polynomial("expm1", r), first, second


def exp(x: Vector) -> Vector:
    p, first, second = _exponential(x)
    return (p * first + first) * second


def expm1(x: Vector) -> Vector:
    p, first, second = _exponential(x)
    scale = first * second
    return (x > 40).choose((p * first + first) * second, p * scale + (scale - 1))


def log_of_normal(x: Vector, scaled_by: Vector | None = None) -> Vector:
    """The logarithm of a positive, finite, normal number, which was multiplied by 2 ** ``scaled_by``."""
    mantissa, _ = _format(x)
    exponent = (x.bits() - x.like(math.sqrt(0.5)).bits()).signed_shift(mantissa)
    f = (x.bits() - (exponent << mantissa)).from_bits() - 1
    power = (exponent.convert("trunc", I32) if x.is_double else exponent).convert("sitofp", x.element)
    if scaled_by is not None:
        power = power - scaled_by
    s = f / (f + 2)
    square = s * s
    return power * float(_LN2) + (f - s * (f - square * _polynomial("atanh", square)))


def log(x: Vector) -> Vector:
    _, bias = _format(x)
    tiny = x < 2.0 ** (1 - bias)  # subnormal
    result = log_of_normal(tiny.choose(x * 2.0**60, x), tiny.choose(x.like(60), 0))
    edge = (x < 0).choose(math.nan, x.equals(0).choose(-math.inf, x))
    return ((x > 0) & (x < math.inf)).choose(result, edge)


def log1p(x: Vector) -> Vector:
    u = x + 1
    return log(u) + ((u > 0) & (u < 1e15)).choose((x - (u - 1)) / u, 0)


def sincos_of_quadrant(quadrant: Vector, r: Vector) -> tuple[Vector, Vector]:
    """The sine and cosine of quadrant * pi / 2 + r, for |r| <= pi / 4."""
    square = r * r
    sine = r + r * square * _polynomial("sin", square)
    cosine = 1 + square * _polynomial("cos", square)
    even = (quadrant & 1).equals(0)
    sign = quadrant.element.width - 2  # this shift takes the quadrant's second bit to the sign bit
    return (
        (even.choose(sine, cosine).bits() ^ ((quadrant & 2) << sign)).from_bits(),
        (even.choose(cosine, sine).bits() ^ (((quadrant + 1) & 2) << sign)).from_bits(),
    )


def sincos(x: Vector) -> tuple[Vector, Vector]:
    bits, pieces, limit = (33, 3, 1e6) if x.is_double else (11, 4, 8e3)
    fast = sincos_of_quadrant(*_reduce(x, _PI / 2, bits, pieces))
    # Beyond the limit the reduction is inexact. That is rare enough to leave to the C library.
    sine, cosine = (abs(x) > limit).seldom(lambda: [x.each_lane("sin"), x.each_lane("cos")], fast)
    return sine, cosine


def tan(x: Vector) -> Vector:
    sine, cosine = sincos(x)
    return sine / cosine


def atan(x: Vector) -> Vector:
    a = abs(x)
    middle = a > math.sqrt(2) - 1
    large = a > math.sqrt(2) + 1
    r = large.choose(-1, middle.choose(a - 1, a)) / large.choose(a, middle.choose(a + 1, 1))
    base = large.choose(math.pi / 2, middle.choose(a.like(math.pi / 4), 0))
    square = r * r
    return (base + (r + r * square * _polynomial("atan", square))).call("copysign", x)


def asin(x: Vector) -> Vector:
    return atan(x / ((1 - x) * (1 + x)).call("sqrt"))


def acos(x: Vector) -> Vector:
    return 2 * atan(((1 - x) / (1 + x)).call("sqrt"))


def _half_exp(a: Vector) -> Vector:
    """exp(a) / 2, which does not overflow before it must."""
    p, first, second = _exponential(a)
    return (p * first + first) * (second * 0.5)


def sinh(x: Vector) -> Vector:
    a = abs(x)
    e = expm1(a)
    return (a > 40).choose(_half_exp(a), 0.5 * (e + e / (e + 1))).call("copysign", x)


def cosh(x: Vector) -> Vector:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Vector) -> Vector:
    a = abs(x)
    e = expm1(2 * (a > 20).choose(20, a))
    return (e / (e + 2)).call("copysign", x)


def asinh(x: Vector) -> Vector:
    a = abs(x)
    large = a > 1e9
    result = log1p(large.choose(a - 1, a + a * a / (1 + (a * a + 1).call("sqrt"))))
    return large.choose(result + float(_LN2), result).call("copysign", x)


def acosh(x: Vector) -> Vector:
    above = x - 1
    large = x > 1e9
    result = log1p(large.choose(above, above + (above * (x + 1)).call("sqrt")))
    return (x < 1).choose(math.nan, large.choose(result + float(_LN2), result))


def atanh(x: Vector) -> Vector:
    a = abs(x)
    return (0.5 * log1p(2 * a / (1 - a))).call("copysign", x)


@cache
def _scaled_erfc(is_double: bool) -> list[float]:
    """(1 + 2x)·exp(x²)·erfc(x) in powers of (x − c) / (x + c), as in Shepherd and Laframboise's form.

    The fitted points are short enough for their squares to be exact.
    """
    end = _ERFC_END_IN_FLOAT64 if is_double else _ERFC_END_IN_FLOAT32
    last = (end - _ERFC_CENTRE) / (end + _ERFC_CENTRE)
    degree = 22 if is_double else 10
    spread = np.interp(np.cos(np.linspace(0, math.pi, 1000)), [-1, 1], [-1, last])
    x = (_ERFC_CENTRE * (1 + spread) / (1 - spread)).astype(np.float32).astype(float)
    t = (x - _ERFC_CENTRE) / (x + _ERFC_CENTRE)
    values = [(1 + 2 * a) * math.exp(a * a) * math.erfc(a) for a in x]
    series = Chebyshev.fit(t, values, degree)
    series += Chebyshev.fit(t, values - series(t), degree)  # takes out the first fit's own rounding
    return series.convert(kind=Polynomial).coef.astype(float).tolist()


def erfc(x: Vector) -> Vector:
    a = abs(x)
    a = (a > 28).choose(28, a)
    square = a * a
    scaled = in_four_chains(_scaled_erfc(x.is_double), (a - _ERFC_CENTRE) / (a + _ERFC_CENTRE)) / (1 + 2 * a)
    upper = exp(-square) * (scaled - scaled * a.call("fma", a, -square))
    return (x < 0).choose(2 - upper, upper)


def power(x: Vector, y: Vector) -> Vector:
    """exp(y log x), whose error grows with |y log x|, with C's special cases."""
    result = (y.equals(0) | abs(x).equals(1)).choose(1, exp(y * log(abs(x))))
    whole = y.call("floor").equals(y)
    even = (y * 0.5).call("floor").equals(y * 0.5)
    fractional = ((x < 0) & (x > -math.inf)).choose(math.nan, result)
    return even.choose(result, whole.choose(result.call("copysign", x), fractional))
