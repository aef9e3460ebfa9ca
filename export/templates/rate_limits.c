/* The memory of the last control, from which `max_rate` and `rate_weight` count. The generated
 * functions apply both. This is a part of controller.c. If no control has either, MEMORY is 0. */

#define LONG_AGO @LONG_AGO@ /* s. A control that was applied so long ago limits nothing */

SMP_DATA float max_rates[CONTROLS] = {
    @MAX_RATES@};

static int is_valid_period(float seconds) { return seconds >= 1e-9f && seconds <= 1e9f; }

/* Remember each finite entry of `control`. */
static void remember_control(Controller *c, const float *control)
{
    for (int i = 0; MEMORY > 0 && i < CONTROLS; ++i) {
        if (control[i] - control[i] == 0.0f) c->inputs[LAST_CONTROL + i] = control[i];
    }
}

/* The nearest value to `wanted` that control `i` can reach in one period. */
static float within_rate(const Controller *c, int i, float wanted)
{
    if (MEMORY == 0) return wanted;
    const float last = c->inputs[LAST_CONTROL + i];
    const float reach = max_rates[i] * c->inputs[PERIOD];
    if (!(reach >= 0.0f && last - last == 0.0f)) return wanted; /* the memory was overwritten */
    if (wanted < last - reach) return last - reach;
    if (wanted > last + reach) return last + reach;
    return wanted;
}

void @PREFIX@_set_applied(Controller *c, const float *control)
{
    if (c && control) remember_control(c, control);
}

@PREFIX@_status @PREFIX@_set_period(Controller *c, float seconds)
{
    if (!c || !is_valid_period(seconds)) return @UPPER@_BAD_INPUT;
    if (MEMORY > 0) c->inputs[PERIOD] = seconds;
    return @UPPER@_OK;
}
