#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=fast") /* -std=c11 turns fused multiply-add off */
#ifdef __arm__ /* a small core pays for each turn of a loop, so short ones are written out */
#pragma GCC optimize("peel-loops")
#endif
#endif

@VECTOR_HEADER@
enum {
    STATES = @STATES@,
    REFERENCES = @REFERENCES@,
    PARAMETERS = @PARAMETERS@,
    CONTROLS = @CONTROLS@,
    OUTPUTS = @OUTPUTS@,
    FUNCTIONS = OUTPUTS - STATES,

    /* The places in the controller's packed inputs, which begin with the state. */
    FIRST_REFERENCE = STATES,
    FIRST_PARAMETER = FIRST_REFERENCE + REFERENCES,
    LOWER_BOUNDS = FIRST_PARAMETER + PARAMETERS,
    UPPER_BOUNDS = LOWER_BOUNDS + CONTROLS,
    INPUTS = UPPER_BOUNDS + CONTROLS + 1,

    /* The filter holds the states, the learnt parameters, the delay and the disturbances. */
    MAX_SIZE = STATES + PARAMETERS + 1 + STATES,
    QUEUE = @QUEUE@,
    WORK = @WORK@, /* vectors of scratch space for the generated functions */
    ALIGNMENT = 64 /* bytes in the widest vector */
};

@CONSTANTS@

typedef @PREFIX@_feedback_design Design;

SMP_DATA float safe_control[CONTROLS] = {
    @SAFE_CONTROL@};
SMP_DATA float control_ranges[CONTROLS] = {
    @CONTROL_RANGES@};
SMP_DATA float lane_numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
/* What the tables hold, for a loop that is given none. */
@TABLE_CELLS@SMP_DATA smp_table initial_tables[] = {
    @INITIAL_TABLES@};

/* The functions that were generated from the problem. Each takes its input arrays, its output,
 * scratch space and the tables. A gradient is that of the sum of the results, each times its seed.
 *
 *     dynamics            inputs, control, dt       -> the next state
 *     dynamics_gradient   inputs, control, dt, seed -> by the state, the parameters and the control
 *     sense               state, parameters         -> the sensor functions
 *     sense_gradient      state, parameters, seed   -> by the state and the parameters */
@FUNCTIONS@
SMP_FUNCTION float magnitude(float x) { return __builtin_fabsf(x); }
SMP_FUNCTION float square_root(float x) { return smp_first(smp_sqrt(smp_splat(x))); }
SMP_FUNCTION float smaller(float a, float b) { return a < b ? a : b; }
SMP_FUNCTION float larger(float a, float b) { return a > b ? a : b; }
SMP_FUNCTION float clip(float x, float low, float high) { return x < low ? low : smaller(high, x); }
SMP_FUNCTION int is_finite(float x) { return magnitude(x) < SMP_INFINITY; }

/* x less its nearest whole number of turns. A turn of 0 changes nothing. */
SMP_FUNCTION float wrap(float x, float turn)
{
    if (turn == 0.0f || magnitude(x) <= 0.5f * turn) return x;
    return x - turn * smp_first(smp_floor(smp_splat(x / turn + 0.5f)));
}
