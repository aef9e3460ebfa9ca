"""Run a torch function once, and record what it computes as scalar expressions.

The function really runs, so the user's line is on the stack when an operator turns out to be
unsupported.
"""

import math
import sysconfig
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode, resolve_name
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from ..errors import TrainError
from ..table import Table
from .graph import Cells, Graph, Node, TooLarge
from .ops import linalg, lookup, operators, scalar_functions, sorting
from .ops.indexing import INDEX_ARGUMENT, VARYING_SHAPE, Indexing, stand_in
from .ops.operators import MOVES, each
from .tensor_nodes import Shadows

RULES = {**operators.RULES, **linalg.RULES, **sorting.RULES}
# These take tensors, not nodes, so that a constant one can stay a table.
LOOKUPS: dict[str, Callable[..., Any]] = {
    "searchsorted": lookup.searchsorted,
    "bucketize": lambda shadows, x, edges, **how: lookup.searchsorted(shadows, edges, x, **how),
    **dict.fromkeys(["grid_sampler_2d", "grid_sampler_3d"], lookup.grid_sample),
}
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
        self.called: Any = None  # the torch function that the user's code is in
        self.shadows = Shadows(graph)
        self.indexing = Indexing(self.shadows, lambda: user_line(traceback.extract_stack()))
        self._slots = {table.cells.data_ptr(): slot for slot, table in enumerate(live)}
        for slot, table in enumerate(live):
            self.shadows.write(table.axes, graph.inputs(f"tables[{slot}].axes", table.axes.numel()))

    def refusal(self, reason: str) -> TrainError:
        name = resolve_name(self.called) or getattr(self.called, "__name__", "this operation")
        name = "indexing" if name.endswith("etitem__") else f"`{name}`".replace("torch.T", "T")
        return _refusal(f"{name} {reason}")

    def _read(self, table: Tensor, numbers: Tensor) -> Any:
        """Look a constant array up by numbers that depend on the inputs."""
        cells = Cells(table.detach().float().numpy().copy(), self._slots.get(table.data_ptr()))
        op = self.graph.reader(cells)
        return each(
            lambda node: scalar_functions.untruncated(node).call(op), self.shadows.nodes(numbers)
        )

    def _move(self, func: Any, data: Sequence[int], args: Sequence[Any], kwargs: Any) -> Any:
        indices = tree_leaves([arg for place, arg in enumerate(args) if place not in data])
        if any(map(self.shadows.symbolic, indices)):
            raise NotImplementedError("its index or mask depends on the inputs; use torch.where")
        if "reduce" in kwargs or (len(args) > 3 and args[3] is True):
            raise NotImplementedError("it accumulates; use index_add or scatter_add")

        def as_ids(value: Any) -> Any:
            if isinstance(value, Tensor):
                return torch.from_numpy(self.shadows.ids(value).copy())
            return self.graph.constant(value).id

        moved = [tree_map(as_ids, arg) if place in data else arg for place, arg in enumerate(args)]
        return [self.graph.nodes[key] for key in func(*moved, **kwargs).reshape(-1).tolist()]

    def _unknown_index(self, name: str, args: Sequence[Any]) -> bool:
        indices = tree_leaves(args[INDEX_ARGUMENT[name]]) if name in INDEX_ARGUMENT else []
        return any(map(self.shadows.symbolic, indices))

    def _harmless(self, name: str, args: Sequence[Any]) -> Sequence[Any]:
        """Arguments that give the traced shape, and no error for the values of the example."""
        args = list(args)
        if self._unknown_index(name, args):
            args[INDEX_ARGUMENT[name]] = tree_map(
                lambda index: stand_in(index) if self.shadows.symbolic(index) else index,
                args[INDEX_ARGUMENT[name]],
            )
        if name == "cholesky_inverse":
            args[0] = torch.ones_like(args[0])
        return args

    def _lower(self, func: Any, name: str, args: Sequence[Any], kwargs: Any) -> Any:
        if name == "gather" and args[0].dim() == 1 and not self.shadows.symbolic(args[0]):
            return self._read(args[0], args[2])
        if self._unknown_index(name, args):
            return self.indexing.lower(name, args, kwargs)
        if name in LOOKUPS:
            return LOOKUPS[name](self.shadows, *args, **kwargs)
        if name in MOVES:
            return self._move(func, MOVES[name], args, kwargs)
        if any(isinstance(arg, Tensor) and arg.numel() == 0 for arg in args):
            return None  # an empty result, or a constant one such as the sum of nothing
        keywords = {key: value for key, value in kwargs.items() if key != "out"}
        return RULES[name](
            *tree_map(self.shadows.nodes, args), **tree_map(self.shadows.nodes, keywords)
        )

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise self.refusal("is random. A module may need .eval()")
        inputs = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        shape_only = name.endswith("_like") or name.startswith("new_")
        view = func.is_view or torch.Tag.inplace_view in func.tags
        if shape_only or view or not any(map(self.shadows.symbolic, inputs)):
            return func(*args, **kwargs)
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "allclose"):
            raise _refusal(BRANCH)
        if name == "_linalg_check_errors":  # the example's values say nothing about other inputs
            return None
        if all(value.dtype == torch.bool for value in inputs):
            name = name.replace("bitwise", "logical")
        if name in ("floor_divide", "remainder") and not torch.result_type(*args).is_floating_point:
            name = f"whole_{name}"
        if not (
            name in RULES or name in MOVES or name in LOOKUPS or self._unknown_index(name, args)
        ):
            if torch.Tag.dynamic_output_shape in func.tags and not name.startswith("linalg"):
                raise self.refusal(
                    "gives a shape that depends on the inputs. Use torch.where(condition, a, b)"
                )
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
        result = func(*self._harmless(name, args), **kwargs)
        if isinstance(result, tuple):
            for tensor, nodes in zip(result, lowered, strict=True):
                if nodes is not None:
                    self.shadows.write(tensor, nodes)
        elif lowered is not None:
            self.shadows.write(result, _cast(name, lowered, result))
        return result


def _cast(name: str, nodes: Any, result: Tensor) -> Any:
    if result.is_floating_point() or name not in ("_to_copy", "copy", "add"):
        return nodes
    if result.dtype == torch.bool:
        return each(lambda node: scalar_functions.where(node, 1.0, 0.0), nodes)
    return each(scalar_functions.trunc, nodes)


def _one_hot(index: Tensor, num_classes: int = -1) -> Tensor:
    """Torch's own reads the indices as Python values, to check them."""
    if num_classes < 0:
        raise _refusal("`torch.nn.functional.one_hot` needs num_classes")
    return (index[..., None] == torch.arange(num_classes)).long()


class _Escapes(TorchFunctionMode):
    """Refuse the ways out of torch that the dispatcher never sees: they would freeze a value."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__") and self.tracer.shadows.symbolic(args[0]):
            raise _refusal(
                f"`{name}` leaves torch. Use torch functions, and for a NumPy constant "
                "torch.tensor(array, dtype=torch.float32)"
            )
        listed = name in ("tensor", "as_tensor", "new_tensor") and isinstance(
            args[-1], list | tuple
        )
        if listed and any(map(self.tracer.shadows.symbolic, tree_leaves(args[-1]))):
            raise _refusal(f"`{name}` copies its values out of the computation; use torch.stack")
        if name == "one_hot" and self.tracer.shadows.symbolic(args[0]):
            func = _one_hot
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
        tracer.shadows.write(argument, graph.inputs(name, argument.numel()))
    graph.limit = MAX_NODES
    with torch.no_grad(), _Escapes(tracer), tracer:
        result = function(*arguments)
    graph.limit = math.inf  # gradients add to it
    outputs = list(tracer.shadows.nodes(result.detach()).flat)
    if line := tracer.indexing.misuse(outputs):
        raise TrainError(f"cannot export {line}: {VARYING_SHAPE}")
    return outputs
