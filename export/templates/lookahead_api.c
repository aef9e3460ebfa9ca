/* The public functions of lookahead, which controller.h documents. This is a part of controller.c,
 * and follows the definitions of `Lookahead` and of `search`, which does the work. */

enum { NO_ROWS = -1 }; /* in `future_steps`: the next run is to be refused */

static void clear_choice(Lookahead *l)
{
    l->chosen.sample = -1;
    l->chosen.is_held_back = 0;
    l->chosen.cost = SMP_INFINITY;
    l->chosen_score = SMP_INFINITY;
    l->chosen.breach = SMP_INFINITY;
}

/* `search`, between the same checks as the single step has. */
static @PREFIX@_status checked_search(Lookahead *l)
{
    const float *inputs = l->controller->inputs;
    if (l->future_steps == NO_ROWS || !are_valid_inputs(inputs)) return @UPPER@_BAD_INPUT;
    const @PREFIX@_status status = search(l);
    if (l->chosen.sample < 0) return status;
    int resolved = are_resolved(inputs, 0, STATES + REFERENCES);
    for (int row = 1; row < l->future_steps; ++row)
        resolved &= are_resolved(l->future + row * REFERENCES, STATES, REFERENCES);
    if (resolved) return status;
    clear_choice(l);
    return @UPPER@_BAD_INPUT;
}

@PREFIX@_status @PREFIX@_lookahead_run(Lookahead *l)
{
    if (!l) return @UPPER@_BAD_INPUT;
    clear_choice(l);
    @PREFIX@_set_period(l->controller, l->plan.period);
    const @PREFIX@_status status = checked_search(l);
    l->calls += 1;
    l->future_steps = 0;
    if (l->chosen.sample < 0) {
        memset(l->warm_start, 0, sizeof l->warm_start);
        use_safe_control(l->controller);
    }
    remember_control(l->controller, l->controller->control);
    return status;
}

void @PREFIX@_lookahead_foresee(Lookahead *l, const float *references, int steps)
{
    if (!l) return;
    if (steps < 0 || (steps == 0 && references && REFERENCES > 0))
        steps = NO_ROWS;
    else if (!references)
        steps = 0;
    if (steps > rollout_steps(l)) steps = rollout_steps(l);
    l->future = references;
    l->future_steps = steps;
    /* The first row is the current reference. */
    if (steps > 0) memmove(l->controller->inputs + STATES, references, REFERENCES * sizeof(float));
}

@PREFIX@_status @PREFIX@_lookahead_step(
    Lookahead *l, const float *state, const float *references, int steps, float *control)
{
    if (!l) return refuse(NULL, control);
    if (!state || !control) {
        clear_choice(l);
        l->future_steps = 0;
        return refuse(l->controller, control);
    }
    memmove(l->controller->inputs, state, OWN_STATES * sizeof(float));
    @PREFIX@_lookahead_foresee(l, references, steps);
    const @PREFIX@_status status = @PREFIX@_lookahead_run(l);
    memcpy(control, l->controller->control, sizeof l->controller->control);
    return status;
}

@PREFIX@_plan @PREFIX@_default_plan(void)
{
    const @PREFIX@_plan plan = {
        .steps = @STEPS@,
        .samples = @LOOKAHEAD_SAMPLES@,
        .goal_samples = @GOAL_SAMPLES@,
        .decay = @DECAY@,
        .period = TIME_STEP,
        .margin = @MARGIN@,
    };
    return plan;
}

static int is_valid_plan(const @PREFIX@_plan *plan)
{
    const int max_goal_samples = GOALS ? plan->samples : 0;
    const int steps_ok = plan->steps >= 1 && plan->steps <= MAX_STEPS;
    const int samples_ok = plan->samples >= 1 && plan->samples <= MAX_SAMPLES;
    const int goal_samples_ok = plan->goal_samples >= 0 && plan->goal_samples <= max_goal_samples;
    const int decay_ok = plan->decay >= 0.0f && plan->decay <= 1.0f;
    const int margin_ok = plan->margin >= 0.0f && plan->margin < 1.0f;
    return steps_ok && samples_ok && goal_samples_ok && decay_ok && margin_ok && is_valid_period(plan->period);
}

_Static_assert(sizeof(Lookahead) + ALIGNMENT <= @UPPER@_LOOKAHEAD_BYTES_FOR(0, 0), "the header's size is too small");

Lookahead *@PREFIX@_lookahead_init(void *memory, size_t bytes, Controller *c, const @PREFIX@_plan *plan)
{
    if (!c || !plan || !is_valid_plan(plan)) return NULL;
    const size_t steps = (size_t)plan->steps;
    const size_t vectors = ((size_t)plan->samples + SMP_LANES - 1) / SMP_LANES;
    const size_t sample_bytes = vectors * (CANDIDATE_SIZE + 3) * sizeof(smp_real); /* cost, score, breach */
    const size_t stage_bytes = steps * STAGE_SIZE * sizeof(smp_real);
    const size_t chosen_bytes = steps * STAGE_SIZE * sizeof(float);
    Lookahead *l = aligned_block(memory, bytes, sizeof(Lookahead) + sample_bytes + stage_bytes + chosen_bytes);
    if (!l) return NULL;
    l->controller = c;
    l->plan = *plan;

    /* The arrays lie one after another in `storage`. */
    l->candidates = l->storage;
    l->costs = l->candidates + vectors * CANDIDATE_SIZE;
    l->scores = l->costs + vectors;
    l->breaches = l->scores + vectors;
    l->stages = l->breaches + vectors;
    l->states = (float *)(l->stages + steps * STAGE_SIZE);
    l->controls = l->states + steps * STATES;

    l->chosen.states = l->states;
    l->chosen.controls = l->controls;
    l->chosen.goal = l->goal;
    l->chosen.costs = (const float *)l->costs;
    clear_choice(l);
    return l;
}

#if @UPPER@_HEAP
Lookahead *@PREFIX@_lookahead_create(Controller *c, const @PREFIX@_plan *plan)
{
    if (!c || !plan || !is_valid_plan(plan)) return NULL;
    const size_t bytes = @UPPER@_LOOKAHEAD_BYTES_FOR((size_t)plan->steps, (size_t)plan->samples);
    void *memory = malloc(bytes);
    Lookahead *l = @PREFIX@_lookahead_init(memory, bytes, c, plan);
    if (l) l->allocated = memory;
    return l;
}

void @PREFIX@_lookahead_destroy(Lookahead *l)
{
    if (l) free(l->allocated);
}
#endif

void @PREFIX@_lookahead_period(Lookahead *l, float seconds)
{
    if (l && is_valid_period(seconds)) l->plan.period = seconds;
}

void @PREFIX@_lookahead_estimated(Lookahead *l, float delay)
{
    /* The estimate itself counts as one step of doubt. */
    if (l && delay >= 0.0f && delay < SMP_INFINITY) l->doubt = 1.0f + delay / TIME_STEP;
}

void @PREFIX@_lookahead_reset(Lookahead *l)
{
    if (!l) return;
    memset(l->warm_start, 0, sizeof l->warm_start);
    remember_control(l->controller, safe_control);
    l->calls = 0;
    l->standstill.steps = 0.0f;
    l->future_steps = 0;
    clear_choice(l);
}

const @PREFIX@_rollout *@PREFIX@_lookahead_rollout(const Lookahead *l) { return l ? &l->chosen : NULL; }
