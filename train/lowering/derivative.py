"""Reverse-mode differentiation of scalar expressions.

The gradients are new nodes in the same graph, so they compile to C like any other expression.
"""

from collections.abc import Callable, Sequence

from .graph import Node, dependents
from .ops.scalar_functions import sign, total


def _selection_rule(g: Node, y: Node, a: Node, b: Node, *_: Node) -> tuple[Node, ...]:
    """Pass the gradient to the choice that was selected. The compared `a` and `b` get none."""
    zero = g.graph.zero
    to_then = a.call(y.op, b, g, 0.0)
    to_otherwise = a.call(y.op, b, 0.0, g)
    return zero, zero, to_then, to_otherwise


# The chain rule of each primitive y = op(a, b, ...). It takes the gradient `g` with respect to `y`,
# then `y` and the arguments, and returns the gradient with respect to each argument.
_CHAIN_RULES: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b * y)),
    "fma": lambda g, y, a, b, c: (g * b, g * a, g),
    "max": lambda g, y, a, b: (b.if_less(a, g, 0.0), b.if_less(a, 0.0, g)),
    "min": lambda g, y, a, b: (a.if_less(b, g, 0.0), a.if_less(b, 0.0, g)),
    "neg": lambda g, y, a: (-g,),
    "abs": lambda g, y, a: (g * sign(a),),
    "floor": lambda g, y, a: (g.graph.zero,),
    "sqrt": lambda g, y, a: (g * 0.5 / y,),
    "exp": lambda g, y, a: (g * y,),
    "log": lambda g, y, a: (g / a,),
    "sin": lambda g, y, a: (g * a.call("cos"),),
    "cos": lambda g, y, a: (-(g * a.call("sin")),),
    "tanh": lambda g, y, a: (g * (1.0 - y * y),),
    "atan": lambda g, y, a: (g / (a * a + 1.0),),
    "if_lt": _selection_rule,
    "if_le": _selection_rule,
    "if_eq": _selection_rule,
    "surrogate": lambda g, y, value, proxy: (g.graph.zero, g),
}


def gradients(
    outputs: Sequence[Node], output_gradients: Sequence[Node], inputs: Sequence[Node]
) -> list[Node]:
    """Return the vector-Jacobian product: one gradient for each of `inputs`.

    result[j] = sum over i of output_gradients[i] * d outputs[i] / d inputs[j]
    """
    zero = outputs[0].graph.zero
    # A node's gradient is the sum of one contribution from each of its uses.
    contributions: dict[Node, list[Node]] = {}
    for output, gradient in zip(outputs, output_gradients, strict=True):
        contributions.setdefault(output, []).append(gradient)

    # Going from the newest node to the oldest visits every use of a node before the node itself.
    differentiated = dependents(outputs, {node.array for node in inputs})
    for node in sorted(differentiated, key=lambda node: node.id, reverse=True):
        is_table_read = node.cells is not None  # piecewise constant, so it passes nothing on
        if not node.args or is_table_read or node not in contributions:
            continue
        node_gradient = total(contributions[node])
        if node_gradient is zero:
            continue
        arg_gradients = _CHAIN_RULES[node.op](node_gradient, node, *node.args)
        for arg, gradient in zip(node.args, arg_gradients, strict=True):
            contributions.setdefault(arg, []).append(gradient)
    return [total(contributions.get(node, [zero])) for node in inputs]
