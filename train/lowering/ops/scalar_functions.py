"""Torch's scalar functions, written in terms of the graph's primitives.

Each function takes nodes and builds the node of its result. Every value is a float, and the truth
values are 0.0 and 1.0. Generated code has no branches: `x.if_less(y, then, otherwise)` and its like
compute both choices and select one.
"""

import math
from collections.abc import Callable, Sequence

from ..graph import Node, Value

# Below this magnitude log1p and expm1 use a Taylor series, since 1 + x would lose the digits of x.
_SERIES_LIMIT = 0.01
# The constants of formula 7.1.26 of Abramowitz and Stegun: p, and a5 down to a1.
_ERF_SCALE = 0.3275911
_ERF_COEFFICIENTS = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)


def where(condition: Node, then: Value, otherwise: Value) -> Node:
    """Select `then` if `condition` is not zero, and `otherwise` if it is."""
    if condition.op.startswith("if_"):
        # If the condition is a comparison's 0 or 1, select on that comparison directly.
        a, b, if_true, if_false = condition.args
        if if_true.value == 1 and if_false.value == 0:
            return a.call(condition.op, b, then, otherwise)
        if if_true.value == 0 and if_false.value == 1:
            return a.call(condition.op, b, otherwise, then)
    return condition.if_equal(0.0, then=otherwise, otherwise=then)


def is_less(a: Node, b: Node) -> Node:
    return a.if_less(b, then=1.0, otherwise=0.0)


def is_nan(x: Node) -> Node:
    return x.if_equal(x, then=0.0, otherwise=1.0)


def _never_nan(x: Node) -> bool:
    """Return whether `x` is taken never to be NaN. A step refuses inputs that are not finite."""
    if x.op in ("neg", "abs"):
        return _never_nan(x.args[0])
    return x.op == "input" or x.value is not None


def _max_or_min(op: str, a: Node, b: Node) -> Node:
    """Apply "max" or "min" so that, as in torch, a NaN in either argument is the result.

    The primitives pass on a NaN in their first argument only.
    """
    if _never_nan(a) and not _never_nan(b):
        a, b = b, a
    extreme = a.call(op, b)
    if _never_nan(b):
        return extreme
    zero_or_nan = b.if_equal(b, then=0.0, otherwise=b)
    return extreme + zero_or_nan


def maximum(a: Node, b: Node) -> Node:
    return _max_or_min("max", a, b)


def minimum(a: Node, b: Node) -> Node:
    return _max_or_min("min", a, b)


def sign(x: Node) -> Node:
    zero_or_one = x.if_equal(0.0, then=0.0, otherwise=1.0)
    return x.if_less(0.0, then=-1.0, otherwise=zero_or_one)


def _with_sign_of(x: Node, magnitude: Node) -> Node:
    return x.if_less(0.0, then=-magnitude, otherwise=magnitude)


def trunc(x: Node) -> Node:
    """Round towards zero."""
    return _with_sign_of(x, x.abs().floor())


def without_trunc(x: Node) -> Node:
    """Return y if `x` is trunc(y), and else `x`. A table read truncates its index by itself."""
    is_truncation = x.op == "if_lt" and trunc(x.args[0]) is x
    return x.args[0] if is_truncation else x


def round_to_even(x: Node) -> Node:
    """Round to the nearest integer, and a tie to the even one."""
    nearest = (x + 0.5).floor()
    rounded_up_by = nearest - x
    even = (nearest * 0.5).floor() * 2.0
    return rounded_up_by.if_equal(0.5, then=even, otherwise=nearest)


def remainder(a: Node, b: Node) -> Node:
    """Return a - floor(a / b) * b, which has the sign of `b`."""
    return a - (a / b).floor() * b


def _integer_floor_divide(a: Node, b: Node) -> Node:
    """Return floor(a / b) for integers.

    Adding a half keeps a rounding error from taking an exact multiple to the integer below.
    """
    return ((a + sign(b) * 0.5) / b).floor()


def power(x: Node, exponent: Node) -> Node:
    """Return x ** exponent. A constant integer exponent is done by repeated squaring."""
    constant = exponent.value
    if constant is None:
        return _variable_power(x, exponent)
    if constant < 0:
        return 1.0 / power(x, -exponent)
    if constant == 0:
        return x.graph.constant(1.0)
    if constant == 0.5:
        return x.sqrt()
    if constant != int(constant):
        return (x.log() * constant).exp()
    half_power = power(x, x.graph.constant(constant // 2))
    even_power = half_power * half_power
    return even_power * x if constant % 2 else even_power


def _variable_power(x: Node, exponent: Node) -> Node:
    """Return exp(exponent * log|x|), signed. A negative `x` needs an integer exponent."""
    exponential = (x.abs().log() * exponent).exp()
    magnitude = exponent.if_equal(0.0, then=1.0, otherwise=exponential)
    parity = exponent - (exponent * 0.5).floor() * 2.0  # 0 if even, and 1 if odd
    unless_even = parity.if_equal(1.0, then=-magnitude, otherwise=math.nan)
    for_negative_x = parity.if_equal(0.0, then=magnitude, otherwise=unless_even)
    return x.if_less(0.0, then=for_negative_x, otherwise=magnitude)


def atan2(y: Node, x: Node) -> Node:
    """Return the angle of the point (x, y), from -pi to pi."""
    # Dividing the smaller by the larger keeps the value and its derivative finite on both axes.
    is_steep = is_less(x.abs(), y.abs())
    smaller = where(is_steep, x, y)
    larger = where(is_steep, y, x)
    divisor = larger.if_equal(0.0, then=1.0, otherwise=larger)
    angle = (smaller / divisor).call("atan")
    half_turn = y.if_less(0.0, then=-math.pi, otherwise=math.pi)
    steep_angle = half_turn * 0.5 - angle
    shallow_angle = x.if_less(0.0, then=angle + half_turn, otherwise=angle)
    return where(is_steep, steep_angle, shallow_angle)


def _sqrt_one_minus_square(x: Node) -> Node:
    return ((1.0 - x) * (x + 1.0)).sqrt()


def log1p(x: Node) -> Node:
    """Return log(1 + x)."""
    series = x * (1.0 - x * (0.5 - x * (1 / 3)))
    direct = (x + 1.0).log()
    return x.abs().if_less(_SERIES_LIMIT, then=series, otherwise=direct)


def expm1(x: Node) -> Node:
    """Return exp(x) - 1."""
    series = x * (1.0 + x * (0.5 + x * (1 / 6)))
    direct = x.exp() - 1.0
    return x.abs().if_less(_SERIES_LIMIT, then=series, otherwise=direct)


def sigmoid(x: Node) -> Node:
    """Return 1 / (1 + exp(-x)), as (tanh(x / 2) + 1) / 2."""
    return (x * 0.5).call("tanh") * 0.5 + 0.5


def softplus(x: Node) -> Node:
    """Return log(1 + exp(x)), as max(x, 0) + log(1 + exp(-|x|)), which cannot overflow."""
    positive_part = x.if_less(0.0, then=0.0, otherwise=x)
    return positive_part + log1p((-x.abs()).exp())


def asinh(x: Node) -> Node:
    """Return sign(x) * log(1 + |x| + x^2 / (sqrt(x^2 + 1) + 1))."""
    magnitude = log1p(x.abs() + x * x / ((x * x + 1.0).sqrt() + 1.0))
    return _with_sign_of(x, magnitude)


def erf(x: Node) -> Node:
    """Return the error function to within 1.5e-7, by formula 7.1.26 of Abramowitz and Stegun.

    erf|x| = 1 - (a1 t + ... + a5 t^5) exp(-x^2), with t = 1 / (1 + p |x|)
    """
    t = 1.0 / (x.abs() * _ERF_SCALE + 1.0)
    polynomial = x.graph.zero
    for coefficient in _ERF_COEFFICIENTS:
        polynomial = (polynomial + coefficient) * t
    return _with_sign_of(x, 1.0 - polynomial * (-(x * x)).exp())


def reduce_pairwise(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Combine nodes as a balanced tree, whose short chains are quick, and accurate for sums."""
    if len(nodes) == 1:
        return nodes[0]
    middle = len(nodes) // 2
    left = reduce_pairwise(combine, nodes[:middle])
    right = reduce_pairwise(combine, nodes[middle:])
    return combine(left, right)


def total(nodes: Sequence[Node]) -> Node:
    """Return the sum of one or more nodes."""
    nonzero = [node for node in nodes if node.value != 0]
    if not nonzero:
        return nodes[0]
    return reduce_pairwise(Node.__add__, nonzero)


def product(nodes: Sequence[Node]) -> Node:
    """Return the product of one or more nodes."""
    return reduce_pairwise(Node.__mul__, nodes)


def dot(left: Sequence[Node], right: Sequence[Node]) -> Node:
    """Return the dot product, as a chain of multiply-adds."""
    result = left[0].graph.zero
    for a, b in zip(left, right, strict=True):
        result = a.call("fma", b, result)
    return result


def _primitive(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.call(op, *others)


# The operators that work entry by entry, by torch's name for each. A function here takes one node
# for each positional argument. The tracer adds `integer_` to a name when the operands are integers.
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
    "ceil": lambda x: -(-x).floor(),
    "remainder": remainder,
    "fmod": lambda a, b: a - trunc(a / b) * b,
    "floor_divide": lambda a, b: (a / b).floor(),
    "integer_floor_divide": _integer_floor_divide,
    "integer_remainder": lambda a, b: a - _integer_floor_divide(a, b) * b,
    "pow": power,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.sqrt(),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "tan": lambda x: x.call("sin") / x.call("cos"),
    "asin": lambda x: atan2(x, _sqrt_one_minus_square(x)),
    "acos": lambda x: atan2(_sqrt_one_minus_square(x), x),
    "atan2": atan2,
    "sinh": lambda x: (expm1(x) - expm1(-x)) * 0.5,
    "cosh": lambda x: (x.exp() + (-x).exp()) * 0.5,
    "asinh": asinh,
    "atanh": lambda x: (log1p(x) - log1p(-x)) * 0.5,
    "log1p": log1p,
    "expm1": expm1,
    "log2": lambda x: x.log() * (1 / math.log(2)),
    "log10": lambda x: x.log() * (1 / math.log(10)),
    "erf": erf,
    "sigmoid": sigmoid,
    "silu": lambda x: x * sigmoid(x),
    "lt": is_less,
    "le": lambda a, b: a.if_at_most(b, 1.0, 0.0),
    "gt": lambda a, b: b.if_less(a, 1.0, 0.0),
    "ge": lambda a, b: b.if_at_most(a, 1.0, 0.0),
    "eq": lambda a, b: a.if_equal(b, 1.0, 0.0),
    "ne": lambda a, b: a.if_equal(b, 0.0, 1.0),
    "isnan": is_nan,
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
