"""The calls that made the files in ``tests/fixtures/released/format-2``. Neither the files nor the calls change.

Each had ``seed=3``.
"""

import numpy as np

import gpu_vr as vr
from tests.released.calls import CURVED, HESTON, PAIR, STOCK, call, interest, ramp

JUMPY = vr.models.Merton(100, 0.05, 0.2, 1, -0.1, 0.15, 1)
SMILE = vr.Table(([0, 0.5, 1], [60, 100, 150]), [[0.3, 0.2, 0.18], [0.28, 0.21, 0.19], [0.27, 0.22, 0.2]])
LOCAL = vr.SDE(0, lambda t, x: SMILE(t, x) * x, 100.0, 1)
QUARTERS = [0.25, 0.5, 0.75, 1]
VOL = vr.Parameter(0.2, "vol")
ASIAN = vr.Path(QUARTERS, lambda x, a: np.maximum(a - 100, 0), update=lambda t, x, a: a + x / 4)
KNOCK_OUT = vr.Barrier(call, lambda t, x: x - 85)


def put(t, x):
    return np.maximum(100 - np.min(x), 0)


FITS = {
    "auto": (HESTON, "euler", call),
    "srcv": (STOCK, "weak_euler", call),
    "rrcv": (STOCK, "weak_taylor2", call),
    "rcv": (STOCK, "euler", call),
    "joint": (PAIR, "milstein", call),
    "piecewise": (CURVED, "euler", call),
    "importance": (STOCK, "euler", call),
    "jumps": (JUMPY, "auto", call),
    "table": (LOCAL, "euler", call),
    "asian": (STOCK, "auto", ASIAN),
    "barrier": (STOCK, "auto", KNOCK_OUT),
}
SOLUTION_STARTS = {"following": PAIR.x0, "box": STOCK.x0, "features": PAIR.x0}
BOUNDS_STARTS = {"put": STOCK.x0, "pair": PAIR.x0, "jumps": JUMPY.x0}
CHECKPOINTS = {
    "plain": lambda **o: vr.expectation(CURVED, ramp, steps=12, paths=50_000, **o),
    "auto": lambda **o: vr.expectation(STOCK, call, steps=12, stderr=0.005, method="auto", **o),
    "delta": lambda **o: vr.delta(STOCK, call, steps=12, paths=50_000, **o),
    "multilevel": lambda **o: vr.multilevel(STOCK, call, rmse=0.02, **o),
    "bsde": lambda **o: vr.solve_bsde(STOCK, interest, call, steps=6, strata=vr.Strata(8), paths=500, **o).y0,
    "rmse": lambda **o: vr.expectation(HESTON, call, rmse=0.005, **o),
    "sobol": lambda **o: vr.expectation(STOCK, ASIAN, steps=4, paths=2**15, scheme="auto", sampler="sobol", **o),
    "greeks": lambda **o: vr.greeks(vr.models.GBM(100, 0.05, VOL, 1), call, wrt=[VOL], rmse=0.02, **o)[VOL],
    "stopping": lambda **o: vr.optimal_stopping(STOCK, put, dates=QUARTERS, paths=2**15, discount=0.05, **o).lower,
    "features": lambda **o: vr.solve_bsde(STOCK, interest, call, rmse=0.01, **o).y0,
}


def priced(name, method):
    sde, scheme, payoff = FITS[name]
    return vr.expectation(sde, payoff, steps=8, paths=100_000, scheme=scheme, method=method, seed=3)


def values(name, solution):
    x = np.multiply.outer([0.8, 1.03, 1.3], SOLUTION_STARTS[name])
    return [solution.y0.value, *np.ravel([solution.y(t, x) for t in (0, 0.5, 1)]), *np.ravel(solution.z(0.5, x))]


def decisions(name, bounds):
    x = np.multiply.outer(np.linspace(0.7, 1.1, 21), BOUNDS_STARTS[name])
    return [bounds.lower.value, bounds.upper.value, *np.ravel([bounds.exercise(t, x) for t in QUARTERS])]
