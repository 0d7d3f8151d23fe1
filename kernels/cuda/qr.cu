// Batched Householder least squares, in float64. Matrices are (column, row).
//
// The rows fall into groups: `rows` each, or those between `offsets`, read through `order` unless that is null. A task
// is one of a group's `parts` equal slices, so one tall regression fills the card as well as many short ones do.

constexpr int MIN_BLOCKS = 12;  // per multiprocessor; left to aim for more, NVRTC 13 spills registers

DEVICE void rows_of(i64 task, const i64* offsets, i64 rows, i64 parts, i64& start, i64& stop) {
    const i64 group = task / parts, part = task % parts;
    const i64 first = offsets ? offsets[group] : group * rows, size = offsets ? offsets[group + 1] - first : rows;
    start = first + size * part / parts;
    stop = first + size * (part + 1) / parts;
}

// Copies `height` rows into a (row, column) tile. Adjacent threads read adjacent rows, and the tile's odd pitch spreads
// their writes over the banks.
DEVICE void stage(
    double* tile, int pitch, int height, const real* matrix, i64 stride, int columns, const i64* order, i64 start) {
    for (int n = threadIdx.x; n < height * columns; n += THREADS) {
        const int row = n % height, c = n / height;
        tile[row * pitch + c] = matrix[c * stride + (order ? order[start + row] : start + row)];
    }
}

// Folds a task's rows, tile by tile, into `features` rows of [R | Q^T b]. The output has the layout of the input, so
// folding it again merges the factors. A thread owns whole columns: no sum crosses threads, and a reflection costs one
// barrier.
extern "C" __global__ void __launch_bounds__(THREADS, MIN_BLOCKS) fold(
    i64 begin, i64 end, i64 tile_rows,
    const real* design, const real* responses, i64 stride,
    const i64* order, const i64* offsets, i64 rows, i64 parts,
    i64 features, i64 targets,
    double* factors, i64 factors_stride) {
    extern __shared__ double tile[];
    const i64 task = begin + blockIdx.x;
    const int columns = features + targets, pitch = columns | 1;
    double* r = factors + task * features;
    for (int n = threadIdx.x; n < columns * features; n += THREADS) r[n / features * factors_stride + n % features] = 0;

    i64 start, stop;
    for (rows_of(task, offsets, rows, parts, start, stop); start < stop; start += tile_rows) {
        const int height = stop - start < tile_rows ? stop - start : tile_rows;
        stage(tile, pitch, height, design, stride, features, order, start);
        stage(tile + features, pitch, height, responses, stride, targets, order, start);
        __syncthreads();
        for (int k = 0; k < features; k++) {
            double squares = 0;
            for (int n = 0; n < height; n++) squares += tile[n * pitch + k] * tile[n * pitch + k];
            const bool skip = squares < 1e-280;  // nothing to fold, or so little that its square would underflow
            const double diagonal = r[k * factors_stride + k];
            const double norm = copysign(sqrt(diagonal * diagonal + squares), diagonal), head = diagonal + norm;
            for (int c = k + 1 + threadIdx.x; c < columns && !skip; c += THREADS) {
                double w = head * r[c * factors_stride + k];
                for (int n = 0; n < height; n++) w += tile[n * pitch + k] * tile[n * pitch + c];
                w /= norm * head;
                r[c * factors_stride + k] -= w * head;
                for (int n = 0; n < height; n++) tile[n * pitch + c] -= w * tile[n * pitch + k];
            }
            __syncthreads();
            if (threadIdx.x == 0 && !skip) r[k * factors_stride + k] = -norm;  // only now has every thread read it
        }
    }
}

DEVICE double dot(const double* a, const double* b, int start, int stop) {
    double result = 0;
    for (int k = start; k < stop; k++) result += a[k] * b[k];
    return result;
}

// Solves each group's [R | Q^T b], which it destroys. The columns are scaled to length one and factored again with
// pivoting. Once no column has more than `tolerance` left, the others get a coefficient of zero. The pivot is the first
// column with a tenth of the largest remainder: that favours the simple features, and rounding cannot break a tie.
// A design that is not finite gives NaN. `work` has 3 * features entries per group.
extern "C" __global__ void __launch_bounds__(THREADS, MIN_BLOCKS) solve(
    i64 begin, i64 end,
    double* factors, i64 stride,
    i64 features, i64 targets, double tolerance,
    double* work,
    real* out, i64 group_stride, i64 feature_stride, i64 target_stride) {
    const i64 group = begin + blockIdx.x;
    double* r = factors + group * features;
    double *norms = work + 3 * group * features, *left = norms + features, *pivots = left + features;
    for (int c = threadIdx.x; c < features; c += THREADS) {
        double* column = r + c * stride;
        norms[c] = sqrt(dot(column, column, 0, c + 1));
        left[c] = norms[c] > 0;
        for (int k = 0; k <= c && norms[c] > 0; k++) column[k] /= norms[c];
    }
    __syncthreads();

    int rank = 0;
    for (int depth = 0; rank < features; rank++) {
        double largest = 0;
        for (int c = 0; c < features; c++) largest = fmax(largest, left[c]);
        if (!(largest > tolerance * tolerance)) break;
        int pivot = 0;
        while (!(left[pivot] >= 0.01 * largest)) pivot++;
        if (pivot >= depth) depth = pivot + 1;  // the pivot column is zero from this row down
        double* v = r + pivot * stride;
        const double norm = copysign(sqrt(left[pivot]), v[rank]), head = v[rank] + norm;
        __syncthreads();
        for (int c = threadIdx.x; c < features + targets; c += THREADS) {
            if (c == pivot || (c < features && !(left[c] > 0))) continue;
            double* column = r + c * stride;
            const double w = (head * column[rank] + dot(v, column, rank + 1, depth)) / (norm * head);
            column[rank] -= w * head;
            for (int k = rank + 1; k < depth; k++) column[k] -= w * v[k];
            if (c < features) left[c] = dot(column, column, rank + 1, depth > c ? depth : c + 1);
        }
        if (threadIdx.x == 0) v[rank] = -norm, left[pivot] = -1, pivots[rank] = pivot;
        __syncthreads();
    }

    double taint = 0;
    for (int c = 0; c < features; c++) taint += 0 * norms[c];
    for (int target = threadIdx.x; target < targets; target += THREADS) {
        double* b = r + (features + target) * stride;
        real* x = out + group * group_stride + target * target_stride;
        for (int c = 0; c < features; c++) x[c * feature_stride] = taint;
        for (int n = rank - 1; n >= 0; n--) {
            const int c = (int)pivots[n];
            const double value = b[n] / r[c * stride + n];
            x[c * feature_stride] = value / norms[c] + taint;
            for (int k = 0; k < n; k++) b[k] -= value * r[c * stride + k];
        }
    }
}

// For the design whose columns are all products weight[term] * psi[k], and which is never formed, gives each task's
// share of A^T (response - A coefficients). A null response is zero. Conjugate gradients need nothing else.
extern "C" __global__ void __launch_bounds__(THREADS) project(
    i64 begin, i64 end, i64 tile_rows,
    const real* design, const real* weights, const real* response, i64 stride,
    const i64* order, const i64* offsets, i64 rows, i64 parts,
    i64 features, i64 terms,
    const double* __restrict__ coefficients, double* sums) {
    extern __shared__ double tile[];
    __shared__ double shares[THREADS];
    const i64 task = begin + blockIdx.x;
    const int last = features + terms, pitch = (last + 1) | 1;
    const double* known = coefficients + task / parts * terms * features;
    double* out = sums + task * terms * features;
    for (int n = threadIdx.x; n < terms * features; n += THREADS) out[n] = 0;

    i64 start, stop;
    for (rows_of(task, offsets, rows, parts, start, stop); start < stop; start += tile_rows) {
        const int height = stop - start < tile_rows ? stop - start : tile_rows, slices = THREADS / height;
        stage(tile, pitch, height, design, stride, features, order, start);
        stage(tile + features, pitch, height, weights, stride, terms, order, start);
        if (response) stage(tile + last, pitch, height, response, stride, 1, order, start);
        __syncthreads();
        double* mine = tile + threadIdx.x % height * pitch;  // `slices` threads share a row's terms
        double share = 0;
        for (int term = threadIdx.x / height; term < terms; term += slices)
            share += mine[features + term] * dot(known + term * features, mine, 0, features);
        shares[threadIdx.x] = share;
        __syncthreads();
        if (threadIdx.x < height) {
            if (!response) mine[last] = 0;
            for (int slice = 0; slice < slices; slice++) mine[last] -= shares[slice * height + threadIdx.x];
        }
        __syncthreads();
        for (int n = threadIdx.x; n < terms * features; n += THREADS) {
            double sum = 0;
            for (const double* row = tile; row < tile + height * pitch; row += pitch)
                sum += row[last] * row[features + n / features] * row[n % features];
            out[n] += sum;
        }
        __syncthreads();
    }
}

// Small batched matrix products with any strides, a thread per entry. It spares users the cuBLAS download.
extern "C" __global__ void __launch_bounds__(THREADS) combine(
    i64 begin, i64 end,
    const double* left, i64 left_group, i64 left_row, i64 left_inner,
    const double* right, i64 right_group, i64 right_inner, i64 right_column,
    i64 rows, i64 inner, i64 columns,
    double* out) {
    const i64 item = thread_item(begin);
    if (item >= end) return;
    const i64 group = item / (rows * columns);
    const double* a = left + group * left_group + item / columns % rows * left_row;
    const double* b = right + group * right_group + item % columns * right_column;
    double result = 0;
    for (i64 k = 0; k < inner; k++) result += a[k * left_inner] * b[k * right_inner];
    out[item] = result;
}
