"""Algebraic identities, such as x + 0 = x, that the graph applies as each node is built.

A node's `value` is its number if it is a constant, and None otherwise.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from .primitives import PRIMITIVES

if TYPE_CHECKING:
    from .graph import Node

_TRIVIAL_FACTORS = (0, 1, -1)  # multiplying by one of these needs no multiplication


def simplify(op: str, args: tuple[Node, ...]) -> Node | None:
    """Return a simpler node that equals the primitive `op` of `args`, or None if there is none.

    The caller puts a constant argument of `add` or `mul` last, so only that side is looked at.
    """
    if op.startswith("if_"):
        return _simplify_selection(op, *args)
    if op == "fma":
        return _simplify_multiply_add(*args)
    if op == "surrogate":
        return _simplify_surrogate(*args)
    if len(args) == 2:
        return _simplify_binary(op, *args)
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    return None


def _simplify_surrogate(value: Node, proxy: Node) -> Node | None:
    if value is proxy:
        return value
    if value.op == "surrogate":
        return value.args[0].with_gradient_of(proxy)
    return None


def _simplify_binary(op: str, a: Node, b: Node) -> Node | None:
    if op in ("add", "sub") and b.value == 0:
        return a
    if op == "sub" and a.value == 0:
        return -b
    if op == "mul" and b.value == 0:
        return b
    if op in ("mul", "div") and b.value == 1:
        return a
    if op == "mul" and b.value == -1:
        return -a
    if op == "div" and a.value == 0:
        return a
    if op == "max" and b.value == -math.inf:
        return a
    if op == "min" and b.value == math.inf:
        return a
    return None


def _simplify_multiply_add(a: Node, b: Node, addend: Node) -> Node | None:
    """Split a * b + addend in two where that lets the product or the sum disappear."""
    trivial_product = a.value in _TRIVIAL_FACTORS or b.value in _TRIVIAL_FACTORS
    if trivial_product or addend.value == 0:
        return a * b + addend
    return None


def _simplify_selection(op: str, a: Node, b: Node, then: Node, otherwise: Node) -> Node | None:
    """Drop a selection whose choices are the same, or whose comparison is between constants."""
    if then is otherwise:
        return then
    if a.value is None or b.value is None:
        return None
    holds = PRIMITIVES[op](a.value, b.value, True, False)
    return then if holds else otherwise
