/* The QP by DAQP, a dense active-set method. Condensing first removes the states, in a time that
 * is quadratic in the horizon. The last solution's active set is the first guess. */
#include <string.h>

#include "daqp/api.h"
#include "rti.h"

enum {
    MAX_VARIABLES = MAX_HORIZON * CONTROLS,
    STAGE_ROWS = BOUNDED + ROWS, /* a stage's constraints, other than the bounds of its control */
    MAX_CONSTRAINTS = MAX_HORIZON * (CONTROLS + STAGE_ROWS),
};

/* DAQP takes matrices by rows, and the bounds of the variables before the other constraints. */
static double hessian[MAX_VARIABLES * MAX_VARIABLES], gradient[MAX_VARIABLES];
static double rows[MAX_HORIZON * STAGE_ROWS * MAX_VARIABLES + 1];
static double low[MAX_CONSTRAINTS], high[MAX_CONSTRAINTS], multipliers[MAX_CONSTRAINTS];

/* sum += M v, for a matrix of STATES rows. */
static inline void add_product(double *restrict sum, double M[][STATES], const double *v,
                               int columns) {
    for (int j = 0; j < columns; j++)
        for (int i = 0; i < STATES; i++) sum[i] += M[j][i] * v[j];
}

/* sum += M G, where G is stored by rows so that the inner loop runs over the controls. */
static inline void add_block(double (*restrict sum)[CONTROLS], double M[STATES][STATES],
                             double G[STATES][CONTROLS]) {
    for (int j = 0; j < STATES; j++)
        for (int i = 0; i < STATES; i++)
            for (int c = 0; c < CONTROLS; c++) sum[i][c] += M[j][i] * G[j][c];
}

/* sum += M' G, for a matrix of STATES rows. */
static inline void add_transposed_block(double (*restrict sum)[CONTROLS], double M[][STATES],
                                        double G[STATES][CONTROLS], int columns) {
    for (int i = 0; i < STATES; i++)
        for (int j = 0; j < columns; j++)
            for (int c = 0; c < CONTROLS; c++) sum[j][c] += M[j][i] * G[i][c];
}

static inline double dot(const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < STATES; i++) sum += a[i] * b[i];
    return sum;
}

/* Write each stage's dx for the present du. */
static void simulate(Qp *qp) {
    for (int k = 0; k < qp->horizon; k++) {
        Stage *stage = &qp->stages[k];
        double dx[STATES];
        memcpy(dx, stage->b, sizeof dx);
        add_product(dx, stage->B, stage->du, CONTROLS);
        if (k > 0) add_product(dx, stage->A, qp->stages[k - 1].dx, STATES);
        memcpy(stage->dx, dx, sizeof dx);
    }
}

/* Write the columns of the Hessian and of the constraints that belong to one stage's control. */
static void condense_control(Qp *qp, int first) {
    int variables = qp->horizon * CONTROLS;
    double G[MAX_HORIZON][STATES][CONTROLS]; /* each later dx's slope by that control */
    for (int i = 0; i < STATES; i++)
        for (int c = 0; c < CONTROLS; c++) G[first][i][c] = qp->stages[first].B[c][i];
    for (int k = first + 1; k < qp->horizon; k++) {
        memset(G[k], 0, sizeof G[k]);
        add_block(G[k], qp->stages[k].A, G[k - 1]);
    }

    double adjoint[STATES][CONTROLS] = {{0}};
    for (int k = qp->horizon - 1; k >= first; k--) {
        Stage *stage = &qp->stages[k];
        double block[CONTROLS][CONTROLS] = {{0}}, earlier[STATES][CONTROLS] = {{0}};
        if (k == first) memcpy(block, stage->R, sizeof block);
        add_block(adjoint, stage->Q, G[k]);
        add_transposed_block(block, stage->B, adjoint, CONTROLS);
        add_transposed_block(earlier, stage->A, adjoint, STATES);
        memcpy(adjoint, earlier, sizeof adjoint);
        for (int c = 0; c < CONTROLS; c++) {
            int column = first * CONTROLS + c;
            for (int i = 0; i < CONTROLS; i++) {
                hessian[(k * CONTROLS + i) * variables + column] = block[i][c];
                hessian[column * variables + k * CONTROLS + i] = block[i][c];
            }
            for (int i = 0; i < BOUNDED; i++)
                rows[(k * STAGE_ROWS + i) * variables + column] = G[k][qp->bounded[i]][c];
        }
    }
}

/* Write the gradient and the bounds, from the states that follow if no control changes. */
static void condense_vectors(Qp *qp) {
    for (int k = 0; k < qp->horizon; k++) memset(qp->stages[k].du, 0, CONTROLS * sizeof(double));
    simulate(qp);
    double adjoint[STATES] = {0};
    for (int k = qp->horizon - 1; k >= 0; k--) {
        Stage *stage = &qp->stages[k];
        double slope[STATES];
        for (int i = 0; i < STATES; i++) slope[i] = adjoint[i] + stage->q[i];
        add_product(slope, stage->Q, stage->dx, STATES);
        for (int i = 0; i < CONTROLS; i++)
            gradient[k * CONTROLS + i] = stage->r[i] + dot(stage->B[i], slope);
        for (int i = 0; i < STATES; i++) adjoint[i] = dot(stage->A[i], slope);

        memcpy(&low[k * CONTROLS], stage->control_low, CONTROLS * sizeof(double));
        memcpy(&high[k * CONTROLS], stage->control_high, CONTROLS * sizeof(double));
        int row = qp->horizon * CONTROLS + k * STAGE_ROWS;
        for (int i = 0; i < BOUNDED; i++) {
            low[row + i] = stage->state_low[i] - stage->dx[qp->bounded[i]];
            high[row + i] = stage->state_high[i] - stage->dx[qp->bounded[i]];
        }
        memcpy(&low[row + BOUNDED], stage->row_low, ROWS * sizeof(double));
        memcpy(&high[row + BOUNDED], stage->row_high, ROWS * sizeof(double));
    }
}

void qp_reset(Qp *qp) {
    int variables = qp->horizon * CONTROLS;
    memset(multipliers, 0, sizeof multipliers);
    memset(rows, 0, sizeof rows);
    for (int k = 0; k < qp->horizon; k++)
        for (int i = 0; i < ROWS; i++)
            for (int c = 0; c < CONTROLS; c++) {
                int row = k * STAGE_ROWS + BOUNDED + i;
                rows[row * variables + k * CONTROLS + c] = qp->D[c * ROWS + i];
            }
}

void qp_shift(Qp *qp) {
    double *of_rows = &multipliers[qp->horizon * CONTROLS];
    memmove(multipliers, multipliers + CONTROLS, (qp->horizon - 1) * CONTROLS * sizeof(double));
    memmove(of_rows, of_rows + STAGE_ROWS, (qp->horizon - 1) * STAGE_ROWS * sizeof(double));
}

static int solve_condensed(int horizon, double *du) {
    int variables = horizon * CONTROLS, constraints = variables + horizon * STAGE_ROWS;
    int sense[MAX_CONSTRAINTS];
    for (int i = 0; i < constraints; i++)
        sense[i] = multipliers[i] == 0 ? 0 : multipliers[i] > 0 ? ACTIVE : ACTIVE | LOWER;
    DAQPProblem problem = {.n = variables, .m = constraints, .ms = variables, .H = hessian,
                           .f = gradient, .A = rows, .bupper = high, .blower = low, .sense = sense};
    DAQPResult result = {.x = du, .lam = multipliers};
    DAQPSettings settings;
    daqp_default_settings(&settings);
    daqp_quadprog(&result, &problem, &settings);
    if (result.exitflag != EXIT_OPTIMAL) memset(multipliers, 0, sizeof multipliers);
    return result.exitflag == EXIT_OPTIMAL;
}

int qp_solve(Qp *qp) {
    for (int k = 0; k < qp->horizon; k++) condense_control(qp, k);
    condense_vectors(qp);
    double du[MAX_VARIABLES];
    /* A guess of dependent constraints fails. It is then forgotten, so a second try starts cold. */
    if (!solve_condensed(qp->horizon, du) && !solve_condensed(qp->horizon, du)) return 0;
    for (int k = 0; k < qp->horizon; k++)
        memcpy(qp->stages[k].du, &du[k * CONTROLS], CONTROLS * sizeof(double));
    simulate(qp);
    return 1;
}
