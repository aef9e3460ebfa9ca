"""Lookahead's rollouts as compiled C on every core, which makes the verdict take seconds.

`LookaheadSearch.roll_out` is the definition. No row's result depends on another row, so the number
of cores does not change it.
"""

import ctypes
import logging
import math
import os
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor, nn

from ..errors import TrainError
from ..lookahead.search import LookaheadSearch, Plan, RollOut, Trajectories
from ..lowering.codegen import c_source
from ..lowering.codegen.c_syntax import fill_template, int_array
from ..lowering.codegen.compiled import LANES_HEADER
from ..lowering.codegen.shared_library import compile_library
from ..lowering.trace import trace

BLOCK = 4  # outputs of a layer that rollouts.c computes at a time
PART_ROWS = 96  # rows in a thread's task: whole groups of three vectors, for up to 16 lanes
_TEMPLATE = Path(__file__).with_name("rollouts.c")
log = logging.getLogger(__name__)


def fastest_roll_out(search: LookaheadSearch) -> RollOut:
    """Return `search.roll_out` in C, or as it is if `compile` is off or compiling fails."""
    if not search.step.settings.compile:
        return search.roll_out
    try:
        return CompiledRollouts(search)
    except (OSError, subprocess.CalledProcessError):
        log.warning("No working C compiler (set CC): looking ahead in eager torch, which is slow.")
    except TrainError as error:
        log.warning("Looking ahead in eager torch, which is slow: %s", error)
    return search.roll_out


class CompiledRollouts:
    """A callable that equals `search.roll_out`, with the weights that the policy has now.

    Raises:
        TrainError: One of the problem's functions cannot be traced.
        OSError: There is no C compiler.
        subprocess.CalledProcessError: The compiler failed.
    """

    def __init__(self, search: LookaheadSearch) -> None:
        self._search = search
        policy = search.step.policy
        hidden = [layer for layer in policy.hidden if isinstance(layer, nn.Linear)]
        layers = [*hidden, policy.mean_head]
        self._weights = torch.cat([_in_blocks(layer) for layer in layers])
        widths = [layers[0].in_features, *(layer.out_features for layer in layers)]
        self._run = compile_library(_write_source(search, widths)).roll_out
        # Four counts, then the addresses of five inputs and five outputs.
        self._run.argtypes = [ctypes.c_long] * 4 + [ctypes.c_void_p] * 10
        self._threads = ThreadPoolExecutor(_core_count())  # they end when this object does

    def __call__(
        self, inputs: Tensor, future: Tensor, candidates: Tensor, plan: Plan
    ) -> Trajectories:
        """Roll each candidate out from its own row of `inputs` and of `future`."""
        search = self._search
        rows = len(inputs)
        steps = search.rollout_steps(plan)
        given = [self._weights, search.clock(plan), inputs, future, candidates]
        given = [tensor.float().contiguous() for tensor in given]
        result = Trajectories(
            costs=torch.empty(rows, dtype=torch.float32),
            scores=torch.empty(rows, dtype=torch.float32),
            breaches=torch.empty(rows, dtype=torch.float32),
            first_controls=torch.empty(rows, search.controls, dtype=torch.float32),
            states=torch.empty(rows, steps, search.step.num_states, dtype=torch.float32),
        )
        future_steps = future.shape[1]

        def run_part(start: int) -> int:
            stop = min(start + PART_ROWS, rows)
            # Naming the tensors here keeps them alive, even if the caller is interrupted.
            addresses = [tensor.data_ptr() for tensor in (*given, *result)]
            return self._run(start, stop, steps, future_steps, *addresses)

        succeeded = list(self._threads.map(run_part, range(0, rows, PART_ROWS)))
        if not all(succeeded):
            raise MemoryError
        return result


def _core_count() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _padded(width: int) -> int:
    return math.ceil(width / BLOCK) * BLOCK


def _in_blocks(layer: nn.Linear) -> Tensor:
    """Return a layer's biases and weights as a flattened (blocks, 1 + inputs, BLOCK) array."""
    matrix = torch.zeros(_padded(layer.out_features), 1 + layer.in_features)
    matrix[: layer.out_features, 0] = layer.bias.detach()
    matrix[: layer.out_features, 1:] = layer.weight.detach()
    return matrix.unflatten(0, (-1, BLOCK)).transpose(1, 2).flatten()


def _write_function(
    name: str, function: Callable[..., Tensor], **examples: Tensor
) -> c_source.GeneratedFunction:
    """Trace a function into C. Each argument but the clock has a value for each row."""
    arrays = {argument: argument != "clock" for argument in examples}
    return c_source.write_function(name, trace(function, examples), arrays)


def _write_source(search: LookaheadSearch, widths: list[int]) -> str:
    """Fill in rollouts.c. `widths` counts the features, and then each layer's outputs."""
    step = search.step
    inputs = step.examples(1)
    candidate = torch.zeros(1, search.size)
    raw = torch.zeros(1, search.controls)
    clock = search.clock(search.plan)[:1]
    functions = [
        _write_function("ahead", search.ahead, inputs=inputs),
        _write_function("observe", search.observe, inputs=inputs, candidate=candidate),
        _write_function(
            "move", search.move, inputs=inputs, raw=raw, candidate=candidate, clock=clock
        ),
    ]
    return fill_template(
        _TEMPLATE,
        vector_header=c_source.VECTOR_HEADER.read_text(),
        lanes_header=LANES_HEADER.read_text(),
        functions=c_source.join_functions(functions),
        inputs=sum(step.sizes),
        states=step.num_states,
        references=len(step.problem.references),
        controls=search.controls,
        candidate=search.size,
        layers=len(widths) - 1,
        max_width=_padded(max(widths)),
        work=max(function.work for function in functions),
        block=BLOCK,
        widths=int_array("widths", widths),
    )
