"""Run a torch function once, and record what it computes as scalar expressions.

Each tensor that depends on an input has a shadow: node ids, laid out like its storage. Views and
in-place writes then need no special care, and the user's line is on the stack when an operator
turns out to be unsupported.
"""

import sysconfig
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from ..errors import TrainError
from ..table import Table
from . import functions
from .graph import Cells, Graph, Node
from .operators import MOVES, RULES, each

MAX_NODES = 500_000
BRANCH = (
    "a tensor is used as a Python value (in `if`, `and`, `max`, `float()`, `.item()` or `math`), "
    "which generated code cannot follow. Use torch.where(condition, a, b) or a torch function"
)


def user_line(frames: Sequence[traceback.FrameSummary]) -> str:
    """The innermost frame that is neither torch's, the tracer's nor the standard library's."""
    ours = Path(__file__).parent
    skipped = (str(Path(torch.__file__).parent), str(ours), str(ours.with_name("table.py")))
    for frame in reversed(frames):
        standard = str(Path(frame.filename).parent) == sysconfig.get_path("stdlib")
        if not standard and not frame.filename.startswith(skipped):
            return f"{frame.filename}, line {frame.lineno}: `{frame.line}`"
    return "an unknown line"


def _refusal(reason: str) -> TrainError:
    return TrainError(f"cannot export {user_line(traceback.extract_stack())}: {reason}")


class _Tracer(TorchDispatchMode):
    def __init__(self, graph: Graph, live: Sequence[Table]) -> None:
        super().__init__()
        self.graph = graph
        # The tensor is kept so that its address is not used again.
        self.shadows: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._slots = {table.cells.data_ptr(): slot for slot, table in enumerate(live)}
        for slot, table in enumerate(live):
            self.write(table.axes, graph.inputs(f"tables[{slot}].axes", table.axes.numel()))

    def symbolic(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self.shadows

    def _constants(self, tensor: Tensor) -> np.ndarray:
        ids = [self.graph.constant(value).id for value in tensor.reshape(-1).tolist()]
        return np.array(ids, dtype=np.int64).reshape(tensor.shape)

    def ids(self, tensor: Tensor) -> np.ndarray:
        if not self.symbolic(tensor):
            return self._constants(tensor)
        flat = self.shadows[tensor.untyped_storage().data_ptr()][1][tensor.storage_offset() :]
        strides = [stride * flat.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(flat, tensor.shape, strides)

    def nodes(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        found = [self.graph.nodes[key] for key in self.ids(value).flat]
        return np.array(found, dtype=object).reshape(value.shape)

    def write(self, tensor: Tensor, nodes: Any) -> None:
        if tensor.numel() == 0:
            return
        if not self.symbolic(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = np.zeros(size, np.int64)
            if size > tensor.numel():  # the rest of the storage keeps its constant values
                whole = self._constants(tensor.as_strided((size,), (1,), 0))
            self.shadows[tensor.untyped_storage().data_ptr()] = (tensor, whole)
        ids = np.array([node.id for node in np.asarray(nodes, dtype=object).flat])
        self.ids(tensor)[...] = ids.reshape(tensor.shape)

    def _read(self, table: Tensor, numbers: Tensor) -> Any:
        """Look a constant array up by numbers that depend on the inputs."""
        cells = Cells(table.detach().float().numpy().copy(), self._slots.get(table.data_ptr()))
        op = self.graph.reader(cells)
        return each(lambda node: functions.untruncated(node).call(op), self.nodes(numbers))

    def _move(self, func: Any, data: Sequence[int], args: Sequence[Any], kwargs: Any) -> Any:
        indices = tree_leaves([arg for place, arg in enumerate(args) if place not in data])
        if any(map(self.symbolic, indices)):
            raise NotImplementedError("its index or mask depends on the inputs; use torch.where")
        if "reduce" in kwargs or (len(args) > 3 and args[3] is True):
            raise NotImplementedError("it accumulates; use index_add or scatter_add")

        def as_ids(value: Any) -> Any:
            if isinstance(value, Tensor):
                return torch.from_numpy(self.ids(value).copy())
            return self.graph.constant(value).id

        moved = [tree_map(as_ids, arg) if place in data else arg for place, arg in enumerate(args)]
        return [self.graph.nodes[key] for key in func(*moved, **kwargs).reshape(-1).tolist()]

    def _lower(self, func: Any, name: str, args: Sequence[Any], kwargs: Any) -> Any:
        if name == "gather" and args[0].dim() == 1 and not self.symbolic(args[0]):
            return self._read(args[0], args[2])
        if name in MOVES:
            return self._move(func, MOVES[name], args, kwargs)
        if any(isinstance(arg, Tensor) and arg.numel() == 0 for arg in args):
            return None  # an empty result, or a constant one such as the sum of nothing
        keywords = {key: value for key, value in kwargs.items() if key != "out"}
        return RULES[name](*tree_map(self.nodes, args), **tree_map(self.nodes, keywords))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise _refusal(f"the operator `{name}` is random. A module may need .eval()")
        inputs = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        shape_only = name.endswith("_like") or name.startswith("new_")
        view = func.is_view or torch.Tag.inplace_view in func.tags
        if shape_only or view or not any(map(self.symbolic, inputs)):
            return func(*args, **kwargs)
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "allclose"):
            raise _refusal(BRANCH)
        if all(value.dtype == torch.bool for value in inputs):
            name = name.replace("bitwise", "logical")
        if name not in RULES and name not in MOVES:
            if func not in decomposition_table:
                raise _refusal(f"the operator `{name}` is not supported")
            try:
                with self:
                    return decomposition_table[func](*args, **kwargs)
            except TrainError:
                raise _refusal(f"the operator `{name}` is not supported") from None
        try:
            lowered = self._lower(func, name, args, kwargs)
        except NotImplementedError as error:
            raise _refusal(f"the operator `{name}` is not supported here: {error}") from None
        except (ValueError, IndexError):
            func(*args, **kwargs)  # if the shapes are wrong, torch says so best
            raise
        if len(self.graph.nodes) > MAX_NODES:
            raise _refusal(f"the problem needs more than {MAX_NODES:,} scalar operations")
        result = func(*args, **kwargs)
        if isinstance(result, tuple):
            for tensor, nodes in zip(result, lowered, strict=True):
                self.write(tensor, nodes)
        elif lowered is not None:
            self.write(result, _cast(name, lowered, result))
        return result


def _cast(name: str, nodes: Any, result: Tensor) -> Any:
    if result.is_floating_point() or name not in ("_to_copy", "copy", "add"):
        return nodes
    if result.dtype == torch.bool:
        return each(lambda node: functions.where(node, 1.0, 0.0), nodes)
    return each(functions.trunc, nodes)


class _Escapes(TorchFunctionMode):
    """Refuse the ways out of torch that the dispatcher never sees: they would freeze a value."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__") and self.tracer.symbolic(args[0]):
            raise _refusal(
                f"`{name}` leaves torch. Use torch functions, and for a NumPy constant "
                "torch.tensor(array, dtype=torch.float32)"
            )
        listed = name in ("tensor", "as_tensor", "new_tensor") and isinstance(
            args[-1], list | tuple
        )
        if listed and any(map(self.tracer.symbolic, tree_leaves(args[-1]))):
            raise _refusal(f"`{name}` copies its values out of the computation; use torch.stack")
        return func(*args, **(kwargs or {}))


def trace(
    function: Callable[..., Tensor], examples: Mapping[str, Tensor], live: Sequence[Table] = ()
) -> list[Node]:
    """The flattened result of `function`, in terms of input arrays named like the examples.

    The `live` tables are read at run time, and any other is taken as constant.
    """
    graph = Graph()
    tracer = _Tracer(graph, live)
    arguments = [example.detach().cpu().clone() for example in examples.values()]
    for name, argument in zip(examples, arguments, strict=True):
        tracer.write(argument, graph.inputs(name, argument.numel()))
    with torch.no_grad(), _Escapes(tracer), tracer:
        result = function(*arguments)
    return list(tracer.nodes(result.detach()).flat)
