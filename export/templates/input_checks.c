/* What a step refuses, and the control that it then gives. This is a part of controller.c. */

static int all_finite(const float *values, int count)
{
    int bad = 0;
    /* x - x is zero if x is finite, and NaN otherwise. */
    for (int i = 0; i < count; ++i) bad |= !(values[i] - values[i] == 0.0f);
    return !bad;
}

/* Whether each value is from its `low` to its `high`, which are finite. NaN is not. */
SMP_FUNCTION int all_within(const float *values, const float *low, const float *high, int count)
{
    const int in_vectors = SMP_LANES > 1 ? count - count % SMP_LANES : 0;
    smp_real excess = {0};
    for (int i = 0; i < in_vectors; i += SMP_LANES) {
        const smp_real value = smp_load(values + i);
        excess += smp_abs(value - smp_min(smp_max(value, smp_load(low + i)), smp_load(high + i)));
    }
    int within = 1;
    for (int lane = 0; lane < SMP_LANES; ++lane) within &= SMP_LANE(excess, lane) == 0.0f;
    for (int i = in_vectors; i < count; ++i) {
        if (!(values[i] >= low[i] && values[i] <= high[i])) return 0;
    }
    return within;
}

/* Whether the inputs are finite, and the parameters, bounds and temperature are in their ranges. */
static int are_valid_inputs(const float *inputs)
{
    int valid = all_within(inputs, input_low, input_high, INPUTS);
    for (int i = 0; i < CONTROLS; ++i) valid &= inputs[LOWER_BOUNDS + i] <= inputs[UPPER_BOUNDS + i];
    return valid;
}

/* Whether float32 resolves the changes of `count` values, which stand for the inputs from `first`
 * on. It is asked after a step, so that a cost which overflows is still reported as that. */
SMP_FUNCTION int are_resolved(const float *values, int first, int count)
{
    return all_within(values, resolved_low + first, resolved_high + first, count);
}

/* Set `control` to the safe one, within the part of the current bounds that the exported ones
 * allow. Bounds that leave no such part are ignored, and so is a NaN. A control with a `max_rate`
 * ramps there. */
static void use_safe_control(Controller *c)
{
    for (int i = 0; i < CONTROLS; ++i) {
        float low = input_low[LOWER_BOUNDS + i];
        float high = input_high[UPPER_BOUNDS + i];
        if (c->inputs[LOWER_BOUNDS + i] > low) low = c->inputs[LOWER_BOUNDS + i];
        if (c->inputs[UPPER_BOUNDS + i] < high) high = c->inputs[UPPER_BOUNDS + i];
        float safe = within_rate(c, i, safe_control[i]);
        if (low <= high && safe < low) safe = low;
        if (low <= high && safe > high) safe = high;
        c->control[i] = safe;
    }
    remember_control(c, c->control);
}

/* Refuse a step that was given a NULL pointer, which may be either of these. */
static @PREFIX@_status refuse(Controller *c, float *control)
{
    if (c) use_safe_control(c);
    if (control) memmove(control, c ? c->control : safe_control, sizeof safe_control);
    return @UPPER@_BAD_INPUT;
}
