/* A training rollout and its reverse pass, as train/optim/rollout.py defines them. source.py fills
 * this in, and compiled_rollout.py calls it.
 *
 * Episodes run in groups of GROUP, with one episode in each SIMD lane of the group's VECTORS
 * vectors. The forward pass writes a tape, which has one row for each step and vector. The backward
 * pass reads it in reverse, and leaves each layer's delta in it. The weights' gradient is then a
 * product of whole columns of the tape. No sum ever depends on which thread ran a group. */
#include <string.h>

@VECTOR_HEADER@

#define UNROLL _Pragma("GCC unroll 32")

static const float TEMPERATURE = @TEMPERATURE@;
static const float COST_SCALE = @COST_SCALE@;
static const float MAX_GRADIENT_RATIO = @MAX_GRADIENT_RATIO@;
static const float MIN_GRADIENT_NORM = @MIN_GRADIENT_NORM@;

enum {
    GROUP = @GROUP@,
    VECTORS = GROUP / SMP_LANES,
    STATES = @STATES@,
    REFERENCES = @REFERENCES@,
    CONTROLS = @CONTROLS@,
    CONSTANTS = @CONSTANTS@,
    DRAWS = @DRAWS@,
    SAMPLES = @SAMPLES@,
    PAIRS = SAMPLES / 2,
    HEADS = @HEADS@, /* the outputs of all the network's heads */
    LAYERS = @LAYERS@,
    WEIGHTS = @WEIGHTS@,
    PROPOSAL = @PROPOSAL@,
    SHARED_WITH_GRADIENT = @SHARED_WITH_GRADIENT@, /* the first of the values that scores share */
    HAS_REFERENCE_CODE = @HAS_REFERENCE_CODE@, /* whether `reference_at` was compiled */
    EPISODE_DATA = @EPISODE_DATA@, /* the entries that it may read of each episode */
    MEMORY_SIZE = @MEMORY_SIZE@, /* the entries that it hands from one step to the next */

    /* The places in a row of the tape. */
    VARYING = 0, /* the state, and then the reference */
    VARYING_SIZE = STATES + REFERENCES,
    MEMORY = VARYING_SIZE,
    GIVEN = MEMORY + MEMORY_SIZE,
    CONTROL = GIVEN + CONSTANTS + DRAWS,
    SAMPLE_WEIGHTS = CONTROL + CONTROLS,
    FEATURES = SAMPLE_WEIGHTS + SAMPLES, /* the hidden layers follow */
    RAW = FEATURES + @RAW_AFTER_FEATURES@,
    ROW = (RAW + HEADS) | 1, /* odd, so that rows do not compete for the same sets of the cache */

    PACKED_ROWS = 128, /* the rows in one product for the weights' gradient */
    PACKED_STRIDE = PACKED_ROWS + 1
};

/* An array of the caller's, with the shape (episodes, steps, entries). A stride may be 0. */
typedef struct {
    float *data;
    long episode_stride;
    long step_stride;
} Array;

enum { FORWARD = 1, BACKWARD = 2, WEIGHTS_GRADIENT = 4 };

/* The work of one call. library.py has the same struct. */
typedef struct {
    long passes;     /* the sum of those to run */
    long episodes;
    long steps;
    long first_step; /* the passes cover the steps from this one */
    long end_step;   /* up to, but not including, this one */
    long tape_steps; /* a tape keeps so many steps, and then starts again */
    long parts;      /* part p is the groups p, p + parts, ... Each has a gradient of its own */
    long next_part;  /* the first that no thread has taken */
    const float *weights;
    float *gradients; /* (parts, WEIGHTS) */
    smp_real *tapes;  /* one for each group, or NULL if each thread uses its own in turn */
    Array start, constants, draws, references, episode_data;
    Array noise; /* its data is NULL if the policy's mean is applied */
    Array states, costs, penalties;
    Array by_state, by_reference; /* the gradients between steps, if the caller takes part */
} Job;

/* One thread's working memory. */
typedef struct {
    smp_real work[@WORK@];
    smp_real out[@LARGEST_OUTPUT@];
    smp_real noise[PAIRS * CONTROLS + 1];
    smp_real offsets[SAMPLES][CONTROLS];
    smp_real proposal[PROPOSAL];
    smp_real by_proposal[PROPOSAL];
    smp_real by_score[SHARED_WITH_GRADIENT + CONTROLS];
    smp_real by_varying[VECTORS][VARYING_SIZE + MEMORY_SIZE + 1]; /* and then by the memory */
    smp_real by_features[VECTORS * ROW];
    smp_real packed_inputs[@WIDEST@ + 4][PACKED_STRIDE];
    smp_real packed_deltas[4][PACKED_STRIDE];
} Scratch;

/* Like smp_read, but each lane reads its own episode's cells. */
SMP_FUNCTION smp_real smp_read_own(const smp_real *cells, float last, smp_real number)
{
    const smp_real zero = smp_splat(0.0f);
    const smp_real kept = smp_min(smp_if_lt(zero, number, number, zero), smp_splat(last));
    const smp_bits index = SMP_CONVERT(smp_bits, kept);
    smp_real found = zero;
    for (int lane = 0; lane < SMP_LANES; ++lane)
        SMP_LANE(found, lane) = SMP_LANE(cells[SMP_LANE(index, lane)], lane);
    return found;
}

@NETWORK@

/* The functions of train/optim/training_step.py. Each `_gradient` takes a seed, which is the
 * gradient by its function's result. It gives the gradients by the first and the third argument. */
#undef SMP_FUNCTION
#define SMP_FUNCTION static __attribute__((noinline, unused))
@FUNCTIONS@
typedef void Function(const smp_real *, const smp_real *, const smp_real *, const smp_real *seed,
    smp_real *out, smp_real *work);

/* `reference_at` for each step. From the state and the memory, it gives the reference and the next
 * memory. Its gradient is by the state and the memory. */
typedef void ReferenceFunction(const smp_real *varying, const smp_real *memory,
    const smp_real *episode_data, const float *numbers, const smp_real *seed, smp_real *out,
    smp_real *work);
static const struct {
    ReferenceFunction *value;
    ReferenceFunction *gradient;
    int numbers; /* where this step's own constants start */
} reference_steps[] = {
    @REFERENCE_STEPS@};
@REFERENCE_NUMBERS@
@MPPI_LAYER@

typedef struct {
    const Job *job;
    int count;            /* of real episodes. The lanes after them repeat the first */
    long episodes[GROUP];
    smp_real *episode_data;
    smp_real *tape;
} Group;

static smp_real *step_rows(const Group *g, long step)
{
    return g->tape + step % g->job->tape_steps * VECTORS * ROW;
}

static float *entries(const Group *g, const Array *array, int member, long step)
{
    return array->data + g->episodes[member] * array->episode_stride + step * array->step_stride;
}

/* Copy `count` entries of each of vector v's episodes from an array into the lanes. */
static void load(const Group *g, int v, const Array *array, long step, int count, smp_real *to)
{
    for (int lane = 0; lane < SMP_LANES; ++lane) {
        const float *from = entries(g, array, v * SMP_LANES + lane, step);
        for (int i = 0; i < count; ++i) ((float *)to)[i * SMP_LANES + lane] = from[i];
    }
}

static void store(const Group *g, int v, const smp_real *from, int count, const Array *array, long step)
{
    for (int lane = 0; lane < SMP_LANES && v * SMP_LANES + lane < g->count; ++lane) {
        float *to = entries(g, array, v * SMP_LANES + lane, step);
        for (int i = 0; i < count; ++i) to[i] = ((const float *)from)[i * SMP_LANES + lane];
    }
}

static void copy(smp_real *to, const smp_real *from, int count)
{
    for (int i = 0; i < count; ++i) to[i] = from[i];
}

static void add(smp_real *to, const smp_real *from, int count)
{
    for (int i = 0; i < count; ++i) to[i] += from[i];
}

static int used_heads(const Job *job) { return job->noise.data ? HEADS : CONTROLS; }

static void start_episodes(const Group *g)
{
    for (int v = 0; v < VECTORS; ++v) {
        load(g, v, &g->job->start, 0, STATES, step_rows(g, 0) + v * ROW + VARYING);
        load(g, v, &g->job->episode_data, 0, EPISODE_DATA, g->episode_data + v * EPISODE_DATA);
    }
}

static void forward_step(const Group *g, long step, Scratch *s)
{
    const Job *job = g->job;
    smp_real *rows = step_rows(g, step);
    smp_real *next_rows = step_rows(g, step + 1);
    for (int v = 0; v < VECTORS; ++v) {
        smp_real *row = rows + v * ROW;
        if (HAS_REFERENCE_CODE) {
            reference_steps[step].value(row + VARYING, row + MEMORY,
                g->episode_data + v * EPISODE_DATA,
                reference_numbers + reference_steps[step].numbers, 0, s->out, s->work);
            copy(row + VARYING + STATES, s->out, REFERENCES);
            copy(next_rows + v * ROW + MEMORY, s->out + REFERENCES, MEMORY_SIZE);
        } else {
            load(g, v, &job->references, step, REFERENCES, row + VARYING + STATES);
        }
        load(g, v, &job->constants, 0, CONSTANTS, row + GIVEN);
        load(g, v, &job->draws, step, DRAWS, row + GIVEN + CONSTANTS);
        features(row + VARYING, row + GIVEN, 0, 0, row + FEATURES, s->work);
    }

    network_forward(job->weights, used_heads(job), rows);

    for (int v = 0; v < VECTORS; ++v) {
        smp_real *row = rows + v * ROW;
        smp_real penalty;
        if (job->noise.data) {
            load(g, v, &job->noise, step, PAIRS * CONTROLS, s->noise);
            penalty = layer_forward(row, s);
        } else {
            act(row + VARYING, row + GIVEN, row + RAW, 0, s->out, s->work);
            copy(row + CONTROL, s->out, CONTROLS);
            penalty = s->out[CONTROLS];
        }
        advance(row + VARYING, row + GIVEN, row + CONTROL, 0, s->out, s->work);
        copy(next_rows + v * ROW + VARYING, s->out, STATES);
        store(g, v, s->out, STATES, &job->states, step);
        store(g, v, s->out + STATES, 1, &job->costs, step);
        store(g, v, &penalty, 1, &job->penalties, step);
    }
}

/* The loss's gradient by each stage cost and by each step's penalty. It is 0 in spare lanes. */
typedef struct {
    smp_real by_cost[VECTORS];
    smp_real by_penalty[VECTORS];
} Seeds;

static Seeds loss_gradient(const Group *g)
{
    const Job *job = g->job;
    const float share = 1.0f / (float)(job->episodes * job->steps);
    Seeds seeds = {0};
    for (int member = 0; member < g->count; ++member) {
        double total = 0.0;
        for (long step = 0; step < job->steps; ++step) total += *entries(g, &job->costs, member, step);
        const float x = (float)(total / job->steps) / COST_SCALE;
        const float slope_of_asinh = 1.0f / smp_first(smp_sqrt(smp_splat(1.0f + x * x)));
        ((float *)seeds.by_cost)[member] = share * slope_of_asinh / COST_SCALE;
        ((float *)seeds.by_penalty)[member] = share;
    }
    return seeds;
}

/* Limit each episode's gradient by the state to a few times the group's median. */
static void clip_episode_gradients(const Group *g, Scratch *s)
{
    smp_real norms[VECTORS];
    for (int v = 0; v < VECTORS; ++v) {
        smp_real squares = {0};
        for (int i = 0; i < STATES; ++i) squares += s->by_varying[v][i] * s->by_varying[v][i];
        norms[v] = smp_sqrt(squares);
    }
    float sorted[GROUP];
    for (int member = 0; member < g->count; ++member) {
        const float norm = ((const float *)norms)[member];
        int at = member;
        for (; at > 0 && sorted[at - 1] > norm; --at) sorted[at] = sorted[at - 1];
        sorted[at] = norm;
    }
    const float limit = MAX_GRADIENT_RATIO * sorted[(g->count - 1) / 2];
    if (!(limit > 0.0f)) return;
    for (int v = 0; v < VECTORS; ++v) {
        const smp_real ratio = limit / smp_max(norms[v], smp_splat(MIN_GRADIENT_NORM));
        const smp_real factor = smp_min(ratio, smp_splat(1.0f));
        for (int i = 0; i < STATES; ++i) s->by_varying[v][i] *= factor;
    }
}

/* `by_varying` comes in as the gradient by the next step's state and memory, and leaves as that by
 * this step's state, reference and memory. */
static void backward_step(const Group *g, long step, const Seeds *seeds, Scratch *s)
{
    const Job *job = g->job;
    smp_real *rows = step_rows(g, step);
    if (step % 2 == 1) clip_episode_gradients(g, s);
    for (int v = 0; v < VECTORS; ++v) {
        smp_real *row = rows + v * ROW;
        smp_real *by_varying = s->by_varying[v];
        smp_real by_result[STATES + 1];
        copy(by_result, by_varying, STATES);
        by_result[STATES] = seeds->by_cost[v];
        advance_gradient(row + VARYING, row + GIVEN, row + CONTROL, by_result, s->out, s->work);
        copy(by_varying, s->out, VARYING_SIZE);

        smp_real by_control[CONTROLS + 1];
        copy(by_control, s->out + VARYING_SIZE, CONTROLS);
        if (job->noise.data) {
            load(g, v, &job->noise, step, PAIRS * CONTROLS, s->noise);
            layer_backward(row, by_control, seeds->by_penalty[v], s, s->out);
        } else {
            by_control[CONTROLS] = seeds->by_penalty[v];
            act_gradient(row + VARYING, row + GIVEN, row + RAW, by_control, s->out, s->work);
        }
        add(by_varying, s->out, VARYING_SIZE);
        copy(row + RAW, s->out + VARYING_SIZE, used_heads(job));
    }

    network_backward(job->weights, used_heads(job), rows, s->by_features);

    for (int v = 0; v < VECTORS; ++v) {
        const smp_real *row = rows + v * ROW;
        smp_real *by_varying = s->by_varying[v];
        features_gradient(row + VARYING, row + GIVEN, 0, s->by_features + v * ROW, s->out, s->work);
        add(by_varying, s->out, VARYING_SIZE);
        if (HAS_REFERENCE_CODE) {
            reference_steps[step].gradient(row + VARYING, row + MEMORY,
                g->episode_data + v * EPISODE_DATA,
                reference_numbers + reference_steps[step].numbers, by_varying + STATES, s->out,
                s->work);
            add(by_varying, s->out, STATES);
            copy(by_varying + VARYING_SIZE, s->out + STATES, MEMORY_SIZE);
        }
    }
}

static void run_backward(const Group *g, Scratch *s)
{
    const Job *job = g->job;
    const Seeds seeds = loss_gradient(g);
    memset(s->by_varying, 0, sizeof s->by_varying);
    for (int v = 0; job->by_state.data && v < VECTORS; ++v) {
        load(g, v, &job->by_state, 0, STATES, s->by_varying[v]);
        const smp_real zero = {0};
        for (int i = 0; i < STATES; ++i) { /* spare lanes must stay at 0 */
            s->by_varying[v][i] = smp_if_lt(zero, seeds.by_penalty[v], s->by_varying[v][i], zero);
        }
    }
    for (long step = job->end_step - 1; step >= job->first_step; --step) {
        backward_step(g, step, &seeds, s);
    }
    for (int v = 0; job->by_state.data && v < VECTORS; ++v) {
        store(g, v, s->by_varying[v], STATES, &job->by_state, 0);
        store(g, v, s->by_varying[v] + STATES, REFERENCES, &job->by_reference, 0);
    }
}

static void run_group(const Group *g, Scratch *s, float *gradient)
{
    const Job *job = g->job;
    if (job->passes & FORWARD) {
        if (job->first_step == 0) start_episodes(g);
        for (long step = job->first_step; step < job->end_step; ++step) forward_step(g, step, s);
    }
    if (job->passes & BACKWARD) run_backward(g, s);
    if (job->passes & WEIGHTS_GRADIENT) {
        const long rows = job->steps * VECTORS;
        for (long first = 0; first < rows; first += PACKED_ROWS) {
            const int count = rows - first < PACKED_ROWS ? (int)(rows - first) : PACKED_ROWS;
            add_weights_gradient(g->tape + first * ROW, count, used_heads(job), s, gradient);
        }
    }
}

long scratch_bytes(void) { return sizeof(Scratch); }

/* The size of one group's episode data and tape. */
long tape_bytes(long tape_steps)
{
    return (EPISODE_DATA + tape_steps * ROW) * VECTORS * (long)sizeof(smp_real);
}

/* Take parts of the job until none is left. Any number of threads may call this at once. */
void run(Job *job, Scratch *scratch, smp_real *own_tape)
{
    const long groups = (job->episodes + GROUP - 1) / GROUP;
    const long tape_size = tape_bytes(job->tape_steps) / (long)sizeof(smp_real);
    long part;
    while ((part = __atomic_fetch_add(&job->next_part, 1, __ATOMIC_RELAXED)) < job->parts) {
        float *gradient = job->gradients + part * WEIGHTS;
        if (job->passes & WEIGHTS_GRADIENT) memset(gradient, 0, WEIGHTS * sizeof(float));
        for (long index = part; index < groups; index += job->parts) {
            Group g = {.job = job, .count = (int)((job->episodes - index + groups - 1) / groups)};
            for (int member = 0; member < GROUP; ++member) {
                g.episodes[member] = member < g.count ? index + member * groups : index;
            }
            g.episode_data = job->tapes ? job->tapes + index * tape_size : own_tape;
            g.tape = g.episode_data + EPISODE_DATA * VECTORS;
            run_group(&g, scratch, gradient);
        }
    }
}

/* For the guard: one of the problem's functions, on `vectors` vectors of arguments. The five arrays
 * are the function's arguments and result, each with the shape (vectors, widths[i]). */
void evaluate(long which, long vectors, smp_real *const arrays[5], const long widths[5], Scratch *s)
{
    Function *const functions[] = {features, features_gradient, advance, advance_gradient};
    for (long v = 0; v < vectors; ++v) {
        functions[which](arrays[0] + v * widths[0], arrays[1] + v * widths[1],
            arrays[2] + v * widths[2], arrays[3] + v * widths[3], arrays[4] + v * widths[4], s->work);
    }
}

long lanes(void) { return SMP_LANES; }
