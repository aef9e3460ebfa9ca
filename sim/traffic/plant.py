"""The traffic plant: a city of regions, each with a macroscopic fundamental diagram (MFD).

It is in float64, and is written apart from the controller's model on purpose.

The state x[i, j] is the number of vehicles in region i that are bound for region j. Each such entry
is called a cell. A region that holds n vehicles and has the capacity factor k lets out

    outflow = k (a m^3 + b m^2 + c m)  vehicles/s,  with m = min(n / k, jam),

and its cells share that in proportion: flow[i, j] = outflow[i] x[i, j] / n[i]. The flow[i, i] has
arrived, and leaves the network. The gate g from region i to a neighbour passes

    opening[g] route_share[g, j] flow[i, j]

of the vehicles bound for j. The openings are the controls, and the demand adds new vehicles.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from runtime import BackendError, Controller, Status

MIN_SUBSTEPS = 4  # One time step takes at least this many Runge-Kutta substeps.
SUBSTEPS_PER_TIME_CONSTANT = 8  # which is 1 / c, for the region that empties fastest
USABLE_STATUSES = (Status.OK, Status.LIMIT_BROKEN)  # any other ends the run with an error


class Network:
    """The plant. Arrays of cells have the shape (..., region, destination), in vehicles.

    `network` is the description in a traffic bundle's manifest. `capacity` is the factor k, for all
    regions or for each.
    """

    def __init__(self, network: Mapping[str, Any], capacity: np.ndarray | float = 1.0) -> None:
        regions = network["regions"]
        self.dt = network["dt"]  # s
        self._description = network
        self._capacity = capacity
        self._identity = np.eye(regions)
        self._widest_openings = np.array(network["gate_bounds"])[:, 1]
        self._mfd = np.array(network["mfd"]).T  # rows a, b, c and jam, with a column per region
        self._route_shares = np.array(network["shares"])  # (gate, destination)

        self._demand = np.zeros((network["steps"], regions, regions))  # vehicles/s
        for origin, destination, rates in network["demand"]:
            self._demand[:, origin, destination] = rates

        self._gate_sources, gate_targets = np.array(network["gates"]).T
        # (region, gate): +1 where the gate leads into the region, and -1 where it leads out.
        self._incidence = self._identity[:, gate_targets] - self._identity[:, self._gate_sources]

        _, _, free_flow_rates, _ = self._mfd  # c, in 1/s
        needed = math.ceil(SUBSTEPS_PER_TIME_CONSTANT * self.dt * free_flow_rates.max())
        self._substeps = max(MIN_SUBSTEPS, needed)

    def starts(self, kind: str, count: int, seed: int) -> np.ndarray:
        """Draw `count` initial states. `kind` is "initial" or "out_of_distribution"."""
        mean, deviation = np.moveaxis(self._description[kind], -1, 0)
        random = np.random.default_rng(seed)
        return random.normal(mean, deviation, (count, *mean.shape)).clip(0)

    def _derivative(self, cells: np.ndarray, gates: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """Return the cells' rates of change, in vehicles/s, by the equations above."""
        a, b, c, jam = self._mfd
        accumulation = cells.sum(-1)
        m = np.minimum(accumulation / self._capacity, jam)
        outflow = self._capacity * (a * m**3 + b * m**2 + c * m)
        outflow_per_vehicle = outflow / np.maximum(accumulation, 1e-12)
        flows = cells * outflow_per_vehicle[..., None]
        gate_flows = gates[..., None] * self._route_shares * flows[..., self._gate_sources, :]
        arrivals = flows * self._identity
        return demand + self._incidence @ gate_flows - arrivals

    def advance(self, cells: np.ndarray, gates: np.ndarray, step: int) -> np.ndarray:
        """Return the cells after time step number `step`, by fourth-order Runge-Kutta."""
        h = self.dt / self._substeps
        demand = self._demand[step]
        for _ in range(self._substeps):
            k1 = self._derivative(cells, gates, demand)
            k2 = self._derivative(cells + h / 2 * k1, gates, demand)
            k3 = self._derivative(cells + h / 2 * k2, gates, demand)
            k4 = self._derivative(cells + h * k3, gates, demand)
            weighted_sum = np.tensordot([1, 2, 2, 1], [k1, k2, k3, k4], 1)
            cells = (cells + h / 6 * weighted_sum).clip(0)
        return cells

    def run(self, cells: np.ndarray, controller: Controller | None) -> np.ndarray:
        """Run an episode from each initial state. With no controller, all gates stay open.

        Returns the vehicles in each region, with the shape (episodes, steps + 1, regions).
        """
        if controller is None or not controller.lookahead or len(cells) <= 1:
            return self._run_together(cells, controller)
        # Lookahead remembers its last choice, so episodes cannot take turns with the controller.
        histories = []
        for initial_state in cells:
            controller.reset()
            histories.append(self._run_together(initial_state[None], controller))
        return np.concatenate(histories)

    def _run_together(self, cells: np.ndarray, controller: Controller | None) -> np.ndarray:
        """Advance all the episodes as one batch."""
        history = [cells.sum(-1)]
        for step in range(len(self._demand)):
            if controller is None:
                gates = self._widest_openings
            else:
                gates = self._ask_controller(controller, cells, step)
            cells = self.advance(cells, gates, step)
            history.append(cells.sum(-1))
        return np.stack(history, axis=1)

    def _ask_controller(self, controller: Controller, cells: np.ndarray, step: int) -> np.ndarray:
        """Return the openings that the controller chooses, with the shape (episodes, gates)."""
        demand = self._demand[step].ravel()
        results = [controller.step(state.ravel(), demand) for state in cells]
        for result in results:
            if result.status not in USABLE_STATUSES:
                raise BackendError(f"the controller gave {result.status.name} at step {step}")
        return np.array([result.control for result in results])

    def measure(self, history: np.ndarray) -> dict[str, np.ndarray]:
        """Return each episode's vehicles at the end, and the hours that all of them spent."""
        totals = history.sum(-1)
        return {
            "vehicles_left": totals[:, -1],
            "vehicle_hours": totals[:, 1:].sum(1) * self.dt / 3600,
        }
