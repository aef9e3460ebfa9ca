"""Sorting, and indices, masks and positions that depend on the inputs."""

import math

import pytest
import torch
from against_torch import compare_all, evaluated, inputs
from torch.nn import functional

from train.errors import TrainError
from train.lowering.trace import trace

GRID = torch.arange(35.0).view(5, 7).sin()
EDGES = torch.linspace(-1.5, 1.5, 37) ** 3
IMAGE = torch.arange(24.0).view(1, 2, 3, 4).cos()


def rows(x):
    return torch.arange(len(x))


def cell(x, size):
    """From -size to size - 1: negative indices count from the end."""
    return (x * size / 2).long().clamp(-size, size - 1)


def changed(x, index, value, add=False):
    x = x.clone()
    if add:
        x[index] += value
    else:
        x[index] = value
    return x


def sampled(a, **options):
    images = IMAGE.expand(len(a), -1, -1, -1)
    return functional.grid_sample(images, a.view(-1, 1, 2, 2), **options)


ORDERING = [
    lambda a, b: a.argmin(-1) + 4 * b.argmax(1),
    lambda a, b: a.view(-1, 2, 2).argmax(1, keepdim=True),
    lambda a, b: torch.cat([a, b[:, :3]], 1).sort().values,
    lambda a, b: a.view(-1, 2, 2).sort(1, descending=True).values,
    lambda a, b: b.gather(1, a.argsort()),
    lambda a, b: a.round().argsort(dim=1, stable=True, descending=True),
    lambda a, b: torch.cat(a.topk(2), 1),
    lambda a, b: b.take_along_dim(a.topk(3, largest=False).indices, 1),
    lambda a, b: torch.stack([*a.median(1), *b[:, :3].median(-1), *a.kthvalue(3)], 1),
    lambda a, b: a.argmin(1) // 3 + 2 * (b.argmin(1) % 3),
]
INDEXING = [
    lambda a, b: b[rows(a), a.argmin(1)],
    lambda a, b: b.view(-1, 2, 2)[rows(a), a[:, :2].argmin(1)],
    lambda a, b: b.view(-1, 2, 2)[rows(a), cell(a[:, 0], 2), cell(a[:, 1], 2)],
    lambda a, b: b[rows(a)[:, None], a.argsort()[:, :2]],
    lambda a, b: GRID[cell(a, 5), cell(b, 7)],
    lambda a, b: GRID[a.argmin(1)] * b[:, :1],
    lambda a, b: GRID[:, cell(a[:, 0], 7)].T,
    lambda a, b: GRID.index_select(1, a.argmax(1)).T,
    lambda a, b: GRID[0].expand(len(a), -1).gather(1, a.argsort()),
    lambda a, b: GRID.take(cell(a, 35)),
    lambda a, b: functional.embedding(a.argmin(1), GRID),
    lambda a, b: functional.one_hot(a.argmin(1), 4) * b,
    lambda a, b: a.scatter(1, b.argsort()[:, :2], b[:, :2]),
    lambda a, b: a.scatter(1, b.argmin(1, True), 2.0).scatter_add(1, (b > 0).long(), b),
    lambda a, b: changed(a, (rows(a), b.argmin(1)), b[:, 0]),
]
MASKS = [
    lambda a, b: a.masked_fill(b > 0, 3.0),
    lambda a, b: changed(a, b > 0, 3.0),
    lambda a, b: changed(torch.zeros(len(a)), b[:, 0] > 0, 100),
    lambda a, b: changed(a, b[:, 0] > 0, GRID[0, :4]),
    lambda a, b: changed(a, (b[:, 0] > 0, 2), 1.0),
    lambda a, b: changed(a, b > 0, 1.0, add=True),
    lambda a, b: changed(a, b > 0.1, b[b > 0.1].sqrt() * a[b > 0.1]),
    lambda a, b: changed(a, a[:, 0] > 0, functional.normalize(b[a[:, 0] > 0], dim=-1)),
]
LOOKUPS = [
    lambda a, b: torch.searchsorted(EDGES, a) / 9,
    lambda a, b: torch.searchsorted(torch.arange(-2.0, 2), a.round(), side="right"),
    lambda a, b: torch.bucketize(a.round(), torch.tensor([-1.0, 0, 0, 1, 2])),
    lambda a, b: torch.searchsorted(a.sort().values, b),
    *(
        lambda a, b, padding=padding, corners=corners: sampled(
            a, padding_mode=padding, align_corners=corners
        )
        for padding in ("zeros", "border", "reflection")
        for corners in (False, True)
    ),
    lambda a, b: sampled(a, mode="nearest", align_corners=False),
    lambda a, b: functional.grid_sample(IMAGE, a.view(1, -1, 2, 2), align_corners=True)[0, 1],
    lambda a, b: functional.grid_sample(
        b.view(-1, 1, 2, 2), a.view(-1, 1, 2, 2), align_corners=False
    ),
    lambda a, b: functional.grid_sample(
        IMAGE[None], a[None, :, None, None, :3] / 2, align_corners=False
    )[0, 0],
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "operations", [ORDERING + INDEXING + MASKS, LOOKUPS], ids=["indices", "lookups"]
)
def test_values_and_gradients(operations):
    compare_all(operations)


def test_ties_and_nan_are_sorted_as_in_torch():
    def function(x):
        found = [x[:, :length].sort(stable=True) for length in (1, 2, 5, 9)]
        return torch.cat([*(part for pair in found for part in pair), x.median(1, True)[0]], 1)

    x = torch.randint(9, (200, 9), generator=torch.Generator().manual_seed(0)).float()
    x[::3, 4] = math.nan
    torch.testing.assert_close(evaluated(function, *x.tolist()), function(x), equal_nan=True)


def test_an_index_past_an_end_reads_that_end():
    def function(x):
        i, j = x.long().unbind(1)
        return torch.stack([GRID[i, j], x[rows(x), j]], 1)

    found = evaluated(function, [1, 99], [-99, 0])
    torch.testing.assert_close(found, torch.tensor([[GRID[1, 6], 99], [GRID[0, 0], -99]]))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.repeat(1, 100).argsort(), "`Tensor.argsort`.*limit is 256"),
        (lambda x: x.repeat(1, 100)[rows(x), x.argmin(1)], "indexing.*limit is 256"),
        (lambda x: torch.zeros(1100, 1100)[x.long(), x.long()], "indexing.*1,210,000 cells"),
        (lambda x: torch.where(x > 0)[0], "`torch.where` gives a shape that depends"),
        (lambda x: x[x > 0].sum(), "depends on the inputs"),
        (lambda x: changed(x, x > 0, x[x > 0].mean()), "depends on the inputs"),
        (lambda x: changed(x, x > 0, x[x < 0]), "depends on the inputs"),
        (lambda x: functional.one_hot(x.argmin(1)), "needs num_classes"),
        (
            lambda x: functional.grid_sample(IMAGE, x.view(1, 1, 2, 2), "bicubic", "zeros", True),
            "grid_sample",
        ),
    ],
)
def test_refusals_name_the_cause_and_the_line(function, cause):
    with pytest.raises(TrainError, match=cause) as raised:
        trace(function, {"x": inputs()[0][:1]})
    assert "test_indexing.py, line" in str(raised.value)
