"""Find the in-place writes of a user's function that break its gradient.

Autograd saves tensors in the forward pass for use in the backward pass. If one is overwritten in
between, torch raises an error only in the backward pass, far from the line at fault. The recorder
here knows the line of every write, so it can name it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .source_lines import current_line


def storage_address(tensor: Tensor) -> int:
    """Return the address of a tensor's memory, which is the same for all of its views."""
    return tensor.untyped_storage().data_ptr()


class _Write(NamedTuple):
    target: Tensor
    line: str


class _SavedTensor(NamedTuple):
    tensor: Tensor
    earlier_writes: int  # how many writes had been recorded when autograd saved it


class WriteRecorder(TorchDispatchMode):
    """Records each in-place write that torch runs, with the user's line.

    Attributes:
        harmful_lines: The lines that overwrote a tensor which the backward pass then read.
    """

    def __init__(self) -> None:
        super().__init__()
        self.harmful_lines: list[str] = []
        self._writes: list[_Write] = []

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record a forward pass. Its backward pass then fills `harmful_lines` and doesn't raise."""
        with torch.autograd.graph.saved_tensors_hooks(self._on_save, self._on_load), self:
            yield

    def first_write_line(self, tensor: Tensor, skip: int = 0) -> str:
        """Return the line of the first write to the memory of `tensor`, or "" if there was none.

        The first `skip` of all the recorded writes are ignored.
        """
        for write in self._writes[skip:]:
            if storage_address(write.target) == storage_address(tensor):
                return write.line
        return ""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        in_place = func.overloadpacket.__name__.endswith("_")  # as in add_
        target = args[0] if in_place else kwargs.get("out")
        if isinstance(target, Tensor) and target.numel() > 0:
            self._writes.append(_Write(target, current_line()))
        return func(*args, **kwargs)

    def _on_save(self, tensor: Tensor) -> _SavedTensor:
        return _SavedTensor(tensor, len(self._writes))

    def _on_load(self, saved: _SavedTensor) -> Tensor:
        line = self.first_write_line(saved.tensor, skip=saved.earlier_writes)
        if line and line not in self.harmful_lines:
            self.harmful_lines.append(line)
        return saved.tensor
