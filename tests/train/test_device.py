"""A problem on another device. The `meta` device refuses CPU tensors as a GPU does."""

import copy

import pytest
import torch
from support import ROOT, SYSTEMS, shipped, untrained

from train.device import on_device
from train.problem import draw_scenario
from train.problem_file import load_problem

EXAMPLES = ["arm", "cartpole", "costmap", "discs", "pendulum", "quadrotor"]


def step_of(name):
    if name in SYSTEMS:
        return copy.deepcopy(shipped(name))
    return untrained(load_problem(f"{ROOT}/examples/{name}.py"))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES + SYSTEMS)
def test_every_problem_runs_and_has_a_gradient(name):
    step = step_of(name).to("meta").requires_grad_()
    scenario = draw_scenario(step.problem, 3, step.settings.horizon, 0, "meta")
    state = scenario.state
    with on_device("meta"):
        for index in range(2):
            inputs = step.pack(scenario, state, index)
            mean, _ = step.policy.gaussian(step.policy(step.features(inputs)))
            result = step.advance(inputs, mean)
            state = result[:, :-1]
    result.sum().backward()
    assert result.is_meta and step.policy.mean_head.weight.grad.is_meta


def test_constants_work_wherever_they_were_made():
    gains = torch.ones(2)

    def function(state):
        filled = torch.zeros(3, 2)
        filled[:, 0] = state[:, 0]
        repeated = gains.repeat(3, 1)
        repeated += state
        return torch.cat([state * gains, filled, repeated * torch.tensor([1.0, 2.0])])

    state = torch.ones(3, 2, device="meta")
    with pytest.raises(RuntimeError, match="device"):
        state * gains
    with on_device("meta"):
        assert function(state).is_meta
        assert gains.tolist() == [1, 1]
        assert torch.randn(2, generator=torch.Generator()).is_meta
    with on_device("cpu"):
        assert function(torch.ones(3, 2)).is_cpu


def test_a_constant_is_copied_again_only_after_it_changes():
    gains = torch.ones(2)
    context = on_device("meta")
    with context:
        first = gains.contiguous()
        assert gains.contiguous() is first
    gains += 1
    with context:
        assert gains.contiguous() is not first
