"""The classes with which a user writes down a control problem."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .feedback import estimated_names


@dataclass(frozen=True)
class Variable:
    """One named number: a state, control, reference or parameter.

    Attributes:
        name: What messages, plots and the runtime call it.
        unit: Its unit, such as "m/s". It is a label, and nothing is converted.
        low: The lower bound. A control needs finite bounds. Training pays for breaking a state's
            bounds, and only lookahead enforces them.
        high: The upper bound.
        default: For a parameter, its value until the user changes it. For a reference, its value
            when the caller gives none. For a control, the safe value that is returned when a step
            fails: if left out, that is zero, or the nearest bound.
        trained: The range of a parameter that the training scenarios cover.
        max_rate: For a control, a hard limit on how fast it changes, in its unit per second.
        rate_weight: For a control, the weight in the stage cost of its squared change per second.
    """

    name: str
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    default: float | None = None
    trained: tuple[float, float] | None = None
    max_rate: float | None = None
    rate_weight: float = 0.0


@dataclass
class Scenario:
    """A batch of training episodes, as `Problem.sample` returns it.

    Attributes:
        state: The initial states, (count, states).
        reference: (count, references) if each is held, or (count, steps, references) if they
            change with time. None means the defaults.
        parameters: (count, parameters). None means the defaults, except that a parameter which
            `Feedback.estimate` names is drawn from its `trained` range.
        world: (count, ...): anything else that `Problem.reference_at` needs.
    """

    state: Tensor
    reference: Tensor | None = None
    parameters: Tensor | None = None
    world: Tensor | None = None

    def part(self, rows: Tensor | slice) -> "Scenario":
        """Select some of the episodes.

        Args:
            rows: Their indices, or a slice.

        Returns:
            A scenario of those episodes alone.
        """

        def select(values: Tensor | None) -> Tensor | None:
            return None if values is None else values[rows]

        return Scenario(
            state=self.state[rows],
            reference=select(self.reference),
            parameters=select(self.parameters),
            world=select(self.world),
        )


@dataclass(frozen=True)
class Lookahead:
    """How `Controller.load(bundle, lookahead=True)` searches. Set it as the problem's `lookahead`.

    Lookahead scores each sample by a short rollout in which the policy keeps acting, and by the
    value of where that rollout ends. A sample adds a fading change to the policy's control, and may
    ask the policy for nearer set-points or for another goal.

    Attributes:
        steps: The length of a rollout. None means 20 for a smooth problem with set-points whose
            terminal value fits well, and otherwise the training horizon, up to 40.
        samples: The number of rollouts in each call. None means 16 or 32, likewise.
        decay: The factor by which a sample's change to the control fades in each step. None means
            `exp(-0.5 / steps)`, or less for a policy that settles in fewer steps.
        goals: What a sample can ask the policy for through `Problem.ask`, such as an offset from a
            path. Each has finite bounds, and a default that asks for nothing.
        goal_share: The share of the samples that vary the goals, if there are any. The rest vary
            the control.
        margin: The share of the policy's own cost that a sample must save to be chosen. Raise it
            if lookahead does worse than the policy on the real plant.
        caution: A safety margin. Rollouts treat obstacles as slightly larger than they are, so
            that a small model error does not cause a hit. Raise it if your model is rough. They
            stay `caution` times a state's largest move in one step away from a jump in the cost,
            and `caution / 8` of a bound's size inside that bound, which is 5% by default.
        smoothing: The share of its cost that a sample must save, for each half of a control's
            range by which it departs from the last call's choice. It keeps the control from
            chattering for the sake of tiny gains. None means 0.1, or 0.01 if the policy alone
            often breaks the limits.
        patience: The time steps for which the system may stand short of its goal, before the
            status is `BLOCKED`. With 0 it never is.
    """

    steps: int | None = None
    samples: int | None = None
    decay: float | None = None
    goals: Sequence[Variable] = ()
    goal_share: float = 0.5
    margin: float = 0.0
    caution: float = 0.4
    smoothing: float | None = None
    patience: int = 50


class Problem:
    """A system, its cost and its training scenarios.

    A subclass sets `dt`, `states` and `controls`, and defines `dynamics`, `cost` and `sample`. The
    rest is optional. Every tensor is float32 and, unless said otherwise, of shape (batch, entries),
    with the entries in the order of the lists below.

    In place of `dynamics` it may define `derivative(state, control, reference, parameters)`, which
    returns the state's rate of change per second. That is integrated by a method that suits the
    system, or by the `Integrator` that is set as the member `integrator`.

    `dynamics`, `cost`, `features` and `constrain` are turned into C, CUDA and ONNX, and
    `reference_ahead`, `judge_ahead` and `ask` into C. So these must not branch on a tensor's
    values: use `torch.where`. `sample`, `reference_at` and `success` never run on the robot, and
    may be any Python.

    Attributes:
        dt: The time step in seconds.
        states: The entries of the state.
        controls: The entries of the control, each with finite bounds.
        references: Inputs that the caller gives at each step, such as a target.
        parameters: Values of the model that can be changed on the robot, each with a default.
        settings: This problem's own defaults for `train.settings.Settings`.
        options: The constructor's arguments, as JSON values. They rebuild a built-in problem from
            its checkpoint.
        details: JSON values that go into the bundle, for the code that drives it.
    """

    dt: float
    states: Sequence[Variable]
    controls: Sequence[Variable]
    references: Sequence[Variable] = ()
    parameters: Sequence[Variable] = ()
    settings: Mapping[str, Any] = {}
    options: Mapping[str, Any] = {}
    details: Mapping[str, Any] = {}

    @property
    def name(self) -> str:
        """The name of the problem's runs and bundles: by default its class's, in lower case."""
        return type(self).__name__.lower()

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        """Advance the system by one step. By default this integrates `derivative`.

        Args:
            state: The state now.
            control: The control, which is held throughout the step.
            reference: The reference for this step.
            parameters: The model's parameters.
            dt: The step's length in seconds, as a scalar tensor. Use it rather than `self.dt`,
                since the runtime also predicts over other lengths of time.

        Returns:
            The state `dt` seconds later.
        """
        from .integrator_choice import scheme_of  # which imports this module

        # This class has no `derivative`, since that would hide a mixin's member of that name.
        problem: Any = self
        return scheme_of(self).advance(
            lambda at: problem.derivative(at, control, reference, parameters), state, dt
        )

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Compute the stage cost, soft constraints included.

        Args:
            state: The state that `control` led to.
            control: The control that was applied.
            reference: The reference for this step, which is `dt` older than `state`. Move a moving
                target on by that much before you compare the two.
            parameters: The model's parameters.

        Returns:
            The costs, (batch,).
        """
        raise NotImplementedError("a Problem must define cost()")

    def sample(self, count: int, steps: int) -> Scenario:
        """Draw random training episodes. Vary here whatever the policy must cope with.

        Use torch's global generator, which is seeded for you.

        Args:
            count: The number of episodes.
            steps: Their length, which matters only to a reference that changes with time.

        Returns:
            A scenario whose parts each have `count` rows.
        """
        raise NotImplementedError("a Problem must define sample()")

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Compute what the network sees. Errors work better than absolute positions.

        The default is all three arguments side by side. Training then replaces each angle among
        them by its cosine and sine.

        Args:
            state: The state now.
            reference: The reference for this step.
            parameters: The model's parameters.

        Returns:
            The features, (batch, any number).
        """
        return torch.cat([state, reference, parameters], dim=-1)

    def constrain(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor
    ) -> Tensor:
        """Move a control into a set that is tighter than its bounds, such as a friction cone.

        Args:
            state: The state now.
            control: A control that is already within its bounds.
            reference: The reference for this step.
            parameters: The model's parameters.

        Returns:
            The control to apply. By default it is unchanged.
        """
        return control

    def success(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor | None:
        """Say whether the task is achieved. An episode succeeds if it is for its last tenth.

        Args:
            state: A state near the end of an episode.
            reference: The reference of the same instant, which the controller is given with it.
            parameters: The model's parameters.

        Returns:
            Booleans, (batch,). The default is None, and the verdict then counts no successes.
        """
        return None

    def reference_ahead(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Give the reference along a lookahead rollout, if it depends on the state.

        Args:
            state: A state that lookahead predicts.
            reference: What the caller gave for that step. Look anything else up in a `Table`.
            parameters: The model's parameters.

        Returns:
            The reference in that state. By default it is the caller's.
        """
        return reference

    def judge_ahead(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor, time: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Give a cost and a hard constraint that only lookahead counts.

        Args:
            state: A state that lookahead predicts.
            reference: The reference of the step that led to it.
            parameters: The model's parameters.
            goal: The sample's values of `Lookahead.goals`.
            time: How many seconds ahead the state is, (batch,).

        Returns:
            A cost that is added to the stage cost, and a breach that is above zero where a hard
            limit is broken. Each is (batch,), and zero by default.
        """
        return torch.zeros_like(time), torch.zeros_like(time)

    def ask(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Alter what the policy sees, so that it makes for a lookahead sample's goal.

        It is needed if `Lookahead.goals` is not empty. The cost still sees the true values.

        Args:
            state: The true state.
            reference: The true reference.
            parameters: The model's parameters.
            goal: The sample's values of `Lookahead.goals`. Their defaults must alter nothing.

        Returns:
            The state and the reference to show the policy.
        """
        raise NotImplementedError("a Problem whose lookahead has goals must define ask()")

    def reference_at(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        """Give the reference in a simulated episode. Override it if that depends on the state.

        Args:
            scenario: The episodes, as `sample` drew them.
            state: Their states now.
            step: The step's number, from 0.

        Returns:
            The reference that the controller is given. By default it is the scenario's.
        """
        if scenario.reference is None:
            return defaults(self.references).to(state).expand(len(state), -1)
        if scenario.reference.dim() == 3:
            return scenario.reference[:, step]
        return scenario.reference


def violation(value: Tensor, low: Tensor | float, high: Tensor | float) -> Tensor:
    """Compute the usual soft constraint: the squared distance of a value from [low, high].

    Args:
        value: The values, of any shape.
        low: The lower limit.
        high: The upper limit.

    Returns:
        `(max(value - high, 0) + max(low - value, 0)) ** 2`, for each entry.
    """
    return (torch.relu(value - high) + torch.relu(low - value)) ** 2


def defaults(variables: Sequence[Variable]) -> Tensor:
    """Return each variable's default, or zero if it has none, clamped to its bounds."""
    values = []
    for variable in variables:
        value = variable.default or 0.0
        values.append(float(min(max(value, variable.low), variable.high)))
    return torch.tensor(values)


def bounds(variables: Sequence[Variable]) -> Tensor:
    """Return every lower bound and then every upper bound, as one (2 * variables,) tensor."""
    lows = [float(variable.low) for variable in variables]
    highs = [float(variable.high) for variable in variables]
    return torch.tensor(lows + highs)


def overrides_reference_at(problem: Problem) -> bool:
    """Whether the problem computes its own references, rather than reading the scenario's."""
    return type(problem).reference_at is not Problem.reference_at


def reference_trajectory(scenario: Scenario) -> Tensor | None:
    """Return the scenario's (count, steps, references), or None if they do not change with time."""
    reference = scenario.reference
    if reference is not None and reference.dim() == 3:
        return reference
    return None


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator within a block, and put its state back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _draw_parameters(problem: Problem, count: int) -> Tensor:
    """Return the defaults, with each estimated parameter uniform over its trained range."""
    parameters = defaults(problem.parameters).expand(count, -1)
    estimated = estimated_names(problem)
    for index, variable in enumerate(problem.parameters):
        if variable.trained and variable.name in estimated:
            parameters = parameters.clone()
            parameters[:, index].uniform_(*variable.trained)
    return parameters


def draw_scenario(
    problem: Problem, count: int, steps: int, seed: int, device: str = "cpu"
) -> Scenario:
    """Call `problem.sample` with a seed. The result is float32 on `device`, and has parameters."""
    with seeded(seed):
        scenario = problem.sample(count, steps)
        if scenario.parameters is None:
            scenario.parameters = _draw_parameters(problem, count)
    for name, value in vars(scenario).items():
        if value is not None:
            setattr(scenario, name, torch.as_tensor(value).to(device, torch.float32))
    return scenario
