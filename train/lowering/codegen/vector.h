/* The primitives on SIMD vectors, for GCC and Clang. With no SIMD, or -DSMP_ONE_LANE, a vector is
 * one float. Nothing here calls libm, but for the square root on a CPU that this does not know. */
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile without -ffast-math or -Ofast: they remove the NaN checks and break the rounding."
#endif

#if defined(SMP_ONE_LANE)
#define SMP_LANES 1
#elif defined(__AVX512F__)
#include <immintrin.h>
#define SMP_LANES 16
#define SMP_X86(name) _mm512_##name##_ps
#elif defined(__AVX2__)
#include <immintrin.h>
#define SMP_LANES 8
#define SMP_X86(name) _mm256_##name##_ps
#elif defined(__SSE2__) && __FLT_EVAL_METHOD__ != 2
#include <emmintrin.h>
#define SMP_LANES 4
#define SMP_X86(name) _mm_##name##_ps
#elif defined(__aarch64__)
#include <arm_neon.h>
#define SMP_LANES 4
#else
#define SMP_LANES 1
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
#define SMP_MANY_REGISTERS 1 /* 32 of them, not 16 */
#else
#define SMP_MANY_REGISTERS 0
#endif

typedef float smp_real __attribute__((vector_size(4 * SMP_LANES), may_alias));
typedef float smp_unaligned __attribute__((vector_size(4 * SMP_LANES), aligned(4), may_alias));
typedef int smp_bits __attribute__((vector_size(4 * SMP_LANES)));
typedef unsigned smp_unsigned __attribute__((vector_size(4 * SMP_LANES)));

#define SMP_FUNCTION static inline __attribute__((always_inline, unused))
#define SMP_DATA static const
#define SMP_LOOP _Pragma("GCC unroll 1")
#define SMP_INFINITY __builtin_inff()
#define SMP_NAN __builtin_nanf("")

SMP_FUNCTION smp_real smp_splat(float x) { return x - (smp_real){0}; }
SMP_FUNCTION float smp_first(smp_real x) { return x[0]; }
SMP_FUNCTION smp_real smp_load(const float *from) { return *(const smp_unaligned *)from; }

#if SMP_LANES == 1
#define SMP_IF(a, op, code, b, x, y) (smp_real){a[0] op b[0] ? x[0] : y[0]}
#elif defined(__AVX512F__)
#define SMP_IF(a, op, code, b, x, y) _mm512_mask_blend_ps(_mm512_cmp_ps_mask(a, b, code), y, x)
#elif defined(__AVX2__)
#define SMP_IF(a, op, code, b, x, y) _mm256_blendv_ps(y, x, _mm256_cmp_ps(a, b, code))
#else
#define SMP_IF(a, op, code, b, x, y) \
    (smp_real)(((a op b) & (smp_bits)x) | (~(a op b) & (smp_bits)y))
#endif

SMP_FUNCTION smp_real smp_if_lt(smp_real a, smp_real b, smp_real x, smp_real y)
{
    return SMP_IF(a, <, _CMP_LT_OQ, b, x, y);
}

SMP_FUNCTION smp_real smp_if_le(smp_real a, smp_real b, smp_real x, smp_real y)
{
    return SMP_IF(a, <=, _CMP_LE_OQ, b, x, y);
}

SMP_FUNCTION smp_real smp_if_eq(smp_real a, smp_real b, smp_real x, smp_real y)
{
    return SMP_IF(a, ==, _CMP_EQ_OQ, b, x, y);
}

/* A NaN in `a` is the result of `max` and `min`. x86 passes on its second argument's. */
#ifdef SMP_X86
SMP_FUNCTION smp_real smp_max(smp_real a, smp_real b) { return SMP_X86(max)(b, a); }
SMP_FUNCTION smp_real smp_min(smp_real a, smp_real b) { return SMP_X86(min)(b, a); }
SMP_FUNCTION smp_real smp_sqrt(smp_real x) { return SMP_X86(sqrt)(x); }
#elif SMP_LANES == 1
SMP_FUNCTION smp_real smp_max(smp_real a, smp_real b) { return smp_if_lt(a, b, b, a); }
SMP_FUNCTION smp_real smp_min(smp_real a, smp_real b) { return smp_if_lt(b, a, b, a); }
SMP_FUNCTION smp_real smp_sqrt(smp_real x)
{
    float root;
#if defined(__arm__) && defined(__ARM_FP) /* the builtin would call libm to set errno */
    __asm__("vsqrt.f32 %0, %1" : "=t"(root) : "t"(x[0]));
#else
    root = __builtin_sqrtf(x[0]);
#endif
    return smp_splat(root);
}
#else
SMP_FUNCTION smp_real smp_max(smp_real a, smp_real b) { return vmaxq_f32(a, b); }
SMP_FUNCTION smp_real smp_min(smp_real a, smp_real b) { return vminq_f32(a, b); }
SMP_FUNCTION smp_real smp_sqrt(smp_real x) { return vsqrtq_f32(x); }
#endif

SMP_FUNCTION smp_real smp_abs(smp_real x) { return (smp_real)((smp_unsigned)x & 0x7fffffffu); }

SMP_FUNCTION smp_real smp_with_sign_of(smp_real x, smp_real size)
{
    return (smp_real)((smp_unsigned)size | ((smp_unsigned)x & 0x80000000u));
}

/* Adding 1.5 * 2^23 rounds a smaller float to an integer, and leaves that in the low bits. */
#define SMP_ROUNDER 12582912.0f

/* The x87 computes with more digits than a float has, and rounds only what it stores. */
SMP_FUNCTION smp_real smp_stored(smp_real x)
{
#if __FLT_EVAL_METHOD__ == 2
    volatile float stored = x[0];
    x = smp_splat(stored);
#endif
    return x;
}

SMP_FUNCTION smp_real smp_floor(smp_real x)
{
#if SMP_LANES >= 8
    return SMP_X86(floor)(x);
#elif SMP_LANES == 4 && defined(__aarch64__)
    return vrndmq_f32(x);
#else
    const smp_real whole = smp_splat(8388608.0f); /* from 2^23 on, every float is an integer */
    const smp_real nearest = smp_with_sign_of(x, smp_stored(smp_abs(x) + whole) - whole);
    return smp_if_lt(smp_abs(x), whole, smp_if_lt(x, nearest, nearest - 1.0f, nearest), x);
#endif
}

/* A table that the robot can replace. `axes` is as in train/table.py. */
typedef struct {
    const float *cells;
    float last, axes[6];
} smp_table;

/* Whatever `number` is, NaN included, the cell that is read lies from 0 to `last`. */
SMP_FUNCTION smp_real smp_read(const float *cells, float last, smp_real number)
{
    const smp_real zero = smp_splat(0.0f);
    const smp_real kept = smp_min(smp_if_lt(zero, number, number, zero), smp_splat(last));
    const smp_bits index = __builtin_convertvector(kept, smp_bits);
#if SMP_LANES == 16
    return _mm512_i32gather_ps((__m512i)index, cells, 4);
#elif SMP_LANES == 8
    return _mm256_i32gather_ps(cells, (__m256i)index, 4);
#else
    smp_real found = zero;
    for (int lane = 0; lane < SMP_LANES; ++lane) found[lane] = cells[index[lane]];
    return found;
#endif
}

/* (-1)^n sin(x - turns * pi), n being in the low bits of `rounded`. Accurate for |x| < 1e4. */
SMP_FUNCTION smp_real smp_reduced_sin(smp_real x, smp_real turns, smp_real rounded)
{
    const smp_real r = ((x - turns * 3.140625f) - turns * 9.67502594e-4f) - turns * 1.50995799e-7f;
    const smp_real s = r * r;
    smp_real p = s * (-1.0f / 39916800) + 1.0f / 362880;
    p = ((p * s - 1.0f / 5040) * s + 1.0f / 120) * s - 1.0f / 6;
    return (smp_real)((smp_unsigned)(r * s * p + r) ^ ((smp_unsigned)rounded << 31));
}

SMP_FUNCTION smp_real smp_sin(smp_real x)
{
    const smp_real rounded = smp_stored(x * 0.318309886f + SMP_ROUNDER);
    return smp_reduced_sin(x, rounded - SMP_ROUNDER, rounded);
}

SMP_FUNCTION smp_real smp_cos(smp_real x)
{
    const smp_real rounded = smp_stored((x * 0.318309886f + 0.5f) + SMP_ROUNDER);
    return smp_reduced_sin(x, (rounded - SMP_ROUNDER) - 0.5f, rounded);
}

/* exp(x) for -87 < x < 88. */
SMP_FUNCTION smp_real smp_exp_in_range(smp_real x)
{
    const smp_real rounded = smp_stored(x * 1.44269504f + SMP_ROUNDER), n = rounded - SMP_ROUNDER;
    const smp_real r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
    smp_real p = (r * (1.0f / 720) + 1.0f / 120) * r + 1.0f / 24;
    p = (((p * r + 1.0f / 6) * r + 0.5f) * r + 1.0f) * r + 1.0f;
    return p * (smp_real)(((smp_unsigned)rounded + 127u) << 23);
}

SMP_FUNCTION smp_real smp_exp(smp_real x)
{
    const smp_real y = smp_if_lt(x, smp_splat(-87.0f), smp_splat(0.0f), smp_exp_in_range(x));
    return smp_if_lt(smp_splat(88.37f), x, smp_splat(SMP_INFINITY), y);
}

SMP_FUNCTION smp_real smp_log(smp_real x)
{
    /* x = m * 2^e, with m between sqrt(1/2) and sqrt(2). */
    const smp_bits e = (smp_bits)((smp_unsigned)x - 0x3f3504f3u) >> 23;
    const smp_real m = (smp_real)((smp_unsigned)x - ((smp_unsigned)e << 23));
    const smp_real r = (m - 1.0f) / (m + 1.0f), s = r * r, zero = smp_splat(0.0f);
    const smp_real p = (((s * (2.0f / 9) + 2.0f / 7) * s + 2.0f / 5) * s + 2.0f / 3) * s + 2.0f;
    smp_real y = __builtin_convertvector(e, smp_real) * 0.693147181f + r * p;
    y = smp_if_lt(x, smp_splat(SMP_INFINITY), y, x);
    y = smp_if_eq(x, zero, smp_splat(-SMP_INFINITY), y);
    return smp_if_lt(x, zero, smp_splat(SMP_NAN), y);
}

SMP_FUNCTION smp_real smp_tanh(smp_real x)
{
    const smp_real size = smp_abs(x), s = x * x;
    const smp_real p = ((s * (62.0f / 2835) - 17.0f / 315) * s + 2.0f / 15) * s - 1.0f / 3;
    const smp_real far = smp_with_sign_of(x, 1.0f - 2.0f / (smp_exp(size + size) + 1.0f));
    return smp_if_lt(size, smp_splat(0.3f), x * s * p + x, far);
}

SMP_FUNCTION smp_real smp_atan(smp_real x)
{
    /* Take 0, pi/4 or pi/2 off the angle, so that the series' argument is within tan(pi/8). */
    const smp_real a = smp_abs(x), one = smp_splat(1.0f);
    const smp_real low = smp_splat(0.41421356f), high = smp_splat(2.41421356f);
    const smp_real top = smp_if_lt(high, a, -one, smp_if_lt(low, a, a - one, a));
    const smp_real bottom = smp_if_lt(high, a, a, smp_if_lt(low, a, a + one, one));
    const smp_real eighths = smp_if_lt(high, a, one + one, smp_if_lt(low, a, one, one - one));
    const smp_real r = top / bottom, s = r * r;
    smp_real p = ((s * (-1.0f / 15) + 1.0f / 13) * s - 1.0f / 11) * s + 1.0f / 9;
    p = ((p * s - 1.0f / 7) * s + 1.0f / 5) * s - 1.0f / 3;
    return smp_with_sign_of(x, eighths * 0.785398163f + (r * s * p + r));
}
