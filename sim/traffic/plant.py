"""The MFD model in float64, written apart from the controller's on purpose."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from runtime import BackendError, Controller, Status


class Network:
    """Cells are (..., region, destination), in vehicles."""

    def __init__(self, network: Mapping[str, Any], capacity: np.ndarray | float = 1.0) -> None:
        self.values = network
        self.dt = network["dt"]
        self.capacity = capacity
        count = self.regions = network["regions"]
        self.open = np.array(network["gate_bounds"])[:, 1]
        self.demand = np.zeros((network["steps"], count, count))  # vehicles/s
        for start, end, rates in network["demand"]:
            self.demand[:, start, end] = rates
        self._mfd = np.array(network["mfd"]).T
        self._shares = np.array(network["shares"])
        self._from, to = np.array(network["gates"]).T
        self._incidence = np.eye(count)[:, to] - np.eye(count)[:, self._from]
        self._substeps = max(4, math.ceil(8 * self.dt * self._mfd[2].max()))

    def starts(self, kind: str, count: int, seed: int) -> np.ndarray:
        """`kind` is "initial" or "out_of_distribution"."""
        mean, deviation = np.moveaxis(self.values[kind], -1, 0)
        return np.random.default_rng(seed).normal(mean, deviation, (count, *mean.shape)).clip(0)

    def _slope(self, cells: np.ndarray, gates: np.ndarray, demand: np.ndarray) -> np.ndarray:
        a, b, c, jam = self._mfd
        held = cells.sum(-1)
        x = np.minimum(held / self.capacity, jam)
        outflow = self.capacity * (a * x**3 + b * x**2 + c * x)
        flows = cells * (outflow / np.maximum(held, 1e-12))[..., None]
        through = gates[..., None] * self._shares * flows[..., self._from, :]
        return demand + self._incidence @ through - flows * np.eye(self.regions)

    def advance(self, cells: np.ndarray, gates: np.ndarray, step: int) -> np.ndarray:
        h = self.dt / self._substeps
        for _ in range(self._substeps):
            slopes = [self._slope(cells, gates, self.demand[step])]
            for reach in (h / 2, h / 2, h):
                slopes.append(self._slope(cells + reach * slopes[-1], gates, self.demand[step]))
            cells = (cells + h / 6 * np.tensordot([1, 2, 2, 1], slopes, 1)).clip(0)
        return cells

    def run(self, cells: np.ndarray, controller: Controller | None) -> np.ndarray:
        """(episodes, steps + 1, regions) vehicles. With no controller, all gates stay open."""
        if controller is not None and controller.lookahead and len(cells) > 1:
            # Lookahead remembers its last choice, so episodes cannot take turns.
            histories = []
            for one in cells:
                controller.reset()
                histories.append(self.run(one[None], controller))
            return np.concatenate(histories)
        history = [cells.sum(-1)]
        for step, demand in enumerate(self.demand):
            gates = self.open
            if controller is not None:
                results = [controller.step(one.ravel(), demand.ravel()) for one in cells]
                for status in {result.status for result in results} - {
                    Status.OK,
                    Status.LIMIT_BROKEN,
                }:
                    raise BackendError(f"the controller gave {status.name} at step {step}")
                gates = np.array([result.control for result in results])
            cells = self.advance(cells, gates, step)
            history.append(cells.sum(-1))
        return np.stack(history, axis=1)

    def measure(self, history: np.ndarray) -> dict[str, np.ndarray]:
        totals = history.sum(-1)
        return {
            "vehicles_left": totals[:, -1],
            "vehicle_hours": totals[:, 1:].sum(1) * self.dt / 3600,
        }
