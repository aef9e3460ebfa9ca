/* Lookahead's search. This is a part of controller.c, which defines `Controller` and the SIMD type
 * `smp_real`. It must compute the same as `search` in train/lookahead/search.py.
 *
 * A candidate is a change to the policy's control, which fades along the rollout, and a change to
 * the goals, which is held. Each SIMD lane rolls one candidate out, with the policy in the loop. A
 * rollout has a cost, and a breach: how far it breaks hard limits. The least breach wins, and then
 * the least cost. The winner and a softmax blend of the candidates warm-start the next call.
 *
 * These functions are generated from that Python file:
 *
 *     lookahead_candidate   warm start, noise, sample's place    -> candidate
 *     lookahead_ahead       inputs                               -> reference of a later step
 *     lookahead_observe     inputs, candidate                    -> what the network sees
 *     lookahead_steer       inputs, its output, candidate, fade  -> control, and it constrained
 *     lookahead_judge       inputs, candidate, time              -> extra cost, breach
 *     lookahead_goal        candidate                            -> goals, in their own units */
enum {
    GOALS = @GOALS@,
    CANDIDATE_SIZE = CONTROLS + GOALS,
    DRAWS = @DRAWS@, /* random numbers for each candidate */
    UNPAIRED = @UNPAIRED@, /* the first samples. Those after them come in opposite pairs */
    STAGE_SIZE = STATES + CONTROLS, /* what is stored for each step of a rollout */
    MAX_STEPS = 1000,
    MAX_SAMPLES = 1 << 16
};

#define TIME_STEP @DT@ /* s */
/* The blend's temperature is the typical gap to the lowest cost, divided by this. */
#define TYPICAL_GAP_IN_TEMPERATURES @TYPICAL_GAP_IN_TEMPERATURES@
#define MIN_TYPICAL_GAP 1e-30f /* it is divided by */
/* These two keep what fades from becoming a denormal number, which is slow. */
#define MIN_FADE 1e-20f
#define MIN_WARM_START 1e-12f

/* export/memory_sizes.py computes the size of this struct for the header. An array that could be
 * empty has one spare entry. */
typedef struct @PREFIX@_lookahead {
    smp_real layers[2][@WIDEST@]; /* the network's activations */
    smp_real noise[DRAWS];
    smp_real warm_start_lanes[2 * CANDIDATE_SIZE]; /* `warm_start` in every lane */
    smp_real reference[REFERENCES + 1];
    smp_real control_lanes[2 * CONTROLS]; /* as drawn, then as constrained */
    smp_real goal_lanes[GOALS + 1];
    Controller *controller;
    void *allocated; /* what `destroy` frees */
    @PREFIX@_plan plan;
    @PREFIX@_rollout chosen;
    float warm_start[2 * CANDIDATE_SIZE]; /* the last call's chosen candidate, then its blend */
    float goal[GOALS + 1];                /* the chosen candidate's */
    uint32_t calls;                       /* since the last reset. It selects the noise */
    const float *future;                  /* (future_steps, REFERENCES), for the next call */
    int future_steps;
    smp_real *candidates; /* (vectors of samples, CANDIDATE_SIZE) */
    smp_real *costs;      /* (vectors of samples) */
    smp_real *breaches;   /* (vectors of samples) */
    smp_real *stages;     /* (steps, STAGE_SIZE) of one vector: the state reached, its control */
    float *states;        /* (steps, STATES) of the chosen sample */
    float *controls;      /* (steps, CONTROLS) of the chosen sample */
    smp_real storage[];   /* what those six point into */
} Lookahead;

/* Fill `noise` for one vector of samples, with numbers that are uniform on (-1, 1). They are the
 * same as those of runtime/backends/noise.py. */
static void draw_noise(Lookahead *l, int first_sample)
{
    const uint32_t key = hash(hash(l->controller->seed) + l->calls);
    smp_unsigned sample = {0};
    smp_unsigned first_of_pair = {0};
    for (int lane = 0; lane < SMP_LANES; ++lane) {
        const int number = first_sample + lane;
        sample[lane] = (unsigned)number;
        first_of_pair[lane] = (unsigned)(number >= UNPAIRED ? number & ~1 : number);
    }
    for (unsigned i = 0; i < DRAWS; ++i) {
        /* A pair shares the direction and the size of its change to the control, but no goals. */
        const smp_unsigned owner = i <= CONTROLS ? first_of_pair : sample;
        smp_unsigned x = (owner * (unsigned)DRAWS + i) * 0x9e3779b9u + key;
        /* This is `hash` in every lane, of which 23 bits are kept. */
        x = (x ^ (x >> 16)) * 0x85ebca6bu;
        x = (x ^ (x >> 13)) * 0xc2b2ae35u;
        x = (x ^ (x >> 16)) >> 9;
        l->noise[i] = (__builtin_convertvector((smp_bits)x, smp_real) + 0.5f) / 0x1p22f - 1.0f;
    }
}

/* Run the network on the features in `layers[0]`. Returns its outputs for the mean. */
static __attribute__((noinline)) const smp_real *run_network_lanes(Lookahead *l)
{
    smp_real *a = l->layers[0];
    smp_real *b = l->layers[1];
    a[FEATURES] = smp_splat(0.0f); /* the network reads an even number of inputs */
    @LANE_LAYERS@
    return @RAW@;
}

/* Put the reference for `step` in the controller's `row`: the caller's, of which the last is held,
 * as the problem adapts it to the state that each rollout has reached. */
static void load_reference(Lookahead *l, int step)
{
    Controller *c = l->controller;
    const int index = step < l->future_steps ? step : l->future_steps - 1;
    const float *reference = index > 0 ? l->future + index * REFERENCES : c->inputs + STATES;
    for (int i = 0; i < REFERENCES; ++i) c->row[STATES + i] = smp_splat(reference[i]);
    lookahead_ahead(c->row, l->reference, c->work, c->tables);
    for (int i = 0; i < REFERENCES; ++i) c->row[STATES + i] = l->reference[i];
}

/* Roll out one vector of candidates. A rollout that is not finite gets infinite cost and breach. */
static void roll_out(Lookahead *l, const smp_real *candidate, smp_real *cost, smp_real *breach)
{
    Controller *c = l->controller;
    smp_real total_cost = {0};
    smp_real total_breach = {0};
    smp_real fade = smp_splat(1.0f); /* decay ^ step */
    smp_real extra[2];               /* a cost that only lookahead counts, then the breach */
    smp_real *stage = l->stages;
    for (int i = 0; i < STATES + REFERENCES; ++i) c->row[i] = smp_splat(c->inputs[i]);
    for (int step = 0; step < l->plan.steps; ++step) {
        if (step > 0) load_reference(l, step);
        lookahead_observe(c->row, candidate, l->layers[0], c->work, c->tables);
        const smp_real *raw_mean = run_network_lanes(l);
        lookahead_steer(c->row, raw_mean, candidate, &fade, l->control_lanes, c->work, c->tables);
        for (int i = 0; i < CONTROLS; ++i) {
            c->row[INPUTS + i] = l->control_lanes[i];
            stage[STATES + i] = l->control_lanes[CONTROLS + i];
        }
        advance_row(c);
        for (int i = 0; i < STATES; ++i) {
            const smp_real reached = c->result[i];
            c->row[i] = reached;
            stage[i] = reached;
        }
        const smp_real time = smp_splat((float)(step + 1) * TIME_STEP);
        lookahead_judge(c->row, candidate, &time, extra, c->work, c->tables);
        total_cost += c->result[STATES] + extra[0];
        total_breach += extra[1] * fade; /* there is time to mend a late breach, so it counts less */
        fade = smp_if_lt(fade, smp_splat(MIN_FADE), fade, fade * l->plan.decay);
        stage += STAGE_SIZE;
    }
    /* x - x is NaN unless x is finite, so these spoil the cost of a bad first control or breach. */
    for (int i = STATES; i < STAGE_SIZE; ++i) total_cost += l->stages[i] - l->stages[i];
    total_cost += total_breach - total_breach;
    const smp_real infinity = smp_splat(SMP_INFINITY);
    *cost = smp_if_lt(smp_abs(total_cost), infinity, total_cost, infinity);
    *breach = smp_if_lt(smp_abs(total_cost), infinity, total_breach, infinity);
}

/* Choose the best of the vector that was just rolled out, if it beats the choice so far. */
static void update_choice(Lookahead *l, int first_sample)
{
    const float *costs = (const float *)l->costs;
    const float *breaches = (const float *)l->breaches;
    @PREFIX@_rollout *chosen = &l->chosen;
    for (int k = first_sample; k < first_sample + SMP_LANES && k < l->plan.samples; ++k) {
        const int breaches_less = breaches[k] < chosen->breach;
        const int wins_on_cost = breaches[k] == chosen->breach && costs[k] < chosen->cost;
        if (breaches_less || wins_on_cost) {
            chosen->sample = k;
            chosen->cost = costs[k];
            chosen->breach = breaches[k];
        }
    }
    if (chosen->sample < first_sample) return;

    /* The next vector will overwrite `stages`, so the chosen lane is copied out now. */
    const float *lane = (const float *)l->stages + (chosen->sample - first_sample);
    float *states = l->states;
    float *controls = l->controls;
    for (int step = 0; step < l->plan.steps; ++step) {
        for (int i = 0; i < OWN_STATES; ++i) *states++ = lane[i * SMP_LANES];
        for (int i = 0; i < CONTROLS; ++i) *controls++ = lane[(STATES + i) * SMP_LANES];
        lane += STAGE_SIZE * SMP_LANES;
    }
}

/* How far each cost of a vector is above the chosen one. It is infinite for a sample that breaches
 * more than the chosen one, and for a lane past the last sample. */
static smp_real cost_gap(const Lookahead *l, int vector)
{
    const smp_real infinity = smp_splat(SMP_INFINITY);
    const smp_real remaining = smp_splat((float)(l->plan.samples - vector * SMP_LANES));
    const smp_real gap =
        smp_if_lt(smp_load(lane_numbers), remaining, l->costs[vector] - l->chosen.cost, infinity);
    return smp_if_eq(l->breaches[vector], smp_splat(l->chosen.breach), gap, infinity);
}

/* mean(gap ^ 1/4) ^ 4 over the finite gaps. The roots keep a few huge costs from setting it. */
SMP_FUNCTION float typical_cost_gap(const Lookahead *l, int vectors)
{
    const smp_real infinity = smp_splat(SMP_INFINITY);
    const smp_real zero = smp_splat(0.0f);
    smp_real root_sum = zero;
    smp_real count = zero;
    for (int v = 0; v < vectors; ++v) {
        const smp_real gap = cost_gap(l, v);
        root_sum += smp_if_lt(gap, infinity, smp_sqrt(smp_sqrt(gap)), zero);
        count += smp_if_lt(gap, infinity, smp_splat(1.0f), zero);
    }
    const float mean_root = sum_lanes(root_sum) / sum_lanes(count);
    const float typical = mean_root * mean_root * mean_root * mean_root;
    return typical > MIN_TYPICAL_GAP ? typical : MIN_TYPICAL_GAP;
}

/* Store the chosen candidate and the softmax blend for the next call, and the chosen goal. */
static void store_warm_start(Lookahead *l)
{
    const int vectors = (l->plan.samples + SMP_LANES - 1) / SMP_LANES;
    const float inverse_temperature = TYPICAL_GAP_IN_TEMPERATURES / typical_cost_gap(l, vectors);
    smp_real total_weight = smp_splat(0.0f);
    smp_real *sums = l->warm_start_lanes; /* its memory is free until the next call */
    for (int i = 0; i < CANDIDATE_SIZE; ++i) sums[i] = smp_splat(0.0f);
    for (int v = 0; v < vectors; ++v) {
        const smp_real weight = softmax_weight(cost_gap(l, v), 0.0f, inverse_temperature);
        total_weight += weight;
        for (int i = 0; i < CANDIDATE_SIZE; ++i) sums[i] += weight * l->candidates[v * CANDIDATE_SIZE + i];
    }

    const smp_real *chosen_vector = l->candidates + l->chosen.sample / SMP_LANES * CANDIDATE_SIZE;
    const int chosen_lane = l->chosen.sample % SMP_LANES;
    for (int i = 0; i < CANDIDATE_SIZE; ++i) {
        l->warm_start[i] = chosen_vector[i][chosen_lane];
        l->warm_start[CANDIDATE_SIZE + i] = sum_lanes(sums[i]) / sum_lanes(total_weight);
    }
    for (int i = 0; i < 2 * CANDIDATE_SIZE; ++i) {
        const int is_tiny = l->warm_start[i] < MIN_WARM_START && l->warm_start[i] > -MIN_WARM_START;
        if (is_tiny) l->warm_start[i] = 0.0f;
    }
    lookahead_goal(chosen_vector, l->goal_lanes, l->controller->work, l->controller->tables);
    for (int i = 0; i < GOALS; ++i) l->goal[i] = l->goal_lanes[i][chosen_lane];
}

/* One search, from the controller's `inputs` to its `control`. No sample may be chosen yet. */
static @PREFIX@_status search(Lookahead *l)
{
    Controller *c = l->controller;
    const @PREFIX@_plan plan = l->plan;
    if (!all_finite(c->inputs, INPUTS)) return @UPPER@_BAD_INPUT;
    if (!all_finite(l->future, l->future_steps * REFERENCES)) return @UPPER@_BAD_INPUT;

    /* These are the same at every step of every rollout. */
    for (int i = STATES + REFERENCES; i < INPUTS; ++i) c->row[i] = smp_splat(c->inputs[i]);
    c->row[ROW - 1] = smp_splat(TIME_STEP);
    for (int i = 0; i < 2 * CANDIDATE_SIZE; ++i) l->warm_start_lanes[i] = smp_splat(l->warm_start[i]);
    /* decay ^ (period / time step): what is left of the last call's change to the control. */
    const smp_real period_decay = smp_exp(smp_log(smp_splat(plan.decay)) * (plan.period / TIME_STEP));

    float policy_cost = 0.0f; /* of sample 0, which is the policy alone */
    for (int v = 0; v * SMP_LANES < plan.samples; ++v) {
        const int first_sample = v * SMP_LANES;
        const smp_real place[4] = {
            smp_load(lane_numbers) + (float)first_sample,
            smp_splat((float)plan.samples),
            smp_splat((float)plan.goal_samples),
            period_decay,
        };
        smp_real *candidate = l->candidates + v * CANDIDATE_SIZE;
        draw_noise(l, first_sample);
        lookahead_candidate(l->warm_start_lanes, l->noise, place, candidate, c->work, c->tables);
        roll_out(l, candidate, l->costs + v, l->breaches + v);
        if (v == 0) {
            /* The policy's cost is lowered while the samples are ranked, so they must save `margin`. */
            policy_cost = l->costs[0][0];
            const float discount = policy_cost < 0.0f ? 1.0f + plan.margin : 1.0f - plan.margin;
            l->costs[0][0] = policy_cost * discount;
        }
        update_choice(l, first_sample);
    }
    if (l->chosen.sample < 0) return @UPPER@_NO_FINITE_COST;

    store_warm_start(l);
    l->costs[0][0] = policy_cost;
    if (l->chosen.sample == 0) l->chosen.cost = policy_cost;
    memcpy(c->control, l->controls, sizeof c->control);
    return l->chosen.breach > 0.0f ? @UPPER@_LIMIT_BROKEN : @UPPER@_OK;
}
