/* Lookahead's search. This is a part of controller.c, which defines `Controller` and the SIMD type
 * `smp_real`. It must compute the same as `search` in train/lookahead/search.py.
 *
 * A candidate is a change to the policy's control, which fades along the rollout, and changes to the
 * set-points and goals, which are held. Each SIMD lane rolls one out, with the policy in the loop. A
 * rollout has a cost, a score, which adds the value of where it ends, and a breach: how far it breaks
 * hard limits. The least breach wins, and then the least score.
 * The winner and a softmax blend of the candidates warm-start the next call.
 *
 * These functions are generated from that Python file:
 *
 *     lookahead_candidate   warm start, noise, sample's place    -> candidate
 *     lookahead_carry       reference                            -> it, one step later
 *     lookahead_ahead       inputs                               -> reference of a later step
 *     lookahead_observe     inputs, candidate                    -> what the network sees
 *     lookahead_steer       inputs, its output, candidate, fade  -> control, and it constrained
 *     lookahead_judge       inputs, last state, candidate, time  -> extra cost, breach
 *     lookahead_finish      inputs at the end, cost so far, ...  -> score
 *     lookahead_rest        inputs                               -> cost of being in that state
 *     lookahead_goal        candidate                            -> goals, in their own units */
enum {
    GOALS = @GOALS@,
    CANDIDATE_SIZE = @CANDIDATE_SIZE@,
    PAIRED = @PAIRED@, /* entries of a candidate that the opposite pairs vary */
    DRAWS = @DRAWS@, /* random numbers for each candidate */
    UNPAIRED = @UNPAIRED@, /* the first samples. Those after them come in opposite pairs */
    STAGE_SIZE = STATES + CONTROLS, /* what is stored for each step of a rollout */
    /* The terminal value is good enough only this far ahead. After a shorter plan's last step, the
     * rollout goes on without the change to the control. */
    MIN_ROLLOUT_STEPS = @STEPS@,
    MAX_STEPS = 1000,
    MAX_SAMPLES = 1 << 16
};

#define TIME_STEP @DT@ /* s */
/* The blend's temperature is the typical gap to the lowest cost, divided by this. */
#define TYPICAL_GAP_IN_TEMPERATURES @TYPICAL_GAP_IN_TEMPERATURES@
#define HELD_BACK_SHARE 0.3f /* of the policy's score: more than trimming its control saves */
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
    smp_real given[REFERENCES + 1]; /* the caller's reference for the latest step */
    smp_real reference[REFERENCES + 1];
    smp_real previous[STATES]; /* the state before the latest step of the rollout */
    smp_real control_lanes[2 * CONTROLS]; /* as drawn, then as constrained */
    smp_real goal_lanes[GOALS + 1];
    Controller *controller;
    void *allocated; /* what `destroy` frees */
    @PREFIX@_plan plan;
    @PREFIX@_rollout chosen;
    Standstill standstill;
    float warm_start[2 * CANDIDATE_SIZE]; /* the last call's chosen candidate, then its blend */
    float goal[GOALS + 1];                /* the chosen candidate's */
    float chosen_score;
    float doubt;                          /* steps over which the state was estimated and predicted */
    uint32_t calls;                       /* since the last reset. It selects the noise */
    const float *future;                  /* (future_steps, REFERENCES), for the next call */
    int future_steps;
    smp_real *candidates; /* (vectors of samples, CANDIDATE_SIZE) */
    smp_real *costs;      /* (vectors of samples) */
    smp_real *scores;     /* (vectors of samples) */
    smp_real *breaches;   /* (vectors of samples) */
    smp_real *stages;     /* (steps, STAGE_SIZE) of one vector: the state reached, its control */
    float *states;        /* (steps, STATES) of the chosen sample */
    float *controls;      /* (steps, CONTROLS) of the chosen sample */
    smp_real storage[];   /* what those seven point into */
} Lookahead;

static int rollout_steps(const Lookahead *l)
{
    return l->plan.steps > MIN_ROLLOUT_STEPS ? l->plan.steps : MIN_ROLLOUT_STEPS;
}

/* Fill `noise` for one vector of samples, with numbers that are uniform on (-1, 1). They are the
 * same as those of runtime/backends/noise.py. */
static void draw_noise(Lookahead *l, int first_sample)
{
    const uint32_t key = hash(hash(l->controller->seed) + l->calls);
    smp_unsigned sample = {0};
    smp_unsigned first_of_pair = {0};
    for (int lane = 0; lane < SMP_LANES; ++lane) {
        const int number = first_sample + lane;
        SMP_LANE(sample, lane) = (unsigned)number;
        SMP_LANE(first_of_pair, lane) = (unsigned)(number >= UNPAIRED ? number & ~1 : number);
    }
    for (unsigned i = 0; i < DRAWS; ++i) {
        /* A pair shares the direction and the size of what it varies, but no goals. */
        const smp_unsigned owner = i <= PAIRED ? first_of_pair : sample;
        smp_unsigned x = (owner * (unsigned)DRAWS + i) * 0x9e3779b9u + key;
        /* This is `hash` in every lane, of which 23 bits are kept. */
        x = (x ^ (x >> 16)) * 0x85ebca6bu;
        x = (x ^ (x >> 13)) * 0xc2b2ae35u;
        x = (x ^ (x >> 16)) >> 9;
        l->noise[i] = (SMP_CONVERT(smp_real, (smp_bits)x) + 0.5f) / 0x1p22f - 1.0f;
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

/* Put the reference for `step` in the controller's `row`: the caller's, of which the last is carried
 * on, as the problem adapts it to the state that each rollout has reached. Call it for each step in
 * turn, from 1 on. */
static void load_reference(Lookahead *l, int step)
{
    Controller *c = l->controller;
    if (step < l->future_steps) {
        for (int i = 0; i < REFERENCES; ++i) l->reference[i] = smp_splat(l->future[step * REFERENCES + i]);
    } else {
        lookahead_carry(l->given, l->reference, c->work, c->tables);
    }
    for (int i = 0; i < REFERENCES; ++i) {
        l->given[i] = l->reference[i];
        c->row[STATES + i] = l->reference[i];
    }
    lookahead_ahead(c->row, l->reference, c->work, c->tables);
    for (int i = 0; i < REFERENCES; ++i) c->row[STATES + i] = l->reference[i];
}

/* Roll out one vector of candidates. A rollout that is not finite gets infinite figures. */
static void roll_out(Lookahead *l, int vector, const smp_real *place)
{
    Controller *c = l->controller;
    const smp_real *candidate = l->candidates + vector * CANDIDATE_SIZE;
    smp_real planned_cost = {0};
    smp_real stage_costs = {0};
    smp_real total_breach = {0};
    smp_real weight = smp_splat(1.0f); /* decay ^ step */
    smp_real extra[2];                 /* a cost that only lookahead counts, then the breach */
    const int steps = rollout_steps(l);
    for (int i = 0; i < STATES + REFERENCES; ++i) c->row[i] = smp_splat(c->inputs[i]);
    for (int i = 0; i < REFERENCES; ++i) l->given[i] = c->row[STATES + i];
    for (int step = 0; step < steps; ++step) {
        const int is_planned = step < l->plan.steps;
        const smp_real fade = is_planned ? weight : smp_splat(0.0f);
        if (step > 0) load_reference(l, step);
        lookahead_observe(c->row, candidate, l->layers[0], c->work, c->tables);
        const smp_real *raw_mean = run_network_lanes(l);
        lookahead_steer(c->row, raw_mean, candidate, &fade, l->control_lanes, c->work, c->tables);
        for (int i = 0; i < CONTROLS; ++i) c->row[INPUTS + i] = l->control_lanes[i];
        advance_row(c);
        for (int i = 0; i < STATES; ++i) {
            l->previous[i] = c->row[i];
            c->row[i] = c->result[i];
        }
        if (is_planned) {
            smp_real *stage = l->stages + step * STAGE_SIZE;
            for (int i = 0; i < STATES; ++i) stage[i] = c->result[i];
            for (int i = 0; i < CONTROLS; ++i) stage[STATES + i] = l->control_lanes[CONTROLS + i];
        }
        const smp_real time = smp_splat((float)(step + 1) * TIME_STEP);
        lookahead_judge(c->row, l->previous, candidate, &time, extra, c->work, c->tables);
        stage_costs += c->result[STATES] + extra[0];
        if (is_planned) planned_cost = stage_costs;
        total_breach += extra[1] * weight; /* there is time to mend a late breach, so it counts less */
        weight = smp_if_lt(weight, smp_splat(MIN_FADE), weight, weight * l->plan.decay);
    }
    smp_real score;
    load_reference(l, steps);
    lookahead_finish(c->row, &stage_costs, candidate, l->warm_start_lanes, place, &score, c->work, c->tables);
    /* x - x is NaN unless x is finite, so these spoil the score of a bad first control or breach. */
    for (int i = STATES; i < STAGE_SIZE; ++i) score += l->stages[i] - l->stages[i];
    score += total_breach - total_breach;
    const smp_real infinity = smp_splat(SMP_INFINITY);
    l->costs[vector] = smp_if_lt(smp_abs(score), infinity, planned_cost, infinity);
    l->scores[vector] = smp_if_lt(smp_abs(score), infinity, score, infinity);
    l->breaches[vector] = smp_if_lt(smp_abs(score), infinity, total_breach, infinity);
}

/* Choose the best of the vector that was just rolled out, if it beats the choice so far. */
static void update_choice(Lookahead *l, int first_sample)
{
    const float *costs = (const float *)l->costs;
    const float *scores = (const float *)l->scores;
    const float *breaches = (const float *)l->breaches;
    @PREFIX@_rollout *chosen = &l->chosen;
    for (int k = first_sample; k < first_sample + SMP_LANES && k < l->plan.samples; ++k) {
        const int breaches_less = breaches[k] < chosen->breach;
        const int wins_on_score = breaches[k] == chosen->breach && scores[k] < l->chosen_score;
        if (breaches_less || wins_on_score) {
            chosen->sample = k;
            chosen->cost = costs[k];
            l->chosen_score = scores[k];
            chosen->breach = breaches[k];
        }
    }
    if (chosen->sample < first_sample) return;

    /* The next vector will overwrite `stages`, so the chosen lane is copied out now. */
    note_end(l->standstill.chosen_end, l->controller, chosen->sample - first_sample);
    const float *lane = (const float *)l->stages + (chosen->sample - first_sample);
    float *states = l->states;
    float *controls = l->controls;
    for (int step = 0; step < l->plan.steps; ++step) {
        for (int i = 0; i < OWN_STATES; ++i) *states++ = lane[i * SMP_LANES];
        for (int i = 0; i < CONTROLS; ++i) *controls++ = lane[(STATES + i) * SMP_LANES];
        lane += STAGE_SIZE * SMP_LANES;
    }
}

/* How far each score of a vector is above the chosen one. It is infinite for a sample that breaches
 * more than the chosen one, and for a lane past the last sample. */
static smp_real cost_gap(const Lookahead *l, int vector)
{
    const smp_real infinity = smp_splat(SMP_INFINITY);
    const smp_real remaining = smp_splat((float)(l->plan.samples - vector * SMP_LANES));
    const smp_real gap =
        smp_if_lt(smp_load(lane_numbers), remaining, l->scores[vector] - l->chosen_score, infinity);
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
        l->warm_start[i] = SMP_LANE(chosen_vector[i], chosen_lane);
        l->warm_start[CANDIDATE_SIZE + i] = sum_lanes(sums[i]) / sum_lanes(total_weight);
    }
    for (int i = 0; i < 2 * CANDIDATE_SIZE; ++i) {
        const int is_tiny = l->warm_start[i] < MIN_WARM_START && l->warm_start[i] > -MIN_WARM_START;
        if (is_tiny) l->warm_start[i] = 0.0f;
    }
    lookahead_goal(chosen_vector, l->goal_lanes, l->controller->work, l->controller->tables);
    for (int i = 0; i < GOALS; ++i) l->goal[i] = SMP_LANE(l->goal_lanes[i], chosen_lane);
}

/* Whether the policy alone would get nearer to the goal, but break a limit or pay far more. */
static int is_held_back(const Lookahead *l)
{
    const float policy_score = smp_first(l->scores[0]);
    const float saving = policy_score - l->chosen_score;
    const int saves_much = saving > COST_SCALE && saving >= HELD_BACK_SHARE * __builtin_fabsf(policy_score);
    const int is_policy_ruled_out = smp_first(l->breaches[0]) > l->chosen.breach || saves_much;
    return is_policy_ruled_out && ends_short(&l->standstill, l->controller);
}

/* One search, from the controller's `inputs` to its `control`. No sample may be chosen yet. */
static @PREFIX@_status search(Lookahead *l)
{
    Controller *c = l->controller;
    const @PREFIX@_plan plan = l->plan;
    if (!all_finite(l->future, l->future_steps * REFERENCES)) return @UPPER@_BAD_INPUT;

    /* These are the same at every step of every rollout. */
    for (int i = STATES + REFERENCES; i < INPUTS; ++i) c->row[i] = smp_splat(c->inputs[i]);
    c->row[ROW - 1] = smp_splat(TIME_STEP);
    for (int i = 0; i < 2 * CANDIDATE_SIZE; ++i) l->warm_start_lanes[i] = smp_splat(l->warm_start[i]);
    /* decay ^ (period / time step): what is left of the last call's change to the control. */
    const smp_real period_decay = smp_exp(smp_log(smp_splat(plan.decay)) * (plan.period / TIME_STEP));

    for (int v = 0; v * SMP_LANES < plan.samples; ++v) {
        const int first_sample = v * SMP_LANES;
        const smp_real place[5] = {
            smp_load(lane_numbers) + (float)first_sample,
            smp_splat((float)plan.samples),
            smp_splat((float)plan.goal_samples),
            period_decay,
            smp_splat(l->doubt),
        };
        smp_real *candidate = l->candidates + v * CANDIDATE_SIZE;
        draw_noise(l, first_sample);
        lookahead_candidate(l->warm_start_lanes, l->noise, place, candidate, c->work, c->tables);
        roll_out(l, v, place);
        if (v == 0) {
            note_end(l->standstill.policy_end, c, 0);
            /* Sample 0 is the policy alone. Its score is lowered, so the others must save `margin`. */
            SMP_LANE(l->scores[0], 0) *= smp_first(l->scores[0]) < 0.0f ? 1.0f + plan.margin : 1.0f - plan.margin;
        }
        update_choice(l, first_sample);
    }
    if (l->chosen.sample < 0) return @UPPER@_NO_FINITE_COST;

    store_warm_start(l);
    memcpy(c->control, l->controls, sizeof c->control);
    l->chosen.is_held_back = is_held_back(l);
    const int is_blocked = update_standstill(&l->standstill, c, &l->chosen, plan.period / TIME_STEP);
    if (l->chosen.breach > 0.0f) return @UPPER@_LIMIT_BROKEN;
    return is_blocked ? @UPPER@_BLOCKED : @UPPER@_OK;
}
