/* The MPPI layer and its closed-form gradient, for one vector of episodes. A part of rollout.c.
 * train/optim/mppi_layer.py has the equations.
 *
 * `propose` gives the mean, the Cholesky factor's diagonal, its lower entries row by row, the
 * penalty, and then the values that the scores of all samples share. Sample k is mean + offset k,
 * sample PAIRS + k is mean - offset k, and an odd last sample is the mean itself. */

enum {
    DIAGONAL = CONTROLS,
    BELOW = 2 * CONTROLS,
    PROPOSAL_PENALTY = CONTROLS + CONTROLS * (CONTROLS + 1) / 2,
    SHARED = PROPOSAL_PENALTY + 1
};

/* Fill the proposal, and each sample's offset L e_k from its mean. The noise is loaded already. */
static void draw_samples(const smp_real *row, Scratch *s)
{
    propose(row + VARYING, row + GIVEN, row + RAW, 0, s->proposal, s->work);
    for (int k = 0; k < PAIRS; ++k) {
        const smp_real *noise = s->noise + k * CONTROLS;
        const smp_real *below = s->proposal + BELOW;
        for (int i = 0; i < CONTROLS; ++i) {
            smp_real offset = s->proposal[DIAGONAL + i] * noise[i];
            for (int j = 0; j < i; ++j) offset += *below++ * noise[j];
            s->offsets[k][i] = offset;
            s->offsets[PAIRS + k][i] = -offset;
        }
    }
    if (SAMPLES % 2) memset(s->offsets[SAMPLES - 1], 0, sizeof s->offsets[0]);
}

/* Write the samples' weights and the control into `row`, and return the penalty. */
static smp_real layer_forward(smp_real *row, Scratch *s)
{
    draw_samples(row, s);
    const smp_real *mean = s->proposal;
    const smp_real infinity = smp_splat(SMP_INFINITY);
    smp_real *weights = row + SAMPLE_WEIGHTS;
    smp_real sample[CONTROLS];
    smp_real lowest = infinity;
    for (int k = 0; k < SAMPLES; ++k) {
        smp_real cost;
        for (int i = 0; i < CONTROLS; ++i) sample[i] = mean[i] + s->offsets[k][i];
        score(s->proposal + SHARED, 0, sample, 0, &cost, s->work);
        weights[k] = smp_if_lt(smp_abs(cost), infinity, cost, infinity);
        lowest = smp_min(lowest, weights[k]);
    }

    smp_real total = {0};
    for (int k = 0; k < SAMPLES; ++k) {
        weights[k] = smp_exp((lowest - weights[k]) * (1.0f / TEMPERATURE));
        total += weights[k];
    }
    smp_real shift[CONTROLS] = {0};
    for (int k = 0; k < SAMPLES; ++k) {
        weights[k] /= total;
        for (int i = 0; i < CONTROLS; ++i) shift[i] += weights[k] * s->offsets[k][i];
    }
    for (int i = 0; i < CONTROLS; ++i) row[CONTROL + i] = mean[i] + shift[i];
    return s->proposal[PROPOSAL_PENALTY];
}

/* From the gradients by the control and the penalty, to those by `varying` and `raw` in `out`. */
static void layer_backward(
    const smp_real *row, const smp_real *by_control, smp_real by_penalty, Scratch *s, smp_real *out)
{
    draw_samples(row, s);
    const smp_real *mean = s->proposal;
    const smp_real *weights = row + SAMPLE_WEIGHTS;
    smp_real shift[CONTROLS] = {0};
    for (int k = 0; k < SAMPLES; ++k) {
        for (int i = 0; i < CONTROLS; ++i) shift[i] += weights[k] * s->offsets[k][i];
    }

    smp_real *by_proposal = s->by_proposal;
    memset(by_proposal, 0, sizeof s->by_proposal);
    by_proposal[PROPOSAL_PENALTY] = by_penalty;
    for (int k = 0; k < SAMPLES; ++k) {
        smp_real sample[CONTROLS];
        smp_real along_gradient = {0};
        for (int i = 0; i < CONTROLS; ++i) {
            sample[i] = mean[i] + s->offsets[k][i];
            along_gradient += (s->offsets[k][i] - shift[i]) * by_control[i];
        }
        const smp_real by_cost = weights[k] * along_gradient * (-1.0f / TEMPERATURE);
        score_gradient(s->proposal + SHARED, 0, sample, &by_cost, s->by_score, s->work);
        for (int i = 0; i < SHARED_WITH_GRADIENT; ++i) by_proposal[SHARED + i] += s->by_score[i];

        /* The offset has served, so its place takes the gradient by the sample. */
        for (int i = 0; i < CONTROLS; ++i) {
            s->offsets[k][i] = s->by_score[SHARED_WITH_GRADIENT + i] + weights[k] * by_control[i];
            by_proposal[i] += s->offsets[k][i];
        }
    }

    for (int k = 0; k < PAIRS; ++k) {
        const smp_real *noise = s->noise + k * CONTROLS;
        smp_real *by_below = by_proposal + BELOW;
        for (int i = 0; i < CONTROLS; ++i) {
            const smp_real by_offset = s->offsets[k][i] - s->offsets[PAIRS + k][i];
            by_proposal[DIAGONAL + i] += by_offset * noise[i];
            for (int j = 0; j < i; ++j) *by_below++ += by_offset * noise[j];
        }
    }
    propose_gradient(row + VARYING, row + GIVEN, row + RAW, by_proposal, out, s->work);
}
