"""Torch's scalar functions, written in terms of the graph's primitives.

Each function takes nodes and builds the node of its result. Every value is a float, and the truth
values are 0.0 and 1.0. Generated code has no branches: `x.if_less(y, then, otherwise)` and its like
compute both choices and select one.

Differentiating such a formula goes wrong where its choices meet, and where the unused one
overflows. So most functions state torch's derivative, by `with_slope` or `with_gradient_of`.
"""

import math
from collections.abc import Callable, Sequence

from ..graph import Node, Value

# Below this magnitude log1p and expm1 use a Taylor series, since 1 + x would lose the digits of x.
_SERIES_LIMIT = 0.01
# The constants of formula 7.1.26 of Abramowitz and Stegun: p, and a5 down to a1.
_ERF_SCALE = 0.3275911
_ERF_COEFFICIENTS = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)
_ERF_SERIES_LIMIT = 0.2  # below this magnitude, erf's Taylor series is the more accurate
_ERF_SLOPE_AT_ZERO = 2 / math.sqrt(math.pi)
_ASINH_LOG_LIMIT = 1e4  # above this, asinh(x) is log(2 x) to a float's precision
_HALF_PRECISION = 2.0**12  # a float has 24 bits, so two numbers of 12 bits multiply exactly


def with_slope(value: Node, *arguments_and_slopes: tuple[Node, Node]) -> Node:
    """Return `value`, with the given partial derivative by each of its arguments."""
    terms = [argument * slope.detach() for argument, slope in arguments_and_slopes]
    return value.with_gradient_of(total(terms))


def _value_of(x: Node) -> Node:
    """Return the node that computes `x`, for a use that passes no gradient on."""
    return x.args[0] if x.op == "surrogate" else x


def where(condition: Node, then: Value, otherwise: Value) -> Node:
    """Select `then` if `condition` is not zero, and `otherwise` if it is."""
    condition = _value_of(condition)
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
    if x.op in ("neg", "abs", "surrogate"):
        return _never_nan(x.args[0])
    return x.op == "input" or x.value is not None


def max_or_min(op: str, a: Node, b: Node) -> Node:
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


def _shared_at_ties(extreme: Node, a: Node, b: Node) -> Node:
    return extreme.with_gradient_of(a.if_equal(b, then=(a + b) * 0.5, otherwise=extreme))


def maximum(a: Node, b: Node) -> Node:
    """Return the larger. At a tie, each argument gets half of the gradient."""
    return _shared_at_ties(max_or_min("max", a, b), a, b)


def minimum(a: Node, b: Node) -> Node:
    """Return the smaller. At a tie, each argument gets half of the gradient."""
    return _shared_at_ties(max_or_min("min", a, b), a, b)


def clamp_min(x: Node, low: Node) -> Node:
    """Return the larger. At the bound, `x` gets all of the gradient."""
    return max_or_min("max", x, low).with_gradient_of(x.if_less(low, then=low, otherwise=x))


def clamp_max(x: Node, high: Node) -> Node:
    """Return the smaller. At the bound, `x` gets all of the gradient."""
    return max_or_min("min", x, high).with_gradient_of(high.if_less(x, then=high, otherwise=x))


def sign(x: Node) -> Node:
    zero_or_one = is_less(x.graph.zero, x)
    return x.if_less(0.0, then=-1.0, otherwise=zero_or_one)


def _with_sign_of(x: Node, magnitude: Node) -> Node:
    return x.if_less(0.0, then=-magnitude, otherwise=magnitude)


def trunc(x: Node) -> Node:
    """Round towards zero."""
    return _with_sign_of(x, x.abs().floor())


def without_trunc(x: Node) -> Node:
    """Return y if `x` is trunc(y), and else `x`. A table read truncates its index by itself."""
    x = _value_of(x)
    is_truncation = x.op == "if_lt" and trunc(x.args[0]) is x
    return x.args[0] if is_truncation else x


def round_to_even(x: Node) -> Node:
    """Round to the nearest integer, and a tie to the even one."""
    nearest = (x + 0.5).floor()
    rounded_up_by = nearest - x
    even = (nearest * 0.5).floor() * 2.0
    return rounded_up_by.if_equal(0.5, then=even, otherwise=nearest)


def _split(x: Node) -> tuple[Node, Node]:
    """Return two numbers of 12 bits each whose sum is `x`.

    The only product is exact, so it does not matter whether a compiler fuses it with the sums.
    """
    shifted = x * _HALF_PRECISION
    high = (shifted + x) - shifted
    return high, x - high


def _divide_magnitudes(a: Node, b: Node) -> tuple[Node, Node]:
    """Return how many whole times |b| fits in |a|, and exactly what is left."""
    period = b.abs()
    count = (a.abs() / period).floor()
    rest = a.abs()
    for count_part in _split(count):
        for period_part in _split(period):
            rest = rest - count_part * period_part
    # The quotient was rounded, so near a whole period the count may be off by one.
    missed = rest.if_less(0.0, then=-1.0, otherwise=period.if_at_most(rest, 1.0, 0.0))
    return count + missed, rest - missed * period


def _signs_differ(a: Node, b: Node) -> Node:
    return is_less(_with_sign_of(b, a), a.graph.zero)


def floor_divide(a: Node, b: Node) -> Node:
    """Return the floor of the exact quotient a / b."""
    count, rest = _divide_magnitudes(a, b)
    rounded_up = where(rest, count + 1.0, count)
    return where(_signs_differ(a, b), -rounded_up, count).detach()


def fmod(a: Node, b: Node) -> Node:
    """Return a - trunc(a / b) * b, which has the sign of `a`."""
    _, rest = _divide_magnitudes(a, b)
    return _with_sign_of(a, rest).with_gradient_of(a - trunc(a / b).detach() * b)


def remainder(a: Node, b: Node) -> Node:
    """Return a - floor(a / b) * b, which has the sign of `b`."""
    _, rest = _divide_magnitudes(a, b)
    complement = where(rest, b.abs() - rest, 0.0)
    magnitude = where(_signs_differ(a, b), complement, rest)
    return _with_sign_of(b, magnitude).with_gradient_of(a - floor_divide(a, b) * b)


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
    if constant == 0:
        return x.graph.constant(1.0)
    if constant == 0.5:
        return x.sqrt()
    value = _constant_power(x, constant)
    if constant > 0 and constant.is_integer():
        return value
    return with_slope(value, (x, _constant_power(x, constant - 1) * constant))


def _constant_power(x: Node, constant: float) -> Node:
    if constant < 0:
        return 1.0 / _constant_power(x, -constant)
    if constant == 0:
        return x.graph.constant(1.0)
    if constant == 0.5:
        return x.sqrt()
    if constant != int(constant):
        return (x.log() * constant).exp()
    half_power = _constant_power(x, constant // 2)
    even_power = half_power * half_power
    return even_power * x if constant % 2 else even_power


def _variable_power(x: Node, exponent: Node) -> Node:
    """Return x ** exponent. As in torch, a slope is zero where its formula is 0 * infinity."""
    value = _signed_power(x, exponent)
    by_x = where(exponent, exponent * _signed_power(x, exponent - 1.0), 0.0)
    by_exponent = value * x.log()
    at_zero = exponent.if_less(0.0, then=by_exponent, otherwise=0.0)
    return with_slope(value, (x, by_x), (exponent, where(x, by_exponent, at_zero)))


def _signed_power(x: Node, exponent: Node) -> Node:
    """Return exp(exponent * log|x|), signed. A negative `x` needs an integer exponent."""
    exponential = (x.abs().log() * exponent).exp()
    magnitude = exponent.if_equal(0.0, then=1.0, otherwise=exponential)
    parity = exponent - (exponent * 0.5).floor() * 2.0  # 0 if even, and 1 if odd
    unless_even = parity.if_equal(1.0, then=-magnitude, otherwise=math.nan)
    for_negative_x = parity.if_equal(0.0, then=magnitude, otherwise=unless_even)
    return x.if_less(0.0, then=for_negative_x, otherwise=magnitude)


def atan2(y: Node, x: Node) -> Node:
    """Return the angle of the point (x, y), from -pi to pi."""
    # Dividing the smaller by the larger keeps the quotient finite on both axes.
    is_steep = is_less(x.abs(), y.abs())
    smaller = where(is_steep, x, y)
    larger = where(is_steep, y, x)
    divisor = larger.if_equal(0.0, then=1.0, otherwise=larger)
    angle = (smaller / divisor).call("atan")
    half_turn = y.if_less(0.0, then=-math.pi, otherwise=math.pi)
    steep_angle = half_turn * 0.5 - angle
    shallow_angle = x.if_less(0.0, then=angle + half_turn, otherwise=angle)
    value = where(is_steep, steep_angle, shallow_angle)
    square = x * x + y * y
    scale = where(square, 1.0 / square, 0.0)
    return with_slope(value, (y, x * scale), (x, -y * scale))


def hypot(a: Node, b: Node) -> Node:
    """Return sqrt(a^2 + b^2), without the squares, which could overflow or underflow."""
    larger = maximum(a.abs(), b.abs())
    smaller = a.abs().call("min", b.abs())
    ratio = smaller.if_equal(larger, then=1.0, otherwise=smaller / larger)
    value = larger * (ratio * ratio + 1.0).sqrt()
    divisor = where(value, value, 1.0)
    return with_slope(value, (a, a / divisor), (b, b / divisor))


def _sqrt_one_minus_square(x: Node) -> Node:
    return ((1.0 - x) * (x + 1.0)).sqrt()


def _asin(x: Node) -> Node:
    cosine = _sqrt_one_minus_square(x)
    return with_slope(atan2(x, cosine), (x, 1.0 / cosine))


def _acos(x: Node) -> Node:
    sine = _sqrt_one_minus_square(x)
    return with_slope(atan2(sine, x), (x, -1.0 / sine))


def log1p(x: Node) -> Node:
    """Return log(1 + x)."""
    series = x * (1.0 - x * (0.5 - x * (1 / 3)))
    direct = (x + 1.0).log()
    value = x.abs().if_less(_SERIES_LIMIT, then=series, otherwise=direct)
    return value.with_gradient_of(direct)


def expm1(x: Node) -> Node:
    """Return exp(x) - 1."""
    series = x * (1.0 + x * (0.5 + x * (1 / 6)))
    direct = x.exp() - 1.0
    value = x.abs().if_less(_SERIES_LIMIT, then=series, otherwise=direct)
    return value.with_gradient_of(direct)


def sigmoid(x: Node) -> Node:
    """Return 1 / (1 + exp(-x)), which keeps its digits far below zero, for a logarithm to use."""
    value = 1.0 / ((-x).exp() + 1.0)
    return with_slope(value, (x, value * (1.0 - value)))


def softplus(x: Node) -> Node:
    """Return log(1 + exp(x)), as max(x, 0) + log(1 + exp(-|x|)), which cannot overflow."""
    positive_part = x.if_less(0.0, then=0.0, otherwise=x)
    return with_slope(positive_part + log1p((-x.abs()).exp()), (x, sigmoid(x)))


def _log_add_exp(a: Node, b: Node) -> Node:
    """Return log(exp(a) + exp(b)), in a form that cannot overflow."""
    gap = a.if_equal(b, then=0.0, otherwise=a - b)  # equal infinities have no gap either
    value = maximum(a, b) + log1p((-gap.abs()).exp())
    return with_slope(value, (a, sigmoid(gap)), (b, sigmoid(-gap)))


def _sinc(x: Node) -> Node:
    """Return sin(pi x) / (pi x), which is 1 at zero."""
    angle = where(x, x, 1.0) * math.pi
    return where(x, angle.call("sin") / angle, 1.0)


def _x_log_y(x: Node, y: Node) -> Node:
    """Return x log(y), which is 0 if x is."""
    logarithm = y.log()
    by_x = where(x, logarithm, y.if_at_most(0.0, then=0.0, otherwise=logarithm))
    return with_slope(x * by_x, (x, by_x), (y, x / y))


def asinh(x: Node) -> Node:
    """Return sign(x) * log(1 + |x| + x^2 / (sqrt(x^2 + 1) + 1))."""
    root = (x * x + 1.0).sqrt()
    moderate = log1p(x.abs() + x * x / (root + 1.0))
    large = x.abs().log() + math.log(2)
    magnitude = x.abs().if_less(_ASINH_LOG_LIMIT, then=moderate, otherwise=large)
    return with_slope(_with_sign_of(x, magnitude), (x, 1.0 / root))


def erf(x: Node) -> Node:
    """Return the error function to within 1.5e-7, by formula 7.1.26 of Abramowitz and Stegun.

    erf|x| = 1 - (a1 t + ... + a5 t^5) exp(-x^2), with t = 1 / (1 + p |x|)
    """
    t = 1.0 / (x.abs() * _ERF_SCALE + 1.0)
    polynomial = x.graph.zero
    for coefficient in _ERF_COEFFICIENTS:
        polynomial = (polynomial + coefficient) * t
    square = x * x
    bell = (-square).exp()
    formula = _with_sign_of(x, 1.0 - polynomial * bell)
    series = x * _ERF_SLOPE_AT_ZERO * (1.0 - square * (1 / 3 - square * (1 / 10 - square / 42)))
    value = x.abs().if_less(_ERF_SERIES_LIMIT, then=series, otherwise=formula)
    return with_slope(value, (x, bell * _ERF_SLOPE_AT_ZERO))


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
    "clamp_min": clamp_min,
    "clamp_max": clamp_max,
    "relu": lambda x: x.call("max", 0.0),
    "sign": sign,
    "sgn": sign,
    "trunc": trunc,
    "round": round_to_even,
    "ceil": lambda x: -(-x).floor(),
    "remainder": remainder,
    "fmod": fmod,
    "floor_divide": floor_divide,
    "integer_floor_divide": _integer_floor_divide,
    "integer_remainder": lambda a, b: a - _integer_floor_divide(a, b) * b,
    "pow": power,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.sqrt(),
    "hypot": hypot,
    "tan": lambda x: x.call("sin") / x.call("cos"),
    "asin": _asin,
    "acos": _acos,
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
    "logaddexp": _log_add_exp,
    "sinc": _sinc,
    "xlogy": _x_log_y,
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
