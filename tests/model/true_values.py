"""Contracts and models with their values in continuous time, from closed forms, quadrature, PDEs and QuantLib."""

from typing import NamedTuple

import numpy as np

import gpu_vr as vr
from gpu_vr.models import GBM, Bates, Heston, Merton

STOCK, WIENER = GBM(100, 0.05, 0.2, 1), vr.SDE(0, 1, 0.0, 1)
HESTON, LONG_HESTON = Heston(100, 0.04, 0.05, 1.5, 0.04, 0.5, -0.7, 1), Heston(100, 0.04, 0, 0.5, 0.04, 1, -0.9, 10)


class Known(NamedTuple):
    sde: vr.SDE
    payoff: object
    truth: object
    steps: int
    discount: object = 0.05
    running: object = None

    def solve(self, solver=vr.expectation, **options):
        own = {"scheme": "auto", "steps": self.steps, "paths": 2e5} if solver is not vr.multilevel else {}
        return solver(
            self.sde, self.payoff, discount=self.discount, running=self.running, **{"seed": 1} | own | options
        )

    def to_error(self, rmse, **options):
        return vr.expectation(
            self.sde, self.payoff, discount=self.discount, running=self.running, rmse=rmse, **{"seed": 1} | options
        )


def call(strike=100):
    return lambda x, *memory: np.maximum(np.ravel(x)[0] - np.array(strike), 0)


def dates(count, T=1):
    return np.arange(1, count + 1) / count * T


def asian(count):
    return vr.Path(dates(count), lambda x, a: np.maximum(a - 100, 0), update=lambda t, x, a: a + x / count)


def down_and_out(level, count=None, T=1):
    if count is None:
        return vr.Barrier(call(), lambda t, x: np.ravel(x)[0] - level)
    return vr.Path(dates(count, T), lambda x, a: a * call()(x), start=1, update=lambda t, x, a: a * (x > level))


AUTOCALLABLE = vr.Path(
    dates(12, 3),
    lambda x, a: a * np.where(x >= 70, 100, x),
    start=1,
    cashflow=lambda t, x, a: a * (x >= 100) * (100 + 8 * t),
    update=lambda t, x, a: a * (x < 100),
)
LOOKBACK = vr.Extremes(lambda x, low, high: x - low)
MONTHLY_LOOKBACK = vr.Path(dates(12), lambda x, a: x - a, start=lambda x: x, update=lambda t, x, a: np.minimum(a, x))
STRIP = vr.Barrier(0, lambda t, x: [1 - x, 1 + x])
RATE, VOL = (vr.Table([0, 0.5], values, kind="previous") for values in ([0.02, 0.04], [0.15, 0.25]))

KNOWN = {
    "Heston": Known(HESTON, call(), 10.055483, 16),
    "mild Heston": Known(Heston(100, 0.04, 0.05, 5, 0.04, 0.25, -0.5, 1), call(), 10.459672, 16),
    "Andersen's case I": Known(LONG_HESTON, call([70, 100, 140]), [35.849770, 13.084670, 0.295774], 80, 0),
    "basket": Known(
        GBM(100, 0.05, np.linspace(0.15, 0.35, 5), 1, correlation=0.4), lambda x: call()(x.mean()), 9.7627, 1
    ),
    "Asian, 12 dates": Known(STOCK, asian(12), 6.156041, 1),
    "Asian, 52 dates": Known(STOCK, asian(52), 5.853863, 52),
    "Asian, 252 dates": Known(STOCK, asian(252), 5.781824, 1),
    "barrier": Known(STOCK, down_and_out(90), 8.665472, 50),
    "barrier, 12 dates": Known(STOCK, down_and_out(90, 12), 9.573372, 5),
    "barrier, 252 dates": Known(STOCK, down_and_out(90, 252), 8.913871, 1),
    "Heston barrier": Known(HESTON, down_and_out(90), 8.0704, 100),
    "near barrier": Known(GBM(100, 0.1, 0.3, 0.2), down_and_out(99), 1.170793, 50, 0.1),
    "near barrier, 50 dates": Known(GBM(100, 0.1, 0.3, 0.2), down_and_out(99, 50, 0.2), 2.336387, 1, 0.1),
    "lookback": Known(STOCK, LOOKBACK, 17.216802, 100),
    "lookback, 12 dates": Known(STOCK, MONTHLY_LOOKBACK, 14.681843, 1),
    "autocallable": Known(GBM(100, 0.05, 0.2, 3), AUTOCALLABLE, 97.897944, 1),
    "exit time": Known(vr.SDE(0.5, 1, 0.0, 12), STRIP, 0.924234, 240, None, 1),
    "survival": Known(WIENER, vr.Barrier(1, lambda t, x: 1 - abs(x)), 0.370777, 10, None),
    "curves": Known(
        vr.SDE(lambda t, x: RATE(t) * x, lambda t, x: VOL(t) * x, 100.0, 1), call(), 9.651451, 2, lambda t, x: RATE(t)
    ),
    "local volatility": Known(
        vr.SDE(0, lambda t, x: 2 * np.sqrt(x), 100.0, 1), call([80, 100, 120]), [21.411792, 7.968853, 1.896548], 8, 0
    ),
    "Merton": Known(Merton(100, 0.05, 0.2, 1, -0.1, 0.15, 1), call(), 12.761289, 1),
    "Bates": Known(
        Bates(100, 0.04, 0.05, 1.5, 0.04, 0.5, -0.7, 0.5, -0.1, 0.15, 1),
        call([80, 100, 120]),
        [25.814968, 11.448797, 2.769174],
        16,
    ),
    "Stratonovich": Known(
        vr.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 100.0, 1, calculus="stratonovich"),
        lambda x: x,
        107.250818,
        1,
        0,
    ),
    "double well": Known(vr.SDE(lambda t, x: x - x**3, 1, 4.0, 1), np.square, 1.06146, 1000, 0),
}
