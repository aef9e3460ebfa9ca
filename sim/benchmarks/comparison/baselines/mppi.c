/* Full-horizon MPPI on a problem's generated dynamics, vectorised like the product's own step.
 *
 * One call samples noise sequences eps[k] around the plan U, rolls each out to a cost J[k], and sets
 *
 *     U <- U + sum_k w[k] eps[k],  with w = softmax(-J / temperature).
 *
 * Samples come in antithetic pairs, U + eps and U - eps. An `smp_real` is a SIMD vector that holds
 * one value for each of SMP_LANES samples, and a tile is TILE such vectors that are rolled out
 * together. The even vectors of a tile add the noise, and the odd ones subtract it.
 *
 * This file is a template: mppi_source.py replaces the names between at signs. mppi.py calls it.
 */
#include <stdlib.h>
#include <string.h>

#if defined(__GNUC__) && !defined(__clang__)
/* GCC's temporary expression replacement would undo the interleaving in `advance`. */
#pragma GCC optimize("no-tree-ter")
#endif

@VECTOR_HEADER@
enum {
    STATES = @STATES@,
    CONTROLS = @CONTROLS@,
    INPUTS = @INPUTS@, /* state, reference, parameters, control bounds and temperature */
    SAMPLE = STATES + CONTROLS, /* what `advance` reads: a state, then a control */
    RESULT = STATES + 1, /* what it writes: the next state, then the stage cost */
    PREPARED = @PREPARED@, /* values of a step that are the same for all samples */
    TILE = @TILE@,
    COPIES = @COPIES@ /* vectors that one call of `advance` handles */
};

#define MIN_EXPONENT (-40.0f) /* a weight below exp(MIN_EXPONENT) counts as zero */
#define NO_NOISE (-1)         /* for `roll_out`: a negative index, which no pair has */

/* Generated from the problem:
 *   prepare(inputs, out, work)             the PREPARED values of one step
 *   advance(prepared, sample, out, work)   the dynamics and the stage cost
 *   constrain(inputs, control, out, work)  the control, within its limits
 */
@FUNCTIONS@
/* `_Solver` in mppi.py mirrors this. */
typedef struct {
    int horizon;
    int pairs;        /* of samples: a multiple of SMP_LANES * TILE / 2 */
    int table_length; /* of each row of `noise` */
    float temperature;
    /* Along the horizon, eps[t] = correlation * eps[t - 1] + innovation * deviation * draw. */
    float correlation;
    float innovation;       /* sqrt(1 - correlation^2), which keeps the variance constant */
    const float *inputs;    /* (horizon, INPUTS); the first row holds the present state */
    const float *noise;     /* (CONTROLS, table_length) standard normal draws */
    const int *windows;     /* (horizon): where each step starts to read the noise */
    const float *deviation; /* (CONTROLS) */
    float *plan;            /* (horizon, CONTROLS): read, and replaced by the better plan */
    float *path;            /* (horizon, STATES): output, the states that the plan leads to */
    float *costs;           /* (2, pairs): scratch, for each pair's two costs and then its weight */
    float *prepared;        /* (horizon, PREPARED): scratch */
    float *control;         /* (CONTROLS): output, the plan's first control */
} Solver;

const int mppi_prepared = PREPARED; /* so that the caller can allocate `prepared` */
static _Thread_local smp_real work[@WORK@];

/* The draws for one control at one step of the horizon, one for each pair. */
SMP_FUNCTION const float *draws(const Solver *solver, int step, int control)
{
    return solver->noise + (size_t)control * solver->table_length + solver->windows[step];
}

/* The first step has no earlier noise to be correlated with, so it takes the whole draw. */
SMP_FUNCTION float innovation_at(const Solver *solver, int step)
{
    return step ? solver->innovation : 1.0f;
}

/* Replaces each state of a tile by its next state, and adds the stage cost to `total_cost`. */
static void advance_tile(const float *prepared, smp_real *samples, smp_real *total_cost)
{
    smp_real results[TILE * RESULT];
    SMP_LOOP for (int k = 0; k < TILE; k += COPIES)
        advance(prepared, samples + k * SAMPLE, results + k * RESULT, work);
    for (int k = 0; k < TILE; ++k) {
        for (int i = 0; i < STATES; ++i)
            samples[k * SAMPLE + i] = results[k * RESULT + i];
        total_cost[k] += results[k * RESULT + STATES];
    }
}

/* Rolls out the tile that starts at `first_pair`, and writes its TILE vectors of costs.
 * With NO_NOISE it rolls out the plan itself, and keeps the states in `path`. */
static void roll_out(const Solver *solver, int first_pair, smp_real *total_cost)
{
    const int noisy = first_pair >= 0;
    smp_real samples[TILE * SAMPLE];
    smp_real eps[TILE / 2][CONTROLS] = {0};
    for (int k = 0; k < TILE; ++k) {
        total_cost[k] = smp_splat(0.0f);
        for (int i = 0; i < STATES; ++i)
            samples[k * SAMPLE + i] = smp_splat(solver->inputs[i]);
    }
    for (int step = 0; step < solver->horizon; ++step) {
        const float innovation = innovation_at(solver, step);
        const float *plan = solver->plan + step * CONTROLS;
        for (int k = 0; k < TILE / 2; ++k) {
            for (int i = 0; i < CONTROLS; ++i) {
                if (noisy) {
                    const smp_real draw =
                        smp_load(draws(solver, step, i) + first_pair + k * SMP_LANES);
                    eps[k][i] = eps[k][i] * solver->correlation +
                                draw * (innovation * solver->deviation[i]);
                }
                samples[2 * k * SAMPLE + STATES + i] = plan[i] + eps[k][i];
                samples[(2 * k + 1) * SAMPLE + STATES + i] = plan[i] - eps[k][i];
            }
        }
        advance_tile(solver->prepared + step * PREPARED, samples, total_cost);
        if (!noisy) {
            for (int i = 0; i < STATES; ++i)
                solver->path[step * STATES + i] = smp_first(samples[i]);
        }
    }
}

/* Fills `costs` for all samples, with infinity for any that is not finite. Returns the lowest. */
static float score_samples(const Solver *solver)
{
    const smp_real infinity = smp_splat(SMP_INFINITY);
    smp_real lowest_by_lane = infinity;
    for (int first_pair = 0; first_pair < solver->pairs; first_pair += TILE / 2 * SMP_LANES) {
        smp_real total_cost[TILE];
        roll_out(solver, first_pair, total_cost);
        for (int k = 0; k < TILE; ++k) {
            const int side = k % 2;
            const int pair = first_pair + k / 2 * SMP_LANES;
            const smp_real cost =
                smp_if_lt(smp_abs(total_cost[k]), infinity, total_cost[k], infinity);
            *(smp_unaligned *)(solver->costs + side * solver->pairs + pair) = cost;
            lowest_by_lane = smp_min(lowest_by_lane, cost);
        }
    }
    float lowest = smp_first(lowest_by_lane);
    for (int lane = 1; lane < SMP_LANES; ++lane)
        lowest = SMP_LANE(lowest_by_lane, lane) < lowest ? SMP_LANE(lowest_by_lane, lane) : lowest;
    return lowest;
}

/* Gives each sample the weight exp((lowest_cost - cost) / temperature), and returns their sum.
 * The two samples of a pair have opposite noise, so only the difference of their weights matters.
 * That replaces the first row of `costs`. */
static float weigh_samples(const Solver *solver, float lowest_cost)
{
    const smp_real zero = smp_splat(0.0f);
    smp_real sum_by_lane = zero;
    for (int pair = 0; pair < solver->pairs; pair += SMP_LANES) {
        smp_real weight[2];
        for (int side = 0; side < 2; ++side) {
            const smp_real cost = smp_load(solver->costs + side * solver->pairs + pair);
            const smp_real exponent = (lowest_cost - cost) / solver->temperature;
            weight[side] =
                smp_if_lt(smp_splat(MIN_EXPONENT), exponent, smp_exp_in_range(exponent), zero);
        }
        sum_by_lane += weight[0] + weight[1];
        *(smp_unaligned *)(solver->costs + pair) = weight[0] - weight[1];
    }
    float sum = 0.0f;
    for (int lane = 0; lane < SMP_LANES; ++lane)
        sum += SMP_LANE(sum_by_lane, lane);
    return sum;
}

/* Adds the weighted mean of the noise to the plan. The noise is linear in the draws, so it need not
 * be stored: the draws are averaged first, and the mean then goes through the same recursion. */
static void update_plan(const Solver *solver, float weight_sum)
{
    const float *pair_weights = solver->costs;
    float mean_eps[CONTROLS] = {0};
    for (int step = 0; step < solver->horizon; ++step) {
        for (int i = 0; i < CONTROLS; ++i) {
            smp_real weighted = smp_splat(0.0f);
            for (int pair = 0; pair < solver->pairs; pair += SMP_LANES)
                weighted += smp_load(pair_weights + pair) * smp_load(draws(solver, step, i) + pair);
            mean_eps[i] *= solver->correlation;
            const float scale = innovation_at(solver, step) * solver->deviation[i] / weight_sum;
            for (int lane = 0; lane < SMP_LANES; ++lane)
                mean_eps[i] += scale * SMP_LANE(weighted, lane);
            solver->plan[step * CONTROLS + i] += mean_eps[i];
        }
    }
}

/* A plan that is left outside its limits winds up there, where no sample changes the cost. */
static void constrain_plan(const Solver *solver)
{
    for (int step = 0; step < solver->horizon; ++step) {
        float *control = solver->plan + step * CONTROLS;
        float unconstrained[CONTROLS];
        memcpy(unconstrained, control, sizeof unconstrained);
        constrain(solver->inputs + step * INPUTS, unconstrained, control, work);
    }
}

/* Improves the plan once. Returns 1, or 0 if no sample had a finite cost. */
int mppi_solve(const Solver *solver)
{
    for (int step = 0; step < solver->horizon; ++step)
        prepare(solver->inputs + step * INPUTS, solver->prepared + step * PREPARED, work);
    const float lowest_cost = score_samples(solver);
    if (lowest_cost == SMP_INFINITY)
        return 0;
    const float weight_sum = weigh_samples(solver, lowest_cost);
    update_plan(solver, weight_sum);
    constrain_plan(solver);
    memcpy(solver->control, solver->plan, CONTROLS * sizeof(float));

    smp_real unused_cost[TILE];
    roll_out(solver, NO_NOISE, unused_cost);
    return 1;
}
