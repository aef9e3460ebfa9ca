"""Run the runtime's `FeedbackLoop` on a simulated plant, and record what it estimates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from runtime import Controller, FeedbackLoop, InputError, Status
from runtime.argument_checks import vector_fault
from runtime.feedback.bundle_system import BundleSystem
from runtime.feedback.core.declaration import DeclarationError, resolve
from runtime.feedback.core.survey import survey
from runtime.feedback.core.system import outputs, wrap
from train.evaluation import closed_loop
from train.evaluation.closed_loop import Action, Episodes, Observation, Transition


class Trace(NamedTuple):
    """One episode's truth and estimates, at the time of each measurement."""

    outputs: np.ndarray  # (steps, outputs): the true states, and then the sensor functions
    readings: np.ndarray  # (steps, sensors)
    states: np.ndarray  # (steps, states), as the loop estimated them
    parameters: np.ndarray  # (steps, learnt parameters), likewise
    delays: np.ndarray  # (steps,) in s, likewise
    statuses: np.ndarray  # (steps,) the values of `Status`


class _RecordedLoop:
    """A `FeedbackLoop` as the controller of one episode."""

    def __init__(self, loop: FeedbackLoop) -> None:
        self.states: list[np.ndarray] = []
        self.parameters: list[list[float]] = []
        self.delays: list[float] = []
        self.statuses: list[int] = []
        self._loop = loop

    def reset(self) -> None:
        self._loop.reset()

    def act(self, observation: Observation) -> Action:
        loop = self._loop
        result = loop.step(observation.measurement, observation.reference)
        self.states.append(loop.state)
        self.parameters.append(list(loop.parameters.values()))
        self.delays.append(loop.delay)
        self.statuses.append(result.status.value)
        return Action(result.control, result.status is not Status.OK)


class _SensedPlant:
    """One episode of a plant whose true state is hidden behind its sensors."""

    def __init__(self, plant: closed_loop.Plant, read: Callable[[np.ndarray], np.ndarray]) -> None:
        self.parameters = plant.parameters
        self.readings: list[np.ndarray] = []
        self._plant = plant
        self._read = read

    def reset(self) -> np.ndarray:
        return self._plant.reset()

    def observe(self) -> Observation:
        state, reference = self._plant.observe()
        self.readings.append(self._read(state))
        return Observation(self.readings[-1], reference)

    def step(self, control: np.ndarray) -> Transition:
        return self._plant.step(control)


class LoopBench:
    """The sensors that a bundle declares, and a feedback loop for each controller that is run.

    Attributes:
        description: The bundle's variables.
        declaration: Its feedback.
        scales: What the loop knows of its dynamics, such as which states are angles.
        turns: (outputs,) a whole turn for each output that is an angle, and otherwise 0.
        traces: For each controller, a trace of each episode that it has run.
    """

    def __init__(self, controller: Controller, seed: int) -> None:
        """`controller` lends its compiled model. `seed` is that of the sensors' noise."""
        self._system = BundleSystem(controller.model)
        self.description = self._system.description
        declared = controller.model.bundle.manifest["feedback"]
        try:
            self.declaration = resolve(
                self.description, **{**declared, "sensors": dict(declared["sensors"])}
            )
        except DeclarationError as error:
            raise InputError(f"the bundle's feedback: {error}") from None
        self.scales = survey(self._system, self._system.examples())
        function_turns = [math.tau * function.is_angle for function in self.description.functions]
        self.turns = np.array([*self.scales.turn, *function_turns])
        self.traces: dict[Controller, list[Trace]] = {}
        self._loops: dict[Controller, FeedbackLoop] = {}
        self._seed = seed

    def attach(self, controller: Controller) -> None:
        """Make the controller's loop. As on a robot, its first guesses are the defaults."""
        defaults = [parameter.default for parameter in self.description.parameters]
        controller.model.inputs.parameters[:] = defaults
        self._loops[controller] = FeedbackLoop(controller)
        self.traces[controller] = []

    def _wrapping_turns(self, start: np.ndarray) -> np.ndarray:
        """Return the (outputs,) turn at which each reading wraps in an episode, or 0 for none.

        If whole turns matter to the policy, as on a winch, a first reading that had wrapped would
        lose them for good. A plant that starts there must have an encoder that counts turns.
        """
        counts_turns = ~self.scales.folds & (np.abs(start) >= self.scales.turn / 2)
        turns = self.turns.copy()
        turns[np.flatnonzero(counts_turns)] = 0
        return turns

    def _simulated_sensors(
        self, parameters: np.ndarray, episode: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from an episode's true states, in their order, to noisy readings."""
        sensed = [sensor.output for sensor in self.declaration.sensors]
        noise = np.array([sensor.noise for sensor in self.declaration.sensors])
        generator = np.random.default_rng([self._seed, episode])
        turns = None

        def read(state: np.ndarray) -> np.ndarray:
            nonlocal turns
            if turns is None:
                turns = self._wrapping_turns(state)[sensed]
            exact = outputs(self._system, state[None], parameters[None])[0, sensed]
            with np.errstate(invalid="ignore"):  # a plant may have diverged
                return wrap(exact + noise * generator.standard_normal(len(noise)), turns)

        return read

    def _checked_readings(self, readings: Any) -> np.ndarray:
        names = tuple(sensor.name for sensor in self.declaration.sensors)
        fault = vector_fault(readings, len(names))
        if fault:
            raise InputError(f"the result of readings= {fault}; the sensors are {names}")
        return np.array(readings, float)

    def run(
        self,
        controller: Controller,
        plant: closed_loop.Plant,
        steps: int,
        own_readings: Callable[[], Any] | None = None,
    ) -> Episodes:
        """Run the next episode of an attached controller.

        `plant` observes its true state. If it has sensors too, `own_readings` returns theirs.
        """
        traces = self.traces[controller]
        if own_readings is None:
            sensed = _SensedPlant(plant, self._simulated_sensors(plant.parameters, len(traces)))
        else:
            sensed = _SensedPlant(plant, lambda state: self._checked_readings(own_readings()))
        loop = _RecordedLoop(self._loops[controller])
        record = closed_loop.run(loop, sensed, steps)

        states = record.states[: len(loop.states)]  # the plant may have ended the episode early
        parameters = np.tile(record.parameters, (len(states), 1))
        trace = Trace(
            outputs=outputs(self._system, states, parameters),
            readings=np.array(sensed.readings, np.float32),
            states=np.array(loop.states, np.float32),
            parameters=np.array(loop.parameters, np.float32),
            delays=np.array(loop.delays, np.float32),
            statuses=np.array(loop.statuses, np.int8),
        )
        traces.append(trace)
        return record
