"""Reverse-mode differentiation of scalar expressions."""

from collections.abc import Callable, Sequence

from .graph import Node, dependents
from .ops.scalar_functions import sign, total


def _select(g: Node, y: Node, a: Node, b: Node, *_: Node) -> tuple[Node, ...]:
    return g.graph.zero, g.graph.zero, a.call(y.op, b, g, 0.0), a.call(y.op, b, 0.0, g)


# From the gradient `g` of the result `y`, the gradient of each argument.
_RULES: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b * y)),
    "fma": lambda g, y, a, b, c: (g * b, g * a, g),
    "max": lambda g, y, a, b: (b.call("if_lt", a, g, 0.0), b.call("if_lt", a, 0.0, g)),
    "min": lambda g, y, a, b: (a.call("if_lt", b, g, 0.0), a.call("if_lt", b, 0.0, g)),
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
    **dict.fromkeys(["if_lt", "if_le", "if_eq"], _select),
}


def gradients(outputs: Sequence[Node], seeds: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The gradient of `sum(seeds * outputs)` with respect to each of `inputs`."""
    zero = outputs[0].graph.zero
    parts: dict[Node, list[Node]] = {}
    for output, seed in zip(outputs, seeds, strict=True):
        parts.setdefault(output, []).append(seed)
    active = dependents(outputs, {node.array for node in inputs})
    for node in sorted(active, key=lambda node: -node.id):
        if node.args and node in parts and node.cells is None:
            found = _RULES[node.op](total(parts[node]), node, *node.args)
            for arg, gradient in zip(node.args, found, strict=True):
                parts.setdefault(arg, []).append(gradient)
    return [total(parts.get(node, [zero])) for node in inputs]
