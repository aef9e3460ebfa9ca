"""Build the bundle's ONNX graphs. docs/bundle.md gives their inputs and outputs.

A tensor is known by its name in the graph, which is a string. `Builder.evaluate` takes and returns
tensors with a row for each entry, so the graphs reshape their inputs into columns.
"""

import numpy as np
import onnx

from train.lowering.graph import Node

from .onnx_builder import Builder, Shapes
from .program import Program


def network(builder: Builder, program: Program, values: str) -> str:
    """Add the MLP alone, on a (1, features) tensor. Returns its (1, outputs) tensor."""
    for index, (weight, bias) in enumerate(program.layers):
        if index > 0:
            values = builder.op("Mul", values, builder.op("Sigmoid", values))  # SiLU
        values = builder.op("Gemm", values, builder.constant(weight.T), builder.constant(bias))
    return values


def _proposal(builder: Builder, program: Program, inputs: str) -> str:
    """Add the whole policy: from the packed inputs to the proposal, both as columns."""
    feature_column = builder.evaluate(program.features, {"inputs": inputs})
    raw = network(builder, program, builder.reshape(feature_column, 1, -1))
    return builder.evaluate(program.finish, {"raw": builder.reshape(raw, -1, 1), "inputs": inputs})


def policy(program: Program, opset: int) -> onnx.ModelProto:
    """policy.onnx: from the packed inputs to the Gaussian that the samples are drawn from."""
    builder = Builder()
    proposal = _proposal(builder, program, builder.reshape("inputs", -1, 1))
    return builder.model(
        {"inputs": [1, program.inputs]},
        {"proposal": [1, len(program.finish)]},
        [builder.reshape(proposal, 1, -1)],
        opset,
    )


def features(program: Program, opset: int) -> onnx.ModelProto:
    """features.onnx: from the packed inputs to what the network sees."""
    builder = Builder()
    inputs = builder.reshape("inputs", -1, 1)
    feature_column = builder.evaluate(program.features, {"inputs": inputs})
    return builder.model(
        {"inputs": [1, program.inputs]},
        {"features": [len(program.features)]},
        [builder.reshape(feature_column, -1)],
        opset,
    )


def _cholesky(builder: Builder, proposal: str, controls: int) -> str:
    """Unpack the (controls, controls) Cholesky factor of the proposal's covariance.

    A proposal holds the mean, the factor's diagonal, and then its lower entries row by row.
    """
    positions = np.diag(controls + np.arange(controls))
    lower_count = controls * (controls - 1) // 2
    positions[np.tril_indices(controls, -1)] = 2 * controls + np.arange(lower_count)
    square = builder.reshape(builder.gather(proposal, positions.ravel()), controls, controls)
    # The upper triangle has gathered entry 0, so it is masked.
    return builder.op("Mul", square, builder.constant(np.tri(controls)))


def step(program: Program, opset: int) -> onnx.ModelProto:
    """step.onnx: a whole step, from the packed inputs and the noise to the control and lowest cost.

    offset_k = cholesky @ noise_k
    weights  = softmax(-cost(mean + offset_k) / temperature)
    control  = constrain(mean + sum_k weights_k offset_k)
    """
    builder = Builder()
    op = builder.op
    controls = program.controls
    inputs = builder.reshape("inputs", -1, 1)
    proposal = _proposal(builder, program, inputs)
    mean = builder.gather(proposal, range(controls))
    offsets = op("Gemm", _cholesky(builder, proposal, controls), "noise", transB=1)

    prepared = builder.evaluate(program.prepare, {"inputs": inputs, "proposal": proposal})
    samples = op("Add", mean, offsets)
    costs = builder.evaluate(program.score, {"prepared": prepared, "control": samples}, ["control"])
    # A cost that is not finite becomes +infinity, which gets no weight.
    infinity = builder.constant(np.inf)
    is_finite = op("Less", op("Abs", costs), infinity)
    costs = op("Where", is_finite, costs, infinity)

    lowest_cost = op("ReduceMin", costs)
    temperature = builder.gather(inputs, [program.inputs - 1])
    logits = op("Div", op("Sub", lowest_cost, costs), temperature)
    weights = op("Softmax", logits, axis=1)
    average = op("Add", mean, op("Gemm", offsets, weights, transB=1))
    control = builder.evaluate(program.constrain, {"inputs": inputs, "control": average})
    result = op("Concat", control, lowest_cost, axis=0)
    return builder.model(
        {"inputs": [1, program.inputs], "noise": ["samples", controls]},
        {"result": [controls + 1]},
        [builder.reshape(result, -1)],
        opset,
    )


def dynamics(program: Program, opset: int) -> onnx.ModelProto:
    """dynamics.onnx: from rows of packed inputs, control and time step to next state and cost."""
    builder = Builder()
    columns = builder.op("Transpose", "rows")
    dt_position = program.inputs + program.controls
    arrays = {
        "inputs": columns,
        "control": builder.gather(columns, range(program.inputs, dt_position)),
        "dt": builder.gather(columns, [dt_position]),
    }
    result_columns = builder.evaluate(program.predict, arrays, sampled=list(arrays))
    result = builder.op("Transpose", result_columns)
    input_shapes: Shapes = {"rows": ["count", dt_position + 1]}
    output_shapes: Shapes = {"result": ["count", program.states + 1]}
    return builder.model(input_shapes, output_shapes, [result], opset)


def sensors(functions: list[Node], program: Program, opset: int) -> onnx.ModelProto:
    """sensors.onnx: from rows of state and parameters to the values of the sensor functions."""
    builder = Builder()
    states = program.states
    _, _, parameters, *_ = program.sizes
    columns = builder.op("Transpose", "rows")
    arrays = {"state": builder.gather(columns, range(states))}
    if parameters:
        arrays["parameters"] = builder.gather(columns, range(states, states + parameters))
    result = builder.op("Transpose", builder.evaluate(functions, arrays, sampled=list(arrays)))
    input_shapes: Shapes = {"rows": ["count", states + parameters]}
    return builder.model(input_shapes, {"result": ["count", len(functions)]}, [result], opset)
