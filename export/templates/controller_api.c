/* The public functions of a controller, which controller.h documents. This is a part of
 * controller.c, and follows the single step, whose `solve` does the work. */

@PREFIX@_status @PREFIX@_run(Controller *c)
{
    if (!c) return @UPPER@_BAD_INPUT;
    const @PREFIX@_status status = solve(c);
    c->window = (c->window + STRIDE) % WINDOWS;
    if (status == @UPPER@_OK)
        remember_control(c, c->control);
    else
        use_safe_control(c);
    return status;
}

int @PREFIX@_run_watched(Controller *c)
{
    const @PREFIX@_status status = @PREFIX@_run(c);
    if (status == @UPPER@_OK && c->features_outside) return @UPPER@_OUTSIDE;
    return (int)status;
}

const float *@PREFIX@_features(Controller *c)
{
    if (!c) return NULL;
    compute_features(c);
    return c->layers[0];
}

int @PREFIX@_outside(Controller *c) { return c && any_beyond_limits(@PREFIX@_features(c)); }

@PREFIX@_status @PREFIX@_step(Controller *c, const float *state, const float *reference, float *control)
{
    if (!c || !state || !control) return refuse(c, control);
    /* Not memcpy, since the caller may pass pointers into `inputs` itself. */
    smp_move(c->inputs, state, OWN_STATES);
    if (reference) smp_move(c->inputs + STATES, reference, REFERENCES);
    const @PREFIX@_status status = @PREFIX@_run(c);
    memcpy(control, c->control, sizeof c->control);
    return status;
}

/* The rows are advanced a vector at a time, with one row in each lane. */
void @PREFIX@_predict(Controller *c, int count, const float *rows, float *results)
{
    if (!c || !rows || !results) return;
    float *row_lanes = (float *)c->row;
    float *result_lanes = (float *)c->result;
    for (int first = 0; first < count; first += SMP_LANES) {
        const int lanes = count - first < SMP_LANES ? count - first : SMP_LANES;
        /* The first row goes in every lane, so that spare lanes hold valid numbers too. */
        for (int i = 0; i < ROW; ++i) c->row[i] = smp_splat(*rows++);
        for (int lane = 1; lane < lanes; ++lane) {
            for (int i = 0; i < ROW; ++i) row_lanes[i * SMP_LANES + lane] = *rows++;
        }
        for (int i = 0; MEMORY > 0 && i < CONTROLS; ++i) c->row[LAST_CONTROL + i] = smp_splat(safe_control[i]);
        if (MEMORY > 0) c->row[PERIOD] = smp_splat(LONG_AGO);
        advance_row(c);
        for (int lane = 0; lane < lanes; ++lane) {
            for (int i = 0; i < OWN_STATES; ++i) *results++ = result_lanes[i * SMP_LANES + lane];
            *results++ = result_lanes[STATES * SMP_LANES + lane];
        }
    }
}

/* runtime/resolution.py has the same rule, and explains it. */
#define CENTIMETRE_REACH 0x1p17f
#define MAX_ORIGIN_CELLS 0x1p19f
#define MAX_FAR_ORIGIN_CELLS 0x1p14f
#define MIN_SPACING 1e-30f

/* Whether float32 can place the cells of a table's axis. It cannot if either number is NaN. */
static int is_resolved_axis(float origin, float spacing)
{
    const float distance = __builtin_fabsf(origin);
    const float max_cells = distance < CENTIMETRE_REACH ? MAX_ORIGIN_CELLS : MAX_FAR_ORIGIN_CELLS;
    return spacing >= MIN_SPACING && spacing < SMP_INFINITY && distance <= max_cells * spacing;
}

@PREFIX@_status @PREFIX@_set_table(Controller *c, int table, const float *cells, const int *shape,
    const float *origin, const float *spacing)
{
    if (!c || !cells || !shape || !origin || !spacing) return @UPPER@_BAD_INPUT;
    if (table < 0 || table >= TABLES) return @UPPER@_BAD_INPUT;
    /* `axes` has three numbers for each axis: its origin, 1 / its spacing, and its last index. */
    smp_table replacement = {cells, 0.0f, {0.0f}};
    int cell_count = 1;
    for (int axis = 0; axis < table_axes[table]; ++axis) {
        if (shape[axis] < 1 || shape[axis] > MAX_CELLS / cell_count) return @UPPER@_BAD_INPUT;
        cell_count *= shape[axis];
        if (!is_resolved_axis(origin[axis], spacing[axis])) return @UPPER@_BAD_INPUT;
        replacement.axes[3 * axis] = origin[axis];
        replacement.axes[3 * axis + 1] = 1.0f / spacing[axis];
        replacement.axes[3 * axis + 2] = (float)(shape[axis] - 1);
    }
    const int axis_floats = sizeof replacement.axes / sizeof(float);
    if (!all_finite(replacement.axes, axis_floats)) return @UPPER@_BAD_INPUT;
    replacement.last = (float)(cell_count - 1);
    c->tables[table] = replacement;
    return @UPPER@_OK;
}

/* The first aligned `needed` bytes of `memory`, set to zero, or NULL if they do not fit. */
static void *aligned_block(void *memory, size_t bytes, size_t needed)
{
    const size_t skipped = (ALIGNMENT - (uintptr_t)memory % ALIGNMENT) % ALIGNMENT;
    if (!memory || bytes < skipped || bytes - skipped < needed) return NULL;
    return memset((char *)memory + skipped, 0, needed);
}

/* The number of pairs of samples, rounded up to whole tiles. */
static size_t padded_pairs(int samples)
{
    const size_t samples_per_tile = TILE * SMP_LANES;
    const size_t tiles = ((size_t)samples + samples_per_tile - 1) / samples_per_tile;
    return tiles * (samples_per_tile / 2);
}

static size_t noise_row_length(int samples, int has_noise_table)
{
    return padded_pairs(samples) + (has_noise_table ? WINDOWS : 0);
}

static size_t controller_bytes(int samples, int has_noise_table)
{
    const size_t cost_floats = 2 * padded_pairs(samples);
    const size_t noise_floats = CONTROLS * noise_row_length(samples, has_noise_table);
    return sizeof(Controller) + (cost_floats + noise_floats) * sizeof(float);
}

_Static_assert(sizeof(Controller) + ALIGNMENT <= @UPPER@_BYTES_FOR(0), "the header's size is too small");

/* Set a controller up in `memory`. Returns NULL if it does not fit. */
static Controller *construct(void *memory, size_t bytes, unsigned seed, int samples, int has_noise_table)
{
    Controller *c = aligned_block(memory, bytes, controller_bytes(samples, has_noise_table));
    if (!c) return NULL;
    memcpy(c->inputs, default_inputs, sizeof c->inputs);
    memcpy(c->tables, initial_tables, sizeof c->tables);
    c->seed = seed;
    c->samples = samples;
    c->has_noise_table = has_noise_table;
    c->noise_length = (int)noise_row_length(samples, has_noise_table);
    c->costs = c->storage;
    c->noise = (float *)c->storage + 2 * padded_pairs(samples);
    if (has_noise_table) fill_noise(c, 0, c->noise_length);
    return c;
}

static int is_valid_sample_count(int samples) { return samples >= 1 && samples <= MAX_STEP_SAMPLES; }

Controller *@PREFIX@_init(void *memory, size_t bytes, unsigned seed, int samples)
{
    if (!is_valid_sample_count(samples)) return NULL;
    const int has_noise_table = 0;
    return construct(memory, bytes, seed, samples, has_noise_table);
}

#if @UPPER@_HEAP
Controller *@PREFIX@_create(unsigned seed, int samples)
{
    if (!is_valid_sample_count(samples)) return NULL;
    const int has_noise_table = 1;
    const size_t bytes = controller_bytes(samples, has_noise_table) + ALIGNMENT;
    void *memory = malloc(bytes); /* newlib cannot link aligned_alloc */
    Controller *c = construct(memory, bytes, seed, samples, has_noise_table);
    if (c) c->allocated = memory;
    return c;
}

void @PREFIX@_destroy(Controller *c)
{
    if (c) free(c->allocated);
}
#endif

void @PREFIX@_reset(Controller *c)
{
    if (!c) return;
    c->window = 0;
    remember_control(c, safe_control);
}

float *@PREFIX@_inputs(Controller *c) { return c ? c->inputs : NULL; }

const float *@PREFIX@_control(const Controller *c) { return c ? c->control : NULL; }

const void *@PREFIX@_tables(const Controller *c) { return c ? c->tables : NULL; }
