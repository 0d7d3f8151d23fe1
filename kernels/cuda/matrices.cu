// Small batched matrix products with any strides, a thread per entry. It spares users the cuBLAS download.
extern "C" __global__ void __launch_bounds__(COMBINE_THREADS) combine(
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

// Puts fits, as (cell, block, output, feature), into a table's row, as (cell, output, block, feature) with `out_blocks`
// blocks. `less`, as (cell, output, feature), is subtracted from every block unless it is null.
extern "C" __global__ void __launch_bounds__(PLACE_THREADS) place(
    i64 begin, i64 end, const double* fits, const double* less, i64 blocks, i64 outputs, i64 features,
    real* out, i64 out_blocks) {
    const i64 item = thread_item(begin);
    if (item >= end) return;
    const i64 feature = item % features, block = item / (outputs * features) % blocks;
    const i64 fit = item / (blocks * outputs * features) * outputs + item / features % outputs;
    out[(fit * out_blocks + block) * features + feature] = fits[item] - (less ? less[fit * features + feature] : 0);
}
