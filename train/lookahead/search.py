"""Lookahead in torch: the definition that export turns into C, and that the C must equal.

Lookahead improves on the policy by rollouts in which the policy keeps acting. Each call:

1. Draws candidates (see `candidate_sampling.py`). A candidate is a change to the control, which
   fades along the rollout, and a change to the goals, which is held.
2. Rolls each out, with u_t = policy(x_t, goal) + decay^t * change. It sums the cost, and the
   breach, which is how far the rollout breaks the states' bounds and the problem's hard limits.
3. Applies the first control of the rollout with the least breach, and among those the least cost.
4. Remembers that choice, and the softmax-weighted blend of the candidates, for the next call.

The blend is never applied unscored, since an average could pass between two safe rollouts into an
obstacle.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Lookahead, Problem
from ..step import Step
from .candidate_sampling import UNPAIRED, CandidateSampler
from .constraint_tightening import ConstraintTightening

DEFAULT_STEPS = 40  # enough to see round an obstacle; a tracking problem is as good with fewer
# By default a change to the control fades to exp(-this) of itself over a rollout. One that fades
# faster cannot take the robot round an obstacle that the policy drives straight at.
DEFAULT_DECAY_EXPONENT = 0.5
# The blend's temperature is the typical gap between a sample's cost and the best, divided by this.
TYPICAL_GAP_IN_TEMPERATURES = 8.0
MIN_TYPICAL_GAP = 1e-30  # avoids a division by zero


def resolve_lookahead(problem: Problem, horizon: int) -> Lookahead:
    """Return the problem's `Lookahead` with its defaults worked out, given the training horizon."""
    declared = getattr(problem, "lookahead", None)
    if not isinstance(declared, Lookahead):
        declared = Lookahead()
    steps = declared.steps
    if steps is None:
        steps = min(horizon, DEFAULT_STEPS)
    decay = declared.decay
    if decay is None:
        decay = math.exp(-DEFAULT_DECAY_EXPONENT / steps)
    goal_share = declared.goal_share * bool(declared.goals)  # zero without goals
    return replace(declared, steps=steps, decay=decay, goal_share=goal_share)


class Plan(NamedTuple):
    """The settings with which one controller looks ahead."""

    steps: int  # in a rollout
    samples: int  # rollouts in a call
    goal_samples: int  # how many of them vary the goals
    decay: float  # the factor by which a change to the control fades in each step
    period: float  # s between calls
    margin: float  # the share of the policy's own cost that a sample must save to be chosen


class SearchResult(NamedTuple):
    """The outcome of one call."""

    control: Tensor  # (controls,) to apply
    best: Tensor  # the number of the chosen sample
    costs: Tensor  # (samples,), infinite where a rollout was not finite
    breaches: Tensor  # (samples,), likewise
    states: Tensor  # (steps, states) along the chosen rollout
    memory: Tensor  # the chosen candidate and then the blend, for the next call


class Trajectories(NamedTuple):
    """What rolling out gives. Each has a row for each candidate."""

    costs: Tensor  # (rows,)
    breaches: Tensor  # (rows,)
    first_controls: Tensor  # (rows, controls)
    states: Tensor  # (rows, steps, states)


# `LookaheadSearch.roll_out`, or something that equals it.
RollOut = Callable[[Tensor, Tensor, Tensor, Plan], Trajectories]


def _zero_or_nan(values: Tensor) -> Tensor:
    """Return 0 for each row whose entries are all finite, and otherwise NaN, without a branch."""
    return (values - values).sum(-1)


def _rule_out_non_finite(rolled: Trajectories) -> Trajectories:
    """Make a rollout's cost and breach infinite if either, or its first control, is not finite."""
    controls_check = _zero_or_nan(rolled.first_controls)
    breach_check = _zero_or_nan(rolled.breaches[:, None])
    finite = (rolled.costs + controls_check + breach_check).isfinite()
    return rolled._replace(
        costs=rolled.costs.where(finite, math.inf),
        breaches=rolled.breaches.where(finite, math.inf),
    )


def _blend(candidates: Tensor, gaps: Tensor, eligible: Tensor) -> Tensor:
    """Return the softmax-weighted mean of (controllers, samples, size) candidates.

    `gaps` are their costs above the best one's, and are infinite where they are not `eligible`.
    """
    # A mean of fourth roots, so that a few very dear samples do not set the temperature.
    roots = gaps.where(eligible, 0.0).sqrt().sqrt()
    typical_gap = (roots.sum(1) / eligible.sum(1))[:, None] ** 4
    weights = torch.softmax(
        -gaps * TYPICAL_GAP_IN_TEMPERATURES / typical_gap.clamp(min=MIN_TYPICAL_GAP), dim=1
    )
    return (weights[..., None] * candidates).sum(1)


class LookaheadSearch:
    """The lookahead search for one problem and its policy.

    `candidate`, `goal`, `ahead`, `observe`, `steer` and `judge` map (batch, entries) tensors to one
    such tensor, and export turns each into a C function. The searches put them together, as
    export's `lookahead.c` does. `inputs` are packed as `Step` describes.

    Attributes:
        declared: The problem's `Lookahead`, with its defaults worked out.
        controls: The number of controls.
        goals: The number of goals.
        size: The number of entries in a candidate.
        draws: The number of random numbers that a candidate is made from.
    """

    def __init__(self, step: Step) -> None:
        self.step = step
        self.problem = step.problem
        self.declared = resolve_lookahead(step.problem, step.settings.horizon)
        self.controls = step.policy.controls
        self.goals = len(self.declared.goals)
        self.size = self.controls + self.goals
        self.draws = self.controls + 1 + 2 * self.goals
        self._tightening = ConstraintTightening(step, self.declared.caution)
        self._sampler = CandidateSampler(self.controls, self.declared.goals)

    @property
    def plan(self) -> Plan:
        """The problem's own settings, for a controller that is called once in each time step."""
        declared = self.declared
        assert declared.steps and declared.decay is not None
        return Plan(
            steps=declared.steps,
            samples=declared.samples,
            goal_samples=int(declared.samples * declared.goal_share),
            decay=declared.decay,
            period=self.problem.dt,
            margin=declared.margin,
        )

    def draw_noise(self, count: int, samples: int, generator: torch.Generator) -> Tensor:
        """Draw the (count, samples, draws) noise for one call of `search_each`."""
        # One spare sample gives the last one a partner if their number is odd.
        noise = 2 * torch.rand(count, samples + 1, self.draws, generator=generator) - 1
        # The two samples of a pair share the noise for the control.
        shared = slice(self.controls + 1)
        noise[:, UNPAIRED + 1 :: 2, shared] = noise[:, UNPAIRED:-1:2, shared]
        return noise[:, :-1]

    def candidate(self, memory: Tensor, noise: Tensor, sample_info: Tensor) -> Tensor:
        """Return each sample's candidate. `CandidateSampler.draw` describes the arguments."""
        return self._sampler.draw(memory, noise, sample_info)

    def goal(self, candidate: Tensor) -> Tensor:
        """Return the goals that a candidate asks for, in their own units."""
        return self._sampler.goal_values(candidate)

    def ahead(self, inputs: Tensor) -> Tensor:
        """Return the reference for a step of a rollout after the first."""
        parts = self.step.unpack(inputs)
        return self.problem.reference_ahead(parts.state, parts.reference, parts.parameters)

    def observe(self, inputs: Tensor, candidate: Tensor) -> Tensor:
        """Return the network's features, altered so as to ask for the candidate's goals."""
        if self.goals:
            parts = self.step.unpack(inputs)
            goal = self.goal(candidate)
            state, reference = self.problem.ask(
                parts.state, parts.reference, parts.parameters, goal
            )
            inputs = torch.cat(list(parts._replace(state=state, reference=reference)), dim=-1)
        return self.step.features(inputs)

    def steer(self, inputs: Tensor, raw: Tensor, candidate: Tensor, fade: Tensor) -> Tensor:
        """Add the candidate's change, times `fade`, to the policy's mean.

        `raw` is the output of the mean's head. The result is (batch, 2 * controls): the control
        before it is constrained, and after.
        """
        parts = self.step.unpack(inputs)
        mean = self.step.policy.mean(raw).clamp(parts.low, parts.high)
        change = fade * candidate[:, : self.controls] * (parts.high - parts.low) / 2
        control = mean + change
        return torch.cat([control, self.step.constrain(inputs, control)], dim=-1)

    def judge(self, inputs: Tensor, candidate: Tensor, time: Tensor) -> Tensor:
        """Return (batch, 2): the extra cost and the breach of a state `time` seconds ahead.

        The cost is NaN if the state is not finite. A state's distance past its bounds counts as a
        share of its range, or in its own unit if that range is infinite.
        """
        parts = self.step.unpack(inputs)
        cost, breach = self.problem.judge_ahead(
            parts.state, parts.reference, parts.parameters, self.goal(candidate), time[:, 0]
        )
        cost = cost + self._tightening.cost(parts.state, parts.reference, parts.parameters)
        for variable, value in zip(self.problem.states, parts.state.unbind(-1), strict=True):
            span = variable.high - variable.low
            scale = 1 / span if math.isfinite(span) else 1.0
            if math.isfinite(variable.low):
                breach = breach + scale * (variable.low - value).relu()
            if math.isfinite(variable.high):
                breach = breach + scale * (value - variable.high).relu()
        return torch.stack([cost + _zero_or_nan(parts.state), breach], dim=-1)

    def clock(self, plan: Plan) -> Tensor:
        """Return (steps, 2): the fade in each step of a rollout, and the seconds to its end."""
        dt = self.problem.dt
        return torch.tensor([[plan.decay**index, (index + 1) * dt] for index in range(plan.steps)])

    def move(self, inputs: Tensor, raw: Tensor, candidate: Tensor, clock: Tensor) -> Tensor:
        """Take one step of a rollout, given the mean head's output and that step's row of `clock`.

        The result is (batch, states + controls + 2): the next state, the applied control, and what
        the step adds to the cost and to the breach.
        """
        fade, time = clock.split(1, dim=-1)
        unconstrained, control = self.steer(inputs, raw, candidate, fade).chunk(2, dim=-1)
        state_count = self.step.num_states
        state_and_cost = self.step.advance(inputs, unconstrained)
        state, stage_cost = state_and_cost.split([state_count, 1], dim=-1)
        next_inputs = torch.cat([state, inputs[:, state_count:]], dim=-1)
        extra_cost, breach = self.judge(next_inputs, candidate, time).split(1, dim=-1)
        # An early breach counts for more, since there is still time to avoid a late one.
        return torch.cat([state, control, stage_cost + extra_cost, breach * fade], dim=-1)

    def roll_out(
        self, inputs: Tensor, future: Tensor, candidates: Tensor, plan: Plan
    ) -> Trajectories:
        """Roll each candidate out from its own row of `inputs` and of `future`."""
        policy = self.step.policy
        inputs = inputs.clone()
        parts = self.step.unpack(inputs)
        sizes = [self.step.num_states, self.controls, 1, 1]
        costs = torch.zeros(len(inputs))
        breaches = torch.zeros(len(inputs))
        controls = []
        states = []
        for index, clock in enumerate(self.clock(plan)):
            if index > 0:
                parts.reference[:] = future[:, min(index, future.shape[1] - 1)]
                parts.reference[:] = self.ahead(inputs).clone()
            raw = policy.mean_head(policy.backbone(self.observe(inputs, candidates)))
            moved = self.move(inputs, raw, candidates, clock.repeat(len(inputs), 1))
            state, control, cost, breach = moved.split(sizes, dim=-1)
            parts.state[:] = state
            costs = costs + cost[:, 0]
            breaches = breaches + breach[:, 0]
            controls.append(control)
            states.append(state)
        return Trajectories(costs, breaches, controls[0], torch.stack(states, dim=1))

    def _sample_info(self, plan: Plan) -> Tensor:
        """Return the (samples, 4) `sample_info` that `candidate` takes."""
        fade_between_calls = plan.decay ** (plan.period / self.problem.dt)
        row = torch.tensor([0.0, plan.samples, plan.goal_samples, fade_between_calls])
        sample_info = row.repeat(plan.samples, 1)
        sample_info[:, 0] = torch.arange(plan.samples)
        return sample_info

    @torch.no_grad()
    def search_each(
        self,
        inputs: Tensor,
        memory: Tensor,
        noise: Tensor,
        plan: Plan,
        future: Tensor | None,
        roll_out: RollOut | None = None,
    ) -> SearchResult:
        """Run `search` for many controllers, which are the first axis of every tensor.

        `roll_out` takes the place of the method of that name.
        """
        roll_out = roll_out or self.roll_out
        count = len(inputs)
        if future is None:
            future = self.step.unpack(inputs).reference[:, None]

        # The samples of all the controllers are rolled out as one flat batch.
        def for_each_sample(values: Tensor) -> Tensor:
            return values.repeat_interleave(plan.samples, 0)

        def by_controller(values: Tensor) -> Tensor:
            return values.unflatten(0, (count, plan.samples))

        sample_info = self._sample_info(plan).repeat(count, 1)
        drawn = self.candidate(for_each_sample(memory), noise.flatten(0, 1), sample_info)
        rolled = roll_out(for_each_sample(inputs), for_each_sample(future), drawn, plan)
        rolled = _rule_out_non_finite(rolled)
        candidates = by_controller(drawn)
        costs = by_controller(rolled.costs)
        breaches = by_controller(rolled.breaches)

        eligible = breaches == breaches.amin(1, keepdim=True)
        ranked_costs = costs.where(eligible, math.inf)
        # Sample 0, the policy alone, has a head start: a small gain may be the model's error.
        ranked_costs[:, 0] *= 1 - plan.margin * costs[:, 0].sign()
        best = ranked_costs.argmin(1)

        controllers = torch.arange(count)
        gaps = ranked_costs - ranked_costs[controllers, best, None]
        blend = _blend(candidates, gaps, eligible)
        return SearchResult(
            control=by_controller(rolled.first_controls)[controllers, best],
            best=best,
            costs=costs,
            breaches=breaches,
            states=by_controller(rolled.states)[controllers, best],
            memory=torch.cat([candidates[controllers, best], blend], dim=-1).nan_to_num(),
        )

    def search(
        self,
        inputs: Tensor,
        memory: Tensor,
        noise: Tensor,
        plan: Plan,
        future: Tensor | None = None,
    ) -> SearchResult:
        """Choose one control.

        Args:
            inputs: One row of packed inputs.
            memory: The last result's memory, or `2 * size` zeros at first.
            noise: (samples, draws), uniform on (-1, 1).
            plan: The search's settings.
            future: The (steps, references) from now on, of which the last is held. None holds the
                reference that is in `inputs`.
        """
        future = None if future is None else future[None]
        results = self.search_each(inputs[None], memory[None], noise[None], plan, future)
        return SearchResult._make(part[0] for part in results)
