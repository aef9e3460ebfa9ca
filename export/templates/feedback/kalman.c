/* The extended Kalman filter's arithmetic. It knows nothing of the model, except that the first
 * STATES entries move and the rest are constants. */

enum { ROW_VECTORS = (MAX_SIZE + SMP_LANES - 1) / SMP_LANES };
/* A loop that is written out keeps a row in registers. With one lane there are 32 of them. */
#if SMP_LANES == 1
#define EACH_VECTOR(v) _Pragma("GCC unroll 32") for (int v = 0; v < ROW_VECTORS; ++v)
#else
#define EACH_VECTOR(v) _Pragma("GCC unroll 8") for (int v = 0; v < ROW_VECTORS; ++v)
#endif

/* Adding and then subtracting this leaves zero in place of a denormal number, which is slow. */
#define DENORMAL_FLUSH 1e-30f

/* One number for each of the filter's entries. Those past its size stay zero. */
typedef union {
    smp_real vectors[ROW_VECTORS];
    float at[ROW_VECTORS * SMP_LANES];
} Row;

/* One row of a Jacobian, without its zeros. */
typedef struct {
    int count;
    short entries[STATES + PARAMETERS + 2]; /* the delay and one disturbance are the last two */
    float values[STATES + PARAMETERS + 2];
} Slopes;

typedef struct {
    Row mean;
    Row covariance[MAX_SIZE];
    Row product[STATES]; /* scratch space */
    int size;
} Filter;

SMP_FUNCTION void add_slope(Slopes *slopes, int entry, float value)
{
    slopes->entries[slopes->count] = (short)entry;
    slopes->values[slopes->count] = value;
    slopes->count += value != 0.0f;
}

/* column = P h, for the slopes h. */
SMP_FUNCTION void multiply_covariance(const Filter *f, const Slopes *slopes, Row *column)
{
    smp_real sum[ROW_VECTORS];
    EACH_VECTOR(v) sum[v] = smp_splat(0.0f);
    for (int k = 0; k < slopes->count; ++k) {
        const Row *row = &f->covariance[slopes->entries[k]];
        EACH_VECTOR(v) sum[v] += slopes->values[k] * row->vectors[v];
    }
    EACH_VECTOR(v) column->vectors[v] = (sum[v] + DENORMAL_FLUSH) - DENORMAL_FLUSH;
}

/* P = F P F', where `jacobian` is the first STATES rows of F. Since P is symmetric, that is
 * F (F P)'. */
static void propagate(Filter *f, const Slopes *jacobian)
{
    for (int i = 0; i < STATES; ++i) multiply_covariance(f, &jacobian[i], &f->product[i]);
    for (int j = 0; j < f->size; ++j) {
        _Pragma("GCC unroll 16")
        for (int i = 0; i < STATES; ++i) f->covariance[j].at[i] = f->product[i].at[j];
    }
    for (int i = 0; i < STATES; ++i) {
        /* The rest of the row is that of F P, since the constants do not move. */
        Row column;
        multiply_covariance(f, &jacobian[i], &column);
        memcpy(f->product[i].at, column.at, STATES * sizeof(float));
    }
    for (int i = 0; i < STATES; ++i) {
        f->covariance[i] = f->product[i];
        /* Rounding must not leave P unsymmetric, since nothing would damp that. */
        for (int j = 0; j < i; ++j) f->covariance[i].at[j] = f->product[j].at[i];
    }
}

/* Shrink an entry's row and column until its variance is at most `largest`. */
static void limit_variance(Filter *f, int entry, float largest)
{
    const float variance = f->covariance[entry].at[entry];
    if (!(variance > largest)) return;
    const float factor = square_root(largest / variance);
    EACH_VECTOR(v) f->covariance[entry].vectors[v] *= factor;
    for (int j = 0; j < f->size; ++j) f->covariance[j].at[entry] *= factor;
}

/* Set column = P h, and return h' P h. */
SMP_FUNCTION float project(const Filter *f, const Slopes *slopes, Row *column)
{
    multiply_covariance(f, slopes, column);
    float variance = 0.0f;
    for (int k = 0; k < slopes->count; ++k) variance += slopes->values[k] * column->at[slopes->entries[k]];
    return variance;
}

/* Take in one reading. `column` is P h. `scale` is 1 over the innovation's standard deviation, and
 * scaling both factors by it keeps P exactly symmetric. */
SMP_FUNCTION void update(Filter *f, Row *column, float scale, float innovation)
{
    smp_real scaled[ROW_VECTORS];
    EACH_VECTOR(v) scaled[v] = column->vectors[v] *= scale;
    EACH_VECTOR(v) f->mean.vectors[v] += scaled[v] * (scale * innovation);
    const int size = f->size;
    for (int j = 0; j < size; ++j) {
        const float factor = column->at[j];
        EACH_VECTOR(v) f->covariance[j].vectors[v] -= factor * scaled[v];
    }
}
