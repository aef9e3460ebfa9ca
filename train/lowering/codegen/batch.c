/* One traced function over a batch, for training. Lanes run across rows. */
@VECTOR_HEADER@

#include <stdlib.h>

@FUNCTION@

enum { ROW_IN = @ROW_IN@, SAMPLE_IN = @SAMPLE_IN@, ROW_OUT = @ROW_OUT@, SAMPLE_OUT = @SAMPLE_OUT@ };

static void gather(smp_real *to, const float *from, int width, long stride, int lanes)
{
    for (int lane = 0; lane < SMP_LANES; ++lane) {
        const float *row = from + (lane < lanes ? lane : 0) * stride;
        for (int i = 0; i < width; ++i) ((float *)to)[i * SMP_LANES + lane] = row[i];
    }
}

static void scatter(float *to, const smp_real *from, int width, long stride, int lanes)
{
    for (int lane = 0; lane < lanes; ++lane)
        for (int i = 0; i < width; ++i)
            to[lane * stride + i] = ((const float *)from)[i * SMP_LANES + lane];
}

/* row_in is (rows, ROW_IN) and sample_in is (rows, samples, SAMPLE_IN); likewise the outputs, with
 * row_out summed over the samples. Returns 0 if memory ran out. */
int run(long rows, long samples, const float *row_in, const float *sample_in, float *row_out,
        float *sample_out)
{
    const size_t count = ROW_IN + SAMPLE_IN + 2 * ROW_OUT + SAMPLE_OUT + @WORK@;
    smp_real *row = aligned_alloc(sizeof(smp_real), count * sizeof(smp_real));
    if (!row) return 0;
    smp_real *sample = row + ROW_IN, *sum = sample + SAMPLE_IN, *out = sum + ROW_OUT;
    for (long first = 0; first < rows; first += SMP_LANES) {
        const int lanes = rows - first < SMP_LANES ? (int)(rows - first) : SMP_LANES;
        gather(row, row_in + first * ROW_IN, ROW_IN, ROW_IN, lanes);
        for (int i = 0; i < ROW_OUT; ++i) sum[i] = smp_splat(0.0f);
        for (long k = first * samples; k < (first + 1) * samples; ++k) {
            gather(sample, sample_in + k * SAMPLE_IN, SAMPLE_IN, samples * SAMPLE_IN, lanes);
            body(row, sample, out, out + ROW_OUT + SAMPLE_OUT);
            for (int i = 0; i < ROW_OUT; ++i) sum[i] += out[i];
            scatter(sample_out + k * SAMPLE_OUT, out + ROW_OUT, SAMPLE_OUT, samples * SAMPLE_OUT,
                    lanes);
        }
        scatter(row_out + first * ROW_OUT, sum, ROW_OUT, ROW_OUT, lanes);
    }
    free(row);
    return 1;
}
