"""Estimate the instructions of a step on a Cortex-M4F, and say whether they fit the period.

The estimate needs no compiler. It adds up the operations of the problem's own functions, and the
turns of the loops in the C templates. Each constant is a number of instructions, from a profile of
GCC 12's code at -O2. tests/export/test_embedded.py holds the sum to an emulator's count.
"""

import math
from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from train.lowering.codegen.c_source import MAX_UNROLLED, operation_count
from train.lowering.graph import Node, required_nodes, without_surrogates

from .feedback_source import DeclaredLoop
from .program import Program
from .source_files import TILE

# The Cortex-M4F takes one cycle for most arithmetic, but two for a load, three for a fused
# multiply-add and 14 for a division. This mean is an assumption: no board was measured.
CYCLES_PER_INSTRUCTION = 1.4
MIN_SAMPLES = 2  # that a warning suggests. One alone is the mean, with nothing to weigh

# The primitives of vector.h. Any other node takes one: an arithmetic instruction, or a load.
PRIMITIVES = {
    **dict.fromkeys(["max", "min", "if_lt", "if_le", "if_eq"], 4),
    "floor": 18,
    "exp": 42,
    "log": 48,
    "sin": 30,
    "cos": 32,
    "tanh": 62,
    "atan": 55,
}
TABLE_READ = 14
LOOPED_OPERATION = 6  # more for each, in a function so large that its values are kept in arrays

# The single step.
STEP = 150
INPUT_CHECK = 16  # of one packed input or one feature
WEIGHT = 2.3  # a load and a multiply-add, and its share of the loop
ACTIVATION = 40
NORMAL_NUMBER = 125  # two hashes and the Box-Muller transform
SAMPLE = 55  # its softmax weight, and the search for the lowest cost
SAMPLED_CONTROL = 8  # one control of one sample, drawn and averaged

# The feedback loop.
LOOP = 500
ENTRY = 35  # one of the filter's, with its drift and its check
SENSOR = 200  # its outlier test and its health
SETPOINT = 150
SETPOINT_CONTROL = 35  # whether one control holds one set-point back
MOVED_STATE = 20
SLOPE = 18  # one of a Jacobian's, checked and stored
COVARIANCE_PRODUCT = 3.0  # one multiply-add with an entry of the covariance
COVARIANCE_UPDATE = 4.0  # the same, in place


class Instructions(NamedTuple):
    """The estimates for one period. The fields' names are keys of the manifest."""

    step: int
    loop: int | None  # the step with the declared feedback loop around it


def _function(outputs: Sequence[Node]) -> float:
    """One call of a generated function."""
    outputs = without_surrogates(outputs)
    nodes = required_nodes(outputs)
    total = len(outputs) + sum(
        TABLE_READ if node.cells else PRIMITIVES.get(node.op, 1) for node in nodes
    )
    operations = operation_count(outputs)
    return total + (LOOPED_OPERATION * operations if operations > MAX_UNROLLED else 0)


def single_step(program: Program, samples: int) -> int:
    """One call of `step`, on a controller from `init`."""
    controls = program.controls
    checks = INPUT_CHECK * (program.inputs + len(program.features))
    weights = sum(layer.weight.size + layer.bias.size for layer in program.layers)
    activations = sum(layer.bias.size for layer in program.layers[:-1])
    network = WEIGHT * weights + ACTIVATION * activations
    once = (program.features, program.finish, program.prepare, program.constrain)

    noise = NORMAL_NUMBER * controls * (samples // 2)
    cholesky = controls * (controls + 1) / 2
    sample = _function(program.score) + SAMPLE + SAMPLED_CONTROL * controls + cholesky
    scored = TILE * math.ceil(samples / TILE)
    return round(STEP + checks + network + sum(map(_function, once)) + noise + scored * sample)


def _slope_count(output: Node, states: int) -> int:
    """The entries of a state's row of the Jacobian that are not always zero."""
    inputs = [node for node in required_nodes([output]) if node.op == "input"]
    by_states = sum(node.array == "inputs" and node.position < states for node in inputs)
    by_delay = any(node.array == "control" for node in inputs)
    return by_states + by_delay


def feedback_loop(loop: DeclaredLoop) -> int:
    """What `feedback_step` adds to the single step, when every sensor gives a reading."""
    model, gradients, design = loop
    states = len(model.dynamics)
    disturbances = len(design.disturbances.state)
    size = states + len(design.estimates.parameter) + 1 + disturbances
    controls = design.effort.shape[1]
    parameters = len(gradients.dynamics) - states - controls
    row = 2 * states + parameters + 1  # of the covariance, which has room for any design

    move = _function(model.dynamics) + MOVED_STATE * states
    # With one lane, each row of the Jacobian takes a call of the gradient.
    linearise = states * (_function(gradients.dynamics) + SLOPE * len(gradients.dynamics))
    slopes = sum(_slope_count(output, states) for output in model.dynamics)
    slopes += disturbances
    propagate = COVARIANCE_PRODUCT * (slopes + states) * (row + states)
    # The delay's estimate may rise to its limit, and the prediction then has most steps to make.
    predict = math.ceil(design.max_delay) * move
    advance = design.substeps * (linearise + move + propagate + predict)

    correct = len(design.sensors.output) * (SENSOR + COVARIANCE_UPDATE * row * (size + 2))
    sensed = int((design.sensors.output >= states).sum())
    correct += sensed * (_function(model.sense) + _function(gradients.sense))
    setpoints = len(design.setpoints.output) * (SETPOINT + SETPOINT_CONTROL * controls)
    return round(LOOP + ENTRY * size + advance + correct + setpoints)


def estimate(program: Program, samples: int, loop: DeclaredLoop | None) -> Instructions:
    """The instructions of the single step, and of the whole loop if there is one."""
    step = single_step(program, samples)
    return Instructions(step, step + feedback_loop(loop) if loop else None)


def _rounded(count: float) -> str:
    """Two digits, which is all that an estimate has."""
    return f"{float(f'{count:.2g}'):,.0f}"


def _cycles_per_period(manifest: Mapping[str, Any]) -> float | None:
    clock_mhz = manifest["target"]["clock_mhz"]
    return None if clock_mhz is None else clock_mhz * 1e6 * manifest["dt"]


def describe(manifest: Mapping[str, Any]) -> list[str]:
    """Lines for the user: the estimates, and the cycles that there are for them."""
    counted = Instructions(**manifest["instructions"])
    line = f"On a Cortex-M4F, the single step takes about {_rounded(counted.step)} instructions"
    if counted.loop:
        line += f", and about {_rounded(counted.loop)} with the feedback loop"
    cycles = _cycles_per_period(manifest)
    if cycles is None:
        return [line, "To have that checked against dt, give clock_mhz in the target's file"]
    clock_mhz = manifest["target"]["clock_mhz"]
    return [line, f"At {clock_mhz:g} MHz, dt = {manifest['dt']:g} s is {cycles:,.0f} cycles"]


def overrun_warning(manifest: Mapping[str, Any], program: Program) -> str | None:
    """If a period's work does not fit `dt` at the target's clock: that, and what would cure it."""
    cycles = _cycles_per_period(manifest)
    counted = Instructions(**manifest["instructions"])
    total = counted.loop or counted.step
    needed = CYCLES_PER_INSTRUCTION * total
    if cycles is None or needed <= cycles:
        return None

    room = cycles / CYCLES_PER_INSTRUCTION - (total - counted.step)  # for the single step
    counts = range(MIN_SAMPLES, manifest["samples"])
    fitting = counts[: bisect(counts, room, key=partial(single_step, program))]
    clock_mhz = manifest["target"]["clock_mhz"]
    more_time = (
        f"a dt of at least {math.ceil(needed / clock_mhz):,} microseconds, "
        f"or a clock of {math.ceil(clock_mhz * needed / cycles):,} MHz"
    )
    without_network = single_step(replace(program, layers=[]), MIN_SAMPLES)
    if fitting:
        cure = f"Set samples = {fitting[-1]} in the target's file. Or use {more_time}"
    elif without_network < room:
        cure = f"Train a smaller network (`hidden`) with fewer `samples`. Or use {more_time}"
    else:
        cure = f"No smaller network or number of samples is enough. Use {more_time}"
    subject = "The step with its feedback loop" if counted.loop else "The single step"
    return (
        f"{subject} is unlikely to fit its period. It takes about {_rounded(total)} instructions, "
        f"or {_rounded(needed)} cycles, and dt = {manifest['dt']:g} s at {clock_mhz:g} MHz has "
        f"{cycles:,.0f}. {cure}."
    )
