"""Listings 1 to 3 of the SRMDP paper as a scalar numba loop, for its section 5 example.

It takes one stratum and one path at a time, as each of the paper's threads does. It shares no code with the package, so
the tests also use it as a reference.
"""

import math
from typing import Any

import numba
import numpy as np

_BOX = 6.5
_inline = numba.njit(fastmath=True, inline="always", error_model="numpy")


@_inline
def _stratum(x: Any, cells: int) -> int:
    index = 0
    for axis in range(len(x) - 1, -1, -1):
        index = index * cells + min(max(int((x[axis] + _BOX) * (cells / (2 * _BOX))), 0), cells - 1)
    return index


@_inline
def _fitted(table: Any, step: int, stratum: int, output: int, x: Any) -> float:
    value = table[step, stratum, output, 0]
    for k in range(1, table.shape[3]):
        value += table[step, stratum, output, k] * x[k - 1]
    return value


@_inline
def _z_sum(table: Any, step: int, stratum: int, x: Any) -> float:
    total = 0.0
    for k in range(len(x)):
        total += _fitted(table, step, stratum, 1 + k, x)
    return total


@_inline
def _reflect(v: Any, column: Any, k: int) -> None:
    w = 0.0
    for n in range(k, len(v)):
        w += v[n] * column[n]
    for n in range(k, len(v)):
        column[n] -= w * v[n]


@numba.njit(fastmath=True, error_model="numpy")
def _qr(a: Any, diagonal: Any) -> None:
    for k in range(len(a)):
        squares = 0.0
        for n in range(k, a.shape[1]):
            squares += a[k, n] ** 2
        diagonal[k] = -math.copysign(math.sqrt(squares), a[k, k])
        a[k, k] -= diagonal[k]
        a[k, k:] *= 1 / math.sqrt(-diagonal[k] * a[k, k])
        for c in range(k + 1, len(a)):
            _reflect(a[k], a[c], k)


@numba.njit(fastmath=True, error_model="numpy")
def _compute_psi(a: Any, diagonal: Any, response: Any, out: Any) -> None:
    if len(a) == 1:
        out[0] = response.mean()
        return
    for k in range(len(a)):
        _reflect(a[k], response, k)
    for k in range(len(a) - 1, -1, -1):
        for c in range(k + 1, len(a)):
            response[k] -= a[c, k] * out[c]
        out[k] = response[k] / diagonal[k]


@numba.njit(fastmath=True, error_model="numpy")
def _kernel_bsde(i: int, table: Any, cells: int, paths: int, rng: Any) -> None:
    steps, strata, d, features = table.shape[0], table.shape[1], table.shape[2] - 1, table.shape[3]
    dt, shift = 1 / steps, (2 + d) / (2 * d)
    edges = 1 / (1 + np.exp(-np.linspace(-_BOX, _BOX, cells + 1)))
    edges[0], edges[-1] = 0, 1
    x, low, width = np.empty(d, table.dtype), np.empty(d), np.empty(d)
    starts, z_responses = np.empty((paths, d), table.dtype), np.empty((d, paths))
    a, diagonal, y_responses, next_y = np.empty((features, paths)), np.empty(features), np.empty(paths), np.empty(paths)
    for stratum in range(strata):
        for axis in range(d):
            digit = stratum // cells**axis % cells
            low[axis], width[axis] = edges[digit], edges[digit + 1] - edges[digit]
        for path in range(paths):
            for axis in range(d):  # simulate_x
                starts[path, axis] = x[axis] = -math.log(1 / (low[axis] + rng.random() * width[axis]) - 1)
            response, z_sum = 0.0, 0.0
            for j in range(i, steps):  # compute_responses
                for axis in range(d):
                    dw = math.sqrt(dt) * rng.standard_normal()
                    x[axis] += dw
                    if j == i:
                        z_responses[axis, path] = dw / dt
                here = _stratum(x, cells)
                y = 1 / (1 + math.exp(-1 - x.sum())) if j + 1 == steps else _fitted(table, j + 1, here, 0, x)
                response += z_sum * (y - shift) * dt
                if j == i:
                    next_y[path] = y
                if j + 1 < steps:
                    z_sum = _z_sum(table, j + 1, here, x)
            y_responses[path] = response + y
            for axis in range(d):
                z_responses[axis, path] *= y_responses[path]
        if features > 1:  # build_A and qr
            a[0], a[1:] = 1, starts.T
            _qr(a, diagonal)
        for axis in range(d):
            _compute_psi(a, diagonal, z_responses[axis], table[i, stratum, 1 + axis])
        for path in range(paths):
            y_responses[path] += _z_sum(table, i, stratum, starts[path]) * (next_y[path] - shift) * dt
        _compute_psi(a, diagonal, y_responses, table[i, stratum, 0])


def solve(d: int, degree: int, steps: int, cells: int, paths: int, dtype: str = "float64") -> np.ndarray:
    """The coefficients, as (step, stratum, y and z, feature)."""
    table, rng = np.zeros((steps, cells**d, 1 + d, 1 + degree * d), dtype), np.random.default_rng(0)
    for i in reversed(range(steps)):
        _kernel_bsde(i, table, cells, paths, rng)
    return table
