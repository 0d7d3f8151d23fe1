// The simulation steps of SRMDP, after Listings 2 and 3 of Gobet, Lopez-Salas, Turkedjiev and Vazquez. The host calls
// `qr.cu` between them for compute_psi_z and compute_psi_y. LP0 has one feature, and LP1 has 1 + DIMENSION.
//
// A thread takes one path, not one stratum, so a single stratum fills the card as well as a million do. Path p starts
// in stratum p / paths, and axis 0 is the stratum number's fastest digit.
//
//   table   (step, stratum, feature, y and z): a look-up reads one contiguous run
//   frames  a row per step, which places the grid for `locate`; `start_frame` does so for `simulate_x`
//   grid    three numbers for each cell of each axis, which give its conditional logistic law
//   bounds  y's low and high, and z's; `centring` is 1 if the Z response is centred, or else 0
//   paired  1 if each odd path is the one before it with its first draws negated. The later steps' noise then cancels in
//           the Z response, which also has z_{i+1}(X_i) . dW taken out and its mean put back.
//   out     (column, path): the matrix A, the Z responses, the Y response, y_{i+1}(X_{i+1}), and X_i
//
// A point is (x, y, z). `gain` is driver * dt, less z . dW where that helps. `params` stands in for any input that
// a generated function does not read.
#include "philox.cuh"

constexpr u32 START_STREAM = 1u << 30;
constexpr int POINT = DIMENSION + 1 + NOISES, COEFFICIENTS = FEATURES * (1 + NOISES);
constexpr int Y_RESPONSE = FEATURES + NOISES, NEXT_Y = Y_RESPONSE + 1, START = NEXT_Y + 1;

// The first OUTPUTS of a stratum's truncated y and z.
template <int OUTPUTS>
DEVICE void evaluate(real* yz, const real* __restrict__ fit, const real* local, const real* __restrict__ bounds) {
#pragma unroll
    for (int output = 0; output < OUTPUTS; output++) yz[output] = fit[output];
    // Unrolling all of a large fit would hoist its loads and spill.
    constexpr int unrolled = COEFFICIENTS <= 64 ? FEATURES : 1;
#pragma unroll unrolled
    for (int k = 1; k < FEATURES; k++) {
#pragma unroll
        for (int output = 0; output < OUTPUTS; output++) yz[output] += fit[k * (1 + NOISES) + output] * local[k - 1];
    }
#pragma unroll
    for (int output = 0; output < OUTPUTS; output++)
        yz[output] = clip(yz[output], bounds[output ? Z_LOW : Y_LOW], bounds[output ? Z_HIGH : Y_HIGH]);
}

// Listing 3's simulate_x, build_A and compute_responses. The Y response still lacks step i's own driver, which needs
// z_i. With `whole`, as in the last run from x0, z_i is in the table already and the response is complete.
// The launch bounds ask for just one block per multiprocessor, or the compiler spills registers to fit more.
extern "C" __global__ void __launch_bounds__(COMPUTE_RESPONSES_THREADS, 1) compute_responses(
    i64 begin, i64 end,
    u64 seed, u64 stream, u64 first_path, i64 paths,
    i64 step, i64 steps, const real* __restrict__ schedule, i64 schedule_width, i64 whole,
    const real* __restrict__ params, const real* __restrict__ table, i64 strata, i64 split,
    const real* __restrict__ frames, i64 frame_width, const real* __restrict__ start_frame,
    const real* __restrict__ grid, const i64* __restrict__ cells,
    const real* __restrict__ bounds, real centring, i64 paired, real inverse_root_dt,
    real* __restrict__ out, i64 stride) {
    const i64 item = thread_item(begin);
    if (item >= end) return;
    const u64 own_path = first_path + item, path = own_path - (own_path & paired);
    out += item;

    real here[POINT], there[POINT], place[1 + FEATURES];
    {
        real stratum_bounds[3 * DIMENSION], uniforms[DIMENSION + 1];
        u64 rest = own_path / paths;
#pragma unroll
        for (int axis = 0; axis < DIMENSION; axis++) {
#pragma unroll
            for (int n = 0; n < 3; n++) stratum_bounds[3 * axis + n] = grid[rest % cells[axis] * 3 + n];
            rest /= cells[axis];
            grid += 3 * cells[axis];
        }
        draw_words<UNIFORM, DIMENSION>(uniforms, seed, (u32)stream | START_STREAM, path, 0);
        simulate_x(params, stratum_bounds, uniforms, params, params, start_frame, here);
    }

    // build_A, and the start point for compute_y_responses
    locate(params, here, here, params, params, frames + step * frame_width, place);
#pragma unroll
    for (int k = 0; k < FEATURES; k++) out[k * stride] = k ? place[1 + k] : (real)1;
#pragma unroll
    for (int i = 0; i < DIMENSION; i++) out[(START + i) * stride] = here[i];

    // `locate` gives the stratum in two parts, each small enough to be exact in float32.
    auto fit_at = [&](const real* point, int j) {
        locate(params, point, point, params, params, frames + j * frame_width, place);
        return table + (j * strata + (int)place[0] + (int)place[1] * split) * COEFFICIENTS;
    };
    real centre;
    if (step + 1 == steps) terminal(params, here, here, params, params, params, &centre);
    else evaluate<1>(&centre, fit_at(here, step + 1), place + 2, bounds);
    if (whole) evaluate<1 + NOISES>(here + DIMENSION, fit_at(here, step), place + 2, bounds);

    Noise<NORMAL, NOISES, 0> noise;
    real response = 0, first_gain = 0;
#pragma unroll 1
    for (int j = (int)step; j < (int)steps; j++) {
        const real* now = schedule + j * schedule_width;
        noise.draw(seed, (u32)stream, path, j, j == (int)step);
#pragma unroll
        for (int k = 0; k < NOISES; k++) noise.xi[k] = j == (int)step && path != own_path ? -noise.xi[k] : noise.xi[k];
        advance(now, here, noise.xi, params, params, params, there);
        if (j + 1 == (int)steps) terminal(params, there, there, params, params, params, there + DIMENSION);
        else evaluate<1 + NOISES>(there + DIMENSION, fit_at(there, j + 1), place + 2, bounds);
        here[DIMENSION] = there[DIMENSION];
        real gained = 0;
        if (j > (int)step || whole) gain(now, here, noise.xi, params, params, params, &gained);
        if (j > (int)step) {
            response += gained;
        } else {
            first_gain = gained;
            out[NEXT_Y * stride] = there[DIMENSION];
#pragma unroll
            for (int k = 0; k < NOISES; k++) out[(FEATURES + k) * stride] = noise.xi[k];  // parked, to spare registers
        }
#pragma unroll
        for (int i = 0; i < POINT; i++) here[i] = there[i];
    }
    response += here[DIMENSION];
    out[Y_RESPONSE * stride] = response + first_gain;
    real slope = (response - centre * centring) * inverse_root_dt;
    real* next_z = here + DIMENSION + 1;
#pragma unroll
    for (int k = 0; k < NOISES; k++) next_z[k] = 0;
    if (paired && step + 1 < steps) {  // looked up again, to spare registers
#pragma unroll
        for (int i = 0; i < DIMENSION; i++) here[i] = out[(START + i) * stride];
        evaluate<1 + NOISES>(here + DIMENSION, fit_at(here, step + 1), place + 2, bounds);
    }
#pragma unroll
    for (int k = 0; k < NOISES; k++) slope -= next_z[k] * out[(FEATURES + k) * stride];
#pragma unroll
    for (int k = 0; k < NOISES; k++) out[(FEATURES + k) * stride] = slope * out[(FEATURES + k) * stride] + next_z[k];
}

// Completes the Y response once z_i is in `fit`. It reads the path's own stratum: `locate` could round a point on a
// boundary into a neighbour that is not fitted yet.
extern "C" __global__ void __launch_bounds__(COMPUTE_Y_RESPONSES_THREADS) compute_y_responses(
    i64 begin, i64 end,
    i64 paths, const real* __restrict__ now,
    const real* __restrict__ params, const real* __restrict__ fit, const real* __restrict__ bounds,
    real* __restrict__ out, i64 stride) {
    const i64 item = thread_item(begin);
    if (item >= end) return;
    out += item;
    real here[POINT], local[FEATURES], no_noise[NOISES] = {}, gained;
#pragma unroll
    for (int k = 1; k < FEATURES; k++) local[k - 1] = out[k * stride];
    evaluate<1 + NOISES>(here + DIMENSION, fit + item / paths * COEFFICIENTS, local, bounds);
#pragma unroll
    for (int i = 0; i < DIMENSION; i++) here[i] = out[(START + i) * stride];
    here[DIMENSION] = out[NEXT_Y * stride];
    gain(now, here, no_noise, params, params, params, &gained);
    out[Y_RESPONSE * stride] += gained;
}
