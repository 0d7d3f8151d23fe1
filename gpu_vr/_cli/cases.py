"""Small problems that together use every kernel, scheme and method.

``gpu-vr check`` and the tests compare devices on them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import gpu_vr as vr

# A case takes a size, which scales its paths, and a solver's options. It returns the numbers to compare.
Case = Callable[..., np.ndarray]


def _heston() -> vr.SDE:
    return vr.models.Heston(1.0, 0.04, 0.05, 2.0, 0.05, 0.2, -0.5, 1.0)


def _call(x: Any) -> Any:
    return np.maximum(x[0] - 1, 0)


def _summary(estimate: vr.Estimate) -> np.ndarray:
    return np.append(estimate.value, np.sqrt([estimate.variance, estimate.plain_variance]))


def _priced(method: Callable[[int], Any], scheme: Any = "euler", solver: Any = vr.expectation, **extra: Any) -> Case:
    """A call on Heston's model. ``method`` makes the method from its number of training paths."""

    def case(size: int, **options: Any) -> np.ndarray:
        settings = {"steps": 5, "paths": 1037 * size, "scheme": scheme, "method": method(701 * size)}
        return _summary(solver(_heston(), _call, **settings, **extra, **options))

    return case


def _bsde(degree: int, strata: vr.Strata, **extra: Any) -> Case:
    def case(size: int, **options: Any) -> np.ndarray:
        solution = vr.solve_bsde(
            vr.models.GBM([1.0, 1.2], 0.05, 0.3, 1.0, correlation=0.4),
            lambda t, x, y, z: 0.3 * np.sin(y + t) - 0.2 * np.sum(z) * x[0],
            lambda x: np.tanh(x[0] - x[1]),
            steps=3,
            strata=strata,
            paths=45 * size,
            degree=degree,
            final_paths=1100,
            **extra,
            **options,
        )
        points = np.array([[0.6, 0.9], [1.1, 1.3], [1.7, 0.8]])
        return np.concatenate(
            [[solution.y0.value], solution.z0, solution.y(0.4, points), solution.z(0.7, points).ravel()]
        )

    return case


def _bsde_to_error(size: int, **options: Any) -> np.ndarray:
    solution = vr.solve_bsde(
        vr.models.GBM([1.0, 1.2], 0.05, 0.3, 1.0, correlation=0.4),
        lambda t, x, y, z: 0.3 * np.sin(y + t) - 0.2 * z @ z,
        lambda x: np.tanh(x[0] - x[1]),
        rmse=0.03,
        steps=1,
        max_steps=16,
        **options,
    )
    return np.array([solution.y0.value, *solution.z0, solution.residual, solution.y(0.4, [1.1, 1.3])])


def _levels(**extra: Any) -> Case:
    def case(size: int, **options: Any) -> np.ndarray:
        sde = vr.SDE(0, lambda t, x: [1, x[0]], [0.0, 0.0], 1.0)
        result = vr.multilevel(sde, lambda x: np.cos(x[1]), rmse=0.03 / np.sqrt(size), **extra, **options)
        return np.array([result.value, *(np.sqrt(level.variance) for level in result.levels[:4])])

    return case


def _to_error(size: int, **options: Any) -> np.ndarray:
    """An Asian call on two assets and three dates, so that the Sobol points are rotated among noises and in time."""
    assets = vr.models.GBM([1.0, 1.2], 0.05, [0.2, 0.3], 1.0, correlation=0.4)
    asian = vr.Path([0.2, 0.5, 1], lambda x, a: np.maximum(a - 1, 0), update=lambda t, x, a: a + x.sum() / 6)
    return _summary(vr.expectation(assets, asian, rmse=3e-4 / size, **options))


def _smoothed(sde: Callable[[], vr.SDE], payoff: Any, rmse: float) -> Case:
    """At an error that is small enough for a smoother integrand to pay."""
    return lambda size, **options: _summary(vr.expectation(sde(), payoff, rmse=rmse / np.sqrt(size), **options))


def _many_greeks(size: int, **options: Any) -> np.ndarray:
    """So many nodes and paths that the error bars come from groups of paths."""
    nodes = vr.Parameter(np.linspace(0.3, 0.2, 70))
    vol = vr.Table(np.linspace(0.6, 1.5, 70), nodes)
    sde = vr.SDE(0, lambda t, x: vol(x) * x, 1.0, 1.0)
    return _summary(vr.greeks(sde, np.square, wrt=nodes, steps=2, paths=10_300 * size, **options)[nodes])


def _absorbed_delta(size: int, **options: Any) -> np.ndarray:
    sde = vr.SDE(0, lambda t, x: np.maximum(x, 0) ** 0.3, 1.0, 1.0)
    return _summary(vr.delta(sde, np.square, steps=4, paths=160 * size, scheme="auto", **options))


def _greeks(mode: str, steps: int, **extra: Any) -> Case:
    """A digital on a surface, so that weights and a table's nodes both count."""

    def case(size: int, **options: Any) -> np.ndarray:
        spot = vr.Parameter(1.0)
        nodes = vr.Parameter([[0.3, 0.2], [0.25, 0.15]])
        vol = vr.Table(([0, 1], [0.7, 1.3]), nodes)
        sde = vr.SDE(0, lambda t, x: vol(t, x) * x, spot, 1.0)
        wrt = [spot, nodes]
        settings: dict[str, Any] = {"steps": steps, "paths": 160 * size, "mode": mode, "discount": 0.05}
        result = vr.greeks(sde, lambda x: x * x + (x > 1), wrt=wrt, **settings, **extra, **options)
        return np.hstack([np.ravel(part.value) for part in (result.price, result[spot], result[nodes])])

    return case


def _stopping(size: int, **options: Any) -> np.ndarray:
    """Two steps between dates, so that inner paths keep a state."""
    result = vr.optimal_stopping(
        vr.models.GBM([1.0, 1.0], -0.05, 0.2, 1.0),
        lambda t, x: np.maximum(x.max() - 1, 0),
        dates=[0.5, 1],
        steps=4,
        basis=vr.Polynomial(2, payoff=True),
        discount=0.05,
        paths=256 * size,
        training_paths=701 * size,
        upper_paths=100 * size,
        inner_paths=6,
        **options,
    )
    return np.array([result.lower.value, result.upper.value, result.lower.stderr])


def _paths(size: int, **options: Any) -> np.ndarray:
    return np.asarray(vr.simulate(_heston(), steps=7, paths=45 * size, first_path=2**33, **options)).ravel()


def _uneven(size: int, **options: Any) -> np.ndarray:
    vol = vr.Table(([0, 0.4, 1], [0.5, 0.9, 1, 2]), np.linspace(0.4, 0.1, 12).reshape(3, 4))
    sde = vr.SDE(lambda t, x: t > 0.3, lambda t, x: vol(t, x) * x, 1.0, 1.0)
    method = vr.JointCV(_LINEAR, paths=701 * size)
    settings: dict[str, Any] = {"steps": [0.1, 0.3, 0.8, 1], "paths": 1037 * size, "method": method}
    return _summary(vr.expectation(sde, lambda x: np.maximum(x - np.array([1, 1.5]), 0), **settings, **options))


def _contract(sde: Callable[[], vr.SDE], payoff: Any, scheme: str, hedged: bool = False, **extra: Any) -> Case:
    def case(size: int, **options: Any) -> np.ndarray:
        method = vr.GradientCV(vr.Polynomial(1) + vr.SmoothMax(), paths=2801 * size) if hedged else None
        settings: dict[str, Any] = {"steps": 4, "paths": 1037 * size, "scheme": scheme, "method": method}
        return _summary(vr.expectation(sde(), payoff, discount=0.05, **settings, **extra, **options))

    return case


def _bates() -> vr.SDE:
    return vr.models.Bates(1.0, 0.04, 0.05, 1.5, 0.04, 0.7, -0.7, 0.5, -0.1, 0.15, 1.0)


def _stock() -> vr.SDE:
    return vr.models.GBM(1.0, 0.05, 0.2, 1.0)


def _merton() -> vr.SDE:
    return vr.models.Merton(1.0, 0.05, 0.2, 1.0, -0.1, 0.15, 1.0)


def _wells() -> vr.SDE:
    return vr.SDE(
        lambda t, x: x[::-1] - x**3, lambda t, x: 0.3 + 0.1 * np.sin(x), [1.2, 0.5], 1.0, calculus="stratonovich"
    )


def _springs() -> vr.SDE:
    return vr.SDE(lambda t, x: [x[1], -x[0] - x[1]], 0.3, [1.2, 0.5], 1.0)


def _ecosystem() -> vr.SDE:
    """Two positive entries that drive each other, with noises that do not commute, and a share with two edges."""
    return vr.SDE(
        lambda t, x: [x[0] * (1 - x[1]), x[1] * (x[0] - 1), 0.3 * x[0] * x[2] * (1 - x[2])],
        lambda t, x: [0.3 * x[0] * np.cos(x[1]), 0.2 * x[1], np.sqrt(np.maximum(x[2] * (1 - x[2]), 0))],
        [1.2, 0.5, 0.4],
        1.0,
    )


def _pendulum() -> vr.SDE:
    return vr.SDE(lambda t, x: [x[1], -np.sin(x[0]) - x[1]], [0, 0.3], [1.2, 0.5], 1.0)


def _epidemic() -> vr.SDE:
    jumps = vr.Jumps(lambda t, x: x[0] * np.exp(x[1]), lambda t, x, z: [np.where(z < -0.5, -1, 1), 0])
    return vr.SDE(lambda t, x: [0, -x[1]], [0, 0.5], [3.0, 0.0], 1.0, jumps=jumps)


_COUPONS = vr.Path(
    [0, 0.3, 1],
    lambda x, a: np.maximum(a - 1, 0),
    update=lambda t, x, a: a + x / 3,
    cashflow=lambda t, x, a: 0.1 * t * x,
)
_CORRIDOR = vr.Barrier(_call, lambda t, x: [x[0] - 0.6, 4 + t - x @ x], rebate=lambda t, x: t + x[1])
_ASIAN = vr.Path([0.2, 0.5, 1], lambda x, a: np.maximum(a - 1, 0), update=lambda t, x, a: a + x / 3)
_NO_TOUCH = vr.Path(np.arange(1, 9) / 8, lambda x, a: a, start=1, update=lambda t, x, a: a * (x > 0.95) * (x < 1.06))
_RANGE = vr.Extremes(lambda x, low, high: high - low, of=lambda t, x: x[0])
_SLICED = 10  # times the usual training paths, so that a cell's rows are cut into slices on every device
_LINEAR = vr.Polynomial(1, payoff=True)
_QUADRATIC = vr.Polynomial(2)
_CELLS = vr.Piecewise(1, cells=[3, 1], box=([0.7, 0], [1.3, 1]))
_GENERAL: dict[str, Any] = {"discount": lambda t, x: 0.02 + x[1], "running": lambda t, x: [t * x[0], np.sin(x[0])]}
_OWN = vr.Scheme(lambda t, x, dt, xi: x * np.exp(0.2 * np.sqrt(dt) * xi - 0.02 * dt), noise="three_point")


def _steered(**settings: Any) -> Callable[[int], Any]:
    return lambda paths: vr.MilsteinTretyakov(_QUADRATIC, paths=paths, start=0.3, **settings)


def _scenarios(size: int, **options: Any) -> np.ndarray:
    """Rows that share their draws, and some their paths, with a swept table and a barrier that ends paths early."""
    vols, strike = vr.Parameter([0.2, 0.3]), vr.Parameter(1)
    curve = vr.Table([0.5, 1.5], vols)
    sde = vr.SDE(0, lambda t, x: curve(x) * x, 1.0, 1)
    contract = vr.Barrier(lambda x: np.maximum(np.sqrt(x) - strike, 0), lambda t, x: x - 0.8, rebate=0.1)
    swept = {vols: [[[0.1, 0.2]], [[0.9, 0.4]]], strike: [0.9, 1, 1.1]}
    return _summary(
        vr.expectation(sde, vr.At([0.3, 0.6, 1], contract), scenarios=swept, steps=5, paths=1037 * size, **options)
    )


def _jumps_over_time(size: int, **options: Any) -> np.ndarray:
    times = np.array([0.2, 0.7, 1]) * _epidemic().T
    return _summary(
        vr.expectation(_epidemic(), vr.At(times, _call), steps=4, paths=300 * size, scheme="auto", **options)
    )


def _paths_of_scenarios(size: int, **options: Any) -> np.ndarray:
    volatility = vr.Parameter(0.2)
    stock = vr.models.GBM(1.0, 0.05, volatility, 1)
    return vr.simulate(stock, steps=3, paths=37, scenarios={volatility: [0.1, 0.4]}, **options).ravel()


def _scenarios_to_error(size: int, **options: Any) -> np.ndarray:
    xi = vr.Parameter(0.5)
    sde = vr.models.Heston(1.0, 0.04, 0.05, 2.0, 0.05, xi, -0.5, 1.0)
    return vr.expectation(sde, _call, rmse=2e-3, scenarios={xi: [0.5, 0.6]}, **options).value


def _with_all_moves() -> vr.SDE:
    start = vr.Random(lambda z: 1 + 0.2 * np.tanh(z))
    kicks = vr.Impulses([1.3, 1.6], lambda t, x, z: 0.1 * z, normals=1)
    return vr.models.GBM(start, 0.05, 0.3, 2, t0=1, reflect=(0.7, 1.5), impulses=kicks)


def _laws(size: int, **options: Any) -> np.ndarray:
    """Several rows and times, with an atom, and with a barrier that paths really leave."""
    level = vr.Parameter(1.3)
    contract = vr.Barrier(lambda x: np.maximum(x - 1, 0), lambda t, x: level - x, rebate=lambda t, x: t)
    settings: dict[str, Any] = {"scenarios": {level: [1.3, 1.4]}, "steps": 4, "paths": 9000 * size}
    law = vr.distribution(_with_all_moves(), vr.At([1.5, 2], contract), **settings, **options)
    return np.concatenate([law.tail_mean([0.2, 0.6]).value.ravel(), law.cdf(0.1).value.ravel(), law.std.value.ravel()])


CASES: dict[str, Case] = {
    "simulate": _paths,
    "simulate in scenarios": _paths_of_scenarios,
    "euler": _priced(lambda paths: None, **_GENERAL),
    "milstein": _priced(lambda paths: None, "milstein"),
    "weak_euler": _priced(lambda paths: None, "weak_euler"),
    "weak_taylor2": _priced(lambda paths: None, "weak_taylor2", **_GENERAL),
    "Scheme": _priced(lambda paths: None, _OWN),
    "SRCV": _priced(lambda paths: vr.SRCV(_LINEAR, paths=paths), "weak_euler", **_GENERAL),
    "SRCV order 1": _priced(lambda paths: vr.SRCV(_LINEAR, paths=paths // 2, order=1), "weak_taylor2"),
    "SRCV truncated": _priced(lambda paths: vr.SRCV(_LINEAR, paths=paths, truncation=0.4), "weak_euler"),
    "RCV on Piecewise": _priced(lambda paths: vr.RCV(_CELLS, paths=paths, truncation=0.5)),
    "RCV on large cells": _priced(lambda paths: vr.RCV(_CELLS, paths=_SLICED * paths)),
    "RRCV": _priced(lambda paths: vr.RRCV(_QUADRATIC, paths=paths), "weak_euler", **_GENERAL),
    "JointCV": _priced(lambda paths: vr.JointCV(_LINEAR, paths=paths), "milstein"),
    "JointCV iterative": _priced(lambda paths: vr.JointCV(_QUADRATIC + _CELLS, paths=paths, order=5)),
    "GradientCV": _priced(lambda paths: vr.GradientCV(_LINEAR + vr.SmoothMax(), paths=4 * paths, order=2)),
    "MilsteinTretyakov": _priced(_steered(), **_GENERAL),
    "MilsteinTretyakov pathwise": _priced(_steered(gradient="pathwise", mode="both")),
    "MilsteinTretyakov malliavin": _priced(_steered(gradient="malliavin", mode="importance"), _OWN),
    "uneven grid and Table": _uneven,
    "Path and Jumps": _contract(_merton, _COUPONS, "auto", hedged=True),
    "Barrier, implicit": _contract(_wells, _CORRIDOR, "implicit"),
    "Extremes, tamed": _contract(_wells, _RANGE, "tamed"),
    "auto scheme, Bates": _contract(_bates, _CORRIDOR, "auto"),
    "auto scheme, linear": _contract(_springs, _call, "auto"),
    "auto scheme, general": _contract(_ecosystem, lambda x: x, "auto"),
    "auto scheme, Langevin": _contract(_pendulum, _call, "auto"),
    "jumps in a loop": _contract(_epidemic, vr.Barrier(_call, lambda t, x: 6.5 - x[0], rebate=2), "auto"),
    "delta pathwise": _priced(lambda paths: vr.GradientCV(_QUADRATIC, paths=paths), solver=vr.delta),
    "delta malliavin": _priced(lambda paths: None, _OWN, vr.delta, estimator="malliavin"),
    "greeks by tangents": _greeks("tangent", 5),
    "greeks by a sweep": _greeks("adjoint", 400),
    "greeks by a sweep, Sobol": _greeks("adjoint", 5, sampler="sobol"),
    "greeks by a sweep, in groups": _many_greeks,
    "delta near an absorbing edge": _absorbed_delta,
    "Sobol": _priced(lambda paths: vr.GradientCV(_LINEAR, paths=paths), sampler="sobol"),
    "Sobol, discrete": _priced(lambda paths: None, "weak_taylor2", sampler="sobol"),
    "Sobol, jumps": _contract(_bates, _CORRIDOR, "auto", sampler="sobol"),
    "rmse": _to_error,
    "rmse, preintegrated": _smoothed(_stock, _ASIAN, 7e-7),
    "rmse, one-step survival": _smoothed(_stock, _NO_TOUCH, 2e-6),
    "rmse, shifted": _smoothed(_stock, lambda x: x > 2.5, 1e-7),
    "rmse, gamma expansion": _smoothed(_bates, _call, 1e-4),
    "scenarios and times": _scenarios,
    "jumps in a loop, over time": _jumps_over_time,
    "rmse, scenarios": _scenarios_to_error,
    "walls, impulses and a random start": _contract(_with_all_moves, np.square, "auto", sampler="sobol"),
    "distributions": _laws,
    "multilevel": _levels(),
    "multilevel reduced": _levels(method=vr.JointCV(_QUADRATIC, paths=900), scheme="euler", antithetic=False),
    "optimal stopping": _stopping,
    "BSDE to an error": _bsde_to_error,
    "SRMDP LP0": _bsde(0, vr.Strata([3, 2], box=(0.5, 1.8), mu=4), responses="plain", y_bounds=(-0.5, 0.5)),
    "SRMDP LP1": _bsde(1, vr.Strata(3), z_bounds=(-0.3, 0.3)),
}

# Of the largest entry. Rounding differs between devices, and a regression amplifies it.
TOLERANCE = {"float64": 1e-9, "float32": 1e-3}


def disagreement(result: np.ndarray, reference: np.ndarray) -> float:
    """The largest difference, over the reference's largest entry. It is infinite for a result that is not finite."""
    if result.shape != reference.shape or not np.isfinite(result).all():
        return np.inf
    return float(np.abs(result - reference).max() / np.abs(reference).max())
