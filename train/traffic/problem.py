"""Perimeter control: gates between regions, set to empty the network soonest."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem import Lookahead, Problem, Scenario, Variable
from ..settings import UNAIDED
from .network import read

CAPACITIES = (0.9, 1.1)  # in training
MAX_TURNOVER = 0.6  # of a cell in one RK4 step. Below 1, no cell can go negative


class Traffic(Problem):
    lookahead = Lookahead(steps=20, samples=16, decay=0.9)

    def __init__(self, network: Mapping[str, Any] | None = None) -> None:
        """`network` is what `network.read` returns."""
        network = network or read()
        self.options = self.details = {"network": network}
        self.dt = network["dt"]
        self.count = network["regions"]
        cells = [f"{i}_{j}" for i in range(self.count) for j in range(self.count)]
        self.states = [Variable(f"x_{cell}", "vehicles", 0) for cell in cells]
        self.references = [Variable(f"demand_{cell}", "vehicles/s", 0, default=0) for cell in cells]
        self.controls = [
            Variable(f"gate_{a}_{b}", "", low, high, default=high)
            for (a, b), (low, high) in zip(network["gates"], network["gate_bounds"], strict=True)
        ]
        self.parameters = [
            Variable(f"capacity_{i}", "", 0.01, default=1, trained=CAPACITIES)
            for i in range(self.count)
        ]

        self._mfd = torch.tensor(network["mfd"]).T
        self._shares = torch.tensor(network["shares"])
        self._source, self._target = torch.tensor(network["gates"]).T
        self._initial = torch.tensor(network["initial"]).flatten(0, 1).T
        self._demand = torch.zeros(network["steps"], len(cells))
        self._demanded = [start * self.count + end for start, end, _ in network["demand"]]
        for cell, (_, _, rates) in zip(self._demanded, network["demand"], strict=True):
            self._demand[:, cell] = torch.tensor(rates)
        fastest = max(np.polyval(row[:3], np.linspace(0, row[3])).max() for row in network["mfd"])
        self._substeps = math.ceil(fastest * self.dt / MAX_TURNOVER)
        self._typical = float(self._mfd[3].mean()) / 10  # vehicles
        self.settings = {
            **UNAIDED,
            "hidden": [128, 128],
            "horizon": network["steps"],
            "start_horizon": network["steps"],
            "warmup_updates": 1500,
            "layer_updates": 200,
            "batch": 32,
            "learning_rate": 2e-3,
            "layer_learning_rate": 1e-4,
            "cost_scale": 10.0 * self.count,
            "samples": 128,
            "train_samples": 16,
            "temperature": 0.01,
            "entropy_weight": 1e-6,
            "validation_scenarios": 128,
        }

    def _slope(self, cells: Tensor, gates: Tensor, demand: Tensor, capacity: Tensor) -> Tensor:
        a, b, c, jam = self._mfd.to(cells)
        load = cells.sum(-1) / capacity
        held = load.clamp(max=jam)
        # The outflow per vehicle, written so that an empty region needs no division by zero.
        rate = ((a * held + b) * held + c) * jam / load.clamp(min=jam)
        leaving = cells * rate[..., None]
        source = self._source.to(cells.device)
        target = self._target.to(cells.device)
        moved = leaving[:, source] * gates
        slope = demand - leaving * torch.eye(self.count).to(cells)
        return slope.index_add(1, target, moved).index_add(1, source, moved, alpha=-1)

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        cells = state.reshape(-1, self.count, self.count)
        h = dt / self._substeps
        given = control[..., None] * self._shares.to(state), reference.reshape_as(cells), parameters
        for _ in range(self._substeps):
            first = self._slope(cells, *given)
            second = self._slope(cells + h / 2 * first, *given)
            third = self._slope(cells + h / 2 * second, *given)
            fourth = self._slope(cells + h * third, *given)
            cells = (cells + h / 6 * (first + fourth + 2 * (second + third))).relu()
        return cells.flatten(1)

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Its sum over time is the total vehicle hours, in other units."""
        return state.sum(-1) / self._typical

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        loads = state.reshape(-1, self.count, self.count).sum(-1) / parameters
        arriving = reference[:, self._demanded] * 5 * self.dt
        vehicles = torch.cat([state, loads, arriving], dim=-1) / self._typical
        return torch.cat([vehicles, parameters], dim=-1)

    def sample(self, count: int, steps: int) -> Scenario:
        mean, deviation = self._initial
        state = (mean + deviation * torch.randn(count, len(mean))).relu()
        capacity = torch.empty(count, self.count).uniform_(*CAPACITIES)
        demand = self._demand[torch.arange(steps).clamp(max=len(self._demand) - 1)]
        demand = demand * (1 + 0.05 * torch.randn(count, 1, len(mean))).relu()
        return Scenario(state, demand, torch.where(torch.rand(count, 1) < 0.5, capacity, 1.0))
