"""Problems whose payoffs have kinks and jumps of many shapes, with values from closed forms and quadrature."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

import gpu_vr as vr
from bench.true_error_problems import AUTOCALLABLE
from gpu_vr.models import GBM

N = stats.norm
STOCK = GBM(100, 0.05, 0.2, 1)
BROWNIAN = vr.SDE(0, 1, 0.0, 1)
MONTHS = np.arange(1, 13) / 12
DISCOUNT = np.exp(-0.05)


class Known(NamedTuple):
    sde: vr.SDE
    payoff: object
    truth: object
    rmse: float
    discount: object = None

    def solve(self, **options):
        return vr.expectation(self.sde, self.payoff, discount=self.discount, **{"rmse": self.rmse} | options)


def plus(x):
    return np.maximum(x, 0)


def lognormal_call(mean, variance, strike):
    d = (mean - np.log(strike)) / np.sqrt(variance)
    return np.exp(mean + variance / 2) * N.cdf(d + np.sqrt(variance)) - strike * N.cdf(d)


def call(strike):
    return DISCOUNT * lognormal_call(np.log(100) + 0.03, 0.04, strike)


def put(strike):
    d = (np.log(strike / 100) - 0.03) / 0.2
    return DISCOUNT * strike * N.cdf(d) - 100 * N.cdf(d - 0.2)


def normal_mean(function, kinks):
    return integrate.quad(lambda z: function(z) * N.pdf(z), -9, 9, points=kinks, limit=200, epsabs=1e-12)[0]


def geometric_asian(spot=100, sigma=0.2):
    mean = np.log(spot) + (0.05 - sigma**2 / 2) * MONTHS.mean()
    return DISCOUNT * lognormal_call(mean, sigma**2 * np.minimum.outer(MONTHS, MONTHS).mean(), 100)


GEOMETRIC_ASIAN = vr.Path(MONTHS, lambda x, a: plus(np.exp(a) - 100), update=lambda t, x, a: a + np.log(x) / 12)


def stays_within(low, high, dates):
    """The chance that a Brownian motion is in the corridor on each of so many dates, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = low + (high - low) * (nodes + 1) / 2
    weights = weights * (high - low) / 2
    density = N.pdf(x, scale=dates**-0.5)
    for _ in range(dates - 1):
        density = N.pdf(x[:, None] - x, scale=dates**-0.5) @ (weights * density)
    return weights @ density


def corridor(low, high, dates):
    times = np.arange(1, dates + 1) / dates
    return vr.Path(times, lambda x, a: a, start=1, update=lambda t, x, a: a * ((x > low) & (x < high)))


PAIR = GBM([100, 100], 0.05, [0.2, 0.3], 1, correlation=0.4)
EXCHANGE_VARIANCE = 0.04 + 0.09 - 2 * 0.4 * 0.06
EXCHANGE = lognormal_call(np.log(100) - EXCHANGE_VARIANCE / 2, EXCHANGE_VARIANCE, 100)


def both_above():
    """The chance that both of the pair end above 100."""
    first, second = 0.03 / 0.2, 0.005 / 0.3
    return normal_mean(lambda z: (z > -first) * N.cdf((second + 0.4 * z) / np.sqrt(0.84)), [-first])


def basket_of_two():
    def given_the_first(z):
        strike = 200 - 100 * np.exp(0.03 + 0.2 * z)
        mean = np.log(100) + 0.005 + 0.12 * z
        return lognormal_call(mean, 0.0756, strike) if strike > 0 else np.exp(mean + 0.0378) - strike

    return DISCOUNT * normal_mean(given_the_first, [0]) / 2


def mertons_call():
    growth = np.expm1(-0.1 + 0.15**2 / 2)
    counts = np.arange(30)
    calls = lognormal_call(np.log(100) + 0.03 - growth - 0.1 * counts, 0.04 + 0.15**2 * counts, 100)
    return DISCOUNT * stats.poisson.pmf(counts, 1) @ calls


STRIKES = np.array([80, 100, 125])
KNOCK_IN = vr.Path(MONTHS, lambda x, a: a * plus(x - 100), update=lambda t, x, a: np.maximum(a, x <= 90))
KNOCK_OUT = vr.Path(
    MONTHS, lambda x, a: np.where(a > 0.5, plus(x - 100), 0), start=1, update=lambda t, x, a: np.where(x <= 90, 0, a)
)
FORWARD_START = vr.Path([0.5], lambda x, a: plus(x - a), update=lambda t, x, a: x)
RANGE_ACCRUAL = vr.Path(MONTHS, lambda x, a: 0, cashflow=lambda t, x, a: abs(x) < 0.5)

PREINTEGRATED = {
    "calls on three strikes": Known(STOCK, lambda x: plus(x - STRIKES), call(STRIKES), 1e-7, 0.05),
    "a digital": Known(STOCK, lambda x: x > 110, N.cdf((0.03 - np.log(1.1)) / 0.2), 2e-6),
    "a straddle": Known(STOCK, lambda x: abs(x - 100), call(100) + put(100), 1e-7, 0.05),
    "a capped call": Known(STOCK, lambda x: np.clip(x - 100, 0, 20), call(100) - call(120), 1e-7, 0.05),
    "a strip of five": Known(
        STOCK, lambda x: plus(x - np.arange(80, 130, 10)).sum(), call(np.arange(80, 130, 10)).sum(), 1e-7, 0.05
    ),
    "no root": Known(STOCK, lambda x: plus(x + 5), 100 + 5 * DISCOUNT, 1e-7, 0.05),
    "two roots": Known(BROWNIAN, lambda x: plus(x * x - 1), 2 * N.pdf(1), 1e-8),
    "a window": Known(BROWNIAN, lambda x: plus(1 - x * x), 2 * N.pdf(1), 1e-8),
    "an exchange": Known(PAIR, lambda x: plus(x[0] - x[1]), EXCHANGE, 1e-6, 0.05),
    "the better of two": Known(PAIR, lambda x: x.max(), 100 + EXCHANGE, 1e-5, 0.05),
    "a basket": Known(PAIR, lambda x: plus(x.mean() - 100), basket_of_two(), 1e-6, 0.05),
    "a worst-of digital": Known(PAIR, lambda x: x.min() > 100, both_above(), 5e-6),
    "a geometric Asian": Known(STOCK, GEOMETRIC_ASIAN, geometric_asian(), 1e-5, 0.05),
    "a forward start": Known(
        STOCK, FORWARD_START, np.exp(-0.025) * lognormal_call(np.log(100) + 0.015, 0.02, 100), 1e-6, 0.05
    ),
    "a knock-in": Known(STOCK, KNOCK_IN, call(100) - 9.573372, 5e-4, 0.05),
    "a range accrual": Known(BROWNIAN, RANGE_ACCRUAL, (2 * N.cdf(0.5 / np.sqrt(MONTHS)) - 1).sum(), 3e-4),
    "a square-root price": Known(
        vr.SDE(0, lambda t, x: 2 * np.sqrt(x), 100.0, 1), lambda x: plus(x - 100), 7.968853, 4e-6
    ),
}

FAR_PUT = Known(STOCK, lambda x: plus(40 - x), put(40), 1e-4 * put(40), 0.05)
SHIFTED = {
    "a far put": FAR_PUT,
    "a chance of one in a billion": Known(BROWNIAN, lambda x: x > 6, N.sf(6), 1e-3 * N.sf(6)),
    "a rare loss": Known(STOCK, lambda x: 1 - plus(40 - x), DISCOUNT - put(40), 1e-3 * put(40), 0.05),
    "both tails": Known(BROWNIAN, lambda x: abs(x) > 4.5, 2 * N.sf(4.5), 2e-3 * N.sf(4.5)),
    "a far Asian": Known(
        STOCK,
        vr.Path(MONTHS, lambda x, a: a > np.log(175), update=lambda t, x, a: a + np.log(x) / 12),
        N.sf((np.log(1.75) - 0.03 * MONTHS.mean()) / (0.2 * np.minimum.outer(MONTHS, MONTHS).mean() ** 0.5)),
        1e-8,
    ),
}

OTHERS = {
    "a knock-out": Known(STOCK, KNOCK_OUT, 9.573372, 5e-4, 0.05),
    "an autocallable": Known(GBM(100, 0.05, 0.2, 3), AUTOCALLABLE, 97.897944, 2e-3, 0.05),
    "many roots": Known(
        BROWNIAN,
        lambda x: plus(np.sin(3 * x)),
        normal_mean(lambda z: plus(np.sin(3 * z)), np.arange(-8, 9) * np.pi / 3),
        1e-7,
    ),
    "a price that jumps": Known(
        vr.models.Merton(100, 0.05, 0.2, 1, -0.1, 0.15, 1), lambda x: plus(x - 100), mertons_call(), 1e-4, 0.05
    ),
    "a very volatile basket": Known(
        GBM([100, 100], 0, 1.5, 1, correlation=0.0),
        lambda x: plus(x[0] - x[1]),
        lognormal_call(np.log(100) - 2.25, 4.5, 100),
        2e-3,
    ),
}

NARROW_CORRIDOR = Known(BROWNIAN, corridor(-0.25, 0.3, 16), stays_within(-0.25, 0.3, 16), 2e-7)
SMOOTH = Known(
    GBM([1, 1, 1], 0, [0.2, 0.3, 0.4], 1, correlation=0.0), lambda x: x.prod() ** 2, np.exp(0.04 + 0.09 + 0.16), 1e-6
)
