"""Each tensor that depends on an input has a shadow: node ids, laid out like its storage.

Views and in-place writes then need no special care.
"""

from typing import Any

import numpy as np
from torch import Tensor

from .graph import Graph, TooLarge

MAX_ENTRIES = 1 << 23  # of one tensor: twice a square matrix of the most states


class Shadows:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        # The tensor is kept so that its address is not used again.
        self._by_address: dict[int, tuple[Tensor, np.ndarray]] = {}

    def symbolic(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self._by_address

    def _constants(self, tensor: Tensor) -> np.ndarray:
        values, places = np.unique(tensor.detach().double().numpy(), return_inverse=True)
        self.graph.expect(len(values))
        ids = np.array([self.graph.constant(value).id for value in values], dtype=np.int64)
        return ids[places.ravel()].reshape(tensor.shape)

    def ids(self, tensor: Tensor) -> np.ndarray:
        if tensor.numel() > MAX_ENTRIES:
            raise TooLarge
        if not self.symbolic(tensor):
            return self._constants(tensor)
        flat = self._by_address[tensor.untyped_storage().data_ptr()][1][tensor.storage_offset() :]
        strides = [stride * flat.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(flat, tensor.shape, strides)

    def nodes(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        keys = self.ids(value).ravel().tolist()
        found = np.fromiter(map(self.graph.nodes.__getitem__, keys), object, len(keys))
        return found.reshape(value.shape)

    def write(self, tensor: Tensor, nodes: Any) -> None:
        if tensor.numel() == 0:
            return
        if not self.symbolic(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = np.zeros(size, np.int64)
            if size > tensor.numel():  # the rest of the storage keeps its constant values
                whole = self._constants(tensor.as_strided((size,), (1,), 0))
            self._by_address[tensor.untyped_storage().data_ptr()] = (tensor, whole)
        ids = np.array([node.id for node in np.asarray(nodes, dtype=object).flat])
        self.ids(tensor)[...] = ids.reshape(tensor.shape)
