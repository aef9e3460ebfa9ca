"""Watch the operators that a user's function runs, and know each one's line."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..lowering.trace import user_line

_TRAIN = Path(__file__).parents[1]
# The built-in systems' folders are left out: their lines are a problem's own.
_OUR_FOLDERS = {_TRAIN, *(_TRAIN / name for name in ("checks", "evaluation", "lookahead", "optim"))}


def line_of(frames: list[traceback.FrameSummary]) -> str:
    """The innermost line that is the problem's own."""
    return user_line([frame for frame in frames if Path(frame.filename).parent not in _OUR_FOLDERS])


def current_line() -> str:
    return line_of(traceback.extract_stack())


def storage(tensor: Tensor) -> int:
    """The same for a tensor and its views."""
    return tensor.untyped_storage().data_ptr()


class Writes(TorchDispatchMode):
    """Records writes in place, and those that spoil a value that the backward pass then reads."""

    def __init__(self) -> None:
        super().__init__()
        self._writes: list[tuple[Tensor, str]] = []
        self.harmful: list[str] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        in_place = func.overloadpacket.__name__.endswith("_")
        target = args[0] if in_place else kwargs.get("out")
        if isinstance(target, Tensor) and target.numel():
            self._writes.append((target, current_line()))
        return func(*args, **kwargs)

    def line(self, tensor: Tensor, since: int = 0) -> str:
        """Of the first write to `tensor` or to a view of the same memory, if there was one."""
        lines = (line for to, line in self._writes[since:] if storage(to) == storage(tensor))
        return next(lines, "")

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Around the forward pass. The backward pass then fills `harmful`, and does not raise."""

        def save(tensor: Tensor) -> tuple[Tensor, int]:
            return tensor, len(self._writes)

        def load(saved: tuple[Tensor, int]) -> Tensor:
            line = self.line(*saved)
            if line and line not in self.harmful:
                self.harmful.append(line)
            return saved[0]

        with torch.autograd.graph.saved_tensors_hooks(save, load), self:
            yield
