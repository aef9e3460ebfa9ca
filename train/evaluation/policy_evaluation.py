"""Try a trained policy on its own model, in torch, for the verdict that ends a training."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..checks.warnings import no_gradient
from ..errors import TrainError
from ..lookahead.search import Rollouts
from ..optim.mppi_layer import antithetic
from ..problem import Problem, Scenario, bounds, defaults, draw
from ..problem_file import blaming
from ..settings import Settings
from ..step import Step
from . import verdict

EPISODES = 40
HORIZONS = 3
SEED = 2**31 - 2  # neither a training's nor the validation's
BRIEF = 0.3  # of the default number of updates
Control = Callable[[Tensor, int], Tensor]  # of the packed inputs, and the step's number


def succeeded(
    problem: Problem, ends: Sequence[tuple[Tensor, Tensor]], parameters: Tensor
) -> np.ndarray | None:
    """Which episodes succeed at each of their last states and references, if the problem says."""
    with blaming("success()"):
        found = [problem.success(state, reference, parameters) for state, reference in ends]
        if found[0] is None:
            return None
        return np.all([np.asarray(one, bool).reshape(len(parameters)) for one in found], axis=0)


def hints(problem: Problem, settings: Settings | None) -> list[str]:
    found = []
    if any(no_gradient(problem)):
        found.append("A cost term has no gradient, so only lookahead can honour it.")
    if settings and settings.warmup_updates < BRIEF * Settings().warmup_updates:
        found.append(f"Train for longer: warmup_updates is only {settings.warmup_updates}.")
    return found


def longest(scenario: Scenario, steps: int) -> int:
    """A `sample` may give fewer steps of reference than it was asked for."""
    reference = scenario.reference
    return steps if reference is None or reference.dim() < 3 else min(steps, reference.shape[1])


def _run(step: Step, scenario: Scenario, steps: int, control: Control) -> verdict.Figures:
    state = scenario.state
    states = []
    costs = []
    ends = []
    for index in range(steps):
        inputs = step.pack(scenario, state, index)
        state, cost = step.advance(inputs, control(inputs, index)).split([step.sizes[0], 1], -1)
        states.append(state)
        costs.append(cost[:, 0])
        if index in verdict.held(steps):
            ends.append((state, inputs.split(step.sizes, dim=-1)[1]))
        state = torch.where(state.isfinite(), state, states[max(index - 1, 0)]).nan_to_num()
    assert scenario.parameters is not None
    return verdict.figures(
        torch.stack(states).numpy(),
        torch.stack(costs).numpy(),
        bounds(step.problem.states).view(2, -1).numpy(),
        succeeded(step.problem, ends, scenario.parameters),
    )


def _looking_ahead(step: Step, scenario: Scenario, random: torch.Generator) -> Control:
    rollouts = Rollouts(step)
    given = scenario.reference
    plan = rollouts.plan
    memory = torch.zeros(EPISODES, 2 * rollouts.size)

    def control(inputs: Tensor, index: int) -> Tensor:
        noise = 2 * torch.rand(EPISODES, plan.samples + 1, rollouts.draws, generator=random) - 1
        shared = slice(rollouts.controls + 1)
        noise[:, 5::2, shared] = noise[:, 4:-1:2, shared]  # a pair shares its noise
        timed = given is not None and given.dim() == 3
        future = given[:, index : index + plan.steps] if given is not None and timed else None
        found = rollouts.search_each(inputs, memory, noise[:, :-1], plan, future)
        memory[:] = found.memory
        return found.control

    return control


@torch.no_grad()
def judge(step: Step) -> verdict.Verdict:
    problem = step.problem
    settings = step.settings
    random = torch.Generator().manual_seed(0)
    scenario = draw(problem, EPISODES, (HORIZONS + 1) * settings.horizon, SEED)  # lookahead sees on
    steps = longest(scenario, HORIZONS * settings.horizon)
    safe = defaults(problem.controls)

    def single(inputs: Tensor, _: int) -> Tensor:
        noise = antithetic((EPISODES, settings.train_samples, len(safe)), random)
        return step(inputs, noise * (settings.method != "dpc"))

    ahead = None
    notes = []
    if type(problem).reference_at is Problem.reference_at:
        ahead = _run(step, scenario, steps, _looking_ahead(step, scenario, random))
    else:
        notes.append("Lookahead was not tried: it cannot follow this problem's reference_at().")
    return verdict.Verdict(
        seconds=steps * problem.dt,
        policy=_run(step, scenario, steps, single),
        nothing=_run(step, scenario, steps, lambda *_: safe.expand(EPISODES, -1)),
        lookahead=ahead,
        hints=hints(problem, settings),
        notes=notes,
    )


def announce(step: Step) -> verdict.Verdict | None:
    """Print the verdict. A problem that cannot run longer episodes has still been trained."""
    try:
        with blaming("the verdict's episodes, which are longer than the horizon,"):
            found = judge(step)
    except TrainError as error:
        print(f"There is no verdict: {error}")
        return None
    print(found)
    return found
