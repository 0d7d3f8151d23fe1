"""The jobs of ``many_questions``, as loops of single calls. Any release can run this file: it prints their seconds."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import gpu_vr as vr

STRIKES = np.linspace(80, 120, 40)
MATURITIES = np.array([0.25, 0.5, 1, 2, 3])
SURFACE_MODEL: dict[str, Any] = {"s0": 100, "v0": 0.04, "mu": 0, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
NOISES = np.linspace(0.3, 1, 200)
WELL_WORK: dict[str, Any] = {"steps": 500, "paths": 1000, "seed": 1, "threads": 1}
TIMED_SCENARIOS = 100  # of the thousand; the loop's time is scaled up


def well(noise: Any) -> vr.SDE:
    return vr.SDE(lambda t, x: x - x**3, noise, 0.5, 5)


def jobs(scenarios: dict[str, list[float]], prices: list[list[float]]) -> dict[str, Callable[[], object]]:
    """``prices`` are the surface's true ones, by which its payoffs are scaled."""

    def each_scenario() -> None:
        for n in range(TIMED_SCENARIOS):
            spot, v0, kappa, theta, xi, rho = (values[n] for values in scenarios.values())
            sde = vr.models.Heston(spot, v0, 0, kappa, theta, xi, rho, 1)
            vr.expectation(sde, lambda x: np.maximum(x[0] - 100, 0), rmse=0.01, seed=1, threads=1)

    def one_maturity(T: float, sizes: np.ndarray) -> object:
        sde = vr.models.Heston(**SURFACE_MODEL, T=T)
        return vr.expectation(sde, lambda x: np.maximum(x[0] - STRIKES, 0) / sizes, rmse=0.002, seed=1, threads=1)

    return {
        "scenarios": each_scenario,
        "parameters": lambda: [vr.expectation(well(noise), lambda x: x, **WELL_WORK) for noise in NOISES],
        "surface": lambda: list(map(one_maturity, MATURITIES, np.array(prices))),
    }


if __name__ == "__main__":
    runs = jobs(**json.loads(sys.stdin.readline()))
    for line in sys.stdin:
        start = time.perf_counter()
        runs[line.strip()]()
        print(time.perf_counter() - start, flush=True)
