/* Notice a sensor that has frozen, and goes on repeating its last reading. */

typedef struct {
    float last_value; /* NaN before the first */
    float last_change;
    float repeats;
    float flicker_rate;
    float resolution; /* the smallest change that has been seen */
    float missed_motion;
    int is_noisy;
} Repeats;

static void start_repeats(Repeats *r, float noise)
{
    memset(r, 0, sizeof *r);
    r->last_value = SMP_NAN;
    r->resolution = COARSEST_RESOLUTION * noise;
}

/* Take in one finite reading. */
SMP_FUNCTION void follow_repeats(Repeats *r, float value, float innovation, float noise, float patience)
{
    const float change = value - r->last_value;
    const float size = magnitude(change);
    r->last_value = value;
    if (!r->is_noisy) {
        const int has_noises_size = size > MIN_FLICKER * noise && size < MAX_FLICKER * noise;
        const int is_flicker = has_noises_size && (change < 0.0f ? r->last_change > 0.0f : r->last_change < 0.0f);
        r->flicker_rate += FLICKER_SMOOTHING * ((float)is_flicker - r->flicker_rate);
        r->is_noisy = r->flicker_rate > NOISY_RATE;
    }
    if (change == 0.0f) {
        const float kept = 1.0f - 1.0f / (MEMORY_IN_PATIENCES * patience);
        const float beyond_resolution = innovation - clip(innovation, -r->resolution, r->resolution);
        r->missed_motion = kept * r->missed_motion + beyond_resolution;
        r->repeats += 1.0f;
    } else if (size > 0.0f) {
        r->missed_motion = 0.0f;
        r->repeats = 0.0f;
        r->resolution = smaller(r->resolution, size);
        r->last_change = change;
    }
}

SMP_FUNCTION int is_frozen(const Repeats *r, const @PREFIX@_sensors_design *design, float patience)
{
    if (r->repeats < patience) return 0;
    const float believable_motion = MISSED_DEVIATIONS * design->noise + MISSED_JUMPS * design->jump;
    return r->is_noisy || magnitude(r->missed_motion) > believable_motion;
}
