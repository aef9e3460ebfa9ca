"""Run a problem's functions on a GPU, although they were written with tensors on the CPU."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

# These calls read a tensor's values into Python or choose its device, so they are left alone.
_UNTOUCHED_CALLS = frozenset(
    "item tolist __bool__ __int__ __float__ __index__ __repr__ __format__ cpu".split()
)
_NUMPY_CALLS = frozenset(["numpy", "__array__"])  # these work only on the CPU


def on_device(device: str | torch.device) -> AbstractContextManager[Any]:
    """Return a context in which torch computes on `device`, wherever its arguments are.

    A tensor on the CPU, such as a module's constant, is copied once for each context. A new tensor
    is made as usual and then moved, so a seed draws the same numbers on every device. For "cpu" the
    context does nothing.
    """
    device = torch.device(device)
    return nullcontext() if device.type == "cpu" else _MoveToDevice(device)


class _Copy(NamedTuple):
    """A CPU tensor's copy on the device."""

    tensor: Tensor
    version: int  # torch's count of the writes to the original, when it was copied


class _MoveToDevice(TorchFunctionMode):
    """Moves the arguments and the results of each torch call from the CPU to a device.

    Moving the results lets a function write into a tensor that it has made, as with `torch.zeros`.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device
        self._copies = WeakIdKeyDictionary()  # a `_Copy` for each original that is still alive

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name in _UNTOUCHED_CALLS:
            return func(*args, **kwargs)
        if name in _NUMPY_CALLS:
            return func(args[0].cpu(), *args[1:], **kwargs)
        args, kwargs = tree_map_only(Tensor, self._move_once, (args, kwargs))
        result = func(*args, **kwargs)
        return self._move(result) if isinstance(result, Tensor) else result

    def _move(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._device) if tensor.is_cpu else tensor

    def _move_once(self, tensor: Tensor) -> Tensor:
        """Move a tensor, or return its earlier copy if it has not been written to since."""
        # A copy that has a gradient belongs to one graph, and cannot be kept.
        if not tensor.is_cpu or tensor.requires_grad:
            return self._move(tensor)
        version = tensor._version  # noqa: SLF001 (torch has no public name for it)
        copy = self._copies.get(tensor)
        if copy is None or copy.version != version:
            copy = _Copy(self._move(tensor), version)
            self._copies[tensor] = copy
        return copy.tensor
