"""Write scalar expressions as an ONNX graph.

Tracing a problem gives a graph of scalar `Node`s, from which the C is generated too. Starting from
those means that whatever compiles as C also exports to ONNX, with a few plain operators. Nodes that
do the same operation are stacked as the rows of a tensor, so that one operator computes them all.

A tensor is known by its name in the graph, which is a string. Every tensor of nodes has the shape
(nodes, samples), or (nodes, 1) where all samples have the same value.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from train.lowering.codegen.schedule import schedule_groups
from train.lowering.graph import Node, dependents, without_surrogates

IR_VERSION = 8  # the version of the ONNX file format
MIN_GROUP = 4  # nodes. Below this, gathering a group's arguments costs more than separate operators
# The primitive `if_lt(a, b, x, y)` is `x if a < b else y`, and likewise the others.
_COMPARISONS = {"if_lt": "Less", "if_le": "LessOrEqual", "if_eq": "Equal"}

Shapes = Mapping[str, Sequence[int | str]]  # by tensor name. A string is an axis of any length


class Builder:
    """Collects the operators and constants of one graph. Asking for one twice adds it once."""

    def __init__(self) -> None:
        self._operators: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._names: dict[tuple[Any, ...], str] = {}

    def constant(self, value: Any, dtype: type = np.float32) -> str:
        """Add a constant tensor, and return its name."""
        array: np.ndarray = np.asarray(value, dtype=dtype)
        key = (array.tobytes(), array.shape, dtype)
        if key not in self._names:
            name = f"c{len(self._constants)}"
            self._constants.append(numpy_helper.from_array(array, name))
            self._names[key] = name
        return self._names[key]

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        """Add the ONNX operator `kind`, and return the name of its output."""
        key = (kind, inputs, repr(attributes))
        if key not in self._names:
            name = f"t{len(self._operators)}"
            self._operators.append(helper.make_node(kind, inputs, [name], **attributes))
            self._names[key] = name
        return self._names[key]

    def reshape(self, tensor: str, *shape: int) -> str:
        return self.op("Reshape", tensor, self.constant(shape, np.int64))

    def gather(self, tensor: str, rows: Any) -> str:
        """`tensor[rows]`, for a constant sequence of rows."""
        return self.op("Gather", tensor, self.constant(rows, np.int64), axis=0)

    def look_up(self, cells: np.ndarray, indices: str) -> str:
        """`cells[indices]`, for float indices. They are clamped, and a NaN reads the first cell."""
        zero = self.constant(0)
        last = self.constant(len(cells) - 1)
        is_positive = self.op("Less", zero, indices)
        not_negative = self.op("Where", is_positive, indices, zero)
        clamped = self.op("Min", not_negative, last)
        integers = self.op("Cast", clamped, to=onnx.TensorProto.INT32)
        return self.op("Gather", self.constant(cells), integers, axis=0)

    def apply(self, primitive: str, arguments: Sequence[str]) -> str:
        """Apply one of the scalar primitives to whole tensors."""
        if primitive == "fma":
            left, right, addend = arguments
            return self.op("Add", self.op("Mul", left, right), addend)
        if primitive in _COMPARISONS:
            left, right, if_true, if_false = arguments
            condition = self.op(_COMPARISONS[primitive], left, right)
            return self.op("Where", condition, if_true, if_false)
        return self.op(primitive.capitalize(), *arguments)

    def evaluate(
        self, outputs: Sequence[Node], arrays: Mapping[str, str], sampled: Sequence[str] = ()
    ) -> str:
        """Add the operators that compute `outputs`. Returns a tensor with a row for each.

        `arrays` gives the tensor for each input array that the nodes read. `sampled` names those
        arrays that have a column for each sample. If there are any, so has the result.
        """
        return _Evaluation(self, without_surrogates(outputs), arrays, sampled).run()

    def model(
        self, inputs: Shapes, outputs: Shapes, values: Sequence[str], opset: int
    ) -> onnx.ModelProto:
        """The finished model. `values` has the tensor that becomes each of `outputs`, in order."""
        operators = list(self._operators)
        for output, value in zip(outputs, values, strict=True):
            operators.append(helper.make_node("Identity", [value], [output]))
        graph = helper.make_graph(
            operators, "step-mppi", _declare(inputs), _declare(outputs), self._constants
        )
        model = helper.make_model(
            graph,
            ir_version=IR_VERSION,
            opset_imports=[helper.make_opsetid("", opset)],
            producer_name="step-mppi",
        )
        onnx.checker.check_model(model)
        return model


def _declare(shapes: Shapes) -> list[onnx.ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)
        for name, shape in shapes.items()
    ]


class _Location(NamedTuple):
    """Where a node's value is held."""

    tensor: str  # empty for a constant, which is put in a tensor only where it is used
    row: int


class _Evaluation:
    """The working state of one call of `Builder.evaluate`."""

    def __init__(
        self,
        builder: Builder,
        outputs: Sequence[Node],
        arrays: Mapping[str, str],
        sampled: Sequence[str],
    ) -> None:
        self._builder = builder
        self._outputs = outputs
        self._arrays = arrays
        self._locations: dict[Node, _Location] = {}
        self._row_counts: dict[str, int] = {}  # of the tensors that were computed here
        self._per_sample = dependents(outputs, sampled)  # the nodes that differ between samples
        # Any tensor of shape (1, samples), from which the graph reads the number of samples.
        self._sample_row = builder.gather(arrays[sampled[0]], [0]) if sampled else ""

    def run(self) -> str:
        """Compute every node that the outputs need, and return the tensor of the outputs."""
        for group in schedule_groups(self._outputs, self._argument_kind):
            if len(group) < MIN_GROUP:
                for node in group:
                    self._compute([node])
            else:
                # In this order the arguments are often a whole tensor, which needs no Gather.
                self._compute(sorted(group, key=self._argument_locations))
        return self._stack(self._outputs, expand=bool(self._sample_row))

    def _argument_kind(self, node: Node) -> tuple[bool, bool]:
        """Arguments are stacked together only if this is the same for them all."""
        return node in self._per_sample, node.value is None

    def _argument_locations(self, node: Node) -> list[_Location]:
        return [self._locate(argument) for argument in node.args]

    def _locate(self, node: Node) -> _Location:
        if node.value is not None:
            return _Location("", 0)
        if node.args:
            return self._locations[node]
        return _Location(self._arrays[node.array], node.position)

    def _compute(self, group: Sequence[Node]) -> None:
        """Compute nodes that share an operation, as the rows of one new tensor."""
        arguments = []
        for nodes in zip(*(node.args for node in group), strict=True):
            is_shared = len(set(nodes)) == 1  # then one row is enough, since it broadcasts
            arguments.append(self._stack(nodes[:1] if is_shared else nodes))
        table = group[0].cells
        if table:
            tensor = self._builder.look_up(table.values, arguments[0])
        else:
            tensor = self._builder.apply(group[0].op, arguments)
        self._row_counts[tensor] = len(group)
        for row, node in enumerate(group):
            self._locations[node] = _Location(tensor, row)

    def _select(self, tensor: str, nodes: Sequence[Node]) -> str:
        """A tensor of `nodes`, all of which are held in `tensor` or are constants."""
        if not tensor:
            return self._builder.constant([[node.value] for node in nodes])
        rows = [self._locate(node).row for node in nodes]
        is_whole_tensor = rows == list(range(self._row_counts.get(tensor, 0)))
        return tensor if is_whole_tensor else self._builder.gather(tensor, rows)

    def _stack(self, nodes: Sequence[Node], expand: bool = False) -> str:
        """A tensor with a row for each node. With `expand`, every row has a column per sample."""
        builder = self._builder
        by_tensor: dict[str, list[Node]] = {}
        for node in nodes:
            by_tensor.setdefault(self._locate(node).tensor, []).append(node)

        parts = []
        stacked_order: list[Node] = []
        for tensor, members in by_tensor.items():
            part = self._select(tensor, members)
            if expand and members[0] not in self._per_sample:
                part = builder.op("Expand", part, builder.op("Shape", self._sample_row))
            parts.append(part)
            stacked_order += members
        stacked = parts[0] if len(parts) == 1 else builder.op("Concat", *parts, axis=0)

        if stacked_order == list(nodes):
            return stacked
        row_of = {node: row for row, node in enumerate(stacked_order)}
        return builder.gather(stacked, [row_of[node] for node in nodes])
