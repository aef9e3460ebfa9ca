import time

import pytest
import torch
from against_torch import compare_all, evaluated, inputs
from torch import linalg

from train.errors import TrainError
from train.lowering.trace import trace


def general(a, size):
    """Well conditioned, and its large entries are off the diagonal, so rows must change places."""
    mix = torch.arange(1.0, 4 * size * size + 1).square().sin().view(4, -1)
    return (a @ mix).sin().view(-1, size, size) / size + 1.2 * torch.eye(size).roll(1, 0)


def positive(a, size):
    return general(a, size) @ general(a, size).mT


def sides(b, size):
    return b.repeat(1, 3)[:, :size]


SMALL = [
    *(lambda a, b, n=n: linalg.solve(general(a, n), sides(b, n)) for n in (1, 2, 3)),
    *(lambda a, b, n=n: linalg.det(general(a, n)) for n in (1, 2, 3, 4, 5)),
    lambda a, b: linalg.solve(general(a, 2), b.view(-1, 2, 2)),
    lambda a, b: linalg.solve(general(a, 2), b.view(-1, 2, 2), left=False),
    lambda a, b: linalg.solve(general(a, 2)[:, None], b.view(-1, 2, 2, 1)),
    lambda a, b: linalg.solve(torch.tensor([[0.0, 1], [2, 1]]), b[:, :2].T).T,
    lambda a, b: linalg.solve(general(a, 2), torch.ones(2)),
    lambda a, b: linalg.inv(general(a, 3)),
    lambda a, b: torch.stack([general(a, 2), general(b, 2)], 1).inverse(),
    lambda a, b: torch.stack(tuple(linalg.slogdet(general(a, 4))), 1),
    lambda a, b: positive(a, 2).logdet(),
    lambda a, b: linalg.cholesky(positive(a, 3)),
    lambda a, b: linalg.cholesky(positive(a, 2), upper=True),
    lambda a, b: torch.cholesky_solve(b[:, :3, None], linalg.cholesky(positive(a, 3))),
    lambda a, b: torch.cholesky_solve(b.view(-1, 2, 2), linalg.cholesky(positive(a, 2)).mT, True),
    lambda a, b: torch.cholesky_inverse(linalg.cholesky(positive(a, 2))),
    lambda a, b: linalg.solve_triangular(positive(a, 3), b[:, :3, None], upper=True),
    lambda a, b: linalg.solve_triangular(
        general(a, 3), b[:, None, :3], upper=False, left=False, unitriangular=True
    ),
    lambda a, b: torch.cdist(a[:, :2], torch.arange(10.0).view(5, 2).sin()),
    lambda a, b: torch.cdist(a[:, None, :2], torch.arange(60.0).view(30, 2).cos() + 4) / 4,
    lambda a, b: torch.cdist(a.view(-1, 2, 2), b.view(-1, 2, 2), p=1),
]
LARGEST = [
    lambda a, b: linalg.solve(general(a, 12), sides(b, 12)),
    lambda a, b: linalg.inv(general(a, 12))[:, 3],
    lambda a, b: linalg.det(general(a, 12)) / 9,
    lambda a, b: torch.cholesky_solve(sides(b, 12)[..., None], linalg.cholesky(positive(a, 12))),
]


@pytest.mark.slow
@pytest.mark.parametrize("operations", [SMALL, LARGEST], ids=["small", "largest"])
def test_values_and_gradients(operations):
    compare_all(operations)


def test_a_zero_pivot_is_solved_and_a_singular_example_is_traced():
    def function(x):
        matrix = x.view(-1, 2, 2)
        wide = torch.block_diag(matrix[0], matrix[0])
        factor = linalg.cholesky(matrix)
        others = [linalg.inv(matrix)[:, 0], torch.cholesky_inverse(factor)[:, 0]]
        solved = linalg.solve(matrix, torch.tensor([3.0, 5]))
        return torch.cat([linalg.det(wide).view(1, 1), solved, *others], 1)

    singular, exchanged, tiny = evaluated(function, [0, 0, 0, 0], [0, 1, 1, 0], [1e-9, 1, 1, 1])
    assert singular[0] == 0 and not singular[1:].isfinite().any()
    assert exchanged[:5].tolist() == [1, 5, 3, 0, 1]
    assert tiny[:5].tolist() == pytest.approx([1, 2, 3, -1, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: linalg.eigh(x.view(2, 2))[0], "`torch.linalg.eigh` is not supported"),
        (lambda x: linalg.pinv(x.view(2, 2)), "`torch.linalg.pinv` is not supported"),
        (lambda x: linalg.solve(general(x, 13), torch.ones(13)), "`torch.linalg.solve`.*12 x 12"),
        (lambda x: x.repeat(1, 500) @ torch.ones(2000, 2000), "matmul.*too large"),
        (lambda x: torch.mm(x.repeat(2000, 500), x.repeat(2000, 500)), "too large"),
        (lambda x: x[0, 0] * torch.ones(2000, 2000), "too large"),
    ],
)
def test_refusals_are_quick_and_name_the_users_function(function, cause):
    start = time.process_time()
    with pytest.raises(TrainError, match=cause) as raised:
        trace(function, {"x": inputs()[0][:1]})
    assert time.process_time() - start < 5
    assert f"test_linalg.py, line {function.__code__.co_firstlineno}" in str(raised.value)


def test_a_large_sparse_matrix_fits():
    nodes = trace(lambda x: x @ torch.eye(1000).flip(0), {"x": torch.zeros(1, 1000)})
    assert [node.position for node in nodes] == list(range(1000))[::-1]
