/* The estimator: the filter's model, its handling of readings, and the prediction over the delay. */

typedef struct {
    float innovation; /* the last reading less what was expected of it */
    float residual;   /* and less the estimate of it afterwards */
    float bias;       /* the running mean of the scaled innovations */
    float power;      /* and their mean square */
    int outliers_in_a_row;
    int has_read;
    int is_present; /* in this step */
    int is_outlier; /* in this step */
} SensorState;

typedef struct {
    Filter filter;
    smp_real work[WORK];
    smp_real seed[OUTPUTS];
    smp_real gradient[STATES + PARAMETERS + CONTROLS];
    const Design *design;
    const smp_table *tables;
    Slopes jacobian[STATES];
    float inputs[INPUTS];        /* the arguments of the dynamics */
    float sent[QUEUE][CONTROLS]; /* the controls that were sent, the newest first */
    float deviations[MAX_SIZE];  /* of each entry, before anything is known */
    float first_guess[PARAMETERS + 1];
    float held_slopes[PARAMETERS + 1][STATES]; /* of the states by each learnt parameter */
    SensorState sensors[OUTPUTS];
    float alertness;
    int delay_entry; /* the learnt parameters come before it, and the disturbances after it */
} Estimator;

static int queue_length(const Design *design) { return (int)design->max_delay + SPARE_CONTROLS; }

/* Forget all that was estimated. */
static void restart(Estimator *e)
{
    const Design *design = e->design;
    Filter *f = &e->filter;
    memset(&f->mean, 0, sizeof f->mean);
    memset(f->covariance, 0, sizeof f->covariance);
    memset(e->sensors, 0, sizeof e->sensors);
    memset(e->held_slopes, 0, sizeof e->held_slopes);
    for (int i = 0; i < STATES; ++i) f->mean.at[i] = design->states[i].start;
    for (int k = 0; k < design->estimates_count; ++k) f->mean.at[STATES + k] = e->first_guess[k];
    const float allowance = smaller(DELAY_ALLOWANCE * design->delay, MAX_DELAY_ALLOWANCE);
    f->mean.at[e->delay_entry] = smaller(design->delay + allowance, design->max_delay);
    for (int i = 0; i < f->size; ++i) f->covariance[i].at[i] = e->deviations[i] * e->deviations[i];
    e->alertness = 1.0f;
}

/* Start as if the plant had been idle, with the first guess that `parameters` holds. */
static void start_estimator(Estimator *e, const float *parameters)
{
    const Design *design = e->design;
    int size = 0;
    for (int i = 0; i < STATES; ++i) e->deviations[size++] = design->states[i].start_deviation;
    for (int k = 0; k < design->estimates_count; ++k) {
        const @PREFIX@_estimates_design *estimate = &design->estimates[k];
        e->first_guess[k] = clip(parameters[estimate->parameter], estimate->low, estimate->high);
        e->deviations[size++] = estimate->start_deviation;
    }
    e->delay_entry = size;
    e->deviations[size++] = DELAY_START;
    for (int k = 0; k < design->disturbances_count; ++k)
        e->deviations[size++] = design->disturbances[k].start_deviation;
    e->filter.size = size;
    for (int age = 0; age < QUEUE; ++age) memcpy(e->sent[age], safe_control, sizeof safe_control);
    restart(e);
}

/* Whether the mean and the variances are still numbers that make sense. */
static int is_sound(const Estimator *e)
{
    const Filter *f = &e->filter;
    for (int i = 0; i < f->size; ++i) {
        if (!(is_finite(f->mean.at[i]) && f->covariance[i].at[i] >= 0.0f)) return 0;
    }
    return 1;
}

/* Write the learnt parameters into packed inputs. */
static void write_estimates(const Estimator *e, float *inputs)
{
    for (int k = 0; k < e->design->estimates_count; ++k)
        inputs[FIRST_PARAMETER + e->design->estimates[k].parameter] = e->filter.mean.at[STATES + k];
}

/* Note the control that the plant was sent in the last step. */
static void record(Estimator *e, const float *control)
{
    /* Each value is handed on, since a plain shift compiles to a memmove of single bytes. */
    const int length = queue_length(e->design);
    for (int i = 0; i < CONTROLS; ++i) {
        float newer = control[i];
        for (int age = 0; age < length; ++age) {
            const float older = e->sent[age][i];
            e->sent[age][i] = newer;
            newer = older;
        }
    }
}

/* The control of `delay` steps before the newest, as a blend of the two nearest. */
static void delayed_control(const Estimator *e, float delay, float *control)
{
    delay = larger(delay, 0.0f);
    const int whole = (int)delay;
    const float *newer = e->sent[whole];
    const float *older = e->sent[whole + 1];
    for (int i = 0; i < CONTROLS; ++i) control[i] = newer[i] + (delay - (float)whole) * (older[i] - newer[i]);
}

/* Move the state in `inputs` on by a `share` of one `substep`, which is in steps. */
static __attribute__((noinline)) void move(Estimator *e, const float *control, float substep, float share)
{
    const Design *design = e->design;
    const float dt = design->period * substep;
    float *state = e->inputs;
    float following[STATES];
    dynamics(e->inputs, control, &dt, following, e->work, e->tables);
    for (int i = 0; i < STATES; ++i) state[i] += share * wrap(following[i] - state[i], design->states[i].turn);
    const float *disturbances = e->filter.mean.at + e->delay_entry + 1;
    for (int k = 0; k < design->disturbances_count; ++k)
        state[design->disturbances[k].state] += share * substep * disturbances[k];
}

/* Seed the gradient so that lane l gives the slopes of result `first` + l, of `count` results. */
SMP_FUNCTION void seed_lanes(Estimator *e, int first, int count)
{
    const smp_real results = smp_load(lane_numbers) + (float)first;
    for (int i = 0; i < count; ++i)
        e->seed[i] = smp_if_eq(results, smp_splat((float)i), smp_splat(1.0f), smp_splat(0.0f));
}

/* A slope that is not finite, as that of a square root at zero, counts as none. */
SMP_FUNCTION void drop_infinite_slopes(Estimator *e, int count)
{
    for (int j = 0; j < count; ++j) {
        const smp_real slope = e->gradient[j];
        e->gradient[j] = smp_if_lt(smp_abs(slope), smp_splat(SMP_INFINITY), slope, smp_splat(0.0f));
    }
}

/* Start `slopes` with those by the states that one lane of `gradient` holds. */
SMP_FUNCTION void read_state_slopes(const Estimator *e, int lane, Slopes *slopes)
{
    int count = 0;
    _Pragma("GCC unroll 16")
    for (int j = 0; j < STATES; ++j) {
        const float slope = SMP_LANE(e->gradient[j], lane);
        slopes->entries[count] = (short)j;
        slopes->values[count] = slope;
        count += slope != 0.0f;
    }
    slopes->count = count;
}

/* Add the slopes by the learnt parameter k to `jacobian`. A small slope counts as zero, and a small
 * change of it as none, since the estimate's own noise would make the parameter wander. */
static void add_parameter_slopes(Estimator *e, int k, const float *slopes)
{
    const Design *design = e->design;
    const float min_slope = design->estimates[k].min_slope / (float)design->substeps;
    float *held = e->held_slopes[k];
    int is_excited = 0;
    int has_changed = 0;
    for (int i = 0; i < STATES; ++i) {
        const float least = design->states[i].noise * min_slope;
        is_excited |= magnitude(slopes[i]) > least;
        has_changed |= magnitude(slopes[i] - held[i]) > least;
    }
    for (int i = 0; has_changed && i < STATES; ++i) held[i] = is_excited ? slopes[i] : 0.0f;
    for (int i = 0; i < STATES; ++i) add_slope(&e->jacobian[i], STATES + k, held[i]);
}

/* Fill `jacobian` for one substep from the state in `inputs`. */
static void linearise(Estimator *e, const float *control, const float *by_delay, float substep)
{
    const Design *design = e->design;
    const float dt = design->period * substep;
    float by_estimate[PARAMETERS + 1][STATES];
    for (int first = 0; first < STATES; first += SMP_LANES) {
        seed_lanes(e, first, STATES);
        dynamics_gradient(e->inputs, control, &dt, e->seed, e->gradient, e->work, e->tables);
        drop_infinite_slopes(e, STATES + PARAMETERS + CONTROLS);
        smp_real delay_slope = smp_splat(0.0f);
        for (int i = 0; i < CONTROLS; ++i) delay_slope += e->gradient[STATES + PARAMETERS + i] * by_delay[i];
        for (int lane = 0; lane < SMP_LANES && first + lane < STATES; ++lane) {
            Slopes *row = &e->jacobian[first + lane];
            read_state_slopes(e, lane, row);
            add_slope(row, e->delay_entry, SMP_LANE(delay_slope, lane));
            for (int k = 0; k < design->estimates_count; ++k)
                by_estimate[k][first + lane] = SMP_LANE(e->gradient[STATES + design->estimates[k].parameter], lane);
        }
    }
    for (int k = 0; k < design->estimates_count; ++k) add_parameter_slopes(e, k, by_estimate[k]);
    for (int k = 0; k < design->disturbances_count; ++k)
        add_slope(&e->jacobian[design->disturbances[k].state], e->delay_entry + 1 + k, substep);
}

SMP_FUNCTION void add_variance(Estimator *e, int entry, float steps, float drift, float extra)
{
    float *variance = &e->filter.covariance[entry].at[entry];
    *variance += steps * e->alertness * drift * drift + extra * extra;
    const float largest = e->deviations[entry] * e->deviations[entry];
    if (*variance > largest) limit_variance(&e->filter, entry, largest);
}

/* Move the estimate on by any number of steps, under one control. `by_delay` is that control's
 * slope by the delay. */
static void advance_under(Estimator *e, const float *control, const float *by_delay, float steps)
{
    const Design *design = e->design;
    const float substep = steps / (float)design->substeps;
    float *mean = e->filter.mean.at;
    memcpy(e->inputs, mean, STATES * sizeof(float));
    for (int count = 0; count < design->substeps; ++count) {
        linearise(e, control, by_delay, substep);
        move(e, control, substep, 1.0f);
        propagate(&e->filter, e->jacobian);
    }
    for (int i = 0; i < STATES; ++i) {
        add_variance(e, i, steps, design->states[i].noise, design->change_noise * (e->inputs[i] - mean[i]));
        mean[i] = e->inputs[i];
    }
    for (int k = 0; k < design->estimates_count; ++k) add_variance(e, STATES + k, steps, design->estimates[k].drift, 0.0f);
    add_variance(e, e->delay_entry, steps, DELAY_DRIFT, 0.0f);
    for (int k = 0; k < design->disturbances_count; ++k)
        add_variance(e, e->delay_entry + 1 + k, steps, design->disturbances[k].drift, 0.0f);
}

/* Move the estimate on by one step, under the control that was acting in it. */
static void advance_estimate(Estimator *e)
{
    const float delay = e->filter.mean.at[e->delay_entry];
    float control[CONTROLS];
    float by_delay[CONTROLS];
    float sooner[CONTROLS];
    delayed_control(e, delay, control);
    /* The delay's slope is taken over a whole step, since it has a kink at each whole one. */
    delayed_control(e, delay + 0.5f, by_delay);
    delayed_control(e, delay - 0.5f, sooner);
    int is_excited = 0;
    for (int i = 0; i < CONTROLS; ++i) {
        by_delay[i] -= sooner[i];
        is_excited |= magnitude(by_delay[i]) > DELAY_EXCITATION * control_ranges[i];
    }
    for (int i = 0; i < CONTROLS; ++i) by_delay[i] = is_excited ? by_delay[i] : 0.0f;

    advance_under(e, control, by_delay, 1.0f);
}

/* The estimate of a state, or of a sensor function. */
static float estimated_output(Estimator *e, int output)
{
    if (!FUNCTIONS || output < STATES) return e->filter.mean.at[output];
    float values[FUNCTIONS + 1];
    write_estimates(e, e->inputs);
    sense(e->filter.mean.at, e->inputs + FIRST_PARAMETER, values, e->work, e->tables);
    return values[output - STATES];
}

/* An output's slopes by the filter's entries. Call it after `estimated_output`. */
SMP_FUNCTION void output_slopes(Estimator *e, int output, Slopes *slopes)
{
    if (!FUNCTIONS || output < STATES) {
        slopes->count = 0;
        add_slope(slopes, output, 1.0f);
        return;
    }
    seed_lanes(e, output - STATES, FUNCTIONS);
    sense_gradient(e->filter.mean.at, e->inputs + FIRST_PARAMETER, e->seed, e->gradient, e->work, e->tables);
    drop_infinite_slopes(e, STATES + PARAMETERS);
    read_state_slopes(e, 0, slopes);
    for (int k = 0; k < e->design->estimates_count; ++k)
        add_slope(slopes, STATES + k, smp_first(e->gradient[STATES + e->design->estimates[k].parameter]));
}

/* Make the states that a reading depends on so uncertain that they alone take up its jump. */
static void believe(Estimator *e, const Slopes *slopes, float innovation)
{
    float direction[STATES] = {0};
    float size = 0.0f;
    for (int k = 0; k < slopes->count && slopes->entries[k] < STATES; ++k) {
        const int i = slopes->entries[k];
        direction[i] = slopes->values[k] * e->deviations[i] * e->deviations[i];
        size += direction[i] * slopes->values[k];
    }
    if (!(size > 0.0f)) return;
    for (int i = 0; i < STATES; ++i) direction[i] *= innovation / size;
    for (int i = 0; i < STATES; ++i)
        for (int j = 0; j < STATES; ++j) e->filter.covariance[i].at[j] += direction[i] * direction[j];
}

/* Take in one finite reading. */
static void correct_one(Estimator *e, const @PREFIX@_sensors_design *design, SensorState *sensor, float reading)
{
    const int is_first = !sensor->has_read;
    sensor->has_read = 1;
    float innovation = reading - estimated_output(e, design->output);
    /* An angle's first reading is taken as it is, in case its sensor counts whole turns. */
    if (!(is_first && design->output < STATES)) innovation = wrap(innovation, design->turn);
    sensor->innovation = innovation;
    Slopes slopes;
    Row column;
    output_slopes(e, design->output, &slopes);
    float predicted = project(&e->filter, &slopes, &column);
    const float noise = design->noise * design->noise;

    const float excess = magnitude(innovation) - design->jump;
    const int is_beyond =
        excess > 0.0f && excess * excess > OUTLIER_DEVIATIONS * OUTLIER_DEVIATIONS * (predicted + noise);
    /* The count stops once it is past the limit, so that it cannot overflow. */
    const int in_a_row = sensor->outliers_in_a_row;
    sensor->outliers_in_a_row = is_beyond ? in_a_row + (in_a_row <= OUTLIERS_IN_A_ROW) : 0;
    sensor->is_outlier = is_beyond && !is_first;
    if (is_beyond) {
        if (!is_first && sensor->outliers_in_a_row <= OUTLIERS_IN_A_ROW) return;
        believe(e, &slopes, innovation);
        predicted = project(&e->filter, &slopes, &column);
    }

    const float variance = predicted + larger(noise, MIN_VARIANCE_SHARE * predicted);
    if (!(variance > 0.0f)) return;
    const float scale = 1.0f / square_root(variance);
    update(&e->filter, &column, scale, innovation);
    const float scaled = innovation * scale;
    sensor->bias += BIAS_SMOOTHING * (scaled - sensor->bias);
    sensor->power += BIAS_SMOOTHING * (scaled * scaled - sensor->power);
    sensor->residual = innovation * (1.0f - predicted * scale * scale);
}

/* Take in the readings, one sensor at a time. One that is not finite is missing. */
static void correct(Estimator *e, const float *measurement)
{
    const Design *design = e->design;
    float *mean = e->filter.mean.at;
    int is_biased = 0;
    for (int k = 0; k < design->sensors_count; ++k) {
        SensorState *sensor = &e->sensors[k];
        sensor->is_present = is_finite(measurement[k]);
        sensor->is_outlier = 0;
        if (!sensor->is_present) continue;
        correct_one(e, &design->sensors[k], sensor, measurement[k]);
        is_biased |= sensor->bias * sensor->bias > BIAS_SHARE * larger(sensor->power, 1.0f);
    }
    for (int i = 0; i < STATES; ++i) mean[i] = wrap(mean[i], design->states[i].fold);
    for (int k = 0; k < design->estimates_count; ++k)
        mean[STATES + k] = clip(mean[STATES + k], design->estimates[k].low, design->estimates[k].high);
    mean[e->delay_entry] = clip(mean[e->delay_entry], design->min_delay, design->max_delay);
    e->alertness = clip(e->alertness * (is_biased ? ALERTNESS_RISE : ALERTNESS_FALL), 1.0f, design->max_alertness);
}

/* The state when the next control will start to act: after those that are still in flight. */
static void predict(Estimator *e, float *state)
{
    const float delay = e->filter.mean.at[e->delay_entry];
    memcpy(e->inputs, e->filter.mean.at, STATES * sizeof(float));
    write_estimates(e, e->inputs);
    const float substep = 1.0f / (float)e->design->substeps;
    for (int age = (int)delay; age >= 0; --age) {
        /* Only a part of the oldest control's step is still to come. */
        const float share = smaller(delay - (float)age, 1.0f);
        for (int count = 0; share > 0.0f && count < e->design->substeps; ++count) move(e, e->sent[age], substep, share);
    }
    memcpy(state, e->inputs, STATES * sizeof(float));
}
