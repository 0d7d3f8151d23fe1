"""Batched Householder least squares. ``cuda/qr.cu`` documents the method and the arguments.

Here the lanes run down a tile's rows, and the reflection's vector stays in registers.
"""

import math
from typing import Any

from gpu_vr.kernels.cpu.lanes import (
    Pointer,
    as_doubles,
    counting_from,
    dot_lanes,
    gather,
    inline,
    is_null,
    load,
    load_first,
    loader,
    offset,
    select,
    store,
    to_double,
    zeros,
)
from gpu_vr.kernels.interface import LANES, TILE

_NEGLIGIBLE = 1e-280  # a sum of squares that would underflow in a reflection
_PIVOT_SHARE = 0.01  # of the largest squared remainder
_load_pair = loader(2 * LANES)


@inline
def rows_of(task: int, offsets: Pointer, rows: int, parts: int) -> tuple[int, int]:
    group, part = task // parts, task % parts
    start, stop = (group * rows, (group + 1) * rows) if is_null(offsets) else (offsets[group], offsets[group + 1])
    return start + (stop - start) * part // parts, start + (stop - start) * (part + 1) // parts


@inline
def stage(
    tile: Pointer, height: int, matrix: Pointer, stride: int, columns: int, order: Pointer, start: int, stop: int
) -> None:
    """Copy ``height`` rows of each column into the tile, as float64, with zeros from row ``stop`` on."""
    for c in range(columns):
        column = offset(matrix, c * stride)
        if is_null(order) and stop - start >= height:
            for n in range(0, height, LANES):
                store(tile, c * height + n, to_double(load(column, start + n)))
            continue
        for n in range(0, height, LANES):
            if is_null(order):
                values = load_first(column, start + n, stop - start - n)
            else:
                values = gather(column, load_first(order, start + n, stop - start - n))
                values = select(counting_from(start + n) < stop, values, zeros(column))
            store(tile, c * height + n, to_double(values))


def _reflector(height: int) -> Any:
    load_column = loader(height)

    @inline
    def reflect(r: Pointer, tile: Pointer, features: int, columns: int) -> None:
        for k in range(features):
            v = load_column(tile, k * height)
            squares = dot_lanes(v, v)
            if squares < _NEGLIGIBLE:
                continue
            row = offset(r, k * columns)
            norm = math.copysign(math.sqrt(row[k] * row[k] + squares), row[k])
            head = row[k] + norm
            scale = 1 / (norm * head)
            row[k] = -norm
            for c in range(k + 1, columns):
                column = load_column(tile, c * height)
                w = (head * row[c] + dot_lanes(v, column)) * scale
                row[c] -= w * head
                store(tile, c * height, column - v * w)

    return reflect


_reflect_tall, _reflect_short = _reflector(TILE), _reflector(LANES)


# fmt: off
def fold(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    design: Pointer, responses: Pointer, stride: int,
    order: Pointer, offsets: Pointer, rows: int, parts: int,
    features: int, targets: int,
    factors: Pointer, factors_stride: int,
) -> None:
    # fmt: on
    columns, tile = features + targets, as_doubles(scratch)
    r = offset(tile, columns * TILE)
    for task in range(begin, end):
        start, stop = rows_of(task, offsets, rows, parts)
        for n in range(features * columns):
            r[n] = 0
        while start < stop:
            height = TILE if stop - start > LANES else LANES
            stage(tile, height, design, stride, features, order, start, stop)
            stage(offset(tile, features * height), height, responses, stride, targets, order, start, stop)
            if height == TILE:
                _reflect_tall(r, tile, features, columns)
            else:
                _reflect_short(r, tile, features, columns)
            start += height
        for c in range(columns):
            for k in range(features):
                factors[c * factors_stride + task * features + k] = r[k * columns + c]


@inline
def dot(a: Pointer, b: Pointer, start: int, stop: int) -> float:
    result = 0.0
    for k in range(start, stop):
        result += a[k] * b[k]
    return result


# fmt: off
def solve(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    factors: Pointer, stride: int,
    features: int, targets: int, tolerance: float,
    work: Pointer,
    out: Pointer, group_stride: int, feature_stride: int, target_stride: int,
) -> None:
    # fmt: on
    for group in range(begin, end):
        r, scales = offset(factors, group * features), offset(work, 3 * group * features)
        left, pivots = offset(scales, features), offset(scales, 2 * features)
        taint = 0.0
        for c in range(features):
            column = offset(r, c * stride)
            norm = math.sqrt(dot(column, column, 0, c + 1))
            scales[c], left[c] = (1 / norm, 1.0) if norm > 0 else (0.0, 0.0)
            taint += 0 * norm
            for k in range(c + 1):
                column[k] *= scales[c]
        rank, depth = 0, 0
        while rank < features:
            largest, pivot = 0.0, 0
            for c in range(features):
                largest = max(largest, left[c])
            if not largest > tolerance * tolerance:
                break
            while not left[pivot] >= _PIVOT_SHARE * largest:
                pivot += 1
            v, depth = offset(r, pivot * stride), max(depth, pivot + 1)
            norm = math.copysign(math.sqrt(left[pivot]), v[rank])
            head = v[rank] + norm
            left[pivot], pivots[rank] = -1.0, pivot
            for c in range(features + targets):
                if c >= features or left[c] > 0:
                    column = offset(r, c * stride)
                    if depth > rank + 1:
                        w = (head * column[rank] + dot(v, column, rank + 1, depth)) / (norm * head)
                        column[rank] -= w * head
                        for k in range(rank + 1, depth):
                            column[k] -= w * v[k]
                    if c < features:
                        left[c] = dot(column, column, rank + 1, max(depth, c + 1))
            if depth > rank + 1:
                v[rank] = -norm
            rank += 1
        for target in range(targets):
            b, x = offset(r, (features + target) * stride), offset(out, group * group_stride + target * target_stride)
            for c in range(features):
                x[c * feature_stride] = taint
            for n in range(rank - 1, -1, -1):
                c = int(pivots[n])
                value = b[n] / r[c * stride + n]
                x[c * feature_stride] = value * scales[c] + taint
                for k in range(n):
                    b[k] -= value * r[c * stride + k]


# fmt: off
def project(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    design: Pointer, weights: Pointer, response: Pointer, stride: int,
    order: Pointer, offsets: Pointer, rows: int, parts: int,
    features: int, terms: int,
    coefficients: Pointer, sums: Pointer,
) -> None:
    # fmt: on
    height, psi = 2 * LANES, as_doubles(scratch)
    h, residual = offset(psi, features * height), offset(psi, (features + terms) * height)
    for task in range(begin, end):
        start, stop = rows_of(task, offsets, rows, parts)
        known, out = offset(coefficients, task // parts * terms * features), offset(sums, task * terms * features)
        for n in range(terms * features):
            out[n] = 0
        for first in range(start, stop, height):
            stage(psi, height, design, stride, features, order, first, stop)
            stage(h, height, weights, stride, terms, order, first, stop)
            store(residual, 0, zeros(residual))
            store(residual, LANES, zeros(residual))
            stage(residual, height, response, stride, 0 if is_null(response) else 1, order, first, stop)
            error = _load_pair(residual, 0)
            for term in range(terms):
                value = _load_pair(psi, 0) * known[term * features]
                for k in range(1, features):
                    value += _load_pair(psi, k * height) * known[term * features + k]
                error -= value * _load_pair(h, term * height)
            for term in range(terms):
                weighted = error * _load_pair(h, term * height)
                for k in range(features):
                    out[term * features + k] += dot_lanes(weighted, _load_pair(psi, k * height))


# fmt: off
def combine(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    left: Pointer, left_group: int, left_row: int, left_inner: int,
    right: Pointer, right_group: int, right_inner: int, right_column: int,
    rows: int, inner: int, columns: int,
    out: Pointer,
) -> None:
    # fmt: on
    for item in range(begin, end):
        group, row, column = item // (rows * columns), item // columns % rows, item % columns
        a = offset(left, group * left_group + row * left_row)
        b = offset(right, group * right_group + column * right_column)
        result = 0.0
        for k in range(inner):
            result += a[k * left_inner] * b[k * right_inner]
        out[item] = result
