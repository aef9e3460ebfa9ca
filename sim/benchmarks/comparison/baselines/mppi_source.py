"""Generate the MPPI baseline's C: trace a problem's dynamics and cost, and insert them in mppi.c.

The code generator is the one that exports Step-MPPI, so both run equally well optimised dynamics.
"""

from pathlib import Path

import torch
from torch import Tensor

from export.source_files import TILE
from train.lowering.codegen.c_source import VECTOR_HEADER, join_functions, write_function
from train.lowering.codegen.c_syntax import fill_template
from train.lowering.graph import hoist
from train.lowering.trace import trace
from train.step import Step

TEMPLATE = Path(__file__).with_name("mppi.c")


def generate(step: Step) -> str:
    """Return the C source of MPPI for the problem of a trained `step`."""
    states = step.sizes[0]
    controls = step.policy.controls

    def advance(inputs: Tensor, sample: Tensor) -> Tensor:
        """A sample is a state and a control. Its state replaces the one in the packed inputs."""
        packed = torch.cat([sample[:, :states], inputs[:, states:]], dim=-1)
        return step.advance(packed, sample[:, states:])

    # Tracing needs an example of each argument.
    inputs = step.examples(1)
    control = step.policy.centre[None]
    sample = torch.cat([inputs[:, :states], control], dim=-1)

    # What depends on neither the state nor the control is computed once for all samples.
    advanced = trace(advance, {"inputs": inputs, "sample": sample})
    prepared, per_sample = hoist(advanced, "sample", "prepared")
    constrained = trace(step.constrain, {"inputs": inputs, "control": control})

    # Each dictionary says which of a function's arguments have a value for each sample.
    advance_function = write_function(
        "advance",
        per_sample,
        {"prepared": False, "sample": True},
        per_sample=True,
        interleave=TILE,
        stride=states + controls,
    )
    functions = [
        advance_function,
        write_function("prepare", prepared, {"inputs": False}, per_sample=False),
        write_function(
            "constrain", constrained, {"inputs": False, "control": False}, per_sample=False
        ),
    ]
    return fill_template(
        TEMPLATE,
        vector_header=VECTOR_HEADER.read_text(),
        states=states,
        controls=controls,
        inputs=sum(step.sizes),
        prepared=len(prepared),
        tile=TILE,
        copies=advance_function.copies,
        work=max(entry.work for entry in functions),
        functions=join_functions(functions),
    )
