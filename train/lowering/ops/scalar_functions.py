"""Scalar functions in terms of the primitives. Truth values are 0.0 and 1.0."""

import math
from collections.abc import Callable, Sequence

from ..graph import Node, Value


def where(condition: Node, yes: Value, no: Value) -> Node:
    if condition.op.startswith("if_"):  # select on the comparison itself, not on its 0 or 1
        a, b, held, failed = condition.args
        if (held.value, failed.value) == (1, 0):
            return a.call(condition.op, b, yes, no)
        if (held.value, failed.value) == (0, 1):
            return a.call(condition.op, b, no, yes)
    return condition.call("if_eq", 0.0, no, yes)


def _plain(x: Node) -> bool:
    """Never NaN: steps refuse inputs that are not finite."""
    return x.op == "input" or x.value is not None or (x.op in ("neg", "abs") and _plain(x.args[0]))


def _extreme(op: str, a: Node, b: Node) -> Node:
    """As in torch, either argument's NaN is the result. The primitives pass on only the first's."""
    if _plain(a) and not _plain(b):
        a, b = b, a
    return a.call(op, b) if _plain(b) else a.call(op, b) + b.call("if_eq", b, 0.0, b)


def maximum(a: Node, b: Node) -> Node:
    return _extreme("max", a, b)


def minimum(a: Node, b: Node) -> Node:
    return _extreme("min", a, b)


def sign(x: Node) -> Node:
    return x.call("if_lt", 0.0, -1.0, x.call("if_eq", 0.0, 0.0, 1.0))


def _with_sign_of(x: Node, magnitude: Node) -> Node:
    return x.call("if_lt", 0.0, -magnitude, magnitude)


def trunc(x: Node) -> Node:
    return _with_sign_of(x, x.call("abs").call("floor"))


def untruncated(x: Node) -> Node:
    """What `trunc` was applied to, if `x` is its result. A read of a table truncates by itself."""
    return x.args[0] if x.op == "if_lt" and trunc(x.args[0]) is x else x


def round_to_even(x: Node) -> Node:
    nearest = (x + 0.5).call("floor")
    return (nearest - x).call("if_eq", 0.5, (nearest * 0.5).call("floor") * 2.0, nearest)


def _whole_quotient(a: Node, b: Node) -> Node:
    """Of integers. The half keeps rounding from taking an exact multiple to the one below."""
    return ((a + sign(b) * 0.5) / b).call("floor")


def power(x: Node, exponent: Node) -> Node:
    n = exponent.value
    if n is None:
        size = exponent.call("if_eq", 0.0, 1.0, (x.call("abs").call("log") * exponent).call("exp"))
        odd = exponent - (exponent * 0.5).call("floor") * 2.0
        negative = odd.call("if_eq", 0.0, size, odd.call("if_eq", 1.0, -size, math.nan))
        return x.call("if_lt", 0.0, negative, size)
    if n < 0:
        return 1.0 / power(x, -exponent)
    if n == 0:
        return x.graph.constant(1.0)
    if n == 0.5:
        return x.call("sqrt")
    if n != int(n):
        return (x.call("log") * n).call("exp")
    half = power(x, x.graph.constant(n // 2))
    return half * half * x if n % 2 else half * half


def atan2(y: Node, x: Node) -> Node:
    # Dividing the smaller by the larger keeps the value and its derivative finite on both axes.
    steep = x.call("abs").call("if_lt", y.call("abs"), 1.0, 0.0)
    top = where(steep, x, y)
    bottom = where(steep, y, x)
    angle = (top / bottom.call("if_eq", 0.0, 1.0, bottom)).call("atan")
    half_turn = y.call("if_lt", 0.0, -math.pi, math.pi)
    return where(steep, half_turn * 0.5 - angle, x.call("if_lt", 0.0, angle + half_turn, angle))


def _cathetus(x: Node) -> Node:
    return ((1.0 - x) * (x + 1.0)).call("sqrt")


def _near_zero(x: Node, series: Node, otherwise: Node) -> Node:
    return x.call("abs").call("if_lt", 0.01, series, otherwise)


def log1p(x: Node) -> Node:
    return _near_zero(x, x * (1.0 - x * (0.5 - x * (1 / 3))), (x + 1.0).call("log"))


def expm1(x: Node) -> Node:
    return _near_zero(x, x * (1.0 + x * (0.5 + x * (1 / 6))), x.call("exp") - 1.0)


def sigmoid(x: Node) -> Node:
    return (x * 0.5).call("tanh") * 0.5 + 0.5


def softplus(x: Node) -> Node:
    return x.call("if_lt", 0.0, 0.0, x) + log1p((-x.call("abs")).call("exp"))


def asinh(x: Node) -> Node:
    return _with_sign_of(x, log1p(x.call("abs") + x * x / ((x * x + 1.0).call("sqrt") + 1.0)))


def erf(x: Node) -> Node:
    """Abramowitz and Stegun 7.1.26: within 1.5e-7."""
    t = 1.0 / (x.call("abs") * 0.3275911 + 1.0)
    series = x.graph.zero
    for coefficient in (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592):
        series = (series + coefficient) * t
    return _with_sign_of(x, 1.0 - series * (-(x * x)).call("exp"))


def fold(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Combine pairwise: the short dependency chain is quick, and accurate for sums."""
    if len(nodes) == 1:
        return nodes[0]
    middle = len(nodes) // 2
    return combine(fold(combine, nodes[:middle]), fold(combine, nodes[middle:]))


def total(nodes: Sequence[Node]) -> Node:
    return fold(Node.__add__, [node for node in nodes if node.value != 0] or nodes[:1])


def dot(left: Sequence[Node], right: Sequence[Node]) -> Node:
    result = left[0].graph.zero
    for a, b in zip(left, right, strict=True):
        result = a.call("fma", b, result)
    return result


def _primitive(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.call(op, *others)


# By the name of the ATen operator. Each takes one node per positional argument.
POINTWISE: dict[str, Callable[..., Node]] = {
    **{op: _primitive(op) for op in "mul neg abs floor sqrt exp log sin cos tanh atan".split()},
    "where": where,
    "maximum": maximum,
    "minimum": minimum,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "relu": lambda x: x.call("max", 0.0),
    "sign": sign,
    "sgn": sign,
    "trunc": trunc,
    "round": round_to_even,
    "ceil": lambda x: -(-x).call("floor"),
    "remainder": lambda a, b: a - (a / b).call("floor") * b,
    "fmod": lambda a, b: a - trunc(a / b) * b,
    "floor_divide": lambda a, b: (a / b).call("floor"),
    "whole_floor_divide": _whole_quotient,
    "whole_remainder": lambda a, b: a - _whole_quotient(a, b) * b,
    "pow": power,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.call("sqrt"),
    "hypot": lambda a, b: (a * a + b * b).call("sqrt"),
    "tan": lambda x: x.call("sin") / x.call("cos"),
    "asin": lambda x: atan2(x, _cathetus(x)),
    "acos": lambda x: atan2(_cathetus(x), x),
    "atan2": atan2,
    "sinh": lambda x: (expm1(x) - expm1(-x)) * 0.5,
    "cosh": lambda x: (x.call("exp") + (-x).call("exp")) * 0.5,
    "asinh": asinh,
    "atanh": lambda x: (log1p(x) - log1p(-x)) * 0.5,
    "log1p": log1p,
    "expm1": expm1,
    "log2": lambda x: x.call("log") * (1 / math.log(2)),
    "log10": lambda x: x.call("log") * (1 / math.log(10)),
    "erf": erf,
    "sigmoid": sigmoid,
    "silu": lambda x: x * sigmoid(x),
    "lt": lambda a, b: a.call("if_lt", b, 1.0, 0.0),
    "le": lambda a, b: a.call("if_le", b, 1.0, 0.0),
    "gt": lambda a, b: b.call("if_lt", a, 1.0, 0.0),
    "ge": lambda a, b: b.call("if_le", a, 1.0, 0.0),
    "eq": lambda a, b: a.call("if_eq", b, 1.0, 0.0),
    "ne": lambda a, b: a.call("if_eq", b, 0.0, 1.0),
    "isnan": lambda x: x.call("if_eq", x, 0.0, 1.0),
    "logical_not": lambda x: where(x, 0.0, 1.0),
    "logical_and": lambda a, b: where(a, where(b, 1.0, 0.0), 0.0),
    "logical_or": lambda a, b: where(a, 1.0, where(b, 1.0, 0.0)),
    "logical_xor": lambda a, b: where(a, where(b, 0.0, 1.0), where(b, 1.0, 0.0)),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "fill": lambda _, value: value,
    "zero": lambda x: x.graph.zero,
    "copy": lambda _, source, *flags: source,
    "_to_copy": lambda x: x,
}
