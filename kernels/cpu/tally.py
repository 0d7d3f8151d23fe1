"""Histograms of values. ``cuda/tally.cu`` documents the arguments. Without atomics, a column is one slab."""

from gpu_vr.kernels.cpu.lanes import Pointer, as_int64s, offset
from gpu_vr.kernels.interface import COUNT_SHIFT, GROUPS, LANES, PLACE_BITS


# fmt: off
def tally(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    values: Pointer, stride: int, paths: int, slab: int, own_columns: int, first_column: int, all_columns: int,
    edges: Pointer, bins: int, cells: Pointer, extremes: Pointer,
) -> None:
    # fmt: on
    found = as_int64s(scratch)
    for line in range(begin, end):
        first_bin = (line // own_columns * all_columns + first_column + line % own_columns) * bins
        edge = offset(edges, first_bin)
        for first in range(0, paths, LANES):
            some = offset(values, line * stride + first)
            size = min(LANES, paths - first)

            # The searches advance side by side, so that none waits for its own last load.
            for n in range(size):
                found[n] = 0
            half = bins // 2
            while half:
                for n in range(size):
                    found[n] += half * (some[n] >= edge[found[n] + half])
                half //= 2

            for n in range(size):
                value = float(some[n])
                k = int(found[n]) if value >= edge[0] else bins - 1
                gain = 1 << COUNT_SHIFT
                if k < bins - 1:
                    gain += int((value - edge[k]) / (edge[k + 1] - edge[k]) * (1 << PLACE_BITS) + 0.5)
                    extreme = offset(extremes, 2 * (first_bin + k))
                    if value < extreme[0]:
                        extreme[0] = value
                    if value > extreme[1]:
                        extreme[1] = value
                cells[(first_bin + k) * GROUPS + n % GROUPS] += gain
