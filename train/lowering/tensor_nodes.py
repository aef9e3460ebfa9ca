"""Keep track of which scalar expression each entry of a tensor holds during a trace.

A tensor is called symbolic if it depends on the traced inputs. Its storage then has a companion
array of node ids with the same layout. A view of the tensor is the same view of that array, so
views and in-place writes need no rules of their own. Any other tensor is a constant.

A detached view, such as `x.detach()`, shares its values with `x` but passes no gradient to it.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .graph import Graph, GraphTooLarge, Node

# The most entries in one tensor: twice a square matrix of the 2048 states that are allowed.
MAX_ENTRIES = 1 << 23


class _Storage(NamedTuple):
    tensor: Tensor  # held so that torch does not give its address to another tensor
    ids: np.ndarray  # flat: the node id of each element of the storage


def _address(tensor: Tensor) -> int:
    """Return the address of a tensor's storage, which all of its views share."""
    return tensor.untyped_storage().data_ptr()


class TensorNodes:
    """Maps the entries of tensors to the nodes of one graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._storages: dict[int, _Storage] = {}  # by address
        self._detached_views: dict[int, Tensor] = {}  # by `id`, and held so that it stays theirs

    def is_symbolic(self, value: Any) -> bool:
        """Return whether `value` is a tensor that depends on the traced inputs."""
        return isinstance(value, Tensor) and _address(value) in self._storages

    def mark_detached(self, view: Tensor) -> None:
        """Record that no gradient passes through this view of a symbolic tensor."""
        self._detached_views[id(view)] = view

    def is_detached(self, value: Any) -> bool:
        return id(value) in self._detached_views

    def ids(self, tensor: Tensor) -> np.ndarray:
        """Return each entry's node id, in the tensor's shape."""
        ids = self._stored_ids(tensor)
        if not self.is_detached(tensor):
            return ids
        detached = [self.graph.nodes[node_id].detach().id for node_id in ids.flat]
        return np.array(detached, dtype=np.int64).reshape(ids.shape)

    def _stored_ids(self, tensor: Tensor) -> np.ndarray:
        """Return the ids that a tensor's storage holds: a view, if the tensor is symbolic."""
        if tensor.numel() > MAX_ENTRIES:
            raise GraphTooLarge
        if not self.is_symbolic(tensor):
            return self._constant_ids(tensor)
        storage_ids = self._storages[_address(tensor)].ids
        from_first_entry = storage_ids[tensor.storage_offset() :]
        byte_strides = [stride * storage_ids.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(from_first_entry, tensor.shape, byte_strides)

    def read(self, value: Any) -> Any:
        """Return a tensor as a NumPy array of nodes of the same shape, and anything else as is."""
        if not isinstance(value, Tensor):
            return value
        ids = self.ids(value).ravel().tolist()
        nodes = np.fromiter(map(self.graph.nodes.__getitem__, ids), dtype=object, count=len(ids))
        return nodes.reshape(value.shape)

    def write(self, tensor: Tensor, nodes: Any) -> None:
        """Record that `tensor` now holds `nodes`: one for each entry, in row-major order."""
        if tensor.numel() == 0:
            return
        if not self.is_symbolic(tensor):
            self._make_symbolic(tensor)
        ids = np.array([node.id for node in np.asarray(nodes, dtype=object).flat])
        self._stored_ids(tensor)[...] = ids.reshape(tensor.shape)

    def write_values(self, tensor: Tensor, nodes: Any) -> None:
        """Write as torch does under `no_grad`: each entry keeps the gradient that it had."""
        values = np.asarray(nodes, dtype=object).ravel()
        if self.is_symbolic(tensor):
            proxies = [self.graph.nodes[node_id] for node_id in self._stored_ids(tensor).flat]
        else:
            proxies = [self.graph.zero] * len(values)
        self.write(tensor, list(map(Node.with_gradient_of, values, proxies)))

    def _make_symbolic(self, tensor: Tensor) -> None:
        """Give the tensor's storage its array of ids."""
        storage_size = tensor.untyped_storage().nbytes() // tensor.element_size()
        if storage_size > tensor.numel():
            # The tensor is a part of its storage, and the rest keeps its constant values.
            whole_storage = tensor.as_strided((storage_size,), (1,), 0)
            ids = self._constant_ids(whole_storage)
        else:
            ids = np.zeros(storage_size, np.int64)
        self._storages[_address(tensor)] = _Storage(tensor, ids)

    def _constant_ids(self, tensor: Tensor) -> np.ndarray:
        """Make a constant node for each distinct value, and return each entry's id."""
        distinct, which = np.unique(tensor.detach().double().numpy(), return_inverse=True)
        self.graph.check_size(len(distinct))
        ids = np.array([self.graph.constant(value).id for value in distinct], dtype=np.int64)
        return ids[which.ravel()].reshape(tensor.shape)
