"""Scalar expressions, with constants folded and repeats shared as they are built."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Every backend implements exactly these. `if_lt(a, b, x, y)` is `a < b ? x : y`.
PRIMITIVES: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "fma": lambda a, b, c: a * b + c,
    "max": lambda a, b: np.where(a < b, b, a),
    "min": lambda a, b: np.where(b < a, b, a),
    "neg": np.negative,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "if_lt": lambda a, b, x, y: np.where(a < b, x, y),
    "if_le": lambda a, b, x, y: np.where(a <= b, x, y),
    "if_eq": lambda a, b, x, y: np.where(a == b, x, y),
}


READ = "read:"  # and a table's number: the one primitive that has data of its own


class TooLarge(Exception):
    """The graph has passed its limit, or is about to."""


class Cells(NamedTuple):
    """What a read looks in. Its argument is a cell's number, and is clamped to the table."""

    values: np.ndarray  # flat, float32
    slot: int | None = None  # among the tables that the robot can replace, if it is one


class Node:
    """A constant, an entry of an input array, or a primitive applied to earlier nodes."""

    __slots__ = ("args", "array", "graph", "id", "op", "position", "value")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...] = ()) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.value: float | None = None  # constants only
        self.array, self.position = "", 0  # inputs only
        self.id = len(graph.nodes)
        graph.nodes.append(self)

    def call(self, op: str, *others: Value) -> Node:
        return self.graph.apply(op, self, *others)

    @property
    def cells(self) -> Cells | None:
        """The table, if this is a read."""
        return self.graph.tables[int(self.op[len(READ) :])] if self.op.startswith(READ) else None

    def __add__(self, other: Value) -> Node:
        return self.call("add", other)

    def __sub__(self, other: Value) -> Node:
        return self.call("sub", other)

    def __mul__(self, other: Value) -> Node:
        return self.call("mul", other)

    def __truediv__(self, other: Value) -> Node:
        return self.call("div", other)

    def __rsub__(self, other: float) -> Node:
        return self.graph.apply("sub", other, self)

    def __rtruediv__(self, other: float) -> Node:
        return self.graph.apply("div", other, self)

    def __neg__(self) -> Node:
        return self.call("neg")

    __radd__ = __add__
    __rmul__ = __mul__


Value = Node | float


class Graph:
    """Owns the nodes. A node's arguments always have smaller ids."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[Cells] = []
        self.limit = math.inf  # of nodes
        self._known: dict[tuple[Any, ...], Node] = {}
        self.zero = self.constant(0.0)  # id 0, so that padding a tensor of ids pads with zero

    def expect(self, count: int) -> None:
        """Refuse one piece of work that is too large by itself, before any of it is done."""
        if count > self.limit:
            raise TooLarge

    def _intern(self, key: tuple[Any, ...], args: tuple[Node, ...] = ()) -> Node:
        if key not in self._known:
            self.expect(len(self.nodes))
            self._known[key] = Node(self, key[0], args)
        return self._known[key]

    def constant(self, value: Value) -> Node:
        if isinstance(value, Node):
            return value
        with np.errstate(over="ignore"):
            value = float(np.float32(value)) + 0.0
        node = self._intern(("constant", repr(value)))
        node.value = value
        return node

    def inputs(self, array: str, size: int) -> list[Node]:
        nodes = [self._intern(("input", array, position)) for position in range(size)]
        for position, node in enumerate(nodes):
            node.array = array
            node.position = position
        return nodes

    def reader(self, cells: Cells) -> str:
        """The name of the primitive that reads `cells`."""
        for number, known in enumerate(self.tables):
            if known.slot == cells.slot and np.array_equal(known.values, cells.values, True):
                return f"{READ}{number}"
        self.tables.append(cells)
        return f"{READ}{len(self.tables) - 1}"

    def apply(self, op: str, *values: Value) -> Node:
        args = tuple(self.constant(value) for value in values)
        if op.startswith(READ):
            return self._intern((op, args[0].id), args)
        if all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(float(PRIMITIVES[op](*(np.float64(a.value) for a in args))))
        if op in ("add", "mul"):
            args = tuple(sorted(args, key=lambda arg: (arg.value is not None, arg.id)))
        simpler = self._simplify(op, args)
        return simpler or self._intern((op, *(arg.id for arg in args)), args)

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a = args[0]
        b = args[1] if len(args) > 1 else args[0]
        if op in ("add", "sub") and b.value == 0:
            return a
        if op == "sub" and a.value == 0:
            return -b
        if op == "mul" and b.value in (0, 1, -1):
            return b if b.value == 0 else a if b.value == 1 else -a
        if op == "div" and (b.value == 1 or a.value == 0):
            return a
        if (op, b.value) in (("max", -np.inf), ("min", np.inf)):
            return a
        if op == "neg" and a.op == "neg":
            return a.args[0]
        if op == "fma" and (args[2].value == 0 or {a.value, b.value} & {0, 1, -1}):
            return a * b + args[2]
        if op.startswith("if_"):
            if args[2] is args[3]:
                return args[2]
            if a.value is not None and b.value is not None:
                return args[2] if PRIMITIVES[op](a.value, b.value, True, False) else args[3]
        return None


def needed(outputs: Iterable[Node]) -> list[Node]:
    """All that the outputs depend on, each after its arguments."""
    found: dict[int, Node] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.id not in found:
            found[node.id] = node
            pending.extend(node.args)
    return [found[key] for key in sorted(found)]


def dependents(outputs: Iterable[Node], arrays: Iterable[str]) -> set[Node]:
    """The needed nodes that depend on any of the input `arrays`."""
    names = set(arrays)
    found = set()
    for node in needed(outputs):
        if node.array in names or any(arg in found for arg in node.args):
            found.add(node)
    return found


def hoist(outputs: Sequence[Node], sampled: str, shared: str) -> tuple[list[Node], list[Node]]:
    """Split off what does not depend on the array `sampled`.

    Returns the values to compute once, and the outputs rewritten to read those from the array
    `shared`.
    """
    graph = outputs[0].graph
    varying = dependents(outputs, [sampled])
    once: list[Node] = []
    slots = graph.inputs(shared, 2 * len(needed(outputs)))
    rewritten: dict[Node, Node] = {}

    def read(node: Node) -> Node:
        if node.value is None and node not in rewritten:
            rewritten[node] = slots[len(once)]
            once.append(node)
        return rewritten.get(node, node)

    for node in sorted(varying, key=lambda node: node.id):
        if node.op == "input":
            rewritten[node] = node
        elif node.op == "div" and node.args[1] not in varying:
            rewritten[node] = read(node.args[0]) * read(1.0 / node.args[1])
        else:
            rewritten[node] = graph.apply(node.op, *map(read, node.args))
    return once, [read(node) for node in outputs]
