"""Find the terms of a cost that change only in steps, and so have no gradient.

Every tensor is marked with whether it varies smoothly with the state or control, and with the steps
that it carries. A step that reaches the result is a flat term. It is forgiven on the way if it only
gates or selects something smooth, or shifts an error that is then squared, as wrapping does.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..table import Table
from .source_lines import current_line, storage

ROUNDING = {"floor", "ceil", "round", "trunc", "sign", "sgn", "floor_divide", "heaviside"}
PRODUCTS = {"mul", "div", "mm", "bmm", "mv", "dot"}
SUMS = {"add", "sub", "rsub", "stack", "cat", "copy"}
# These turn an error into a cost, so a step in the error moves a slope and is not a term itself.
MEASURES = {"pow", "abs", "sin", "cos", "linalg_vector_norm", "hypot", "atan2", "amin", "min"}
MEASURES |= {"mse_loss", "huber_loss", "smooth_l1_loss"}
PENALTY = 10  # a constant that replaces values this many times smaller is a penalty, not a clamp


class FlatTerm(NamedTuple):
    cause: str  # "comparison", "table" or a rounding operator's name
    line: str  # where the step is made
    used: str = ""  # where a mask becomes a number


class _Mark(NamedTuple):
    smooth: bool = False
    steps: frozenset[FlatTerm] = frozenset()


def _interpolating() -> bool | None:
    """None outside `Table.at`."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not Table.at.__code__:
        frame = frame.f_back
    return bool(frame.f_locals["interpolate"]) if frame else None


def _jumps(name: str, args: Sequence[Any]) -> bool:
    """Whether a mask's choice only adds a constant to a value, or puts a penalty in its place."""
    if name == "where":
        one, other = args[1:3]
    elif name == "masked_fill":
        one = args[0]
        other = torch.as_tensor(args[2])
    elif name == "index_put" and all(index is not None for index in args[1]):
        one = args[0][tuple(args[1])]
        other = args[2]
    else:
        return False
    change = (one.double() - other.double()).flatten()
    if len(change) < 2:
        return False
    if change[0] != 0 and torch.allclose(change, change[0], 1e-3, 0):
        return True
    pairs = (one, other), (other, one)
    return any(a.min() == a.max() and a.min() > PENALTY * b.abs().max() > 0 for a, b in pairs)


class _Marker(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        # The tensor is kept so that its address is not used again.
        self._marks: dict[int, tuple[Tensor, _Mark]] = {}

    def mark(self, tensor: Tensor) -> _Mark:
        return self._marks.get(storage(tensor), (tensor, _Mark()))[1]

    def put(self, tensor: Tensor, mark: _Mark) -> None:
        if not tensor.numel():
            return
        if tensor.numel() * tensor.element_size() < tensor.untyped_storage().nbytes():
            rest = self.mark(tensor)  # a write to a part
            mark = _Mark(mark.smooth or rest.smooth, mark.steps | rest.steps)
        self._marks[storage(tensor)] = tensor, mark

    def _carried(self, name: str, inputs: list[Tensor], jumps: bool) -> frozenset[FlatTerm]:
        """The steps that a floating-point result takes over from `inputs`."""
        marks = [self.mark(tensor) for tensor in inputs]
        steps = set[FlatTerm]()
        for index, (tensor, mark) in enumerate(zip(inputs, marks, strict=True)):
            beside_smooth = any(other.smooth for other in marks[:index] + marks[index + 1 :])
            if (name in PRODUCTS and beside_smooth) or (name in MEASURES and mark.smooth):
                continue
            if tensor.is_floating_point():
                steps |= mark.steps
            elif mark.steps and (not beside_smooth or name in SUMS or jumps):
                steps |= {step._replace(used=current_line()) for step in mark.steps}
        return frozenset(steps)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        inputs = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        marks = [self.mark(tensor) for tensor in inputs]
        shape_only = name.endswith("_like") or name.startswith("new_")
        if func.is_view or shape_only or all(mark == _Mark() for mark in marks):
            return func(*args, **kwargs)
        jumps = _jumps(name, args)
        smooth = any(mark.smooth for mark in marks)
        result = func(*args, **kwargs)
        interpolating = _interpolating()
        nearest = interpolating is False or (name.startswith("grid_sampler") and args[2] == 1)
        rounds = name in ROUNDING or kwargs.get("rounding_mode") is not None
        inherited = frozenset[FlatTerm]().union(*(mark.steps for mark in marks))
        for tensor in (value for value in tree_leaves(result) if isinstance(value, Tensor)):
            if interpolating:
                mark = _Mark(smooth, frozenset() if smooth else inherited)
            elif smooth and (nearest or rounds or not tensor.is_floating_point()):
                whole = name if rounds else "a whole number"
                cause = "comparison" if tensor.dtype == torch.bool else whole
                step = FlatTerm("table" if nearest else cause, current_line())
                mark = _Mark(False, frozenset([step]))
            elif tensor.is_floating_point():
                mark = _Mark(smooth, self._carried(name, inputs, jumps))
            else:
                mark = _Mark(False, inherited)
            self.put(tensor, mark)
        return result


def flat_terms(cost: Callable[..., Tensor], inputs: dict[str, Tensor]) -> list[FlatTerm]:
    """One for each line that makes such a term."""
    marker = _Marker()
    copies = {key: value.detach().clone() for key, value in inputs.items()}
    for key in ("state", "control"):
        marker.put(copies[key], _Mark(smooth=True))
    with torch.no_grad(), marker:
        result = cost(*copies.values())
    steps = marker.mark(result).steps if isinstance(result, Tensor) else ()
    return list({step.line: step for step in sorted(steps)}.values())
