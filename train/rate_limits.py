"""Limit and weigh how fast the controls change: `Variable.max_rate` and `Variable.rate_weight`.

Both need the last control. So a problem that has either is wrapped in one whose state ends with a
memory: every control's last value, and then the seconds since it was applied. Rollouts carry that
along like any other state. The user's own functions, and the caller on the robot, never see it.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .feedback_core.system import LONG_AGO
from .problem import Problem, Scenario, Variable, defaults, overrides_reference_at
from .table import replaceable_tables


def finite_max_rate(control: Variable) -> float | None:
    """Return the control's `max_rate`, or None if nothing limits its change."""
    if control.max_rate is None or math.isinf(control.max_rate):
        return None
    return float(control.max_rate)


def is_rated(control: Variable) -> bool:
    """Whether the control's change is limited or has a cost."""
    return finite_max_rate(control) is not None or bool(control.rate_weight)


class RateLimits:
    """The memory of a problem's last control, and the limit and the cost that follow from it.

    A `state` here is (batch, entries), and ends with the memory unless it is called `own_state`.
    If no control is rated the memory is empty, and each method changes nothing.

    Attributes:
        own_states: The number of the problem's own states.
        memory_size: The number of entries after those.
    """

    def __init__(self, problem: Problem) -> None:
        self._controls = problem.controls
        self._dt = float(problem.dt)
        self.own_states = len(problem.states)
        self.memory_size = len(self._controls) + 1 if any(map(is_rated, self._controls)) else 0

    def own(self, state: Tensor) -> Tensor:
        """Return the problem's own part of a state."""
        return state[..., : self.own_states] if self.memory_size else state

    def remember(
        self, own_state: Tensor, control: Tensor | None = None, elapsed: float | None = None
    ) -> Tensor:
        """Append the memory of `control`, which by default is the safe one, `dt` ago."""
        if not self.memory_size:
            return own_state
        if control is None:
            control = defaults(self._controls).to(own_state).expand(len(own_state), -1)
        seconds = torch.full_like(own_state[:, :1], elapsed or self._dt)
        return torch.cat([own_state, control, seconds], dim=-1)

    def release(self, values: Tensor) -> Tensor:
        """Return a state, or packed inputs, from which any control may follow at no cost."""
        if not self.memory_size:
            return values
        state = self.remember(self.own(values), elapsed=LONG_AGO)
        return torch.cat([state, values[:, state.shape[1] :]], dim=-1)

    def _last(self, state: Tensor, index: int) -> Tensor:
        return state[:, self.own_states + index]

    def _elapsed(self, state: Tensor) -> Tensor:
        return state[:, self.own_states + len(self._controls)]

    def limit(self, state: Tensor, control: Tensor) -> Tensor:
        """Clamp each control to within `max_rate * elapsed` of its last value."""
        if not self.memory_size:
            return control
        columns = list(control.unbind(-1))
        for index, variable in enumerate(self._controls):
            max_rate = finite_max_rate(variable)
            if max_rate is not None:
                reach = max_rate * self._elapsed(state)
                last = self._last(state, index)
                columns[index] = columns[index].clamp(min=last - reach).clamp(max=last + reach)
        return torch.stack(columns, dim=-1)

    def add_cost(self, cost: Tensor, state: Tensor, control: Tensor) -> Tensor:
        """Add `rate_weight * (change / seconds)^2` of each control to the (batch,) cost."""
        for index, variable in enumerate(self._controls):
            if variable.rate_weight:
                # The model holds a control for a whole step, however soon the next call comes.
                seconds = self._elapsed(state).clamp(min=self._dt)
                rate = (control[:, index] - self._last(state, index)) / seconds
                cost = cost + float(variable.rate_weight) * rate**2
        return cost

    def add_features(self, features: Tensor, state: Tensor) -> Tensor:
        """Append the last value of each rated control, in half ranges from its bounds' middle."""
        columns = []
        for index, variable in enumerate(self._controls):
            if is_rated(variable):
                centre = float(variable.high + variable.low) / 2
                half_range = float(variable.high - variable.low) / 2
                columns.append((self._last(state, index)[:, None] - centre) / half_range)
        return torch.cat([features, *columns], dim=-1) if columns else features


class _WithMemory(Problem):
    """The user's problem, on a state that ends with the memory. `Step` adds the limit and cost."""

    def __init__(self, own: Problem) -> None:
        vars(self).update(replaceable_tables(own))
        self.own_problem = own
        self._rates = RateLimits(own)
        last_controls = [Variable(f"last {control.name}", control.unit) for control in own.controls]
        self.states = [*own.states, *last_controls, Variable("time since the last control", "s")]
        self.dt = own.dt
        self.controls = own.controls
        self.references = own.references
        self.parameters = own.parameters
        self.settings = own.settings
        self.options = own.options
        self.details = own.details
        self.feedback = getattr(own, "feedback", None)
        self.lookahead = getattr(own, "lookahead", None)

    @property
    def name(self) -> str:
        return self.own_problem.name

    def sample(self, count: int, steps: int) -> Scenario:
        scenario = self.own_problem.sample(count, steps)
        own_state = torch.as_tensor(scenario.state).float()
        return replace(scenario, state=self._rates.remember(own_state))

    def dynamics(self, state: Tensor, control: Tensor, *others: Tensor) -> Tensor:
        reached = self.own_problem.dynamics(self._rates.own(state), control, *others)
        return self._rates.remember(reached, control)

    def cost(self, state: Tensor, *others: Tensor) -> Tensor:
        return self.own_problem.cost(self._rates.own(state), *others)

    def features(self, state: Tensor, *others: Tensor) -> Tensor:
        return self.own_problem.features(self._rates.own(state), *others)

    def constrain(self, state: Tensor, *others: Tensor) -> Tensor:
        return self.own_problem.constrain(self._rates.own(state), *others)

    def success(self, state: Tensor, *others: Tensor) -> Tensor | None:
        return self.own_problem.success(self._rates.own(state), *others)

    def reference_ahead(self, state: Tensor, *others: Tensor) -> Tensor:
        return self.own_problem.reference_ahead(self._rates.own(state), *others)

    def judge_ahead(self, state: Tensor, *others: Tensor) -> Any:
        return self.own_problem.judge_ahead(self._rates.own(state), *others)

    def ask(self, state: Tensor, *others: Tensor) -> Any:
        asked_state, reference = self.own_problem.ask(self._rates.own(state), *others)
        memory = state[:, self._rates.own_states :]
        return torch.cat([asked_state, memory], dim=-1), reference


class _WithMemoryAndReference(_WithMemory):
    """The same, for a problem that computes its own references."""

    def reference_at(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        own_scenario = replace(scenario, state=self._rates.own(scenario.state))
        reference = self.own_problem.reference_at(own_scenario, self._rates.own(state), step)
        scenario.world = own_scenario.world  # which the method may have replaced
        return reference


def with_memory(problem: Problem) -> Problem:
    """Return the problem whose state has the memory. That is itself if no control is rated."""
    problem = without_memory(problem)
    if not any(map(is_rated, problem.controls)):
        return problem
    if overrides_reference_at(problem):
        return _WithMemoryAndReference(problem)
    return _WithMemory(problem)


def without_memory(problem: Problem) -> Problem:
    """Return the problem as the user wrote it."""
    return problem.own_problem if isinstance(problem, _WithMemory) else problem
