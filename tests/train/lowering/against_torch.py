"""Compare generated C, its gradients and generated ONNX with torch."""

import numpy as np
import torch

from export.onnx_builder import Builder
from runtime.backends.onnx.sessions import cpu_session
from train.lowering.codegen.compiled import compiled
from train.lowering.trace import trace


def inputs():
    return torch.randn(2, 37, 4, generator=torch.Generator().manual_seed(1)).unbind()


def assert_close(got, want):
    torch.testing.assert_close(got, want, rtol=1e-3, atol=2e-4 * max(1, want.abs().max().item()))


def compare_all(operations):
    """All in one compile. Each takes two (batch, 4) tensors to a tensor with a row for each."""

    def function(a, b):
        return torch.cat([one(a, b).reshape(len(a), -1).float() for one in operations], dim=1)

    compare(function, True)


def evaluated(function, *rows):
    """In C, traced with the first of the rows."""
    x = torch.tensor(rows, dtype=torch.float32)
    return compiled(lambda a, _: function(a), x[:1], x[:1])(x, x[:, None])[:, 0]


def compare(function, gradients):
    a, b = (value.requires_grad_() for value in (part.clone() for part in inputs()))
    want = function(a, b)
    got = compiled(function, a[:1], b[:1])(a, b[:, None])[:, 0]
    assert_close(got, want)
    if gradients:
        weights = torch.linspace(-1, 2, want.shape[1])
        found = [torch.autograd.grad((y * weights).sum(), [a, b]) for y in (got, want)]
        for pair in zip(*found, strict=True):
            assert_close(*pair)

    builder = Builder()
    nodes = trace(function, {"a": a[:1], "b": b[:1]})
    result = builder.evaluate(nodes, {"a": "a", "b": "b"}, ["a", "b"])
    model = builder.model({"a": [4, 37], "b": [4, 37]}, {"y": [len(nodes), 37]}, [result], 17)
    feed = {name: np.ascontiguousarray(x.detach().T) for name, x in (("a", a), ("b", b))}
    assert_close(torch.tensor(cpu_session(model.SerializeToString()).run(None, feed)[0].T), want)
