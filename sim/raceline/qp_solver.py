"""A sparse quadratic programme, by Mehrotra's interior-point method.

SciPy has no solver for these whose time grows only linearly with a banded problem's size.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

MAX_STEPS = 40
TOLERANCE = 1e-6


def _reach(values: np.ndarray, change: np.ndarray) -> float:
    """The longest step, up to 1, that keeps the values positive."""
    return 1 / max(1.0, float((-change / values).max()) / 0.99)


def solve(
    hessian: sparse.spmatrix, gradient: np.ndarray, rows: sparse.spmatrix, bounds: np.ndarray
) -> np.ndarray:
    """The x with `rows @ x <= bounds` for which x' hessian x / 2 + gradient' x is least."""
    rows, columns = rows.tocsr(), rows.T.tocsr()
    x = np.zeros(len(gradient))
    slack = bounds.clip(0.3)
    dual = np.ones(len(bounds))
    for _ in range(MAX_STEPS):
        excess = rows @ x + slack - bounds
        gap = slack @ dual / len(slack)
        if gap < TOLERANCE and np.abs(excess).max() < 100 * TOLERANCE:
            break
        slope = hessian @ x + gradient + columns @ dual
        system = (hessian + columns @ (sparse.diags(dual / slack) @ rows)).tocsc()
        factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1)
        aim = np.zeros(len(slack))
        for _ in range(2):  # predict, then correct
            move = factors.solve(-slope - columns @ ((aim + dual * excess) / slack - dual))
            loosen = -excess - rows @ move
            press = (aim - dual * loosen) / slack - dual
            step = min(_reach(slack, loosen), _reach(dual, press))
            reached = (slack + step * loosen) @ (dual + step * press) / len(slack)
            aim = gap * (reached / gap) ** 3 - loosen * press
        x = x + step * move
        slack = slack + step * loosen
        dual = dual + step * press
    return x
