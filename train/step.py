"""One Step-MPPI step in torch: what training runs, what export lowers, what backends must equal."""

import math

import torch
from torch import Tensor, nn

from . import angles
from .lowering.codegen.compiled import eager
from .optim.mppi_layer import autograd_layer
from .policy import Policy
from .problem import Problem, Scenario, bounds, draw
from .settings import Settings


class Step(nn.Module):
    """A problem and its policy, as functions of one packed (batch, size) tensor of inputs.

    The inputs are: state, reference, parameters, the controls' lower and upper bounds, and the
    temperature. All of them can change on the robot.
    """

    tuning: Tensor
    dt: Tensor
    trained: Tensor

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__()
        self.problem = problem
        self.settings = settings
        groups = problem.states, problem.references, problem.parameters
        self.sizes = [*map(len, groups), len(problem.controls), len(problem.controls), 1]
        tuning = torch.cat([bounds(problem.controls), torch.tensor([settings.temperature])])
        self.register_buffer("tuning", tuning, persistent=False)
        self.register_buffer("dt", torch.tensor(float(problem.dt)), persistent=False)
        ranges = [variable.trained or (-math.inf, math.inf) for variable in problem.parameters]
        self.register_buffer(
            "trained", torch.tensor(ranges).view(-1, 2).T.float(), persistent=False
        )
        inputs = self.examples(1024)
        given = inputs.split(self.sizes, dim=-1)[:3]
        plain = getattr(problem.features, "__func__", None) is Problem.features
        self.angles = angles.find(problem, *given) if plain and settings.find_angles else []
        features = self._seen(*given).detach()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            self.policy = Policy(features.shape[-1], self.sizes[0], problem.controls, settings)
            self.policy.fit_inputs(features)
            if settings.uses_cost_to_go:
                self._scale_cost_to_go(inputs)

    @torch.no_grad()
    def _scale_cost_to_go(self, inputs: Tensor) -> None:
        """At first, a state's usual change across the samples costs `cost_to_go` temperatures."""
        centre = self.policy.centre.expand(len(inputs), -1)
        settings = self.settings
        offsets = torch.randn(centre.shape) * self.policy.half_range * settings.start_spread
        change = self.advance(inputs, centre + offsets) - self.advance(inputs, centre)
        variance = change[:, :-1].square().mean(0)
        scale = settings.cost_to_go * settings.temperature / variance
        self.policy.value_scale.copy_(torch.where(variance > 1e-12, scale, 0.0))

    @property
    def samples(self) -> int:
        """At run time. A single sample is the mean itself, which is what DPC applies."""
        return 1 if self.settings.method == "dpc" else self.settings.samples

    def pack(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        assert scenario.parameters is not None
        reference = self.problem.reference_at(scenario, state, step)
        tuning = self.tuning.to(state.device).expand(len(state), -1)
        return torch.cat([state, reference, scenario.parameters, tuning], dim=-1)

    def examples(self, count: int, seed: int = 0) -> Tensor:
        """Inputs at the start of `count` training scenarios."""
        scenario = draw(self.problem, count, self.settings.horizon, seed)
        return self.pack(scenario, scenario.state, 0)

    def believed(self, inputs: Tensor) -> Tensor:
        """The inputs as the network takes them.

        With a cost-to-go it plans for the nearest system that it was trained on, and the samples,
        which see the real one, make up the difference.
        """
        if not self.settings.uses_cost_to_go:
            return inputs
        parts = list(inputs.split(self.sizes, dim=-1))
        parts[2] = parts[2].clamp(self.trained[0], self.trained[1])
        return torch.cat(parts, dim=-1)

    def _seen(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        features = self.problem.features(state, reference, parameters)
        return angles.on_circles(features, self.angles) if self.angles else features

    def features(self, inputs: Tensor) -> Tensor:
        state, reference, parameters, *_ = self.believed(inputs).split(self.sizes, dim=-1)
        return self.policy.normalise(self._seen(state, reference, parameters))

    def constrain(self, inputs: Tensor, control: Tensor) -> Tensor:
        state, reference, parameters, low, high, _ = inputs.split(self.sizes, dim=-1)
        return self.problem.constrain(state, control.clamp(low, high), reference, parameters)

    def advance(self, inputs: Tensor, control: Tensor, dt: Tensor | None = None) -> Tensor:
        """The next state, with the stage cost as one more column."""
        state, reference, parameters, *_ = inputs.split(self.sizes, dim=-1)
        control = self.constrain(inputs, control)
        dt = self.dt if dt is None else dt
        state = self.problem.dynamics(state, control, reference, parameters, dt)
        cost = self.problem.cost(state, control, reference, parameters)
        return torch.cat([state, cost[:, None]], dim=-1)

    def context(self, inputs: Tensor, proposal: Tensor, aim: Tensor | None = None) -> Tensor:
        """All that scoring needs beside the sample. `aim` is where the network expects to get."""
        if not self.settings.uses_cost_to_go:
            return inputs
        if aim is None:
            aim = self.advance(self.believed(inputs), proposal[:, : self.policy.controls])
        return torch.cat([inputs, aim[:, :-1], proposal[:, -self.sizes[0] :]], dim=-1)

    def score(self, context: Tensor, control: Tensor) -> Tensor:
        """(batch, 1): the stage cost, plus any cost-to-go, which is a quadratic about the aim."""
        if not self.settings.uses_cost_to_go:
            return self.advance(context, control)[:, -1:]
        inputs, aim, weights = context.split([sum(self.sizes), *self.sizes[:1] * 2], dim=-1)
        state, cost = self.advance(inputs, control).split([self.sizes[0], 1], dim=-1)
        return cost + (weights * (state - aim) ** 2).sum(-1, keepdim=True)

    def forward(self, inputs: Tensor, noise: Tensor) -> Tensor:
        """The control, given (batch, samples, controls) standard normal noise.

        Samples are scored as constrained but averaged as drawn. A flat cost then leaves the mean
        where it was, even beside a bound, and the result can still reach that bound.
        """
        proposal = self.policy(self.features(inputs))
        mean, cholesky = self.policy.gaussian(proposal)
        context = self.context(inputs, proposal)
        temperature = inputs[:, -1:, None]
        control = autograd_layer(eager(self.score), context, mean, cholesky, noise, temperature)
        return self.constrain(inputs, control)
