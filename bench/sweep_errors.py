"""Whether each entry of a large result has the error that was asked for, on grids with known values."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import gpu_vr as vr
from bench import sweep_problems
from bench.measure import Rows
from bench.sweep_problems import heston_calls

_SEEDS = 10


class Grid(NamedTuple):
    name: str
    solve: Callable[..., vr.Estimate]  # from the errors and a seed
    truth: np.ndarray
    rmse: float
    rtol: float | None = None


def _black_scholes() -> Iterator[Grid]:
    vol = vr.Parameter(0.2)
    vols = np.linspace(0.05, 0.8, 6)
    times = np.array([1 / 365, 0.02, 0.25, 1, 5])
    strikes = np.geomspace(40, 300, 15)
    spreads = vols[:, None, None] * np.sqrt(times[:, None])
    upper = np.log(100 / strikes) / spreads + spreads / 2
    calls = vr.At(times, lambda x: np.maximum(x - strikes, 0))
    truth = 100 * ndtr(upper) - strikes * ndtr(upper - spreads)
    stock = vr.models.GBM(100, 0, vol, 5)
    for name, dtype, rmse in (("Black-Scholes calls", "float64", 1e-7), ("the same in float32", "float32", 2e-3)):

        def solve(dtype: str = dtype, **options: object) -> vr.Estimate:
            return vr.expectation(stock, calls, scenarios={vol: vols}, dtype=dtype, **options)  # type: ignore[arg-type]

        yield Grid(name, solve, truth, rmse, 2e-3)


def _heston() -> Grid:
    xi = vr.Parameter(0.5)
    sizes = np.array([0.1, 0.4, 1])
    times = np.array([0.02, 0.25, 1, 5])
    strikes = np.geomspace(60, 170, 12)
    sde = vr.models.Heston(100, 0.04, 0, 1.5, 0.05, xi, -0.7, 5)
    calls = vr.At(times, lambda x: np.maximum(x[0] - strikes, 0))
    truth = heston_calls(100, strikes, 0.04, 1.5, 0.05, sizes[:, None, None], -0.7, times[:, None])
    return Grid(
        "Heston calls",
        lambda **options: vr.expectation(sde, calls, scenarios={xi: sizes}, **options),
        truth,
        1e-4,
        2e-3,
    )


def _first_passage() -> Grid:
    level, drift = vr.Parameter(1), vr.Parameter(0)
    levels = np.linspace(0.2, 3, 8)[:, None, None]
    drifts = np.array([-1, 0, 2])[:, None]
    times = np.geomspace(0.01, 2, 10)
    passed = vr.At(times, vr.Barrier(0, lambda t, x: level - x, rebate=1))
    truth = ndtr((drifts * times - levels) / np.sqrt(times))
    truth += np.exp(2 * drifts * levels) * ndtr((-levels - drifts * times) / np.sqrt(times))
    scenarios = {level: levels[..., 0], drift: drifts[:, 0]}
    sde = vr.SDE(drift, 1, 0.0, 2)
    return Grid(
        "first passage",
        lambda **options: vr.expectation(sde, passed, scenarios=scenarios, **options),
        truth,
        2e-4,
        0.01,
    )


def _of_sweep(sweep: sweep_problems.Sweep) -> Grid:
    return Grid(sweep.name, lambda seed, **_: sweep.solve(seed=seed), sweep.truth(), sweep.error)


def sweep_errors(long: bool) -> Rows:
    """True errors over their tolerances, from ten seeds. The grids have far wings and maturities from one day."""
    sweeps = sweep_problems.heston(200), sweep_problems.asian(), sweep_problems.double_well(200)._replace(error=3e-3)
    for name, solve, truth, rmse, rtol in (*_black_scholes(), _heston(), _first_passage(), *map(_of_sweep, sweeps)):
        results = [solve(rmse=rmse, rtol=rtol, seed=seed) for seed in range(_SEEDS)]
        shares = np.array([np.abs(each.value - truth) for each in results]) / np.maximum(rmse, (rtol or 0) * truth)
        yield {
            "grid": name,
            "entries": truth.size,
            "seconds": float(np.median([each.seconds for each in results])),
            "flagged": sum(int(np.count_nonzero(~each.converged_entries)) for each in results),
            "root mean square": float(np.sqrt((shares**2).mean())),
            "that of the worst entry": float(np.sqrt((shares**2).mean(axis=0)).max()),
            "largest": float(shares.max()),
        }
