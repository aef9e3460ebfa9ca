"""The model as the verdict calls it, on thousands of rows at a time and with no gradient.

A robot's dynamics are hundreds of small tensor operations, so they are compiled. Any other
problem's are quick enough in eager torch.
"""

import subprocess
from collections.abc import Callable
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from ..errors import TrainError
from ..lowering.codegen.compiled import Batched, compiled_forward, eager
from ..robot.robot import robot_of
from ..step import Step


class FastModel:
    """Two of a step's functions. Each is compiled when it is first used."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self._compiles = step.settings.compile and robot_of(step.own_problem) is not None

    def _compile(
        self, function: Callable[[Tensor, Tensor], Tensor], row: Tensor, sample: Tensor
    ) -> Batched | None:
        try:
            return compiled_forward(function, row, sample)
        except (TrainError, OSError, subprocess.CalledProcessError):
            return None  # training has said why, and eager torch gives the same

    @cached_property
    def score(self) -> Batched:
        """`Step.score`, for each sample of each row."""
        step = self._step
        kernel = None
        if self._compiles:
            inputs = step.examples(1)
            context = step.context(inputs, step.policy(step.features(inputs)))
            kernel = self._compile(step.score, context, step.policy.centre[None])
        return kernel or eager(step.score)

    @cached_property
    def _next_state_kernel(self) -> Batched | None:
        step = self._step

        def next_state(inputs: Tensor, control_and_dt: Tensor) -> Tensor:
            return step.next_state(inputs, control_and_dt[:, :-1], control_and_dt[0, -1])

        example = torch.cat([step.policy.centre, step.dt[None]])[None]
        return self._compile(next_state, step.examples(1), example) if self._compiles else None

    def next_state(self, inputs: Tensor, control: Tensor, dt: Tensor) -> Tensor:
        """Return `Step.next_state`."""
        if self._next_state_kernel is None:
            return self._step.next_state(inputs, control, dt)
        control_and_dt = torch.cat([control, dt.expand(len(control), 1)], dim=-1)
        return self._next_state_kernel(inputs, control_and_dt[:, None])[:, 0]


@lru_cache(maxsize=1)
def fast_model(step: Step) -> FastModel:
    """Return the `FastModel` that all the parts of one verdict share."""
    return FastModel(step)
