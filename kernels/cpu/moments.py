"""Centred moments of each chunk of each column, in float64. ``cuda/moments.cu`` documents the arguments."""

import math

from gpu_vr.kernels import pebay
from gpu_vr.kernels.cpu.lanes import (
    Pointer,
    as_doubles,
    counting_from,
    inline,
    load_first,
    offset,
    select,
    store,
    to_double,
    total,
    zeros,
)
from gpu_vr.kernels.interface import CHUNK, LANES, Moment

_merged = inline(pebay.merged)
_subtree_size = inline(pebay.subtree_size)
_FIELDS = len(Moment)
_COUNT, _MEAN, _M2, _M3, _M4, _BAD, _FIRST_BAD = map(int, Moment)


# fmt: off
def moments(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    values: Pointer, stride: int, paths: int, columns: int, partials: Pointer, scrambles: int, group: int,
) -> None:
    # fmt: on
    zero = zeros(partials)
    for item in range(begin, end):
        start = item // columns * CHUNK // group
        size = min(CHUNK // group, paths // group - start)
        chunk = offset(values, item % columns * stride + start)
        shift = float(chunk[0])
        sums = zero
        for n in range(0, size, LANES):
            sums += select(counting_from(n) < size, to_double(load_first(chunk, n, size - n)) - shift, zero)
        mean = shift + total(sums) / size
        second = zero
        third = zero
        fourth = zero
        for n in range(0, size, LANES):
            centred = select(counting_from(n) < size, to_double(load_first(chunk, n, size - n)) - mean, zero)
            square = centred * centred
            second += square
            third += square * centred
            fourth += square * square
        bad = 0
        first_bad = CHUNK
        if not math.isfinite(mean):
            for n in range(size):
                if not math.isfinite(chunk[n]):
                    bad += 1
                    first_bad = min(first_bad, n)
        out = offset(partials, (item // columns * (1 + scrambles) * columns + item % columns) * _FIELDS)
        store(as_doubles(scratch), 0, sums)
        for scramble in range(scrambles):
            own = offset(out, (1 + scramble) * columns * _FIELDS)
            for field in range(_FIELDS):
                own[field] = 0
            own[_COUNT] = size
            own[_MEAN] = shift + as_doubles(scratch)[scramble] * LANES / size
        out[_COUNT] = size
        out[_MEAN] = mean
        out[_BAD] = bad
        out[_FIRST_BAD] = first_bad
        out[_M2] = total(second)
        out[_M3] = total(third)
        out[_M4] = total(fourth)
        if group > 1:
            count = size * group
            squares = out[_M2] * (count - 1) / (count - group)
            least_fourth = squares * squares / count
            out[_COUNT] = count
            out[_MEAN] = mean / group
            out[_M2] = squares
            out[_M4] = max(out[_M4] - 3 * (group - 1) * least_fourth, least_fourth)


@inline
def _fields(at: Pointer) -> tuple[float, ...]:
    return at[_COUNT], at[_MEAN], at[_M2], at[_M3], at[_M4], at[_BAD], at[_FIRST_BAD]


# fmt: off
def merge(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    partials: Pointer, first_chunk: int, whole_chunks: int, columns: int, out: Pointer,
) -> None:
    # fmt: on
    """Merge each subtree's chunks pairwise, in place. An item is one column of one subtree."""
    stop = first_chunk + whole_chunks
    pitch = columns * _FIELDS
    for item in range(begin, end):
        chunk = first_chunk
        for _ in range(item // columns):
            chunk += _subtree_size(chunk, stop)
        size = _subtree_size(chunk, stop)
        gap = 1
        tree = offset(partials, (chunk - first_chunk) * pitch + item % columns * _FIELDS)
        while gap < size:
            for n in range(0, size, 2 * gap):
                first = offset(tree, n * pitch)
                for field, value in enumerate(_merged(_fields(first), _fields(offset(first, gap * pitch)))):
                    first[field] = value
            gap *= 2
        for field in range(_FIELDS):
            out[item * _FIELDS + field] = tree[field]
