"""Other ways to run the same step, or the same model. Each returns a call to time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper

from export import onnx_graphs
from export.onnx_builder import Builder
from export.program import lower
from runtime.backends.noise import Noise
from runtime.backends.onnx.cpu import cpu_session
from runtime.bundle import Bundle
from train.step import Step

from .mppi import Tuning

Call = Callable[[], Any]


def _on_onnxruntime(model: bytes, values: np.ndarray) -> Call:
    session = cpu_session(model)
    return partial(session.run, [session.get_outputs()[0].name], {"inputs": values})


def policy_alone(bundle: Bundle, inputs: np.ndarray) -> Call:
    return _on_onnxruntime(bundle.read("policy.onnx"), inputs)


def layers_alone(step: Step) -> Call:
    """policy.onnx also computes the features. This is less work still, so harder to beat."""
    program = lower(step)
    builder = Builder()
    features = len(program.features)
    outputs = len(program.layers[-1][1])
    raw = onnx_graphs.network(builder, program, "inputs")
    model = builder.model({"inputs": [1, features]}, {"raw": [1, outputs]}, [raw], 17)
    return _on_onnxruntime(model.SerializeToString(), np.ones((1, features), np.float32))


def _noise(step: Step) -> np.ndarray:
    return Noise(0, step.samples, step.policy.controls).draw()


def in_torch(step: Step, inputs: np.ndarray, compiled: bool = False) -> Call:
    """Like the other peers, it is handed its noise ready made."""
    function: Any = torch.compile(step, dynamic=False) if compiled else step
    return torch.no_grad()(
        partial(function, torch.tensor(inputs), torch.tensor(_noise(step)[None]))
    )


def _jax_operators() -> dict[str, Callable[..., Any]]:
    import jax
    import jax.numpy as jnp

    same = "Add Abs Floor Sqrt Exp Log Sin Cos Tanh Less Equal Where Reshape".split()
    other = {"Sub": "subtract", "Mul": "multiply", "Div": "divide", "Neg": "negative"}
    other |= {"Max": "maximum", "Min": "minimum", "Atan": "arctan", "LessOrEqual": "less_equal"}
    return {
        **{name: getattr(jnp, other.get(name, name.lower())) for name in [*same, *other]},
        "Identity": lambda x: x,
        "Sigmoid": jax.nn.sigmoid,
        "Softmax": jax.nn.softmax,
        "ReduceMin": partial(jnp.min, keepdims=True),
        "Gather": lambda x, rows, axis: x[rows[0]][None] if len(rows) == 1 else x[rows],
        "Concat": lambda *parts, axis: jnp.concatenate(parts, axis),
        "Gemm": lambda a, b, c=0.0, **flags: a @ (b.T if flags.get("transB") else b) + c,
        "Shape": lambda x: x.shape,
        "Expand": lambda x, shape: x * jnp.ones(shape),
    }


def in_jax(bundle: Bundle, step: Step, inputs: np.ndarray) -> Call:
    """step.onnx, operator for operator, under `jax.jit`."""
    import jax

    graph = onnx.load_from_string(bundle.read("step.onnx")).graph
    operators = _jax_operators()

    @jax.jit
    def run(inputs: Any, noise: Any) -> Any:
        values = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
        values.update(inputs=inputs, noise=noise)
        for node in graph.node:
            options = {one.name: helper.get_attribute_value(one) for one in node.attribute}
            values[node.output[0]] = operators[node.op_type](
                *map(values.get, node.input), **options
            )
        return values["result"][:-1]

    noise = jax.device_put(_noise(step))
    return lambda: np.asarray(run(inputs, noise))


def pytorch_mppi(step: Step, inputs: np.ndarray, tuning: Tuning) -> Call:
    from pytorch_mppi import MPPI

    state, *given, low, high, _ = torch.tensor(inputs).split(step.sizes, dim=-1)
    problem = step.problem
    given = [part.expand(tuning.samples, -1) for part in given]
    deviation = (
        torch.tensor(np.resize(tuning.deviation, low.shape[1])).float() * (high - low)[0] / 2
    )
    solver = MPPI(
        lambda x, u: problem.dynamics(
            x, problem.constrain(x, u, *given), given[0], given[1], step.dt
        ),
        lambda x, u: problem.cost(x, u, *given),
        state.shape[1],
        torch.diag(deviation**2),
        num_samples=tuning.samples,
        horizon=tuning.horizon,
        lambda_=tuning.temperature,
        u_min=low[0],
        u_max=high[0],
    )
    return torch.no_grad()(partial(solver.command, state[0]))
