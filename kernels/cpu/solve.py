"""Solve one [R | Q^T b]. ``cuda/solve.cuh`` documents the method."""

import math

from gpu_vr.kernels.cpu.lanes import Pointer, inline, offset

_PIVOT_SHARE = 0.01  # of the largest squared remainder


@inline
def dot(a: Pointer, b: Pointer, start: int, stop: int) -> float:
    result = 0.0
    for k in range(start, stop):
        result += a[k] * b[k]
    return result


@inline
def solve(r: Pointer, features: int, targets: int, tolerance: float) -> None:
    """Solve by Householder QR with column pivoting. The coefficients take the place of each Q^T b."""
    scales = offset(r, (features + targets) * features)
    left = offset(scales, features)
    pivots = offset(scales, 2 * features)
    taint = 0.0  # becomes NaN if a column is not finite, and then spoils every coefficient
    for c in range(features):
        column = offset(r, c * features)
        norm = math.sqrt(dot(column, column, 0, c + 1))
        if norm > 0:
            scales[c] = 1 / norm
            left[c] = 1.0
        else:
            scales[c] = 0.0
            left[c] = 0.0
        taint += 0 * norm
        for k in range(c + 1):
            column[k] *= scales[c]
    rank = 0
    depth = 0
    while rank < features:
        largest = 0.0
        pivot = 0
        for c in range(features):
            largest = max(largest, left[c])
        if not largest > tolerance * tolerance:
            break
        while not left[pivot] >= _PIVOT_SHARE * largest:
            pivot += 1
        v = offset(r, pivot * features)
        depth = max(depth, pivot + 1)
        norm = math.copysign(math.sqrt(left[pivot]), v[rank])
        head = v[rank] + norm
        left[pivot] = -1.0
        pivots[rank] = pivot
        for c in range(features + targets):
            if c >= features or left[c] > 0:
                column = offset(r, c * features)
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
        b = offset(r, (features + target) * features)
        x = left
        for c in range(features):
            x[c] = taint
        for n in range(rank - 1, -1, -1):
            c = int(pivots[n])
            value = b[n] / r[c * features + n]
            x[c] = value * scales[c] + taint
            for k in range(n):
                b[k] -= value * r[c * features + k]
        for c in range(features):
            b[c] = x[c]
