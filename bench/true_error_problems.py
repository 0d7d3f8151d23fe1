"""The problems of ``true_error.py``, each with its true value and its peers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpu_vr as vr
from bench import experts, research
from bench.experts import Integrand, QuantLib, Script
from gpu_vr.models import GBM, Bates, Heston


class Case(NamedTuple):
    """The scripts take a number of steps or terms, which those for an exact problem pass over."""

    sde: vr.SDE
    payoff: Any
    discount: Any
    truth: float
    error: float  # the smallest that is asked for. The fastest peer needs a second or so.
    script: Callable[[int], Script]
    steps: Sequence[int] = (1,)  # that tuning tries at that error
    quantlib: Callable[[QuantLib, int], Callable[[int], float]] | None = None
    research: Callable[[int], Integrand] | None = None
    terms: Sequence[int] = ()  # of an expansion, which the research script takes in place of steps
    pyfeng: Callable[[int, int, int], np.ndarray] | None = None

    def solve(self, seed: int = 1, **settings: Any) -> vr.Estimate:
        settings = settings or {"rmse": self.error}
        return vr.expectation(
            self.sde, self.payoff, discount=self.discount, seed=seed, device="cpu", threads=1, **settings
        )


def _call(x: Any) -> Any:
    return np.maximum(np.ravel(x)[0] - 100, 0)


def _heston(
    r: float, kappa: float, xi: float, rho: float, T: int, truth: float, error: float, steps: Sequence[int]
) -> Case:
    return Case(
        Heston(100, 0.04, r, kappa, 0.04, xi, rho, T),
        _call,
        r,
        truth,
        error,
        partial(experts.heston, r, kappa, xi, rho, T),
        steps,
        lambda ql, count: ql.heston(r, kappa, xi, rho, T, count),
        partial(research.heston, r, kappa, xi, rho, T),
        _TERMS,
        partial(research.pyfeng_heston, r, kappa, xi, rho, T),
    )


def _basket(assets: int, truth: float, error: float) -> Case:
    sigma = np.linspace(0.15, 0.35, assets)
    return Case(
        GBM(100, 0.05, sigma, 1, correlation=0.4),
        lambda x: _call(x.mean()),
        0.05,
        truth,
        error,
        lambda _: experts.basket(sigma, 0.4),
        quantlib=lambda ql, _: ql.basket(sigma, 0.4),
        research=lambda _: research.basket(sigma, 0.4),
    )


_STOCK = GBM(100, 0.05, 0.2, 1)
_MONTHS = np.arange(1, 13) / 12
_WEEKS = np.arange(1, 53) / 52
_DAYS = np.arange(1, 253) / 252
_JUMPS = 0.5, -0.1, 0.15
_TERMS = 4, 8, 2, 1, 0
_THREE_VOLATILITIES = np.array([0.2, 0.25, 0.3])
AUTOCALLABLE = vr.Path(
    3 * _MONTHS,
    lambda x, a: a * np.where(x >= 70, 100, x),
    start=1,
    cashflow=lambda t, x, a: a * (x >= 100) * (100 + 8 * t),
    update=lambda t, x, a: a * (x < 100),
)
_CLIQUET = vr.Path(
    _MONTHS,
    lambda x, a: 100 * np.maximum(a[1], 0),
    start=[100, 0],
    update=lambda t, x, a: [x, a[1] + np.clip(x / a[0] - 1, -0.03, 0.04)],
)

# The baskets' values are from long runs on which the scripts and gpu_vr agree. The double well's is from its PDE, and
# the others are from Fourier integrals, quadrature and closed forms.
USED_IN_DEVELOPMENT = {
    "mild Heston call": _heston(0.05, 5, 0.25, -0.5, 1, 10.459672, 1e-4, (96, 128, 192)),
    "Heston call, Andersen's case I": _heston(0, 0.5, 1, -0.9, 10, 13.084670, 6e-3, (40, 48, 64)),
    "basket of 5": _basket(5, 9.76276, 2e-5),
    "basket of 30": _basket(30, 9.03432, 3e-5),
    "Asian, 12 dates": Case(
        _STOCK,
        vr.Path(_MONTHS, lambda x, a: _call(a), update=lambda t, x, a: a + x / 12),
        0.05,
        6.156041,
        1e-5,
        lambda _: experts.asian(12),
        quantlib=lambda ql, _: ql.asian(12),
        research=lambda _: research.asian(12),
    ),
    "barrier, 252 dates": Case(
        _STOCK,
        vr.Path(_DAYS, lambda x, a: a * _call(x), start=1, update=lambda t, x, a: a * (x > 90)),
        0.05,
        8.913871,
        4e-3,
        lambda _: experts.barrier(252),
        quantlib=lambda ql, _: ql.barrier(252),
        research=lambda _: research.barrier(252),
    ),
    "autocallable": Case(
        GBM(100, 0.05, 0.2, 3),
        AUTOCALLABLE,
        0.05,
        97.897944,
        1.4e-3,
        lambda _: experts.autocallable(),
        research=lambda _: research.autocallable(),
    ),
    "local volatility": Case(
        vr.SDE(0, lambda t, x: 2 * np.sqrt(x), 100.0, 1),
        _call,
        0,
        7.968853,
        5e-6,
        experts.local_volatility,
        (4, 8, 16),
        research=research.local_volatility,
    ),
    "Bates call": Case(
        Bates(100, 0.04, 0.05, 1.5, 0.04, 0.5, -0.7, *_JUMPS, 1),
        _call,
        0.05,
        11.448797,
        3e-4,
        partial(experts.heston, 0.05, 1.5, 0.5, -0.7, 1, jumps=_JUMPS),
        (24, 32, 48),
        research=partial(research.heston, 0.05, 1.5, 0.5, -0.7, 1, jumps=_JUMPS),
        terms=_TERMS,
    ),
    "double well": Case(
        vr.SDE(lambda t, x: x - x**3, 1, 4.0, 1), np.square, 0, 1.0614556, 4e-5, experts.double_well, (64, 96, 128)
    ),
}

# No method or constant was chosen on these. Their values are from a convolution, Spitzer's identity, quadrature over
# the common factor, the noncentral chi-square law, and a PDE.
HELD_OUT = {
    "cliquet": Case(_STOCK, _CLIQUET, 0.05, 6.5050774, 1.5e-4, lambda _: experts.cliquet()),
    "lookback, 52 dates": Case(
        _STOCK,
        vr.Path(_WEEKS, lambda x, a: x - a, start=100, update=lambda t, x, a: np.minimum(a, x)),
        0.05,
        15.9364736,
        5e-4,
        lambda _: experts.lookback(52),
    ),
    "put on the worst of 3": Case(
        GBM(100, 0.05, _THREE_VOLATILITIES, 1, correlation=0.5),
        lambda x: np.maximum(100 - x.min(), 0),
        0.05,
        13.9094963,
        5e-6,
        lambda _: experts.worst_of(_THREE_VOLATILITIES, 0.5),
        quantlib=lambda ql, _: ql.worst_of(_THREE_VOLATILITIES, 0.5),
    ),
    "bond option, square-root rate": Case(
        vr.SDE(lambda t, x: 0.5 * (0.05 - x), lambda t, x: 0.15 * np.sqrt(x), 0.04, 2),
        experts.bond_call,
        lambda t, x: x,
        1.3037149,
        2e-5,
        experts.bond_option,
        (64, 96, 128),
    ),
    "logistic growth past a level": Case(
        vr.SDE(lambda t, x: x * (1 - x), lambda t, x: 0.3 * x, 0.2, 3),
        lambda x: x > 0.8,
        0,
        0.4496311,
        1e-4,
        experts.logistic,
        (12, 16, 24, 32, 48),
        research=research.logistic,
    ),
}

CASES = USED_IN_DEVELOPMENT | HELD_OUT
