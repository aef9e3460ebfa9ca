"""Generated C, its gradients and generated ONNX, against torch."""

import pytest
import torch
from against_torch import compare, inputs
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from train.errors import TrainError
from train.lowering.codegen import c_source, function_body
from train.lowering.trace import trace

with torch.random.fork_rng():
    torch.manual_seed(0)
    LAYERS = [nn.Linear(4, 6), nn.Tanh(), nn.LayerNorm(6), nn.GELU(), nn.Linear(6, 4), nn.ELU()]
    NETWORK = nn.Sequential(*LAYERS, nn.BatchNorm1d(4), nn.LeakyReLU()).eval().requires_grad_(False)
ORDER = torch.tensor([2, 0, 0, 3])


def assigned(a, b):
    result = torch.zeros_like(a)
    result[:, 1:3] = b[:, :2]
    result[:, 0] += a[:, 3] * b[:, 0]
    return result


# Each takes two (batch, 4) tensors to one.
OPERATIONS = {
    "arithmetic": lambda a, b: a * b - a / (2 + b.square()) + 1 / (3 + a.abs()),
    "powers": lambda a, b: a**3 / 9 + (1 + b**2) ** -0.7 + (1 + a**2) ** b.tanh() + 2 ** b.sin(),
    "roots": lambda a, b: (1 + a**2).sqrt() + (1 + b**2).rsqrt() + torch.hypot(a, b + 9),
    "trigonometry": lambda a, b: a.sin() * b.cos() + a.tanh().tan() + a.atan(),
    "inverses": lambda a, b: (
        torch.atan2(a, b + 0.01) + (0.9 * a.sin()).asin() + (0.9 * b.cos()).acos()
    ),
    "exponentials": lambda a, b: (
        (-(a**2)).exp() + (1 + b**2).log() + (a**2).log1p() + b.sin().sinh()
    ),
    "activations": lambda a, b: (
        a.relu() + functional.softplus(b) + a.sigmoid() + functional.silu(b)
    ),
    "where": lambda a, b: torch.where((a > 0.1) & ~(b <= 0.2) | (a < -1), a, 2 * b) + (b > 0.3) * a,
    "clamp": lambda a, b: a.clamp(-0.5, 0.7) + torch.maximum(a, b + 0.1) + a.clamp(min=b - 0.1),
    "wrap": lambda a, b: a.remainder(1.37) + b.fmod(0.83) + (a + 0.123).floor() + (b + 0.01).sign(),
    "indexing": lambda a, b: a[:, [3, 0, 0, 2]] + b.flip(-1) + a.roll(1, -1) * b[..., 2:3],
    "stack": lambda a, b: torch.stack(a.unbind(-1)[::-1], -1) + torch.cat([a[:, :1], b[:, 1:]], 1),
    "matrices": lambda a, b: (a.reshape(-1, 2, 2) @ b.reshape(-1, 2, 2).mT).flatten(1) / 3,
    "einsum": lambda a, b: torch.einsum("bi,bj,bj->bi", a, b, b.cos()) / 4,
    "cross": lambda a, b: functional.pad(torch.linalg.cross(a[:, :3], b[:, 1:]), (1, 0)),
    "reductions": lambda a, b: (
        a.sum(-1, True) + b.mean(1, True) * a + a.cumsum(-1) + b.sin().prod(1, True)
    ),
    "extremes": lambda a, b: a.amax(-1, True) + b.min(1, True).values + a.softmax(-1),
    "norms": lambda a, b: a / (1 + a.norm(dim=-1, keepdim=True)) + b.norm(1, -1, True) / 4,
    "spread": lambda a, b: a * b.var(-1, keepdim=True) / 4 + a.std(-1, keepdim=True),
    "hyperbolic": lambda a, b: a.asinh() + (0.9 * b.sin()).atanh() + a.sin().cosh(),
    "rounding": lambda a, b: a * (b + 0.013).round() / 3 + b * (a + 0.017).ceil() / 3,
    "masks": lambda a, b: a * (b > 0.51).any(-1, True) + b * (a < 0.93).all(-1, True),
    "gathering": lambda a, b: a.index_add(1, ORDER, b).gather(1, ORDER.expand(len(a), -1)),
    "assignment": assigned,
    "module": lambda a, b: NETWORK(a) + b,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["unrolled", "looped", "interpreted"])
def test_every_operation_and_its_gradient(form, monkeypatch):
    monkeypatch.setattr(c_source, "MAX_UNROLLED", 10**6 if form == "unrolled" else 0)
    monkeypatch.setattr(function_body, "MAX_LOOPS", 10**6 if form == "looped" else 0)
    compare(lambda a, b: torch.cat([one(a, b) for one in OPERATIONS.values()], dim=1), True)


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, 9), st.integers(0, 9)),
        min_size=2,
        max_size=6,
    )
)
def test_random_expressions(program):
    def function(a, b):
        values = [a, b]
        for name, first, second in program:
            values.append(
                OPERATIONS[name](values[first % len(values)], values[second % len(values)])
            )
        return torch.cat(values, dim=1)

    compare(function, False)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.mode().values, "`Tensor.mode` is not supported"),
        (lambda x: x if x[0, 0] > 0 else -x, "torch.where"),
        (lambda x: x * float(x[0, 0]), "torch.where"),
        (lambda x: x[x > 0], "depends on the inputs"),
        (lambda x: x + torch.randn_like(x), "is random"),
        (lambda x: torch.tensor(x.numpy()), "leaves torch"),
        (lambda x: torch.tensor([x[0, 0], x[0, 1]]), "torch.stack"),
    ],
)
def test_what_cannot_be_lowered_names_the_cause_and_the_line(function, cause):
    with pytest.raises(TrainError, match=cause) as raised:
        trace(function, {"x": inputs()[0][:1]})
    assert f"test_lowering.py, line {function.__code__.co_firstlineno}" in str(raised.value)
