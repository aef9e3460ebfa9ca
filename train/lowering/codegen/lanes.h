/* Moves records between arrays of floats and the lanes of SIMD vectors. It follows vector.h. */

/* Copies `lanes` records of `width` floats, which lie `stride` floats apart, into `width` vectors
 * with one record in each lane. Spare lanes repeat the first record. */
static void gather(smp_real *to, const float *from, int width, long stride, int lanes)
{
    for (int lane = 0; lane < SMP_LANES; ++lane) {
        const float *record = from + (lane < lanes ? lane : 0) * stride;
        for (int i = 0; i < width; ++i) ((float *)to)[i * SMP_LANES + lane] = record[i];
    }
}

/* The reverse of `gather`. Spare lanes are dropped. */
static void scatter(float *to, const smp_real *from, int width, long stride, int lanes)
{
    for (int lane = 0; lane < lanes; ++lane)
        for (int i = 0; i < width; ++i)
            to[lane * stride + i] = ((const float *)from)[i * SMP_LANES + lane];
}
