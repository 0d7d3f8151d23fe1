// Batched Householder least squares, in float64, parallel over rows. Matrices are (column, row).
//
// A block folds one slice of rows, tile by tile, into `features` rows of [R | Q^T b]. The output has the layout of the
// input, so folding it again merges the factors. A small stratum gets one warp, and a long slice up to eight.
//
// Each thread keeps a few of a tile's rows in registers, for a panel of columns at a time. A panel first meets the
// reflections of the panels before it, and then makes its own. So the tile is read once however wide it is.
//
//   design, responses  the rows, read through `order` unless that is null; or else `stacked`, which holds factors
//   resume             1 to go on from what `factors` holds
//   reflectors, heads  each reflection's vector, as (feature, row), and its (head, scale) for each tile and feature.
//                      They may be null if there is one panel.
//   reuse              1 to take those as an earlier launch left them, and fold only the responses
//   work               unless null, the slices are whole groups, and each is solved, into `out` or else `exact`
#include "sums.cuh"
#include "slices.cuh"
#include "solve.cuh"

constexpr double NEGLIGIBLE = 1e-280;  // a sum of squares that would underflow in a reflection

// Sums each of a panel's columns over each warp. A step trades half of the columns that a thread still holds for its
// neighbour's share of the others, so eight sums take nine shuffles and not forty.
DEVICE void warp_sums(double (&sums)[PANEL], double (*shares)[PANEL]) {
    const int lane = threadIdx.x % WARP;
#pragma unroll
    for (int kept = PANEL / 2, distance = WARP / 2; kept > 0; kept /= 2, distance /= 2) {
        const bool upper = lane & distance;
#pragma unroll
        for (int c = 0; c < kept; c++) {
            const double mine = upper ? sums[c + kept] : sums[c], traded = upper ? sums[c] : sums[c + kept];
            sums[c] = mine + __shfl_xor_sync(~0u, traded, distance);
        }
    }
    constexpr int sharers = WARP / PANEL;
#pragma unroll
    for (int distance = sharers / 2; distance > 0; distance /= 2) sums[0] += __shfl_xor_sync(~0u, sums[0], distance);
    if (lane % sharers == 0) shares[threadIdx.x / WARP][lane / sharers] = sums[0];
    __syncthreads();
}

// Applies reflection k, whose vector is (head, v), to a panel that starts at column `first`. If k is in the panel, this
// makes the reflection, and leaves its head and scale in `kept`; otherwise they are read from there.
DEVICE void reflect(
    double (&panel)[PANEL][ROWS_PER_THREAD], const double (&v)[ROWS_PER_THREAD],
    int k, int first, int columns, double* row, i64 stride, double* kept) {
    __shared__ double shares[MOST_WARPS][PANEL], multiples[PANEL];
    double sums[PANEL] = {};
#pragma unroll
    for (int c = 0; c < PANEL; c++) {
#pragma unroll
        for (int n = 0; n < ROWS_PER_THREAD; n++) sums[c] += v[n] * panel[c][n];
    }
    warp_sums(sums, shares);

    auto total = [&](int c) {
        double sum = 0;
        for (int warp = 0; warp < blockDim.x / WARP; warp++) sum += shares[warp][c];
        return sum;
    };
    const int column = first + threadIdx.x;  // the first threads each look after one entry of R's row
    double head = 0, scale = 0, norm = 0;
    if (threadIdx.x < PANEL) {
        if (k < first) {
            head = kept[0], scale = kept[1];
        } else if (const double squares = total(k - first); !(squares < NEGLIGIBLE)) {
            const double diagonal = row[k * stride];
            norm = copysign(sqrt(diagonal * diagonal + squares), diagonal);
            head = diagonal + norm, scale = 1 / (norm * head);
        }
        double multiple = 0;
        if (column > k && column < columns) {
            multiple = (head * row[column * stride] + total(threadIdx.x)) * scale;
            row[column * stride] -= multiple * head;
        }
        multiples[threadIdx.x] = multiple;
    }
    __syncthreads();
    if (threadIdx.x < PANEL && column == k) {  // only now have the others read the diagonal
        if (norm != 0) row[k * stride] = -norm;
        if (kept) kept[0] = head, kept[1] = scale;
    }
#pragma unroll
    for (int c = 0; c < PANEL; c++) {
#pragma unroll
        for (int n = 0; n < ROWS_PER_THREAD; n++) panel[c][n] -= multiples[c] * v[n];
    }
}

extern "C" __global__ void __launch_bounds__(FOLD_THREADS, 1) fold(
    i64 begin, i64 end,
    const real* design, const real* responses, const double* stacked, i64 stride,
    const i64* order, const i64* offsets, const i64* first_slices, i64 groups, i64 unit, i64 parts,
    i64 features, i64 targets,
    double* factors, i64 factors_stride, i64 resume,
    double* reflectors, i64 reflectors_stride, double* heads, i64 reuse,
    double tolerance, double* work,
    real* out, double* exact, i64 group_stride, i64 feature_stride, i64 target_stride) {
    static_assert(FOLD_THREADS <= MOST_WARPS * WARP && ROWS_PER_THREAD * WARP >= TILE, "sums and heads have room");
    const i64 task = begin + blockIdx.x;
    const Slice slice = slice_of(task, offsets, first_slices, groups, unit, parts);
    if (slice.group < 0) return;
    const int width = (int)features, columns = (int)(features + targets), first_column = reuse ? width : 0;
    double* r = factors + task * features;
    for (int n = first_column * width + threadIdx.x; n < columns * width && !resume; n += blockDim.x)
        r[n / width * factors_stride + n % width] = 0;
    __syncthreads();

    // Tiles are of equal height, so that the last one leaves no thread without a row.
    const int rows = (int)(slice.stop - slice.start), room = ROWS_PER_THREAD * blockDim.x;
    const int tiles = (rows + room - 1) / room;
    for (int tile = 0; tile < tiles; tile++) {
        const i64 top = slice.start + (i64)rows * tile / tiles + threadIdx.x;
        const i64 bottom = slice.start + (i64)rows * (tile + 1) / tiles;
        double* kept = heads ? heads + 2 * features * (slice.start / TILE + task + tile) : nullptr;
        for (int first = first_column; first < columns; first += PANEL) {
            double panel[PANEL][ROWS_PER_THREAD] = {};
#pragma unroll
            for (int n = 0; n < ROWS_PER_THREAD; n++) {
                const i64 place = top + n * blockDim.x;
                if (place >= bottom) continue;
                const i64 at = order ? order[place] : place;
#pragma unroll
                for (int c = 0; c < PANEL; c++) {
                    const int column = first + c;
                    if (column >= columns) continue;
                    const real* source = column < width ? design : responses;
                    const i64 index = (column < width ? column : column - width) * stride + at;
                    panel[c][n] = stacked ? stacked[column * stride + at] : source[index];
                }
            }
#pragma unroll 1
            for (int k = 0; k < width && k < first + PANEL; k++) {
                double v[ROWS_PER_THREAD] = {};
#pragma unroll
                for (int n = 0; n < ROWS_PER_THREAD; n++) {
                    const i64 place = top + n * blockDim.x;
#pragma unroll
                    for (int c = 0; c < PANEL; c++) v[n] = first + c == k ? panel[c][n] : v[n];
                    if (!reflectors || place >= bottom) continue;
                    if (k < first) v[n] = reflectors[k * reflectors_stride + place];
                    else reflectors[k * reflectors_stride + place] = v[n];
                }
                reflect(panel, v, k, first, columns, r + k, factors_stride, kept ? kept + 2 * k : nullptr);
            }
        }
    }

    if (!work) return;
    work += task * (columns + 3) * features;
    __syncthreads();
    for (int n = threadIdx.x; n < columns * width; n += blockDim.x) work[n] = r[n / width * factors_stride + n % width];
    __syncthreads();
    solve(work, width, (int)targets, tolerance, [&](int target, int feature, double value) {
        const i64 at = task * group_stride + target * target_stride + feature * feature_stride;
        if (out) out[at] = value;
        else exact[at] = value;
    });
}
