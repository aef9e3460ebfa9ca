"""Small dense matrices, without a branch. Where torch would raise, a result is not finite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..graph import Node
from . import scalar_functions as f
from .operators import Rule, each, norm

MAX_SIZE = 12  # the code grows with the cube of this


class _Eliminated(NamedTuple):
    upper: Any
    sides: Any  # the right sides, after the same row operations
    sign: Node  # of the row exchanges


def _eliminate(a: Any, b: Any) -> _Eliminated:
    """Gaussian elimination with partial pivoting: a row with a larger entry changes places."""
    size = len(a)
    rows = np.concatenate([a, b], axis=1)
    sign = a[0, 0].graph.constant(1.0)
    for k in range(size):
        below = [row for row in range(k + 1, size) if rows[row, k].value != 0]
        for row in below:
            larger = f.POINTWISE["lt"](rows[k, k].call("abs"), rows[row, k].call("abs"))
            pair = rows[[k, row], k:]
            rows[[k, row], k:] = each(f.where, np.array(larger), pair[::-1], pair)
            sign = f.where(larger, -sign, sign)
        # Under a zero pivot all is zero already, and the determinant must come out as 0.
        pivot = rows[k, k].call("if_eq", 0.0, 1.0, rows[k, k])
        for row in below:
            rows[row, k + 1 :] -= rows[k, k + 1 :] * (rows[row, k] / pivot)
    return _Eliminated(rows[:, :size], rows[:, size:], sign)


def _substitute(a: Any, b: Any, upper: bool, unit: bool = False) -> Any:
    """Solve with one triangle of `a`. The other is not read."""
    x = b.copy()
    order = range(len(a))[:: -1 if upper else 1]
    for done, row in enumerate(order):
        for known in order[:done]:
            x[row] -= x[known] * a[row, known]
        if not unit:
            x[row] /= a[row, row]
    return x


def _first_failure(pivots: Any, test: str) -> Node:
    """Torch's `info`: the place, from 1, of the first pivot that fails against zero, or 0."""
    found = pivots[0].graph.zero
    for place in reversed(range(len(pivots))):
        found = pivots[place].call(test, 0.0, place + 1.0, found)
    return found


def _identity(a: Any) -> Any:
    return np.where(np.eye(len(a)), a[0, 0].graph.constant(1.0), a[0, 0].graph.zero)


def _solve(a: Any, b: Any) -> tuple[Any, Node]:
    upper, sides, _ = _eliminate(a, b)
    return _substitute(upper, sides, True), _first_failure(upper.diagonal(), "if_eq")


def _determinant(a: Any) -> Node:
    if len(a) == 1:
        return a[0, 0]
    if len(a) <= 3:  # cofactors are shorter here, and their gradient holds at a singular matrix
        minors = [_determinant(np.delete(a[1:], k, axis=1)) for k in range(len(a))]
        return f.dot(a[0], [-minor if k % 2 else minor for k, minor in enumerate(minors)])
    upper, _, sign = _eliminate(a, a[:, :0])
    return f.fold(Node.__mul__, list(upper.diagonal())) * sign


def _sign_and_logarithm(a: Any) -> tuple[Node, Node]:
    upper, _, sign = _eliminate(a, a[:, :0])
    pivots = list(upper.diagonal())
    sign = f.fold(Node.__mul__, [sign, *map(f.sign, pivots)])
    return sign, f.total([pivot.call("abs").call("log") for pivot in pivots])


def _cholesky(a: Any, upper: bool) -> tuple[Any, Node]:
    a = a.T if upper else a
    lower = np.full(a.shape, a[0, 0].graph.zero)
    squares = []
    for k in range(len(a)):
        # The value is the one triangle's, as in torch, whose gradient is shared between the two.
        column = np.array([_shared(a[row, k], a[k, row]) for row in range(k, len(a))])
        for known in range(k):
            column -= lower[k:, known] * lower[k, known]
        squares.append(column[0])
        lower[k, k] = column[0].call("sqrt")
        lower[k + 1 :, k] = column[1:] / lower[k, k]
    return lower.T if upper else lower, _first_failure(squares, "if_le")


def _shared(entry: Node, mirrored: Node) -> Node:
    if entry is mirrored:
        return entry
    return entry.call("if_eq", mirrored, (entry + mirrored) * 0.5, entry)


def _cholesky_solve(factor: Any, b: Any, upper: bool) -> Any:
    lower = factor.T if upper else factor
    return _substitute(lower.T, _substitute(lower, b, False), True)


def _batched(function: Callable[..., Any], *matrices: Any) -> Any:
    """Apply a function of single matrices, the first one square, over broadcast batches."""
    rows, columns = matrices[0].shape[-2:]
    if rows != columns:
        raise ValueError("the matrix is not square")
    if rows > MAX_SIZE:
        raise NotImplementedError(
            f"its matrix is {rows} x {rows}, and the limit is {MAX_SIZE} x {MAX_SIZE}. Split it "
            "into blocks, or if it is constant, invert it once and multiply"
        )
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    spread = [np.broadcast_to(matrix, batch + matrix.shape[-2:]) for matrix in matrices]
    found = [function(*(matrix[at] for matrix in spread)) for at in np.ndindex(batch)]
    if isinstance(found[0], tuple):
        return tuple(np.array(part, dtype=object) for part in zip(*found, strict=True))
    return np.array(found, dtype=object)


def _solve_rule(a: Any, b: Any, left: bool = True, **_: Any) -> Any:
    if b.ndim == 1 or b.shape == a.shape[:-1]:  # torch's rule for what is a vector
        b = b[..., None]
    x = _batched(_solve, *(m if left else m.swapaxes(-1, -2) for m in (a, b)))[0]
    info = _batched(lambda m: _solve(m, m[:, :0])[1], a)  # for each of `a`, not of the broadcast
    return x if left else x.swapaxes(-1, -2), None, None, info


def _triangular_rule(
    a: Any, b: Any, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    if left:
        return _batched(lambda m, side: _substitute(m, side, upper, unitriangular), a, b)
    return _batched(lambda m, side: _substitute(m.T, side.T, not upper, unitriangular).T, a, b)


def _distances(a: Any, b: Any, order: float = 2, *_: Any) -> Any:
    return norm(each(Node.__sub__, a[..., :, None, :], b[..., None, :, :]), order, -1)


# `None` stands for a result that torch keeps for its own backward pass.
RULES: dict[str, Rule] = {
    "_linalg_solve_ex": _solve_rule,
    "linalg_inv_ex": lambda a, **_: _batched(lambda m: _solve(m, _identity(m)), a),
    "_linalg_det": lambda a: (_batched(_determinant, a), None, None),
    "_linalg_slogdet": lambda a: (*_batched(_sign_and_logarithm, a), None, None),
    "linalg_cholesky_ex": lambda a, upper=False, **_: _batched(lambda m: _cholesky(m, upper), a),
    "cholesky_solve": lambda b, factor, upper=False: _batched(
        lambda m, side: _cholesky_solve(m, side, upper), factor, b
    ),
    "cholesky_inverse": lambda factor, upper=False: _batched(
        lambda m: _cholesky_solve(m, _identity(m), upper), factor
    ),
    "linalg_solve_triangular": _triangular_rule,
    **dict.fromkeys(["_cdist_forward", "_euclidean_dist"], _distances),
}
