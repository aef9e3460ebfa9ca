"""Lookahead in torch: the definition that export lowers, and that the generated C must equal.

A candidate is a change to the policy's control, which fades along the rollout, and a change to the
goals, which is held. Both are in halves of their ranges, so that zero is the policy alone.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Lookahead, Problem, bounds, defaults
from ..step import Step
from .constraint_tightening import Caution

DEFAULT_STEPS = 40  # enough to see round an obstacle; a tracking problem is as good with fewer
# A change to the control falls by e this many times over the default rollout. One that fades faster
# cannot take the robot round an obstacle that the policy drives straight at.
FADES = 0.5
# A pair's size is drawn between these shares of half the range: from trimming to swerving.
SMALLEST = 0.01
LARGEST = 1.5
MOST = 2.0  # a change of the whole range reaches any control
NEAR = 0.15  # of half a goal's range: the search around the last goal
GOAL_FADE = 0.7  # one candidate goes this far from asking nothing to the last goal
COLDNESS = 8.0  # the usual gap to the best cost, in temperatures
# So many samples, or half of them if that is more, search near the last choice. The rest are drawn
# anywhere, which finds the way out of a dead end.
NEARBY = 16
FIXED = 4  # candidates before the pairs: the policy alone, one at random, the choice, the blend


def settled(problem: Problem, horizon: int) -> Lookahead:
    """The problem's lookahead, with nothing left open."""
    given = getattr(problem, "lookahead", None)
    given = given if isinstance(given, Lookahead) else Lookahead()
    steps = min(horizon, DEFAULT_STEPS) if given.steps is None else given.steps
    decay = math.exp(-FADES / steps) if given.decay is None else given.decay
    return replace(given, steps=steps, decay=decay, goal_share=given.goal_share * bool(given.goals))


class Plan(NamedTuple):
    """How one controller looks ahead."""

    steps: int
    samples: int
    goal_samples: int  # the last of them, which vary the goals
    decay: float
    period: float  # s between calls
    margin: float


class Found(NamedTuple):
    control: Tensor
    best: Tensor  # the chosen sample
    costs: Tensor  # (samples,), infinite where a rollout was not finite
    breaches: Tensor  # (samples,): how far each leaves the states' limits
    states: Tensor  # (steps, states) that the chosen sample reaches
    memory: Tensor  # the choice and the blend, for the next call


class Rollouts:
    """Every method but the searches maps (batch, entries) tensors to one, and is lowered to C."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self.problem = step.problem
        self.declared = settled(step.problem, step.settings.horizon)
        self.controls, self.goals = step.policy.controls, len(self.declared.goals)
        self._caution = Caution(step, self.declared.caution)
        self.size = self.controls + self.goals  # of a candidate
        self.draws = self.controls + 1 + 2 * self.goals  # of its noise
        self._goal_low, self._goal_high = bounds(self.declared.goals).view(2, -1)
        self._goal_default = defaults(self.declared.goals)
        self._goal_half = (self._goal_high - self._goal_low) / 2

    @property
    def plan(self) -> Plan:
        """The problem's own, for one call in each time step."""
        own = self.declared
        assert own.steps and own.decay is not None
        goal_samples = int(own.samples * own.goal_share)
        return Plan(own.steps, own.samples, goal_samples, own.decay, self.problem.dt, own.margin)

    def _changes(self, choice: Tensor, blend: Tensor, noise: Tensor, place: Tensor) -> Tensor:
        """Changes to the control: opposite pairs, with sizes spread evenly in the logarithm."""
        number, samples, goal_samples, _ = place.split(1, dim=-1)
        pair = (number / 2).floor()
        count = samples - goal_samples
        near = count.minimum((2 * (count / 4).floor()).clamp(min=NEARBY))
        pairs = ((near - FIXED + 1) / 2).floor().clamp(min=1)
        level = (noise[:, -1:] + 1) / 2
        level = torch.where(number < FIXED, level, (pair - FIXED / 2 + level) / pairs)
        size = SMALLEST * torch.exp(math.log(LARGEST / SMALLEST) * level)
        # Squared, so that some pairs move one control almost alone.
        signed = noise[:, :-1] * (1 - 2 * (number - 2 * pair))
        direction = signed * signed.abs()
        direction = direction / direction.abs().amax(-1, keepdim=True).clamp(min=1e-12)
        centre = torch.where(pair == 2 * (pair / 2).floor(), blend, choice)
        drawn = (centre + size * direction).clamp(-MOST, MOST)
        drawn = torch.where(number < near, drawn, MOST * signed)
        return torch.where(number == 2, choice, torch.where(number == 3, blend, drawn))

    def _goals(self, last: Tensor, noise: Tensor, turn: Tensor, count: Tensor) -> Tensor:
        """The last goal faded, each at its lowest, a quarter near the last, the rest anywhere."""
        low = (self._goal_low - self._goal_default) / self._goal_half
        drawn, chance = noise.split(self.goals, dim=-1)
        near = self.goals + 1 + (count / 4).floor()
        # The first goal is covered evenly, so that no call overlooks a part of its range.
        even = (turn - near + (drawn[:, :1] + 1) / 2) / (count - near).clamp(min=1)
        others = torch.where(chance[:, 1:] < 0, 0.0, low[1:] + drawn[:, 1:] + 1)
        anywhere = torch.cat([low[:1] + 2 * even, others], dim=-1)
        close = last + NEAR * drawn * torch.where(chance < -0.5, 0.0, chance.abs() * 2)
        lowest = torch.where(turn == torch.arange(1, self.goals + 1), low, last)
        found = torch.where(turn <= self.goals, lowest, torch.where(turn < near, close, anywhere))
        return torch.where(turn == 0, GOAL_FADE * last, found).clamp(low, low + 2)

    def candidate(self, memory: Tensor, noise: Tensor, place: Tensor) -> Tensor:
        """`place` is the sample's number, the samples, the goal samples, and one period's decay."""
        number, samples, goal_samples, kept = place.split(1, dim=-1)
        choice, goal, blend, _ = memory.split([self.controls, self.goals] * 2, dim=-1)
        own, goal_noise = noise.split([self.controls + 1, 2 * self.goals], dim=-1)
        change = self._changes(kept * choice, kept * blend, own, place)
        if self.goals:
            turn = samples - 1 - number
            asks = turn < goal_samples
            # With only two other samples, they are the policy alone and the last goal as it was.
            change = torch.where(asks | (goal_samples >= samples - 2), 0.0, change)
            goal = torch.where(asks, self._goals(goal, goal_noise, turn, goal_samples), goal)
        return torch.where(number == 0, 0.0, torch.cat([change, goal], dim=-1))

    def goal(self, candidate: Tensor) -> Tensor:
        return self._goal_default + candidate[:, self.controls :] * self._goal_half

    def ahead(self, inputs: Tensor) -> Tensor:
        """The reference of a step after the first."""
        return self.problem.reference_ahead(*inputs.split(self.step.sizes, dim=-1)[:3])

    def observe(self, inputs: Tensor, candidate: Tensor) -> Tensor:
        """The network's inputs."""
        if self.goals:
            state, reference, parameters, *rest = inputs.split(self.step.sizes, dim=-1)
            shown = self.problem.ask(state, reference, parameters, self.goal(candidate))
            inputs = torch.cat([*shown, parameters, *rest], dim=-1)
        return self.step.features(inputs)

    def steer(self, inputs: Tensor, raw: Tensor, candidate: Tensor, fade: Tensor) -> Tensor:
        """The control as drawn, then as constrained. `raw` is the output of the mean's head."""
        low, high = inputs.split(self.step.sizes, dim=-1)[3:5]
        mean = self.step.policy.mean(raw).clamp(low, high)
        control = mean + fade * candidate[:, : self.controls] * (high - low) / 2
        return torch.cat([control, self.step.constrain(inputs, control)], dim=-1)

    def judge(self, inputs: Tensor, candidate: Tensor, time: Tensor) -> Tensor:
        """Of the state reached: a cost, which is NaN unless it is finite, and its breach."""
        state, reference, parameters = inputs.split(self.step.sizes, dim=-1)[:3]
        cost, breach = self.problem.judge_ahead(
            state, reference, parameters, self.goal(candidate), time[:, 0]
        )
        cost = cost + self._caution.cost(state, reference, parameters)
        for variable, value in zip(self.problem.states, state.unbind(-1), strict=True):
            span = variable.high - variable.low
            scale = 1 / span if math.isfinite(span) else 1.0
            if math.isfinite(variable.low):
                breach = breach + scale * (variable.low - value).relu()
            if math.isfinite(variable.high):
                breach = breach + scale * (value - variable.high).relu()
        return torch.stack([cost + (state - state).sum(-1), breach], dim=-1)

    def _roll(
        self, rows: Tensor, future: Tensor, candidates: Tensor, plan: Plan
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each candidate's cost, breach, first control and states."""
        step = self.step
        policy = self.step.policy
        state, reference = rows.split(step.sizes, dim=-1)[:2]
        costs, breaches = torch.zeros(2, len(rows))
        controls = []
        states = []
        for index in range(plan.steps):
            if index:
                reference[:] = future[:, min(index, future.shape[1] - 1)]
                reference[:] = self.ahead(rows).clone()
            raw = policy.mean_head(policy.backbone(self.observe(rows, candidates)))
            fade = torch.full((len(rows), 1), plan.decay**index)
            drawn, control = self.steer(rows, raw, candidates, fade).chunk(2, dim=-1)
            result = step.advance(rows, drawn)
            state[:] = result[:, :-1]
            time = torch.full_like(fade, (index + 1) * self.problem.dt)
            extra, breach = self.judge(rows, candidates, time).unbind(-1)
            # An early breach counts for more: there is time to mend a late one.
            costs = costs + result[:, -1] + extra
            breaches = breaches + breach * fade[:, 0]
            controls.append(control)
            states.append(result[:, :-1])
        costs = costs + (controls[0] - controls[0]).sum(-1) + (breaches - breaches)
        finite = costs.isfinite()
        costs = costs.where(finite, math.inf)
        breaches = breaches.where(finite, math.inf)
        return costs, breaches, controls[0], torch.stack(states, dim=1)

    @torch.no_grad()
    def search_each(
        self, inputs: Tensor, memory: Tensor, noise: Tensor, plan: Plan, future: Tensor | None
    ) -> Found:
        """`search` for many controllers: each argument and result has one more axis in front."""
        count = len(inputs)
        each = torch.arange(len(inputs))
        kept = plan.decay ** (plan.period / self.problem.dt)
        place = torch.tensor([0.0, plan.samples, plan.goal_samples, kept]).repeat(plan.samples, 1)
        place[:, 0] = torch.arange(plan.samples)
        future = inputs.split(self.step.sizes, dim=-1)[1][:, None] if future is None else future
        inputs, memory, future = (
            part.repeat_interleave(plan.samples, 0) for part in (inputs, memory, future)
        )
        drawn = self.candidate(memory, noise.flatten(0, 1), place.repeat(count, 1))
        candidates, costs, breaches, controls, states = (
            part.unflatten(0, (count, plan.samples))
            for part in (drawn, *self._roll(inputs, future, drawn, plan))
        )

        rivals = breaches == breaches.amin(1, keepdim=True)
        ranked = costs.where(rivals, math.inf)
        ranked[:, 0] *= 1 - plan.margin * costs[:, 0].sign()  # the policy alone has a head start
        best = ranked.argmin(1)
        gaps = ranked - ranked[each, best, None]
        # Of fourth roots, so that a few samples over a cliff do not set the temperature.
        usual = (gaps.where(rivals, 0.0).sqrt().sqrt().sum(1) / rivals.sum(1))[:, None] ** 4
        weights = torch.softmax(-gaps * COLDNESS / usual.clamp(min=1e-30), dim=1)
        blend = (weights[..., None] * candidates).sum(1)
        memory = torch.cat([candidates[each, best], blend], dim=-1).nan_to_num()
        return Found(controls[each, best], best, costs, breaches, states[each, best], memory)

    def search(
        self,
        inputs: Tensor,
        memory: Tensor,
        noise: Tensor,
        plan: Plan,
        future: Tensor | None = None,
    ) -> Found:
        """One step, from packed `inputs` and (samples, draws) noise that is even on (-1, 1).

        The control is always that of a sample that was scored. The softmax's blend of the samples
        is only remembered, and is scored as one of the next call's.
        """
        future = None if future is None else future[None]
        found = self.search_each(inputs[None], memory[None], noise[None], plan, future)
        return Found._make(part[0] for part in found)
