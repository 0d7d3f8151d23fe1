// Enough of CUDA to run the kernels' own source on the CPU. Each CUDA thread is a fiber, and a barrier yields.
#include <ucontext.h>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __launch_bounds__(...)

#define UNARY(name) extern "C" double name(double) noexcept; extern "C" float name##f(float) noexcept;
#define BINARY(name) extern "C" double name(double, double) noexcept; extern "C" float name##f(float, float) noexcept;
UNARY(sqrt) UNARY(cbrt) UNARY(fabs) UNARY(floor) UNARY(rint) UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(erf) UNARY(erfc)
UNARY(asin) UNARY(acos) UNARY(atan) UNARY(asinh) UNARY(acosh) UNARY(atanh)
BINARY(pow) BINARY(atan2) BINARY(fmin) BINARY(fmax) BINARY(copysign)

static inline void sincospi(double x, double* s, double* c) {
    *s = sin(x * 3.141592653589793), *c = cos(x * 3.141592653589793);
}
static inline void __sincosf(float x, float* s, float* c) { *s = sinf(x), *c = cosf(x); }
static inline double __dmul_rn(double a, double b) { return a * b; }
static inline int __ffs(int bits) { return __builtin_ffs(bits); }
static inline int __clz(int bits) { return bits ? __builtin_clz(bits) : 32; }
static inline unsigned __brev(unsigned bits) {
    unsigned result = 0;
    for (int n = 0; n < 32; n++) result = result << 1 | (bits >> n & 1);
    return result;
}
static inline unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }

// The hardware's approximations, each off by as much as CUDA's manual allows, to either side by turns.
static inline float either_way(float x) { return __builtin_bit_cast(int, x) & 1 ? 1.f : -1.f; }
static inline float approximate_root(float x) {
    const float exact = sqrtf(x);
    return exact * exact == x ? exact : exact * (1 + either_way(x) * 0x1p-23f);
}
static inline float __log2f(float x) {
    const float exact = log(x) / log(2);
    return exact + either_way(x) * 0x1p-22f * (x >= 0.5f && x <= 2 ? 1 : exact);
}
static inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

static inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
static inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

// Only one fiber runs at a time. The copies keep the compiler from assuming that a double is never read as an integer.
static inline unsigned long long atomicCAS(unsigned long long* at, unsigned long long seen, unsigned long long value) {
    unsigned long long old;
    __builtin_memcpy(&old, at, sizeof old);
    if (old == seen) __builtin_memcpy(at, &value, sizeof value);
    return old;
}
static inline unsigned long long atomicAdd(unsigned long long* at, unsigned long long gain) { return (*at += gain) - gain; }

static struct { unsigned x; } threadIdx, blockIdx, blockDim;
static double* dynamic_shared;

namespace emulator {

constexpr int MAX_THREADS = 1024, STACK = 1 << 18;
alignas(16) static char stacks[MAX_THREADS][STACK];
static bool finished[MAX_THREADS];
static double exchange[2][MAX_THREADS];
static int shuffles[MAX_THREADS];
static void (*body)();
static void** arguments;

// Each argument's C type, as the letter that NumPy has for it. A pointer's letter follows a star.
template <class T> constexpr const char* letter = nullptr;
template <> constexpr const char* letter<long long> = "l";
template <> constexpr const char* letter<unsigned long long> = "L";
template <> constexpr const char* letter<double> = "d";
template <> constexpr const char* letter<float> = "f";
template <> constexpr const char* letter<double*> = "*d";
template <> constexpr const char* letter<float*> = "*f";
template <> constexpr const char* letter<long long*> = "*l";
template <> constexpr const char* letter<unsigned*> = "*I";
template <class T> constexpr const char* letter<const T*> = letter<T*>;

template <class... A> const char** signature(void (*)(A...)) {
    static const char* letters[] = {letter<A>..., nullptr};
    return letters;
}

struct InOrder {
    template <class... A> InOrder(void (*kernel)(A...), A... values) { kernel(values...); }
};

template <class... A> void call(void (*kernel)(A...)) {
    int n = 0;
    InOrder{kernel, *(A*)arguments[n++]...};
}

static void run_fiber();

#ifdef __x86_64__
// swapcontext makes a system call, and a QR switches fibers millions of times.
typedef void* Context;
__attribute__((naked, noipa)) static void switch_to(Context* from, Context* to) {
    asm("push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15; mov %rsp, (%rdi); mov (%rsi), %rsp;"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; pop %rax; jmp *%rax");
}
static void start(Context* fiber, char* stack, int size) {
    void** top = (void**)(stack + size) - 2;
    *top = (void*)run_fiber, *fiber = top - 6;
}
#else
typedef ucontext_t Context;
static void switch_to(Context* from, Context* to) { swapcontext(from, to); }
static void start(Context* fiber, char* stack, int size) {
    getcontext(fiber);
    fiber->uc_stack.ss_sp = stack, fiber->uc_stack.ss_size = size;
    makecontext(fiber, run_fiber, 0);
}
#endif
static Context scheduler, fibers[MAX_THREADS];

static void run_fiber() {
    body();
    finished[threadIdx.x] = true;
    switch_to(&fibers[threadIdx.x], &scheduler);
}

// Returns 1 if some threads of a block ended while others waited at a barrier.
static int launch(unsigned blocks, unsigned threads, bool reverse, bool has_barriers, long shared_entries) {
    blockDim.x = threads;
    for (unsigned b = 0; b < blocks; b++) {
        blockIdx.x = reverse ? blocks - 1 - b : b;
        for (long n = 0; n < shared_entries; n++) dynamic_shared[n] = __builtin_nan("");
        for (unsigned t = 0; t < threads && has_barriers; t++) {
            start(&fibers[t], stacks[t], STACK - 576 * (t % 64));  // staggered, or all would share a few cache lines
            finished[t] = false, shuffles[t] = 0;
        }
        for (unsigned ended = 0; ended < threads;) {
            for (unsigned t = 0; t < threads; t++) {
                threadIdx.x = reverse ? threads - 1 - t : t;
                if (has_barriers) switch_to(&scheduler, &fibers[threadIdx.x]);
                else body(), finished[threadIdx.x] = true;
                ended += finished[threadIdx.x];
            }
            if (ended != 0 && ended != threads) return 1;
        }
    }
    return 0;
}

}  // namespace emulator

static inline void __syncthreads() { emulator::switch_to(&emulator::fibers[threadIdx.x], &emulator::scheduler); }

static inline double __shfl_xor_sync(unsigned, double value, int distance) {
    double* slots = emulator::exchange[emulator::shuffles[threadIdx.x]++ % 2];
    slots[threadIdx.x] = value;
    __syncthreads();
    return slots[threadIdx.x ^ distance];
}

#define EXPORT(kernel) \
    extern "C" const char** signature_of_##kernel() { return emulator::signature(kernel); } \
    extern "C" int launch_##kernel( \
        unsigned blocks, unsigned threads, int reverse, int barriers, double* shared, long entries, void** values) { \
        dynamic_shared = shared, emulator::arguments = values; \
        emulator::body = [] { emulator::call(kernel); }; \
        return emulator::launch(blocks, threads, reverse, barriers, entries); \
    }
