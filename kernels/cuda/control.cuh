// Control-variate accumulation. For each output,
//
//   control += sum over terms of weight[term] * clip(sum over k of coefficient[output][term][k] * psi[k], +-limit)
//
// A generated function leaves `parts` = (index of the first coefficient in `row`, weights, psi), with FEATURE_SETS
// sets of psi, each for an equal run of the outputs. The index picks a cell or a stratum.
// Without either, all threads read the same coefficient, and the load is a broadcast.

DEVICE void accumulate(real* controls, const real* parts, const real* __restrict__ row, i64 stride, real limit) {
    // Separate arrays, so that a run-time index into the weights sends only those to local memory.
    real weights[ROOM(TERMS)], psi[ROOM(FEATURES)];
#pragma unroll
    for (int term = 0; term < TERMS; term++) weights[term] = parts[1 + term];
    // A small sum is unrolled whole. In a large one the compiler would hoist so many loads that registers spill.
    constexpr int unrolled = CONTROLS * TERMS * FEATURES <= 256 ? ROOM(TERMS) : 1;
#pragma unroll
    for (int output = 0; output < CONTROLS; output++) {
        const int set = output * FEATURE_SETS / ROOM(CONTROLS);
#pragma unroll
        for (int k = 0; k < FEATURES; k++) psi[k] = parts[1 + TERMS + set * FEATURES + k];
        const real* coefficients = row + output * stride + (int)parts[0];
#pragma unroll unrolled
        for (int term = 0; term < TERMS; term++) {
            real value = 0;
#pragma unroll
            for (int k = 0; k < FEATURES; k++) value += coefficients[term * FEATURES + k] * psi[k];
            controls[output] += clip(value, -limit, limit) * weights[term];
        }
    }
}
