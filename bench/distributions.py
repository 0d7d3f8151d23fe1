"""What a whole distribution costs beside a mean and beside a script, and how often its intervals hold."""

import functools
import math
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

import gpu_vr as vr
from bench.experts import bridge, components
from bench.known_laws import LAWS, coverage
from bench.measure import Rows, on_one_core, side_by_side

_SEEDS = 16
_CHANCE = 0.99
_DATES = 52
_ASSETS = 20
_CORRELATION = 0.7 * np.eye(_ASSETS) + 0.3
_HESTON = vr.models.Heston(100, 0.04, 0, 1.5, 0.04, 0.3, -0.7, 1)


def _distribution_cost() -> Rows:
    problems = {
        "Heston, 32 steps": (_HESTON, lambda x: x[0], 32),
        "double well, 100 steps": (vr.SDE(lambda t, x: x - x**3, 0.7, 0.5, 2), lambda x: x, 100),
        "a stock, 16 steps": (vr.models.GBM(100, 0, 0.2, 1), lambda x: np.maximum(x - 100, 0), 16),
        "a stock, 1 step": (vr.models.GBM(100, 0, 0.2, 1), lambda x: np.maximum(x - 100, 0), 1),
    }
    for name, (sde, payoff, steps) in problems.items():
        for sampler in ("random", "sobol"):
            work: dict[str, Any] = {"steps": steps, "paths": 1 << 22, "sampler": sampler, "seed": 1, "threads": 1}
            solvers = vr.expectation, vr.distribution
            mean, law = side_by_side(
                {each: functools.partial(each, sde, payoff, **work) for each in solvers}, 3
            ).values()
            yield {"problem": f"{name}, {sampler}", "expectation": mean, "distribution": law, "ratio": law / mean}
    for paths in (10**6, 10**8):
        tracemalloc.start()
        vr.distribution(_HESTON, lambda x: x[0], steps=4, paths=paths, seed=1, threads=1)
        yield {"problem": f"Heston, {paths:,} paths", "peak MB": tracemalloc.get_traced_memory()[1] / 1e6}
        tracemalloc.stop()


def distribution_cost(long: bool) -> Rows:
    """Seconds on one core for 2²² paths on a given grid, and the memory that a call takes."""
    return on_one_core(_distribution_cost)


class _Loss(NamedTuple):
    name: str
    sde: vr.SDE
    payoff: Any
    dimensions: int
    script: Callable[[np.ndarray], np.ndarray]  # from normal draws, as (dimension, path), to the values
    error: float


def _book(z: np.ndarray) -> np.ndarray:
    prices = np.exp(0.3 * (components(_CORRELATION) @ z) - 0.045)
    return _ASSETS - np.minimum(prices, 1.2).sum(axis=0)


def _average(z: np.ndarray) -> np.ndarray:
    times = np.arange(1, _DATES + 1) / _DATES
    return np.exp(0.3 * (components(np.minimum.outer(times, times)) @ z) - 0.045 * times[:, None]).mean(axis=0)


def _drawdown(z: np.ndarray) -> np.ndarray:
    logarithms = np.cumsum(0.3 * bridge(z) / _DATES**0.5 - 0.045 / _DATES, axis=0)
    peaks = np.maximum(np.maximum.accumulate(logarithms, axis=0), 0)
    return 1 - np.exp((logarithms - peaks).min(axis=0))


def _losses() -> list[_Loss]:
    stock = vr.models.GBM(1, 0, 0.3, 1)
    dates = np.arange(1, _DATES + 1) / _DATES

    def deepest(t: Any, x: Any, a: Any) -> list[Any]:
        peak = np.maximum(a[0], x)
        return [peak, np.maximum(a[1], 1 - x / peak)]

    assets = vr.models.GBM(np.ones(_ASSETS), 0, 0.3, 1, correlation=_CORRELATION)
    average = vr.Path(dates, lambda x, a: a / _DATES, update=lambda t, x, a: a + x)
    drawdown = vr.Path(dates, lambda x, a: a[1], start=[1, 0], update=deepest)
    return [
        _Loss("a log-normal loss", stock, lambda x: 1 - x, 1, lambda z: 1 - np.exp(0.3 * z[0] - 0.045), 2e-6),
        _Loss("20 covered calls", assets, lambda x: _ASSETS - np.minimum(x, 1.2).sum(), _ASSETS, _book, 1.5e-3),
        _Loss("a weekly average", stock, average, _DATES, _average, 1e-4),
        _Loss("a weekly drawdown", stock, drawdown, _DATES, _drawdown, 2e-4),
    ]


def _by_script(loss: _Loss, paths: int, seed: int = 0) -> float:
    """One scramble, which has no error bar and is the most accurate. It goes in batches that stay in the cache."""
    points = qmc.Sobol(loss.dimensions, seed=seed)
    size = min(paths, 1 << 12 if loss.dimensions > 1 else 1 << 16)
    values = [loss.script(special.ndtri(points.random(size).T + 2.0**-31)) for _ in range(paths // size)]
    return float(np.quantile(np.concatenate(values), _CHANCE))


def _by_us(loss: _Loss, rmse: float, seed: int = 0) -> float:
    return vr.distribution(loss.sde, loss.payoff, rmse=rmse, seed=seed, threads=1).quantile(_CHANCE).value


def _first_that_does(solve: Callable[[Any, int], float], settings: list[Any], truth: float, error: float) -> Any:
    for setting in settings:
        if math.sqrt(np.mean([(solve(setting, seed) - truth) ** 2 for seed in range(_SEEDS)])) <= error:
            return setting
    raise RuntimeError("no setting reaches the error")


def _quantile_speed() -> Rows:
    ratios = []
    for loss in _losses():
        truth = float(np.mean([_by_script(loss, 1 << 23, seed) for seed in (100, 101)]))
        if loss.dimensions == 1:
            truth = 1 - math.exp(0.3 * stats.norm.isf(_CHANCE) - 0.045)
        script, ours = functools.partial(_by_script, loss), functools.partial(_by_us, loss)
        paths = _first_that_does(script, [1 << n for n in range(14, 25)], truth, loss.error)
        rmse = _first_that_does(ours, list(2e-3 / 1.5 ** np.arange(30)), truth, loss.error)
        seconds = side_by_side({"script": functools.partial(script, paths), "gpu_vr": functools.partial(ours, rmse)})
        ratios.append(seconds["script"] / seconds["gpu_vr"])
        settings = {"error": loss.error, "script's paths": paths, "our rmse": rmse}
        yield {"loss": loss.name, **settings, **seconds, "times sooner": ratios[-1]}
    yield {"loss": "geometric mean", "times sooner": float(np.exp(np.log(ratios).mean()))}


def quantile_speed(long: bool) -> Rows:
    """Seconds on one core to a true error in the 99% quantile, against NumPy on stored Sobol paths. Both are tuned."""
    return on_one_core(_quantile_speed)


def distribution_coverage(long: bool) -> Rows:
    """The share of 95% intervals that hold the true value, over 100 seeds and the quantiles from 0.1% to 99.9%."""
    with warnings.catch_warnings(action="ignore"):
        for name, known in LAWS.items():
            flags = coverage(known, range(100), rmse=1e-3)
            yield {"law": name} | {figure: f"{each.mean():.1%}" for figure, each in flags.items()}
