"""Inputs with torch's answers, which every backend must reproduce."""

import numpy as np
import torch
from torch import Tensor

from runtime.backends.noise import Noise
from train.step import Step

COUNT = 32
CANDIDATES = 4
STEADY = 1e-5  # of a control's range


def _steadiest(step: Step, candidates: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The first candidate whose control rounding cannot move, else the one that it moves least.

    Where costs are huge beside the temperature, two correct float32 programs disagree. Such an
    input would fail a sound backend.
    """
    found = []
    for inputs in candidates:
        nudged = inputs * torch.tensor([[1.0], [1 + 3e-7], [1 - 3e-7]])
        controls = step(nudged, noise.expand(3, -1, -1))
        change = ((controls - controls[0]).abs() / (2 * step.policy.half_range)).max()
        found.append((change.nan_to_num(torch.inf).item(), inputs, controls[0]))
        if change < STEADY:
            break
    return min(found, key=lambda entry: entry[0])[1:]


@torch.no_grad()
def record(step: Step) -> dict[str, np.ndarray]:
    """Consecutive steps with seed 0, and what the dynamics make of each over half a time step."""
    noise = Noise(0, step.samples, step.policy.controls)
    pairs = [
        _steadiest(step, candidates, torch.from_numpy(noise.draw()))
        for candidates in step.examples(COUNT * CANDIDATES, seed=1).split(CANDIDATES)
    ]
    inputs, controls = (torch.stack(column) for column in zip(*pairs, strict=True))
    states = step.advance(inputs, controls, step.dt / 2)[:, :-1]
    return {"inputs": inputs.numpy(), "controls": controls.numpy(), "states": states.numpy()}
