// Philox4x32-10 with cuRAND's layout. A draw is a pure function of seed, stream, path and step.
//
//   key     = seed
//   counter = (block, stream, path's low word, path's high word)
//
// So stream 0 of a path is curand_init(seed, path, 0). The stream names the purpose (testing, training, a level, an
// SRMDP step), and no two purposes share a counter.
//
// A step takes `draws` words and `signs` bits. One or two words and no signs: steps share blocks, with none wasted.
// Otherwise each step has its own ceil(draws / 4) blocks. Signs come from the stream with its top bit set, where as
// many whole steps as fit share a block. A jump that has a turn of its own draws as a step of its number would, from the
// stream with its top two bits set.

constexpr u32 SIGN_STREAM = 1u << 31;
constexpr u32 JUMP_STREAM = 3u << 30;

struct Words { u32 a, b, c, d; };

DEVICE Words philox(u64 seed, u32 stream, u32 block, u64 path) {
    u32 key0 = (u32)seed, key1 = (u32)(seed >> 32);
    Words w = {block, stream, (u32)path, (u32)(path >> 32)};
#pragma unroll
    for (int round = 0; round < 10; round++) {
        constexpr u32 first = 0xD2511F53u, second = 0xCD9E8D57u;
        w = {__umulhi(w.c, second) ^ w.b ^ key0, w.c * second, __umulhi(w.a, first) ^ w.d ^ key1, w.a * first};
        key0 += 0x9E3779B9u;
        key1 += 0xBB67AE85u;
    }
    return w;
}

// In [2^-33, 1 - 2^-33] in float64 and [2^-24, 1 - 2^-24] in float32, so neither u nor 1 - u is ever zero.
DEVICE real uniform(u32 word) {
    if constexpr (sizeof(real) == 8) return word * 0x1p-32 + 0x1p-33;
    else return (word >> 9) * 0x1p-23f + 0x1p-24f;
}

// Box-Muller as in curand_normal4, sine first. The tail ends at 6.76 standard deviations.
DEVICE void normal_pair(u32 first, u32 second, double* out) {
    const double radius = sqrt(-2 * log(first * 0x1p-32 + 0x1p-33));
    sincospi(second * 0x1p-31 + 0x1p-32, &out[0], &out[1]);  // sincos would need stack for huge arguments
    out[0] *= radius;
    out[1] *= radius;
}

DEVICE void normal_pair(u32 first, u32 second, float* out) {
    // The hardware's logarithm has an absolute error, which would swamp a u near 1. There the word's complement gives
    // 1 - u exactly enough, and a short series does the rest.
    const float rest = ~first * 0x1p-32f + 0x1p-33f;
    const float series = rest * (2 + rest * (1 + rest * (2.f / 3)));
    constexpr float twice_log_2 = 1.3862944f;
    const float radius = root(rest < 0x1p-7f ? series : -twice_log_2 * __log2f(first * 0x1p-32f + 0x1p-33f));
    // Read as signed, the word is an angle within pi of zero, where the hardware's sine is good to 2^-21.
    constexpr float unit = 6.2831853f * 0x1p-32f;
    __sincosf((int)second * unit + unit / 2, &out[0], &out[1]);
    out[0] *= radius;
    out[1] *= radius;
}

// -sqrt(3), 0 or sqrt(3), with chances of 1/6, 2/3 and 1/6 to within 2^-32.
DEVICE real three_point(u32 word) {
    constexpr u32 sixth = 715827883;
    constexpr real outer = (real)1.7320508075688772;
    return word < sixth ? -outer : word > ~sixth ? outer : (real)0;
}

template <int KIND> DEVICE void convert_pair(u32 first, u32 second, real* out) {
    if constexpr (KIND == NORMAL) normal_pair(first, second, out);
    else if constexpr (KIND == UNIFORM) out[0] = uniform(first), out[1] = uniform(second);
    else out[0] = three_point(first), out[1] = three_point(second);
}

// Fills COUNT entries, and maybe one more, from the step's own blocks.
template <int KIND, int COUNT> DEVICE void draw_words(real* out, u64 seed, u32 stream, u64 path, u32 step) {
    constexpr int blocks = (COUNT + 3) / 4;
    constexpr int unrolled = blocks <= 8 ? ROOM(blocks) : 1;  // copies of a logarithm are slow to compile
#pragma unroll unrolled
    for (int block = 0; block < blocks; block++) {
        const Words w = philox(seed, stream, step * blocks + block, path);
        convert_pair<KIND>(w.a, w.b, out + 4 * block);
        if (4 * block + 2 < COUNT) convert_pair<KIND>(w.c, w.d, out + 4 * block + 2);
    }
}

// One path's noise, step after step. Up to 32 draws, every index is a compile-time constant, so it lives in registers.
template <int KIND, int WORDS, int BITS> struct Noise {
    static constexpr int STEPS_A_BLOCK = BITS == 0 && WORDS > 0 && WORDS <= 2 ? 4 / ROOM(WORDS) : 1;
    real xi[WORDS + BITS + 4];
    Words bits;

    // Unless `fresh`, the last call was for the step before.
    __device__ __forceinline__ void draw(u64 seed, u32 stream, u64 path, u32 step, bool fresh) {
        if constexpr (STEPS_A_BLOCK > 1) {
            const u32 position = step % STEPS_A_BLOCK;
            const bool refill = fresh || position == 0;
            if (refill) draw_words<KIND, 4>(xi, seed, stream, path, step / STEPS_A_BLOCK);
            for (u32 shifts = refill ? position : 1; shifts > 0; shifts--) {
#pragma unroll
                for (int n = 0; n < 4 - WORDS; n++) xi[n] = xi[n + WORDS];
            }
        } else {
            draw_words<KIND, WORDS>(xi, seed, stream, path, step);
        }
        if constexpr (BITS > 0) {
            constexpr u32 share = BITS < 128 ? 128 / BITS : 1;
            const u32 block = step / share * ((BITS + 127) / 128), start = step % share * BITS;
#pragma unroll
            for (int k = 0; k < BITS; k++) {
                if (k % 128 == 0 && (fresh || start == 0))
                    bits = philox(seed, stream | SIGN_STREAM, block + k / 128, path);
                const u32 bit = start + k;
                const u32 word = bit & 64 ? (bit & 32 ? bits.d : bits.c) : (bit & 32 ? bits.b : bits.a);
                xi[WORDS + k] = (word >> (bit & 31)) & 1 ? (real)1 : (real)-1;
            }
        }
    }
};
