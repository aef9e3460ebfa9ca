"""Run a traced function and its gradient as C inside autograd.

A rollout is thousands of tiny tensor operations, whose overhead costs far more than their
arithmetic. This replaces each function of the problem with one call.
"""

import ctypes
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..derivative import gradients
from ..graph import Node
from ..trace import trace
from . import c_source

# (rows, a) and (rows, samples, b) -> (rows, samples, c)
Batched = Callable[[Tensor, Tensor], Tensor]


class _Kernel:
    def __init__(self, by_row: Sequence[Node], by_sample: Sequence[Node], *widths: int) -> None:
        body = c_source.function("body", [*by_row, *by_sample], {"row": True, "sample": True})
        self.widths = len(by_row), len(by_sample)
        source = c_source.fill(
            Path(__file__).with_name("batch.c"),
            vector_header=c_source.VECTOR_HEADER.read_text(),
            function=c_source.together([body]),
            work=body.work,
            row_in=widths[0],
            sample_in=widths[1],
            row_out=len(by_row),
            sample_out=len(by_sample),
        )
        tuning = ["-march=native"] if platform.machine() == "x86_64" else []
        with tempfile.TemporaryDirectory() as folder:
            library = f"{folder}/kernel.so"
            command = [*shlex.split(os.environ.get("CC", "cc")), "-O2", *tuning, "-shared", "-fPIC"]
            command += ["-o", library, "-x", "c", "-"]
            subprocess.run(command, input=source, text=True, capture_output=True, check=True)
            self._run = ctypes.CDLL(library).run
        self._run.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 4

    def __call__(self, row: Tensor, sample: Tensor) -> tuple[Tensor, Tensor]:
        count, samples = sample.shape[:2]
        results = (
            row.new_empty(count, self.widths[0]),
            row.new_empty(count, samples, self.widths[1]),
        )
        tensors = (row.contiguous(), sample.contiguous(), *results)
        if not self._run(count, samples, *(tensor.data_ptr() for tensor in tensors)):
            raise MemoryError
        return results


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: tuple[_Kernel, _Kernel], row: Tensor, sample: Tensor) -> Tensor:
        ctx.kernel = kernels[1]
        ctx.save_for_backward(row, sample)
        return kernels[0](row, sample)[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor]:
        row, sample = ctx.saved_tensors
        to_row, to_sample = ctx.kernel(row, torch.cat([sample, gradient], dim=-1))
        return None, to_row, to_sample


def eager(function: Callable[[Tensor, Tensor], Tensor]) -> Batched:
    """`function` of two (batch, entries) tensors, applied to every sample of every row."""

    def run(row: Tensor, sample: Tensor) -> Tensor:
        count, samples, _ = sample.shape
        repeated = row[:, None].expand(-1, samples, -1).flatten(0, 1)
        return function(repeated, sample.flatten(0, 1)).reshape(count, samples, -1)

    return run


def compiled(function: Callable[[Tensor, Tensor], Tensor], row: Tensor, sample: Tensor) -> Batched:
    """Like `eager`, for float32 on the CPU. `row` and `sample` are examples, of one row each."""
    outputs = trace(function, {"row": row, "sample": sample})
    graph = outputs[0].graph
    widths = (row.shape[-1], sample.shape[-1])
    extended = graph.inputs("sample", widths[1] + len(outputs))  # the sample, then the gradient
    inputs = graph.inputs("row", widths[0]) + extended[: widths[1]]
    found = gradients(outputs, extended[widths[1] :], inputs)
    kernels = (
        _Kernel([], outputs, *widths),
        _Kernel(found[: widths[0]], found[widths[0] :], widths[0], len(extended)),
    )
    return lambda row, sample: _Apply.apply(kernels, row, sample)
