"""The one place where a system is written down."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Variable:
    """One named number: a state, control, reference or parameter.

    `default` is a parameter's value until the user changes it, a reference's value when the caller
    gives none, and a control's safe value, returned when a step fails (zero if left out).
    `trained` is the range of a parameter that the training scenarios cover.
    """

    name: str
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    default: float | None = None
    trained: tuple[float, float] | None = None


@dataclass
class Scenario:
    """A batch of training episodes."""

    state: Tensor  # (count, states)
    reference: Tensor | None = None  # (count, references), or (count, steps, references)
    parameters: Tensor | None = None  # (count, parameters); None means the defaults
    world: Tensor | None = None  # (count, ...): anything else that `reference_at` needs

    def part(self, rows: Tensor | slice) -> "Scenario":
        rest = self.reference, self.parameters, self.world
        return Scenario(self.state[rows], *(None if one is None else one[rows] for one in rest))


@dataclass(frozen=True)
class Lookahead:
    """What `Controller.load(bundle, lookahead=True)` uses. Set it as the problem's `lookahead`.

    `goals` are things that a sample can ask the policy for, through `Problem.ask`. Each has finite
    bounds, and a default that asks for nothing.
    """

    steps: int | None = None  # None is the training horizon, up to 40
    samples: int = 32
    decay: float | None = None  # of a sample's change to the control, per step; None suits `steps`
    goals: Sequence[Variable] = ()
    goal_share: float = 0.5  # of the samples vary the goals, if there are any; the rest the control
    margin: float = 0.0  # the share of the policy's own cost that a sample must save to be chosen
    # How far to keep from a jump in the cost, as a share of the most that a state moves in a step.
    # It also scales the distance from the states' limits, which is 5% by default.
    caution: float = 0.4


class Problem:
    """A system, its cost and its training scenarios.

    Every tensor is (batch, entries), with entries in the order of the lists below. `dynamics`,
    `cost`, `features` and `constrain` are turned into C, CUDA and ONNX, so they must not branch on
    values, and so are `reference_ahead` and `ask`. `sample` and `reference_at` only run in
    training, and may be any Python.
    """

    dt: float  # s
    states: Sequence[Variable]
    controls: Sequence[Variable]
    references: Sequence[Variable] = ()
    parameters: Sequence[Variable] = ()
    settings: Mapping[str, Any] = {}  # this problem's defaults for `train.settings.Settings`
    options: Mapping[str, Any] = {}  # JSON arguments that rebuild this instance from a checkpoint
    details: Mapping[str, Any] = {}  # JSON facts for the code that drives the bundle

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        """The state `dt` seconds later. `dt` is a scalar tensor."""
        raise NotImplementedError("a Problem must define dynamics()")

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """(batch,) cost of having reached `state` with `control`, soft constraints included."""
        raise NotImplementedError("a Problem must define cost()")

    def sample(self, count: int, steps: int) -> Scenario:
        """Draw `count` episodes of `steps` steps with torch's generator, which is seeded."""
        raise NotImplementedError("a Problem must define sample()")

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """What the network sees."""
        return torch.cat([state, reference, parameters], dim=-1)

    def constrain(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor
    ) -> Tensor:
        """Move a control that is within its bounds into a tighter set, such as a friction cone."""
        return control

    def success(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor | None:
        """(batch,) bool: whether an episode that ends in `state` has succeeded. Any Python."""
        return None

    def reference_ahead(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """The reference in a `state` that lookahead foresees, if it depends on the state.

        `reference` is what the caller gave for that step. Look the rest up in a `Table`.
        """
        return reference

    def judge_ahead(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor, time: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What lookahead alone counts in a `state` that is `time` seconds ahead, each (batch,).

        The first is added to the cost. The second is above zero where a hard limit is broken.
        """
        return torch.zeros_like(time), torch.zeros_like(time)

    def ask(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state and reference to show the policy, so that it makes for a sample's `goal`."""
        raise NotImplementedError("a Problem whose lookahead has goals must define ask()")

    def reference_at(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        """The reference that the controller is given at `step`, being in `state`."""
        if scenario.reference is None:
            return defaults(self.references).to(state).expand(len(state), -1)
        if scenario.reference.dim() == 3:
            return scenario.reference[:, step]
        return scenario.reference


def violation(value: Tensor, low: Tensor | float, high: Tensor | float) -> Tensor:
    """Squared distance of `value` from [low, high]: the usual soft constraint."""
    return (torch.relu(value - high) + torch.relu(low - value)) ** 2


def defaults(variables: Sequence[Variable]) -> Tensor:
    """Each variable's default (or zero), kept within its bounds."""
    return torch.tensor([float(min(max(v.default or 0.0, v.low), v.high)) for v in variables])


def bounds(variables: Sequence[Variable]) -> Tensor:
    """(2 * variables,): every lower bound, then every upper bound."""
    return torch.tensor([float(v.low) for v in variables] + [float(v.high) for v in variables])


def draw(problem: Problem, count: int, steps: int, seed: int, device: str = "cpu") -> Scenario:
    """Seeded scenarios on `device`, with the parameters filled in."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        scenario = problem.sample(count, steps)
    if scenario.parameters is None:
        scenario.parameters = defaults(problem.parameters).expand(count, -1)
    for name, value in vars(scenario).items():
        if value is not None:
            setattr(scenario, name, torch.as_tensor(value).to(device, torch.float32))
    return scenario
