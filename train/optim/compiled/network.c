/* The policy's network, forward and backward, for one group of episodes. A part of rollout.c.
 *
 * The weights are one array. Each layer has its matrix, (outputs, inputs) as torch keeps it, and
 * then its biases. The last layer is the heads, of which a call may use only the first outputs. */

typedef struct {
    int inputs;
    int outputs;
    int weights; /* where its matrix starts */
    int input;   /* the place of its input in a row of the tape */
    int output;  /* the place of its output */
    /* The place of the loss's gradient by its output before SiLU. Until the backward pass reaches
     * it, a hidden layer keeps SiLU's slope there, and the heads keep their output. */
    int delta;
} Layer;

static const Layer layers[LAYERS] = {
    @LAYER_TABLE@};

enum {
    /* A product is computed in tiles whose sums fit in registers, with a few to spare. */
    SUMS = SMP_MANY_REGISTERS && VECTORS > 1 ? 24 : 12,
    TILE_ROWS = SUMS > VECTORS ? SUMS / VECTORS : 1,
    TILE_OUTPUTS = 3, /* the same for a tile of the weights' gradient */
    TILE_INPUTS = 4
};

/* `rows` rows of y = bias + M x, where M[r][c] is matrix[r * row_stride + c * column_stride]. */
SMP_FUNCTION void multiply_tile(const int rows, const float *matrix, long row_stride,
    long column_stride, int columns, const float *bias, const smp_real *x, smp_real *y)
{
    smp_real sums[TILE_ROWS > 4 ? TILE_ROWS : 4][VECTORS];
    UNROLL for (int r = 0; r < rows; ++r) {
        UNROLL for (int v = 0; v < VECTORS; ++v) sums[r][v] = smp_splat(bias ? bias[r] : 0.0f);
    }
    for (int c = 0; c < columns; ++c) {
        UNROLL for (int r = 0; r < rows; ++r) {
            const smp_real weight = smp_splat(matrix[r * row_stride + c * column_stride]);
            UNROLL for (int v = 0; v < VECTORS; ++v) sums[r][v] += weight * x[v * ROW + c];
        }
    }
    UNROLL for (int r = 0; r < rows; ++r) {
        UNROLL for (int v = 0; v < VECTORS; ++v) y[v * ROW + r] = sums[r][v];
    }
}

/* All the rows, in tiles of falling size. The group's vectors lie ROW apart in x and in y. */
static void multiply(int rows, const float *matrix, long row_stride, long column_stride,
    int columns, const float *bias, const smp_real *x, smp_real *y)
{
    int r = 0;
#define TILES_OF(size)                                                                   \
    for (; size <= TILE_ROWS && r + size <= rows; r += size) {                           \
        multiply_tile(size, matrix + r * row_stride, row_stride, column_stride, columns, \
            bias ? bias + r : 0, x, y + r);                                              \
    }
    TILES_OF(TILE_ROWS)
    TILES_OF(4)
    TILES_OF(2)
    TILES_OF(1)
}

static int used_outputs(const Layer *layer, int heads)
{
    return layer == &layers[LAYERS - 1] ? heads : layer->outputs;
}

/* From the features in `row` to its first `heads` raw outputs. */
static void network_forward(const float *weights, int heads, smp_real *row)
{
    for (const Layer *layer = layers; layer < layers + LAYERS; ++layer) {
        const float *matrix = weights + layer->weights;
        const float *bias = matrix + layer->outputs * layer->inputs;
        multiply(used_outputs(layer, heads), matrix, layer->inputs, 1, layer->inputs, bias,
            row + layer->input, row + layer->output);
        if (layer == &layers[LAYERS - 1]) break;

        /* silu(z) = z s, with s = sigmoid(z). Its slope is s + silu(z) (1 - s). */
        for (int v = 0; v < VECTORS; ++v) {
            smp_real *activations = row + v * ROW + layer->output;
            smp_real *slopes = row + v * ROW + layer->delta;
            for (int i = 0; i < layer->outputs; ++i) {
                const smp_real z = activations[i];
                const smp_real limited = smp_min(smp_max(z, smp_splat(-80.0f)), smp_splat(80.0f));
                const smp_real s = 1.0f / (1.0f + smp_exp_in_range(-limited));
                activations[i] = z * s;
                slopes[i] = s + z * s * (1.0f - s);
            }
        }
    }
}

/* From the heads' delta in `row` to every layer's, and to the gradient by the features, which is
 * left in `result`. That has the shape of a step's rows. */
static void network_backward(const float *weights, int heads, smp_real *row, smp_real *result)
{
    for (const Layer *layer = layers + LAYERS - 1;; --layer) {
        multiply(layer->inputs, weights + layer->weights, 1, layer->inputs,
            used_outputs(layer, heads), 0, row + layer->delta, result);
        if (layer == layers) break;
        for (int v = 0; v < VECTORS; ++v) {
            smp_real *slopes = row + v * ROW + layer[-1].delta;
            for (int i = 0; i < layer->inputs; ++i) slopes[i] *= result[v * ROW + i];
        }
    }
}

SMP_FUNCTION float sum_of_lanes(smp_real x)
{
    float sum = 0.0f;
    for (int lane = 0; lane < SMP_LANES; ++lane) sum += SMP_LANE(x, lane);
    return sum;
}

/* The sums of the lanes of four vectors. */
SMP_FUNCTION void sums_of_lanes(const smp_real x[TILE_INPUTS], float sums[TILE_INPUTS])
{
#if SMP_LANES == 8
    const __m256 halves = _mm256_hadd_ps(_mm256_hadd_ps(x[0], x[1]), _mm256_hadd_ps(x[2], x[3]));
    _mm_storeu_ps(sums, _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
#elif SMP_LANES == 16
    UNROLL for (int i = 0; i < TILE_INPUTS; ++i) sums[i] = _mm512_reduce_add_ps(x[i]);
#elif SMP_LANES == 4 && defined(__aarch64__)
    UNROLL for (int i = 0; i < TILE_INPUTS; ++i) sums[i] = vaddvq_f32(x[i]);
#else
    UNROLL for (int i = 0; i < TILE_INPUTS; ++i) sums[i] = sum_of_lanes(x[i]);
#endif
}

/* Copy `count` entries of `rows` rows, so that each entry's values follow each other in memory. */
static void pack(const smp_real *from, int rows, int count, smp_real (*to)[PACKED_STRIDE])
{
    for (int n = 0; n < rows; ++n) {
        for (int i = 0; i < count; ++i) to[i][n] = from[(long)n * ROW + i];
    }
}

/* gradient[o][i] += sum over n and the lanes of deltas[o][n] * inputs[i][n], for one tile. A tile
 * at an edge computes spare entries from whatever lies there, and drops them. */
static void add_gradient_tile(smp_real (*deltas)[PACKED_STRIDE], smp_real (*inputs)[PACKED_STRIDE],
    int rows, int outputs_left, int inputs_left, float *gradient, int gradient_stride)
{
    smp_real sums[TILE_OUTPUTS][TILE_INPUTS] = {0};
    for (int n = 0; n < rows; ++n) {
        UNROLL for (int i = 0; i < TILE_INPUTS; ++i) {
            UNROLL for (int o = 0; o < TILE_OUTPUTS; ++o) sums[o][i] += deltas[o][n] * inputs[i][n];
        }
    }
    UNROLL for (int o = 0; o < TILE_OUTPUTS; ++o) {
        float totals[TILE_INPUTS];
        sums_of_lanes(sums[o], totals);
        UNROLL for (int i = 0; i < TILE_INPUTS; ++i) {
            if (o < outputs_left && i < inputs_left) gradient[o * gradient_stride + i] += totals[i];
        }
    }
}

/* Add the weights' gradient of up to PACKED_ROWS rows of the tape: one large product a layer. */
static void add_weights_gradient(
    const smp_real *tape, int rows, int heads, Scratch *scratch, float *gradient)
{
    for (const Layer *layer = layers; layer < layers + LAYERS; ++layer) {
        const int outputs = used_outputs(layer, heads);
        float *matrix = gradient + layer->weights;
        float *bias = matrix + layer->outputs * layer->inputs;
        pack(tape + layer->input, rows, layer->inputs, scratch->packed_inputs);
        for (int o = 0; o < outputs; o += TILE_OUTPUTS) {
            const int count = outputs - o < TILE_OUTPUTS ? outputs - o : TILE_OUTPUTS;
            pack(tape + layer->delta + o, rows, count, scratch->packed_deltas);
            for (int i = 0; i < layer->inputs; i += TILE_INPUTS) {
                add_gradient_tile(scratch->packed_deltas, scratch->packed_inputs + i, rows, count,
                    layer->inputs - i, matrix + o * layer->inputs + i, layer->inputs);
            }
            for (int k = 0; k < count; ++k) {
                smp_real sum = {0};
                for (int n = 0; n < rows; ++n) sum += scratch->packed_deltas[k][n];
                bias[o + k] += sum_of_lanes(sum);
            }
        }
    }
}
