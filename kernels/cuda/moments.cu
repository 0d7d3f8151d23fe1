// Centred moments of each chunk of each column, in float64, with the count of values that are not finite.
//
// A block is one warp and takes one (chunk, column), so the sums need no shared memory and no atomics. Their order is
// fixed. The host merges the chunks in a fixed tree.

DEVICE double warp_sum(double value) {
    for (int distance = 16; distance > 0; distance /= 2) value += __shfl_xor_sync(~0u, value, distance);
    return value;
}

extern "C" __global__ void __launch_bounds__(THREADS) moments(
    i64 begin, i64 end, const real* __restrict__ values, i64 stride, i64 paths, i64 columns, double* partials) {
    static_assert(THREADS == 32, "the sums span one warp");
    const i64 item = begin + blockIdx.x, start = item / columns * CHUNK;
    const int size = paths - start < CHUNK ? (int)(paths - start) : CHUNK;
    const real* chunk = values + item % columns * stride + start;

    const double shift = chunk[0];  // makes the mean of equal values exact
    double sum = 0;
    for (int n = threadIdx.x; n < size; n += THREADS) sum += chunk[n] - shift;
    const double mean = shift + warp_sum(sum) / size;

    double second = 0, third = 0, fourth = 0;
    for (int n = threadIdx.x; n < size; n += THREADS) {
        const double centred = chunk[n] - mean, square = centred * centred;
        second += square, third += square * centred, fourth += square * square;
    }
    second = warp_sum(second), third = warp_sum(third), fourth = warp_sum(fourth);
    if (threadIdx.x != 0) return;

    int bad = 0, first_bad = CHUNK;
    if (mean * 0 != 0) {
        for (int n = size - 1; n >= 0; n--)
            if (chunk[n] * 0 != 0) bad++, first_bad = n;
    }
    double* out = partials + item * MOMENT_FIELDS;
    out[COUNT] = size, out[MEAN] = mean, out[BAD] = bad, out[FIRST_BAD] = first_bad;
    out[M2] = second, out[M3] = third, out[M4] = fourth;
}
