"""Generate the bundle's feedback.c and feedback.h, from the files in `templates/feedback`.

The C is the loop of runtime/feedback/core. Its constants are read from there, and its slopes are
the exact derivatives of the problem's own dynamics and sensor functions.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from runtime.feedback.bundle_system import declared_arguments, describe, recorded_examples
from runtime.feedback.core import estimator, frozen, health, integrators, kalman, tuning
from runtime.feedback.core.declaration import MAX_DELAY_PERIODS, MAX_STATES, resolve
from runtime.feedback.core.design import Design
from runtime.feedback.core.system import LONG_AGO, Description
from runtime.feedback.design_layout import TABLES, field_types, struct_array
from train.feedback_system import TorchSystem, sense
from train.lowering.codegen.c_source import VECTOR_HEADER, join_functions, write_function
from train.lowering.codegen.c_syntax import fill_template, float_literal
from train.lowering.derivative import gradients
from train.lowering.graph import GraphTooLarge, Node, required_nodes, without_surrogates
from train.lowering.trace import MAX_NODES, trace
from train.step import Step
from train.table import Table, replaceable_tables

from .input_limits import initial_references
from .memory_sizes import feedback_sizes
from .template_values import PER_SAMPLE, SHARED, TEMPLATES, float_list, numbered_lines, table_values

FOLDER = TEMPLATES / "feedback"
LOOP_PARTS = ("frozen", "health", "integrators", "loop")  # in feedback.c, after the filter
CONSTANT_MODULES = (kalman, estimator, frozen, health, integrators)

log = logging.getLogger(__name__)


class FilterModel(NamedTuple):
    """The functions that the filter needs, as scalar expressions."""

    dynamics: list[Node]  # inputs, control, dt -> the next state
    sense: list[Node]  # state, parameters -> the sensor functions


class FilterGradients(NamedTuple):
    """The gradients of a `FilterModel`'s functions, each weighed by the array `seed`."""

    dynamics: list[Node]  # by the state, the parameters and the control
    sense: list[Node]  # by the state and the parameters


class DeclaredLoop(NamedTuple):
    """What the loop that the problem declares computes in a step."""

    model: FilterModel
    gradients: FilterGradients
    design: Design


class LoopSources(NamedTuple):
    """The text of each of the loop's source files by name, and its default loop if it has one."""

    files: dict[str, str]
    declared: DeclaredLoop | None = None


def lower_sensors(step: Step, live: Sequence[Table] = ()) -> list[Node]:
    """Lower the problem's sensor functions, of the arrays `state` and `parameters`."""
    parts = step.unpack(step.examples(1))
    examples = {"state": step.rates.own(parts.state), "parameters": parts.parameters}
    return trace(partial(sense, step.problem), examples, live)


def _lower(step: Step, live: Sequence[Table]) -> FilterModel:
    """The filter's packed inputs have no memory: it takes a control as that was sent."""
    rates = step.rates

    def next_state(inputs: Tensor, control: Tensor, dt: Tensor) -> Tensor:
        state = rates.remember(rates.own(inputs), elapsed=LONG_AGO)
        with_memory = torch.cat([state, inputs[:, rates.own_states :]], dim=-1)
        return rates.own(step.next_state(with_memory, control, dt))

    state, *others = step.unpack(step.examples(1))
    inputs = torch.cat([rates.own(state), *others], dim=-1)
    examples = {"inputs": inputs, "control": step.policy.centre[None], "dt": step.dt}
    dynamics = trace(next_state if rates.memory_size else step.next_state, examples, live)
    return FilterModel(dynamics, lower_sensors(step, live))


def _differentiate(model: FilterModel, description: Description) -> FilterGradients:
    # A `detach` is meant for training. The filter needs the slope of what is really computed.
    model = FilterModel(*map(without_surrogates, model))
    states = len(description.states)
    references = len(description.references)
    parameters = len(description.parameters)
    controls = len(description.safe_control)

    graph = model.dynamics[0].graph
    graph.max_nodes = MAX_NODES  # with its gradient. More would take very long to compile
    inputs = graph.inputs("inputs", states + references + parameters)
    by = inputs[:states] + inputs[states + references :] + graph.inputs("control", controls)
    dynamics_gradient = gradients(model.dynamics, graph.inputs("seed", states), by)
    sense_gradient = []
    if model.sense:
        graph = model.sense[0].graph
        graph.max_nodes = MAX_NODES
        by = graph.inputs("state", states) + graph.inputs("parameters", parameters)
        sense_gradient = gradients(model.sense, graph.inputs("seed", len(model.sense)), by)
    return FilterGradients(dynamics_gradient, sense_gradient)


def _function_values(
    model: FilterModel, description: Description, tables: Sequence[Table]
) -> dict[str, object]:
    """The generated functions, and the tables if those read any that can be replaced."""
    model = FilterModel(*map(without_surrogates, model))
    slopes = _differentiate(model, description)
    dynamics_arrays = dict.fromkeys(["inputs", "control", "dt"], SHARED)
    sense_arrays = dict.fromkeys(["state", "parameters"], SHARED)
    seed = {"seed": PER_SAMPLE}
    write = partial(write_function, live=True)
    functions = [
        write("dynamics", model.dynamics, dynamics_arrays, SHARED),
        write("dynamics_gradient", slopes.dynamics, dynamics_arrays | seed, PER_SAMPLE),
        write("sense", model.sense, sense_arrays, SHARED),
        write("sense_gradient", slopes.sense, sense_arrays | seed, PER_SAMPLE),
    ]
    nodes = [*required_nodes(model.dynamics), *required_nodes(model.sense)]
    reads_tables = any(node.cells and node.cells.slot is not None for node in nodes)
    return {
        **table_values(tables if reads_tables else []),
        "functions": join_functions(functions),
        "work": max(1, *(generated.work for generated in functions)),
    }


def _constant_definitions() -> str:
    """A macro for each constant of the modules that the C follows."""
    constants = {
        name: value
        for module in CONSTANT_MODULES
        for name, value in vars(module).items()
        if name.isupper() and isinstance(value, int | float)
    }
    literals = {
        name: value if isinstance(value, int) else float_literal(value)
        for name, value in constants.items()
    }
    return "\n".join(f"#define {name} {literal}" for name, literal in literals.items())


def _struct_definitions(prefix: str) -> str:
    """A struct for each table of a design."""
    definitions = []
    for table in TABLES:
        fields = [
            f"    {'int' if kind is np.intc else 'float'} {name};"
            for name, kind in field_types(table)
        ]
        definitions.append("\n".join(["typedef struct {", *fields, f"}} {prefix}_{table}_design;"]))
    return "\n\n".join(definitions)


def filter_values(
    model: FilterModel,
    description: Description,
    prefix: str,
    queue: str,
    tables: Sequence[Table] = (),
) -> dict[str, Any]:
    """The sizes of a model's filter, and its C as `design`, `common`, `kalman` and `estimator`.

    `queue` is a C expression for the number of controls in flight that it has room for.
    """
    values: dict[str, Any] = {
        **_function_values(model, description, tables),
        "states": len(description.states),
        "references": len(description.references),
        "parameters": len(description.parameters),
        "controls": len(description.safe_control),
        "outputs": len(description.states) + len(description.functions),
        "prefix": prefix,
        "upper": prefix.upper(),
        "queue": queue,
        "design_structs": _struct_definitions(prefix),
        "constants": _constant_definitions(),
        "safe_control": float_list(description.safe_control.tolist()),
        "control_ranges": float_list((description.control_high - description.control_low).tolist()),
        "vector_header": VECTOR_HEADER.read_text(),
    }
    for name in ("design.h", "common.c", "kalman.c", "estimator.c"):
        values[name.split(".")[0]] = fill_template(FOLDER / name, **values)
    return values


def _literal(value: float) -> str:
    return str(value) if isinstance(value, int) else float_literal(value)


def _design_source(design: Design | None, prefix: str) -> str:
    """The definition of the default design, and the function that returns it."""
    definitions = []
    fields = []
    for name, value in design._asdict().items() if design else ():
        if name in TABLES:
            rows = struct_array(design, name).tolist()  # type: ignore[arg-type]
            fields.append(f".{name}_count = {len(rows)}")
            entries = ",\n    ".join("{" + ", ".join(map(_literal, row)) + "}" for row in rows)
            c_type = f"{prefix}_{name}_design"
        elif name == "effort":
            entries = float_list(value.ravel().tolist()) if value.size else ""
            c_type = "float"
        else:
            fields.append(f".{name} = {_literal(value)}")
            continue
        if entries:
            definitions.append(f"static const {c_type} default_{name}[] = {{\n    {entries}}};")
            fields.append(f".{name} = default_{name}")
    return fill_template(
        FOLDER / "default_design.c",
        prefix=prefix,
        table_definitions="\n".join(definitions),
        fields=",\n    ".join(fields) or "0",
        is_declared=int(design is not None),
    )


def _default_design(step: Step, manifest: Mapping[str, Any], recorded: np.ndarray) -> Design | None:
    """Design the loop as the runtime does, from the `recorded` inputs."""
    if manifest["feedback"] is None:
        return None
    description = describe(manifest)
    declaration = resolve(description, **declared_arguments(manifest))
    defaults = [parameter.default for parameter in description.parameters]
    examples = recorded_examples(manifest, recorded, defaults)
    system: Any = TorchSystem(step)  # its description's class is train's link to the same module
    return tuning.tune(system, declaration, examples, log.warning)


def _queue_length(max_delay: float) -> int:
    return math.floor(max_delay) + estimator.SPARE_CONTROLS


def generate(step: Step, manifest: Mapping[str, Any], recorded: np.ndarray) -> LoopSources:
    """Write the loop's C. `recorded` is the packed inputs of vectors.npz.

    A problem that declares no `Feedback` gets the files too, since a loop may be declared on the
    robot. One that is too large gets none, and a warning.
    """
    if len(manifest["states"]) > MAX_STATES:
        log.warning("The bundle has no feedback loop, which takes up to %d states.", MAX_STATES)
        return LoopSources({})
    prefix = manifest["prefix"]
    tables = list(replaceable_tables(step.problem).values())
    queue = f"{prefix.upper()}_FEEDBACK_QUEUE"
    description = describe(manifest)
    try:
        model = _lower(step, tables)
        values = filter_values(model, description, prefix, queue, tables)
    except GraphTooLarge:
        log.warning(
            "The bundle has no feedback loop in C, since the model's derivatives are too large. "
            "FeedbackLoop will run in NumPy, which is much slower."
        )
        return LoopSources({})

    design = _default_design(step, manifest, recorded)
    sensors = [name for name, _ in manifest["feedback"]["sensors"]] if design else []
    values |= {
        "sensors": len(sensors),
        "memory": step.rates.memory_size,
        "sensor_layout": "\n".join(numbered_lines("The problem's sensors", sensors)),
        "hosted_queue": _queue_length(MAX_DELAY_PERIODS + tuning.DELAY_RANGE),
        "declared_queue": _queue_length(design.max_delay if design else tuning.DELAY_RANGE),
        "default_design": _design_source(design, prefix),
        "default_reference": float_list([*initial_references(step.problem), 0.0]),
    }
    values.update(feedback_sizes(values))
    for part in LOOP_PARTS:
        values[part] = fill_template(FOLDER / f"{part}.c", **values)
    files = {name: fill_template(FOLDER / name, **values) for name in ("feedback.h", "feedback.c")}
    if design is None:
        return LoopSources(files)
    return LoopSources(files, DeclaredLoop(model, _differentiate(model, description), design))
