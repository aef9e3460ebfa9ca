"""Check one of a problem's functions: that it exports, and its result, batching and gradient."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..errors import TrainError
from ..lowering.graph import Node
from ..lowering.trace import trace
from ..problem import Problem, Variable
from ..problem_file import user_code_errors
from .error_collector import ErrorCollector
from .in_place_writes import WriteRecorder
from .precision import check_precision
from .source_lines import definition_prefix
from .tensor_check import Shape, check_tensor

# Relative and absolute: how far a row's result alone may differ from its result in a batch.
_BATCH_TOLERANCE = 1e-3
_IN_PLACE_ADVICE = (
    "Make a new tensor: x = x + y for x += y, and torch.stack or torch.where for x[...] = y"
)


class FunctionChecker:
    """Runs a problem's functions on example inputs, and adds what is wrong to `errors`.

    Attributes:
        traces: The scalar expressions of each function that can be exported, by its name. A
            function that was checked and is missing here has an error that says why. Further
            failures of that function would only repeat the error, so they are not reported.
    """

    def __init__(self, problem: Problem, errors: ErrorCollector) -> None:
        self.problem = problem
        self.errors = errors
        self.traces: dict[str, list[Node]] = {}
        self._functions: dict[str, Callable[..., Tensor]] = {}

    def check(
        self,
        name: str,
        inputs: dict[str, Tensor],
        shape: Shape,
        variables: Sequence[Variable] = (),
        function: Callable[..., Tensor] | None = None,
    ) -> Tensor | None:
        """Check one function, and return its result if later checks can use that.

        Args:
            name: The function's name in the problem, such as "dynamics".
            inputs: Its arguments in order, by name. Each is (batch, entries), but `dt` is a scalar.
            shape: The shape that the result must have.
            variables: The variables along the result's last axis, for a message to name.
            function: The function, if it is not the problem's member of that name.
        """
        if function is None:
            function = getattr(self.problem, name)
        self._functions[name] = function
        activity = f"{name}()"
        location = definition_prefix(function)
        first_row = {key: value[:1] if value.dim() else value for key, value in inputs.items()}

        # Tracing comes first, since it explains an `if` on a tensor better than torch does.
        with self.errors.catching(activity, location):
            self.traces[name] = trace(function, first_row)
        result = None
        with self.errors.catching(activity, location), torch.no_grad():
            result = self._check_result(name, inputs, shape, variables)
        if result is None:
            return None
        with self.errors.catching(activity, location), torch.no_grad():
            self._check_rows_are_independent(name, first_row, result[:1])
        if name in self.traces:
            with self.errors.catching(activity, location), torch.no_grad():
                check_precision(function, inputs, self.traces[name])
        with self.errors.catching(activity, location):
            self._check_gradient(name, inputs)
        return result.detach()

    def _call_on_copies(self, name: str, inputs: dict[str, Tensor]) -> Tensor:
        """Call a function so that it cannot change the inputs of later checks."""
        return self._functions[name](*(value.clone() for value in inputs.values()))

    def _check_result(
        self, name: str, inputs: dict[str, Tensor], shape: Shape, variables: Sequence[Variable]
    ) -> Tensor | None:
        try:
            result = self._call_on_copies(name, inputs)
        except Exception:
            if name in self.traces:
                raise
            return None  # the trace's error has said why
        return check_tensor(f"the result of {name}()", result, shape, variables)

    def _check_rows_are_independent(
        self, name: str, first_row: dict[str, Tensor], result_in_batch: Tensor
    ) -> None:
        """Require that the first row gives the same result alone as it did in the batch."""
        result_alone = self._call_on_copies(name, first_row)
        same_shape = result_alone.shape == result_in_batch.shape
        agrees = same_shape and result_alone.allclose(
            result_in_batch, rtol=_BATCH_TOLERANCE, atol=_BATCH_TOLERANCE
        )
        if not agrees and name in self.traces:
            raise TrainError(
                f"{name}() mixes the rows of a batch. Reduce with dim=-1, and avoid squeeze()"
            )

    def _check_gradient(self, name: str, inputs: dict[str, Tensor]) -> None:
        """Require a finite gradient, and no in-place write to an argument or to what it needs."""
        # A rollout's reference may follow its state, so training differentiates by every batched
        # argument. The function gets copies, since torch refuses in-place writes to leaves.
        leaves = {
            key: value.clone().requires_grad_(value.dim() > 0) for key, value in inputs.items()
        }
        arguments = {key: leaf.clone() for key, leaf in leaves.items()}
        writes = WriteRecorder()
        try:
            with user_code_errors(f"{name}()"), writes.recording():
                result = self._functions[name](*arguments.values())
        except TrainError as error:
            failed_at, _, torch_message = str(error).partition(": RuntimeError: ")
            if "inplace" in torch_message or "in-place" in torch_message:
                raise TrainError(
                    f"{failed_at}: a write in place breaks the gradient. {_IN_PLACE_ADVICE}"
                ) from None
            if name in self.traces:
                raise
            return  # the trace's error has said why

        reported_lines = self._report_changed_arguments(name, leaves, arguments, writes)
        if not result.requires_grad:
            if name in ("dynamics", "derivative", "cost"):
                raise TrainError(
                    f"{name}() has no gradient by state or control, so nothing can be learnt"
                )
            return

        keys = [key for key in leaves if key in ("state", "control")]
        gradients = torch.autograd.grad(
            result.sum(), [leaves[key] for key in keys], materialize_grads=True
        )
        for line in writes.harmful_lines:
            if line not in reported_lines:
                self.errors.add(
                    f"{line}: this write in place spoils a value that the gradient of {name}() "
                    f"needs. {_IN_PLACE_ADVICE}"
                )
        if writes.harmful_lines:
            return  # the gradients were computed from overwritten values
        for key, gradient in zip(keys, gradients, strict=True):
            variables = self.problem.states if key == "state" else self.problem.controls
            check_tensor(f"the gradient of {name}() by {key}", gradient, gradient.shape, variables)

    def _report_changed_arguments(
        self,
        name: str,
        originals: dict[str, Tensor],
        arguments: dict[str, Tensor],
        writes: WriteRecorder,
    ) -> set[str]:
        """Add an error for each line that has changed an argument, and return those lines."""
        argument_by_line = {}
        for key, argument in arguments.items():
            if not argument.equal(originals[key]):
                argument_by_line[writes.first_write_line(argument)] = key
        for line, key in argument_by_line.items():
            self.errors.add(f"{line}: {name}() changes its argument {key}. Work on {key}.clone()")
        return set(argument_by_line)
