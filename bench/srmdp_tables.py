"""Tables 3 to 14 of the SRMDP paper. Its GPU times are its own, on a GeForce GTX TITAN Black."""

from typing import Any

import numpy as np

import gpu_vr as vr
from bench.measure import Rows
from bench.problems import srmdp_errors, srmdp_example

# table: (d, degree, rows of (steps, cells, paths, ln MSE of Y, ln MSE of Z, GPU seconds))
# fmt: off
PAPER: dict[int, tuple[int, int, list[tuple[int, int, int, float, float, float]]]] = {
    3: (4, 0, [(5, 8, 25, -3.774, -0.965, 2.00), (10, 12, 100, -4.304, -1.607, 2.20),
               (20, 17, 400, -4.699, -2.302, 12.39), (50, 28, 2500, -4.988, -3.225, 3070.92)]),
    4: (6, 0, [(5, 2, 25, -2.451, -0.431, 1.99), (10, 3, 100, -2.501, -1.097, 2.05),
               (20, 4, 400, -2.905, -1.687, 3.15), (50, 7, 2500, -3.539, -2.558, 874.25)]),
    5: (6, 0, [(5, 4, 25, -2.784, -0.478, 1.94), (10, 6, 100, -3.294, -1.134, 2.44),
               (20, 8, 400, -3.664, -1.796, 52.20)]),
    6: (11, 0, [(5, 2, 25, -2.202, 0.212, 1.99), (10, 3, 100, -2.268, -0.470, 6.29),
                (20, 4, 400, -2.634, -1.070, 2108.64)]),
    7: (4, 1, [(5, 3, 125, -4.132, -0.900, 2.28), (10, 5, 500, -4.696, -1.551, 3.46),
               (20, 7, 2000, -5.022, -2.281, 23.22), (50, 10, 12500, -5.143, -3.228, 2614.86)]),
    8: (6, 1, [(5, 2, 175, -3.669, -0.461, 2.45), (10, 3, 700, -3.911, -1.133, 5.10),
               (20, 4, 2800, -4.232, -1.792, 58.60), (50, 6, 17500, -4.530, -2.689, 43745.92)]),
    9: (11, 1, [(5, 2, 2000, -3.368, -1.455, 8.05), (5, 3, 4000, -3.404, -1.975, 408.04)]),
    10: (12, 1, [(5, 2, 2000, -3.232, -1.298, 10.03), (5, 3, 4000, -3.273, -1.822, 2086.94)]),
    11: (13, 1, [(5, 2, 3000, -3.153, -1.461, 18.55), (5, 2, 4000, -3.158, -1.650, 24.24)]),
    12: (14, 1, [(5, 2, 2000, -3.093, -1.026, 27.36), (5, 2, 4000, -3.106, -1.559, 80.26)]),
    13: (15, 1, [(5, 2, 5000, -3.107, -1.575, 226.37)]),
    14: (16, 1, [(5, 2, 6000, -2.959, -1.589, 669.28)]),
}
# fmt: on
_SHORT_WORK = 2e9  # path steps times dimensions


def _solved(d: int, degree: int, steps: int, cells: int, paths: int, **options: Any) -> dict[str, Any]:
    example = srmdp_example(d, degree, steps, cells, paths)
    example.solve(seed=1, **options | {"steps": 1, "paths": d + 1, "final_paths": 2})  # compiles
    solution = example.solve(seed=1, **options)
    y_error, z_error = srmdp_errors(solution)
    return {"Y": y_error, "Z": z_error, "seconds": solution.y0.seconds, "device": solution.y0.device}


def srmdp_rows(long: bool) -> Rows:
    """Every row of the SRMDP paper's tables, with its settings and its plain responses, in float32."""
    for table, (d, degree, printed) in PAPER.items():
        for steps, cells, paths, y_error, z_error, seconds in printed:
            row: dict[str, Any] = {
                "table": table,
                "d": d,
                "degree": degree,
                "steps": steps,
                "cells": cells,
                "paths": paths,
            }
            row |= {"paper's Y": y_error, "paper's Z": z_error, "paper's GPU, s": seconds}
            try:
                if long or cells**d * paths * steps * (steps + 1) / 2 * d < _SHORT_WORK:
                    row |= _solved(d, degree, steps, cells, paths, responses="plain", dtype="float32")
                else:
                    row["device"] = "needs --long"
            except MemoryError:
                row["device"] = "too large"
            yield row


def _error_of_zero(d: int) -> float:
    """What answering z = 0 scores, on the same five times."""
    sums = np.random.default_rng(0).logistic(size=(100_000, d)).sum(axis=1)
    y = 1 / (1 + np.exp(-np.arange(5)[:, None] / 5 - sums))
    return float(np.log(d * np.mean((y * (1 - y)) ** 2)))


def srmdp_best(long: bool) -> Rows:
    """For each table, a setting of ours on the CPU against its best row: degree 1, 5 steps and known bounds."""
    for table, (d, _, printed) in PAPER.items():
        *_, y_error, z_error, seconds = printed[-1]
        cells, paths = {4: (4, 500), 6: (3, 500)}.get(d, (1, 50_000))
        strata = vr.Strata(cells, box=(-6.5, 6.5), spacing="probability")
        ours = _solved(d, 1, 5, cells, paths, strata=strata, y_bounds=(0, 1), z_bounds=(0, 0.25), device="cpu")
        row = {
            "table": table,
            "d": d,
            "cells": cells,
            "paths": paths,
            "Y": ours["Y"],
            "paper's Y": y_error,
            "Z": ours["Z"],
        }
        row |= {
            "paper's Z": z_error,
            "Z of zero": _error_of_zero(d),
            "our CPU, s": ours["seconds"],
            "paper's GPU, s": seconds,
        }
        yield row | {"as accurate": ours["Y"] <= y_error and ours["Z"] <= z_error}
