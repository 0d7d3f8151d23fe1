"""Speed against peers, core for core; the scaling with threads; CPU against GPU; and start-up."""

import itertools
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpu_vr as vr
from bench import listing, peers
from bench.measure import Rows, on_one_core, side_by_side
from bench.problems import CALL, HESTON, HESTON_CALL, STOCK, srmdp_example


def _our_heston(paths: int, dtype: str, threads: int = 1) -> peers.Run:
    settings: dict[str, Any] = {"steps": peers.STEPS, "paths": paths, "seed": 1, "device": "cpu", "threads": threads}
    return lambda: vr.expectation(HESTON, HESTON_CALL.payoff, dtype=dtype, **settings).value


def _best_of_each(runs: dict[tuple[str, Any], tuple[int, peers.Run]]) -> dict[str, float]:
    """Seconds per path of each contender, in the best of its settings."""
    best: dict[str, float] = {}
    for key, seconds in side_by_side({key: run for key, (_, run) in runs.items()}).items():
        best[key[0]] = min(best.get(key[0], math.inf), seconds / runs[key][0])
    return best


def _heston(dtype: str) -> Rows:
    n = 1 << 16
    runs: dict[tuple[str, Any], tuple[int, peers.Run]] = {("gpu_vr", 0): (16 * n, _our_heston(16 * n, dtype))}
    for setting in ((width, generator) for width in (1024, 8192, n) for generator in ("threefry2x32", "rbg")):
        runs[f"JAX scan, {setting[1]}", setting] = n, peers.jax_heston(n, dtype, *setting)
    for width in (1024, 8192):
        runs["diffrax", width] = n // 2, peers.diffrax_heston(n // 2, dtype, width)
    runs["NumPy", 0] = n, peers.numpy_heston(n, dtype)
    if dtype == "float64":
        runs["numba loop", 0] = n, peers.numba_heston(n)
        runs["QuantLib", 0] = n // 8, peers.quantlib_heston(n // 8)
    for (name, _), (paths, run) in runs.items():
        assert abs(run() * math.exp(-0.05) - HESTON_CALL.value) < 75 / math.sqrt(paths), f"{name} prices another option"
    best = _best_of_each(runs)
    return [
        {
            "dtype": dtype,
            "library": name,
            "ns per step": seconds / peers.STEPS * 1e9,
            "times ours": seconds / best["gpu_vr"],
        }
        for name, seconds in best.items()
    ]


def heston(long: bool) -> Rows:
    """Heston Euler paths, one core against one core."""
    for dtype in ("float32", "float64"):
        yield from on_one_core(_heston, dtype)


_FIRST_CALL = """
import time
from bench.speed import _local_volatility
_local_volatility(0, 2, {dtype!r})()
start = time.perf_counter()
_local_volatility({knots}, 2, {dtype!r})()
print(time.perf_counter() - start)
"""


def tables(long: bool) -> Rows:
    """A local volatility from a Table: the first call in an empty cache, and a step against a GBM step."""
    paths = 1 << 18
    for dtype in ("float32", "float64"):
        best = side_by_side({knots: _local_volatility(knots, paths, dtype) for knots in (0, 5, 200)})
        for knots in (5, 200):
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, "-c", _FIRST_CALL.format(knots=knots, dtype=dtype)]
                first = subprocess.check_output(command, env=os.environ | {"GPU_VR_CACHE_DIR": folder})
            row = {"dtype": dtype, "knots an axis": knots, "first call, s": float(first)}
            yield row | {"ns per step": best[knots] / paths / 100 * 1e9, "times GBM": best[knots] / best[0]}


def _local_volatility(knots: int, paths: int, dtype: str) -> peers.Run:
    """With no knots, it is a GBM."""
    sde = vr.models.GBM(100, 0, 0.2, 1)
    if knots:
        times = np.linspace(0, 1, knots)
        levels = np.geomspace(20, 400, knots)
        vol = vr.Table((times, levels), np.outer(1 + times / 10, 2 / np.sqrt(levels)))
        sde = vr.SDE(0, lambda t, x: vol(t, x) * x, 100.0, 1)
    settings: dict[str, Any] = {"steps": 100, "paths": paths, "dtype": dtype, "seed": 1, "device": "cpu", "threads": 1}
    return lambda: vr.expectation(sde, lambda x: np.maximum(x - 100, 0), **settings).value


def threads(long: bool) -> Rows:
    """Heston Euler paths on one thread and on two."""
    for dtype in ("float32", "float64"):
        best = side_by_side({count: _our_heston(1 << 22, dtype, count) for count in (1, 2)})
        yield {"dtype": dtype, "1 thread, s": best[1], "2 threads, s": best[2], "ratio": best[1] / best[2]}


def sobol(long: bool) -> Rows:
    """An Euler step on Sobol points and on Philox's draws; and a call to an error against the shortest plain run."""
    run = partial(vr.expectation, seed=1, device="cpu", threads=1)
    basket = vr.models.GBM(np.full(10, 100), 0.05, 0.2, 1, correlation=0.3)
    models = [("GBM", STOCK, 64), ("GBM", STOCK, 8192), ("Heston", HESTON, 64), ("10 assets", basket, 32)]
    for (name, sde, steps), dtype in itertools.product(models, ("float64", "float32")):
        paths = partial(run, sde, np.sum, steps=steps, paths=(1 << 24) // steps, dtype=dtype)
        best = side_by_side({sampler: partial(paths, sampler=sampler) for sampler in ("random", "sobol")})
        yield {"case": f"{name}, {steps} steps, {dtype}", "ratio": best["sobol"] / best["random"]}
    call = partial(run, STOCK, CALL.payoff, discount=0.05)
    best = side_by_side({"rmse": partial(call, rmse=1e-3), "plain": partial(call, steps=1, paths=1000)}, 20)
    yield {"case": "a call to 0.001, over 1,000 paths of one step", "ratio": best["rmse"] / best["plain"]}


# (d, degree, steps, cells, paths): the paper's rows, with fewer cells or paths where the listing would take minutes.
_LISTING_SETTINGS = [(4, 0, 10, 8, 100), (4, 0, 20, 4, 400), (4, 1, 10, 5, 500), (4, 1, 20, 3, 2000)]
_LISTING_SETTINGS += [(11, 0, 10, 2, 100), (11, 1, 5, 2, 500)]


def _listing() -> Rows:
    for setting in _LISTING_SETTINGS:
        example = srmdp_example(*setting)
        d, degree, steps, cells, paths = setting
        runs: dict[Any, Any] = {}
        for dtype in ("float32", "float64"):
            runs["listing", dtype] = partial(listing.solve, *setting, dtype, ziggurat=False)
            runs["ziggurat", dtype] = partial(listing.solve, *setting, dtype, ziggurat=True)
            runs["ours", dtype] = partial(example.solve, dtype=dtype, seed=1, device="cpu", final_paths=2)
        best = side_by_side(runs, rounds=2)
        count = cells**d * paths * steps * (steps + 1) / 2
        for dtype in ("float32", "float64"):
            ours = best["ours", dtype]
            row = {"d": d, "basis": f"LP{degree}", "steps": steps, "cells": cells, "paths": paths, "dtype": dtype}
            row |= {"ours, ns per step": ours / count * 1e9}
            yield row | {f"{name}, times ours": best[name, dtype] / ours for name in ("listing", "ziggurat")}


def scalar_listing(long: bool) -> Rows:
    """SRMDP against the paper's listing as a scalar numba loop, one core against one core."""
    return on_one_core(_listing)


def startup(long: bool) -> Rows:
    """The README's first example in a new process."""
    code = re.findall(r"```python\n(.*?)```", Path(__file__).parents[1].joinpath("README.md").read_text(), re.DOTALL)[0]
    cases = [("cold cache", code), *[("warm cache", code)] * 3, ("new strike", code.replace("x - 100", "x - 105"))]
    rows: dict[str, dict[str, Any]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, text in cases:
            before = len(os.listdir(folder))
            start = time.perf_counter()
            environment = os.environ | {"GPU_VR_CACHE_DIR": folder}
            subprocess.run([sys.executable, "-c", text], env=environment, check=True, capture_output=True)
            seconds = min(time.perf_counter() - start, rows.get(name, {}).get("seconds", math.inf))
            rows[name] = {"case": name, "seconds": seconds, "modules compiled": len(os.listdir(folder)) - before}
    return list(rows.values())
