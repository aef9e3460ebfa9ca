import pytest
import torch
from support import Slider, untrained

from train.optim.mppi_layer import antithetic, autograd_layer, closed_form_layer
from train.optim.rollout import Rollout
from train.optim.training_step import TrainingStep
from train.policy import entropy
from train.problem import draw_scenario
from train.quadruped.problem import Quadruped
from train.vehicle.problem import Vehicle


def score(context, samples):
    return (samples * context[:, None]).sin().sum(-1, keepdim=True) + samples.square().sum(-1, True)


def example():
    generator = torch.Generator().manual_seed(0)
    shapes = [(2, 3), (2, 3), (2, 3, 3), (2, 9, 3)]
    *leaves, noise = (torch.randn(shape, generator=generator).double() for shape in shapes)
    return [leaf.requires_grad_() for leaf in leaves], noise


@pytest.mark.parametrize("layer", [closed_form_layer, autograd_layer])
def test_gradcheck(layer):
    leaves, noise = example()
    assert torch.autograd.gradcheck(lambda *given: layer(score, *given, noise, 2.0), leaves)


def test_the_layer_is_the_softmax_weighted_mean():
    (context, mean, factor), noise = example()
    samples = mean[:, None] + torch.einsum("bij,bkj->bki", factor, noise)
    weights = torch.exp(-score(context, samples) / 2)
    expected = (weights * samples).sum(1) / weights.sum(1)
    torch.testing.assert_close(
        closed_form_layer(score, context, mean, factor, noise, 2.0), expected
    )


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"cost_to_go": 1.0, "model_error": 0.1}])
def test_the_closed_form_equals_autograd_through_a_rollout(changes):
    found = []
    for backward in ("autograd", "closed-form"):
        step = untrained(Vehicle(), hidden=[8], backward=backward, **changes)
        step.requires_grad_(True)
        scenario = draw_scenario(step.problem, 8, 6, seed=0)
        leaves = [scenario.state.requires_grad_(), scenario.parameters.requires_grad_()]
        model = TrainingStep(step)
        Rollout(model).differentiate(model.make_batch(scenario, 6, step.settings.train_samples, 0))
        found.append([leaf.grad for leaf in [*leaves, *step.policy.parameters()]])
    for other in found[1:]:
        for got, want in zip(other, found[0], strict=True):
            assert want.abs().max() > 0
            torch.testing.assert_close(got, want, rtol=0.01, atol=2e-3 * want.abs().max().item())


@pytest.mark.parametrize("samples", [1, 2, 33])
def test_a_flat_cost_leaves_the_mean(samples):
    (context, mean, factor), _ = example()
    noise = antithetic((2, samples, 3), torch.Generator()).double()
    found = autograd_layer(lambda _, given: 0 * given[..., :1], context, mean, factor, noise, 1.0)
    torch.testing.assert_close(found, mean)


def test_the_proposal_is_a_bounded_mean_and_a_full_factor():
    policy = untrained(Quadruped()).policy
    features = 50 * torch.randn(64, len(policy.offset), generator=torch.Generator().manual_seed(0))
    mean, factor = policy.gaussian(policy(features))
    assert ((mean - policy.centre).abs() <= policy.half_range * 1.000001).all()
    assert torch.equal(factor != 0, torch.ones(64, 12, 12).tril().bool())
    gaussians = torch.distributions.MultivariateNormal(mean, scale_tril=factor)
    torch.testing.assert_close(entropy(factor), gaussians.entropy())


def test_dpc_has_the_same_network_and_one_sample():
    steps = [untrained(Slider(), method=method) for method in ("step-mppi", "dpc")]
    assert [w.shape for w in steps[0].parameters()] == [w.shape for w in steps[1].parameters()]
    assert [step.samples for step in steps] == [1024, 1]
