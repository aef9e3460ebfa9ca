/* `LookaheadSearch.roll_out` for many rows, network included. compiled_rollouts.py fills in this
 * template. Each lane of a SIMD vector rolls out one row, and no lane reads another. */
@VECTOR_HEADER@
@LANES_HEADER@

#include <stdlib.h>
#include <string.h>

#define UNROLLED _Pragma("GCC unroll 16")

/* The traced methods of `LookaheadSearch`: ahead, observe and move. */
@FUNCTIONS@

enum {
    INPUTS = @INPUTS@, /* packed inputs, which begin with the state and then the reference */
    STATES = @STATES@,
    REFERENCES = @REFERENCES@,
    CONTROLS = @CONTROLS@,
    CANDIDATE = @CANDIDATE@, /* entries of a candidate */
    LAYERS = @LAYERS@,       /* of the network, whose last is the mean's head */
    MAX_WIDTH = @MAX_WIDTH@, /* the most inputs or padded outputs of any layer */
    WORK = @WORK@,           /* vectors of scratch space that the traced functions need */
    CLOCK = 3,               /* entries of a step's clock: weight, is planned, time */
    /* The network computes BLOCK outputs for each of GROUP vectors of rows at a time. Those twelve
     * sums, three inputs and one weight fill sixteen registers. */
    BLOCK = @BLOCK@,
    GROUP = 3
};

/* The number of features, and then of each layer's outputs. */
@WIDTHS@

/* One vector of rows, on its way along the rollout. */
typedef struct {
    long first_row;
    int lanes; /* that hold a row */
    smp_real inputs[INPUTS];
    smp_real candidate[CANDIDATE];
    smp_real cost;
    smp_real score;
    smp_real breach;
    smp_real activations[2][MAX_WIDTH]; /* layer n reads [n % 2], and writes the other */
} Rows;

/* What `move` returns. */
typedef struct {
    smp_real state[STATES];
    smp_real control[CONTROLS];
    smp_real cost;
    smp_real score;
    smp_real breach;
} Moved;

typedef struct {
    Rows group[GROUP];
    Moved moved;
    smp_real reference[REFERENCES + 1]; /* one spare, since C has no empty arrays */
    smp_real work[WORK];
} Memory;

/* Computes a layer's outputs from `first` on. `weights` has a row of BLOCK biases, and then a row
 * of BLOCK weights for each input. */
SMP_FUNCTION void dense_block(const float *weights, int layer, int first, Rows *group)
{
    const int side = layer % 2;
    smp_real sums[GROUP][BLOCK];
    UNROLLED for (int o = 0; o < BLOCK; ++o)
        UNROLLED for (int g = 0; g < GROUP; ++g) sums[g][o] = smp_splat(weights[o]);
    for (int i = 0; i < widths[layer]; ++i) {
        weights += BLOCK;
        UNROLLED for (int o = 0; o < BLOCK; ++o)
            UNROLLED for (int g = 0; g < GROUP; ++g)
                sums[g][o] += group[g].activations[side][i] * weights[o];
    }
    UNROLLED for (int o = 0; o < BLOCK; ++o)
        UNROLLED for (int g = 0; g < GROUP; ++g)
            group[g].activations[!side][first + o] = sums[g][o];
}

/* Turns the features in `activations[0]` into the raw mean in `activations[LAYERS % 2]`. */
static __attribute__((noinline)) void network(const float *weights, Rows *group)
{
    for (int layer = 0; layer < LAYERS; ++layer) {
        const int outputs = widths[layer + 1];
        for (int first = 0; first < outputs; first += BLOCK) {
            dense_block(weights, layer, first, group);
            weights += (widths[layer] + 1) * BLOCK;
        }
        if (layer == LAYERS - 1) break; /* the head has no SiLU */
        for (int g = 0; g < GROUP; ++g) {
            smp_real *x = group[g].activations[(layer + 1) % 2];
            for (int o = 0; o < outputs; ++o) x[o] = x[o] / (1.0f + smp_exp(-x[o]));
        }
    }
}

/* Rolls out the rows from `start` up to `stop`. `clock` is (steps, CLOCK), and every array after it
 * has the rows as its first axis. `future` is (rows, future_steps, REFERENCES), and `states` is
 * (rows, steps, STATES). Returns 1, or 0 if memory ran out. */
int roll_out(long start, long stop, long steps, long future_steps, const float *weights,
             const float *clock, const float *inputs, const float *future, const float *candidates,
             float *costs, float *scores, float *breaches, float *first_controls, float *states)
{
    Memory *memory = aligned_alloc(_Alignof(Memory), sizeof(Memory));
    if (!memory) return 0;
    Rows *group = memory->group;
    Moved *moved = &memory->moved;

    for (long next_row = start; next_row < stop;) {
        memset(group, 0, sizeof memory->group);
        Rows *end = group; /* past the last vector that holds a row */
        for (; end < group + GROUP && next_row < stop; ++end) {
            end->first_row = next_row;
            end->lanes = stop - next_row < SMP_LANES ? (int)(stop - next_row) : SMP_LANES;
            gather(end->inputs, inputs + next_row * INPUTS, INPUTS, INPUTS, end->lanes);
            gather(end->candidate, candidates + next_row * CANDIDATE, CANDIDATE, CANDIDATE,
                   end->lanes);
            next_row += end->lanes;
        }

        for (long step = 0; step < steps; ++step) {
            const long future_step = step < future_steps ? step : future_steps - 1;
            for (Rows *rows = group; rows < end; ++rows) {
                if (step > 0) {
                    smp_real *reference = rows->inputs + STATES;
                    const long record = rows->first_row * future_steps + future_step;
                    gather(reference, future + record * REFERENCES, REFERENCES,
                           future_steps * REFERENCES, rows->lanes);
                    ahead(rows->inputs, memory->reference, memory->work);
                    memcpy(reference, memory->reference, REFERENCES * sizeof(smp_real));
                }
                observe(rows->inputs, rows->candidate, rows->activations[0], memory->work);
            }
            network(weights, group);
            for (Rows *rows = group; rows < end; ++rows) {
                const long row = rows->first_row;
                move(rows->inputs, rows->activations[LAYERS % 2], rows->candidate,
                     clock + step * CLOCK, (smp_real *)moved, memory->work);
                memcpy(rows->inputs, moved->state, sizeof moved->state);
                rows->cost += moved->cost;
                rows->score += moved->score;
                rows->breach += moved->breach;
                scatter(states + (row * steps + step) * STATES, moved->state, STATES,
                        steps * STATES, rows->lanes);
                if (step == 0)
                    scatter(first_controls + row * CONTROLS, moved->control, CONTROLS, CONTROLS,
                            rows->lanes);
            }
        }

        for (Rows *rows = group; rows < end; ++rows) {
            scatter(costs + rows->first_row, &rows->cost, 1, 1, rows->lanes);
            scatter(scores + rows->first_row, &rows->score, 1, 1, rows->lanes);
            scatter(breaches + rows->first_row, &rows->breach, 1, 1, rows->lanes);
        }
    }
    free(memory);
    return 1;
}
