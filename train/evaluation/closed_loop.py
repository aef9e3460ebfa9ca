"""The closed loop in which every evaluation runs a controller against a plant.

The two sides know nothing of each other. The plant says what can be measured, the controller
answers with a control, and the plant moves. The true state is recorded but never shown to the
controller, so a state estimator is just a part of a controller, and the plant need not be its
model.

A plant may simulate one episode, or a batch of them in lockstep. With a batch, every array that
passes between the two has an axis of episodes in front. This module needs no torch.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np


class Observation(NamedTuple):
    """What a controller is given at one step."""

    measurement: np.ndarray  # what the sensors read, which may be the whole state
    # The reference to hold, or a row for each step from now on. None means the default.
    reference: np.ndarray | None


class Action(NamedTuple):
    """A controller's answer to an observation."""

    control: np.ndarray
    failed: bool = False  # whether the controller reported a status other than OK


class Transition(NamedTuple):
    """What truly happened in one step. Its arrays are kept, so the plant must not reuse them."""

    state: np.ndarray  # the state that the control led to
    reference: np.ndarray  # the one that held during the step
    cost: np.ndarray | float  # the stage cost, or NaN if the plant does not know it
    ended: bool = False  # whether the plant has ended the episode early
    # If it has, the reference that goes with `state`. None means that it is still `reference`.
    final_reference: np.ndarray | None = None


class Controller(Protocol):
    """Anything that turns observations into controls."""

    def reset(self) -> None:
        """Forget the last episode."""

    def act(self, observation: Observation) -> Action:
        """Choose the control for this step."""


class Plant(Protocol):
    """A simulated system, together with its sensors and its task."""

    parameters: np.ndarray  # the values of the problem's parameters that it is judged with

    def reset(self) -> np.ndarray:
        """Go to the start of the episode, and return the true state."""

    def observe(self) -> Observation:
        """Return what the controller is given now. It is called once before each step."""

    def step(self, control: np.ndarray) -> Transition:
        """Apply the control for one time step."""


class ConstantController:
    """Applies one control whatever happens. With the safe control, this is "doing nothing"."""

    def __init__(self, control: np.ndarray) -> None:
        self._action = Action(control)

    def reset(self) -> None:
        """Do nothing, since there is nothing to forget."""

    def act(self, observation: Observation) -> Action:
        """Return the constant control."""
        return self._action


class Episodes(NamedTuple):
    """The float32 record of a closed loop. That of one unbatched episode lacks their axis."""

    states: np.ndarray  # (steps + 1, episodes, states), beginning with the initial ones
    controls: np.ndarray  # (steps, episodes, controls)
    references: np.ndarray  # (steps, episodes, references): each is given in its `states`
    costs: np.ndarray  # (steps, episodes)
    parameters: np.ndarray  # (episodes, parameters)
    failed_steps: int  # in which the controller reported a failure


def _to_array(rows: Sequence[np.ndarray | float], length: int) -> np.ndarray:
    """Stack the rows, and repeat the last one until there are `length` of them."""
    padding = [rows[-1]] * (length - len(rows))
    return np.array([*rows, *padding], np.float32)


def run(controller: Controller, plant: Plant, steps: int) -> Episodes:
    """Reset both sides, and run the loop for `steps` steps.

    If the plant ends the episode early, the rest of the record repeats its last step, with the
    reference that goes with its last state.
    """
    controller.reset()
    states = [plant.reset()]
    controls = []
    references = []
    costs = []
    failed_steps = 0
    for _ in range(steps):
        action = controller.act(plant.observe())
        transition = plant.step(action.control)
        states.append(transition.state)
        controls.append(action.control)
        references.append(transition.reference)
        costs.append(transition.cost)
        failed_steps += action.failed
        if transition.ended:
            if transition.final_reference is not None and len(references) < steps:
                references.append(transition.final_reference)
            break
    return Episodes(
        states=_to_array(states, steps + 1),
        controls=_to_array(controls, steps),
        references=_to_array(references, steps),
        costs=_to_array(costs, steps),
        parameters=np.array(plant.parameters, np.float32),
        failed_steps=failed_steps,
    )


def stack(records: Sequence[Episodes]) -> Episodes:
    """Join the records of single, unbatched episodes of one length into a batch."""
    return Episodes(
        states=np.stack([record.states for record in records], axis=1),
        controls=np.stack([record.controls for record in records], axis=1),
        references=np.stack([record.references for record in records], axis=1),
        costs=np.stack([record.costs for record in records], axis=1),
        parameters=np.stack([record.parameters for record in records]),
        failed_steps=sum(record.failed_steps for record in records),
    )
