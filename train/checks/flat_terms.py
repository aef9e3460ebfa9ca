"""Find the flat terms of a cost: those that change only in steps, and so have no gradient.

An example is `100 * (distance < radius)`. Training follows gradients, so it cannot learn from it.

The cost is run once while each of torch's operators is watched. Every tensor is marked with whether
it varies smoothly with the state or the control, and with the steps that it carries. A comparison,
a rounding or a table's nearest cell turns a smooth value into a step, and a step that reaches the
result is a flat term. On the way, a step is dropped in two cases:

- It only gates or selects something smooth, as in `(x > 1) * (x - 1) ** 2`.
- It shifts an error that is then measured, as the wrapping of an angle does before it is squared.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..table import Table
from .in_place_writes import storage_address
from .source_lines import current_line

# Kinds of operator, by torch's names for them.
_ROUNDINGS = {"floor", "ceil", "round", "trunc", "sign", "sgn", "floor_divide", "heaviside"}
_PRODUCTS = {"mul", "div", "mm", "bmm", "mv", "dot"}
_SUMS = {"add", "sub", "rsub", "stack", "cat", "copy"}  # each input stays a term of the result
# These turn an error into a cost, so a step in the error moves a slope and is not a term itself.
_ERROR_MEASURES = {
    "pow",
    "abs",
    "sin",
    "cos",
    "linalg_vector_norm",
    "hypot",
    "atan2",
    "amin",
    "min",
    "mse_loss",
    "huber_loss",
    "smooth_l1_loss",
}
# A constant that replaces values this many times smaller than itself is a penalty, and not a clamp.
_PENALTY_RATIO = 10
_OFFSET_TOLERANCE = 1e-3  # relative; differences that agree this well are one constant offset
_GRID_SAMPLE_NEAREST = 1  # torch's number for mode="nearest"


class FlatTerm(NamedTuple):
    """A step in a cost, and where it comes from."""

    cause: str  # "comparison", "table", "a whole number" or a rounding operator's name
    line: str  # where the step is made
    use_line: str = ""  # where a mask or an integer becomes a float, if the step is one of those


class _Mark(NamedTuple):
    """How a tensor depends on the state and the control."""

    smooth: bool = False  # whether some part of it has a gradient with respect to them
    steps: frozenset[FlatTerm] = frozenset()


_INDEPENDENT = _Mark()  # the mark of a tensor that depends on neither


class _MarkedStorage(NamedTuple):
    tensor: Tensor  # held so that torch does not give its address to another tensor
    mark: _Mark


class _Call(NamedTuple):
    """One call of an operator, as far as the marks of its results depend on it."""

    name: str
    inputs: list[Tensor]
    rounds: bool
    selects_jump: bool  # see `_selects_jump`
    in_interpolated_table: bool  # whether it is a part of an interpolated `Table.at`
    reads_nearest_cell: bool  # whether it is a table or grid lookup without interpolation


def find_flat_terms(cost: Callable[..., Tensor], inputs: dict[str, Tensor]) -> list[FlatTerm]:
    """Return one flat term for each line of `cost` that makes any.

    `inputs` holds the cost's arguments in order, by name, each (batch, entries).
    """
    marker = _StepMarker()
    arguments = {name: value.detach().clone() for name, value in inputs.items()}
    for name in ("state", "control"):
        marker.set_mark(arguments[name], _Mark(smooth=True))
    with torch.no_grad(), marker:
        result = cost(*arguments.values())
    if not isinstance(result, Tensor):
        return []
    term_by_line = {step.line: step for step in sorted(marker.mark_of(result).steps)}
    return list(term_by_line.values())


class _StepMarker(TorchDispatchMode):
    """A context in which the results of each torch operator are marked from its inputs' marks.

    A mark belongs to a tensor's memory, so all the views of a tensor share it.
    """

    def __init__(self) -> None:
        super().__init__()
        self._storages: dict[int, _MarkedStorage] = {}  # by address

    def mark_of(self, tensor: Tensor) -> _Mark:
        storage = self._storages.get(storage_address(tensor))
        return _INDEPENDENT if storage is None else storage.mark

    def set_mark(self, tensor: Tensor, mark: _Mark) -> None:
        """Mark a tensor. If it is only a part of its memory, the old mark is kept as well."""
        if tensor.numel() == 0:
            return
        is_part = tensor.numel() * tensor.element_size() < tensor.untyped_storage().nbytes()
        if is_part:
            old = self.mark_of(tensor)
            mark = _Mark(mark.smooth or old.smooth, mark.steps | old.steps)
        self._storages[storage_address(tensor)] = _MarkedStorage(tensor, mark)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        inputs = _tensors_in((args, kwargs))
        input_marks = [self.mark_of(tensor) for tensor in inputs]
        uses_only_shape = name.endswith("_like") or name.startswith("new_")
        is_independent = all(mark == _INDEPENDENT for mark in input_marks)
        if func.is_view or uses_only_shape or is_independent:
            return func(*args, **kwargs)

        interpolate = _table_interpolation()
        samples_nearest = name.startswith("grid_sampler") and args[2] == _GRID_SAMPLE_NEAREST
        call = _Call(
            name=name,
            inputs=inputs,
            rounds=name in _ROUNDINGS or kwargs.get("rounding_mode") is not None,
            selects_jump=_selects_jump(name, args),  # before an in-place operator changes `args`
            in_interpolated_table=interpolate is True,
            reads_nearest_cell=interpolate is False or samples_nearest,
        )
        result = func(*args, **kwargs)
        for tensor in _tensors_in(result):
            self.set_mark(tensor, self._result_mark(call, input_marks, tensor))
        return result

    def _result_mark(self, call: _Call, input_marks: Sequence[_Mark], result: Tensor) -> _Mark:
        smooth_input = any(mark.smooth for mark in input_marks)
        input_steps = frozenset[FlatTerm]().union(*(mark.steps for mark in input_marks))
        if call.in_interpolated_table:
            # The table rounds on the way, but its result is as smooth as the position is.
            return _Mark(smooth=True) if smooth_input else _Mark(steps=input_steps)

        is_discrete = call.reads_nearest_cell or call.rounds or not result.is_floating_point()
        if smooth_input and is_discrete:
            new_step = FlatTerm(_step_cause(call, result), current_line())
            return _Mark(steps=frozenset([new_step]))
        if result.is_floating_point():
            return _Mark(smooth_input, self._surviving_steps(call))
        return _Mark(steps=input_steps)

    def _surviving_steps(self, call: _Call) -> frozenset[FlatTerm]:
        """Return the steps that a floating-point result takes over from the call's inputs."""
        marks = [self.mark_of(tensor) for tensor in call.inputs]
        steps = set[FlatTerm]()
        for index, (tensor, mark) in enumerate(zip(call.inputs, marks, strict=True)):
            other_marks = marks[:index] + marks[index + 1 :]
            beside_smooth = any(other.smooth for other in other_marks)
            gates_smooth_value = call.name in _PRODUCTS and beside_smooth
            shifts_error = call.name in _ERROR_MEASURES and mark.smooth
            if gates_smooth_value or shifts_error or not mark.steps:
                continue
            if tensor.is_floating_point():
                steps |= mark.steps
                continue
            # The input is a mask or an index. It is harmless if it only selects smooth values.
            becomes_term = not beside_smooth or call.name in _SUMS or call.selects_jump
            if becomes_term:
                use_line = current_line()
                steps |= {FlatTerm(step.cause, step.line, use_line) for step in mark.steps}
        return frozenset(steps)


def _tensors_in(nested: Any) -> list[Tensor]:
    return [value for value in tree_leaves(nested) if isinstance(value, Tensor)]


def _step_cause(call: _Call, result: Tensor) -> str:
    if call.reads_nearest_cell:
        return "table"
    if result.dtype == torch.bool:
        return "comparison"
    return call.name if call.rounds else "a whole number"


def _table_interpolation() -> bool | None:
    """Return the `interpolate` argument of the `Table.at` that is running, or None if none is."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is Table.at.__code__:
            return bool(frame.f_locals["interpolate"])
        frame = frame.f_back
    return None


def _selects_jump(name: str, args: Sequence[Any]) -> bool:
    """Return whether an operator chooses by a mask between values that are a jump apart.

    That is so if one choice is the other plus a constant, as in `where(hit, cost + 50, cost)`, or
    is a large constant, as in `where(hit, 1e4, cost)`. It is judged from the batch's values.
    """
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
    differences = (one.double() - other.double()).flatten()
    if len(differences) < 2:
        return False
    offset = differences[0]
    if offset != 0 and torch.allclose(differences, offset, rtol=_OFFSET_TOLERANCE, atol=0):
        return True
    return _is_penalty(one, replaced=other) or _is_penalty(other, replaced=one)


def _is_penalty(values: Tensor, replaced: Tensor) -> bool:
    """Return whether `values` are one constant, far above `replaced`, which are not all zero."""
    is_constant = values.min() == values.max()
    return bool(is_constant and values.min() > _PENALTY_RATIO * replaced.abs().max() > 0)
