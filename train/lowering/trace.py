"""Run a torch function once, and record what it computes as scalar expressions.

The function really runs, on example inputs, so the user's line is on the stack when an operator
turns out to be unsupported. Two of torch's hooks watch it. `Tracer` sees each low-level operator
and lowers it: it rewrites the operator as one scalar expression for each entry of its result.
`_CallGuard` sees each call as the user wrote it.
"""

import inspect
import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ..errors import TrainError
from ..table import Table
from .graph import Graph, GraphTooLarge, Node
from .ops.boolean_masks import VARYING_SHAPE_MESSAGE
from .tracer import Tracer
from .user_frames import export_error

MAX_NODES = 500_000  # scalar operations in one traced function
_GRADIENT_ADVICE = "For the value of a with the gradient of b, write b + (a - b).detach()"
# The calls that return the same values with no gradient. The last is the property `.data`.
_DETACHING = (
    torch.detach,
    torch.detach_,
    Tensor.detach,
    Tensor.detach_,
    inspect.getattr_static(Tensor, "data").__get__,
)


def trace(
    function: Callable[..., Tensor], examples: Mapping[str, Tensor], live: Sequence[Table] = ()
) -> list[Node]:
    """Return the flattened result of `function` as scalar expressions.

    Args:
        function: A torch function that does not branch on the values of its arguments.
        examples: An example of each argument, in order. Each becomes an input array of the graph,
            named by its key.
        live: The tables that the robot can replace, which are read at run time. Any other table is
            taken as constant. A table is an array that the problem reads by position, such as a
            path or a costmap.

    Raises:
        TrainError: The function does something that generated code cannot. The message names the
            user's line.
    """
    graph = Graph()
    tracer = Tracer(graph, live)
    arguments = [example.detach().cpu().clone() for example in examples.values()]
    for name, argument in zip(examples, arguments, strict=True):
        tracer.tensors.write(argument, graph.inputs(name, argument.numel()))

    graph.max_nodes = MAX_NODES
    # Whatever the caller's mode, gradients are off only where the function turns them off.
    with torch.enable_grad(), _CallGuard(tracer), tracer:
        result = function(*arguments)
    graph.max_nodes = math.inf  # the gradients, which are added later, do not count

    outputs = list(tracer.tensors.read(result).flat)
    misused_line = tracer.masks.find_misuse(outputs)
    if misused_line:
        raise TrainError(f"cannot export {misused_line}: {VARYING_SHAPE_MESSAGE}")
    return outputs


class _CallGuard(TorchFunctionMode):
    """Refuses the calls that take values out of a tensor without running an operator.

    The tracer would not see them, and the example's values would end up in the generated code as
    constants. The guard also tells the tracer which function the user called, for its messages.
    """

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        self._refuse_untraceable(name, args)
        if name == "one_hot" and self._tracer.tensors.is_symbolic(args[0]):
            func = _one_hot
        self._tracer.user_call = func
        self._tracer.grad_enabled = torch.is_grad_enabled()
        try:
            result = func(*args, **(kwargs or {}))
        except GraphTooLarge:
            raise self._tracer.call_error(
                f"makes the problem too large: the limit is {MAX_NODES:,} scalar operations"
            ) from None
        if func in _DETACHING and self._tracer.tensors.is_symbolic(result):
            self._tracer.tensors.mark_detached(result)
        return result

    def _refuse_untraceable(self, name: str, args: Sequence[Any]) -> None:
        is_symbolic = self._tracer.tensors.is_symbolic
        if name in ("numpy", "tolist", "__array__") and is_symbolic(args[0]):
            raise export_error(
                f"`{name}` leaves torch. Use torch functions, and for a NumPy constant "
                "torch.tensor(array, dtype=torch.float32)"
            )
        if name == "register_hook" and is_symbolic(args[0]):
            raise export_error(f"generated code cannot run a gradient hook. {_GRADIENT_ADVICE}")
        if _in_custom_function() and any(map(is_symbolic, tree_leaves(args))):
            raise export_error(
                "generated code cannot run the `backward` of a torch.autograd.Function. "
                + _GRADIENT_ADVICE
            )
        makes_tensor = name in ("tensor", "as_tensor", "new_tensor")
        from_list = makes_tensor and isinstance(args[-1], list | tuple)
        if from_list and any(map(is_symbolic, tree_leaves(args[-1]))):
            raise export_error(
                f"`{name}` copies its values out of the computation; use torch.stack"
            )


def _in_custom_function() -> bool:
    """Return whether the `forward` of a `torch.autograd.Function` is running."""
    if torch.is_grad_enabled():
        return False  # torch turns gradients off there, so most calls need no look at the stack
    apply_code = vars(torch.autograd.Function)["apply"].__func__.__code__
    return any(frame.f_code is apply_code for frame, _ in traceback.walk_stack(None))


def _one_hot(index: Tensor, num_classes: int = -1) -> Tensor:
    """Replace torch's `one_hot`, which reads the indices as Python values to check them."""
    if num_classes < 0:
        raise export_error("`torch.nn.functional.one_hot` needs num_classes")
    return (index[..., None] == torch.arange(num_classes)).long()
