"""Lookahead in torch: the definition that export turns into C, and that the C must equal.

Lookahead improves on the policy by rollouts in which the policy keeps acting. Each call:

1. Draws candidates (see `candidate_sampling.py`). A candidate is a change to the control, which
   fades along the rollout, and changes to the set-points and goals, which are held.
2. Rolls each out, with u_t = guard(policy(x_t, goal) + decay^t * change). Its score is its cost
   plus the `terminal_value` of where it ends. Its breach is how far it breaks the states'
   bounds and the problem's hard limits. The guard is that of `limit_guard.py`.
3. Applies the first control of the rollout with the least breach, and among those the least score.
4. Remembers that choice, and the softmax-weighted blend of the candidates, for the next call.

The blend is never applied unscored, since an average could pass between two safe rollouts into an
obstacle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..step import Step
from .candidate_sampling import UNPAIRED, CandidateSampler
from .limit_guard import LimitGuard
from .obstacle_margins import ObstacleMargins
from .plan import Plan, Survey, declared_lookahead, resolve_lookahead
from .policy_visits import visit
from .reference_motion import ReferenceMotion
from .search_scales import direction_scales, settling_steps
from .setpoints import Setpoints
from .state_limits import StateLimits
from .terminal_value import TerminalValue, resting_cost, steps_needed

# The blend's temperature is the typical gap between a sample's cost and the best, divided by this.
TYPICAL_GAP_IN_TEMPERATURES = 8.0
MIN_TYPICAL_GAP = 1e-30  # avoids a division by zero


class SearchResult(NamedTuple):
    """The outcome of one call."""

    control: Tensor  # (controls,) to apply
    best: Tensor  # the number of the chosen sample
    costs: Tensor  # (samples,) of the plan's steps, infinite where a rollout was not finite
    scores: Tensor  # (samples,) by which they are ranked: with all that comes after those steps
    breaches: Tensor  # (samples,), likewise
    states: Tensor  # (steps, states) along the chosen rollout
    memory: Tensor  # the chosen candidate and then the blend, for the next call


class Trajectories(NamedTuple):
    """What rolling out gives. Each has a row for each candidate."""

    costs: Tensor  # (rows,) of the plan's steps
    scores: Tensor  # (rows,) the cost of all the steps
    breaches: Tensor  # (rows,)
    first_controls: Tensor  # (rows, controls)
    states: Tensor  # (rows, steps, states)


# `LookaheadSearch.roll_out`, or something that equals it.
RollOut = Callable[[Tensor, Tensor, Tensor, Plan], Trajectories]


def _zero_or_nan(values: Tensor) -> Tensor:
    """Return 0 for each row whose entries are all finite, and otherwise NaN, without a branch."""
    return (values - values).sum(-1)


def _rule_out_non_finite(rolled: Trajectories) -> Trajectories:
    """Make a rollout's figures infinite if any, or its first control, is not finite."""
    controls_check = _zero_or_nan(rolled.first_controls)
    breach_check = _zero_or_nan(rolled.breaches[:, None])
    finite = (rolled.scores + controls_check + breach_check).isfinite()
    return rolled._replace(
        costs=rolled.costs.where(finite, math.inf),
        scores=rolled.scores.where(finite, math.inf),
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

    `candidate`, `goal`, `carry`, `ahead`, `observe`, `steer`, `judge`, `finish` and `rest` map
    (batch, entries) tensors to one such tensor, and export turns each into a C function. The
    searches put them together, as export's `lookahead.c` does. `inputs` are packed as `Step`
    describes.

    Attributes:
        declared: The problem's `Lookahead`, with its defaults worked out.
        controls: The number of controls.
        goals: The number of goals.
        size: The number of entries in a candidate.
        paired: The number of them that the opposite pairs vary.
        draws: The number of random numbers that a candidate is made from.
    """

    def __init__(self, step: Step) -> None:
        self.step = step
        self.problem = step.problem
        declared = declared_lookahead(step.problem)
        visits = visit(step, steps_needed(step))
        self._value = TerminalValue(step, visits)
        self._limits = StateLimits(step, declared.caution, visits)
        self._guard = LimitGuard(step, self._limits)
        self._obstacles = ObstacleMargins(step, declared.caution)
        self._reference_motion = ReferenceMotion(step)
        self._setpoints = Setpoints(step)
        # Passing an obstacle takes a lasting change, in a direction that training never needed.
        smooth_visits = None if self._obstacles.may_exist else visits
        survey = Survey(
            horizon=step.settings.horizon,
            value_fit=self._value.explained if smooth_visits and self._setpoints.count else 0.0,
            settling_steps=settling_steps(smooth_visits) if smooth_visits else math.inf,
            breaks_limits=self._limits.are_broken,
        )
        self.declared = resolve_lookahead(declared, survey)

        self.controls = step.policy.controls
        self.goals = len(declared.goals)
        holds = self._setpoints.count + self._guard.is_active
        shaping = direction_scales(step, smooth_visits) if smooth_visits else None
        self._sampler = CandidateSampler(self.controls, holds, declared.goals, shaping)
        self.size = self._sampler.size
        self.paired = self._sampler.paired
        self.draws = self.paired + 1 + 2 * self.goals

    @property
    def plan(self) -> Plan:
        """The problem's own settings, for a controller that is called once in each time step."""
        declared = self.declared
        assert declared.steps and declared.samples and declared.decay is not None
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
        # The two samples of a pair share the noise for the change and the holds.
        shared = slice(self.paired + 1)
        noise[:, UNPAIRED + 1 :: 2, shared] = noise[:, UNPAIRED:-1:2, shared]
        return noise[:, :-1]

    def candidate(self, memory: Tensor, noise: Tensor, sample_info: Tensor) -> Tensor:
        """Return each sample's candidate. `CandidateSampler.draw` describes the arguments."""
        return self._sampler.draw(memory, noise, sample_info)

    def goal(self, candidate: Tensor) -> Tensor:
        """Return the goals that a candidate asks for, in their own units."""
        return self._sampler.goal_values(candidate)

    def carry(self, reference: Tensor) -> Tensor:
        """Return the caller's reference one step later, for when its rows have run out."""
        return self._reference_motion(reference)

    def ahead(self, inputs: Tensor) -> Tensor:
        """Return the reference for a step of a rollout after the first."""
        parts = self.step.unpack(inputs)
        return self.problem.reference_ahead(parts.state, parts.reference, parts.parameters)

    def observe(self, inputs: Tensor, candidate: Tensor) -> Tensor:
        """Return the features, altered to ask for the candidate's set-points and goals."""
        parts = self.step.unpack(inputs)
        state = parts.state
        shares = self._sampler.unpack(candidate).holds[:, : self._setpoints.count]
        reference = self._setpoints.bring_nearer(parts, shares)
        if self.goals:
            goal = self.goal(candidate)
            state, reference = self.problem.ask(state, reference, parts.parameters, goal)
        shown = parts._replace(state=state, reference=reference)
        return self.step.features(torch.cat(list(shown), dim=-1))

    def steer(self, inputs: Tensor, raw: Tensor, candidate: Tensor, fade: Tensor) -> Tensor:
        """Add the candidate's change, times `fade`, to the policy's mean, and guard the limits.

        `raw` is the output of the mean's head. The result is (batch, 2 * controls): the control
        before it is constrained, and after.
        """
        parts = self.step.unpack(inputs)
        sample = self._sampler.unpack(candidate)
        mean = self.step.actuate(inputs, self.step.policy.mean(raw)).clamp(parts.low, parts.high)
        change = fade * sample.change * self.step.authority
        control = mean + change * (parts.high - parts.low) / 2
        if self._guard.is_active:
            guarded = self._guard.apply(inputs, control, sample.holds[:, -1], sample.doubt[:, 0])
            control = torch.where(sample.guarded > 0, guarded, control)
        return torch.cat([control, self.step.constrain(inputs, control)], dim=-1)

    def judge(self, inputs: Tensor, previous: Tensor, candidate: Tensor, time: Tensor) -> Tensor:
        """Return (batch, 2): the extra cost and the breach of a state `time` seconds ahead.

        `previous` is the state one step before it. The cost is NaN if the state is not finite.
        """
        parts = self.step.unpack(inputs)
        cost, breach = self.problem.judge_ahead(
            parts.state, parts.reference, parts.parameters, self.goal(candidate), time[:, 0]
        )
        cost = cost + self._limits.cost(
            parts.state, previous, self._sampler.unpack(candidate).doubt[:, 0]
        )
        cost = cost + self._obstacles.cost(parts, previous)
        breach = breach + self._limits.breach(parts.state)
        return torch.stack([cost + _zero_or_nan(parts.state), breach], dim=-1)

    def finish(
        self, inputs: Tensor, cost: Tensor, candidate: Tensor, memory: Tensor, sample_info: Tensor
    ) -> Tensor:
        """Return the (batch, 1) score of rollouts that paid `cost` and end in `inputs`.

        It adds the terminal value, and then a share for departing from the last call's choice.
        """
        total = cost + self._value(inputs)[:, None]
        if not self.declared.smoothing:
            return total
        sample = self._sampler.unpack(candidate)
        last = self._sampler.unpack(memory[:, : self.size])
        _, _, _, fade, _ = sample_info.split(1, dim=-1)
        departures = [
            sample.change - fade * last.change,
            (sample.holds - last.holds)[:, : self._setpoints.count],
        ]
        departure = torch.cat(departures, dim=-1).abs().amax(-1, keepdim=True)
        return total + self.declared.smoothing * departure * total.abs()

    def rest(self, inputs: Tensor) -> Tensor:
        """Return the (batch, 1) cost of being in a state, by which progress is measured."""
        return resting_cost(self.step, inputs)[:, None]

    def rollout_steps(self, plan: Plan) -> int:
        """Return how many steps are simulated: never fewer than the terminal value is good for."""
        assert self.declared.steps
        return max(plan.steps, self.declared.steps)

    def clock(self, plan: Plan) -> Tensor:
        """Return a row for each step: its weight, whether it is planned, and the time at its end.

        Past the plan's steps the change is over, and the rollout only finds the policy's value.
        """
        rows = []
        for index in range(self.rollout_steps(plan)):
            rows.append([plan.decay**index, index < plan.steps, (index + 1) * self.problem.dt])
        return torch.tensor(rows)

    def move(self, inputs: Tensor, raw: Tensor, candidate: Tensor, clock: Tensor) -> Tensor:
        """Take one step of a rollout, given the mean head's output and that step's row of `clock`.

        The result is (batch, states + controls + 3): the next state, the applied control, and what
        the step adds to the cost, to the score and to the breach.
        """
        weight, is_planned, time = clock.split(1, dim=-1)
        unconstrained, control = self.steer(inputs, raw, candidate, weight * is_planned).chunk(
            2, dim=-1
        )
        state_count = self.step.num_states
        state_and_cost = self.step.advance(inputs, unconstrained)
        state, stage_cost = state_and_cost.split([state_count, 1], dim=-1)
        next_inputs = torch.cat([state, inputs[:, state_count:]], dim=-1)
        judged = self.judge(next_inputs, inputs[:, :state_count], candidate, time)
        extra_cost, breach = judged.split(1, dim=-1)
        score = stage_cost + extra_cost
        cost = torch.where(is_planned > 0, score, 0.0)
        # An early breach counts for more, since there is still time to avoid a late one.
        return torch.cat([state, control, cost, score, breach * weight], dim=-1)

    def roll_out(
        self, inputs: Tensor, future: Tensor, candidates: Tensor, plan: Plan
    ) -> Trajectories:
        """Roll each candidate out from its own row of `inputs` and of `future`."""
        policy = self.step.policy
        inputs = inputs.clone()
        parts = self.step.unpack(inputs)
        sizes = [self.step.num_states, self.controls, 1, 1, 1]
        scores = torch.zeros(len(inputs))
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
            state, control, cost, score, breach = moved.split(sizes, dim=-1)
            parts.state[:] = state
            costs = costs + cost[:, 0]
            scores = scores + score[:, 0]
            breaches = breaches + breach[:, 0]
            controls.append(control)
            states.append(state)
        return Trajectories(costs, scores, breaches, controls[0], torch.stack(states, dim=1))

    def _at_the_end(self, inputs: Tensor, future: Tensor, rolled: Trajectories) -> Tensor:
        """Return the inputs after each rollout's last step. This overwrites `inputs`."""
        parts = self.step.unpack(inputs)
        # A rollout that is not finite is ruled out by its cost, and the problem may not take it.
        parts.state[:] = rolled.states[:, -1].nan_to_num(0.0, 0.0, 0.0)
        parts.reference[:] = future[:, -1]
        parts.reference[:] = self.ahead(inputs).clone()
        return inputs

    def _sample_info(self, plan: Plan) -> Tensor:
        """Return the (samples, 5) `sample_info` that `candidate` takes."""
        fade_between_calls = plan.decay ** (plan.period / self.problem.dt)
        row = torch.tensor([0.0, plan.samples, plan.goal_samples, fade_between_calls, plan.doubt])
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
        rows = list(future[:, : self.rollout_steps(plan)].unbind(1))
        while len(rows) <= self.rollout_steps(plan):
            rows.append(self.carry(rows[-1]))
        future = torch.stack(rows, dim=1)

        # The samples of all the controllers are rolled out as one flat batch.
        def for_each_sample(values: Tensor) -> Tensor:
            return values.repeat_interleave(plan.samples, 0)

        def by_controller(values: Tensor) -> Tensor:
            return values.unflatten(0, (count, plan.samples))

        sample_info = self._sample_info(plan).repeat(count, 1)
        sample_memory = for_each_sample(memory)
        drawn = self.candidate(sample_memory, noise.flatten(0, 1), sample_info)
        rolled = roll_out(for_each_sample(inputs), for_each_sample(future), drawn, plan)
        ends = self._at_the_end(for_each_sample(inputs), for_each_sample(future), rolled)
        scores = self.finish(ends, rolled.scores[:, None], drawn, sample_memory, sample_info)
        rolled = _rule_out_non_finite(rolled._replace(scores=scores[:, 0]))
        candidates = by_controller(drawn)
        scores = by_controller(rolled.scores)
        breaches = by_controller(rolled.breaches)

        eligible = breaches == breaches.amin(1, keepdim=True)
        ranked = scores.where(eligible, math.inf)
        # Sample 0, the policy alone, has a head start: a small gain may be the model's error.
        ranked[:, 0] *= 1 - plan.margin * scores[:, 0].sign()
        best = ranked.argmin(1)

        controllers = torch.arange(count)
        gaps = ranked - ranked[controllers, best, None]
        blend = _blend(candidates, gaps, eligible)
        return SearchResult(
            control=by_controller(rolled.first_controls)[controllers, best],
            best=best,
            costs=by_controller(rolled.costs),
            scores=scores,
            breaches=breaches,
            states=by_controller(rolled.states)[controllers, best, : plan.steps],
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
            future: The (steps, references) from now on, of which the last is carried on. None
                stands for the reference that is in `inputs`.
        """
        future = None if future is None else future[None]
        results = self.search_each(inputs[None], memory[None], noise[None], plan, future)
        return SearchResult._make(part[0] for part in results)
