"""Compile a problem's own `reference_at`, where it is plain torch.

`reference_at(scenario, state, step)` may be any Python, and may use `step` as a Python number. So
it is traced once for each step. Steps whose expressions differ only in their constants share one C
function, and each passes it its own numbers.

The scenario's tensors become the episode's data. If `reference_at` replaces `scenario.world`, the
new value is the memory, which is handed to the next step.
"""

import math
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from ...lowering.derivative import gradients
from ...lowering.graph import EPISODE_DATA, Graph, Node, required_nodes, substitute
from ...lowering.trace import trace
from ...problem import Problem, Scenario
from .assumptions import Assumptions, assumptions, python_values

# The most operations in all the distinct functions. More would take longer to compile than they
# save.
MAX_OPERATIONS = 10_000


class NotCompilable(Exception):
    """`reference_at` must run as Python. The message says why."""


class ReferenceFunction(NamedTuple):
    """One form of `reference_at`, in the input arrays that rollout.c describes."""

    value: list[Node]  # the reference, and then the next memory
    gradient: list[Node]  # by the state, and then by the memory


class ReferenceStep(NamedTuple):
    function: int  # an index into `TracedReference.functions`
    numbers: list[float]  # the step's own constants


class TracedReference(NamedTuple):
    functions: list[ReferenceFunction]
    steps: list[ReferenceStep]
    memory_size: int
    episode_data_size: int
    assumptions: Assumptions  # the functions are right only while these hold

    @property
    def has_gradient(self) -> bool:
        """Whether any gradient flows through the reference into the state or the memory."""
        nodes = [node for function in self.functions for node in function.gradient]
        return not all(node is node.graph.zero for node in nodes)


def _tensors(scenario: Scenario) -> dict[str, Tensor]:
    return {name: value for name, value in vars(scenario).items() if value is not None}


def episode_data(scenario: Scenario) -> Tensor:
    """Return all the scenario's tensors side by side, as (episodes, entries)."""
    count = len(scenario.state)
    flat = [value.reshape(count, value[0].numel()) for value in _tensors(scenario).values()]
    return torch.cat(flat, dim=1)


class _StepTracer:
    """Traces `reference_at` step after step, and follows what it leaves in `scenario.world`."""

    def __init__(self, problem: Problem, example: Scenario) -> None:
        self._problem = problem
        self._example = example
        self._memory_shape: torch.Size | None = None  # None while the world is still the original

    def _rebuild_scenario(self, data: Tensor) -> Scenario:
        shapes = {name: value.shape for name, value in _tensors(self._example).items()}
        parts = data.split([math.prod(shape) for shape in shapes.values()], dim=1)
        return Scenario(
            **{name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        )

    def trace_step(self, step: int) -> list[Node]:
        """Return the expressions of this step's reference, and then of the next memory."""

        def reference_and_memory(state: Tensor, memory: Tensor, data: Tensor) -> Tensor:
            scenario = self._rebuild_scenario(data)
            original_world = scenario.world
            if self._memory_shape is not None:
                scenario.world = memory
            fields_before = dict(vars(scenario))
            results = [self._problem.reference_at(scenario, state, step)]
            for name, value in vars(scenario).items():
                if name != "world" and value is not fields_before.get(name):
                    raise NotCompilable(f"it sets scenario.{name}. Keep memory in scenario.world")
            if scenario.world is not original_world:
                assert scenario.world is not None
                self._memory_shape = scenario.world.shape
                results.append(scenario.world)
            # The data come last, to show whether they were written to.
            return torch.cat([result.flatten() for result in (*results, data)])

        examples = {
            "varying": self._example.state,
            "memory": torch.zeros(self._memory_shape or 1),
            EPISODE_DATA: episode_data(self._example),
        }
        outputs = trace(reference_and_memory, examples)
        data_size = examples[EPISODE_DATA].numel()
        if outputs[-data_size:] != outputs[0].graph.inputs(EPISODE_DATA, data_size):
            raise NotCompilable("it writes into the scenario. Assign a new scenario.world instead")
        return outputs[:-data_size]


def _form(outputs: list[Node]) -> tuple[object, ...]:
    """Describe the expressions in a way that is equal for all that differ only in constants."""
    nodes = required_nodes(outputs)
    order = {node: index for index, node in enumerate(nodes)}
    described = []
    for node in nodes:
        table = node.cells.values.tobytes() if node.cells else None
        arguments = tuple(order[argument] for argument in node.args)
        described.append((node.op, node.array, node.position, arguments, table))
    return (*described, *(order[node] for node in outputs))


def _constants(outputs: list[Node]) -> list[float]:
    return [node.value for node in required_nodes(outputs) if node.value is not None]


def _generalise(
    outputs: list[Node], varies: list[bool], states: int, memory_size: int, width: int
) -> ReferenceFunction:
    """Rebuild the expressions so that the constants that vary are read from the array `numbers`.

    The result is padded with zeros to `width` entries, and comes with its gradient.
    """
    source: Graph = outputs[0].graph
    constants = [node for node in required_nodes(outputs) if node.value is not None]
    numbers = source.inputs("numbers", len(constants))
    replacements = dict(compress(zip(constants, numbers, strict=True), varies))
    value = substitute(outputs, replacements) + [source.zero] * (width - len(outputs))
    by = source.inputs("varying", states) + source.inputs("memory", memory_size)
    return ReferenceFunction(value, gradients(value, source.inputs("seed", width), by))


def _trace_steps(problem: Problem, example: Scenario, steps: int) -> list[list[Node]]:
    """Return the expressions of each step's reference and next memory."""
    values_before = python_values(problem)
    tracer = _StepTracer(problem, example)
    try:
        traces = [tracer.trace_step(step) for step in range(steps)]
    except Exception as error:  # it may be any Python, so whatever it raises here is no fault
        raise NotCompilable(str(error) or f"tracing it raised {type(error).__name__}") from error
    if python_values(problem) != values_before:
        raise NotCompilable("it changes the problem's attributes. Keep memory in scenario.world")
    return traces


def trace_reference(
    problem: Problem, example: Scenario, steps: int, carried: int
) -> TracedReference:
    """Trace `steps` steps of `reference_at` on a scenario of one episode.

    `carried` is the size of the state that training carries, which begins with the problem's.

    The result may still be wrong, if the method draws random numbers in Python. The caller must
    compare it with the method.

    Raises:
        NotCompilable: The method must run as Python.
    """
    if not problem.references:
        raise NotCompilable("the problem declares no references")
    traces = _trace_steps(problem, example, steps)

    steps_by_form: dict[tuple[object, ...], list[int]] = {}
    for step, outputs in enumerate(traces):
        steps_by_form.setdefault(_form(outputs), []).append(step)
    operations = sum(len(required_nodes(traces[members[0]])) for members in steps_by_form.values())
    if operations > MAX_OPERATIONS:
        raise NotCompilable(f"its steps come to over {MAX_OPERATIONS:,} distinct operations")

    width = max(map(len, traces))
    memory_size = width - len(problem.references)
    numbers = [_constants(outputs) for outputs in traces]
    functions: list[ReferenceFunction] = []
    compiled_steps = {}
    for members in steps_by_form.values():
        for step in members:
            compiled_steps[step] = ReferenceStep(len(functions), numbers[step])
        columns = zip(*(numbers[step] for step in members), strict=True)
        varies = [len(set(column)) > 1 for column in columns]
        first = traces[members[0]]
        functions.append(_generalise(first, varies, carried, memory_size, width))
    ordered = [compiled_steps[step] for step in range(steps)]
    data_size = episode_data(example).shape[1]
    fixed = assumptions(problem, example)
    return TracedReference(functions, ordered, memory_size, data_size, fixed)
