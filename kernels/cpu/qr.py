"""Batched Householder least squares. ``cuda/qr.cu`` documents the method and the arguments.

Here the lanes run down a tile's rows, and a reflection's vector stays in registers while it meets every column.
"""

import math
from typing import Any

from gpu_vr.kernels.cpu.lanes import (
    Pointer,
    as_doubles,
    dot_lanes,
    inline,
    is_null,
    load,
    loader,
    null_like,
    offset,
    store,
    store_first,
)
from gpu_vr.kernels.cpu.slices import slice_of, stage
from gpu_vr.kernels.cpu.solve import solve
from gpu_vr.kernels.interface import LANES, TILE

_NEGLIGIBLE = 1e-280  # a sum of squares that would underflow in a reflection


def _reflector(height: int) -> Any:
    """The function that folds a tile of ``height`` rows into a factor R."""
    load_column = loader(height)

    @inline
    def reflect(r: Pointer, tile: Pointer, features: int, columns: int, kept: Pointer, reuse: int) -> None:
        """Leaves each reflection's vector in its column of the tile, and its head and scale in ``kept``."""
        for k in range(features):
            v = load_column(tile, k * height)
            row = offset(r, k * columns)
            if reuse:
                head = kept[2 * k]
                scale = kept[2 * k + 1]
            else:
                squares = dot_lanes(v, v)
                head = 0.0
                scale = 0.0
                if not squares < _NEGLIGIBLE:
                    norm = math.copysign(math.sqrt(row[k] * row[k] + squares), row[k])
                    head = row[k] + norm
                    scale = 1 / (norm * head)
                    row[k] = -norm
                if not is_null(kept):
                    kept[2 * k] = head
                    kept[2 * k + 1] = scale
            if scale == 0:
                continue
            for c in range(features if reuse else k + 1, columns):
                column = load_column(tile, c * height)
                w = (head * row[c] + dot_lanes(v, column)) * scale
                row[c] -= w * head
                store(tile, c * height, column - v * w)

    return reflect


_reflect_tall = _reflector(TILE)
_reflect_short = _reflector(LANES)


# fmt: off
def fold(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    design: Pointer, responses: Pointer, stacked: Pointer, stride: int,
    order: Pointer, offsets: Pointer, first_slices: Pointer, groups: int, unit: int, parts: int,
    features: int, targets: int,
    factors: Pointer, factors_stride: int, resume: int,
    reflectors: Pointer, reflectors_stride: int, heads: Pointer, reuse: int,
    tolerance: float, work: Pointer,
    out: Pointer, exact: Pointer, group_stride: int, feature_stride: int, target_stride: int,
) -> None:
    # fmt: on
    columns = features + targets
    tile = as_doubles(scratch)
    in_place = null_like(order)
    r = offset(tile, columns * TILE)
    first_column = features if reuse else 0
    for task in range(begin, end):
        group, start, stop = slice_of(task, offsets, first_slices, groups, unit, parts)
        if group < 0:
            continue
        own = offset(factors, task * features)
        for c in range(first_column, columns):
            for k in range(features):
                r[k * columns + c] = own[c * factors_stride + k] if resume else 0.0
        kept = heads if is_null(heads) else offset(heads, 2 * features * (start // TILE + task))
        while start < stop:
            height = TILE if stop - start > LANES else LANES
            rest = offset(tile, features * height)
            if reuse:
                stage(tile, height, reflectors, reflectors_stride, features, in_place, start, stop)
            if not is_null(stacked):
                source = offset(stacked, first_column * stride)
                into = offset(tile, first_column * height)
                stage(into, height, source, stride, columns - first_column, order, start, stop)
            else:
                stage(tile, height, design, stride, features - first_column, order, start, stop)
                stage(rest, height, responses, stride, targets, order, start, stop)
            if height == TILE:
                _reflect_tall(r, tile, features, columns, kept, reuse)
            else:
                _reflect_short(r, tile, features, columns, kept, reuse)
            if not is_null(heads):
                kept = offset(kept, 2 * features)
                for k in range(features - first_column):
                    for n in range(0, height, LANES):
                        at = k * reflectors_stride + start + n
                        store_first(reflectors, at, stop - start - n, load(tile, k * height + n))
            start += height
        for c in range(first_column, columns):
            for k in range(features):
                own[c * factors_stride + k] = r[k * columns + c]

        if not is_null(work):
            copy = offset(work, task * (columns + 3) * features)
            for c in range(columns):
                for k in range(features):
                    copy[c * features + k] = own[c * factors_stride + k]
            solve(copy, features, targets, tolerance)
            for target in range(targets):
                for k in range(features):
                    at = task * group_stride + target * target_stride + k * feature_stride
                    if is_null(out):
                        exact[at] = copy[(features + target) * features + k]
                    else:
                        out[at] = copy[(features + target) * features + k]
