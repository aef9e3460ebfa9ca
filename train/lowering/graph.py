"""A graph of scalar expressions: the form between a torch function and generated code.

Arithmetic on a `Node` builds further nodes. As they are built, operations on constants are
evaluated, and an expression that exists already is reused. Nodes are numbered in the order of their
creation, and that order decides the order of the generated code.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .primitives import PRIMITIVES, READ_PREFIX
from .simplify import simplify

# Training may read the input array of this name at run-time indices, as it would a table. It holds
# each episode's own data, such as the path that the episode follows.
EPISODE_DATA = "episode_data"


class GraphTooLarge(Exception):
    """The graph has passed its limit of nodes, or is about to."""


class TableData(NamedTuple):
    """The contents of a lookup table. A read takes a cell's number, clamped to the table."""

    values: np.ndarray  # flat, float32
    slot: int | None = None  # its index among the tables that the robot can replace, if it is one
    per_episode: bool = False  # whether the cells are those of the input array `EPISODE_DATA`


class Node:
    """One scalar: a constant, an entry of an input array, or a primitive of earlier nodes.

    Attributes:
        graph: The graph that owns the node.
        id: The node's index in `graph.nodes`.
        op: "constant", "input", or the name of a primitive.
        args: The arguments of a primitive. Constants and inputs have none.
        value: A constant's number. It is None for any other node.
        array: The name of an input's array. It is empty for any other node.
        position: An input's index in its array.
    """

    __slots__ = ("args", "array", "graph", "id", "op", "position", "value")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...] = ()) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.value: float | None = None
        self.array = ""
        self.position = 0
        self.id = len(graph.nodes)
        graph.nodes.append(self)

    @property
    def cells(self) -> TableData | None:
        """The table that this node reads, or None if it is not a table read."""
        if not self.op.startswith(READ_PREFIX):
            return None
        return self.graph.tables[int(self.op.removeprefix(READ_PREFIX))]

    def call(self, op: str, *others: Value) -> Node:
        """Apply the primitive `op`, with this node as its first argument."""
        return self.graph.apply(op, self, *others)

    def if_less(self, other: Value, then: Value, otherwise: Value) -> Node:
        """Build `self < other ? then : otherwise`."""
        return self.call("if_lt", other, then, otherwise)

    def if_at_most(self, other: Value, then: Value, otherwise: Value) -> Node:
        """Build `self <= other ? then : otherwise`."""
        return self.call("if_le", other, then, otherwise)

    def if_equal(self, other: Value, then: Value, otherwise: Value) -> Node:
        """Build `self == other ? then : otherwise`."""
        return self.call("if_eq", other, then, otherwise)

    def with_gradient_of(self, proxy: Value) -> Node:
        """Build a node that has this value, and is differentiated as if it were `proxy`."""
        return self.call("surrogate", proxy)

    def detach(self) -> Node:
        """Build a node that has this value, and passes no gradient on."""
        return self.with_gradient_of(0.0)

    def clamp(self, low: Value, high: Value) -> Node:
        return self.call("max", low).call("min", high)

    def abs(self) -> Node:
        return self.call("abs")

    def floor(self) -> Node:
        return self.call("floor")

    def sqrt(self) -> Node:
        return self.call("sqrt")

    def exp(self) -> Node:
        return self.call("exp")

    def log(self) -> Node:
        return self.call("log")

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


Value = Node | float  # a plain number stands for a constant node


class Graph:
    """Builds and owns nodes. A node's arguments always have smaller ids than the node itself."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[TableData] = []
        self.max_nodes = math.inf
        self._node_by_key: dict[tuple[Any, ...], Node] = {}
        # Zero gets the id 0, so that padding a tensor of ids with zeros pads it with this node.
        self.zero = self.constant(0.0)

    def check_size(self, node_count: int) -> None:
        """Raise `GraphTooLarge` if so many nodes would pass the limit.

        A rule calls this with its own size, so that it is refused before it does any work.
        """
        if node_count > self.max_nodes:
            raise GraphTooLarge

    def constant(self, value: Value) -> Node:
        """Return the node of a number, rounded to float32. A node is returned as it is."""
        if isinstance(value, Node):
            return value
        with np.errstate(over="ignore"):
            value = float(np.float32(value)) + 0.0  # adding zero turns -0.0 into 0.0
        node = self._intern(("constant", repr(value)))  # by its text, since NaN != NaN
        node.value = value
        return node

    def inputs(self, array: str, size: int) -> list[Node]:
        """Return the nodes of the first `size` entries of the input array of that name."""
        nodes = []
        for position in range(size):
            node = self._intern(("input", array, position))
            node.array = array
            node.position = position
            nodes.append(node)
        return nodes

    def add_table(self, cells: TableData) -> str:
        """Add a table unless an equal one is known, and name the primitive that reads it."""
        for number, table in enumerate(self.tables):
            same_slot = (table.slot, table.per_episode) == (cells.slot, cells.per_episode)
            if same_slot and np.array_equal(table.values, cells.values, equal_nan=True):
                return f"{READ_PREFIX}{number}"
        self.tables.append(cells)
        return f"{READ_PREFIX}{len(self.tables) - 1}"

    def apply(self, op: str, *values: Value) -> Node:
        """Return the simplest node for the primitive `op` of `values`."""
        args = tuple(self.constant(value) for value in values)
        if op.startswith(READ_PREFIX):
            return self._intern((op, args[0].id), args)
        if all(arg.value is not None for arg in args):
            numbers = [np.float64(arg.value) for arg in args]
            with np.errstate(all="ignore"):
                return self.constant(float(PRIMITIVES[op](*numbers)))
        if op in ("add", "mul"):
            # A fixed order, with constants last, makes a + b and b + a the same node.
            args = tuple(sorted(args, key=lambda arg: (arg.value is not None, arg.id)))
        simpler = simplify(op, args)
        if simpler is not None:
            return simpler
        return self._intern((op, *(arg.id for arg in args)), args)

    def _intern(self, key: tuple[Any, ...], args: tuple[Node, ...] = ()) -> Node:
        """Return the node of `key`, making it on first use. A key starts with the node's `op`."""
        if key not in self._node_by_key:
            self.check_size(len(self.nodes))
            self._node_by_key[key] = Node(self, key[0], args)
        return self._node_by_key[key]


def required_nodes(outputs: Iterable[Node]) -> list[Node]:
    """Return the outputs and all that they depend on, each node after its arguments."""
    visited: dict[int, Node] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.id not in visited:
            visited[node.id] = node
            pending.extend(node.args)
    return [visited[node_id] for node_id in sorted(visited)]


def dependents(outputs: Iterable[Node], arrays: Iterable[str]) -> set[Node]:
    """Return the nodes that the outputs need and that depend on any of the input `arrays`."""
    array_names = set(arrays)
    dependent = set()
    for node in required_nodes(outputs):
        if node.array in array_names or any(arg in dependent for arg in node.args):
            dependent.add(node)
    return dependent


def without_surrogates(outputs: Sequence[Node]) -> list[Node]:
    """Return nodes of the same values, without the parts that only steer their gradients."""
    plain: dict[Node, Node] = {}
    for node in required_nodes(outputs):
        args = tuple(plain[arg] for arg in node.args)
        if node.op == "surrogate":
            plain[node] = args[0]
        elif args == node.args:
            plain[node] = node
        else:
            plain[node] = node.graph.apply(node.op, *args)
    return [plain[node] for node in outputs]


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Return the expressions `outputs`, with some of their inputs or constants replaced."""
    rebuilt = dict(replacements)
    for node in required_nodes(outputs):
        if node.args:
            arguments = [rebuilt.get(argument, argument) for argument in node.args]
            rebuilt[node] = node.graph.apply(node.op, *arguments)
    return [rebuilt.get(node, node) for node in outputs]


class Hoisted(NamedTuple):
    """A computation in two parts: one before the loop over samples, and one inside it."""

    once: list[Node]  # the values that all samples share
    per_sample: list[Node]  # the outputs, which read those values from an input array


def hoist(
    outputs: Sequence[Node], sampled: str, shared: str, differentiable: bool = False
) -> Hoisted:
    """Move the work that is the same for every sample out of the loop over samples.

    Args:
        outputs: The expressions that are evaluated for each sample.
        sampled: The name of the input array that differs between samples.
        shared: A name for the new input array, whose entry i is the value of `once[i]`.
        differentiable: Whether the two parts must also keep their gradients.
    """
    graph = outputs[0].graph
    if not differentiable:
        outputs = without_surrogates(outputs)
    varying = dependents(outputs, [sampled])
    once: list[Node] = []
    # At most, every node and its reciprocal are shared.
    shared_entries = graph.inputs(shared, 2 * len(required_nodes(outputs)))
    replacements: dict[Node, Node] = {}

    def inside_loop(node: Node) -> Node:
        """Return what stands for `node` in the loop, and hoist it if nothing does yet."""
        if node.value is not None:
            return node
        if node not in replacements:
            replacements[node] = shared_entries[len(once)]
            once.append(node)
        return replacements[node]

    for node in sorted(varying, key=lambda node: node.id):
        if node.op == "input":
            replacements[node] = node
        elif node.op == "div" and node.args[1] not in varying:
            # Divide once, outside the loop, and multiply by the reciprocal inside it.
            numerator, denominator = node.args
            replacements[node] = inside_loop(numerator) * inside_loop(1.0 / denominator)
        else:
            replacements[node] = graph.apply(node.op, *map(inside_loop, node.args))
    per_sample = [inside_loop(node) for node in outputs]
    return Hoisted(once, per_sample)
