/* The set-point integrators: shift += gain * (error - the part of it that is expected). */

typedef struct {
    float shift; /* which is added to the reference */
    float expected;
    float target;
    float target_speed; /* in each step */
    float error;
    float error_speed;
    int has_started;
} Integrator;

/* Whichever is nearer to zero if the two have the same sign, and otherwise zero. */
SMP_FUNCTION float common_part(float first, float second)
{
    return clip(first, smaller(second, 0.0f), larger(second, 0.0f));
}

/* Whether the controls could not move an output any more in the direction of `error`. A control is
 * held back if it is at a bound, or if less of it was applied than was commanded. */
static int is_blocked(
    const float *effort, float error, const float *commanded, const float *applied, const float *inputs)
{
    float blocked_share = 0.0f;
    float overridden_share = 0.0f;
    for (int i = 0; i < CONTROLS; ++i) {
        const float low = inputs[LOWER_BOUNDS + i];
        const float high = inputs[UPPER_BOUNDS + i];
        const float margin = BOUND_MARGIN * (high - low);
        const int must_rise = (effort[i] > 0.0f) == (error > 0.0f);
        const float room = must_rise ? high - commanded[i] : commanded[i] - low;
        const float shortfall = must_rise ? commanded[i] - applied[i] : applied[i] - commanded[i];
        if (room < margin || shortfall > margin) blocked_share += magnitude(effort[i]);
        if (magnitude(shortfall) > OVERRIDE_SHARE * (high - low)) overridden_share += magnitude(effort[i]);
    }
    return blocked_share > BLOCKED_SHARE || overridden_share > 1.0f - BLOCKED_SHARE;
}

/* Integrate one step. If it `must_wait`, the shift stays as it is. */
static void integrate(
    Integrator *s, const @PREFIX@_setpoints_design *design, float target, float error, int must_wait)
{
    float sudden = 0.0f;
    if (s->has_started) {
        /* A target that moves steadily causes no transient. Only a sudden change of it does. */
        const float change = wrap(target - s->target, design->turn);
        sudden = change - common_part(change, s->target_speed);
        const float error_change = wrap(error - s->error, design->turn) - sudden;
        s->error_speed += SPEED_SMOOTHING * (error_change - s->error_speed);
        s->target_speed = change;
    }
    s->target = target;
    s->error = error;

    const int is_on_its_way = (error > 0.0f ? -s->error_speed : s->error_speed) > design->fast;
    const int waits = !s->has_started || must_wait || is_on_its_way;
    s->has_started = 1;
    s->expected = waits ? error : design->decay * s->expected + sudden;
    const float unexpected = error - common_part(error, s->expected);
    s->shift = clip(s->shift + design->gain * unexpected, -design->limit, design->limit);
}
