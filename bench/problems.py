"""The papers' examples and other problems with known answers. The tests use them too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpu_vr as vr


class Example(NamedTuple):
    sde: vr.SDE
    payoff: Callable[[Any], Any]
    value: float  # of the SDE, or for the SRCV paper's examples, of its chain with 100 weak Euler steps
    discount: float | None = None


STOCK = vr.models.GBM(100.0, 0.05, 0.2, 1.0)
HESTON = vr.models.Heston(100.0, 0.04, 0.05, 5.0, 0.04, 0.25, -0.5, 1.0)
CALL = Example(STOCK, lambda x: np.maximum(x - 100, 0), 10.450584, 0.05)
DIGITAL = Example(STOCK, lambda x: 100 * (x > 100), 53.232482, 0.05)
HESTON_CALL = Example(HESTON, lambda x: np.maximum(x[0] - 100, 0), 10.459672, 0.05)
ASIAN = vr.SDE(lambda t, x: [0.05 * x[0], x[0]], lambda t, x: [0.2 * x[0], 0], [100.0, 0.0], 1.0)
ASIAN_CALL = Example(ASIAN, lambda x: np.maximum(x[1] - 100, 0), np.nan, 0.05)  # no closed form
CLARK_CAMERON = vr.SDE(0, lambda t, x: [1, x[0]], [0.0, 0.0], 1.0)


def paired(*correlations: float) -> np.ndarray:
    matrix = np.eye(2 * len(correlations))
    for n, rho in enumerate(correlations):
        matrix[2 * n, 2 * n + 1] = matrix[2 * n + 1, 2 * n] = rho
    return matrix


def best_of(assets: int) -> Callable[[Any], Any]:
    return lambda x: np.maximum(np.max(x[:assets]) - 1, 0)


TEN_ASSET_CORRELATION = paired(0.9, -0.95, 0.5, -0.9, 0.8)
_RHO = [-0.2, -0.2, -0.2, 0.2, -0.2, -0.2, -0.2, 0.2]
SRCV_TABLES = {
    1: Example(vr.models.GBM(1.0, -1, 4, 1.0), lambda x: x**2, 1.1401**100),
    2: Example(vr.models.GBM(np.ones(10), 0.05, 2, 1.0, correlation=TEN_ASSET_CORRELATION), best_of(10), 5.6578489826),
    3: Example(
        vr.models.Heston(np.ones(8), 4, 0.05, 0.1, 4, 1, _RHO, 1.0, correlation=paired(0.9, -0.95, 0.5, -0.9)),
        best_of(8),
        4.596,
    ),
}


def norms_basis(assets: int) -> vr.Basis:
    """p-norms of the assets and the strike, and 2-norms of the correlated pairs; with a variance, weighted too."""

    def functions(t: Any, x: Any) -> list[Any]:
        s = np.maximum(x[:assets], 0)
        norms = [(1 + np.sum(s**p)) ** (1 / p) for p in (1.5, 2, 4, 8)]
        result = [*norms, *np.sqrt(s[::2] ** 2 + s[1::2] ** 2)]
        if len(x) > assets:
            w = 1 / (1 + np.maximum(x[-1], 0) / 4)
            result += [w, w * np.sum(s), *(w * norm for norm in norms)]
        return result

    return vr.Polynomial(1, payoff=True) + vr.Basis(functions)


def _five_drift(t: Any, x: Any) -> Any:
    sin = np.sin(x[:4])
    cos = np.cos(x[:4])
    return [*(-sin * cos**3), -0.5 * np.sum(sin * cos**2)]


def _five_diffusion(t: Any, x: Any) -> Any:
    cos = np.cos(x[:4])
    return np.vstack([np.diag(np.append(cos**2, 0))[:4], np.append(cos, 1)])


RCV_1D = Example(
    vr.SDE(lambda t, x: -0.5 * np.tanh(x) / np.cosh(x) ** 2, lambda t, x: 1 / np.cosh(x), 0.0, 1.0),
    lambda x: 1 / np.cosh(x) + 15 * np.arctan(x),
    0.789639959236,
)
RCV_5D = Example(
    vr.SDE(_five_drift, _five_diffusion, np.zeros(5), 1.0),
    lambda x: np.cos(np.sum(x)) - 20 * np.sum(np.sin(x[:4])),
    0.002069305435,
)

HEAT = Example(vr.SDE(0, 1, 0.0, 10.0), lambda x: x**2, 10.0)
ASSET_OR_NOTHING = Example(vr.models.GBM(1.0, 0.02, 0.2, 3.0), lambda x: np.where(x >= 1, x, 0), 0.6354827552, 0.02)


def asset_or_nothing_basis(t: Any, x: Any) -> list[Any]:
    """Milstein and Tretyakov's (4.39)."""
    alpha = np.interp(t, [0, 3], [0.01, 10])
    beta = np.interp(t, [0, 3], [0.005, 0.0001])
    return [
        (np.arctan(alpha * (x - 1)) + np.arctan(alpha)) / np.pi,
        x / 2 + x * (x - 2) / (4 * (np.sqrt((x - 1) ** 2 / 4 + beta) + np.sqrt(1 / 4 + beta))),
        x / (8 + x**2),
    ]


def oscillators(hard: bool) -> tuple[Example, vr.Scheme]:
    """Three coupled oscillators, with state (p, q), and the quasi-symplectic integrator (4.26)."""

    def force(q: Any) -> Any:
        return -(q + 2 * q**3 if hard else q) - (2 * q - np.roll(q, 1) - np.roll(q, -1))

    def energy(x: Any) -> Any:
        q = x[3:]
        return np.sum(q**2 + hard * q**4 + (q - np.roll(q, -1)) ** 2) / 2

    def step(t: Any, x: Any, dt: float, xi: Any) -> Any:
        p = np.exp(-dt / 2) * x[:3]
        q = x[3:] + dt / 2 * p
        p = p + dt * force(q) + np.sqrt(dt) * xi
        return np.concatenate([np.exp(-dt / 2) * p, q + dt / 2 * p])

    sde = vr.SDE(lambda t, x: np.concatenate([force(x[3:]) - x[:3], x[:3]]), np.eye(6, 3), np.zeros(6), 10.0)
    return Example(sde, energy, 0.6494286336 if hard else 0.75), vr.Scheme(step, noise="three_point", order=2)


class Bsde(NamedTuple):
    sde: vr.SDE
    driver: Callable[..., Any]
    terminal: Callable[[Any], Any]
    value: float
    settings: dict[str, Any]

    def solve(self, **options: Any) -> vr.Solution:
        return vr.solve_bsde(self.sde, self.driver, self.terminal, **self.settings | options)


def _two_rates(mu: float, lend: float, borrow: float) -> Callable[..., Any]:
    def driver(t: Any, x: Any, y: Any, z: Any) -> Any:
        held = np.sum(z) / 0.2
        return -lend * y - (mu - lend) * held + (borrow - lend) * np.maximum(held - y, 0)

    return driver


def _spread(low: float, high: float) -> Callable[[Any], Any]:
    return lambda x: np.maximum(np.max(x) - low, 0) - 2 * np.maximum(np.max(x) - high, 0)


_ONE_CELL = {"strata": vr.Strata(1), "degree": 0, "paths": 10_000}
BSDES = {
    "call spread": Bsde(
        vr.models.GBM(100.0, 0.05, 0.2, 0.25),
        _two_rates(0.05, 0.01, 0.06),
        _spread(95, 105),
        2.95845,
        {"steps": 40, "strata": vr.Strata(32), "paths": 2000},
    ),
    "Allen-Cahn": Bsde(
        vr.SDE(0, np.sqrt(2), np.zeros(100), 0.3),
        lambda t, x, y, z: y - y**3,
        lambda x: 1 / (2 + 0.4 * x @ x),
        0.052802,
        {"steps": 20, **_ONE_CELL},
    ),
    "HJB": Bsde(
        vr.SDE(0, np.sqrt(2), np.zeros(100), 1.0),
        lambda t, x, y, z: -(z @ z) / 2,
        lambda x: np.log((1 + x @ x) / 2),
        4.590162,
        {"steps": 10, **_ONE_CELL},
    ),
    "two rates": Bsde(
        vr.models.GBM(np.full(100, 100.0), 0.06, 0.2, 0.5),
        _two_rates(0.06, 0.04, 0.06),
        _spread(120, 150),
        21.299,
        {"steps": 20, **_ONE_CELL},
    ),
}


def srmdp_example(d: int, degree: int, steps: int, cells: int, paths: int) -> Bsde:
    """Section 5 of the SRMDP paper, where y = sigmoid(t + sum of x)."""
    return Bsde(
        vr.SDE(0, 1, np.zeros(d), 1.0),
        lambda t, x, y, z: np.sum(z) * (y - (2 + d) / (2 * d)),
        lambda x: 1 / (1 + np.exp(-1 - np.sum(x))),
        0.5,
        {"degree": degree, "steps": steps, "strata": vr.Strata(cells, box=(-6.5, 6.5)), "paths": paths},
    )


def srmdp_errors(solution: vr.Solution, points: int = 4000) -> tuple[float, float]:
    """ln of the mean squared errors of y and z under the logistic law, averaged over time."""
    rng = np.random.default_rng(0)
    errors = []
    for t in solution.times[:-1]:
        x = rng.logistic(size=(points, len(solution.z0)))
        y = 1 / (1 + np.exp(-t - x.sum(axis=1)))
        z_error = ((solution.z(t, x) - (y * (1 - y))[:, None]) ** 2).sum(axis=1)
        errors.append([np.mean((solution.y(t, x) - y) ** 2), z_error.mean()])
    y_error, z_error = np.log(np.mean(errors, axis=0))
    return float(y_error), float(z_error)
