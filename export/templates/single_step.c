/* The single step. This is a part of controller.c, which defines `Controller`, the sizes and the
 * generated functions. The network proposes a Gaussian over the controls, and then
 *
 *     offset_k = cholesky * noise_k
 *     weight_k = exp((lowest cost - cost(mean + offset_k)) / temperature)
 *     control  = constrain(mean + sum(weight_k * offset_k) / sum(weight_k))
 *
 * Samples come in opposite pairs that share their noise, and each SIMD lane handles a pair. */

/* Weights below exp of this become zero. They do not matter, and as denormals would be slow. */
#define MIN_LOG_WEIGHT (-40.0f)
#define TWO_PI 6.28318531f

/* Run the dynamics from `row` to `result`. It is large and has two callers, so it is not inline. */
static __attribute__((noinline)) void advance_row(Controller *c)
{
    advance(c->row, c->row + INPUTS, c->row + ROW - 1, c->result, c->work, c->tables);
}

/* Put the network's inputs in `layers[0]`. It has two callers, so it is not inline either. */
static __attribute__((noinline)) void compute_features(Controller *c)
{
    features(c->inputs, c->layers[0], c->work, c->tables);
    c->layers[0][FEATURES] = 0.0f; /* the network reads an even number of inputs */
}

/* Whether any of the features lies outside its range in training. */
static int any_beyond_limits(const float *values)
{
    smp_real beyond = {0};
    for (int i = 0; i < FEATURES; i += SMP_LANES) {
        const smp_real value = smp_load(values + i);
        const smp_real one = smp_splat(1.0f);
        beyond = smp_if_lt(value, smp_load(feature_low + i), one, beyond);
        beyond = smp_if_lt(smp_load(feature_high + i), value, one, beyond);
    }
    int any = 0;
    for (int lane = 0; lane < SMP_LANES; ++lane) any |= SMP_LANE(beyond, lane) > 0.0f;
    return any;
}

/* Run the policy, from `inputs` to `proposal`. Its layers alternate between `a` and `b`. */
static void propose(Controller *c)
{
    float *a = c->layers[0];
    float *b = c->layers[1];
    compute_features(c);
    c->features_outside = any_beyond_limits(a);
    @LAYERS@
    finish(@RAW@, c->inputs, c->proposal, c->work);
}

/* MurmurHash3's finaliser. The noise is the same as that of runtime/backends/noise.py. */
static uint32_t hash(uint32_t x)
{
    x = (x ^ (x >> 16)) * 0x85ebca6bu;
    x = (x ^ (x >> 13)) * 0xc2b2ae35u;
    return x ^ (x >> 16);
}

/* A number that is uniform on (0, 1), in every lane. */
SMP_FUNCTION smp_real uniform(uint32_t key, uint32_t counter)
{
    const uint32_t bits = hash(hash(counter) + key) >> 9; /* 23 of them */
    return smp_splat(((float)bits + 0.5f) / 0x1p23f);
}

/* Store `count` columns of the noise table, from column `first` on, at the start of `noise`.
 * The Box-Muller transform makes each normal number from two uniform ones. */
static __attribute__((noinline)) void fill_noise(Controller *c, int first, int count)
{
    for (uint32_t i = 0; i < CONTROLS; ++i) {
        const uint32_t key = hash(hash(c->seed) + i + 1);
        float *out = c->noise + (size_t)i * c->noise_length;
        for (uint32_t k = (uint32_t)first; k < (uint32_t)(first + count); ++k) {
            const smp_real radius = smp_sqrt(-2.0f * smp_log(uniform(key, 2 * k)));
            const smp_real angle = TWO_PI * uniform(key, 2 * k + 1);
            *out++ = smp_first(radius * smp_cos(angle));
        }
    }
}

/* offset = cholesky * noise. After the mean, a proposal has the factor's diagonal, and then its
 * lower entries row by row. */
SMP_FUNCTION void apply_cholesky(const float *proposal, const smp_real *noise, smp_real *offset)
{
    const float *diagonal = proposal + CONTROLS;
    const float *lower = diagonal + CONTROLS;
    _Pragma("GCC unroll 12")
    for (int i = 0; i < CONTROLS; ++i) {
        smp_real sum = noise[i] * diagonal[i];
        _Pragma("GCC unroll 12")
        for (int j = 0; j < i; ++j) sum += noise[j] * *lower++;
        offset[i] = sum;
    }
}

/* Load the noise of one vector of pairs. Lanes past the last whole pair get zero, so an odd number
 * of samples includes the mean itself. */
SMP_FUNCTION void read_noise(const Controller *c, int first_pair, smp_real *noise)
{
    const smp_real pair = smp_load(lane_numbers) + (float)first_pair;
    const smp_real pairs = smp_splat((float)(c->samples / 2));
    const float *window = c->noise + c->has_noise_table * c->window + first_pair;
    for (int i = 0; i < CONTROLS; ++i) {
        const smp_real drawn = smp_load(window + (size_t)i * c->noise_length);
        noise[i] = smp_if_lt(pair, pairs, drawn, smp_splat(0.0f));
    }
}

/* Fill `control` with TILE vectors of samples: mean + offset and mean - offset, by turns. */
SMP_FUNCTION void sample_tile(const Controller *c, int first_pair, smp_real *control)
{
    smp_real noise[CONTROLS];
    smp_real offset[CONTROLS];
    _Pragma("GCC unroll 4")
    for (int k = 0; k < TILE; k += 2) {
        read_noise(c, first_pair + k / 2 * SMP_LANES, noise);
        apply_cholesky(c->proposal, noise, offset);
        _Pragma("GCC unroll 12")
        for (int i = 0; i < CONTROLS; ++i) {
            control[k * CONTROLS + i] = c->proposal[i] + offset[i];
            control[(k + 1) * CONTROLS + i] = c->proposal[i] - offset[i];
        }
    }
}

/* Fill `costs`, and return the lowest. A cost that is not finite becomes +infinity, which gets no
 * weight, and so does that of a lane past the last sample. */
static float score_samples(Controller *c)
{
    const smp_real infinity = smp_splat(SMP_INFINITY);
    smp_real lane_lowest = infinity;
    smp_real *costs = c->costs;
    for (int first_pair = 0; 2 * first_pair < c->samples; first_pair += TILE / 2 * SMP_LANES) {
        smp_real control[TILE * CONTROLS];
        sample_tile(c, first_pair, control);
        SMP_LOOP
        for (int k = 0; k < TILE; k += COPIES)
            score(c->prepared, control + k * CONTROLS, costs + k, c->work, c->tables);

        /* Counting from the tile's start, a lane of vector k has sample `start + 2 * lane`. */
        const smp_real remaining = (float)(c->samples - 2 * first_pair) - smp_load(lane_numbers) * 2.0f;
        _Pragma("GCC unroll 8")
        for (int k = 0; k < TILE; ++k) {
            const smp_real start = smp_splat((float)(k / 2 * 2 * SMP_LANES + k % 2));
            const smp_real limit = smp_if_lt(start, remaining, infinity, -infinity);
            costs[k] = smp_if_lt(smp_abs(costs[k]), limit, costs[k], infinity);
            lane_lowest = smp_min(lane_lowest, costs[k]);
        }
        costs += TILE;
    }
    float lowest = smp_first(lane_lowest);
    for (int lane = 1; lane < SMP_LANES; ++lane)
        lowest = SMP_LANE(lane_lowest, lane) < lowest ? SMP_LANE(lane_lowest, lane) : lowest;
    return lowest;
}

/* exp((lowest_cost - cost) / temperature), which is a softmax's weight before it is normalised. */
SMP_FUNCTION smp_real softmax_weight(smp_real cost, float lowest_cost, float inverse_temperature)
{
    const smp_real exponent = (lowest_cost - cost) * inverse_temperature;
    return smp_if_lt(smp_splat(MIN_LOG_WEIGHT), exponent, smp_exp_in_range(exponent), smp_splat(0.0f));
}

SMP_FUNCTION float sum_lanes(smp_real x)
{
    float sum = 0.0f;
    for (int lane = 0; lane < SMP_LANES; ++lane) sum += SMP_LANE(x, lane);
    return sum;
}

/* The weighted average of the samples. A sample is linear in its noise, so the noise is averaged
 * and the Cholesky factor is applied once. */
static void average_samples(Controller *c, float lowest_cost, float *control)
{
    const float inverse_temperature = 1.0f / c->inputs[TEMPERATURE];
    const smp_real *costs = c->costs;
    smp_real total_weight = {0};
    smp_real sum[CONTROLS] = {0};
    smp_real noise[CONTROLS];
    for (int first_pair = 0; 2 * first_pair < c->samples; first_pair += SMP_LANES) {
        const smp_real plus = softmax_weight(costs[0], lowest_cost, inverse_temperature);
        const smp_real minus = softmax_weight(costs[1], lowest_cost, inverse_temperature);
        read_noise(c, first_pair, noise);
        total_weight += plus + minus;
        for (int i = 0; i < CONTROLS; ++i) sum[i] += (plus - minus) * noise[i];
        costs += 2;
    }
    const float scale = 1.0f / sum_lanes(total_weight);
    for (int i = 0; i < CONTROLS; ++i) noise[i] = smp_splat(sum_lanes(sum[i]) * scale);
    smp_real *offset = sum; /* its memory is free again */
    apply_cholesky(c->proposal, noise, offset);
    for (int i = 0; i < CONTROLS; ++i) control[i] = c->proposal[i] + smp_first(offset[i]);
}

/* One step, from `inputs` to `control`. Unless it returns OK, `control` must not be used. */
static @PREFIX@_status solve(Controller *c)
{
    if (!are_valid_inputs(c->inputs)) return @UPPER@_BAD_INPUT;
    if (!c->has_noise_table) fill_noise(c, c->window, c->samples / 2);
    propose(c);
    prepare(c->inputs, c->proposal, c->prepared, c->work, c->tables);
    const float lowest_cost = score_samples(c);
    if (lowest_cost == SMP_INFINITY) return @UPPER@_NO_FINITE_COST;
    float average[CONTROLS];
    average_samples(c, lowest_cost, average);
    constrain(c->inputs, average, c->control, c->work, c->tables);
    if (!all_finite(c->control, CONTROLS)) return @UPPER@_NO_FINITE_COST;
    return are_resolved(c->inputs, 0, STATES + REFERENCES) ? @UPPER@_OK : @UPPER@_BAD_INPUT;
}
