"""Solve a sparse quadratic programme by Mehrotra's predictor-corrector interior-point method.

The problem is to minimise x' H x / 2 + g' x subject to A x <= b. With slacks s and dual variables
z, both positive, its solution satisfies

    H x + g + A' z = 0,    A x + s = b,    s z = 0 (element by element).

Each iteration takes a Newton step on these equations, with a target for s z that shrinks to zero.
SciPy has no such solver whose time grows only linearly with the size of a banded problem.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

MAX_ITERATIONS = 40
GAP_TOLERANCE = 1e-6  # A solution's mean of s z must be below this.
# A solution's largest error in A x + s = b must be below this.
RESIDUAL_TOLERANCE = 100 * GAP_TOLERANCE
MIN_INITIAL_SLACK = 0.3  # so that the first iterate is well inside s > 0
BOUNDARY_SHARE = 0.99  # One step may go this share of the way to s = 0 or z = 0.


def _longest_step(values: np.ndarray, change: np.ndarray) -> float:
    """Return the largest share of `change`, up to 1, that keeps the values positive."""
    return 1 / max(1.0, float((-change / values).max()) / BOUNDARY_SHARE)


def solve(
    hessian: sparse.spmatrix, gradient: np.ndarray, constraints: sparse.spmatrix, bounds: np.ndarray
) -> np.ndarray:
    """Return the x with `constraints @ x <= bounds` that minimises x' hessian x / 2 + gradient' x.

    If the method has not converged after MAX_ITERATIONS, the result is its last iterate.
    """
    transposed = constraints.T.tocsr()
    constraints = constraints.tocsr()
    x = np.zeros(len(gradient))
    slack = bounds.clip(MIN_INITIAL_SLACK)
    dual = np.ones(len(bounds))
    for _ in range(MAX_ITERATIONS):
        primal_residual = constraints @ x + slack - bounds
        gap = slack @ dual / len(slack)
        if gap < GAP_TOLERANCE and np.abs(primal_residual).max() < RESIDUAL_TOLERANCE:
            break
        dual_residual = hessian @ x + gradient + transposed @ dual

        # Eliminating the changes of s and z leaves one positive definite system for that of x.
        system = (hessian + transposed @ (sparse.diags(dual / slack) @ constraints)).tocsc()
        factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1)

        # The predictor aims at s z = 0. How far it gets sets the target for the corrector.
        target = np.zeros(len(slack))
        for _stage in ("predictor", "corrector"):
            eliminated = (target + dual * primal_residual) / slack - dual
            x_change = factors.solve(-dual_residual - transposed @ eliminated)
            slack_change = -primal_residual - constraints @ x_change
            dual_change = (target - dual * slack_change) / slack - dual
            step = min(_longest_step(slack, slack_change), _longest_step(dual, dual_change))
            next_slack = slack + step * slack_change
            next_dual = dual + step * dual_change
            next_gap = next_slack @ next_dual / len(slack)
            target = gap * (next_gap / gap) ** 3 - slack_change * dual_change
        x = x + step * x_change
        slack = next_slack
        dual = next_dual
    return x
