"""Run a torch function and its gradient as compiled C, inside autograd.

A training rollout is thousands of tiny tensor operations, whose overhead costs far more than their
arithmetic. `compiled` replaces each function of the problem with one call, and `eager` offers the
same interface in plain torch.

Both evaluate a function of two arguments over a batch. Each row of the batch (one episode, say) has
one `row` argument, and many `sample` arguments (such as sampled controls) that share it.
"""

import ctypes
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..derivative import gradients
from ..graph import Node
from ..trace import trace
from . import c_source
from .c_syntax import fill_template
from .shared_library import compile_library

# Takes `row` (rows, row entries) and `sample` (rows, samples, sample entries), and returns
# (rows, samples, outputs).
Batched = Callable[[Tensor, Tensor], Tensor]

LANES_HEADER = Path(__file__).with_name("lanes.h")
_BATCH_TEMPLATE = Path(__file__).with_name("batch.c")


def eager(function: Callable[[Tensor, Tensor], Tensor]) -> Batched:
    """Apply a `function` of two (batch, entries) tensors to every sample of every row."""

    def run(row: Tensor, sample: Tensor) -> Tensor:
        row_count, sample_count, _ = sample.shape
        row_of_each_sample = row[:, None].expand(-1, sample_count, -1).flatten(0, 1)
        result = function(row_of_each_sample, sample.flatten(0, 1))
        return result.reshape(row_count, sample_count, -1)

    return run


def compiled(function: Callable[[Tensor, Tensor], Tensor], row: Tensor, sample: Tensor) -> Batched:
    """Return the equal of `eager(function)` in C, for float32 tensors on the CPU.

    Args:
        function: A function of two (batch, entries) tensors.
        row: An example of its first argument, (1, row entries).
        sample: An example of its second argument, (1, sample entries).

    Raises:
        TrainError: The function cannot be traced.
        OSError: There is no C compiler. The environment variable CC names it.
        subprocess.CalledProcessError: The compiler failed.
    """
    outputs = trace(function, {"row": row, "sample": sample})
    graph = outputs[0].graph
    row_width = row.shape[-1]
    sample_width = sample.shape[-1]

    # In the backward kernel, each sample is followed by the gradient with respect to its outputs.
    backward_sample = graph.inputs("sample", sample_width + len(outputs))
    output_gradients = backward_sample[sample_width:]
    inputs = graph.inputs("row", row_width) + backward_sample[:sample_width]
    input_gradients = gradients(outputs, output_gradients, inputs)

    forward = _Kernel(row_width, sample_width, row_outputs=[], sample_outputs=outputs)
    backward = _Kernel(
        row_width,
        len(backward_sample),
        row_outputs=input_gradients[:row_width],
        sample_outputs=input_gradients[row_width:],
    )
    kernels = _KernelPair(forward, backward)

    def run(row: Tensor, sample: Tensor) -> Tensor:
        return _CompiledFunction.apply(kernels, row, sample)

    return run


def compiled_forward(
    function: Callable[[Tensor, Tensor], Tensor], row: Tensor, sample: Tensor
) -> Batched:
    """Return `compiled(function, row, sample)` with no gradient, which compiles sooner."""
    outputs = trace(function, {"row": row, "sample": sample})
    kernel = _Kernel(row.shape[-1], sample.shape[-1], row_outputs=[], sample_outputs=outputs)
    return lambda rows, samples: kernel(rows, samples)[1]


class _Kernel:
    """Expressions of the input arrays "row" and "sample", compiled into the loop of batch.c."""

    def __init__(
        self,
        row_width: int,
        sample_width: int,
        row_outputs: Sequence[Node],
        sample_outputs: Sequence[Node],
    ) -> None:
        self._row_output_count = len(row_outputs)
        self._sample_output_count = len(sample_outputs)
        outputs = [*row_outputs, *sample_outputs]
        body = c_source.write_function("body", outputs, {"row": True, "sample": True})
        source = fill_template(
            _BATCH_TEMPLATE,
            vector_header=c_source.VECTOR_HEADER.read_text(),
            lanes_header=LANES_HEADER.read_text(),
            function=c_source.join_functions([body]),
            work=body.work,
            row_in=row_width,
            sample_in=sample_width,
            row_out=len(row_outputs),
            sample_out=len(sample_outputs),
        )
        self._run = compile_library(source).run
        # Two counts, then the addresses of two inputs and two outputs.
        self._run.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 4

    def __call__(self, row: Tensor, sample: Tensor) -> tuple[Tensor, Tensor]:
        """Return the row outputs, summed over each row's samples, and the sample outputs.

        Their shapes are (rows, row outputs) and (rows, samples, sample outputs).
        """
        row_count, sample_count = sample.shape[:2]
        row_out = row.new_empty(row_count, self._row_output_count)
        sample_out = row.new_empty(row_count, sample_count, self._sample_output_count)
        tensors = (row.contiguous(), sample.contiguous(), row_out, sample_out)
        addresses = [tensor.data_ptr() for tensor in tensors]
        succeeded = self._run(row_count, sample_count, *addresses)
        if not succeeded:
            raise MemoryError
        return row_out, sample_out


class _KernelPair(NamedTuple):
    forward: _Kernel
    backward: _Kernel


class _CompiledFunction(torch.autograd.Function):
    """Makes a pair of kernels one differentiable operation. The backward one recomputes values."""

    @staticmethod
    def forward(ctx: Any, kernels: _KernelPair, row: Tensor, sample: Tensor) -> Tensor:
        ctx.backward_kernel = kernels.backward
        ctx.save_for_backward(row, sample)
        _, outputs = kernels.forward(row, sample)
        return outputs

    @staticmethod
    def backward(ctx: Any, output_gradient: Tensor) -> tuple[None, Tensor, Tensor]:
        row, sample = ctx.saved_tensors
        backward_sample = torch.cat([sample, output_gradient], dim=-1)
        row_gradient, sample_gradient = ctx.backward_kernel(row, backward_sample)
        return None, row_gradient, sample_gradient
