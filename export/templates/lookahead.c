/* Lookahead: each lane rolls one candidate out, with the policy in the loop. The functions named
 * lookahead_* are generated from train/lookahead.py, whose `search` this follows. */
enum {
    GOALS = @GOALS@,
    SIZE = CONTROLS + GOALS, /* of a candidate */
    DRAWS = @DRAWS@,
    FIXED = @FIXED@,
    STAGE = STATES + CONTROLS,
    MAX_STEPS = 1000,
    MAX_SAMPLES = 1 << 16
};

typedef struct @PREFIX@_lookahead {
    smp_real layers[2][@WIDEST@], noise[DRAWS], remembered[2 * SIZE];
    smp_real reference[REFERENCES + 1], steered[2 * CONTROLS], asked[GOALS + 1];
    Controller *controller;
    void *allocated; /* by `create` */
    @PREFIX@_plan plan;
    @PREFIX@_rollout chosen;
    float memory[2 * SIZE]; /* the last choice, then the last blend */
    float goal[GOALS + 1];
    uint32_t calls;
    const float *future; /* the next call's references */
    int future_steps;
    smp_real *candidates;       /* SIZE for each vector of samples */
    smp_real *costs, *breaches; /* one for each */
    smp_real *stages;           /* for each step of one vector: the state reached and its control */
    float *states, *controls;   /* the chosen sample's */
    smp_real rest[];            /* the memory of those six */
} Lookahead;

/* Even on (-1, 1), and the same numbers as `even` in the Python runtime. A pair shares its noise. */
static void draw(Lookahead *l, int first)
{
    const uint32_t key = mix(mix(l->controller->seed) + l->calls);
    smp_unsigned own = {0}, shared = {0};
    for (int lane = 0; lane < SMP_LANES; ++lane) {
        const int number = first + lane;
        own[lane] = (unsigned)number;
        shared[lane] = (unsigned)(number >= FIXED ? number & ~1 : number);
    }
    for (unsigned i = 0; i < DRAWS; ++i) {
        smp_unsigned x = ((i <= CONTROLS ? shared : own) * (unsigned)DRAWS + i) * 0x9e3779b9u + key;
        x = (x ^ (x >> 16)) * 0x85ebca6bu;
        x = (x ^ (x >> 13)) * 0xc2b2ae35u;
        x = (x ^ (x >> 16)) >> 9;
        l->noise[i] = (__builtin_convertvector((smp_bits)x, smp_real) + 0.5f) / 4194304.0f - 1.0f;
    }
}

/* The policy's raw mean, from the features in `layers[0]`. */
static __attribute__((noinline)) const smp_real *policy_lanes(Lookahead *l)
{
    smp_real *a = l->layers[0], *b = l->layers[1];
    a[@FEATURES@] = smp_splat(0.0f); /* the padding that an odd count reads */
    @LANE_LAYERS@
    return @RAW@;
}

static void foresee(Lookahead *l, int step)
{
    Controller *c = l->controller;
    const int row = step < l->future_steps ? step : l->future_steps - 1;
    const float *given = row > 0 ? l->future + row * REFERENCES : c->inputs + STATES;
    for (int i = 0; i < REFERENCES; ++i) c->row[STATES + i] = smp_splat(given[i]);
    lookahead_ahead(c->row, l->reference, c->work, c->tables);
    for (int i = 0; i < REFERENCES; ++i) c->row[STATES + i] = l->reference[i];
}

/* One vector of candidates. A rollout that is not finite gets an infinite cost and breach. */
static void roll(Lookahead *l, const smp_real *candidate, smp_real *cost, smp_real *breach)
{
    Controller *c = l->controller;
    smp_real total = {0}, broken = {0}, fade = smp_splat(1.0f), judged[2], *stage = l->stages;
    for (int i = 0; i < STATES + REFERENCES; ++i) c->row[i] = smp_splat(c->inputs[i]);
    for (int step = 0; step < l->plan.steps; ++step, stage += STAGE) {
        if (step) foresee(l, step);
        lookahead_observe(c->row, candidate, l->layers[0], c->work, c->tables);
        lookahead_steer(c->row, policy_lanes(l), candidate, &fade, l->steered, c->work, c->tables);
        for (int i = 0; i < CONTROLS; ++i) {
            c->row[INPUTS + i] = l->steered[i];
            stage[STATES + i] = l->steered[CONTROLS + i];
        }
        advance_row(c);
        for (int i = 0; i < STATES; ++i) stage[i] = c->row[i] = c->result[i];
        const smp_real time = smp_splat((float)(step + 1) * @DT@);
        lookahead_judge(c->row, candidate, &time, judged, c->work, c->tables);
        total += c->result[STATES] + judged[0];
        broken += judged[1] * fade;
        /* Not on into the denormals, which are slow. */
        fade = smp_if_lt(fade, smp_splat(1e-20f), fade, fade * l->plan.decay);
    }
    for (int i = STATES; i < STAGE; ++i) total += l->stages[i] - l->stages[i];
    total += broken - broken;
    const smp_real infinity = smp_splat(SMP_INFINITY);
    *cost = smp_if_lt(smp_abs(total), infinity, total, infinity);
    *breach = smp_if_lt(smp_abs(total), infinity, broken, infinity);
}

/* Keep the best of a vector's samples if it beats the choice so far: least breach, then least cost. */
static void compete(Lookahead *l, int first)
{
    const float *costs = (const float *)l->costs, *breaches = (const float *)l->breaches;
    @PREFIX@_rollout *chosen = &l->chosen;
    for (int k = first; k < first + SMP_LANES && k < l->plan.samples; ++k) {
        if (breaches[k] < chosen->breach || (breaches[k] == chosen->breach && costs[k] < chosen->cost)) {
            chosen->sample = k;
            chosen->cost = costs[k];
            chosen->breach = breaches[k];
        }
    }
    if (chosen->sample < first) return;
    const float *from = (const float *)l->stages + (chosen->sample - first);
    float *states = l->states, *controls = l->controls;
    for (int step = 0; step < l->plan.steps; ++step) {
        for (int i = 0; i < STATES; ++i, from += SMP_LANES) *states++ = *from;
        for (int i = 0; i < CONTROLS; ++i, from += SMP_LANES) *controls++ = *from;
    }
}

/* Each sample's cost above the choice's, or infinity if it is no rival. */
static smp_real gap(const Lookahead *l, int vector)
{
    const smp_real infinity = smp_splat(SMP_INFINITY), left = smp_splat((float)(l->plan.samples - vector * SMP_LANES));
    const smp_real above = smp_if_lt(smp_load(lane_numbers), left, l->costs[vector] - l->chosen.cost, infinity);
    return smp_if_eq(l->breaches[vector], smp_splat(l->chosen.breach), above, infinity);
}

/* The choice and the softmax's blend, for the next call to start from. */
static void remember(Lookahead *l)
{
    const int vectors = (l->plan.samples + SMP_LANES - 1) / SMP_LANES, best = l->chosen.sample;
    const smp_real infinity = smp_splat(SMP_INFINITY), zero = smp_splat(0.0f);
    smp_real roots = zero, rivals = zero, total = zero, *sums = l->remembered;
    for (int v = 0; v < vectors; ++v) {
        const smp_real above = gap(l, v);
        roots += smp_if_lt(above, infinity, smp_sqrt(smp_sqrt(above)), zero);
        rivals += smp_if_lt(above, infinity, smp_splat(1.0f), zero);
    }
    const float root = sum_lanes(roots) / sum_lanes(rivals), usual = root * root * root * root;
    const float coldness = @COLDNESS@ / (usual > 1e-30f ? usual : 1e-30f);
    for (int i = 0; i < SIZE; ++i) sums[i] = zero;
    for (int v = 0; v < vectors; ++v) {
        const smp_real share = weight(gap(l, v), 0.0f, coldness);
        total += share;
        for (int i = 0; i < SIZE; ++i) sums[i] += share * l->candidates[v * SIZE + i];
    }
    const smp_real *choice = l->candidates + best / SMP_LANES * SIZE;
    for (int i = 0; i < SIZE; ++i) {
        l->memory[i] = choice[i][best % SMP_LANES];
        l->memory[SIZE + i] = sum_lanes(sums[i]) / sum_lanes(total);
    }
    for (int i = 0; i < 2 * SIZE; ++i) /* what has faded must not linger as a denormal */
        if (l->memory[i] < 1e-12f && l->memory[i] > -1e-12f) l->memory[i] = 0.0f;
    lookahead_goal(choice, l->asked, l->controller->work, l->controller->tables);
    for (int i = 0; i < GOALS; ++i) l->goal[i] = l->asked[i][best % SMP_LANES];
}

static @PREFIX@_status search(Lookahead *l)
{
    Controller *c = l->controller;
    const @PREFIX@_plan plan = l->plan;
    if (!all_finite(c->inputs, INPUTS) || !all_finite(l->future, l->future_steps * REFERENCES))
        return @UPPER@_BAD_INPUT;
    for (int i = STATES + REFERENCES; i < INPUTS; ++i) c->row[i] = smp_splat(c->inputs[i]);
    c->row[ROW - 1] = smp_splat(@DT@);
    for (int i = 0; i < 2 * SIZE; ++i) l->remembered[i] = smp_splat(l->memory[i]);
    const smp_real kept = smp_exp(smp_log(smp_splat(plan.decay)) * (plan.period / @DT@));
    float alone = 0.0f;
    for (int first = 0, v = 0; first < plan.samples; first += SMP_LANES, ++v) {
        const smp_real place[4] = {smp_load(lane_numbers) + (float)first, smp_splat((float)plan.samples),
                                   smp_splat((float)plan.goal_samples), kept};
        draw(l, first);
        lookahead_candidate(l->remembered, l->noise, place, l->candidates + v * SIZE, c->work, c->tables);
        roll(l, l->candidates + v * SIZE, l->costs + v, l->breaches + v);
        if (!first) { /* the policy alone competes with a head start */
            alone = l->costs[0][0];
            l->costs[0][0] = alone * (alone < 0.0f ? 1.0f + plan.margin : 1.0f - plan.margin);
        }
        compete(l, first);
    }
    if (l->chosen.sample < 0) return @UPPER@_NO_FINITE_COST;
    remember(l);
    l->costs[0][0] = alone;
    if (!l->chosen.sample) l->chosen.cost = alone;
    memcpy(c->control, l->controls, sizeof c->control);
    return l->chosen.breach > 0.0f ? @UPPER@_LIMIT_BROKEN : @UPPER@_OK;
}

static void forget(Lookahead *l)
{
    l->chosen.sample = -1;
    l->chosen.cost = l->chosen.breach = SMP_INFINITY;
}

@PREFIX@_status @PREFIX@_lookahead_run(Lookahead *l)
{
    forget(l);
    const @PREFIX@_status status = search(l);
    l->calls += 1;
    l->future_steps = 0;
    if (l->chosen.sample < 0) {
        memset(l->memory, 0, sizeof l->memory);
        fall_back(l->controller);
    }
    return status;
}

void @PREFIX@_lookahead_foresee(Lookahead *l, const float *references, int steps)
{
    l->future = references;
    l->future_steps = steps < 0 ? 0 : steps < l->plan.steps ? steps : l->plan.steps;
    if (l->future_steps) memmove(l->controller->inputs + STATES, references, REFERENCES * sizeof(float));
}

@PREFIX@_status @PREFIX@_lookahead_step(
    Lookahead *l, const float *state, const float *references, int steps, float *control)
{
    memmove(l->controller->inputs, state, STATES * sizeof(float));
    @PREFIX@_lookahead_foresee(l, references, references ? steps : 0);
    const @PREFIX@_status status = @PREFIX@_lookahead_run(l);
    memcpy(control, l->controller->control, sizeof l->controller->control);
    return status;
}

@PREFIX@_plan @PREFIX@_default_plan(void)
{
    const @PREFIX@_plan plan = {@STEPS@, @LOOKAHEAD_SAMPLES@, @GOAL_SAMPLES@, @DECAY@, @DT@, @MARGIN@};
    return plan;
}

static int is_period(float seconds) { return seconds > 0.0f && seconds < SMP_INFINITY; }

static int is_plan(const @PREFIX@_plan *plan)
{
    return plan->steps >= 1 && plan->steps <= MAX_STEPS && plan->samples >= 1 && plan->samples <= MAX_SAMPLES &&
           plan->goal_samples >= 0 && plan->goal_samples <= (GOALS ? plan->samples : 0) &&
           plan->decay >= 0.0f && plan->decay <= 1.0f && plan->margin >= 0.0f && plan->margin < 1.0f &&
           is_period(plan->period);
}

_Static_assert(sizeof(Lookahead) + ALIGNMENT <= @UPPER@_LOOKAHEAD_BYTES_FOR(0, 0), "the header's size is too small");

Lookahead *@PREFIX@_lookahead_init(void *memory, size_t bytes, Controller *c, const @PREFIX@_plan *plan)
{
    if (!c || !is_plan(plan)) return NULL;
    const size_t steps = (size_t)plan->steps, vectors = ((size_t)plan->samples + SMP_LANES - 1) / SMP_LANES;
    const size_t lanes = (vectors * (SIZE + 2) + steps * STAGE) * sizeof(smp_real);
    Lookahead *l = claim(memory, bytes, sizeof(Lookahead) + lanes + steps * STAGE * sizeof(float));
    if (!l) return NULL;
    l->controller = c;
    l->plan = *plan;
    l->candidates = l->rest;
    l->costs = l->candidates + vectors * SIZE;
    l->breaches = l->costs + vectors;
    l->stages = l->breaches + vectors;
    l->chosen.states = l->states = (float *)(l->stages + steps * STAGE);
    l->chosen.controls = l->controls = l->states + steps * STATES;
    l->chosen.goal = l->goal;
    l->chosen.costs = (const float *)l->costs;
    forget(l);
    return l;
}

#if @UPPER@_HEAP
Lookahead *@PREFIX@_lookahead_create(Controller *c, const @PREFIX@_plan *plan)
{
    if (!c || !is_plan(plan)) return NULL;
    const size_t bytes = @UPPER@_LOOKAHEAD_BYTES_FOR((size_t)plan->steps, (size_t)plan->samples);
    void *memory = malloc(bytes);
    Lookahead *l = @PREFIX@_lookahead_init(memory, bytes, c, plan);
    if (l) l->allocated = memory;
    return l;
}

void @PREFIX@_lookahead_destroy(Lookahead *l) { free(l ? l->allocated : NULL); }
#endif

void @PREFIX@_lookahead_period(Lookahead *l, float seconds)
{
    if (is_period(seconds)) l->plan.period = seconds;
}

void @PREFIX@_lookahead_reset(Lookahead *l)
{
    memset(l->memory, 0, sizeof l->memory);
    l->calls = 0;
    l->future_steps = 0;
    forget(l);
}

const @PREFIX@_rollout *@PREFIX@_lookahead_rollout(const Lookahead *l) { return &l->chosen; }
