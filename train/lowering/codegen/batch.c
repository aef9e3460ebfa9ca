/* Runs one traced function over a batch, for training. compiled.py fills in this template.
 *
 * A batch has rows, and each row has samples. The function takes a row's inputs and one sample's,
 * and returns ROW_OUT values that are summed over the row's samples, then SAMPLE_OUT values that
 * are returned for each sample. Each lane of a SIMD vector works on a different row. */
@VECTOR_HEADER@
@LANES_HEADER@

#include <stdlib.h>

/* The traced function: body(row, sample, out, work). */
@FUNCTION@

enum {
    ROW_IN = @ROW_IN@,         /* inputs of a row */
    SAMPLE_IN = @SAMPLE_IN@,   /* inputs of a sample */
    ROW_OUT = @ROW_OUT@,       /* outputs that are summed over a row's samples */
    SAMPLE_OUT = @SAMPLE_OUT@, /* outputs of a sample */
    WORK = @WORK@              /* vectors of scratch space that `body` needs */
};

/* row_in is (rows, ROW_IN), and sample_in is (rows, samples, SAMPLE_IN).
 * row_out is (rows, ROW_OUT), and sample_out is (rows, samples, SAMPLE_OUT).
 * Returns 1, or 0 if memory ran out. */
int run(long rows, long samples, const float *row_in, const float *sample_in, float *row_out,
        float *sample_out)
{
    /* One allocation holds the five arrays of vectors below. */
    const size_t vector_count = ROW_IN + SAMPLE_IN + ROW_OUT + (ROW_OUT + SAMPLE_OUT) + WORK;
    smp_real *row = aligned_alloc(sizeof(smp_real), vector_count * sizeof(smp_real));
    if (!row) return 0;
    smp_real *sample = row + ROW_IN;
    smp_real *row_sum = sample + SAMPLE_IN;
    smp_real *out = row_sum + ROW_OUT;
    smp_real *work = out + ROW_OUT + SAMPLE_OUT;

    for (long first_row = 0; first_row < rows; first_row += SMP_LANES) {
        const int lanes = rows - first_row < SMP_LANES ? (int)(rows - first_row) : SMP_LANES;
        gather(row, row_in + first_row * ROW_IN, ROW_IN, ROW_IN, lanes);
        for (int i = 0; i < ROW_OUT; ++i) row_sum[i] = smp_splat(0.0f);

        /* k runs over the samples of the first lane's row. The other lanes follow by a stride. */
        for (long k = first_row * samples; k < (first_row + 1) * samples; ++k) {
            gather(sample, sample_in + k * SAMPLE_IN, SAMPLE_IN, samples * SAMPLE_IN, lanes);
            body(row, sample, out, work);
            for (int i = 0; i < ROW_OUT; ++i) row_sum[i] += out[i];
            scatter(sample_out + k * SAMPLE_OUT, out + ROW_OUT, SAMPLE_OUT, samples * SAMPLE_OUT,
                    lanes);
        }
        scatter(row_out + first_row * ROW_OUT, row_sum, ROW_OUT, ROW_OUT, lanes);
    }
    free(row);
    return 1;
}
