"""The differentiable MPPI update.

Shapes: mean (batch, controls), cholesky (batch, controls, controls), noise (batch, samples,
controls), context (batch, entries). `score(context, samples)` gives (batch, samples, 1) costs;
gradients reach the state and the parameters through `context`.
"""

from typing import Any

import torch
from torch import Tensor

from ..lowering.codegen.compiled import Batched


def weights(costs: Tensor, temperature: Tensor | float) -> Tensor:
    """Softmax over the samples. A sample whose cost is not finite gets no weight."""
    costs = torch.where(costs.isfinite(), costs, torch.inf)
    return torch.softmax((costs.detach().amin(1, keepdim=True) - costs) / temperature, dim=1)


def autograd_layer(
    score: Batched,
    context: Tensor,
    mean: Tensor,
    cholesky: Tensor,
    noise: Tensor,
    temperature: Tensor | float,
) -> Tensor:
    """The weighted mean of the samples, differentiated operator by operator."""
    offsets = noise @ cholesky.mT
    share = weights(score(context, mean[:, None] + offsets), temperature)
    return mean + (share * offsets).sum(1)


class _ClosedForm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, score: Batched, *inputs: Any) -> Tensor:
        context, mean, cholesky, noise, temperature = inputs
        offsets = noise @ cholesky.mT
        with torch.enable_grad():
            leaves = context.detach().requires_grad_(), (mean[:, None] + offsets).detach()
            costs = score(leaves[0], leaves[1].requires_grad_())
        share = weights(costs, temperature)
        shift = (share * offsets).sum(1)
        ctx.saved = leaves, costs, share, offsets - shift[:, None], noise, temperature
        return mean + shift

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        leaves, costs, share, deviations, noise, temperature = ctx.saved
        # Lemma 1, contracted with the incoming gradient g: dL/dc_k = -w_k g.(u_k - u) / lambda.
        # One pass back through the cost then gives dc_k/du_k, and the context's share too.
        to_costs = -share * (deviations @ gradient[:, :, None]) / temperature
        to_context, to_samples = torch.autograd.grad(
            costs, leaves, to_costs, retain_graph=True, materialize_grads=True
        )
        to_samples = to_samples + share * gradient[:, None]
        return None, to_context, to_samples.sum(1), to_samples.mT @ noise, None, None


def closed_form_layer(score: Batched, *inputs: Tensor | float) -> Tensor:
    """`autograd_layer` with the paper's closed-form backward pass."""
    return _ClosedForm.apply(score, *inputs)


def antithetic(shape: tuple[int, int, int], generator: torch.Generator) -> Tensor:
    """Normal noise in opposite pairs, and one zero if the count is odd: its mean is exactly 0."""
    batch, samples, controls = shape
    half = torch.randn(batch, samples // 2, controls, generator=generator)
    return torch.cat([half, -half, torch.zeros(batch, samples % 2, controls)], dim=1)
