"""Write scalar expressions as ONNX operators, one operator for each group of like nodes.

Every tensor is (entries, samples), or (entries, 1) where all samples agree. Starting from the
expressions means that whatever compiles as C also exports, with a few plain operators.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from train.lowering.codegen.schedule import groups
from train.lowering.graph import Node, dependents

IR_VERSION = 8
MIN_GROUP = 4  # below this, gathering a group's arguments costs more than separate operators
_COMPARISONS = {"if_lt": "Less", "if_le": "LessOrEqual", "if_eq": "Equal"}
Shapes = Mapping[str, Sequence[int | str]]


class Builder:
    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._known: dict[tuple[Any, ...], str] = {}

    def constant(self, value: Any, dtype: type = np.float32) -> str:
        array: np.ndarray = np.asarray(value, dtype=dtype)
        key = (array.tobytes(), array.shape, dtype)
        if key not in self._known:
            self._known[key] = f"c{len(self._constants)}"
            self._constants.append(numpy_helper.from_array(array, self._known[key]))
        return self._known[key]

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        key = (kind, inputs, repr(attributes))
        if key not in self._known:
            self._known[key] = f"t{len(self._nodes)}"
            self._nodes.append(helper.make_node(kind, inputs, [self._known[key]], **attributes))
        return self._known[key]

    def reshape(self, tensor: str, *shape: int) -> str:
        return self.op("Reshape", tensor, self.constant(shape, np.int64))

    def gather(self, tensor: str, rows: Any) -> str:
        return self.op("Gather", tensor, self.constant(rows, np.int64), axis=0)

    def read(self, cells: np.ndarray, numbers: str) -> str:
        zero = self.constant(0)
        last = self.constant(len(cells) - 1)
        kept = self.op("Min", self.op("Where", self.op("Less", zero, numbers), numbers, zero), last)
        index = self.op("Cast", kept, to=onnx.TensorProto.INT32)
        return self.op("Gather", self.constant(cells), index, axis=0)

    def apply(self, primitive: str, args: Sequence[str]) -> str:
        if primitive == "fma":
            return self.op("Add", self.op("Mul", *args[:2]), args[2])
        if primitive in _COMPARISONS:
            return self.op("Where", self.op(_COMPARISONS[primitive], *args[:2]), *args[2:])
        return self.op(primitive.capitalize(), *args)

    def evaluate(
        self, outputs: Sequence[Node], arrays: Mapping[str, str], sampled: Sequence[str] = ()
    ) -> str:
        """A tensor of `outputs`, from a tensor for each input array.

        `sampled` names the arrays that have a column per sample. With any, so has the result.
        """
        return _Evaluation(self, outputs, arrays, sampled).result

    def model(
        self, inputs: Shapes, outputs: Shapes, values: Sequence[str], opset: int
    ) -> onnx.ModelProto:
        def declare(shapes: Shapes) -> list[onnx.ValueInfoProto]:
            real = onnx.TensorProto.FLOAT
            return [helper.make_tensor_value_info(k, real, shape) for k, shape in shapes.items()]

        named = zip(outputs, values, strict=True)
        nodes = self._nodes + [helper.make_node("Identity", [old], [new]) for new, old in named]
        graph = helper.make_graph(
            nodes, "step-mppi", declare(inputs), declare(outputs), self._constants
        )
        model = helper.make_model(
            graph,
            ir_version=IR_VERSION,
            opset_imports=[helper.make_opsetid("", opset)],
            producer_name="step-mppi",
        )
        onnx.checker.check_model(model)
        return model


class _Evaluation:
    def __init__(
        self,
        builder: Builder,
        outputs: Sequence[Node],
        arrays: Mapping[str, str],
        sampled: Sequence[str],
    ) -> None:
        self.builder = builder
        self.arrays = arrays
        self.places: dict[Node, tuple[str, int]] = {}
        self.lengths: dict[str, int] = {}
        self.varying = dependents(outputs, sampled)
        self.one_row = builder.gather(arrays[sampled[0]], [0]) if sampled else ""
        for group in groups(outputs, lambda node: (node in self.varying, node.value is None)):
            if len(group) < MIN_GROUP:
                for node in group:
                    self._compute([node])
            else:
                self._compute(sorted(group, key=lambda node: [*map(self._place, node.args)]))
        self.result = self._stack(outputs, widen=bool(sampled))

    def _place(self, node: Node) -> tuple[str, int]:
        """The tensor and row that hold a node. Constants have no tensor yet."""
        if node.value is not None:
            return "", 0
        return self.places[node] if node.args else (self.arrays[node.array], node.position)

    def _compute(self, group: Sequence[Node]) -> None:
        columns = zip(*(node.args for node in group), strict=True)
        args = [self._stack(column[:1] if len(set(column)) == 1 else column) for column in columns]
        builder = self.builder
        op = group[0].op
        cells = group[0].cells
        tensor = builder.read(cells.values, args[0]) if cells else builder.apply(op, args)
        self.lengths[tensor] = len(group)
        self.places.update({node: (tensor, row) for row, node in enumerate(group)})

    def _stack(self, nodes: Sequence[Node], widen: bool = False) -> str:
        builder = self.builder
        by_tensor: dict[str, list[Node]] = {}
        for node in nodes:
            by_tensor.setdefault(self._place(node)[0], []).append(node)
        parts = []
        for tensor, members in by_tensor.items():
            rows = [self._place(node)[1] for node in members]
            if not tensor:
                tensor = builder.constant([[node.value] for node in members])
            elif rows != list(range(self.lengths.get(tensor, 0))):
                tensor = builder.gather(tensor, rows)
            if widen and members[0] not in self.varying:
                tensor = builder.op("Expand", tensor, builder.op("Shape", self.one_row))
            parts.append(tensor)
        joined = parts[0] if len(parts) == 1 else builder.op("Concat", *parts, axis=0)
        order = [node for members in by_tensor.values() for node in members]
        if order == list(nodes):
            return joined
        row_of = {node: row for row, node in enumerate(order)}
        return builder.gather(joined, [row_of[node] for node in nodes])
