"""Lowering rules for small dense matrices: solves, inverses, determinants and Cholesky factors.

A matrix here is a NumPy array of graph nodes, so running an algorithm on it unrolls that algorithm
into scalar expressions. Generated code can neither branch nor raise. Pivoting therefore selects
between rows, and where torch would raise an error, the result is not finite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..graph import Node
from .node_arrays import NodeArray, Rule, elementwise
from .reductions import vector_norm
from .scalar_functions import dot, is_less, product, sign, total, where

MAX_SIZE = 12  # rows of a matrix; the generated code grows with the cube of this
# Up to this size a determinant is expanded by cofactors. That is shorter than elimination, and its
# gradient holds at a singular matrix.
_MAX_COFACTOR_SIZE = 3


class _Elimination(NamedTuple):
    """The system a x = b after Gaussian elimination."""

    upper: NodeArray  # (n, n); only the upper triangle has a meaning
    right_sides: NodeArray  # (n, k): b after the same row operations
    permutation_sign: Node  # -1 after an odd number of row exchanges, and else 1


class _MatrixResult(NamedTuple):
    """A solution or a factor, as torch's `_ex` operators return it."""

    matrix: NodeArray
    info: Node  # the position of the first pivot that failed, counted from 1, or 0 if none did


def _eliminate(a: NodeArray, b: NodeArray) -> _Elimination:
    """Do Gaussian elimination with partial pivoting on a (n, n) and b (n, k)."""
    size = len(a)
    augmented = np.concatenate([a, b], axis=1)
    permutation_sign = a[0, 0].graph.constant(1.0)
    for k in range(size):
        # A row whose entry in this column is the constant zero needs no work.
        rows_below = [row for row in range(k + 1, size) if augmented[row, k].value != 0]
        for row in rows_below:
            exchange = is_less(augmented[k, k].abs(), augmented[row, k].abs())
            pair = augmented[[k, row], k:]
            augmented[[k, row], k:] = elementwise(where, np.array(exchange), pair[::-1], pair)
            permutation_sign = where(exchange, -permutation_sign, permutation_sign)
        # Below a zero pivot all is zero already. Dividing by 1 lets the determinant come out as 0.
        pivot = augmented[k, k].if_equal(0.0, then=1.0, otherwise=augmented[k, k])
        for row in rows_below:
            multiplier = augmented[row, k] / pivot
            augmented[row, k + 1 :] -= augmented[k, k + 1 :] * multiplier
    return _Elimination(augmented[:, :size], augmented[:, size:], permutation_sign)


def _no_right_sides(a: NodeArray) -> NodeArray:
    """Return an (n, 0) matrix, for an elimination of which only the pivots are wanted."""
    return a[:, :0]


def _substitute(a: NodeArray, b: NodeArray, upper: bool, unit_diagonal: bool = False) -> NodeArray:
    """Solve a x = b for a triangular `a`. Its other triangle is not read."""
    x = b.copy()
    rows = list(range(len(a)))
    if upper:
        rows.reverse()
    for solved_count, row in enumerate(rows):
        for solved_row in rows[:solved_count]:
            x[row] -= x[solved_row] * a[row, solved_row]
        if not unit_diagonal:
            x[row] /= a[row, row]
    return x


def _first_failed_pivot(pivots: NodeArray, fails: Callable[..., Node]) -> Node:
    """Return torch's `info`. A pivot has failed if the comparison `fails` with zero holds."""
    info = pivots[0].graph.zero
    for index in reversed(range(len(pivots))):
        info = fails(pivots[index], 0.0, then=index + 1.0, otherwise=info)
    return info


def _identity_like(a: NodeArray) -> NodeArray:
    graph = a[0, 0].graph
    return np.where(np.eye(len(a)), graph.constant(1.0), graph.zero)


def _solve(a: NodeArray, b: NodeArray) -> _MatrixResult:
    """Solve a x = b."""
    elimination = _eliminate(a, b)
    x = _substitute(elimination.upper, elimination.right_sides, upper=True)
    info = _first_failed_pivot(elimination.upper.diagonal(), Node.if_equal)
    return _MatrixResult(x, info)


def _determinant(a: NodeArray) -> Node:
    size = len(a)
    if size == 1:
        return a[0, 0]
    if size <= _MAX_COFACTOR_SIZE:
        minors = [_determinant(np.delete(a[1:], column, axis=1)) for column in range(size)]
        cofactors = [-minor if column % 2 else minor for column, minor in enumerate(minors)]
        return dot(a[0], cofactors)
    elimination = _eliminate(a, _no_right_sides(a))
    return product(list(elimination.upper.diagonal())) * elimination.permutation_sign


def _sign_and_log_determinant(a: NodeArray) -> tuple[Node, Node]:
    """Return the sign of the determinant, and the logarithm of its magnitude."""
    elimination = _eliminate(a, _no_right_sides(a))
    pivots = list(elimination.upper.diagonal())
    determinant_sign = product([elimination.permutation_sign, *map(sign, pivots)])
    log_magnitude = total([pivot.abs().log() for pivot in pivots])
    return determinant_sign, log_magnitude


def _cholesky(a: NodeArray, upper: bool) -> _MatrixResult:
    """Factor a = L L^T, column by column. The result is L, or with `upper` its transpose."""
    if upper:
        a = a.T
    size = len(a)
    lower = np.full(a.shape, a[0, 0].graph.zero)
    squared_pivots = []
    for k in range(size):
        column = np.array([_symmetric_entry(a[row, k], a[k, row]) for row in range(k, size)])
        for earlier in range(k):
            column -= lower[k:, earlier] * lower[k, earlier]
        squared_pivots.append(column[0])
        lower[k, k] = column[0].sqrt()
        lower[k + 1 :, k] = column[1:] / lower[k, k]
    info = _first_failed_pivot(squared_pivots, Node.if_at_most)
    return _MatrixResult(lower.T if upper else lower, info)


def _symmetric_entry(entry: Node, mirrored: Node) -> Node:
    """Return a node with the value of `entry` that shares its gradient with its mirror image.

    Torch's Cholesky reads one triangle, but splits the gradient evenly between the two.
    """
    if entry is mirrored:
        return entry
    return entry.if_equal(mirrored, then=(entry + mirrored) * 0.5, otherwise=entry)


def _cholesky_solve(factor: NodeArray, b: NodeArray, upper: bool) -> NodeArray:
    """Solve L L^T x = b, where `factor` is L, or with `upper` its transpose."""
    lower = factor.T if upper else factor
    y = _substitute(lower, b, upper=False)
    return _substitute(lower.T, y, upper=True)


def _map_batch(function: Callable[..., Any], *operands: NodeArray) -> Any:
    """Apply a function of single matrices over the operands' broadcast batch axes.

    The first operand's matrices must be square. The results are stacked along one axis, and a
    function that returns a tuple gives a tuple of such stacks.
    """
    rows, columns = operands[0].shape[-2:]
    if rows != columns:
        raise ValueError("the matrix is not square")
    if rows > MAX_SIZE:
        raise NotImplementedError(
            f"its matrix is {rows} x {rows}, and the limit is {MAX_SIZE} x {MAX_SIZE}. Split it "
            "into blocks, or if it is constant, invert it once and multiply"
        )
    batch_shape = np.broadcast_shapes(*(operand.shape[:-2] for operand in operands))
    batches = [np.broadcast_to(operand, batch_shape + operand.shape[-2:]) for operand in operands]
    results = []
    for index in np.ndindex(batch_shape):
        matrices = [batch[index] for batch in batches]
        results.append(function(*matrices))
    if isinstance(results[0], tuple):
        return tuple(np.array(part, dtype=object) for part in zip(*results, strict=True))
    return np.array(results, dtype=object)


def _solve_rule(a: NodeArray, b: NodeArray, left: bool = True, **_: Any) -> Any:
    """Solve a x = b, or without `left` x a = b."""
    b_is_vector = b.ndim == 1 or b.shape == a.shape[:-1]  # torch's own test
    if b_is_vector:
        b = b[..., None]
    if left:
        x, _info = _map_batch(_solve, a, b)
    else:
        x_transposed, _info = _map_batch(_solve, a.swapaxes(-1, -2), b.swapaxes(-1, -2))
        x = x_transposed.swapaxes(-1, -2)
    # Torch has one `info` for each matrix of `a`, and not for each of the broadcast batch.
    info = _map_batch(lambda matrix: _solve(matrix, _no_right_sides(matrix)).info, a)
    return x, None, None, info


def _solve_triangular_rule(
    a: NodeArray, b: NodeArray, upper: bool, left: bool = True, unitriangular: bool = False
) -> NodeArray:
    """Solve a x = b, or without `left` x a = b, for a triangular `a`."""

    def solve_one(matrix: NodeArray, right_sides: NodeArray) -> NodeArray:
        if left:
            return _substitute(matrix, right_sides, upper, unitriangular)
        return _substitute(matrix.T, right_sides.T, not upper, unitriangular).T

    return _map_batch(solve_one, a, b)


def _pairwise_distances(a: NodeArray, b: NodeArray, order: float = 2, *_: Any) -> NodeArray:
    """Lower `torch.cdist`: the distance from each row of `a` to each row of `b`."""
    differences = elementwise(Node.__sub__, a[..., :, None, :], b[..., None, :, :])
    return vector_norm(differences, order, dim=-1)


# By torch's name for the operator. None stands for a result that only torch's backward pass uses.
RULES: dict[str, Rule] = {
    "_linalg_solve_ex": _solve_rule,
    "linalg_inv_ex": lambda a, **_: _map_batch(lambda m: _solve(m, _identity_like(m)), a),
    "_linalg_det": lambda a: (_map_batch(_determinant, a), None, None),
    "_linalg_slogdet": lambda a: (*_map_batch(_sign_and_log_determinant, a), None, None),
    "linalg_cholesky_ex": lambda a, upper=False, **_: _map_batch(lambda m: _cholesky(m, upper), a),
    "cholesky_solve": lambda b, factor, upper=False: _map_batch(
        lambda m, right_sides: _cholesky_solve(m, right_sides, upper), factor, b
    ),
    "cholesky_inverse": lambda factor, upper=False: _map_batch(
        lambda m: _cholesky_solve(m, _identity_like(m), upper), factor
    ),
    "linalg_solve_triangular": _solve_triangular_rule,
    "_cdist_forward": _pairwise_distances,
    "_euclidean_dist": _pairwise_distances,
}
