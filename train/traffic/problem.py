"""Perimeter control: set the gates between a city's regions so that it empties soonest.

The state has a cell x[i, j] for the vehicles in region i that are bound for region j. A control is
the share of the traffic at one gate that is let through. The reference is each cell's new demand.
A region's macroscopic fundamental diagram (MFD) gives the vehicles per second that finish crossing
it when it holds n: a n^3 + b n^2 + c n, with n at most `jam`. The parameters are the regions'
capacities, which scale that diagram on both axes.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem import Lookahead, Problem, Scenario, Variable
from ..settings import NO_TRAINING_AIDS
from . import network_file

TRAINED_CAPACITIES = (0.9, 1.1)
# Capacities vary in this share of the training episodes; in the rest every capacity is 1.
VARIED_CAPACITY_SHARE = 0.5
DEMAND_NOISE = 0.05  # relative standard deviation of a cell's demand between training episodes
DEMAND_FEATURE_STEPS = 5  # the network sees a demand as the vehicles that it adds in so many steps
MAX_TURNOVER = 0.6  # share of a cell that may leave in one RK4 step. Below 1, none goes negative


def _substeps(network: Mapping[str, Any]) -> int:
    """The RK4 steps in each time step that keep every region within `MAX_TURNOVER`."""
    fastest = 0.0  # 1/s: the highest outflow per vehicle
    for a, b, c, jam in network["mfd"]:
        fastest = max(fastest, np.polyval([a, b, c], np.linspace(0, jam)).max())
    return math.ceil(fastest * network["dt"] / MAX_TURNOVER)


class Traffic(Problem):
    """A network of regions and gates, whose cost is the number of vehicles in it."""

    lookahead = Lookahead(steps=20, samples=16, decay=0.9, caution=0, smoothing=0, patience=0)

    def __init__(self, network: Mapping[str, Any] | None = None) -> None:
        """`network` is what `network_file.read` returns. The default is the paper's."""
        network = network or network_file.read()
        self.options = {"network": network}
        self.details = self.options
        self.dt = network["dt"]
        self.region_count = network["regions"]
        self._declare_variables(network)

        self._mfd = torch.tensor(network["mfd"]).T  # (4, regions): a, b, c and jam
        self._route_shares = torch.tensor(network["shares"])  # (gates, destinations)
        self._gate_sources, self._gate_targets = torch.tensor(network["gates"]).T
        self._initial = torch.tensor(network["initial"]).flatten(0, 1).T  # (mean or std, cells)
        self._substeps = _substeps(network)
        # The unit in which the cost and the features count vehicles: a tenth of a jammed region.
        self._vehicle_scale = float(self._mfd[3].mean()) / 10

        self._demand = torch.zeros(network["steps"], len(self.states))  # vehicles/s
        self._cells_with_demand = []
        for origin, destination, rates in network["demand"]:
            cell = origin * self.region_count + destination
            self._cells_with_demand.append(cell)
            self._demand[:, cell] = torch.tensor(rates)

        self.settings = {
            **NO_TRAINING_AIDS,
            "hidden": [128, 128],
            "horizon": network["steps"],
            "start_horizon": network["steps"],
            "warmup_updates": 1500,
            "layer_updates": 200,
            "batch": 32,
            "learning_rate": 2e-3,
            "layer_learning_rate": 1e-4,
            "cost_scale": 10.0 * self.region_count,
            "samples": 128,
            "train_samples": 16,
            "temperature": 0.01,
            "entropy_weight": 1e-6,
            "validation_scenarios": 128,
        }

    def _declare_variables(self, network: Mapping[str, Any]) -> None:
        regions = range(self.region_count)
        cells = [f"{region}_{destination}" for region in regions for destination in regions]
        gates = zip(network["gates"], network["gate_bounds"], strict=True)
        self.states = [Variable(f"x_{cell}", "vehicles", 0) for cell in cells]
        self.references = [Variable(f"demand_{cell}", "vehicles/s", 0, default=0) for cell in cells]
        # A step that fails returns the default, which opens the gate.
        self.controls = [
            Variable(f"gate_{source}_{target}", "", low, high, default=high)
            for (source, target), (low, high) in gates
        ]
        self.parameters = [
            Variable(f"capacity_{region}", "", 0.01, default=1, trained=TRAINED_CAPACITIES)
            for region in regions
        ]

    def _net_inflow(
        self, cells: Tensor, passing_shares: Tensor, demand: Tensor, capacity: Tensor
    ) -> Tensor:
        """dx/dt in vehicles/s. Like `cells` and `demand`, it is (batch, regions, destinations).

        Vehicles that finish crossing their destination leave the network. Of those that finish any
        other region, the (batch, gates, destinations) `passing_shares` move on, and the rest stay.
        """
        a, b, c, jam = self._mfd.to(cells)
        load = cells.sum(-1) / capacity
        capped = load.clamp(max=jam)
        # The outflow divided by the load, written so that an empty region divides by no zero.
        outflow_per_vehicle = ((a * capped + b) * capped + c) * jam / load.clamp(min=jam)
        finishing = cells * outflow_per_vehicle[..., None]

        sources = self._gate_sources.to(cells.device)
        targets = self._gate_targets.to(cells.device)
        through_gates = finishing[:, sources] * passing_shares
        arrived = finishing * torch.eye(self.region_count).to(cells)
        inflow = (demand - arrived).index_add(1, targets, through_gates)
        return inflow.index_add(1, sources, through_gates, alpha=-1)

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        """Integrate the flows over `dt`, by a few steps of fourth-order Runge-Kutta (RK4)."""
        cells = state.reshape(-1, self.region_count, self.region_count)
        substep = dt / self._substeps
        passing_shares = control[..., None] * self._route_shares.to(state)
        demand = reference.reshape_as(cells)

        def derivative(cells: Tensor) -> Tensor:
            return self._net_inflow(cells, passing_shares, demand, parameters)

        for _ in range(self._substeps):
            k1 = derivative(cells)
            k2 = derivative(cells + substep / 2 * k1)
            k3 = derivative(cells + substep / 2 * k2)
            k4 = derivative(cells + substep * k3)
            cells = (cells + substep / 6 * (k1 + k4 + 2 * (k2 + k3))).relu()
        return cells.flatten(1)

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """The vehicles in the network. Summed over time, it is proportional to vehicle hours."""
        return state.sum(-1) / self._vehicle_scale

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """The cells, each region's load, the demand of the file's pairs, and the capacities."""
        loads = state.reshape(-1, self.region_count, self.region_count).sum(-1) / parameters
        arriving = reference[:, self._cells_with_demand] * DEMAND_FEATURE_STEPS * self.dt
        vehicles = torch.cat([state, loads, arriving], dim=-1) / self._vehicle_scale
        return torch.cat([vehicles, parameters], dim=-1)

    def sample(self, count: int, steps: int) -> Scenario:
        """Starts from the file's [initial], with its demand, whose last step is held."""
        mean, deviation = self._initial
        cell_count = len(mean)
        state = (mean + deviation * torch.randn(count, cell_count)).relu()
        capacity = torch.empty(count, self.region_count).uniform_(*TRAINED_CAPACITIES)
        demand = self._demand[torch.arange(steps).clamp(max=len(self._demand) - 1)]
        demand = demand * (1 + DEMAND_NOISE * torch.randn(count, 1, cell_count)).relu()
        is_varied = torch.rand(count, 1) < VARIED_CAPACITY_SHARE
        return Scenario(state, demand, torch.where(is_varied, capacity, 1.0))
