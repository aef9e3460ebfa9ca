/* A layer's weights are stored in panels of up to PANEL outputs, padded to a multiple of 16: the
 * biases, then one row for each input, padded to an even count. */
enum { PANEL = 64 };

#if SMP_LANES == 1
/* Sixteen sums stay in registers while the inputs pass, so each weight costs a load and an FMA. */
SMP_FUNCTION void panel(const float *weights, const float *in, int inputs, int width, float *out)
{
    SMP_LOOP for (int first = 0; first < width; first += 16) {
        const float *row = weights + first;
        float sums[16];
        _Pragma("GCC unroll 16") for (int o = 0; o < 16; ++o) sums[o] = row[o];
        SMP_LOOP for (int i = 0; i < inputs; ++i) {
            row += width;
            _Pragma("GCC unroll 16") for (int o = 0; o < 16; ++o) sums[o] += row[o] * in[i];
        }
        _Pragma("GCC unroll 16") for (int o = 0; o < 16; ++o) out[first + o] = sums[o];
    }
}
#else
/* Four vectors of outputs, with even and odd inputs summed apart: eight chains keep FMA units busy. */
SMP_FUNCTION void panel(const float *weights, const float *in, int inputs, int width, float *out)
{
    const int vectors = width / SMP_LANES;
    _Pragma("GCC unroll 4") for (int first = 0; first < vectors; first += 4) {
        const int count = vectors - first < 4 ? vectors - first : 4;
        const smp_real *row = (const smp_real *)weights + first;
        smp_real even[4] = {{0}}, odd[4] = {{0}};
        for (int i = 0; i < inputs; i += 2) {
            _Pragma("GCC unroll 4") for (int v = 0; v < count; ++v) {
                even[v] += row[(i + 1) * vectors + v] * in[i];
                odd[v] += row[(i + 2) * vectors + v] * in[i + 1];
            }
        }
        _Pragma("GCC unroll 4") for (int v = 0; v < count; ++v)
            ((smp_real *)out)[first + v] = even[v] + odd[v] + row[v];
    }
}
#endif

SMP_FUNCTION void dense(const float *weights, const float *in, int inputs, int width, float *out)
{
    const int whole = width / PANEL * PANEL;
    for (int first = 0; first < whole; first += PANEL)
        panel(weights + first * (inputs + 1), in, inputs, PANEL, out + first);
    panel(weights + whole * (inputs + 1), in, inputs, width - whole, out + whole);
}

SMP_FUNCTION void silu(float *values, int width)
{
    smp_real *x = (smp_real *)values;
    for (int v = 0; v < width / SMP_LANES; ++v) x[v] = x[v] / (1.0f + smp_exp(-x[v]));
}

/* The same layer with a sample in each lane, for its first `outputs`. A block of outputs stays in
 * registers while the inputs pass, so each weight is loaded once. */
enum { BLOCK = SMP_MANY_REGISTERS ? 16 : 8 };

SMP_FUNCTION void block_lanes(const float *row, int stride, const smp_real *in, int inputs, int count,
                              smp_real *sums)
{
    _Pragma("GCC unroll 16") for (int o = 0; o < count; ++o) sums[o] = smp_splat(row[o]);
    SMP_LOOP for (int i = 0; i < inputs; ++i) {
        row += stride;
#if defined(__aarch64__) && SMP_LANES == 4
        /* NEON multiplies by one lane of a register, so four weights take one load. */
        _Pragma("GCC unroll 16") for (int o = 0; o < count; ++o)
            sums[o] += in[i] * smp_load(row + o / 4 * 4)[o % 4];
#else
        _Pragma("GCC unroll 16") for (int o = 0; o < count; ++o) sums[o] += in[i] * row[o];
#endif
    }
}

SMP_FUNCTION void dense_lanes(const float *weights, const smp_real *in, int inputs, int width,
                              int outputs, int hidden, smp_real *out)
{
    const int count = outputs < BLOCK ? outputs : BLOCK;
    SMP_LOOP for (int first = 0; first < outputs; first += BLOCK) {
        const int start = first / PANEL * PANEL, stride = width - start < PANEL ? width - start : PANEL;
        smp_real sums[BLOCK];
        block_lanes(weights + start * (inputs + 1) + first - start, stride, in, inputs, count, sums);
        _Pragma("GCC unroll 16") for (int o = 0; o < count; ++o) out[first + o] = sums[o];
    }
    if (hidden) silu((float *)out, outputs * SMP_LANES);
}
