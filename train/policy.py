"""The network that proposes a Gaussian over the next control."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from .problem import Variable, bounds
from .settings import Settings

MIN_SPREAD = 1e-4  # the floor of the Cholesky factor's diagonal, as a share of `half_range`


class Policy(nn.Module):
    """A multilayer perceptron whose heads give the mean and the Cholesky factor L of a Gaussian.

    With each head's raw output written as z:

        mean         = centre + half_range * tanh(z)
        L's diagonal = half_range * clamp(softplus(z + spread_bias), MIN_SPREAD, max_spread)
        L below it   = below_scale * z

    These, side by side, are called a proposal. Its shape is (batch, n + n * (n + 1) / 2) for n
    controls, and the entries below the diagonal come row by row. With the setting `cost_to_go`, a
    third head appends one weight for each state: `value_scale * softplus(z)`.

    The heads start at zero, so an untrained policy proposes the middle of the controls' bounds.
    """

    # These names are also those of the tensors in a checkpoint.
    offset: Tensor  # (features,) subtracted from the features
    gain: Tensor  # (features,) multiplies them after that
    centre: Tensor  # (controls,) the middle of each control's bounds
    half_range: Tensor  # (controls,) half the distance between them
    below_scale: Tensor  # one for each entry of L below the diagonal
    value_scale: Tensor  # (states,), or empty without a cost-to-go

    factor_indices: Tensor  # where each of a proposal's entries of L lies in the flattened matrix

    def __init__(
        self, features: int, states: int, controls: Sequence[Variable], settings: Settings
    ) -> None:
        """`features` and `states` are how many of each the problem has."""
        super().__init__()
        count = len(controls)
        self.controls = count
        widths = [features, *settings.hidden]
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.mean_head = nn.Linear(widths[-1], count)
        self.spread_head = nn.Linear(widths[-1], count * (count + 1) // 2)
        self.value_head = nn.Linear(widths[-1], states) if settings.uses_cost_to_go else None
        for head in self.heads():
            nn.init.zeros_(head.weight)
            nn.init.zeros_(head.bias)
        # The inverse of softplus, so that a raw output of zero gives `start_spread`.
        self.spread_bias = math.log(math.expm1(settings.start_spread))
        self.max_spread = settings.max_spread

        low, high = bounds(controls).chunk(2)
        rows, columns = torch.tril_indices(count, count, -1)
        self.register_buffer("offset", torch.zeros(features))
        self.register_buffer("gain", torch.ones(features))
        self.register_buffer("centre", (high + low) / 2)
        self.register_buffer("half_range", (high - low) / 2)
        self.register_buffer("below_scale", self.half_range[rows] * settings.start_spread)
        diagonal_indices = torch.arange(count) * (count + 1)
        below_indices = rows * count + columns
        factor_indices = torch.cat([diagonal_indices, below_indices])
        self.register_buffer("factor_indices", factor_indices, persistent=False)
        self.register_buffer("value_scale", torch.zeros(states if self.value_head else 0))

    def heads(self) -> list[nn.Linear]:
        """Return the output layers, in the order of a proposal."""
        heads = [self.mean_head, self.spread_head]
        if self.value_head:
            heads.append(self.value_head)
        return heads

    def fit_normalisation(self, features: Tensor) -> None:
        """Set `offset` and `gain` so as to centre these example features and shrink the large ones.

        Small ones are not enlarged: a feature that is nearly constant at the start of an episode
        need not stay so.
        """
        self.offset.copy_(features.mean(0))
        self.gain.copy_(1 / features.std(0).clamp(min=1))

    def normalise(self, features: Tensor) -> Tensor:
        """Turn the problem's (batch, features) into the network's input."""
        return (features - self.offset) * self.gain

    def backbone(self, normalised: Tensor) -> Tensor:
        """Return the last hidden layer's activations, which all the heads read."""
        activations = normalised
        for layer in self.hidden:
            activations = silu(layer(activations))
        return activations

    def mean(self, raw: Tensor) -> Tensor:
        """Squash the raw output of the mean's head into the controls' bounds."""
        return self.centre + self.half_range * torch.tanh(raw)

    def finish(self, raw: Tensor) -> Tensor:
        """Turn the heads' raw outputs, side by side, into a proposal."""
        sizes = [self.controls, self.controls, len(self.below_scale), len(self.value_scale)]
        raw_mean, raw_diagonal, raw_below, raw_values = raw.split(sizes, dim=-1)
        spread = softplus(raw_diagonal + self.spread_bias).clamp(MIN_SPREAD, self.max_spread)
        mean = self.mean(raw_mean)
        diagonal = spread * self.half_range
        below = raw_below * self.below_scale
        state_weights = softplus(raw_values) * self.value_scale
        return torch.cat([mean, diagonal, below, state_weights], dim=-1)

    def forward(self, normalised: Tensor) -> Tensor:
        """Return the proposal for (batch, features) normalised features."""
        activations = self.backbone(normalised)
        raw = torch.cat([head(activations) for head in self.heads()], dim=-1)
        return self.finish(raw)

    def gaussian(self, proposal: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean (batch, controls) and the Cholesky factor (batch, controls, controls)."""
        count = self.controls
        sizes = [count, len(self.factor_indices), len(self.value_scale)]
        mean, entries, _ = proposal.split(sizes, dim=-1)
        zeros = proposal.new_zeros(len(proposal), count * count)
        factor = zeros.index_copy(1, self.factor_indices, entries)
        return mean, factor.view(-1, count, count)

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Return each layer's weight and bias for export.

        The heads are joined into one last layer, which has no activation.
        """
        layers = [
            (layer.weight.detach(), layer.bias.detach())
            for layer in self.hidden
            if isinstance(layer, nn.Linear)
        ]
        weight = torch.cat([head.weight for head in self.heads()])
        bias = torch.cat([head.bias for head in self.heads()])
        layers.append((weight.detach(), bias.detach()))
        return layers


def entropy(cholesky: Tensor) -> Tensor:
    """Return the (batch,) entropies in nats of Gaussians with these (batch, n, n) factors L.

    H = sum_i log(L_ii) + n / 2 * log(2 pi e)
    """
    constant = 0.5 * cholesky.shape[-1] * math.log(2 * math.pi * math.e)
    return cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1) + constant
