"""The MPPI update, as a differentiable layer.

Given a Gaussian's mean and Cholesky factor L, and standard normal noise e_k:

    u_k = mean + L e_k
    w_k = softmax_k(-score(context, u_k) / temperature)
    u   = sum_k w_k u_k

The shapes are: mean (batch, controls), cholesky (batch, controls, controls), noise (batch, samples,
controls) and context (batch, entries). `score(context, samples)` gives (batch, samples, 1) costs.
The context is whatever else they depend on, so gradients reach the state and the parameters
through it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..lowering.codegen.compiled import Batched


def sample_weights(costs: Tensor, temperature: Tensor | float) -> Tensor:
    """Return the softmax weights w_k. A sample whose cost is not finite gets no weight."""
    costs = torch.where(costs.isfinite(), costs, torch.inf)
    lowest = costs.detach().amin(1, keepdim=True)
    return torch.softmax((lowest - costs) / temperature, dim=1)


def autograd_layer(
    score: Batched,
    context: Tensor,
    mean: Tensor,
    cholesky: Tensor,
    noise: Tensor,
    temperature: Tensor | float,
) -> Tensor:
    """Return the weighted mean u of the samples, and leave its gradient to autograd."""
    offsets = noise @ cholesky.mT
    costs = score(context, mean[:, None] + offsets)
    weights = sample_weights(costs, temperature)
    return mean + (weights * offsets).sum(1)


class _ForwardPass(NamedTuple):
    """What the closed-form backward pass needs from the forward pass."""

    context: Tensor  # a leaf of the graph of `costs`
    samples: Tensor  # u_k, the other leaf
    costs: Tensor  # c_k
    weights: Tensor  # w_k
    deviations: Tensor  # u_k - u
    noise: Tensor  # e_k
    temperature: Tensor | float


class _ClosedForm(torch.autograd.Function):
    """The layer, with the gradient of Lemma 1 in the Step-MPPI paper.

    With g the loss's gradient by the output u, the gradients by each cost and each sample are:

        dloss/dc_k = -w_k (u_k - u) . g / temperature
        dloss/du_k = w_k g + dloss/dc_k * dc_k/du_k

    Since u_k = mean + L e_k, the mean gets sum_k dloss/du_k, and L gets sum_k dloss/du_k e_k^T.
    """

    @staticmethod
    def forward(ctx: Any, score: Batched, *inputs: Any) -> Tensor:
        context, mean, cholesky, noise, temperature = inputs
        offsets = noise @ cholesky.mT
        # Only the costs get a graph, which starts at these two leaves.
        with torch.enable_grad():
            context = context.detach().requires_grad_()
            samples = (mean[:, None] + offsets).detach().requires_grad_()
            costs = score(context, samples)
        weights = sample_weights(costs, temperature)
        mean_offset = (weights * offsets).sum(1)
        deviations = offsets - mean_offset[:, None]
        ctx.saved = _ForwardPass(context, samples, costs, weights, deviations, noise, temperature)
        return mean + mean_offset

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved: _ForwardPass = ctx.saved
        by_costs = -saved.weights * (saved.deviations @ gradient[:, :, None]) / saved.temperature
        # One pass back through the costs serves both the context and the samples.
        by_context, by_samples = torch.autograd.grad(
            saved.costs,
            (saved.context, saved.samples),
            by_costs,
            retain_graph=True,
            materialize_grads=True,
        )
        by_samples = by_samples + saved.weights * gradient[:, None]
        by_mean = by_samples.sum(1)
        by_cholesky = by_samples.mT @ saved.noise
        # The score, the noise and the temperature get no gradient.
        return None, by_context, by_mean, by_cholesky, None, None


def closed_form_layer(
    score: Batched,
    context: Tensor,
    mean: Tensor,
    cholesky: Tensor,
    noise: Tensor,
    temperature: Tensor | float,
) -> Tensor:
    """Return the same as `autograd_layer`, with the paper's closed-form backward pass."""
    return _ClosedForm.apply(score, context, mean, cholesky, noise, temperature)


def in_pairs(half: Tensor, samples: int) -> Tensor:
    """Complete (batch, samples // 2, controls) noise with its opposites, so that its mean is 0.

    If the number of samples is odd, the last one is zero.
    """
    batch, _, controls = half.shape
    unpaired = half.new_zeros(batch, samples % 2, controls)
    return torch.cat([half, -half, unpaired], dim=1)


def antithetic(shape: tuple[int, int, int], generator: torch.Generator) -> Tensor:
    """Draw (batch, samples, controls) normal noise in opposite pairs."""
    batch, samples, controls = shape
    return in_pairs(torch.randn(batch, samples // 2, controls, generator=generator), samples)
