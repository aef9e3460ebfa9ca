"""Lower a trained controller to scalar expressions, from which its C, CUDA and ONNX are written.

To lower a torch function is to trace it into a list of `Node`s: one scalar expression for each
entry of its result, in terms of the entries of named input arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from train.lookahead.search import LookaheadSearch
from train.lowering.graph import Node, hoist, required_nodes
from train.lowering.trace import trace
from train.step import Step
from train.table import Table

# The methods of `LookaheadSearch` that become C functions, each with the names of its input arrays.
LOOKAHEAD_ARRAYS = {
    "candidate": ("memory", "noise", "place"),
    "carry": ("reference",),
    "ahead": ("inputs",),
    "observe": ("inputs", "candidate"),
    "steer": ("inputs", "raw", "candidate", "fade"),
    "judge": ("inputs", "previous", "candidate", "time"),
    "finish": ("inputs", "cost", "candidate", "memory", "place"),
    "rest": ("inputs",),
    "goal": ("candidate",),
}


class Layer(NamedTuple):
    """One linear layer of the policy's network."""

    weight: np.ndarray  # (outputs, inputs)
    bias: np.ndarray  # (outputs,)


@dataclass(frozen=True)
class Program:
    """One control step, as its stages in the order in which they run, and the dynamics alone.

    The array `inputs` packs the state, the reference, the parameters, the controls' lower and upper
    bounds, and the temperature. The array `proposal` is the Gaussian that samples are drawn from:
    its mean, its Cholesky factor, and any weights of a cost-to-go. The state ends with any memory
    of the last control, as in `Step`.
    """

    sizes: list[int]  # of the six parts of `inputs`
    features: list[Node]  # inputs -> what the network sees
    layers: list[Layer]  # features -> raw, with SiLU between the layers
    finish: list[Node]  # raw, inputs -> proposal
    prepare: list[Node]  # inputs, proposal -> prepared: the part of scoring that all samples share
    score: list[Node]  # prepared, control -> one sample's cost
    constrain: list[Node]  # inputs, control -> the control within its limits
    advance: list[Node]  # inputs, control, dt -> the next state, then the stage cost
    predict: list[Node]  # the same, with no rate limit, and with no memory in the next state

    @property
    def inputs(self) -> int:
        """The length of the packed inputs."""
        return sum(self.sizes)

    @property
    def states(self) -> int:
        """The number of the problem's own states."""
        return len(self.predict) - 1

    @property
    def controls(self) -> int:
        return self.sizes[3]  # there is one lower bound for each


def input_positions(nodes: Sequence[Node]) -> list[int]:
    """The entries of their one input array that `nodes` depend on, in rising order."""
    return sorted(node.position for node in required_nodes(nodes) if node.op == "input")


def lower(step: Step, live: Sequence[Table] = ()) -> Program:
    """Lower the single step.

    The `live` tables are read at run time, so that they can be replaced, which only the C supports.
    Any other table becomes a constant.
    """
    policy = step.policy
    layers = [Layer(weight.numpy(), bias.numpy()) for weight, bias in policy.layers()]

    # Tracing needs an example of each array.
    inputs = step.examples(1)
    raw = torch.zeros(1, len(layers[-1].bias))
    proposal = policy.finish(raw)
    control, _ = policy.gaussian(proposal)

    def finish(raw: Tensor, inputs: Tensor) -> Tensor:
        return step.actuate_proposal(inputs, policy.finish(raw))

    def sample_cost(inputs: Tensor, proposal: Tensor, control: Tensor) -> Tensor:
        return step.score(step.context(inputs, proposal), control)

    cost = trace(sample_cost, {"inputs": inputs, "proposal": proposal, "control": control}, live)
    # What does not depend on the sampled control is computed once, before the samples.
    prepare, score = hoist(cost, "control", "prepared")
    advance_arrays = {"inputs": inputs, "control": control, "dt": step.dt}
    advance = trace(step.advance, advance_arrays, live)
    return Program(
        sizes=step.sizes,
        features=trace(step.features, {"inputs": inputs}, live),
        layers=layers,
        finish=trace(finish, {"raw": raw, "inputs": inputs}),
        prepare=prepare or [score[0].graph.zero],  # C has no empty arrays
        score=score,
        constrain=trace(step.constrain, {"inputs": inputs, "control": control}, live),
        advance=advance,
        predict=trace(step.predict, advance_arrays, live) if step.rates.memory_size else advance,
    )


def lower_lookahead(rollouts: LookaheadSearch, live: Sequence[Table]) -> dict[str, list[Node]]:
    """Lower each method in `LOOKAHEAD_ARRAYS`. The `live` tables are read at run time."""
    examples = {
        "inputs": rollouts.step.examples(1),
        "memory": torch.zeros(1, 2 * rollouts.size),
        "noise": torch.zeros(1, rollouts.draws),
        "place": torch.ones(1, 5),
        "candidate": torch.zeros(1, rollouts.size),
        "raw": torch.zeros(1, rollouts.controls),
        "fade": torch.ones(1, 1),
        "previous": rollouts.step.examples(1)[:, : rollouts.step.num_states],
        "reference": rollouts.step.unpack(rollouts.step.examples(1)).reference,
        "cost": torch.ones(1, 1),
        "time": torch.ones(1, 1),
    }
    functions = {}
    for method, arrays in LOOKAHEAD_ARRAYS.items():
        arguments = {array: examples[array] for array in arrays}
        # Progress is measured in the world of training, which has none of the robot's obstacles.
        tables = () if method == "rest" else live
        functions[method] = trace(getattr(rollouts, method), arguments, tables)
    return functions
