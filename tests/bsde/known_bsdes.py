"""BSDEs with known solutions: published ones, and some made from a chosen u."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.stats import norm

import gpu_vr as vr
from bench.problems import BSDES, srmdp_example
from gpu_vr.models import GBM, Heston, OrnsteinUhlenbeck


class Known(NamedTuple):
    sde: vr.SDE
    driver: object
    terminal: object
    y0: float
    z0: object = None
    share: float = 1e-3  # of y0, that is asked for

    @property
    def rmse(self):
        return self.share * abs(self.y0)

    def solve(self, **options):
        return vr.solve_bsde(self.sde, self.driver, self.terminal, **{"rmse": self.rmse, "seed": 1} | options)

    def on_strata(self, **options):
        return vr.solve_bsde(self.sde, self.driver, self.terminal, **{"seed": 1} | options)


def cosine(d, T, share=1e-3):
    def driver(t, x, y, z):
        s, e = np.sum(x), np.exp((T - t) / 2)
        return (
            e * (np.cos(s) + 0.2 * np.sin(s))
            - (e * e * np.sin(s) * np.cos(s)) ** 2 / 2
            + (y * np.sum(z)) ** 2 / (2 * d)
        )

    sde = vr.SDE(0.2 / d, 1 / np.sqrt(d), np.ones(d), T)
    return Known(sde, driver, lambda x: np.cos(np.sum(x)), np.exp(T / 2) * np.cos(d), share=share)


def logistic(d):
    return Known(*srmdp_example(d, 1, 1, 1, 1)[:3], 0.5, 0.25)


PUBLISHED = {
    "basket": Known(
        GBM(np.full(10, 100), 0.1, 0.2, 1),
        lambda t, x, y, z: -0.05 * y - 0.25 * np.sum(z),
        lambda x: np.maximum(np.prod(x) ** 0.1 - 100, 0),
        4.2908,
        1.384,
    ),
    "Burgers": Known(
        vr.SDE(0, 5, np.zeros(5), 1),
        lambda t, x, y, z: (y - 0.7) * np.sum(z),
        lambda x: 1 / (1 + np.exp(-1 - np.sum(x) / 5)),
        0.5,
        0.25,
    ),
    "cosine, d = 5": cosine(5, 1),
    "cosine, d = 1": cosine(1, 2, 5e-3),
    "strong HJB": Known(BSDES["HJB"].sde, lambda t, x, y, z: -5 * (z @ z), BSDES["HJB"].terminal, 4.492929),
    "Allen-Cahn": Known(*BSDES["Allen-Cahn"][:3], 0.0527814),
    "call spread": Known(*BSDES["call spread"][:4], 0.5532),
    "logistic, d = 4": logistic(4),
    "logistic, d = 16": logistic(16),
}


def _entropic(values, weights, risk):
    """y0 for the driver risk·|z|²/2, by Cole and Hopf's transform."""
    return np.log(weights @ np.exp(risk * values)) / risk


def _stirred(d):
    """The terminal condition reads one entry, and the drift mixes all of them into it, differently at each time."""
    turn = np.random.default_rng(0).standard_normal((d, d))
    rates = (turn - turn.T) / np.sqrt(d)
    mean = (linalg.expm(rates) @ np.full(d, 0.2))[0]  # a rotation leaves the variance at t
    y0 = _entropic(np.cos(mean + _NODES), _WEIGHTS, 1)
    sde = vr.SDE(lambda t, x: rates @ x, 1, np.full(d, 0.2), 1)
    return Known(sde, lambda t, x, y, z: z @ z / 2, lambda x: np.cos(x[0]), y0, share=5e-3)


_NODES, _WEIGHTS = special.roots_hermitenorm(200)
_WEIGHTS /= _WEIGHTS.sum()
_LEVELS = np.linspace(-9, 9, 20001)
_RATE, _VOL = (vr.Table([0, 0.3], values, kind="previous") for values in ([0.02, 0.04], [0.15, 0.25]))
_VARIANCE, _GROWTH = 0.3 * 0.15**2 + 0.7 * 0.25**2, 0.3 * 0.02 + 0.7 * 0.04
_UPPER = (_GROWTH + _VARIANCE / 2) / np.sqrt(_VARIANCE)
_RATES = np.array([[-0.4111, -0.0934], [0.4528, -0.4258]])  # the control problem's value is from Riccati's equation
_LOADINGS = np.array([[-0.2678, 0.1808, 0.652], [0.4735, -0.3519, -0.6327]])
OWN = {
    "a digital, entropic": Known(
        vr.SDE(0, 1, 0.0, 1),
        lambda t, x, y, z: z * z / 2,
        lambda x: x > 0.3,
        np.log1p((np.e - 1) * norm.sf(0.3)),
        share=5e-3,
    ),
    "the best of 8, entropic": Known(
        vr.SDE(0, 1, np.zeros(8), 1),
        lambda t, x, y, z: -(z @ z) / 2,
        np.max,
        _entropic(_LEVELS, 8 * norm.cdf(_LEVELS) ** 7 * norm.pdf(_LEVELS) * 9e-4, -1),
        share=5e-3,
    ),
    "a product, entropic": Known(
        vr.SDE(0, 1, [0.5, 0.0], 1),
        lambda t, x, y, z: z @ z,
        lambda x: np.sin(x[0]) * np.cos(x[1]),
        _entropic(np.outer(np.sin(0.5 + _NODES), np.cos(_NODES)).ravel(), np.outer(_WEIGHTS, _WEIGHTS).ravel(), 2),
        share=3e-3,
    ),
    # Borrowing costs 5%, and a call's hedge always borrows.
    "Heston, two rates": Known(
        Heston(100, 0.04, 0.05, 5, 0.04, 0.25, -0.5, 1),
        lambda t, x, y, z: -0.05 * np.maximum(y, 0) - 0.01 * np.minimum(y, 0),
        lambda x: np.maximum(x[0] - 100, 0),
        10.459672,
    ),
    "curves": Known(
        vr.SDE(lambda t, x: 0.1 * x, lambda t, x: _VOL(t) * x, 100.0, 1),
        lambda t, x, y, z: -_RATE(t) * y - (0.1 - _RATE(t)) / _VOL(t) * z,
        lambda x: np.maximum(x - 100, 0),
        100 * (norm.cdf(_UPPER) - np.exp(-_GROWTH) * norm.cdf(_UPPER - np.sqrt(_VARIANCE))),
        15 * norm.cdf(_UPPER),
    ),
    # The drift is pushed up by 0.3 of the noise, the worst case for an increasing u.
    "ambiguity": Known(
        OrnsteinUhlenbeck([0, 1], [1, 3], 0, [1, 0], 1),
        lambda t, x, y, z: 0.3 * np.sqrt(z @ z),
        lambda x: np.exp(x[0]) + x[1],
        np.exp(0.3 * (1 - np.exp(-1)) + (1 - np.exp(-2)) / 4) + np.exp(-3),
    ),
    "control with three noises": Known(
        vr.SDE(lambda t, x: _RATES @ x, _LOADINGS, [-0.6233, 0.0413], 1),
        lambda t, x, y, z: x @ x - z @ z / 2,
        0,
        0.613815,
        share=5e-3,
    ),
    "logistic growth": Known(
        vr.SDE(0, 1, 0.0, 2), lambda t, x, y, z: y * (1 - y), 0.1, special.expit(2 + special.logit(0.1))
    ),
    "no structure, d = 3": _stirred(3),
    "no structure, d = 20": _stirred(20),
}
