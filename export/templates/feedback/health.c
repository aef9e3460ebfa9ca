/* Whether the estimate can be trusted: are the readings there, and do they fit the model? */

typedef struct {
    float silence; /* the steps since the last reading. It is infinite before the first */
    float last_interval;
    float usual_interval;
    float outlier_count;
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
    }
}

SMP_FUNCTION float counted(float count, int contradicts, float patience)
{
    return clip(count + (contradicts ? 1.0f : -FORGIVENESS), 0.0f, MAX_COUNT_IN_PATIENCES * patience);
}

/* Take in one step. `diverged` says that the filter has had to start again. */
static void update_health(Health *h, const Estimator *e, int diverged)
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
            h->has_started = 1;
        }
        h->is_stale |= sensor->silence > larger(patience, MISSED_READINGS * sensor->usual_interval);
        h->is_contradicted |= sensor->outlier_count >= patience;
    }

    const float *disturbances = e->filter.mean.at + e->delay_entry + 1;
    int is_too_large = 0;
    for (int k = 0; k < design->disturbances_count; ++k)
        is_too_large |= magnitude(disturbances[k]) > design->disturbances[k].limit;
    h->disturbance_count = counted(h->disturbance_count, is_too_large, patience);
    if (diverged) h->disturbance_count = MAX_COUNT_IN_PATIENCES * patience;
    h->is_contradicted |= h->disturbance_count >= patience;
}
