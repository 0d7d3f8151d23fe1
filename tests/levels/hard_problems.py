"""Problems on which a multilevel run can go wrong, with their true values. Those without a source are closed forms."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, special
from scipy.stats import norm

import gpu_vr as vr
from gpu_vr.models import CIR, GBM, Heston, OrnsteinUhlenbeck

STOCK, LOG_STOCK, WIENER = GBM(100, 0.05, 0.2, 1), vr.SDE(0.03, 0.2, np.log(100), 1), vr.SDE(0, 1, 0.0, 1)


class Hard(NamedTuple):
    sde: vr.SDE
    payoff: object
    truth: object
    rmse: float
    options: dict = {}

    def solve(self, seed):
        return vr.multilevel(self.sde, self.payoff, rmse=self.rmse, seed=seed, **self.options)


def call(x, strike=100):
    return np.maximum(x - strike, 0)


def same(x):
    return x


def black(variance, strike=100, forward=100):
    d = np.log(forward / strike) / np.sqrt(variance) + np.sqrt(variance) / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - np.sqrt(variance))


def with_volatility(vol, rmse, points=None):
    variance = integrate.quad(lambda t: vol(t) ** 2, 0, 1, points=points, limit=2000)[0]
    return Hard(vr.SDE(0, lambda t, x: vol(t) * x, 100.0, 1), call, black(variance), rmse)


def bump(t, at, width):
    return np.exp(-0.5 * ((t - at) / width) ** 2) / (width * np.sqrt(2 * np.pi))


WEEKLY = 0.1 + 0.4 * np.random.default_rng(0).random(52)
STRIKES = np.array([100, 160, 220])

PROBLEMS = {
    # Features in time
    "late volatility": with_volatility(lambda t: np.where(t < 0.9, 0.2, 0.4), 0.05, [0.9]),
    "an earnings day": with_volatility(lambda t: 0.2 + 2 * (abs(t - 0.61) < 0.002), 0.05, [0.608, 0.612]),
    "a smooth spike": with_volatility(lambda t: np.sqrt(0.04 + 0.05 * bump(t, 0.37, 0.002)), 0.1, [0.36, 0.37, 0.38]),
    "periodic volatility": with_volatility(lambda t: 0.1 + 0.4 * np.sin(32 * np.pi * t) ** 2, 0.05),
    "a weekly table": with_volatility(vr.Table(np.arange(52) / 52, WEEKLY, kind="previous"), 0.05, np.arange(52) / 52),
    "last month": Hard(STOCK, 0, 104.9084, 0.1, {"running": lambda t, x: 12 * x * (t >= 11 / 12)}),
    "seasonal drift": Hard(vr.SDE(lambda t, x: np.sin(2 * np.pi * t) - x, 0.3, 0.0, 8), same, -0.155171, 0.005),
    "a needle": Hard(vr.SDE(lambda t, x: bump(t, 0.7183, 2e-4), 1, 0.0, 1), same, 1, 0.05),
    "a year-end rate": Hard(STOCK, same, 100 * np.exp(0.03), 0.05, {"discount": lambda t, x: 2.0 * (t > 0.99)}),
    "time as a state": Hard(
        vr.SDE(lambda t, x: [bump(x[1], 0.41, 0.003), 1], [1, 0], [0, 0], 1), lambda x: x[0], 1, 0.02
    ),
    "a hidden burst": Hard(
        vr.SDE([0, 1], lambda t, x: [1 + 9 * (abs(x[1] - 0.83) < 0.005), 0], [0, 0], 1), lambda x: x[0] ** 2, 1.99, 0.1
    ),
    "a needle that depends on x": Hard(
        vr.SDE(lambda t, x: np.exp(-(((t - 0.7311) / 1e-4) ** 2) - x * x / 1e6) / 1e-4 / np.pi**0.5, 1, 0.0, 1),
        same,
        1,
        0.05,
    ),
    "a hidden period": Hard(
        vr.SDE(lambda t, x: [np.cos(2048 * np.pi * x[1]), 1], [1, 0], [0, 0], 1), lambda x: x[0], 0, 0.05
    ),
    "weekends": Hard(WIENER, 0, 2 / 7, 0.005, {"running": lambda t, x: (t * 28 % 7 >= 5) * np.exp(x - t / 2)}),
    # Coarse levels that do harm
    "unstable levels": Hard(OrnsteinUhlenbeck(0, 50, 0, 1, 2), lambda x: x > 0.1, 0.158655, 0.005),
    "a double well, by a PDE": Hard(vr.SDE(lambda t, x: x - x**3, 0.7, -1.0, 5), same, -0.40631, 0.01),
    "a far start, by a PDE": Hard(vr.SDE(lambda t, x: x - x**3, 1, 4.0, 1), np.square, 1.06146, 0.01),
    "very stiff": Hard(OrnsteinUhlenbeck(1, 1500, 0, 50, 1), np.square, 2500 / 3000, 0.05),
    "an oscillator": Hard(
        vr.SDE(lambda t, x: [6 * x[1], -6 * x[0]], 0.3, [1, 0], 2), lambda x: x @ x, 1 + 2 * 0.09 * 2, 0.02
    ),
    "a quartic well": Hard(
        vr.SDE(lambda t, x: -(x**3), np.sqrt(2), 0.0, 10),
        np.square,
        2 * special.gamma(0.75) / special.gamma(0.25),
        0.01,
    ),
    # Singular diffusions; Heston's values are by Fourier integration
    "long Heston": Hard(Heston(100, 0.04, 0, 0.5, 0.04, 1, -0.9, 10), lambda x: call(x[0]), 13.084670, 0.1),
    "Heston without Feller": Hard(
        Heston(100, 0.04, 0.05, 1.5, 0.04, 0.5, -0.7, 1), lambda x: call(x[0]), 10.055483, 0.03, {"discount": 0.05}
    ),
    "CIR at zero": Hard(CIR(0.02, 0.5, 0.02, 0.8, 2), lambda x: np.maximum(x, 0), 0.02, 5e-4),
    "a square-root asset, by quadrature": Hard(
        vr.SDE(0, lambda t, x: 2 * np.sqrt(np.maximum(x, 0)), 100.0, 1), call, 7.968853, 0.02
    ),
    # Rare events
    "far out of the money": Hard(STOCK, lambda x: call(x, 200), 0.0047988, 1e-4, {"discount": 0.05}),
    "a range of strikes": Hard(
        GBM(100, 0, 0.25, 1), lambda x: call(x, STRIKES) * [1, 10, 300], black(0.0625, STRIKES) * [1, 10, 300], 0.1
    ),
    "a rare penalty": Hard(WIENER, lambda x: x + 2e3 * (x < -3.9), 2e3 * norm.sf(3.9), 0.02),
    "a tail that one step cannot reach": Hard(
        GBM(1, 0, 0.5, 1), lambda x: 100 * (x > 5), 100 * norm.sf(np.log(5) / 0.5 + 0.25), 0.003, {"scheme": "euler"}
    ),
    "a narrow window": Hard(WIENER, lambda x: 1e3 * (abs(x - 0.5) < 1e-4), 0.2 * norm.pdf(0.5), 0.01),
    "a rare drift": Hard(
        vr.SDE(lambda t, x: [0, 2e4 * (x[0] > 3.6)], 1, [0, 0], 1),
        lambda x: x[1],
        2e4 * integrate.quad(lambda t: norm.sf(3.6 / np.sqrt(t)), 0, 1)[0],
        0.08,
    ),
    "a heavy tail": Hard(GBM(1, 0, 0.9, 1), np.square, np.exp(0.81), 0.02),
}
