"""The feedback loop around the single step, as a batched controller of `closed_loop`."""

import math

import numpy as np
import torch
from torch import Tensor

from ..feedback_core.design import Design
from ..feedback_core.loop import Loop, Tuning
from ..feedback_core.preview import rows_after
from ..feedback_system import TorchSystem
from ..step import Step
from .closed_loop import Action, Observation
from .fast_model import fast_model
from .torch_adapters import SingleStepController


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.astype(np.float32))


class LoopController:
    """What `runtime.FeedbackLoop` does on the robot.

    Attributes:
        alarms: For each step so far, the (episodes,) in which the status was not OK.
    """

    def __init__(
        self, step: Step, design: Design, parameters: Tensor, generator: torch.Generator
    ) -> None:
        """`parameters` are the (episodes, parameters) that the loop is told, or first guesses."""
        self._step = step
        self._system = TorchSystem(step, fast_model(step).next_state)
        self._design = design
        self._generator = generator
        description = self._system.description
        told = parameters.double().numpy()
        self._tuning = Tuning(told, description.control_low, description.control_high)
        self.reset()

    def reset(self) -> None:
        """Forget every estimate."""
        parameters = self._tuning.parameters
        self._loop = Loop(self._system, self._design, parameters)
        self._control = np.tile(self._system.description.safe_control, (len(parameters), 1))
        self.alarms: list[np.ndarray] = []

    def act(self, observation: Observation) -> Action:
        """Return a control for each episode's readings."""
        assert observation.reference is not None
        rows = observation.reference
        reference = rows[:, 0].astype(float)
        sent = self._control
        inputs = self._loop.update(observation.measurement, reference, sent, sent, self._tuning)
        # The control is for the time when it will act, and so must its reference be.
        needed = rows[:, : math.ceil(self._design.max_delay) + 2]
        later_rows = rows_after(needed, self._loop.estimator.delay)
        shifted = later_rows[:, 0] + (inputs.reference - reference)
        parameters = torch.from_numpy(_finite(inputs.parameters))
        single_step = SingleStepController(self._step, parameters, self._generator)
        rates = self._step.rates
        own_state = torch.from_numpy(_finite(inputs.state))
        state = rates.remember(own_state, torch.from_numpy(_finite(sent)))
        estimate = Observation(state.numpy(), _finite(shifted[:, None]))
        control = single_step.act(estimate).control
        has_failed = ~np.isfinite(control).all(-1)
        safe_control = torch.tensor(self._system.description.safe_control).expand(len(state), -1)
        fallback = rates.limit(state, safe_control).numpy()
        self._control = np.where(has_failed[:, None], fallback, control)
        self.alarms.append(has_failed | inputs.is_stale | inputs.is_contradicted)
        return Action(self._control, failed=bool(self.alarms[-1].any()))
