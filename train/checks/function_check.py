"""Try one of a problem's functions: its shape, values and gradient, and that it can be exported."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..errors import TrainError
from ..lowering.graph import Node
from ..lowering.trace import trace
from ..problem import Problem, Variable
from ..problem_file import blaming
from .source_lines import Writes
from .warnings import place

BATCH = 37  # unlike any likely width, so that a swapped axis shows
NEW_TENSOR = (
    "Make a new tensor: x = x + y for x += y, and torch.stack or torch.where for x[...] = y"
)


def checked(
    what: str, value: Any, shape: Sequence[int | None], names: Sequence[Variable]
) -> Tensor:
    wanted = str(tuple("batch" if size == BATCH else size or "any" for size in shape)).replace(
        "'", ""
    )
    if not isinstance(value, Tensor):
        raise TrainError(f"{what} must be a tensor of shape {wanted}, not {type(value).__name__}")
    sizes = zip(shape, value.shape, strict=False)
    if value.dim() != len(shape) or any(size not in (None, found) for size, found in sizes):
        raise TrainError(
            f"{what} has shape {tuple(value.shape)} for a batch of {BATCH}, not {wanted}"
        )
    if value.dtype != torch.float32:
        raise TrainError(f"{what} is {value.dtype}, not float32: convert constants with .float()")
    for index in (~value.isfinite()).nonzero()[:1].tolist():
        entry = f" for {names[index[-1]].name!r}" if names else ""
        raise TrainError(
            f"{what} is not finite{entry}. Look for a division by zero, or a square root or "
            "logarithm of zero or less"
        )
    return value


class Trial:
    """Runs a problem's functions, and keeps every error that it meets."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.errors: list[str] = []
        self.graphs: dict[str, list[Node]] = {}

    @contextmanager
    def noting(self, what: str, where: str = "") -> Iterator[None]:
        """An error ends the block, and not the check. `where` is for one that names no line."""
        try:
            with blaming(what):
                yield
        except TrainError as error:
            text = str(error) if ", line " in str(error) else f"{where}{error}"
            if text not in self.errors:
                self.errors.append(text)

    def function(
        self,
        name: str,
        inputs: dict[str, Tensor],
        shape: Sequence[int | None],
        names: Sequence[Variable] = (),
    ) -> Tensor | None:
        """The result, if later checks can use it."""
        function: Callable[..., Tensor] = getattr(self.problem, name)
        what = f"{name}()"
        where = place(function)
        result = None
        first = {key: value[:1] if value.dim() else value for key, value in inputs.items()}
        with self.noting(what, where):  # first, since it best explains an `if` on a tensor
            self.graphs[name] = trace(function, first)
        with self.noting(what, where), torch.no_grad():
            try:
                found = function(*(value.clone() for value in inputs.values()))
            except Exception:
                if name in self.graphs:
                    raise
                return None  # the trace has said why
            result = checked(f"the result of {what}", found, shape, names)
        if result is None:
            return None
        with self.noting(what, where), torch.no_grad():
            alone = function(*(value.clone() for value in first.values()))
            mixed = alone.shape != result[:1].shape or not alone.allclose(result[:1], 1e-3, 1e-3)
            if mixed and name in self.graphs:
                raise TrainError(
                    f"{what} mixes the rows of a batch. Reduce with dim=-1, and avoid squeeze()"
                )
        with self.noting(what, where):
            self._gradient(name, inputs)
        return result.detach()

    def _gradient(self, name: str, inputs: dict[str, Tensor]) -> None:
        # A rollout's reference may follow its state, so training differentiates by all of them.
        leaves = {
            key: value.clone().requires_grad_(value.dim() > 0) for key, value in inputs.items()
        }
        copies = {key: leaf.clone() for key, leaf in leaves.items()}
        writes = Writes()
        try:
            with blaming(f"{name}()"), writes.recording():
                result = getattr(self.problem, name)(*copies.values())
        except TrainError as error:
            start, _, reason = str(error).partition(": RuntimeError: ")
            if "inplace" not in reason and "in-place" not in reason:
                if name not in self.graphs:
                    return  # the trace has said why
                raise
            raise TrainError(
                f"{start}: a write in place breaks the gradient. {NEW_TENSOR}"
            ) from None
        changed = {
            writes.line(copy): key for key, copy in copies.items() if not copy.equal(leaves[key])
        }
        for line, key in changed.items():
            self.errors.append(
                f"{line}: {name}() changes its argument {key}. Work on {key}.clone()"
            )
        if not result.requires_grad:
            if name in ("dynamics", "cost"):
                raise TrainError(
                    f"{name}() has no gradient by state or control, so nothing can be learnt"
                )
            return
        wanted = [key for key in leaves if key in ("state", "control")]
        found = torch.autograd.grad(
            result.sum(), [leaves[key] for key in wanted], materialize_grads=True
        )
        self.errors += [
            f"{line}: this write in place spoils a value that the gradient of {name}() needs. "
            f"{NEW_TENSOR}"
            for line in writes.harmful
            if line not in changed
        ]
        for key, gradient in zip(wanted, found, strict=True) if not writes.harmful else ():
            variables = getattr(self.problem, f"{key}s")
            checked(f"the gradient of {name}() by {key}", gradient, gradient.shape, variables)
