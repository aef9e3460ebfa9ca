"""A problem's functions as CasADi expressions, made from the graph that export traces."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np
import torch
from torch import Tensor

from runtime import InputError
from train import Problem
from train.lowering.graph import Node, required_nodes, without_surrogates
from train.lowering.trace import trace
from train.problem import bounds, defaults

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "fma": lambda a, b, c: a * b + c,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "neg": operator.neg,
    "abs": casadi.fabs,
    "floor": casadi.floor,
    "sqrt": casadi.sqrt,
    "exp": casadi.exp,
    "log": casadi.log,
    "sin": casadi.sin,
    "cos": casadi.cos,
    "tanh": casadi.tanh,
    "atan": casadi.atan,
    "if_lt": lambda a, b, then, otherwise: casadi.if_else(a < b, then, otherwise),
    "if_le": lambda a, b, then, otherwise: casadi.if_else(a <= b, then, otherwise),
    "if_eq": lambda a, b, then, otherwise: casadi.if_else(a == b, then, otherwise),
}


class Box(NamedTuple):
    """The lower and upper bounds of a vector."""

    low: np.ndarray
    high: np.ndarray

    @property
    def bounded(self) -> np.ndarray:
        """The indices of the entries that have a bound."""
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))


class SymbolicModel:
    """A problem at its default parameters. Each function takes a state, control and reference.

    Attributes:
        dynamics: Gives the next state.
        cost: Gives the cost of a control and of the state that it led to.
        constrain: Gives the control that really acts.
        states: The bounds of the state.
        controls: The bounds of the control.
        default_control: The problem's safe control.
    """

    def __init__(self, problem: Problem) -> None:
        parameters = defaults(problem.parameters)[None]
        dt = torch.full((1, 1), problem.dt)
        self._examples = {
            "state": defaults(problem.states)[None],
            "control": defaults(problem.controls)[None],
            "reference": defaults(problem.references)[None],
        }
        self.dynamics = self._convert("dynamics", problem.dynamics, parameters, dt)
        self.cost = self._convert("cost", problem.cost, parameters)
        self.constrain = self._convert("constrain", problem.constrain, parameters)
        self.states = Box(*bounds(problem.states).double().numpy().reshape(2, -1))
        self.controls = Box(*bounds(problem.controls).double().numpy().reshape(2, -1))
        self.default_control = defaults(problem.controls).double().numpy()

    def symbols(self) -> list[casadi.SX]:
        """Return new symbols for the state, the control and the reference."""
        return [casadi.SX.sym(name, example.numel()) for name, example in self._examples.items()]

    def _convert(self, name: str, method: Callable[..., Tensor], *fixed: Tensor) -> casadi.Function:
        outputs = trace(lambda *inputs: method(*inputs, *fixed), self._examples)
        symbols = self.symbols()
        inputs = dict(zip(self._examples, symbols, strict=True))
        return casadi.Function(name, symbols, [_expression(without_surrogates(outputs), inputs)])


def _expression(outputs: list[Node], inputs: Mapping[str, casadi.SX]) -> casadi.SX:
    """Return the nodes as one column, in terms of the symbols of the graph's input arrays."""
    values: dict[int, casadi.SX] = {}
    for node in required_nodes(outputs):
        if node.op == "constant":
            values[node.id] = casadi.SX(float(node.value or 0.0))
        elif node.op == "input":
            values[node.id] = inputs[node.array][node.position]
        elif node.op in _OPERATIONS:
            values[node.id] = _OPERATIONS[node.op](*(values[arg.id] for arg in node.args))
        else:
            raise InputError("the solvers cannot be given a problem that reads a table")
    return casadi.vertcat(*(values[node.id] for node in outputs))
