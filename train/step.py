"""One Step-MPPI step in torch.

This is the definition of the controller: training runs it, export turns it into C, CUDA and ONNX,
and every backend must equal it. For a state x and standard normal noise e_k:

    mean, L = policy(features(x))
    u_k     = mean + L e_k
    c_k     = cost(dynamics(x, constrain(u_k)))
    u       = constrain(sum_k softmax(-c / temperature)_k u_k)

With the setting `cost_to_go`, c_k also has the term `sum_i w_i (x'_i - aim_i)^2`. There x' is the
sample's next state, `aim` is the next state that the policy's mean is expected to reach, and the
network gives the weights w.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .angles import encode_angles, find_angles
from .lowering.codegen.compiled import Batched, eager
from .optim.mppi_layer import autograd_layer
from .policy import Policy
from .problem import Problem, Scenario, bounds, draw_scenario, seeded
from .rate_limits import RateLimits, with_memory, without_memory
from .robot.actuation import Actuation
from .robot.robot import robot_of
from .settings import Settings

SETUP_EXAMPLES = 1024  # scenarios from which the angles and the network's scales are found
MIN_STATE_VARIANCE = 1e-12  # a state that the samples move by less than this gets no cost-to-go


class StepInputs(NamedTuple):
    """The parts of the packed inputs, in order. Each is a (batch, entries) view."""

    state: Tensor
    reference: Tensor
    parameters: Tensor
    low: Tensor  # the controls' lower bounds
    high: Tensor  # the controls' upper bounds
    temperature: Tensor


class Step(nn.Module):
    """A problem and its policy, as functions of one packed (batch, size) tensor called `inputs`.

    `StepInputs` names the parts of that tensor. All of them can change on the robot.

    Attributes:
        problem: The problem. If a control's rate is limited or weighed, its state, and that of the
            inputs, ends with a memory of the last control.
        own_problem: The problem as the user wrote it, with no such memory.
        rates: The layout of that memory, and the limit and the cost of a control's change.
        sizes: The width of each part of the inputs.
        angles: The columns of the default features that are shown as a cosine and a sine.
    """

    tuning: Tensor  # the default bounds and temperature, which are the end of the inputs
    dt: Tensor  # s
    trained: Tensor  # (2, parameters): each one's trained range, or infinite if it has none

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__()
        self.own_problem = own_problem = without_memory(problem)
        self.problem = problem = with_memory(problem)
        self.rates = RateLimits(own_problem)
        self.settings = settings
        self.sizes = [
            len(problem.states),
            len(problem.references),
            len(problem.parameters),
            len(problem.controls),
            len(problem.controls),
            1,
        ]
        tuning = torch.cat([bounds(problem.controls), torch.tensor([settings.temperature])])
        ranges = [variable.trained or (-math.inf, math.inf) for variable in problem.parameters]
        trained = torch.tensor(ranges).view(-1, 2).T.float()
        self.register_buffer("tuning", tuning, persistent=False)
        self.register_buffer("dt", torch.tensor(float(problem.dt)), persistent=False)
        self.register_buffer("trained", trained, persistent=False)

        inputs = self.examples(SETUP_EXAMPLES)
        parts = self.unpack(inputs)
        has_default_features = getattr(own_problem.features, "__func__", None) is Problem.features
        self.angles: list[int] = []
        if has_default_features and settings.find_angles:
            own_state = self.rates.own(parts.state)
            self.angles = find_angles(own_problem, own_state, parts.reference, parts.parameters)
        self._actuation: Actuation | None = None
        robot = robot_of(own_problem)
        if robot:
            examples = (self.rates.own(parts.state), parts.reference, parts.parameters)
            self._actuation = Actuation(own_problem, robot, settings.horizon, *examples)
        features = self._raw_features(parts).detach()
        with seeded(settings.seed):
            self.policy = Policy(features.shape[-1], self.num_states, problem.controls, settings)
            self.policy.fit_normalisation(features)
            if settings.uses_cost_to_go:
                self._scale_cost_to_go(self.rates.release(inputs))

    @torch.no_grad()
    def _scale_cost_to_go(self, inputs: Tensor) -> None:
        """Scale each state's weight by how far the untrained policy's samples move that state.

        Its typical change across the samples then costs about `cost_to_go` temperatures.
        """
        settings = self.settings
        centre = self.policy.centre.expand(len(inputs), -1)
        offsets = torch.randn(centre.shape) * self.policy.half_range * settings.start_spread
        change = self.advance(inputs, centre + offsets) - self.advance(inputs, centre)
        variance = change[:, :-1].square().mean(0)
        scale = settings.cost_to_go * settings.temperature / variance
        self.policy.value_scale.copy_(torch.where(variance > MIN_STATE_VARIANCE, scale, 0.0))

    @property
    def num_states(self) -> int:
        """The number of entries in the state."""
        return self.sizes[0]

    @property
    def samples(self) -> int:
        """The number of samples on the robot. DPC has one, which is the mean itself."""
        return 1 if self.settings.method == "dpc" else self.settings.samples

    def pack_values(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Return the inputs that have these values, and the default bounds and temperature."""
        tuning = self.tuning.to(state.device).expand(len(state), -1)
        return torch.cat([state, reference, parameters, tuning], dim=-1)

    def pack(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        """Return the inputs of episodes that are in `state` at step number `step`."""
        assert scenario.parameters is not None
        reference = self.problem.reference_at(scenario, state, step)
        return self.pack_values(state, reference, scenario.parameters)

    def unpack(self, inputs: Tensor) -> StepInputs:
        """Return views of the parts of `inputs`."""
        return StepInputs(*inputs.split(self.sizes, dim=-1))

    def examples(self, count: int, seed: int = 0) -> Tensor:
        """Return the inputs at the start of `count` training scenarios."""
        scenario = draw_scenario(self.problem, count, self.settings.horizon, seed)
        return self.pack(scenario, scenario.state, 0)

    def network_inputs(self, inputs: Tensor) -> Tensor:
        """Return the inputs as the network is to see them.

        With a cost-to-go, the parameters are clamped to their trained range. The network then plans
        for the nearest system that it knows, and the samples, which see the real one, make up the
        difference. Without a cost-to-go nothing changes.
        """
        if not self.settings.uses_cost_to_go:
            return inputs
        parts = self.unpack(inputs)
        clamped = parts.parameters.clamp(self.trained[0], self.trained[1])
        return torch.cat(list(parts._replace(parameters=clamped)), dim=-1)

    def _raw_features(self, parts: StepInputs) -> Tensor:
        features = self.problem.features(parts.state, parts.reference, parts.parameters)
        if self.angles:
            features = encode_angles(features, self.angles)
        return self.rates.add_features(features, parts.state)

    def features(self, inputs: Tensor) -> Tensor:
        """Return the normalised (batch, features) input of the network."""
        parts = self.unpack(self.network_inputs(inputs))
        return self.policy.normalise(self._raw_features(parts))

    @property
    def authority(self) -> Tensor:
        """The share of each control's range that the policy spans. It is 1, but for a robot."""
        return self._actuation.authority if self._actuation else torch.ones(self.sizes[3])

    def actuate(self, inputs: Tensor, mean: Tensor) -> Tensor:
        """Return the control for the policy's mean. They are the same, but for a `Robot`."""
        if not self._actuation:
            return mean
        parts = self.unpack(inputs)
        return self._actuation.controls(mean, parts.state, parts.parameters)

    def mean_control(self, inputs: Tensor) -> Tensor:
        """Run the policy, and return the control at its mean."""
        policy = self.policy
        raw = policy.mean_head(policy.backbone(self.features(inputs)))
        return self.actuate(inputs, policy.mean(raw))

    def actuate_proposal(self, inputs: Tensor, proposal: Tensor) -> Tensor:
        """Return the policy's proposal as a Gaussian over the controls."""
        if not self._actuation:
            return proposal
        count = self.policy.controls
        rows = self.policy.factor_indices.cpu() // count  # of each entry of the Cholesky factor
        mean, factor, rest = proposal.tensor_split([count, count + len(rows)], dim=-1)
        factor = factor * self.authority[rows].to(factor)
        return torch.cat([self.actuate(inputs, mean), factor, rest], dim=-1)

    def constrain(self, inputs: Tensor, control: Tensor) -> Tensor:
        """Apply the rate limits, the bounds and the problem's own `constrain`. A later one wins."""
        parts = self.unpack(inputs)
        clamped = self.rates.limit(parts.state, control).clamp(parts.low, parts.high)
        return self.problem.constrain(parts.state, clamped, parts.reference, parts.parameters)

    def next_state(self, inputs: Tensor, control: Tensor, dt: Tensor) -> Tensor:
        """Constrain and apply a control, and return the state `dt` seconds later."""
        parts = self.unpack(inputs)
        control = self.constrain(inputs, control)
        return self.problem.dynamics(parts.state, control, parts.reference, parts.parameters, dt)

    def advance(self, inputs: Tensor, control: Tensor, dt: Tensor | None = None) -> Tensor:
        """Constrain and apply a control. Return (batch, states + 1): next state and stage cost."""
        parts = self.unpack(inputs)
        control = self.constrain(inputs, control)
        dt = self.dt if dt is None else dt
        state = self.problem.dynamics(parts.state, control, parts.reference, parts.parameters, dt)
        cost = self.problem.cost(state, control, parts.reference, parts.parameters)
        cost = self.rates.add_cost(cost, parts.state, control)
        return torch.cat([state, cost[:, None]], dim=-1)

    def predict(self, inputs: Tensor, control: Tensor, dt: Tensor) -> Tensor:
        """Return `advance` as the plant sees it: with no rate limit, and with its own states."""
        result = self.advance(self.rates.release(inputs), control, dt)
        return torch.cat([result[:, : self.rates.own_states], result[:, -1:]], dim=-1)

    def context(self, inputs: Tensor, proposal: Tensor, aim: Tensor | None = None) -> Tensor:
        """Return all that `score` needs beside the sample, as one tensor.

        That is the inputs, and with a cost-to-go also the aim and the states' weights. A caller
        that has already advanced the policy's mean can pass that result as `aim`.
        """
        if not self.settings.uses_cost_to_go:
            return inputs
        if aim is None:
            aim = self.advance(self.network_inputs(inputs), proposal[:, : self.policy.controls])
        aimed_state = aim[:, :-1]
        state_weights = proposal[:, -self.num_states :]
        return torch.cat([inputs, aimed_state, state_weights], dim=-1)

    def score(self, context: Tensor, control: Tensor) -> Tensor:
        """Return a sample's (batch, 1) cost: the stage cost, plus any cost-to-go."""
        if not self.settings.uses_cost_to_go:
            return self.advance(context, control)[:, -1:]
        context_sizes = [sum(self.sizes), self.num_states, self.num_states]
        inputs, aim, weights = context.split(context_sizes, dim=-1)
        state, cost = self.advance(inputs, control).split([self.num_states, 1], dim=-1)
        return cost + (weights * (state - aim) ** 2).sum(-1, keepdim=True)

    def forward(self, inputs: Tensor, noise: Tensor, score: Batched | None = None) -> Tensor:
        """Return the control, given (batch, samples, controls) standard normal noise.

        Samples are constrained before they are scored, but are averaged as they were drawn. A flat
        cost then leaves the mean where it was, even beside a bound, and the result can still reach
        that bound. `score` takes the place of the method of that name.
        """
        proposal = self.actuate_proposal(inputs, self.policy(self.features(inputs)))
        mean, cholesky = self.policy.gaussian(proposal)
        context = self.context(inputs, proposal)
        temperature = inputs[:, -1:, None]
        score = score or eager(self.score)
        control = autograd_layer(score, context, mean, cholesky, noise, temperature)
        return self.constrain(inputs, control)
