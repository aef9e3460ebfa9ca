/* The quadratic program of one real-time iteration, in the changes dx and du of the plan:
 *
 *   minimise    the sum over the stages of  du' R du / 2 + r' du + dx+' Q dx+ / 2 + q' dx+
 *   subject to  dx+ = A dx + B du + b,  and bounds on du, on some entries of dx+, and on D du.
 *
 * The first stage's dx is known, and is part of its b. Matrices are stored by columns.
 *
 * The compiler's command gives the sizes: STATES, CONTROLS, REFERENCES, BOUNDED (the states with
 * bounds), ROWS (of D) and MAX_HORIZON. Arrays that may be empty have one spare entry.
 */
#ifndef RTI_H
#define RTI_H

typedef struct {
    double A[STATES][STATES], B[CONTROLS][STATES], b[STATES];
    double Q[STATES][STATES], q[STATES];
    double R[CONTROLS][CONTROLS], r[CONTROLS];
    double control_low[CONTROLS], control_high[CONTROLS];
    double state_low[BOUNDED + 1], state_high[BOUNDED + 1];
    double row_low[ROWS + 1], row_high[ROWS + 1];
    double du[CONTROLS], dx[STATES]; /* the solution, in which dx is the next state's */
} Stage;

typedef struct {
    int horizon;
    int bounded[BOUNDED + 1]; /* the indices of the states with bounds */
    double D[CONTROLS * ROWS + 1];
    Stage stages[MAX_HORIZON];
} Qp;

/* Prepare for an episode, and forget the last solution. */
void qp_reset(Qp *qp);
/* Move what is kept of the last solution one stage earlier. */
void qp_shift(Qp *qp);
/* Write each stage's du and dx. Returns whether that succeeded. */
int qp_solve(Qp *qp);

#endif
