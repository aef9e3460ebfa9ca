"""Run any bundle in closed loop: on its own model, or in an environment like Gymnasium's.

The loop itself is `train.evaluation.closed_loop`. This module adapts the runtime's controller and
the two kinds of plant to it, and runs the episodes one after another.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from runtime import Controller, InputError, Status
from runtime.bundle import default_inputs
from runtime.packed_inputs import PackedInputs
from train.evaluation import closed_loop
from train.evaluation.closed_loop import Action, Episodes, Observation, Transition

from .delay_line import DelayLine
from .episode_starts import Starts
from .loop_bench import LoopBench
from .mismatch import Mismatch

if TYPE_CHECKING:
    from train import Problem

NO_MISMATCH = Mismatch()


class EnvironmentSetup(NamedTuple):
    """An environment, and the episodes to run in it."""

    environment: Any  # anything with Gymnasium's `reset(seed=)` and `step(control)`
    observe: Callable[[Any], Any]  # turns its observation into the state, or (state, reference)
    episodes: int
    steps: int  # in each episode
    seed: int
    # Turns its observation into its own sensors' readings. With None, they are simulated.
    readings: Callable[[Any], Any] | None = None


class BundleController:
    """The runtime's `Controller` as a controller of the closed loop. It needs the whole state."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def reset(self) -> None:
        """Forget the last episode."""
        self._controller.reset()

    def act(self, observation: Observation) -> Action:
        """Take one step of the controller."""
        result = self._controller.step(observation.measurement, observation.reference)
        return Action(result.control, result.status is not Status.OK)


def present_reference(reference: np.ndarray) -> np.ndarray:
    """Return a copy of the reference for this step, given it alone or a row for each step."""
    rows = np.array(reference, np.float32, ndmin=2)
    return rows[0]


def safe_control(controller: Controller) -> np.ndarray:
    """Return each control's default, which is what doing nothing means."""
    controls = controller.model.bundle.manifest["controls"]
    return np.array([entry["default"] for entry in controls], np.float32)


class BundleModelPlant:
    """One episode on a bundle's own dynamics and cost, with the whole state measured exactly."""

    _reference: np.ndarray  # for the present step, set by `observe`

    def __init__(
        self, controller: Controller, starts: Starts, episode: int, mismatch: Mismatch = NO_MISMATCH
    ) -> None:
        """`controller` only lends its compiled model. `episode` is a row of `starts`."""
        self.parameters = mismatch.true_parameters(starts.parameters[episode])
        self._starts = starts
        self._episode = episode
        self._batch = controller.model.batch(1)
        self._batch.dt[:] = controller.dt / mismatch.substeps
        self._batch.inputs.parameters[:] = self.parameters
        delay = mismatch.delay / controller.dt
        self._delay_line = DelayLine(safe_control(controller), delay, mismatch.substeps)
        self.reset()

    def reset(self) -> np.ndarray:
        """Go to the episode's initial state, and return it."""
        self._index = 0
        self._delay_line.reset()
        self._state = self._starts.state[self._episode]
        return self._state

    def observe(self) -> Observation:
        """Return the state and the reference."""
        self._reference = self._starts.reference(self._episode, self._state, self._index)
        return Observation(self._state, self._reference)

    def step(self, control: np.ndarray) -> Transition:
        """Send the control, and integrate the model over one step."""
        batch = self._batch
        reference = self._reference[0] if self._reference.ndim == 2 else self._reference
        batch.inputs.reference[:] = reference
        for applied in self._delay_line.push(control):
            batch.inputs.state[:] = self._state
            batch.control[:] = applied
            batch.predict()
            self._state = batch.next_state[0].copy()
        self._index += 1
        return Transition(self._state, reference.copy(), batch.cost[0])


class EnvironmentPlant:
    """One episode in an environment. Its reward is ignored, so it reports no cost."""

    _observation: Observation  # the latest, set by `reset` and `step`
    _raw_observation: Any  # the same, as the environment gave it

    def __init__(
        self,
        controller: Controller,
        setup: EnvironmentSetup,
        episode: int,
        mismatch: Mismatch = NO_MISMATCH,
    ) -> None:
        """`controller` only tells the bundle's variables, their defaults and the time step."""
        manifest = controller.model.bundle.manifest
        defaults = PackedInputs(manifest, default_inputs(manifest))
        self.parameters = mismatch.true_parameters(defaults.parameters)
        self._state_names = controller.state_names
        self._default_reference = defaults.reference
        self._delay_line = DelayLine(safe_control(controller), mismatch.delay / controller.dt)
        self._setup = setup
        self._seed = setup.seed * setup.episodes + episode

    def _convert(self, raw_observation: Any) -> Observation:
        """Turn the environment's observation into a state, and a reference if it has one."""
        converted = self._setup.observe(raw_observation)
        # A state of two numbers may be a pair too, but its first entry is then a scalar.
        is_pair = isinstance(converted, tuple) and len(converted) == 2
        if is_pair and np.ndim(converted[0]) == 1:
            state, reference = converted
        else:
            state = converted
            reference = None
        if np.shape(state) != (len(self._state_names),):
            raise InputError(
                f"the plant's observation has shape {np.shape(state)}, and the state is "
                f"{self._state_names}. Give observe=, a function from one to the other"
            )
        return Observation(np.array(state, np.float32), reference)

    def reset(self) -> np.ndarray:
        """Reset the environment with this episode's seed, and return its state."""
        raw_observation = self._setup.environment.reset(seed=self._seed)[0]
        self._delay_line.reset()
        self._raw_observation = raw_observation
        self._observation = self._convert(raw_observation)
        return self._observation.measurement

    def observe(self) -> Observation:
        """Return the latest state and reference."""
        return self._observation

    def own_readings(self) -> Any:
        """Return the latest readings of the environment's own sensors."""
        assert self._setup.readings is not None
        return self._setup.readings(self._raw_observation)

    def _reference_now(self) -> np.ndarray:
        """Return the reference that goes with the latest state."""
        if self._observation.reference is None:
            return self._default_reference
        return present_reference(self._observation.reference)

    def step(self, control: np.ndarray) -> Transition:
        """Take one step of the environment."""
        reference = self._reference_now()
        (applied,) = self._delay_line.push(control)
        raw_observation, _, terminated, truncated, _ = self._setup.environment.step(applied)
        self._raw_observation = raw_observation
        self._observation = self._convert(raw_observation)
        return Transition(
            state=self._observation.measurement,
            reference=reference,
            cost=math.nan,
            ended=terminated or truncated,
            final_reference=self._reference_now(),
        )


def episode_runner(
    controller: Controller, steps: int, idle: bool, bench: LoopBench | None
) -> Callable[..., Episodes]:
    """Return `run(plant, own_readings=None)`, which runs one episode."""
    if bench and not idle:
        bench.attach(controller)
        return lambda plant, own_readings=None: bench.run(controller, plant, steps, own_readings)
    bare: closed_loop.Controller = BundleController(controller)
    if idle:
        bare = closed_loop.ConstantController(safe_control(controller))
    return lambda plant, own_readings=None: closed_loop.run(bare, plant, steps)


def run_on_model(
    controller: Controller,
    starts: Starts,
    idle: bool = False,
    mismatch: Mismatch = NO_MISMATCH,
    bench: LoopBench | None = None,
) -> Episodes:
    """Run an episode from each start, on the bundle's own model with the `mismatch`.

    The controller is told each start's parameters. With a `bench` it runs behind the feedback loop,
    whose reset puts its own first guess in the place of those that it learns. With `idle`, the safe
    control is applied throughout.
    """
    run_episode = episode_runner(controller, starts.steps, idle, bench)
    records = []
    for episode in range(len(starts.state)):
        controller.model.inputs.parameters[:] = starts.parameters[episode]
        records.append(run_episode(BundleModelPlant(controller, starts, episode, mismatch)))
    return closed_loop.stack(records)


def run_in_environment(
    controller: Controller,
    problem: "Problem",
    setup: EnvironmentSetup,
    idle: bool = False,
    mismatch: Mismatch = NO_MISMATCH,
    bench: LoopBench | None = None,
) -> Episodes:
    """Run episodes in an environment, and score them by the problem's cost.

    An episode that the environment ends early stays in its last state. The last three arguments are
    as for `run_on_model`.
    """
    run_episode = episode_runner(controller, setup.steps, idle, bench)
    records = []
    for episode in range(setup.episodes):
        plant = EnvironmentPlant(controller, setup, episode, mismatch)
        records.append(run_episode(plant, plant.own_readings if setup.readings else None))
    episodes = closed_loop.stack(records)
    return episodes._replace(costs=stage_costs(problem, episodes))


def stage_costs(problem: "Problem", episodes: Episodes) -> np.ndarray:
    """Return the problem's (steps, episodes) costs of a batch of recorded episodes."""
    import torch

    parameters = torch.from_numpy(episodes.parameters)
    costs = []
    with torch.no_grad():
        for index in range(len(episodes.controls)):
            state = torch.from_numpy(episodes.states[index + 1])
            control = torch.from_numpy(episodes.controls[index])
            reference = torch.from_numpy(episodes.references[index])
            costs.append(problem.cost(state, control, reference, parameters).numpy())
    return np.array(costs)
