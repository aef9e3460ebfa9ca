"""The bundle's ONNX graphs. docs/bundle.md gives their inputs and outputs."""

import numpy as np
import onnx

from .onnx_builder import Builder
from .program import Program


def network(builder: Builder, program: Program, values: str) -> str:
    """The MLP alone, on a (1, features) tensor."""
    for index, (weight, bias) in enumerate(program.layers):
        if index:
            values = builder.op("Mul", values, builder.op("Sigmoid", values))
        values = builder.op("Gemm", values, builder.constant(weight.T), builder.constant(bias))
    return values


def _proposal(builder: Builder, program: Program, inputs: str) -> str:
    features = builder.evaluate(program.features, {"inputs": inputs})
    raw = network(builder, program, builder.reshape(features, 1, -1))
    return builder.evaluate(program.finish, {"raw": builder.reshape(raw, -1, 1)})


def policy(program: Program, opset: int) -> onnx.ModelProto:
    builder = Builder()
    proposal = _proposal(builder, program, builder.reshape("inputs", -1, 1))
    return builder.model(
        {"inputs": [1, program.inputs]},
        {"proposal": [1, len(program.finish)]},
        [builder.reshape(proposal, 1, -1)],
        opset,
    )


def features(program: Program, opset: int) -> onnx.ModelProto:
    builder = Builder()
    seen = builder.evaluate(program.features, {"inputs": builder.reshape("inputs", -1, 1)})
    return builder.model(
        {"inputs": [1, program.inputs]},
        {"features": [len(program.features)]},
        [builder.reshape(seen, -1)],
        opset,
    )


def _cholesky(builder: Builder, proposal: str, count: int) -> str:
    places = np.diag(count + np.arange(count))
    places[np.tril_indices(count, -1)] = 2 * count + np.arange(count * (count - 1) // 2)
    square = builder.reshape(builder.gather(proposal, places.ravel()), count, count)
    return builder.op("Mul", square, builder.constant(np.tri(count)))


def step(program: Program, opset: int) -> onnx.ModelProto:
    builder = Builder()
    count = program.controls
    op = builder.op
    inputs = builder.reshape("inputs", -1, 1)
    proposal = _proposal(builder, program, inputs)
    mean = builder.gather(proposal, range(count))
    offsets = op("Gemm", _cholesky(builder, proposal, count), "noise", transB=1)
    prepared = builder.evaluate(program.prepare, {"inputs": inputs, "proposal": proposal})
    arrays = {"prepared": prepared, "control": op("Add", mean, offsets)}
    costs = builder.evaluate(program.score, arrays, ["control"])

    infinity = builder.constant(np.inf)
    costs = op("Where", op("Less", op("Abs", costs), infinity), costs, infinity)
    best = op("ReduceMin", costs)
    temperature = builder.gather(inputs, [program.inputs - 1])
    weights = op("Softmax", op("Div", op("Sub", best, costs), temperature), axis=1)
    control = op("Add", mean, op("Gemm", offsets, weights, transB=1))
    control = builder.evaluate(program.constrain, {"inputs": inputs, "control": control})
    return builder.model(
        {"inputs": [1, program.inputs], "noise": ["samples", count]},
        {"result": [count + 1]},
        [builder.reshape(op("Concat", control, best, axis=0), -1)],
        opset,
    )


def dynamics(program: Program, opset: int) -> onnx.ModelProto:
    builder = Builder()
    columns = builder.op("Transpose", "rows")
    end = program.inputs + program.controls
    arrays = {
        "inputs": columns,
        "control": builder.gather(columns, range(program.inputs, end)),
        "dt": builder.gather(columns, [end]),
    }
    result = builder.op("Transpose", builder.evaluate(program.advance, arrays, list(arrays)))
    shapes: list[dict[str, list[int | str]]]
    shapes = [{"rows": ["count", end + 1]}, {"result": ["count", program.states + 1]}]
    return builder.model(shapes[0], shapes[1], [result], opset)
