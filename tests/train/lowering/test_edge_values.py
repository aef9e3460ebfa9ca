"""Every operator, alone and in random expressions, against torch at edge values."""

import itertools
import random

import numpy as np
import pytest
import torch
from torch.nn import functional as f

from export.onnx_builder import Builder
from runtime.backends.onnx.sessions import cpu_session
from train.checks.precision import check_precision
from train.errors import TrainError
from train.lowering import tracer
from train.lowering.codegen.compiled import compiled
from train.lowering.trace import trace

EXACT = [0, 0.5, -0.5, 1, -1, 2, 3, -3, 6]  # these make ties, bounds and whole periods
EDGES = [*EXACT, 0.1, -0.1, 0.3, 1e-6, -1e-6, 1e-25, 30, -30, -80, 200, -200, 1e15, -1e25]
ORDER = torch.tensor([2, 0, 0, 3])
UNARY = """neg abs floor ceil round trunc sign sgn sqrt rsqrt reciprocal exp expm1 log log1p
log2 log10 tanh atan asin acos sinh cosh asinh atanh erf sigmoid relu isnan logical_not""".split()
ACTIVATIONS = """softplus logsigmoid silu elu celu selu leaky_relu hardtanh relu6 hardsigmoid
hardswish softsign""".split()
BINARY = """add sub rsub mul div maximum minimum clamp_min clamp_max hypot atan2 logaddexp lt
le gt ge eq ne logical_and logical_or logical_xor""".split()
REDUCTIONS = "amax amin argmax argmin any all".split()


def unary(function, *args):
    return lambda a, b: function(a, *args)


def bounded(x):
    return x.clamp(-200, 200)


def matrix(x):
    """A symmetric positive definite 2 x 2 matrix for each row."""
    square = x.clamp(-1, 1).reshape(-1, 2, 2)
    return square @ square.mT + torch.eye(2)


def square(x):
    return x.clamp(-3, 3).reshape(-1, 2, 2)


def period(x):
    return bounded(x).where(x.abs() > 0.01, 0.1)


# Each takes two (batch, 4) tensors to a tensor with 1, 2 or 4 entries for each row.
OPERATIONS = {
    **{name: unary(getattr(torch, name)) for name in UNARY},
    **{name: unary(getattr(f, name)) for name in ACTIVATIONS},
    **{name: getattr(torch, name) for name in BINARY},
    **{name: unary(getattr(torch, name), 1) for name in REDUCTIONS},
    **{f"pow {power}": unary(torch.pow, power) for power in (0, 2, 3, -1, -2, 0.5, 1.5, -0.7)},
    "pow": lambda a, b: bounded(a) ** b.clamp(-3, 3),
    "abs pow": lambda a, b: a.abs() ** 1.5,
    "sin": lambda a, b: bounded(a).sin(),
    "cos": lambda a, b: bounded(a).cos(),
    "tan": lambda a, b: a.clamp(-1, 1).tan(),
    "log of sigmoid": lambda a, b: a.sigmoid().log(),
    "sinc": lambda a, b: f.hardshrink(a, 0.01).clamp(-6, 6).sinc(),
    "xlogy": torch.xlogy,
    "gelu": lambda a, b: f.gelu(bounded(a)),
    "remainder": lambda a, b: bounded(a) % period(b),
    "many periods": lambda a, b: (bounded(a) * 64) % 0.1,
    "fmod": lambda a, b: bounded(a).fmod(period(b)),
    "floor_divide": lambda a, b: bounded(a).detach() // period(b).detach(),
    "div floor": lambda a, b: bounded(a).div(0.1, rounding_mode="floor"),
    "integers": lambda a, b: bounded(a).long() // 3 + bounded(b).long() % 3,
    "clamp": lambda a, b: a.clamp(-0.5, 1),
    "where": lambda a, b: torch.where(a > b, a, b).masked_fill(a == 1, 2),
    "writes": lambda a, b: a.clone().zero_().copy_(b) + b.clone().fill_(2),
    "detach": lambda a, b: a.detach() * b,
    "max": lambda a, b: a.max(1).values,
    "min": lambda a, b: a.min(1).values,
    "sort": lambda a, b: a.sort(dim=1, stable=True, descending=True).values,
    # Torch leaves open which of equal values these choose.
    "topk": lambda a, b: a.detach().topk(2).values,
    "kthvalue": lambda a, b: a.detach().kthvalue(2).values,
    "median": lambda a, b: a.detach().median(1).values,
    "sums": lambda a, b: square(a).flatten(1).cumsum(1) + square(b).sum((1, 2))[:, None],
    "mean and prod": lambda a, b: square(a).mean(1) + square(b).prod(1),
    "spread": lambda a, b: square(b).var(1) + torch.var_mean(square(a), 1)[0],
    # The manual says that a spread whose square underflows counts as none.
    "std": lambda a, b: square(f.hardshrink(a, 1e-19)).std(1),
    **{f"norm {p}": lambda a, b, p=p: bounded(a).norm(p, 1) for p in (0.5, 1, 2, 3, torch.inf)},
    "softmax": lambda a, b: a.softmax(1),
    "log_softmax": lambda a, b: a.log_softmax(1),
    "logsumexp": lambda a, b: bounded(a).logsumexp(1),
    "products": lambda a, b: torch.baddbmm(square(a), square(a) @ square(b), square(b)),
    "linear": lambda a, b: f.linear(a, torch.eye(4), torch.ones(4)) @ torch.eye(4),
    "vectors": lambda a, b: torch.addmv(a @ torch.eye(4)[0], b, torch.eye(4)[1]),
    "dot": lambda a, b: torch.stack([row.dot(torch.eye(4)[0]) for row in a]),
    "cross": lambda a, b: f.pad(torch.linalg.cross(bounded(a)[:, :3], bounded(b)[:, 1:]), (1, 0)),
    "index_add": lambda a, b: square(a).flatten(1).index_add(1, ORDER, square(b).flatten(1)),
    "scatter_add": lambda a, b: a.scatter_add(1, torch.zeros(len(a), 1).long(), b[:, :1]),
    "solve": lambda a, b: torch.linalg.solve(matrix(a), square(b)) + matrix(b).inverse(),
    "det": lambda a, b: matrix(a).det() + matrix(b).slogdet()[1],
    "cholesky": lambda a, b: torch.cholesky_solve(square(b), torch.linalg.cholesky(matrix(a))),
    "cholesky_inverse": lambda a, b: torch.cholesky_inverse(torch.linalg.cholesky(matrix(a))),
    "triangular": lambda a, b: torch.linalg.solve_triangular(matrix(a), square(b), upper=True),
    "cdist": lambda a, b: torch.cdist(square(a), square(b)),
}


def apply(name, a, b):
    result = OPERATIONS[name](a, b).float().reshape(len(a), -1)
    return result.repeat(1, 4 // result.shape[1])


def disagreements(expressions, values, atol):
    """Compile all at once, each with inputs of its own, and compare wherever torch is finite."""
    pairs = torch.tensor(list(itertools.product(values, repeat=2)))
    shuffled = pairs[torch.randperm(len(pairs), generator=torch.Generator().manual_seed(0))]
    a = torch.cat([pairs, shuffled], 1)
    b = torch.cat([pairs.flip(1), shuffled.roll(1, 0)], 1)
    rows = torch.cat([a, b], 1)
    rows = torch.cat([rows, torch.zeros(1, 8)])
    x = rows.repeat(1, len(expressions)).requires_grad_()

    def function(x, _=None):
        parts = zip(expressions.values(), x.split(8, 1), strict=True)
        return torch.cat([one(part[:, :4], part[:, 4:]) for one, part in parts], 1)

    want = function(x)
    unused = torch.zeros(len(x), 1, 1)
    got = compiled(function, x[:1], unused[0])(x, unused)[:, 0]
    weights = torch.tensor([1, 0.5, 2, 0.25]).repeat(len(x), len(expressions))
    got_gradient, want_gradient = (torch.autograd.grad(y, x, weights)[0] for y in (got, want))

    builder = Builder()
    nodes = trace(function, {"x": x[:1]})
    result = builder.evaluate(nodes, {"x": "x"}, ["x"])
    model = builder.model({"x": list(x.T.shape)}, {"y": list(want.T.shape)}, [result], 17)
    feed = {"x": np.ascontiguousarray(x.detach().T)}
    onnx = torch.tensor(cpu_session(model.SerializeToString()).run(None, feed)[0].T)

    shape = (len(x), len(expressions), -1)
    is_finite = want.reshape(shape).isfinite().all(2, keepdim=True)
    faults = []
    for kind, ours, torchs in (
        ("C", got, want),
        ("ONNX", onnx, want),
        ("gradient", got_gradient, want_gradient),
    ):
        ours, torchs = ours.detach().reshape(shape), torchs.detach().reshape(shape)
        wrong = torchs.isfinite() & ~ours.isclose(torchs, rtol=2e-4, atol=atol)
        if kind == "gradient":
            wrong &= is_finite
        for number, name in enumerate(expressions):
            for row, entry in wrong[:, number].nonzero()[:1].tolist():
                found = f"{ours[row, number, entry]:g} for {torchs[row, number, entry]:g}"
                faults.append(f"{name}, {kind}[{entry}]: {found} at {rows[row].numpy().tolist()}")
    return faults


@pytest.mark.slow
def test_every_operator_at_edge_values():
    expressions = {name: lambda a, b, name=name: apply(name, a, b) for name in OPERATIONS}
    faults = disagreements(expressions, EDGES, atol=1e-5)
    assert not faults, "\n".join(faults)


@pytest.mark.slow
def test_random_expressions_at_edge_values():
    """Each operator is drawn twice. Operands are put on a grid, so that rounding breaks no tie."""

    def on_grid(x):
        x = x.where(x.abs() < 100, 0.0)
        return x - x.detach() + ((x * 4 + 0.137).floor() / 4).detach()

    def nested(outer, left, right):
        return lambda a, b: apply(outer, on_grid(apply(left, a, b)), on_grid(apply(right, b, a)))

    draw = random.Random(0)
    names = draw.sample(list(OPERATIONS) * 2, 2 * len(OPERATIONS))
    triples = [(names * 2)[start : start + 3] for start in range(0, len(names), 3)]
    expressions = {str(triple): nested(*triple) for triple in triples}
    faults = disagreements(expressions, EXACT, atol=1e-3)
    assert not faults, "\n".join(faults)


def test_every_rule_is_drawn(monkeypatch):
    used = set()

    def recording(name, rule):
        return lambda *args, **options: used.add(name) or rule(*args, **options)

    for name, rule in list(tracer.RULES.items()):
        monkeypatch.setitem(tracer.RULES, name, recording(name, rule))
    for operation in OPERATIONS.values():
        trace(operation, {"a": torch.ones(1, 4), "b": torch.ones(1, 4)})
    # Torch reaches `_euclidean_dist` only for large inputs, and it shares the rule of `cdist`.
    assert set(tracer.RULES) - used <= {"_euclidean_dist"}


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.half().float(), "float16"),
        (lambda x: Reversed.apply(x) * 2, "autograd.Function"),
        (lambda x: x.register_hook(torch.neg), "hook"),
    ],
)
def test_what_would_differ_is_refused_with_its_line(function, cause):
    with pytest.raises(TrainError, match=rf"line {function.__code__.co_firstlineno}:.*{cause}"):
        trace(function, {"x": torch.ones(1, 4)})


def test_float64_is_refused_only_where_it_matters():
    inputs = {"x": torch.linspace(-1, 1, 8).reshape(4, 2)}

    def check(function):
        check_precision(function, inputs, trace(function, {"x": inputs["x"][:1]}))

    check(lambda x: x.double().sin().float())
    with pytest.raises(TrainError, match=r"test_edge_values.py, line \d+.*float64"):
        check(lambda x: (x.double() + 1e9 - 1e9).float())
