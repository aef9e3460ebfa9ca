"""Refuse a function whose result depends on float64, since generated code computes in float32."""

import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import TrainError
from ..lowering.graph import Node, required_nodes, without_surrogates
from ..lowering.primitives import PRIMITIVES
from ..lowering.user_frames import user_line

_TOLERANCE = 1e-4  # relative and absolute: well above what float32 loses in a sound formula


class _Float64Finder(TorchFunctionMode):
    """Notes in `line` where the user's code first gets a float64 tensor."""

    line = ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self.line and isinstance(result, Tensor) and result.dtype == torch.float64:
            callers = traceback.extract_stack()[:-1]
            self.line = user_line(callers)
        return result


def check_precision(
    function: Callable[..., Tensor], inputs: Mapping[str, Tensor], outputs: Sequence[Node]
) -> None:
    """If `function` uses float64, require that its traced `outputs` give the same in float32."""
    finder = _Float64Finder()
    with finder:
        result = function(*(value.clone() for value in inputs.values()))
    if not finder.line:
        return
    expected = result.detach().reshape(len(result), -1).numpy()
    for column, value in zip(expected.T, _evaluate(outputs, inputs), strict=True):
        if not np.allclose(value, column, rtol=_TOLERANCE, atol=_TOLERANCE):
            raise TrainError(
                f"cannot export {finder.line}: the result depends on float64, but generated code "
                "computes in float32. Subtract large offsets before they reach the problem"
            )


def _evaluate(outputs: Sequence[Node], inputs: Mapping[str, Tensor]) -> list[np.ndarray]:
    """Return each output's float32 value for every row of the inputs."""
    outputs = without_surrogates(outputs)
    rows = {name: torch.atleast_2d(value.detach()).flatten(1) for name, value in inputs.items()}
    values: dict[Node, Any] = {}
    for node in required_nodes(outputs):
        args = [values[arg] for arg in node.args]
        if node.value is not None:
            values[node] = np.float32(node.value)
        elif node.op == "input":
            values[node] = rows[node.array][:, node.position].numpy()
        elif node.cells is not None:
            cells = node.cells.values
            values[node] = cells[np.nan_to_num(args[0]).clip(0, len(cells) - 1).astype(int)]
        else:
            with np.errstate(all="ignore"):
                values[node] = PRIMITIVES[node.op](*args)
    return [values[node] for node in outputs]
