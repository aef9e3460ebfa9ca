"""F1TENTH Gym, or its fork gymkhana, as the plant.

Both download a map that is given by name, so they only ever get a map object.
"""

import contextlib
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from runtime import InputError
from runtime.vehicle import Car, Command, Track

from .plant import STEP

_ENVIRONMENTS = {"f1tenth_gym": "F110Env", "gymkhana": "GKEnv"}
_PARAMETERS = {
    "mu": "friction",
    "C_Sf": "front_stiffness",
    "C_Sr": "rear_stiffness",
    "lf": "front_length",
    "lr": "rear_length",
    "h": "height",
    "m": "mass",
    "I": "inertia",
    "s_min": "min_steering",
    "s_max": "max_steering",
    "sv_max": "max_steering_rate",
    "v_switch": "switch_speed",
    "a_max": "max_acceleration",
    "width": "width",
    "length": "length",
}


def _package(model: str) -> str:
    for name in ("gymkhana",) if model == "std" else _ENVIRONMENTS:
        if find_spec(name):
            return name
    raise InputError(
        "--sim gym needs gymkhana (pip install '.[gym]' in the project's folder) or, for the model "
        "st, f1tenth_gym (pip install git+https://github.com/f1tenth/f1tenth_gym@v1.0.0)"
    )


def _gym_track(package: str, track: Track) -> Any:
    """With the walls of the track's ROS map, or with none."""
    module, grid = import_module(f"{package}.envs.track"), track.map
    x, y = track.line.points[:-1:20].T if track.length > 20 else track.line.points[:-1:2].T
    found = module.Track.from_refline(x=x, y=y, velx=np.ones(len(x)))
    if grid is None:  # a distant frame, since the gym's laser needs something to measure to
        corner = track.line.points.min(0) - 60
        found.spec.resolution = (np.ptp(track.line.points, axis=0).max() + 120) / 400
        found.spec.origin, walls = (
            (*corner, 0.0),
            np.pad(np.zeros((398, 398)), 1, constant_values=1),
        )
    else:
        found.spec.resolution, found.spec.origin, walls = grid.resolution, grid.origin, grid.walls
    found.occupancy_map = np.where(walls, 0, 255).astype(np.float32)
    return found


class Gym:
    delay = 2 * STEP  # of its steering

    def __init__(
        self, car: Car, pose: Sequence[float], raw: bool, track: Track, model: str, grip: float
    ) -> None:
        """The model `st` takes the car's parameters; `std` has its own. `grip` scales friction."""
        self.name, self._raw, self.crashed = _package(model), raw, False
        with contextlib.redirect_stdout(sys.stderr):
            kind = getattr(import_module(f"{self.name}.envs"), _ENVIRONMENTS[self.name])
            if model == "std":
                parameters = kind.f1tenth_std_vehicle_params()
            else:
                parameters = {theirs: getattr(car, ours) for theirs, ours in _PARAMETERS.items()}
                parameters["sv_min"] = -car.max_steering_rate
            for name in {"mu", "tire_p_dx1", "tire_p_dy1"} & parameters.keys():
                parameters[name] *= grip
            config = {
                "map": _gym_track(self.name, track),
                "model": model,
                "params": parameters,
                "num_agents": 1,
                "timestep": STEP,
                "control_input": ["accl", "steering_speed"] if raw else ["speed", "steering_angle"],
                "normalize_act": False,
                "normalize_obs": False,
                "predictive_collision": True,
                "max_episode_steps": 10**9,
            }
            environment = kind(config=config)
            environment.reset(options={"poses": np.array([pose])})
        # The simulator inside has the physics and collisions, without rewards and a lap limit.
        self._simulator = environment.sim
        self.state: Sequence[float] = [*pose, 0.0, 0.0, 0.0, 0.0]

    def step(self, command: Command) -> None:
        raw = command.steering_rate, command.acceleration
        self._simulator.step(
            np.array([raw if self._raw else (command.steering_angle, command.speed)])
        )
        self.state = self._simulator.agents[0].state[[0, 1, 4, 3, 5, 2, 6]].tolist()
        self.crashed = bool(self._simulator.collisions[0])
