/* The layers of the policy's network: out = bias + weight * in, and the SiLU activation. This is
 * pasted into controller.c, after the definition of `smp_real`, a SIMD vector of SMP_LANES floats.
 *
 * export/network_layout.py pads a layer's `inputs` to an even count, and its outputs to a `width`
 * that is a multiple of 16. It stores the weights in panels of up to PANEL outputs. A panel is a
 * row of biases, and then one row of weights for each input. */
enum { PANEL = 64 };

/* x / (1 + exp(-x)), in place. */
SMP_FUNCTION void silu(float *values, int width)
{
    smp_real *x = (smp_real *)values;
    for (int v = 0; v < width / SMP_LANES; ++v) x[v] = x[v] / (1.0f + smp_exp(-x[v]));
}

/* Lookahead runs the layers with a different input in each lane. It computes BLOCK outputs at
 * a time, whose sums stay in registers while the inputs pass, so each weight is loaded once. */
enum { BLOCK = SMP_MANY_REGISTERS || SMP_LANES == 1 ? 16 : 8 };

/* Compute `count` outputs. `row` points at their biases, and the rows lie `stride` floats apart. */
SMP_FUNCTION void dense_block_lanes(const float *row, int stride, const smp_real *in, int inputs,
                                    int count, smp_real *sums)
{
    _Pragma("GCC unroll 16")
    for (int o = 0; o < count; ++o) sums[o] = smp_splat(row[o]);
    SMP_LOOP
    for (int i = 0; i < inputs; ++i) {
        row += stride;
#if defined(__aarch64__) && SMP_LANES == 4
        /* NEON multiplies by one lane of a register, so four weights take one load. */
        _Pragma("GCC unroll 16")
        for (int o = 0; o < count; ++o) sums[o] += in[i] * smp_load(row + o / 4 * 4)[o % 4];
#else
        _Pragma("GCC unroll 16")
        for (int o = 0; o < count; ++o) sums[o] += in[i] * row[o];
#endif
    }
}

/* The `count` outputs from `first` on, which is a multiple of BLOCK, of a layer that is `width` wide. */
SMP_FUNCTION void dense_block(const float *weights, const smp_real *in, int inputs, int width, int first,
                              int count, smp_real *out)
{
    const int panel_start = first / PANEL * PANEL;
    const int panel_width = width - panel_start < PANEL ? width - panel_start : PANEL;
    const float *biases = weights + panel_start * (inputs + 1) + first - panel_start;
    smp_real sums[BLOCK];
    dense_block_lanes(biases, panel_width, in, inputs, count, sums);
    _Pragma("GCC unroll 16")
    for (int o = 0; o < count; ++o) out[first + o] = sums[o];
}

/* The first `outputs` of a layer, followed by SiLU if the layer is hidden. */
SMP_FUNCTION void dense_lanes(const float *weights, const smp_real *in, int inputs, int width,
                              int outputs, int is_hidden, smp_real *out)
{
    const int in_blocks = outputs - outputs % BLOCK;
    SMP_LOOP
    for (int first = 0; first < in_blocks; first += BLOCK) dense_block(weights, in, inputs, width, first, BLOCK, out);
    if (in_blocks < outputs) dense_block(weights, in, inputs, width, in_blocks, outputs % BLOCK, out);
    if (is_hidden) silu((float *)out, outputs * SMP_LANES);
}

/* `dense` is the same layer on one input, for the single step. With one lane there is no difference. */
#if SMP_LANES == 1
#define dense dense_lanes
#else
/* The `width` outputs of one panel. It takes four vectors of them at a time, and sums the even and
 * the odd inputs apart. That makes eight independent sums, which keep the multiply-add units busy. */
SMP_FUNCTION void dense_panel(const float *weights, const float *in, int inputs, int width, float *out)
{
    const int vectors = width / SMP_LANES;
    _Pragma("GCC unroll 4")
    for (int first = 0; first < vectors; first += 4) {
        const int count = vectors - first < 4 ? vectors - first : 4;
        const smp_real *rows = (const smp_real *)weights + first; /* row 0 has the biases */
        smp_real even[4] = {{0}};
        smp_real odd[4] = {{0}};
        for (int i = 0; i < inputs; i += 2) {
            _Pragma("GCC unroll 4")
            for (int v = 0; v < count; ++v) {
                even[v] += rows[(i + 1) * vectors + v] * in[i];
                odd[v] += rows[(i + 2) * vectors + v] * in[i + 1];
            }
        }
        _Pragma("GCC unroll 4")
        for (int v = 0; v < count; ++v) ((smp_real *)out)[first + v] = even[v] + odd[v] + rows[v];
    }
}

/* The full panels, and then the narrower one that is left. Whole vectors include the padding. */
SMP_FUNCTION void dense(const float *weights, const float *in, int inputs, int width,
                        int outputs, int is_hidden, float *out)
{
    (void)outputs;
    const int full_width = width / PANEL * PANEL;
    for (int first = 0; first < full_width; first += PANEL)
        dense_panel(weights + first * (inputs + 1), in, inputs, PANEL, out + first);
    dense_panel(weights + full_width * (inputs + 1), in, inputs, width - full_width, out + full_width);
    if (is_hidden) silu(out, width);
}
#endif
