"""Intercept each operator that torch runs, and lower it to scalar expressions.

Torch breaks every call into ATen operators, its low-level operator set. For an operator that has a
symbolic argument (a tensor that depends on the traced inputs), the tracer does three things:

1. It builds the nodes of the result, by a rule from `ops/`.
2. It runs the real operator, to get a result tensor of the right shape and type.
3. It records that this tensor holds those nodes.

An operator with no rule is replaced by torch's decomposition of it into simpler operators.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import resolve_name
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from ..errors import TrainError
from ..table import Table
from .graph import Graph, Node, TableData
from .ops import linalg, lookup, operators, reductions, sorting
from .ops.boolean_masks import BooleanMasks
from .ops.indexing import INDEX_ARGUMENT, Indexing, placeholder_index
from .ops.node_arrays import NodeArray, elementwise
from .ops.operators import REARRANGEMENTS
from .ops.scalar_functions import trunc, where, without_trunc
from .tensor_nodes import TensorNodes
from .user_frames import export_error

# By the operator's name, the rules that take arrays of nodes.
RULES = {**operators.RULES, **reductions.RULES, **linalg.RULES, **sorting.RULES}
# These rules take the tensors themselves, so that a constant one can become a lookup table.
LOOKUP_RULES: dict[str, Callable[..., Any]] = {
    "searchsorted": lookup.searchsorted,
    "bucketize": lookup.bucketize,
    "grid_sampler_2d": lookup.grid_sample,
    "grid_sampler_3d": lookup.grid_sample,
}
# These operators turn a tensor into a Python number or truth value.
_TO_PYTHON_VALUE = ("_local_scalar_dense", "is_nonzero", "equal", "allclose")
# These operators may store a floating-point value in an integer or boolean tensor.
_CONVERTING = ("_to_copy", "copy", "add")
_PYTHON_VALUE_MESSAGE = (
    "a tensor is used as a Python value (in `if`, `and`, `max`, `float()`, `.item()` or `math`), "
    "which generated code cannot follow. Use torch.where(condition, a, b) or a torch function"
)


class Tracer(TorchDispatchMode):
    """A context in which torch's operators also build their scalar expressions in `graph`.

    Attributes:
        tensors: The nodes that each symbolic tensor holds.
        masks: The record of where the function has used `x[mask]`.
        user_call: The torch function that the user's code is calling, which messages name.
        grad_enabled: Whether that call is outside any `torch.no_grad()`.
    """

    def __init__(self, graph: Graph, live_tables: Sequence[Table]) -> None:
        """`live_tables` are those that the robot can replace. A table's index there is its slot."""
        super().__init__()
        self.graph = graph
        self.tensors = TensorNodes(graph)
        self.masks = BooleanMasks(self.tensors)
        self.user_call: Any = None
        self.grad_enabled = True
        self._indexing = Indexing(self.tensors, self.masks)
        self._slot_by_address: dict[int, int] = {}
        for slot, table in enumerate(live_tables):
            self._slot_by_address[table.cells.data_ptr()] = slot
            # The origin, spacing and size change with the table, so they are inputs too.
            axes = graph.inputs(f"tables[{slot}].axes", table.axes.numel())
            self.tensors.write(table.axes, axes)

    def call_error(self, reason: str) -> TrainError:
        """Return an export error whose sentence is the user's call followed by `reason`."""
        name = resolve_name(self.user_call) or getattr(self.user_call, "__name__", "this operation")
        if name.endswith(("__getitem__", "__setitem__")):
            return export_error(f"indexing {reason}")
        short_name = name.replace("torch.T", "T")  # torch.Tensor.sum becomes Tensor.sum
        return export_error(f"`{short_name}` {reason}")

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")  # in-place forms share their rule
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.call_error("is random. A module may need .eval()")

        inputs = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        uses_only_shape = name.endswith("_like") or name.startswith("new_")
        is_view = func.is_view or torch.Tag.inplace_view in func.tags
        if uses_only_shape or not any(map(self.tensors.is_symbolic, inputs)):
            return func(*args, **kwargs)
        if is_view:
            return self._view(func, args, kwargs)
        if name in _TO_PYTHON_VALUE:
            raise export_error(_PYTHON_VALUE_MESSAGE)
        if name == "_linalg_check_errors":
            return None  # the example's values say nothing about other inputs

        name = _rule_name(name, args, inputs)
        has_rule = name in RULES or name in REARRANGEMENTS or name in LOOKUP_RULES
        if not has_rule and not self._has_symbolic_index(name, args):
            return self._decompose(func, name, args, kwargs)
        try:
            nodes = self._lower(func, name, args, kwargs)
        except NotImplementedError as error:
            raise self.call_error(f"is not supported here: {error}") from None
        except (ValueError, IndexError):
            func(*args, **kwargs)  # if the shapes are wrong, torch's own message is the clearest
            raise
        result = func(*self._safe_arguments(name, args), **kwargs)
        if self.grad_enabled and self.tensors.is_detached(result):
            self._refuse_attached(inputs)
        self._record(name, result, nodes)
        return result

    def _view(self, func: Any, args: Sequence[Any], kwargs: Any) -> Any:
        """Run an operator that makes views. They are detached if their base is, or in `no_grad`."""
        result = func(*args, **kwargs)
        if not self.grad_enabled or self.tensors.is_detached(args[0]):
            for view in tree_leaves(result):
                if view is not args[0]:
                    self.tensors.mark_detached(view)
        return result

    def _refuse_attached(self, inputs: Sequence[Tensor]) -> None:
        """Refuse a write that would give a detached view another gradient than its base has."""
        for tensor in inputs:
            if self.tensors.is_symbolic(tensor) and not self.tensors.is_detached(tensor):
                raise self.call_error("writes into a detached tensor. Use .detach().clone()")

    def _has_symbolic_index(self, name: str, args: Sequence[Any]) -> bool:
        """Return whether the operator takes an index or mask, and that depends on the inputs."""
        if name not in INDEX_ARGUMENT:
            return False
        indices = tree_leaves(args[INDEX_ARGUMENT[name]])
        return any(map(self.tensors.is_symbolic, indices))

    def _decompose(self, func: Any, name: str, args: Sequence[Any], kwargs: Any) -> Any:
        """Trace an operator that has no rule, by torch's definition of it in simpler operators."""
        if torch.Tag.dynamic_output_shape in func.tags and not name.startswith("linalg"):
            raise self.call_error(
                "gives a shape that depends on the inputs. Use torch.where(condition, a, b)"
            )
        if func not in decomposition_table:
            raise self.call_error("is not supported")
        try:
            with self:
                return decomposition_table[func](*args, **kwargs)
        except TrainError as error:
            if _PYTHON_VALUE_MESSAGE not in str(error):
                raise
            # It is torch's decomposition that branches on a value, so the advice would mislead.
            raise self.call_error("is not supported") from None

    def _lower(self, func: Any, name: str, args: Sequence[Any], kwargs: Any) -> Any:
        """Return the nodes of the result, or a tuple with those of each result.

        None stands for a result that is constant.
        """
        if name == "gather" and args[0].dim() == 1 and not self.tensors.is_symbolic(args[0]):
            return self._read_table(table=args[0], cell_numbers=args[2])
        if self._has_symbolic_index(name, args):
            return self._indexing.lower(name, args, kwargs)
        if name in LOOKUP_RULES:
            return LOOKUP_RULES[name](self.tensors, *args, **kwargs)
        if name in REARRANGEMENTS:
            return self._rearrange(func, REARRANGEMENTS[name], args, kwargs)
        if any(isinstance(arg, Tensor) and arg.numel() == 0 for arg in args):
            return None  # an empty result, or a constant one such as the sum of nothing
        options = {key: value for key, value in kwargs.items() if key != "out"}
        node_args = tree_map(self.tensors.read, args)
        node_options = tree_map(self.tensors.read, options)
        return RULES[name](*node_args, **node_options)

    def _read_table(self, table: Tensor, cell_numbers: Tensor) -> NodeArray:
        """Read a constant 1-D tensor at symbolic indices, which is what `Table.at` does."""
        slot = self._slot_by_address.get(table.data_ptr())
        values = table.detach().float().numpy().copy()
        read_op = self.graph.add_table(TableData(values, slot))
        numbers = self.tensors.read(cell_numbers)
        return elementwise(lambda number: without_trunc(number).call(read_op), numbers)

    def _rearrange(
        self, func: Any, data_positions: Sequence[int], args: Sequence[Any], kwargs: Any
    ) -> list[Node]:
        """Lower an operator that only moves entries, by running it on tensors of node ids.

        `data_positions` says which of `args` hold the entries that are moved.
        """
        other_args = [arg for position, arg in enumerate(args) if position not in data_positions]
        if any(map(self.tensors.is_symbolic, tree_leaves(other_args))):
            raise NotImplementedError("its index or mask depends on the inputs; use torch.where")
        accumulate_flag = len(args) > 3 and args[3] is True  # index_put's fourth argument
        if "reduce" in kwargs or accumulate_flag:
            raise NotImplementedError("it accumulates; use index_add or scatter_add")

        id_args = list(args)
        for position, arg in enumerate(args):
            if position in data_positions:
                id_args[position] = tree_map(self._node_ids, arg)
        result_ids = func(*id_args, **kwargs).reshape(-1).tolist()
        return [self.graph.nodes[node_id] for node_id in result_ids]

    def _node_ids(self, value: Tensor | float) -> Tensor | int:
        if isinstance(value, Tensor):
            return torch.from_numpy(self.tensors.ids(value).copy())
        return self.graph.constant(value).id

    def _safe_arguments(self, name: str, args: Sequence[Any]) -> Sequence[Any]:
        """Return arguments that give the traced shape, and no error, whatever the example holds."""

        def safe_index(index: Any) -> Any:
            return placeholder_index(index) if self.tensors.is_symbolic(index) else index

        args = list(args)
        if self._has_symbolic_index(name, args):
            position = INDEX_ARGUMENT[name]
            args[position] = tree_map(safe_index, args[position])
        if name == "cholesky_inverse":  # torch raises if the example's factor is singular
            args[0] = torch.ones_like(args[0])
        return args

    def _record(self, name: str, result: Any, nodes: Any) -> None:
        """Record the nodes that `_lower` built as the contents of the real operator's result."""
        if isinstance(result, tuple):
            for tensor, tensor_nodes in zip(result, nodes, strict=True):
                if tensor_nodes is not None:
                    self._write(tensor, tensor_nodes)
        elif nodes is not None:
            self._write(result, _convert_type(name, nodes, result))

    def _write(self, tensor: Tensor, nodes: Any) -> None:
        if tensor.dtype in (torch.float16, torch.bfloat16) or tensor.is_complex():
            raise self.call_error(f"gives {tensor.dtype}, but generated code computes in float32")
        if self.grad_enabled and not self.tensors.is_detached(tensor):
            self.tensors.write(tensor, nodes)
        else:
            self.tensors.write_values(tensor, nodes)


def _rule_name(name: str, args: Sequence[Any], inputs: Sequence[Tensor]) -> str:
    """Return the name of an operator's rule, which for a few depends on the type of the inputs."""
    if all(tensor.dtype == torch.bool for tensor in inputs):
        name = name.replace("bitwise", "logical")
    if name in ("floor_divide", "remainder") and not torch.result_type(*args).is_floating_point:
        return f"integer_{name}"
    return name


def _convert_type(name: str, nodes: Any, result: Tensor) -> Any:
    """Round nodes, which are always floats, as torch does for an integer or boolean result."""
    if result.is_floating_point() or name not in _CONVERTING:
        return nodes
    if result.dtype == torch.bool:
        return elementwise(lambda node: where(node, 1.0, 0.0), nodes)
    return elementwise(trunc, nodes)
