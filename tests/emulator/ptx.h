// What translated PTX calls. Every register holds bits, and each instruction reads them as the type that it names.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef float f32;
typedef double f64;

#define INLINE static inline __attribute__((always_inline))

template <class T> INLINE T as(u64 bits) { return (T)bits; }
template <> inline __attribute__((always_inline)) f32 as<f32>(u64 bits) { return __builtin_bit_cast(f32, (u32)bits); }
template <> inline __attribute__((always_inline)) f64 as<f64>(u64 bits) { return __builtin_bit_cast(f64, bits); }

template <class T> INLINE u64 bits(T value) { return (u64)value; }
INLINE u64 bits(f32 value) { return __builtin_bit_cast(u32, value); }
INLINE u64 bits(f64 value) { return __builtin_bit_cast(u64, value); }

// An access that is not aligned to its size is a fault on a card.
template <class T> INLINE T* aligned(u64 address) {
    if (address % sizeof(T)) __builtin_trap();
    return (T*)address;
}

// Shared addresses are small numbers. Those from DYNAMIC on are in the launch's own block, which ends at a guard page.
constexpr u64 DYNAMIC = 1 << 20;
INLINE u64 in_shared(u64 address) {
    address = (u32)address;
    return address < DYNAMIC ? (u64)emulator::static_shared + address : (u64)dynamic_shared + (address - DYNAMIC);
}

INLINE f32 flushed(f32 x) { return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x; }
INLINE f64 flushed(f64 x) { return x; }
INLINE f32 fused(f32 a, f32 b, f32 c) { return __builtin_fmaf(a, b, c); }
INLINE f64 fused(f64 a, f64 b, f64 c) { return __builtin_fma(a, b, c); }

// Towards minus infinity, zero or plus infinity, for a direction of -1, 0 or 1.
template <class T> static T directed(long double exact, int direction) {
    const T nearest = exact;
    if (!direction) direction = exact < 0 ? 1 : -1;
    if (direction > 0 ? !(nearest < exact) : !(nearest > exact)) return nearest;
    return sizeof(T) == 4 ? __builtin_nextafterf(nearest, direction * __builtin_inff())
                          : __builtin_nextafter(nearest, direction * __builtin_inf());
}

template <class T> static T saturated(f64 x) {
    constexpr bool is_signed = (T)-1 < 0;
    constexpr T most = is_signed ? ~0ull >> (65 - 8 * sizeof(T)) : ~0ull, least = is_signed ? -most - 1 : 0;
    return x != x ? 0 : x >= (f64)most ? most : x <= (f64)least ? least : (T)x;
}

template <class T> INLINE T shifted_left(T a, u32 n) { return n < 8 * sizeof(T) ? (T)((u64)a << n) : 0; }
template <class T> INLINE T shifted_right(T a, u32 n) { return n < 8 * sizeof(T) ? a >> n : a < 0 ? -1 : 0; }
template <class T> INLINE T high_half(T a, T b) { return (__int128)a * (__int128)b >> 8 * sizeof(T); }
INLINE u64 field(u32 length) { return length < 64 ? (1ull << length) - 1 : ~0ull; }

template <class T> INLINE T extracted(T a, u32 start, u32 length) {
    return length ? shifted_right(shifted_left(a, 8 * sizeof(T) - start - length), 8 * sizeof(T) - length) : 0;
}

INLINE u32 permuted(u32 a, u32 b, u32 selectors) {
    u32 result = 0;
    for (int n = 0; n < 4; n++) {
        const u32 selector = selectors >> 4 * n & 15, byte = ((u64)b << 32 | a) >> 8 * (selector & 7) & 255;
        result |= (selector & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * n;
    }
    return result;
}

template <class T> INLINE T exchanged(T* at, T value) {
    const T old = *at;
    *at = value;
    return old;
}
