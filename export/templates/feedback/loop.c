/* One step of the loop, and the public functions, which feedback.h documents. */

/* The entries between the state and the reference in the controller's inputs, if a control's rate
 * is limited or weighed. They begin with the last control. */
enum { MEMORY = @MEMORY@ };

SMP_DATA float default_reference[REFERENCES + 1] = {
    @DEFAULT_REFERENCE@};

/* export/memory_sizes.py computes the size of this struct for the header. */
typedef struct @PREFIX@_feedback {
    Estimator estimator;
    Health health;
    Integrator integrators[REFERENCES + 1];
    @PREFIX@_feedback_signals signals;
    float *controller_inputs; /* moved on by MEMORY, so that the filter's own offsets fit */
    @PREFIX@_status status; /* of the last update */
} Loop;

_Static_assert(sizeof(Loop) + ALIGNMENT <= @UPPER@_FEEDBACK_BYTES, "the header's size is too small");

/* Take in the readings. */
static void estimate(Loop *loop, const float *applied)
{
    Estimator *e = &loop->estimator;
    memcpy(e->inputs + FIRST_PARAMETER, loop->controller_inputs + FIRST_PARAMETER, PARAMETERS * sizeof(float));
    write_estimates(e, e->inputs);
    record(e, applied);
    if (loop->health.has_started) advance_estimate(e);
    correct(e, loop->signals.measurement);
    const int diverged = !is_sound(e);
    update_health(&loop->health, e, loop->signals.measurement, diverged);
    if (diverged) restart(e);
}

/* Take in the reference, and shift its set-points. */
static void shift_reference(Loop *loop, const float *applied)
{
    Estimator *e = &loop->estimator;
    const Design *design = e->design;
    @PREFIX@_feedback_signals *signals = &loop->signals;
    float *last_good = e->inputs + FIRST_REFERENCE;
    int is_trusted = !loop->health.is_stale && !loop->health.has_faulty_sensor;
    for (int k = 0; k < design->sensors_count; ++k) {
        const int has_jumped = e->sensors[k].is_outlier & (e->sensors[k].outliers_in_a_row > OUTLIERS_IN_A_ROW);
        is_trusted &= !has_jumped;
    }
    for (int i = 0; i < REFERENCES; ++i) {
        const float value = signals->reference[i];
        if (is_finite(value))
            last_good[i] = value;
        else
            is_trusted = 0;
        signals->shifted_reference[i] = value;
    }
    for (int k = 0; k < design->setpoints_count; ++k) {
        const @PREFIX@_setpoints_design *setpoint = &design->setpoints[k];
        float value = estimated_output(e, setpoint->output);
        if (setpoint->sensor >= 0) value += e->sensors[setpoint->sensor].residual;
        const float target = last_good[setpoint->reference];
        const float error = wrap(target - value, setpoint->turn);
        const float *effort = design->effort + k * CONTROLS;
        const int must_wait =
            !is_trusted || signals->is_held_back != 0.0f
            || is_blocked(effort, error, signals->commanded, applied, loop->controller_inputs);
        if (is_finite(error)) integrate(&loop->integrators[k], setpoint, target, error, must_wait);
        signals->shifted_reference[setpoint->reference] += loop->integrators[k].shift;
    }
}

static void fill_with_nan(float *values, int count)
{
    for (int i = 0; i < count; ++i) values[i] = SMP_NAN;
}

@PREFIX@_status @PREFIX@_feedback_update(Loop *loop)
{
    if (!loop) return @UPPER@_BAD_INPUT;
    Estimator *e = &loop->estimator;
    @PREFIX@_feedback_signals *signals = &loop->signals;
    float applied[CONTROLS];
    for (int i = 0; i < CONTROLS; ++i)
        applied[i] = is_finite(signals->applied[i]) ? signals->applied[i] : signals->commanded[i];
    for (int i = 0; MEMORY > 0 && i < CONTROLS; ++i) {
        if (is_finite(signals->applied[i])) loop->controller_inputs[STATES - MEMORY + i] = applied[i];
    }
    fill_with_nan(signals->applied, CONTROLS);

    estimate(loop, applied);
    shift_reference(loop, applied);
    if (loop->health.has_started) {
        predict(e, signals->predicted_state);
        memcpy(signals->state, e->filter.mean.at, sizeof signals->state);
    }
    signals->delay = e->filter.mean.at[e->delay_entry] * e->design->period;
    write_estimates(e, loop->controller_inputs);

    loop->status = @UPPER@_OK;
    if (loop->health.is_contradicted) loop->status = @UPPER@_MODEL_MISMATCH;
    if (loop->health.is_stale) loop->status = @UPPER@_STALE_INPUT;
    return loop->status;
}

const @PREFIX@_feedback_signals *@PREFIX@_feedback_begin(Loop *loop, const float *measurement, const float *reference)
{
    if (!loop) return NULL;
    /* Not memcpy, since the caller may pass pointers into the signals themselves. */
    const int sensors = loop->estimator.design->sensors_count;
    if (measurement)
        smp_move(loop->signals.measurement, measurement, sensors);
    else
        fill_with_nan(loop->signals.measurement, sensors);
    if (reference) smp_move(loop->signals.reference, reference, REFERENCES);
    @PREFIX@_feedback_update(loop);
    if (!measurement) {
        /* The controller refuses this state, and so gives the safe control. */
        fill_with_nan(loop->signals.predicted_state, STATES);
        loop->status = @UPPER@_BAD_INPUT;
    }
    return &loop->signals;
}

@PREFIX@_status @PREFIX@_feedback_end(Loop *loop, const float *control, @PREFIX@_status controller_status)
{
    if (!loop || !control) return @UPPER@_BAD_INPUT;
    smp_move(loop->signals.commanded, control, CONTROLS);
    /* The loop's trouble is reported, unless the controller has failed for a reason of its own. */
    const int has_control = controller_status == @UPPER@_OK || controller_status == @UPPER@_LIMIT_BROKEN
        || controller_status == @UPPER@_BLOCKED;
    const int is_ours = loop->status != @UPPER@_OK && (has_control || !loop->health.has_started);
    return is_ours ? loop->status : controller_status;
}

void @PREFIX@_feedback_reset(Loop *loop)
{
    if (!loop) return;
    Estimator *e = &loop->estimator;
    @PREFIX@_feedback_signals *signals = &loop->signals;
    memset(e->inputs, 0, sizeof e->inputs);
    /* The filter's model takes a control as it was sent, even at or beyond a bound. */
    for (int i = 0; i < CONTROLS; ++i) {
        e->inputs[LOWER_BOUNDS + i] = -SMP_INFINITY;
        e->inputs[UPPER_BOUNDS + i] = SMP_INFINITY;
    }
    start_estimator(e, loop->controller_inputs + FIRST_PARAMETER);
    start_health(&loop->health, e->design);
    memset(loop->integrators, 0, sizeof loop->integrators);
    memcpy(signals->reference, default_reference, sizeof signals->reference);
    memcpy(signals->commanded, safe_control, sizeof signals->commanded);
    fill_with_nan(signals->applied, CONTROLS);
    fill_with_nan(signals->predicted_state, STATES);
    fill_with_nan(signals->state, STATES);
    signals->delay = e->design->delay * e->design->period;
}

@PREFIX@_feedback_signals *@PREFIX@_feedback_signals_of(Loop *loop) { return loop ? &loop->signals : NULL; }

size_t @PREFIX@_feedback_bytes(void) { return @UPPER@_FEEDBACK_BYTES; }

static int is_below(int index, int count) { return index >= 0 && index < count; }

/* Whether every count and index of a design is within the loop's arrays. */
static int is_valid(const Design *d)
{
    int valid = d->period > 0.0f && d->substeps >= 1 && d->states_count == STATES;
    valid &= d->min_delay >= 0.0f && d->min_delay <= d->delay && d->delay <= d->max_delay;
    valid &= d->max_delay < (float)(QUEUE - SPARE_CONTROLS + 1);
    valid &= is_below(d->disturbances_count, STATES + 1) && is_below(d->estimates_count, PARAMETERS + 1);
    valid &= is_below(d->sensors_count - 1, OUTPUTS) && is_below(d->setpoints_count, REFERENCES + 1);
    for (int k = 0; valid && k < d->disturbances_count; ++k) {
        const int follows_the_last = k == 0 || d->disturbances[k].state > d->disturbances[k - 1].state;
        valid = is_below(d->disturbances[k].state, STATES) && follows_the_last;
    }
    for (int k = 0; valid && k < d->estimates_count; ++k) valid = is_below(d->estimates[k].parameter, PARAMETERS);
    for (int k = 0; valid && k < d->sensors_count; ++k) valid = is_below(d->sensors[k].output, OUTPUTS);
    for (int k = 0; valid && k < d->setpoints_count; ++k) {
        valid = is_below(d->setpoints[k].reference, REFERENCES) && is_below(d->setpoints[k].output, OUTPUTS);
        valid &= d->setpoints[k].sensor < d->sensors_count;
    }
    return valid;
}

static Loop *aligned_loop(void *memory)
{
    const size_t skipped = (ALIGNMENT - (uintptr_t)memory % ALIGNMENT) % ALIGNMENT;
    return (Loop *)(void *)((char *)memory + skipped);
}

Loop *@PREFIX@_feedback_attach(void *memory, size_t bytes, const Design *design, float *inputs, const void *tables)
{
    if (!memory || !inputs || bytes < @UPPER@_FEEDBACK_BYTES || !design || !is_valid(design)) return NULL;
    Loop *loop = memset(aligned_loop(memory), 0, sizeof(Loop));
    loop->estimator.design = design;
    loop->estimator.tables = tables ? tables : initial_tables;
    loop->controller_inputs = inputs + MEMORY;
    @PREFIX@_feedback_reset(loop);
    return loop;
}

void @PREFIX@_feedback_sense(void *scratch, int count, const float *rows, float *results)
{
    if (!scratch || !rows || !results) return;
    smp_real *work = aligned_loop(scratch)->estimator.work;
    for (int row = 0; row < count; ++row) {
        sense(rows, rows + STATES, results, work, initial_tables);
        rows += STATES + PARAMETERS;
        results += FUNCTIONS;
    }
}
