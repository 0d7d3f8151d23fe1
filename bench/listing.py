"""Listings 1 to 3 of the SRMDP paper as a scalar numba loop, for its section 5 example.

It takes one stratum and one path at a time, as each of the paper's threads does. It shares no code with the package, so
the tests also use it as a reference.

The paper draws from cuRAND, so the listing's own generator is Philox with Box-Muller. Drawing takes most of its time,
and NumPy's ziggurat, which suits a scalar loop better, gives a second and harder baseline.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import overload

_BOX = 6.5
_inline = numba.njit(fastmath=True, inline="always", error_model="numpy")


_PHILOX = np.dtype(
    [("counter", "u8"), ("words", "u4", 4), ("left", "i8"), ("spare", "f8"), ("has_spare", "?")], align=True
)


@numba.njit(fastmath=True, forceinline=True)
def _philox_uniform(state: Any) -> float:
    if state.left == 0:
        low = np.uint64(0xFFFFFFFF)
        shift = np.uint64(32)
        a = state.counter & low
        b = state.counter >> shift
        c = np.uint64(0)
        d = np.uint64(0)
        key0 = low
        key1 = low
        for _ in range(10):
            first = a * np.uint64(0xD2511F53)
            second = c * np.uint64(0xCD9E8D57)
            a = (second >> shift ^ b ^ key0) & low
            b = second
            c = (first >> shift ^ d ^ key1) & low
            d = first
            key0 = key0 + np.uint64(0x9E3779B9)
            key1 = key1 + np.uint64(0xBB67AE85)
        state.words[0] = a
        state.words[1] = b
        state.words[2] = c
        state.words[3] = d
        state.counter = state.counter + np.uint64(1)
        state.left = 4
    state.left -= 1
    return (state.words[state.left] + 0.5) * 2.0**-32


def _uniform(rng: Any) -> float:
    raise NotImplementedError("only compiled code draws")


def _normal(rng: Any, table: Any) -> float:
    raise NotImplementedError("only compiled code draws")


@overload(_uniform, inline="always")
def _uniform_for(rng):  # type: ignore[no-untyped-def]
    return (lambda rng: _philox_uniform(rng)) if isinstance(rng, numba.types.Record) else lambda rng: rng.random()


@overload(_normal, jit_options={"fastmath": True, "forceinline": True})
def _normal_for(rng, table):  # type: ignore[no-untyped-def]
    real = table.dtype

    def box_muller(rng, table):  # type: ignore[no-untyped-def]
        rng.has_spare = not rng.has_spare
        if not rng.has_spare:
            return rng.spare
        radius = math.sqrt(real(-2) * math.log(real(_philox_uniform(rng))))
        angle = real(math.tau * _philox_uniform(rng))
        rng.spare = radius * math.cos(angle)
        return radius * math.sin(angle)

    return box_muller if isinstance(rng, numba.types.Record) else lambda rng, table: rng.standard_normal()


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
    steps = table.shape[0]
    strata = table.shape[1]
    d = table.shape[2] - 1
    features = table.shape[3]
    dt = 1 / steps
    shift = (2 + d) / (2 * d)
    edges = 1 / (1 + np.exp(-np.linspace(-_BOX, _BOX, cells + 1)))
    edges[0] = 0
    edges[-1] = 1
    x = np.empty(d, table.dtype)
    low = np.empty(d)
    width = np.empty(d)
    starts = np.empty((paths, d), table.dtype)
    z_responses = np.empty((d, paths))
    a = np.empty((features, paths))
    diagonal = np.empty(features)
    y_responses = np.empty(paths)
    next_y = np.empty(paths)
    for stratum in range(strata):
        for axis in range(d):
            digit = stratum // cells**axis % cells
            low[axis] = edges[digit]
            width[axis] = edges[digit + 1] - edges[digit]
        for path in range(paths):
            for axis in range(d):  # simulate_x
                starts[path, axis] = x[axis] = -math.log(1 / (low[axis] + _uniform(rng) * width[axis]) - 1)
            response = 0.0
            z_sum = 0.0
            for j in range(i, steps):  # compute_responses
                for axis in range(d):
                    dw = math.sqrt(dt) * _normal(rng, table)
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
            a[0] = 1
            a[1:] = starts.T
            _qr(a, diagonal)
        for axis in range(d):
            _compute_psi(a, diagonal, z_responses[axis], table[i, stratum, 1 + axis])
        for path in range(paths):
            y_responses[path] += _z_sum(table, i, stratum, starts[path]) * (next_y[path] - shift) * dt
        _compute_psi(a, diagonal, y_responses, table[i, stratum, 0])


def solve(d: int, degree: int, steps: int, cells: int, paths: int, dtype: str, ziggurat: bool) -> np.ndarray:
    """The coefficients, as (step, stratum, y and z, feature)."""
    table = np.zeros((steps, cells**d, 1 + d, 1 + degree * d), dtype)
    rng = np.random.default_rng(0) if ziggurat else np.zeros(1, _PHILOX)[0]
    for i in reversed(range(steps)):
        _kernel_bsde(i, table, cells, paths, rng)
    return table
