"""Other libraries' ways to run the same step, or the same model, for the latency comparison.

Each public function prepares one of them, and returns a call with no arguments to be timed.
`inputs` is always one row of the controller's packed inputs, with the shape (1, count).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor

from export import onnx_graphs
from export.onnx_builder import Builder
from export.program import lower
from runtime.backends.noise import Noise
from runtime.backends.onnx.sessions import cpu_session
from runtime.bundle import Bundle
from train.step import Step

from .mppi import Tuning

Call = Callable[[], Any]

ONNX_OPSET = 17


def _on_onnxruntime(model: bytes, inputs: np.ndarray) -> Call:
    session = cpu_session(model)
    first_output = session.get_outputs()[0].name
    return partial(session.run, [first_output], {"inputs": inputs})


def policy_alone(bundle: Bundle, inputs: np.ndarray) -> Call:
    """The bundle's policy.onnx on onnxruntime: the features and the network, with no sampling."""
    return _on_onnxruntime(bundle.read("policy.onnx"), inputs)


def layers_alone(step: Step) -> Call:
    """Only the network's layers, on onnxruntime. This is the least work, so the hardest to beat."""
    program = lower(step)
    feature_count = len(program.features)
    _, last_bias = program.layers[-1]
    builder = Builder()
    output = onnx_graphs.network(builder, program, "inputs")
    input_shapes = {"inputs": [1, feature_count]}
    output_shapes = {"raw": [1, len(last_bias)]}
    model = builder.model(input_shapes, output_shapes, [output], ONNX_OPSET)
    return _on_onnxruntime(model.SerializeToString(), np.ones((1, feature_count), np.float32))


def _draw_noise(step: Step) -> np.ndarray:
    """The peers are handed their noise ready made, so drawing it is not part of their time."""
    return Noise(0, step.samples, step.policy.controls).draw()


def in_torch(step: Step, inputs: np.ndarray, compiled: bool = False) -> Call:
    """The whole step in PyTorch, eager or under `torch.compile`."""
    function: Any = torch.compile(step, dynamic=False) if compiled else step
    noise = torch.tensor(_draw_noise(step)[None])
    return torch.no_grad()(partial(function, torch.tensor(inputs), noise))


def _jax_operators() -> dict[str, Callable[..., Any]]:
    """Return a JAX function for each ONNX operator, as far as the exported graphs use it."""
    import jax
    import jax.numpy as jnp

    def gather(x: Any, rows: Any, axis: int) -> Any:
        return x[rows[0]][None] if len(rows) == 1 else x[rows]

    def gemm(a: Any, b: Any, c: Any = 0.0, **attributes: Any) -> Any:
        return a @ (b.T if attributes.get("transB") else b) + c

    return {
        "Abs": jnp.abs,
        "Add": jnp.add,
        "Atan": jnp.arctan,
        "Concat": lambda *parts, axis: jnp.concatenate(parts, axis),
        "Cos": jnp.cos,
        "Div": jnp.divide,
        "Equal": jnp.equal,
        "Exp": jnp.exp,
        "Expand": lambda x, shape: x * jnp.ones(shape),
        "Floor": jnp.floor,
        "Gather": gather,
        "Gemm": gemm,
        "Identity": lambda x: x,
        "Less": jnp.less,
        "LessOrEqual": jnp.less_equal,
        "Log": jnp.log,
        "Max": jnp.maximum,
        "Min": jnp.minimum,
        "Mul": jnp.multiply,
        "Neg": jnp.negative,
        "ReduceMin": partial(jnp.min, keepdims=True),
        "Reshape": jnp.reshape,
        "Shape": lambda x: x.shape,
        "Sigmoid": jax.nn.sigmoid,
        "Sin": jnp.sin,
        "Softmax": jax.nn.softmax,
        "Sqrt": jnp.sqrt,
        "Sub": jnp.subtract,
        "Tanh": jnp.tanh,
        "Where": jnp.where,
    }


def in_jax(bundle: Bundle, step: Step, inputs: np.ndarray) -> Call:
    """The bundle's step.onnx, translated operator for operator, under `jax.jit`."""
    import jax

    graph = onnx.load_from_string(bundle.read("step.onnx")).graph
    operators = _jax_operators()

    @jax.jit
    def run(inputs: Any, noise: Any) -> Any:
        values = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
        values.update(inputs=inputs, noise=noise)
        for node in graph.node:
            operands = [values.get(name) for name in node.input]
            attributes = {entry.name: helper.get_attribute_value(entry) for entry in node.attribute}
            values[node.output[0]] = operators[node.op_type](*operands, **attributes)
        return values["result"][:-1]  # the control, without the lowest cost that follows it

    noise = jax.device_put(_draw_noise(step))
    return lambda: np.asarray(run(inputs, noise))


def pytorch_mppi(step: Step, inputs: np.ndarray, tuning: Tuning) -> Call:
    """Full-horizon MPPI from the pytorch-mppi package, on the problem's own dynamics and cost."""
    from pytorch_mppi import MPPI

    problem = step.problem
    state, reference, parameters, low, high, _ = torch.tensor(inputs).split(step.sizes, dim=-1)
    reference = reference.expand(tuning.samples, -1)
    parameters = parameters.expand(tuning.samples, -1)

    def dynamics(states: Tensor, controls: Tensor) -> Tensor:
        controls = problem.constrain(states, controls, reference, parameters)
        return problem.dynamics(states, controls, reference, parameters, step.dt)

    def running_cost(states: Tensor, controls: Tensor) -> Tensor:
        return problem.cost(states, controls, reference, parameters)

    shares = torch.tensor(np.resize(tuning.deviation, low.shape[1])).float()
    deviation = shares * (high - low)[0] / 2
    solver = MPPI(
        dynamics,
        running_cost,
        state.shape[1],
        torch.diag(deviation**2),
        num_samples=tuning.samples,
        horizon=tuning.horizon,
        lambda_=tuning.temperature,
        u_min=low[0],
        u_max=high[0],
    )
    return torch.no_grad()(partial(solver.command, state[0]))
