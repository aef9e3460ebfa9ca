/* Whether the estimate can be trusted: are the readings there, and do they fit the model? */

typedef struct {
    float silence; /* the steps since the last reading. It is infinite before the first */
    float last_interval;
    float usual_interval;
    float outlier_count;
    float last_value;
    float repeats;       /* of that value */
    float missed_motion; /* the fading sum of the innovations in those repeats */
} SensorHealth;

typedef struct {
    SensorHealth sensors[OUTPUTS];
    float disturbance_count;
    int has_started; /* whether any sensor has given a reading */
    int is_stale;
    int is_contradicted;
} Health;

static void start_health(Health *h)
{
    memset(h, 0, sizeof *h);
    for (int k = 0; k < OUTPUTS; ++k) {
        h->sensors[k].silence = SMP_INFINITY;
        h->sensors[k].last_interval = SMP_INFINITY;
        h->sensors[k].last_value = SMP_NAN;
    }
}

SMP_FUNCTION float counted(float count, int contradicts, float patience)
{
    return clip(count + (contradicts ? 1.0f : -FORGIVENESS), 0.0f, MAX_COUNT_IN_PATIENCES * patience);
}

SMP_FUNCTION void follow_repeats(SensorHealth *sensor, float value, float innovation, float patience)
{
    if (value == sensor->last_value) {
        const float kept = 1.0f - 1.0f / (MEMORY_IN_PATIENCES * patience);
        sensor->missed_motion = kept * sensor->missed_motion + innovation;
        sensor->repeats += 1.0f;
    } else {
        sensor->missed_motion = 0.0f;
        sensor->repeats = 0.0f;
    }
    sensor->last_value = value;
}

/* Whether a sensor has long repeated its reading, although the model expected it to move. */
SMP_FUNCTION int is_frozen(const SensorHealth *sensor, const @PREFIX@_sensors_design *design, float patience)
{
    if (sensor->repeats < patience) return 0;
    return magnitude(sensor->missed_motion) > FROZEN_DEVIATIONS * design->noise + FROZEN_JUMPS * design->jump;
}

static int has_too_large_a_disturbance(const Estimator *e)
{
    const Design *design = e->design;
    float factor = 1.0f;
    for (int k = 0; k < design->estimates_count; ++k) {
        const @PREFIX@_estimates_design *range = &design->estimates[k];
        const float estimate = e->filter.mean.at[STATES + k];
        const float room = smaller(estimate - range->low, range->high - estimate);
        if (room < RANGE_END_SHARE * (range->high - range->low)) factor = LIMIT_AT_RANGE_END;
    }
    const float *disturbances = e->filter.mean.at + e->delay_entry + 1;
    int is_too_large = 0;
    for (int k = 0; k < design->disturbances_count; ++k)
        is_too_large |= magnitude(disturbances[k]) > factor * design->disturbances[k].limit;
    return is_too_large;
}

/* Take in one step. `diverged` says that the filter has had to start again. */
static void update_health(Health *h, const Estimator *e, const float *measurement, int diverged)
{
    const Design *design = e->design;
    const float patience = design->patience;
    h->is_stale = 0;
    h->is_contradicted = 0;
    for (int k = 0; k < design->sensors_count; ++k) {
        SensorHealth *sensor = &h->sensors[k];
        sensor->silence += 1.0f;
        if (e->sensors[k].is_present) {
            /* The shorter of two intervals, so that one outage does not make the loop patient. */
            const float usual = smaller(sensor->silence, sensor->last_interval);
            sensor->usual_interval = is_finite(usual) ? usual : 0.0f;
            sensor->last_interval = sensor->silence;
            sensor->silence = 0.0f;
            sensor->outlier_count = counted(sensor->outlier_count, e->sensors[k].is_outlier, patience);
            follow_repeats(sensor, measurement[k], e->sensors[k].innovation, patience);
            h->has_started = 1;
        }
        h->is_stale |= sensor->silence > larger(patience, MISSED_READINGS * sensor->usual_interval);
        h->is_contradicted |= sensor->outlier_count >= patience || is_frozen(sensor, &design->sensors[k], patience);
    }

    h->disturbance_count = counted(h->disturbance_count, has_too_large_a_disturbance(e), patience);
    if (diverged) h->disturbance_count = MAX_COUNT_IN_PATIENCES * patience;
    h->is_contradicted |= h->disturbance_count >= patience;
}
