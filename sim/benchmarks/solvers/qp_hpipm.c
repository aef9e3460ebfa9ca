/* The QP by HPIPM: an interior-point method whose Riccati recursion is linear in the horizon. */
#include <stdlib.h>

#include "hpipm_d_ocp_qp.h"
#include "hpipm_d_ocp_qp_dim.h"
#include "hpipm_d_ocp_qp_ipm.h"
#include "hpipm_d_ocp_qp_sol.h"
#include "rti.h"

enum { ALLOCATIONS = 5 };

/* Looser than HPIPM's defaults, which saves iterations and costs nothing in the closed loop. */
static double tolerance = 1e-4;
static int max_iterations = 50;

static struct d_ocp_qp_dim sizes;
static struct d_ocp_qp problem;
static struct d_ocp_qp_sol solution;
static struct d_ocp_qp_ipm_arg options;
static struct d_ocp_qp_ipm_ws workspace;
static void *memory[ALLOCATIONS];

static void *allocate(int slot, size_t bytes) {
    free(memory[slot]);
    return memory[slot] = calloc(1, bytes);
}

void qp_reset(Qp *qp) {
    d_ocp_qp_dim_create(qp->horizon, &sizes, allocate(0, d_ocp_qp_dim_memsize(qp->horizon)));
    for (int k = 0; k < qp->horizon; k++) {
        d_ocp_qp_dim_set_nu(k, CONTROLS, &sizes);
        d_ocp_qp_dim_set_nbu(k, CONTROLS, &sizes);
        d_ocp_qp_dim_set_ng(k, ROWS, &sizes);
        d_ocp_qp_dim_set_nx(k + 1, STATES, &sizes);
        d_ocp_qp_dim_set_nbx(k + 1, BOUNDED, &sizes);
    }
    d_ocp_qp_create(&sizes, &problem, allocate(1, d_ocp_qp_memsize(&sizes)));
    d_ocp_qp_sol_create(&sizes, &solution, allocate(2, d_ocp_qp_sol_memsize(&sizes)));

    d_ocp_qp_ipm_arg_create(&sizes, &options, allocate(3, d_ocp_qp_ipm_arg_memsize(&sizes)));
    d_ocp_qp_ipm_arg_set_default(SPEED, &options);
    d_ocp_qp_ipm_arg_set_iter_max(&max_iterations, &options);
    d_ocp_qp_ipm_arg_set_tol_stat(&tolerance, &options);
    d_ocp_qp_ipm_arg_set_tol_eq(&tolerance, &options);
    d_ocp_qp_ipm_arg_set_tol_ineq(&tolerance, &options);
    d_ocp_qp_ipm_arg_set_tol_comp(&tolerance, &options);
    size_t workspace_bytes = d_ocp_qp_ipm_ws_memsize(&sizes, &options);
    d_ocp_qp_ipm_ws_create(&sizes, &options, &workspace, allocate(4, workspace_bytes));

    int every_control[CONTROLS];
    for (int i = 0; i < CONTROLS; i++) every_control[i] = i;
    for (int k = 0; k < qp->horizon; k++) {
        d_ocp_qp_set_R(k, qp->stages[k].R[0], &problem);
        d_ocp_qp_set_D(k, qp->D, &problem);
        d_ocp_qp_set_idxbu(k, every_control, &problem);
        d_ocp_qp_set_Q(k + 1, qp->stages[k].Q[0], &problem);
        d_ocp_qp_set_idxbx(k + 1, qp->bounded, &problem);
    }
}

/* The solver starts from no change, which is the shifted plan itself. */
void qp_shift(Qp *qp) { (void)qp; }

int qp_solve(Qp *qp) {
    for (int k = 0; k < qp->horizon; k++) {
        Stage *stage = &qp->stages[k];
        d_ocp_qp_set_A(k, stage->A[0], &problem);
        d_ocp_qp_set_B(k, stage->B[0], &problem);
        d_ocp_qp_set_b(k, stage->b, &problem);
        d_ocp_qp_set_r(k, stage->r, &problem);
        d_ocp_qp_set_lbu(k, stage->control_low, &problem);
        d_ocp_qp_set_ubu(k, stage->control_high, &problem);
        d_ocp_qp_set_lg(k, stage->row_low, &problem);
        d_ocp_qp_set_ug(k, stage->row_high, &problem);
        d_ocp_qp_set_q(k + 1, stage->q, &problem);
        d_ocp_qp_set_lbx(k + 1, stage->state_low, &problem);
        d_ocp_qp_set_ubx(k + 1, stage->state_high, &problem);
    }
    d_ocp_qp_ipm_solve(&problem, &solution, &options, &workspace);
    for (int k = 0; k < qp->horizon; k++) {
        d_ocp_qp_sol_get_u(k, &solution, qp->stages[k].du);
        d_ocp_qp_sol_get_x(k + 1, &solution, qp->stages[k].dx);
    }
    int status;
    d_ocp_qp_ipm_get_status(&workspace, &status);
    return status == SUCCESS;
}
