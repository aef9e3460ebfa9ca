"""Generate the MPPI baseline's C from a problem."""

from pathlib import Path

import torch
from torch import Tensor

from export.source_files import TILE
from train.lowering.codegen.c_source import VECTOR_HEADER, fill, function, together
from train.lowering.graph import hoist
from train.lowering.trace import trace
from train.step import Step


def generate(step: Step) -> str:
    """What depends on neither state nor control is hoisted, as it is for the product's step."""
    inputs = step.examples(1)
    states = step.sizes[0]
    controls = step.policy.controls
    control = step.policy.centre[None]

    def advance(inputs: Tensor, sample: Tensor) -> Tensor:
        packed = torch.cat([sample[:, :states], inputs[:, states:]], dim=-1)
        return step.advance(packed, sample[:, states:])

    sample = torch.cat([inputs[:, :states], control], dim=-1)
    once, each = hoist(trace(advance, {"inputs": inputs, "sample": sample}), "sample", "prepared")
    constrain = trace(step.constrain, {"inputs": inputs, "control": control})
    functions = [
        function(
            "advance", each, {"prepared": False, "sample": True}, True, TILE, states + controls
        ),
        function("prepare", once, {"inputs": False}, False),
        function("constrain", constrain, {"inputs": False, "control": False}, False),
    ]
    return fill(
        Path(__file__).with_name("mppi.c"),
        vector_header=VECTOR_HEADER.read_text(),
        states=states,
        controls=controls,
        inputs=sum(step.sizes),
        prepared=len(once),
        tile=TILE,
        copies=functions[0].copies,
        work=max(entry.work for entry in functions),
        functions=together(functions),
    )
