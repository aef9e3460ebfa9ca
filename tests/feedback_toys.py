"""Small problems for the feedback loop, and readings from plants that are not their models."""

import math
from typing import NamedTuple

import numpy as np
import torch

from train import Feedback, Problem, Scenario, Sensor, Table, Variable

BEACON = (4.0, 3.0)  # m


def beacon_range(state, parameters):
    return (state[:, :2] - torch.tensor(BEACON)).norm(dim=-1) + parameters[:, 2]


def beacon_bearing(state, parameters):
    return torch.atan2(BEACON[1] - state[:, 1], BEACON[0] - state[:, 0]) - state[:, 2]


class Boat(Problem):
    """It is told its velocity, spins as it goes, and drifts in a current that is a table."""

    dt = 0.1
    states = [Variable("x", "m"), Variable("y", "m"), Variable("heading", "rad")]
    controls = [Variable("vx", "m/s", -2, 2), Variable("vy", "m/s", -2, 2)]
    references = [Variable("target_x", "m", default=0), Variable("target_y", "m", default=0)]
    parameters = [
        Variable("effort", default=0.01),
        Variable("thrust", default=1, trained=(0.6, 1.4)),
        Variable("range_offset", "m", default=0, trained=(-0.3, 0.3)),
    ]
    settings = {"hidden": [8], "horizon": 30, "samples": 16, "compile": False}
    current = Table([0.0], changes=True)
    feedback = Feedback(
        sensors={
            "x": 0.01,
            "y": 0.02,
            "range": Sensor(beacon_range, 0.02),
            "bearing": Sensor(beacon_bearing, 0.01, is_angle=True),
        },
        delay=0.15,
        estimate=["thrust", "range_offset"],
        setpoints={"target_x": "x", "target_y": "y"},
    )

    def dynamics(self, state, control, reference, parameters, dt):
        x, _, heading = state.unbind(-1)
        vx, vy = (parameters[:, 1:2] * control).unbind(-1)
        rates = [vx + 0.05 * heading.cos(), vy + self.current.at(x), 1 + 0.3 * vx]
        return state + dt * torch.stack(rates, dim=-1)

    def cost(self, state, control, reference, parameters):
        return ((state[:, :2] - reference) ** 2).sum(-1) + parameters[:, 0] * (control**2).sum(-1)

    def features(self, state, reference, parameters):
        return reference - state[:, :2]

    def sample(self, count, steps):
        return Scenario(2 * torch.rand(count, 3) - 1, 2 * torch.rand(count, 2) - 1)


class Leak(Problem):
    """The smallest problem: one state, and no references or parameters."""

    dt = 0.1
    states = [Variable("level")]
    controls = [Variable("inflow", "", -1, 1)]
    settings = {"hidden": [4], "horizon": 10, "samples": 16, "compile": False}
    feedback = Feedback(sensors={"level": 0.01}, delay=0.1)

    def dynamics(self, state, control, reference, parameters, dt):
        return state + dt * (control - state.sin())

    def cost(self, state, control, reference, parameters):
        return state[:, 0] ** 2

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 1))


class BoatPlant:
    """A weaker boat in a side wind, whose commands act 0.15 s late."""

    SUBSTEP = 0.01  # s

    def __init__(self, period=0.1, current=lambda x: 0.0):
        self.state = np.array([0.8, -0.5, 0.3])
        self.substeps = round(period / self.SUBSTEP)
        self.current = current
        self.in_flight = [np.zeros(2)] * 15
        self.generator = np.random.default_rng(0)

    def read(self):
        x, y, heading = self.state
        dx, dy = np.subtract(BEACON, (x, y))
        bearing = math.remainder(math.atan2(dy, dx) - heading, math.tau)
        noise = self.generator.normal(0, [0.01, 0.02, 0.02, 0.01])
        return np.array([x, y, math.hypot(dx, dy) + 0.1, bearing]) + noise

    def send(self, control):
        for _ in range(self.substeps):
            self.in_flight.append(np.array(control, float))
            vx, vy = 0.8 * self.in_flight.pop(0)
            x, _, heading = self.state
            rates = [vx + 0.05 * math.cos(heading) + 0.1, vy + self.current(x), 1 + 0.3 * vx]
            self.state = self.state + self.SUBSTEP * np.array(rates)


class Trip(NamedTuple):
    """One row for each step."""

    readings: np.ndarray
    references: np.ndarray
    controls: np.ndarray
    statuses: np.ndarray
    states: np.ndarray  # the true ones, at each reading


def sail(loop, steps, target=(0.2, 0.4), spoil=lambda step, readings: None):
    """Close the loop on a `BoatPlant`. `spoil` may change each step's readings in place."""
    plant = BoatPlant()
    rows = []
    for step in range(steps):
        readings = plant.read()
        spoil(step, readings)
        control, status = loop.step(readings, target)
        rows.append((readings, target, control, status, plant.state))
        plant.send(control)
    return Trip(*map(np.array, zip(*rows, strict=True)))


def spoil_readings(step, readings):
    """A late start, a slow sensor, an outlier, an outage, and then a sensor that goes wild."""
    if step < 2 or 40 <= step < 56:
        readings[:] = np.nan
    if step % 3:
        readings[2] = np.nan
    if step == 25:
        readings[0] += 5
    if 70 <= step < 90:
        readings[1] += 8 * (-1) ** step
