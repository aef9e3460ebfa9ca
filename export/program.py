"""One step of a trained policy as scalar expressions: the source of the C, CUDA and ONNX."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from train.lookahead.search import Rollouts
from train.lowering.graph import Node, hoist
from train.lowering.trace import trace
from train.step import Step
from train.table import Table

# The input arrays of each of lookahead's functions.
LOOKAHEAD_ARRAYS = {
    "candidate": ("memory", "noise", "place"),
    "ahead": ("inputs",),
    "observe": ("inputs", "candidate"),
    "steer": ("inputs", "raw", "candidate", "fade"),
    "judge": ("inputs", "candidate", "time"),
    "goal": ("candidate",),
}


@dataclass(frozen=True)
class Program:
    """Each list of nodes is a function of the input arrays named beside it."""

    sizes: list[int]  # of the parts of `inputs`; see `Step`
    features: list[Node]  # inputs
    layers: list[tuple[np.ndarray, np.ndarray]]  # weight (out, in) and bias; SiLU between them
    finish: list[Node]  # raw
    prepare: list[Node]  # inputs, proposal. Its result is the array `prepared`
    score: list[Node]  # prepared, control
    constrain: list[Node]  # inputs, control
    advance: list[Node]  # inputs, control, dt. The next state, then the stage cost

    @property
    def inputs(self) -> int:
        return sum(self.sizes)

    @property
    def states(self) -> int:
        return self.sizes[0]

    @property
    def controls(self) -> int:
        return self.sizes[3]


def lower_lookahead(rollouts: Rollouts, live: Sequence[Table]) -> dict[str, list[Node]]:
    """The methods of `Rollouts`, by name."""
    examples = {
        "inputs": rollouts.step.examples(1),
        "memory": torch.zeros(1, 2 * rollouts.size),
        "noise": torch.zeros(1, rollouts.draws),
        "place": torch.ones(1, 4),
        "candidate": torch.zeros(1, rollouts.size),
        "raw": torch.zeros(1, rollouts.controls),
        "fade": torch.ones(1, 1),
        "time": torch.ones(1, 1),
    }
    return {
        name: trace(getattr(rollouts, name), {key: examples[key] for key in arrays}, live)
        for name, arrays in LOOKAHEAD_ARRAYS.items()
    }


def lower(step: Step, live: Sequence[Table] = ()) -> Program:
    """The `live` tables are read at run time, which only the C can do."""
    traced = partial(trace, live=live)
    policy = step.policy
    inputs = step.examples(1)
    layers = [(weight.numpy(), bias.numpy()) for weight, bias in policy.layers()]
    raw = torch.zeros(1, len(layers[-1][1]))
    proposal = policy.finish(raw)
    control = policy.gaussian(proposal)[0]
    score = traced(
        lambda inputs, proposal, control: step.score(step.context(inputs, proposal), control),
        {"inputs": inputs, "proposal": proposal, "control": control},
    )
    prepare, score = hoist(score, "control", "prepared")
    return Program(
        sizes=step.sizes,
        features=traced(step.features, {"inputs": inputs}),
        layers=layers,
        finish=trace(policy.finish, {"raw": raw}),
        prepare=prepare or [score[0].graph.zero],
        score=score,
        constrain=traced(step.constrain, {"inputs": inputs, "control": control}),
        advance=traced(step.advance, {"inputs": inputs, "control": control, "dt": step.dt}),
    )
