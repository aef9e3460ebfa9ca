"""Run a torch function once, and record what it computes as scalar expressions.

Each tensor that depends on an input has a shadow: node ids, laid out like its storage. Views and
in-place writes then need no special care, and the user's line is on the stack when an operator
turns out to be unsupported.
"""

import math
import sysconfig
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode, resolve_name
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from ..errors import TrainError
from ..table import Table
from . import functions, linalg, operators
from .graph import Cells, Graph, Node, TooLarge
from .operators import MOVES, each

RULES = {**operators.RULES, **linalg.RULES}
MAX_NODES = 500_000
MAX_ENTRIES = 1 << 23  # of one tensor: twice a square matrix of the most states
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
        self.called: Any = None  # the torch function that the user's code is in
        # The tensor is kept so that its address is not used again.
        self.shadows: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._slots = {table.cells.data_ptr(): slot for slot, table in enumerate(live)}
        for slot, table in enumerate(live):
            self.write(table.axes, graph.inputs(f"tables[{slot}].axes", table.axes.numel()))

    def symbolic(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self.shadows

    def refusal(self, reason: str) -> TrainError:
        name = resolve_name(self.called) or getattr(self.called, "__name__", "this operation")
        name = "indexing" if name.endswith("etitem__") else f"`{name}`".replace("torch.T", "T")
        return _refusal(f"{name} {reason}")

    def _constants(self, tensor: Tensor) -> np.ndarray:
        values, places = np.unique(tensor.detach().double().numpy(), return_inverse=True)
        self.graph.expect(len(values))
        ids = np.array([self.graph.constant(value).id for value in values], dtype=np.int64)
        return ids[places.ravel()].reshape(tensor.shape)

    def ids(self, tensor: Tensor) -> np.ndarray:
        if tensor.numel() > MAX_ENTRIES:
            raise TooLarge
        if not self.symbolic(tensor):
            return self._constants(tensor)
        flat = self.shadows[tensor.untyped_storage().data_ptr()][1][tensor.storage_offset() :]
        strides = [stride * flat.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(flat, tensor.shape, strides)

    def nodes(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        keys = self.ids(value).ravel().tolist()
        found = np.fromiter(map(self.graph.nodes.__getitem__, keys), object, len(keys))
        return found.reshape(value.shape)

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
            raise self.refusal("is random. A module may need .eval()")
        inputs = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        shape_only = name.endswith("_like") or name.startswith("new_")
        view = func.is_view or torch.Tag.inplace_view in func.tags
        if shape_only or view or not any(map(self.symbolic, inputs)):
            return func(*args, **kwargs)
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "allclose"):
            raise _refusal(BRANCH)
        if name == "_linalg_check_errors":  # the example's values say nothing about other inputs
            return None
        if all(value.dtype == torch.bool for value in inputs):
            name = name.replace("bitwise", "logical")
        if name not in RULES and name not in MOVES:
            if func not in decomposition_table:
                raise self.refusal("is not supported")
            try:
                with self:
                    return decomposition_table[func](*args, **kwargs)
            except TrainError as error:
                if BRANCH not in str(error):  # which would be torch's doing, not the user's
                    raise
                raise self.refusal("is not supported") from None
        try:
            lowered = self._lower(func, name, args, kwargs)
        except NotImplementedError as error:
            raise self.refusal(f"is not supported here: {error}") from None
        except (ValueError, IndexError):
            func(*args, **kwargs)  # if the shapes are wrong, torch says so best
            raise
        if name == "cholesky_inverse":  # it raises by itself if the example is singular
            args = (torch.ones_like(args[0]), *args[1:])
        result = func(*args, **kwargs)
        if isinstance(result, tuple):
            for tensor, nodes in zip(result, lowered, strict=True):
                if nodes is not None:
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
        self.tracer.called = func
        try:
            return func(*args, **(kwargs or {}))
        except TooLarge:
            raise self.tracer.refusal(
                f"makes the problem too large: the limit is {MAX_NODES:,} scalar operations"
            ) from None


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
    graph.limit = MAX_NODES
    with torch.no_grad(), _Escapes(tracer), tracer:
        result = function(*arguments)
    graph.limit = math.inf  # gradients add to it
    return list(tracer.nodes(result.detach()).flat)
