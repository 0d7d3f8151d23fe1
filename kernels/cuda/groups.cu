// A stable counting sort of rows by their labels, the slices of the groups, and the prior for thin groups.
// Stability keeps the order of rows, and with it the rounding of a QR, the same in every run.

// Counts a run's rows in counts[label][run]. Once those are scanned, a second launch with `order` places the rows.
extern "C" __global__ void __launch_bounds__(SORT_ROWS_THREADS) sort_rows(
    i64 begin, i64 end, const real* __restrict__ labels, i64 rows, i64 runs, i64* counts, i64* order) {
    const i64 run = thread_item(begin);
    if (run >= end) return;
    for (i64 row = rows * run / runs; row < rows * (run + 1) / runs; row++) {
        const i64 place = counts[(i64)labels[row] * runs + run]++;
        if (order) order[place] = row;
    }
}

// One block gives `put` each index, and the sum of `value` over the indices before it. Returns the total.
template <class Value, class Put> DEVICE i64 scan(i64 count, Value value, Put put) {
    __shared__ i64 shares[SCAN_COUNTS_THREADS];
    const i64 start = count * threadIdx.x / blockDim.x, stop = count * (threadIdx.x + 1) / blockDim.x;
    i64 share = 0, before = 0, total = 0;
    for (i64 n = start; n < stop; n++) share += value(n);
    shares[threadIdx.x] = share;
    __syncthreads();
    for (int thread = 0; thread < blockDim.x; thread++) {
        if (thread == threadIdx.x) before = total;
        total += shares[thread];
    }
    for (i64 n = start; n < stop; n++) {
        const i64 own = value(n);
        put(n, before);
        before += own;
    }
    return total;
}

// Turns the counts into each run's first place, gives the groups' offsets, and adds their rows to `sizes`.
extern "C" __global__ void __launch_bounds__(SCAN_COUNTS_THREADS) scan_counts(
    i64 begin, i64 end, i64* counts, i64 groups, i64 runs, i64* offsets, i64* sizes) {
    const i64 total = scan(groups * runs, [&](i64 n) { return counts[n]; }, [&](i64 n, i64 before) {
        counts[n] = before;
        if (n % runs == 0) offsets[n / runs] = before;
    });
    if (threadIdx.x == 0) offsets[groups] = total;
    __syncthreads();
    for (i64 group = threadIdx.x; group < groups; group += blockDim.x)
        sizes[group] += offsets[group + 1] - offsets[group];
}

// A group gets a slice for every whole `slice_rows` rows, and at least one. So none has twice that many.
extern "C" __global__ void __launch_bounds__(SLICE_GROUPS_THREADS) slice_groups(
    i64 begin, i64 end, const i64* offsets, i64 groups, i64 unit, i64 slice_rows, i64* first_slices) {
    static_assert(SLICE_GROUPS_THREADS <= SCAN_COUNTS_THREADS, "scan has a share for each thread");
    auto slices = [&](i64 group) {
        const i64 whole = (offsets[group + 1] - offsets[group]) * unit / slice_rows;
        return whole > 0 ? whole : 1;
    };
    const i64 total = scan(groups, slices, [&](i64 group, i64 before) { first_slices[group] = before; });
    if (threadIdx.x == 0) first_slices[groups] = total;
}

// Each group's made-up rows, as (column, group, feature): the pooled factor, weighted by the share of `enough` rows
// that the group lacks.
extern "C" __global__ void __launch_bounds__(PRIOR_THREADS) prior(
    i64 begin, i64 end, const double* pooled, const i64* sizes, i64 groups, i64 features,
    double enough, double strength, double* out) {
    const i64 item = thread_item(begin);
    if (item >= end) return;
    const double shortfall = fmax(1 - sizes[item / features % groups] / enough, 0.0);
    out[item] = sqrt(strength * shortfall) * pooled[item / (groups * features) * features + item % features];
}
