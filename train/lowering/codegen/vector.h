/* The primitives that generated code is made of, on SIMD vectors, for GCC and Clang.
 *
 * An `smp_real` is SMP_LANES floats, one for each sample, and every function here works on each
 * lane alone. With no SIMD, or with -DSMP_ONE_LANE, a vector is one float. Nothing here calls libm,
 * except for the square root on a CPU that this file does not know. */
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile without -ffast-math or -Ofast: they remove the NaN checks and break the rounding."
#endif

/* Choose the widest vectors that the compiler's flags allow. SMP_X86 names an x86 intrinsic of that
 * width. __FLT_EVAL_METHOD__ is 2 where floats are computed on the x87 unit. */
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

/* Whether the CPU has 32 vector registers rather than 16. */
#if defined(__AVX512F__) || defined(__aarch64__)
#define SMP_MANY_REGISTERS 1
#else
#define SMP_MANY_REGISTERS 0
#endif

/* Vectors of floats, of floats at any float's address, of ints and of unsigned ints. SMP_LANE is one
 * lane of a variable. SMP_CONVERT converts the numbers to another of these types, and SMP_CAST keeps
 * the bits. One lane is a plain number, since GCC would pass a vector of one through memory. */
#if SMP_LANES == 1
typedef float smp_real;
typedef float smp_unaligned;
typedef int smp_bits;
typedef unsigned smp_unsigned;
#define SMP_LANE(x, lane) (&(x))[lane]
#define SMP_CONVERT(type, x) ((type)(x))
#define SMP_CAST(type, x) (((union { __typeof__(x) from; type to; }){x}).to)
#else
typedef float smp_real __attribute__((vector_size(4 * SMP_LANES), may_alias));
typedef float smp_unaligned __attribute__((vector_size(4 * SMP_LANES), aligned(4), may_alias));
typedef int smp_bits __attribute__((vector_size(4 * SMP_LANES)));
typedef unsigned smp_unsigned __attribute__((vector_size(4 * SMP_LANES)));
#define SMP_LANE(x, lane) (x)[lane]
#define SMP_CONVERT(type, x) __builtin_convertvector(x, type)
#define SMP_CAST(type, x) ((type)(x))
#endif

/* Generated code is written with these macros, so that CUDA can define them in its own way. */
#define SMP_FUNCTION static inline __attribute__((always_inline, unused))
#define SMP_DATA static const
#define SMP_LOOP _Pragma("GCC unroll 1")
#define SMP_INFINITY __builtin_inff()
#define SMP_NAN __builtin_nanf("")

/* The bits of a float: a sign, 8 of exponent and 23 of mantissa. */
#define SMP_SIGN_MASK 0x80000000u
#define SMP_MAGNITUDE_MASK 0x7fffffffu
#define SMP_SIGN_SHIFT 31
#define SMP_EXPONENT_SHIFT 23
#define SMP_EXPONENT_BIAS 127u

/* Returns a vector with x in every lane. */
SMP_FUNCTION smp_real smp_splat(float x) { return x - (smp_real){0}; }

/* Returns the first lane. */
SMP_FUNCTION float smp_first(smp_real x) { return SMP_LANE(x, 0); }

/* Loads SMP_LANES consecutive floats, which need not be aligned as a vector. */
SMP_FUNCTION smp_real smp_load(const float *from) { return *(const smp_unaligned *)from; }

/* memmove for a few floats. A microcontroller's memmove takes them a byte at a time. */
SMP_FUNCTION void smp_move(float *to, const float *from, int count)
{
    if ((__UINTPTR_TYPE__)to < (__UINTPTR_TYPE__)from)
        for (int i = 0; i < count; ++i) to[i] = from[i];
    else
        for (int i = count - 1; i >= 0; --i) to[i] = from[i];
}

/* In each lane, `a op b ? x : y`. `code` is AVX's name for the comparison `op`. */
#if SMP_LANES == 1
#define SMP_IF(a, op, code, b, x, y) (a op b ? x : y)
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

/* If `a` is NaN, so are smp_max(a, b) and smp_min(a, b). The x86 instructions pass on a NaN in
 * their second argument, so they get the arguments in reverse. */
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
    __asm__("vsqrt.f32 %0, %1" : "=t"(root) : "t"(x));
#else
    root = __builtin_sqrtf(x);
#endif
    return smp_splat(root);
}
#else /* NEON */
SMP_FUNCTION smp_real smp_max(smp_real a, smp_real b) { return vmaxq_f32(a, b); }
SMP_FUNCTION smp_real smp_min(smp_real a, smp_real b) { return vminq_f32(a, b); }
SMP_FUNCTION smp_real smp_sqrt(smp_real x) { return vsqrtq_f32(x); }
#endif

/* The bits of each float, and the floats that have these bits. */
SMP_FUNCTION smp_unsigned smp_to_bits(smp_real x) { return SMP_CAST(smp_unsigned, x); }
SMP_FUNCTION smp_real smp_from_bits(smp_unsigned bits) { return SMP_CAST(smp_real, bits); }

SMP_FUNCTION smp_real smp_abs(smp_real x)
{
#if SMP_LANES == 1
    return __builtin_fabsf(x);
#else
    return (smp_real)((smp_unsigned)x & SMP_MAGNITUDE_MASK);
#endif
}

/* Returns `magnitude`, which must not be negative, with the sign of x. */
SMP_FUNCTION smp_real smp_with_sign_of(smp_real x, smp_real magnitude)
{
    return smp_from_bits(smp_to_bits(magnitude) | (smp_to_bits(x) & SMP_SIGN_MASK));
}

/* This is 1.5 * 2^23. Adding it to a much smaller float rounds that to an integer n, and leaves n
 * in the low bits of the sum. Subtracting it again gives n as a float. */
#define SMP_ROUNDER 12582912.0f

/* Rounds x to a float's precision, which rounding by addition relies on. The x87 computes with more
 * digits than a float has, and rounds only what it stores. Elsewhere this does nothing. */
SMP_FUNCTION smp_real smp_stored(smp_real x)
{
#if __FLT_EVAL_METHOD__ == 2
    volatile float stored = smp_first(x);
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
    /* From 2^23 on, every float is an integer. So adding 2^23 rounds to the nearest integer, and a
     * larger x is its own floor. */
    const smp_real two_to_23 = smp_splat(8388608.0f);
    const smp_real nearest = smp_with_sign_of(x, smp_stored(smp_abs(x) + two_to_23) - two_to_23);
    return smp_if_lt(smp_abs(x), two_to_23, smp_if_lt(x, nearest, nearest - 1.0f, nearest), x);
#endif
}

/* A 1-D or 2-D lookup table that the robot can replace. */
typedef struct {
    const float *cells; /* in row-major order */
    float last;         /* the number of the last cell */
    float axes[6];      /* for each axis: its origin, its cells per unit, and its last index */
} smp_table;

/* Returns cells[number]. Whatever `number` is, NaN included, it is first clamped to 0 to `last`. */
SMP_FUNCTION smp_real smp_read(const float *cells, float last, smp_real number)
{
    const smp_real zero = smp_splat(0.0f);
    const smp_real clamped = smp_min(smp_if_lt(zero, number, number, zero), smp_splat(last));
    const smp_bits index = SMP_CONVERT(smp_bits, clamped);
#if SMP_LANES == 16
    return _mm512_i32gather_ps((__m512i)index, cells, 4);
#elif SMP_LANES == 8
    return _mm256_i32gather_ps(cells, (__m256i)index, 4);
#else
    smp_real values = zero;
    for (int lane = 0; lane < SMP_LANES; ++lane) SMP_LANE(values, lane) = cells[SMP_LANE(index, lane)];
    return values;
#endif
}

/* The functions below reduce their argument to a small `r`, and then evaluate a Taylor polynomial
 * `p` in r or r^2 by Horner's rule. A constant that is split in parts has a first part with few
 * digits, whose product with an integer is exact, so that the reduction loses little precision. */
#define SMP_PI_PART_1 3.140625f
#define SMP_PI_PART_2 9.67502594e-4f
#define SMP_PI_PART_3 1.50995799e-7f
#define SMP_ONE_OVER_PI 0.318309886f
#define SMP_PI_OVER_4 0.785398163f
#define SMP_LN2 0.693147181f
#define SMP_LN2_PART_1 0.693359375f
#define SMP_LN2_EXCESS 2.12194440e-4f /* SMP_LN2_PART_1 - ln 2 */
#define SMP_ONE_OVER_LN2 1.44269504f

/* Returns (-1)^n sin(x - half_turns * pi), where `rounded` is n + SMP_ROUNDER. It is accurate for
 * |x| < 1e4. */
SMP_FUNCTION smp_real smp_reduced_sin(smp_real x, smp_real half_turns, smp_real rounded)
{
    const smp_real r = ((x - half_turns * SMP_PI_PART_1) - half_turns * SMP_PI_PART_2)
                       - half_turns * SMP_PI_PART_3;
    const smp_real r2 = r * r;
    /* sin r = r - r^3/3! + r^5/5! - ... - r^11/11! */
    smp_real p = r2 * (-1.0f / 39916800) + 1.0f / 362880;
    p = ((p * r2 - 1.0f / 5040) * r2 + 1.0f / 120) * r2 - 1.0f / 6;
    /* The lowest bit of n, moved to the sign's place, negates the result if n is odd. */
    return smp_from_bits(smp_to_bits(r * r2 * p + r) ^ (smp_to_bits(rounded) << SMP_SIGN_SHIFT));
}

/* sin x = (-1)^n sin(x - n pi), with n = round(x / pi). */
SMP_FUNCTION smp_real smp_sin(smp_real x)
{
    const smp_real rounded = smp_stored(x * SMP_ONE_OVER_PI + SMP_ROUNDER);
    return smp_reduced_sin(x, rounded - SMP_ROUNDER, rounded);
}

/* cos x = (-1)^n sin(x - (n - 1/2) pi), with n = round(x / pi + 1/2). */
SMP_FUNCTION smp_real smp_cos(smp_real x)
{
    const smp_real rounded = smp_stored((x * SMP_ONE_OVER_PI + 0.5f) + SMP_ROUNDER);
    return smp_reduced_sin(x, (rounded - SMP_ROUNDER) - 0.5f, rounded);
}

/* exp x = 2^n exp(r), with n = round(x / ln 2) and r = x - n ln 2. It needs -87 < x < 88. */
SMP_FUNCTION smp_real smp_exp_in_range(smp_real x)
{
    const smp_real rounded = smp_stored(x * SMP_ONE_OVER_LN2 + SMP_ROUNDER);
    const smp_real n = rounded - SMP_ROUNDER;
    const smp_real r = (x - n * SMP_LN2_PART_1) + n * SMP_LN2_EXCESS;
    /* exp r = 1 + r + r^2/2! + ... + r^6/6! */
    smp_real p = (r * (1.0f / 720) + 1.0f / 120) * r + 1.0f / 24;
    p = (((p * r + 1.0f / 6) * r + 0.5f) * r + 1.0f) * r + 1.0f;
    /* 2^n is made by writing n into a float's exponent. */
    return p * smp_from_bits((smp_to_bits(rounded) + SMP_EXPONENT_BIAS) << SMP_EXPONENT_SHIFT);
}

/* Beyond these arguments 2^n soon leaves the range of a float, so exp is taken as 0 or infinity. */
#define SMP_EXP_UNDERFLOW (-87.0f)
#define SMP_EXP_OVERFLOW 88.37f

SMP_FUNCTION smp_real smp_exp(smp_real x)
{
    const smp_real y =
        smp_if_lt(x, smp_splat(SMP_EXP_UNDERFLOW), smp_splat(0.0f), smp_exp_in_range(x));
    return smp_if_lt(smp_splat(SMP_EXP_OVERFLOW), x, smp_splat(SMP_INFINITY), y);
}

#define SMP_SQRT_HALF_BITS 0x3f3504f3u /* the float sqrt(1/2) */

/* log x = e ln 2 + log m, where x = m * 2^e and m is between sqrt(1/2) and sqrt(2). */
SMP_FUNCTION smp_real smp_log(smp_real x)
{
    const smp_bits e = (smp_bits)(smp_to_bits(x) - SMP_SQRT_HALF_BITS) >> SMP_EXPONENT_SHIFT;
    const smp_real m = smp_from_bits(smp_to_bits(x) - ((smp_unsigned)e << SMP_EXPONENT_SHIFT));
    /* log m = 2 (r + r^3/3 + ... + r^9/9) */
    const smp_real r = (m - 1.0f) / (m + 1.0f);
    const smp_real r2 = r * r;
    const smp_real zero = smp_splat(0.0f);
    const smp_real p = (((r2 * (2.0f / 9) + 2.0f / 7) * r2 + 2.0f / 5) * r2 + 2.0f / 3) * r2 + 2.0f;
    smp_real y = SMP_CONVERT(smp_real, e) * SMP_LN2 + r * p;
    y = smp_if_lt(x, smp_splat(SMP_INFINITY), y, x); /* infinity and NaN are their own logarithms */
    y = smp_if_eq(x, zero, smp_splat(-SMP_INFINITY), y);
    return smp_if_lt(x, zero, smp_splat(SMP_NAN), y);
}

#define SMP_TANH_SERIES_LIMIT 0.3f /* below this magnitude, tanh is its Taylor polynomial */

/* tanh |x| = 1 - 2 / (exp(2 |x|) + 1), except near zero, where that subtraction loses digits. */
SMP_FUNCTION smp_real smp_tanh(smp_real x)
{
    const smp_real magnitude = smp_abs(x);
    const smp_real x2 = x * x;
    const smp_real p = ((x2 * (62.0f / 2835) - 17.0f / 315) * x2 + 2.0f / 15) * x2 - 1.0f / 3;
    const smp_real from_exp =
        smp_with_sign_of(x, 1.0f - 2.0f / (smp_exp(magnitude + magnitude) + 1.0f));
    return smp_if_lt(magnitude, smp_splat(SMP_TANH_SERIES_LIMIT), x * x2 * p + x, from_exp);
}

/* With a = |x|, atan a = k pi/4 + atan r. The choice of k keeps |r| within tan(pi/8):
 *
 *     a up to tan(pi/8):      k = 0 and r = a
 *     a up to tan(3 pi/8):    k = 1 and r = (a - 1) / (a + 1)
 *     any larger a:           k = 2 and r = -1 / a */
SMP_FUNCTION smp_real smp_atan(smp_real x)
{
    const smp_real a = smp_abs(x);
    const smp_real one = smp_splat(1.0f);
    const smp_real low = smp_splat(0.41421356f);  /* tan(pi/8) */
    const smp_real high = smp_splat(2.41421356f); /* tan(3 pi/8) */
    const smp_real numerator = smp_if_lt(high, a, -one, smp_if_lt(low, a, a - one, a));
    const smp_real denominator = smp_if_lt(high, a, a, smp_if_lt(low, a, a + one, one));
    const smp_real k = smp_if_lt(high, a, one + one, smp_if_lt(low, a, one, one - one));
    const smp_real r = numerator / denominator;
    const smp_real r2 = r * r;
    /* atan r = r - r^3/3 + r^5/5 - ... - r^15/15 */
    smp_real p = ((r2 * (-1.0f / 15) + 1.0f / 13) * r2 - 1.0f / 11) * r2 + 1.0f / 9;
    p = ((p * r2 - 1.0f / 7) * r2 + 1.0f / 5) * r2 - 1.0f / 3;
    return smp_with_sign_of(x, k * SMP_PI_OVER_4 + (r * r2 * p + r));
}
