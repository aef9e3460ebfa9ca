/* Full-horizon MPPI on a problem's generated dynamics, vectorised like the product's own step. */
#include <stdlib.h>
#include <string.h>

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-tree-ter")
#endif

@VECTOR_HEADER@
enum {
    STATES = @STATES@,
    CONTROLS = @CONTROLS@,
    INPUTS = @INPUTS@,
    SAMPLE = STATES + CONTROLS,
    PREPARED = @PREPARED@,
    TILE = @TILE@,
    COPIES = @COPIES@
};

@FUNCTIONS@
typedef struct {
    int horizon, pairs, table_length; /* pairs of samples: a multiple of 16 * TILE / 2 */
    float temperature, memory, fresh; /* the noise is memory * its last value + fresh * a draw */
    const float *inputs;              /* (horizon, INPUTS); the first row holds the state */
    const float *noise;               /* (CONTROLS, table_length) */
    const int *windows;               /* (horizon): where each step reads the noise */
    const float *deviation;           /* (CONTROLS) */
    float *plan;                      /* (horizon, CONTROLS) */
    float *path;                      /* (horizon, STATES): where the plan leads */
    float *costs, *prepared;          /* (2, pairs) and (horizon, PREPARED) */
    float *control;                   /* (CONTROLS) */
} Solver;

const int mppi_prepared = PREPARED;
static _Thread_local smp_real work[@WORK@];

SMP_FUNCTION const float *draws(const Solver *s, int step, int control)
{
    return s->noise + (size_t)control * s->table_length + s->windows[step];
}

/* One step of TILE vectors of samples. Each holds a state and a control, and gets its next state. */
static void move(const float *prepared, smp_real *sample, smp_real *total)
{
    smp_real next[TILE * (STATES + 1)];
    SMP_LOOP for (int k = 0; k < TILE; k += COPIES)
        advance(prepared, sample + k * SAMPLE, next + k * (STATES + 1), work);
    for (int k = 0; k < TILE; ++k) {
        for (int i = 0; i < STATES; ++i) sample[k * SAMPLE + i] = next[k * (STATES + 1) + i];
        total[k] += next[k * (STATES + 1) + STATES];
    }
}

/* With `first` negative there is no noise, and the states are kept as the path. */
static void roll_out(const Solver *s, int first, smp_real *total)
{
    smp_real sample[TILE * SAMPLE], offset[TILE / 2][CONTROLS] = {{{0}}};
    for (int k = 0; k < TILE; ++k) {
        total[k] = smp_splat(0.0f);
        for (int i = 0; i < STATES; ++i) sample[k * SAMPLE + i] = smp_splat(s->inputs[i]);
    }
    for (int step = 0; step < s->horizon; ++step) {
        const float fresh = step ? s->fresh : 1.0f, *plan = s->plan + step * CONTROLS;
        for (int k = 0; k < TILE / 2; ++k)
            for (int i = 0; i < CONTROLS; ++i) {
                if (first >= 0) {
                    const smp_real drawn = smp_load(draws(s, step, i) + first + k * SMP_LANES);
                    offset[k][i] = offset[k][i] * s->memory + drawn * (fresh * s->deviation[i]);
                }
                sample[2 * k * SAMPLE + STATES + i] = plan[i] + offset[k][i];
                sample[(2 * k + 1) * SAMPLE + STATES + i] = plan[i] - offset[k][i];
            }
        move(s->prepared + step * PREPARED, sample, total);
        for (int i = 0; first < 0 && i < STATES; ++i) s->path[step * STATES + i] = sample[i][0];
    }
}

/* Improves the plan. Returns 0 if no sample had a finite cost. */
int mppi_solve(const Solver *s)
{
    const smp_real infinity = smp_splat(SMP_INFINITY), zero = smp_splat(0.0f);
    smp_real total[TILE], best = infinity, sum = zero;
    for (int step = 0; step < s->horizon; ++step)
        prepare(s->inputs + step * INPUTS, s->prepared + step * PREPARED, work);
    for (int first = 0; first < s->pairs; first += TILE / 2 * SMP_LANES) {
        roll_out(s, first, total);
        for (int k = 0; k < TILE; ++k) {
            const smp_real cost = smp_if_lt(smp_abs(total[k]), infinity, total[k], infinity);
            *(smp_unaligned *)(s->costs + k % 2 * s->pairs + first + k / 2 * SMP_LANES) = cost;
            best = smp_min(best, cost);
        }
    }
    float lowest = best[0], weights = 0.0f, shift[CONTROLS] = {0};
    for (int lane = 1; lane < SMP_LANES; ++lane) lowest = best[lane] < lowest ? best[lane] : lowest;
    if (lowest == SMP_INFINITY) return 0;

    for (int first = 0; first < s->pairs; first += SMP_LANES) {
        smp_real weight[2];
        for (int side = 0; side < 2; ++side) {
            const smp_real x = (lowest - smp_load(s->costs + side * s->pairs + first)) / s->temperature;
            weight[side] = smp_if_lt(smp_splat(-40.0f), x, smp_exp_in_range(x), zero);
        }
        sum += weight[0] + weight[1];
        *(smp_unaligned *)(s->costs + first) = weight[0] - weight[1];
    }
    for (int lane = 0; lane < SMP_LANES; ++lane) weights += sum[lane];
    for (int step = 0; step < s->horizon; ++step)
        for (int i = 0; i < CONTROLS; ++i) {
            smp_real mean = zero;
            for (int first = 0; first < s->pairs; first += SMP_LANES)
                mean += smp_load(s->costs + first) * smp_load(draws(s, step, i) + first);
            shift[i] *= s->memory;
            const float scale = (step ? s->fresh : 1.0f) * s->deviation[i] / weights;
            for (int lane = 0; lane < SMP_LANES; ++lane) shift[i] += scale * mean[lane];
            s->plan[step * CONTROLS + i] += shift[i];
        }
    /* A plan that is left outside its limits winds up there, where no sample changes the cost. */
    for (int step = 0; step < s->horizon; ++step) {
        float wanted[CONTROLS];
        memcpy(wanted, s->plan + step * CONTROLS, sizeof wanted);
        constrain(s->inputs + step * INPUTS, wanted, s->plan + step * CONTROLS, work);
    }
    memcpy(s->control, s->plan, CONTROLS * sizeof(float));
    roll_out(s, -1, total);
    return 1;
}
