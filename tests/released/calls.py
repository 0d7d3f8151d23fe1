"""The calls that made the files in ``tests/fixtures/released/format-1``. Neither the files nor the calls change."""

import numpy as np

import gpu_vr as vr

STOCK = vr.models.GBM(100, 0.05, 0.2, 1)
PAIR = vr.models.GBM([100, 90], 0.05, [0.2, 0.3], 1, correlation=0.4)
HESTON = vr.models.Heston(100, 0.04, 0.05, 5, 0.04, 0.25, -0.5, 1)
CURVED = vr.SDE(0, lambda t, x: np.interp(t, [0, 0.3, 1], [0.1, 0.3, 0.2]) * x, 100.0, 1)
STEPPED = vr.SDE(0, lambda t, x: np.where(t < 7 / 12, 0.2, 0.6) * x, 100.0, 1)


def call(x):
    return np.maximum(np.ravel(x)[0] - 100, 0)


def ramp(x):
    return np.interp(np.sum(x), [80, 150, 260], [0, 10, 12])


def interest(t, x, y, z):
    return -0.05 * y


FITS = {
    "auto": (HESTON, "euler"),
    "srcv": (STOCK, "weak_euler"),
    "rrcv": (STOCK, "weak_taylor2"),
    "rcv": (STOCK, "euler"),
    "joint": (PAIR, "milstein"),
    "piecewise": (CURVED, "euler"),
    "importance": (STOCK, "euler"),
}
SOLUTION_STARTS = {"following": PAIR.x0, "box": STOCK.x0}
QUADRATIC = vr.GradientCV(vr.Polynomial(2), paths=3000)
CHECKPOINTS = {
    "plain": lambda **o: vr.expectation(CURVED, ramp, steps=12, paths=50_000, **o),
    "auto": lambda **o: vr.expectation(STOCK, call, steps=12, stderr=0.005, method="auto", **o),
    "delta": lambda **o: vr.delta(STOCK, call, steps=12, paths=50_000, **o),
    "multilevel": lambda **o: vr.multilevel(STOCK, call, rmse=0.02, **o),
    "bsde": lambda **o: vr.solve_bsde(STOCK, interest, call, steps=6, strata=vr.Strata(8), paths=500, **o).y0,
    "merged": lambda **o: vr.expectation(STOCK, call, steps=3, paths=2**21, **o),
    "single": lambda **o: vr.expectation(HESTON, call, steps=9, paths=9000, method=QUADRATIC, dtype="float32", **o),
    "stepped": lambda **o: vr.expectation(STEPPED, call, steps=12, paths=9000, **o),
}


def priced(name, method):
    sde, scheme = FITS[name]
    return vr.expectation(sde, call, steps=8, paths=100_000, scheme=scheme, method=method, seed=3)


def values(name, solution):
    x = np.multiply.outer([0.8, 1.03, 1.3], SOLUTION_STARTS[name])
    return [solution.y0.value, *np.ravel([solution.y(t, x) for t in (0, 0.5, 1)]), *np.ravel(solution.z(0.5, x))]
