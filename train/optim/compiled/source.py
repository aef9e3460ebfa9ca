"""Generate the C of a problem's training rollout, by filling in rollout.c."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ...lowering.codegen import c_source
from ...lowering.codegen.c_source import GeneratedFunction, write_function
from ...lowering.codegen.c_syntax import fill_template, float_array, float_literal
from ...lowering.derivative import gradients
from ...lowering.graph import EPISODE_DATA, Node, dependents, hoist, substitute
from ...lowering.trace import trace
from ...policy import Policy
from .. import rollout
from ..training_step import Batch, TrainingStep
from .reference import TracedReference

_FOLDER = Path(__file__).parent
# The parameters of a compiled `reference_at`. Only the step's numbers are the same in every lane.
_REFERENCE_ARRAYS = {
    "varying": True,
    "memory": True,
    EPISODE_DATA: True,
    "numbers": False,
    "seed": True,
}


class _LayerSizes(NamedTuple):
    """What the C must know of the MPPI layer's generated functions."""

    proposal: int  # the outputs of `propose`
    shared_with_gradient: int  # the values that scores share, and that a gradient flows through


class _FunctionWriter:
    """Traces the functions of a `TrainingStep`, and writes each with its gradient.

    Attributes:
        functions: All that have been written.
        largest_output: The most values that one of them returns.
    """

    def __init__(self, model: TrainingStep, example: Batch, reference_has_gradient: bool) -> None:
        self.functions: list[GeneratedFunction] = []
        self.largest_output = 1
        self._model = model
        reference = torch.zeros(1, len(model.step.problem.references))
        self._examples = {
            "varying": torch.cat([example.start, reference], dim=-1),
            "given": torch.cat([example.constants, example.draws[:, 0]], dim=-1),
        }
        self._varying_size = self._examples["varying"].shape[1]
        self._differentiated = self._varying_size if reference_has_gradient else model.states

    def write(self, name: str, outputs: Sequence[Node], arrays: dict[str, bool]) -> None:
        self.functions.append(write_function(name, outputs, arrays))
        self.largest_output = max(self.largest_output, len(outputs))

    def _write_with_gradient(self, name: str, outputs: list[Node], third: str, size: int) -> None:
        """Write a function of `varying`, `given` and a `third` array of `size` entries."""
        graph = outputs[0].graph
        by = graph.inputs("varying", self._differentiated) + graph.inputs(third, size)
        result = gradients(outputs, graph.inputs("seed", len(outputs)), by)
        unneeded = [graph.zero] * (self._varying_size - self._differentiated)
        result[self._differentiated : self._differentiated] = unneeded
        arrays = dict.fromkeys(["varying", "given", third, "seed"], True)
        self.write(name, outputs, arrays)
        self.write(f"{name}_gradient", result, arrays)

    def _trace(self, function: Callable[..., Tensor], **more: Tensor) -> list[Node]:
        return trace(function, {**self._examples, **more})

    def write_step(self) -> None:
        """Write the functions of a step that applies the policy's mean."""
        model = self._model
        centre = model.step.policy.centre[None]
        controls = centre.shape[1]
        self._write_with_gradient("features", self._trace(model.features), "unused", 0)
        self._write_with_gradient("act", self._trace(model.act, raw=0 * centre), "raw", controls)
        advance = self._trace(model.advance, control=centre)
        self._write_with_gradient("advance", advance, "control", controls)

    def write_layer(self, heads: int) -> _LayerSizes:
        """Write `propose`, which also does all that the samples' scores share, and `score`."""
        model = self._model
        policy = model.step.policy
        gaussian_size = policy.controls + len(policy.factor_indices)

        def propose_and_score(
            varying: Tensor, given: Tensor, raw: Tensor, control: Tensor
        ) -> Tensor:
            proposal, penalty, context = model.propose(varying, given, raw)
            cost = model.step.score(context, control)
            return torch.cat([proposal[:, :gaussian_size], penalty, cost], dim=-1)

        raw = torch.zeros(1, heads)
        *proposal, cost = self._trace(propose_and_score, raw=raw, control=policy.centre[None])
        graph = cost.graph
        shared, [score] = hoist([cost], "control", "hoisted", differentiable=True)

        # Those shared values that have a gradient go first, so that the others need none.
        differentiable = dependents(shared, ["varying", "raw"])
        order = sorted(range(len(shared)), key=lambda index: shared[index] not in differentiable)
        slots = graph.inputs("shared", len(shared))
        hoisted = graph.inputs("hoisted", len(shared))
        [score] = substitute([score], {hoisted[old]: slots[new] for new, old in enumerate(order)})
        with_gradient = sum(node in differentiable for node in shared)

        outputs = proposal + [shared[index] for index in order]
        self._write_with_gradient("propose", outputs, "raw", heads)
        arrays = dict.fromkeys(["shared", "unused", "control", "seed"], True)
        by = slots[:with_gradient] + graph.inputs("control", policy.controls)
        self.write("score", [score], arrays)
        self.write("score_gradient", gradients([score], graph.inputs("seed", 1), by), arrays)
        return _LayerSizes(len(outputs), with_gradient)


def _network_values(policy: Policy) -> dict[str, object]:
    """Lay the network out in the weights' array and in a row of the tape, as network.c has it."""
    shapes = [weight.shape for weight, _ in policy.layers()]
    rows = []
    weights = 0
    input_place = 0  # all places count from that of the features
    free_place = shapes[0][1]
    for index, (outputs, inputs) in enumerate(shapes):
        is_hidden = index < len(shapes) - 1
        output_place = free_place
        delta_place = output_place + outputs if is_hidden else output_place
        places = [f"FEATURES + {place}" for place in (input_place, output_place, delta_place)]
        rows.append(f"{{{inputs}, {outputs}, {weights}, {', '.join(places)}}}")
        weights += outputs * (inputs + 1)
        input_place = output_place
        free_place = delta_place + outputs
    return {
        "layers": len(shapes),
        "weights": weights,
        "heads": shapes[-1][0],
        "widest": max(inputs for _, inputs in shapes),
        "raw_after_features": output_place,
        "network": fill_template(_FOLDER / "network.c", layer_table=",\n    ".join(rows)),
    }


def _reference_values(
    reference: TracedReference | None, writer: _FunctionWriter
) -> dict[str, object]:
    """Write the functions of a compiled `reference_at`, and the table of its steps."""
    rows = []
    numbers: list[float] = []
    if reference:
        for index, function in enumerate(reference.functions):
            writer.write(f"reference_{index}", function.value, _REFERENCE_ARRAYS)
            writer.write(f"reference_{index}_gradient", function.gradient, _REFERENCE_ARRAYS)
        for step in reference.steps:
            name = f"reference_{step.function}"
            rows.append(f"{{{name}, {name}_gradient, {len(numbers)}}}")
            numbers += step.numbers
    return {
        "has_reference_code": int(reference is not None),
        "episode_data": reference.episode_data_size if reference else 0,
        "memory_size": reference.memory_size if reference else 0,
        "reference_steps": ",\n    ".join(rows) or "{0}",
        "reference_numbers": float_array("reference_numbers", numbers),
    }


def generate(
    model: TrainingStep,
    example: Batch,
    reference: TracedReference | None,
    reference_has_gradient: bool,
) -> str:
    """Return the C source. `example` is a batch of one episode, which gives the arrays' sizes."""
    policy = model.step.policy
    writer = _FunctionWriter(model, example, reference_has_gradient)
    writer.write_step()
    layer = writer.write_layer(heads=sum(head.out_features for head in policy.heads()))
    reference_values = _reference_values(reference, writer)
    return fill_template(
        _FOLDER / "rollout.c",
        **_network_values(policy),
        **reference_values,
        vector_header=c_source.VECTOR_HEADER.read_text(),
        mppi_layer=fill_template(_FOLDER / "mppi_layer.c"),
        functions=c_source.join_functions(writer.functions),
        work=max(function.work for function in writer.functions),
        largest_output=writer.largest_output,
        temperature=float_literal(model.settings.temperature),
        cost_scale=float_literal(model.scale),
        max_gradient_ratio=float_literal(rollout.MAX_GRADIENT_RATIO),
        min_gradient_norm=float_literal(rollout.MIN_GRADIENT_NORM),
        group=rollout.GROUP_SIZE,
        states=model.states,
        references=len(model.step.problem.references),
        controls=policy.controls,
        constants=example.constants.shape[1],
        draws=example.draws.shape[2],
        samples=model.settings.train_samples,
        proposal=layer.proposal,
        shared_with_gradient=layer.shared_with_gradient,
    )
