"""Which rows a task takes, and copying them into a tile. ``cuda/slices.cuh`` documents the arguments."""

from gpu_vr.kernels.cpu.lanes import (
    Pointer,
    counting_from,
    gather,
    inline,
    is_null,
    load,
    load_first,
    offset,
    select,
    store,
    to_double,
    zeros,
)
from gpu_vr.kernels.interface import LANES


@inline
def slice_of(
    task: int, offsets: Pointer, first_slices: Pointer, groups: int, unit: int, parts: int
) -> tuple[int, int, int]:
    """The group, or -1 for a spare task, and the slice's first and last rows."""
    group = task // parts
    part = task % parts
    if not is_null(first_slices):
        if task >= first_slices[groups]:
            return -1, 0, 0
        group = 0
        after = groups
        while after - group > 1:
            middle = (group + after) // 2
            if first_slices[middle] <= task:
                group = middle
            else:
                after = middle
        part = task - first_slices[group]
        parts = first_slices[group + 1] - first_slices[group]
    if is_null(offsets):
        first = group
        last = group + 1
    else:
        first = offsets[group]
        last = offsets[group + 1]
    size = (last - first) * unit
    return group, first * unit + size * part // parts, first * unit + size * (part + 1) // parts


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
