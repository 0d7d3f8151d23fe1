"""Conjugate gradients for a design of products. ``cuda/conjugate.cu`` documents the arguments."""

import math

from gpu_vr.kernels.cpu.lanes import (
    Pointer,
    as_doubles,
    dot_lanes,
    is_null,
    loader,
    offset,
    store,
    zeros,
)
from gpu_vr.kernels.cpu.slices import slice_of, stage
from gpu_vr.kernels.cpu.solve import dot
from gpu_vr.kernels.interface import LANES, Descent

_FIELDS = len(Descent)
_SQUARES, _ENOUGH, _FINISHED = map(int, Descent)
_load_pair = loader(2 * LANES)


# fmt: off
def project(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    design: Pointer, weights: Pointer, response: Pointer, stride: int,
    order: Pointer, offsets: Pointer, first_slices: Pointer, groups: int, unit: int, parts: int,
    features: int, terms: int,
    coefficients: Pointer, progress: Pointer, sums: Pointer,
) -> None:
    # fmt: on
    """For each slice, the design's transpose times the residual of ``coefficients``."""
    height = 2 * LANES
    psi = as_doubles(scratch)
    h = offset(psi, features * height)
    residual = offset(psi, (features + terms) * height)
    for task in range(begin, end):
        group, start, stop = slice_of(task, offsets, first_slices, groups, unit, parts)
        if group < 0 or progress[group * _FIELDS + _FINISHED]:
            continue
        known = offset(coefficients, group * terms * features)
        out = offset(sums, task * terms * features)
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
def descend(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    iteration: int, iterations: int, tolerance: float, features: int, terms: int,
    sums: Pointer, first_slices: Pointer, parts: int,
    start: Pointer, inverse: Pointer, solved_stride: int, prior: Pointer,
    move: Pointer, work: Pointer, progress: Pointer, out: Pointer, out_stride: int,
) -> None:
    # fmt: on
    """One iteration for each group, from the sums that ``project`` left. Iteration -1 sets the start."""
    size = terms * features
    for group in range(begin, end):
        step = offset(move, group * size)
        state = offset(progress, group * _FIELDS)
        result = offset(out, group * out_stride)
        fit = offset(work, group * (5 + iterations) * size)
        own_inverse = offset(inverse, group * solved_stride)
        residual = offset(fit, size)
        direction = offset(fit, 2 * size)
        total = offset(fit, 3 * size)
        change = offset(fit, 4 * size)
        seen = offset(fit, 5 * size)
        if iteration < 0:
            for n in range(size):
                value = start[group * solved_stride + n] if n < features else 0.0
                result[n] = value
                step[n] = value
                fit[n] = value
            state[_FINISHED] = 0
        if iteration < 0 or state[_FINISHED]:
            continue

        first = group * parts
        last = (group + 1) * parts
        if not is_null(first_slices):
            first = first_slices[group]
            last = first_slices[group + 1]
        for row in range(0, size, features):
            for k in range(features):
                total[row + k] = 0
                for part in range(first, last):
                    total[row + k] += sums[part * size + row + k]
                if iteration and not is_null(prior):
                    pull = offset(prior, (group * features + k) * features)
                    total[row + k] -= dot(offset(step, row), pull, 0, features)
            for k in range(features):
                change[row + k] = dot(offset(total, row), offset(own_inverse, k * features), 0, features)

        before = state[_SQUARES] if iteration else 0.0
        if iteration == 0:
            for n in range(size):
                residual[n] = change[n]
                direction[n] = 0.0
        else:
            length = before / max(-dot(direction, change, 0, size), 1e-300)
            for n in range(size):
                value = fit[n] + length * step[n]
                result[n] = value
                fit[n] = value
                residual[n] += length * change[n]
            for old in range(0, iteration * size, size):  # keep it orthogonal to the earlier residuals
                overlap = dot(residual, offset(seen, old), 0, size)
                for n in range(size):
                    residual[n] -= overlap * seen[old + n]
        squares = dot(residual, residual, 0, size)
        state[_SQUARES] = squares
        if iteration == 0:
            state[_ENOUGH] = tolerance * tolerance * squares
        if not squares > state[_ENOUGH] or iteration == iterations:
            state[_FINISHED] = 1
            continue
        for n in range(size):
            seen[iteration * size + n] = residual[n] / math.sqrt(squares)
            direction[n] = residual[n] + (squares / before if iteration else 0.0) * direction[n]
            step[n] = 0
        for row in range(0, size, features):
            for k in range(features):
                for c in range(features):
                    step[row + c] += direction[row + k] * own_inverse[k * features + c]
