/* Whether the estimate can be trusted: are the readings there, and do they fit the model? */

typedef struct {
    float silence; /* the steps since the last reading. It is infinite before the first */
    float last_interval;
    float usual_interval;
    float outlier_count;
    Repeats repeats;
} SensorHealth;

typedef struct {
    SensorHealth sensors[OUTPUTS];
    float disturbance_count;
    int has_started; /* whether any sensor has given a reading */
    int is_stale;
    int has_faulty_sensor;
    int is_contradicted;
} Health;

static void start_health(Health *h, const Design *design)
{
    memset(h, 0, sizeof *h);
    for (int k = 0; k < design->sensors_count; ++k) {
        h->sensors[k].silence = SMP_INFINITY;
        h->sensors[k].last_interval = SMP_INFINITY;
        start_repeats(&h->sensors[k].repeats, design->sensors[k].noise);
    }
}

SMP_FUNCTION float counted(float count, int contradicts, float patience)
{
    return clip(count + (contradicts ? 1.0f : -FORGIVENESS), 0.0f, MAX_COUNT_IN_PATIENCES * patience);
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
    h->has_faulty_sensor = 0;
    for (int k = 0; k < design->sensors_count; ++k) {
        SensorHealth *sensor = &h->sensors[k];
        sensor->silence += 1.0f;
        if (e->sensors[k].is_present) {
            /* The shorter of two intervals, so that one outage does not make the loop patient.
             * After a first reading none is known yet, and the sensor may be a slow one. */
            const float usual = smaller(sensor->silence, sensor->last_interval);
            sensor->usual_interval = is_finite(usual) ? usual : patience;
            sensor->last_interval = sensor->silence;
            sensor->silence = 0.0f;
            sensor->outlier_count = counted(sensor->outlier_count, e->sensors[k].is_outlier, patience);
            follow_repeats(&sensor->repeats, measurement[k], e->sensors[k].innovation, design->sensors[k].noise, patience);
            h->has_started = 1;
        }
        h->is_stale |= sensor->silence > larger(patience, MISSED_READINGS * sensor->usual_interval);
        h->has_faulty_sensor |= sensor->outlier_count >= patience;
        h->has_faulty_sensor |= is_frozen(&sensor->repeats, &design->sensors[k], patience);
    }

    h->disturbance_count = counted(h->disturbance_count, has_too_large_a_disturbance(e), patience);
    if (diverged) h->disturbance_count = MAX_COUNT_IN_PATIENCES * patience;
    h->is_contradicted = h->has_faulty_sensor || h->disturbance_count >= patience;
}
