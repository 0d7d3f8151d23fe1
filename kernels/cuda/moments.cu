// Centred moments of each chunk of each column, in float64, with the count of values that are not finite.
//
// A block is one warp and takes one (chunk, column), so the sums need no shared memory and no atomics. Their order is
// fixed, and so is the tree in which `merge` joins the chunks.
//
// With `scrambles`, a chunk's columns are followed by each scramble's copy of them, which holds only that scramble's mean.
// Its count is the chunk's, so that it merges like any column.
//
// With `group`, each value is the sum of so many independent paths of a whole chunk. Cumulants add, so the sums' moments
// give estimates of the paths' own. Bad paths are then counted by groups.
#include "sums.cuh"

extern "C" __global__ void __launch_bounds__(MOMENTS_THREADS) moments(
    i64 begin, i64 end, const real* __restrict__ values, i64 stride, i64 paths, i64 columns, double* partials,
    i64 scrambles, i64 group) {
    static_assert(MOMENTS_THREADS == WARP, "the sums span one warp");
    const i64 item = begin + blockIdx.x, length = CHUNK / group, start = item / columns * length;
    const int size = (int)(paths / group - start < length ? paths / group - start : length);
    const real* chunk = values + item % columns * stride + start;

    const double shift = chunk[0];  // makes the mean of equal values exact
    double sum = 0;
    for (int n = threadIdx.x; n < size; n += WARP) sum += chunk[n] - shift;
    const double mean = shift + warp_sum(sum) / size;
    double* out = partials + (item / columns * (1 + scrambles) * columns + item % columns) * MOMENT_FIELDS;
    if (threadIdx.x < scrambles) {
        double* own = out + (1 + threadIdx.x) * columns * MOMENT_FIELDS;
        for (int field = 0; field < MOMENT_FIELDS; field++) own[field] = 0;
        own[COUNT] = size, own[MEAN] = shift + sum * WARP / size;
    }

    double second = 0, third = 0, fourth = 0;
    for (int n = threadIdx.x; n < size; n += WARP) {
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
    out[COUNT] = size, out[MEAN] = mean, out[BAD] = bad, out[FIRST_BAD] = first_bad;
    out[M2] = second, out[M3] = third, out[M4] = fourth;
    if (group > 1) {
        const double count = size * group, squares = second * (count - 1) / (count - group);
        const double least_fourth = squares * squares / count;
        out[COUNT] = count, out[MEAN] = mean / group, out[M2] = squares;
        out[M4] = fmax(fourth - 3 * (group - 1) * least_fourth, least_fourth);
    }
}

// A double whose products are never fused with a sum. Where a batch ends decides whether the host or the device makes a
// merge, so both must round alike.
struct Unfused {
    double value;
    __device__ Unfused(double value) : value(value) {}
};
DEVICE Unfused operator+(Unfused a, Unfused b) { return a.value + b.value; }
DEVICE Unfused operator-(Unfused a, Unfused b) { return a.value - b.value; }
DEVICE Unfused operator*(Unfused a, Unfused b) { return __dmul_rn(a.value, b.value); }

// Pebay's update of centred moments, where b follows a. `kernels/pebay.py` has the same operations in the same order.
DEVICE void merge_into(double* a, const double* b) {
    const double count = a[COUNT] + b[COUNT];
    const Unfused gap = b[MEAN] - a[MEAN], p = a[COUNT] / count, q = b[COUNT] / count;
    const Unfused between = gap * gap * a[COUNT] * q;
    const Unfused third = between * (p - q) + 3 * (p * b[M2] - q * a[M2]);
    const Unfused spread = between * (1 - 3 * p * q) + 6 * (p * p * b[M2] + q * q * a[M2]);
    const Unfused fourth = gap * spread + 4 * (p * b[M3] - q * a[M3]);
    a[MEAN] = (a[MEAN] + gap * q).value;
    a[M2] = (a[M2] + b[M2] + between).value;
    a[M3] = (a[M3] + b[M3] + gap * third).value;
    a[M4] = (a[M4] + b[M4] + gap * fourth).value;
    if (!(a[BAD] > 0)) a[FIRST_BAD] = a[COUNT] + b[FIRST_BAD];
    a[BAD] += b[BAD], a[COUNT] = count;
}

// The largest subtree that starts at a chunk and holds only whole chunks before `stop`. A short chunk stands alone.
DEVICE i64 subtree_size(i64 chunk, i64 stop) {
    i64 size = 1;
    while (size < BLOCK && chunk % (2 * size) == 0 && chunk + 2 * size <= stop) size *= 2;
    return size;
}

// Merges a batch's chunks, in place, as far as the tree allows, and gives the subtrees' moments in order.
extern "C" __global__ void __launch_bounds__(MERGE_THREADS) merge(
    i64 begin, i64 end, double* partials, i64 first_chunk, i64 whole_chunks, i64 columns, double* out) {
    const i64 item = begin + blockIdx.x, stop = first_chunk + whole_chunks, pitch = columns * MOMENT_FIELDS;
    i64 chunk = first_chunk;
    for (i64 before = 0; before < item / columns; before++) chunk += subtree_size(chunk, stop);
    const int size = (int)subtree_size(chunk, stop);
    double* tree = partials + (chunk - first_chunk) * pitch + item % columns * MOMENT_FIELDS;
    for (int gap = 1; gap < size; gap *= 2) {
        for (int n = 2 * gap * threadIdx.x; n < size; n += 2 * gap * MERGE_THREADS)
            merge_into(tree + n * pitch, tree + (n + gap) * pitch);
        __syncthreads();
    }
    if (threadIdx.x < MOMENT_FIELDS) out[item * MOMENT_FIELDS + threadIdx.x] = tree[threadIdx.x];
}
