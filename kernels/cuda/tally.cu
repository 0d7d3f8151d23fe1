// Histograms of values, by integer sums and by extremes alone, so that no order of the additions can change a bit.
//
// A column has `bins` edges, a power of two. Bin k holds the values from edge k up to edge k + 1, and the last one those
// that lie in no other, as NaN does. It has a cell for each of the GROUPS, into which the paths fall by turns. A cell
// has its count from bit COUNT_SHIFT up, and below that the sum of its values' places within the bin, in units of
// 2^-PLACE_BITS of the width. `extremes` has each bin's least and greatest value.
//
// The values have `own_columns` columns for each row. The histograms have `all_columns`, of which these come from
// `first_column` on. A block takes a `slab` of one column's paths.

// Nearly all values lie between the extremes so far, and so only read them.
DEVICE void widen(double* extreme, double value, double sign) {
    u64 seen = __double_as_longlong(*extreme);
    while (sign * value > sign * __longlong_as_double(seen)) {
        const u64 found = atomicCAS((u64*)extreme, seen, __double_as_longlong(value));
        if (found == seen) return;
        seen = found;
    }
}

extern "C" __global__ void __launch_bounds__(TALLY_THREADS) tally(
    i64 begin, i64 end, const real* __restrict__ values, i64 stride, i64 paths, i64 slab, i64 own_columns,
    i64 first_column, i64 all_columns, const double* __restrict__ edges, i64 bins, i64* cells, double* extremes) {
    const i64 item = begin + blockIdx.x, slabs = (paths + slab - 1) / slab, line = item / slabs;
    const i64 first = item % slabs * slab, last = first + slab < paths ? first + slab : paths;
    const i64 first_bin = (line / own_columns * all_columns + first_column + line % own_columns) * bins;
    const double* edge = edges + first_bin;
    for (i64 path = first + threadIdx.x; path < last; path += TALLY_THREADS) {
        const double value = values[line * stride + path];
        int k = 0;
        for (int half = bins / 2; half > 0; half /= 2) k += value >= edge[k + half] ? half : 0;
        if (!(value >= edge[0])) k = bins - 1;
        u64 gain = 1ull << COUNT_SHIFT;
        if (k < bins - 1) {
            gain += (u64)((value - edge[k]) / (edge[k + 1] - edge[k]) * (1 << PLACE_BITS) + 0.5);
            widen(extremes + 2 * (first_bin + k), value, -1);
            widen(extremes + 2 * (first_bin + k) + 1, value, 1);
        }
        atomicAdd((u64*)cells + (first_bin + k) * GROUPS + path % GROUPS, gain);
    }
}
