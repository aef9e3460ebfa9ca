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
from runtime.vehicle.track.ros_map import Map

from .plant import STEP
from .scanner import Scan
from .scene import Body, Scene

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


def _with_boxes(grid: Map, boxes: Sequence[Body]) -> np.ndarray:
    """A copy of the walls, with the cells whose middles are in a box."""
    walls = grid.walls.copy()
    turn = np.exp(-1j * grid.origin[2])
    for box in boxes:
        centre = (complex(box.x, box.y) - complex(*grid.origin[:2])) * turn / grid.resolution
        half = np.maximum(np.array([box.length, box.width]) / grid.resolution, 1.5) / 2
        near = np.arange(-int(half.sum()) - 1, int(half.sum()) + 2)
        rows = (int(centre.imag) + near).clip(0, walls.shape[0] - 1)[:, None]
        columns = (int(centre.real) + near).clip(0, walls.shape[1] - 1)
        local = (columns + 0.5 + 1j * (rows + 0.5) - centre) / turn * np.exp(-1j * box.yaw)
        walls[rows, columns] |= (abs(local.real) <= half[0]) & (abs(local.imag) <= half[1])
    return walls


def _gym_track(package: str, track: Track, boxes: Sequence[Body]) -> Any:
    """With the walls of the track's ROS map and the boxes, or with neither."""
    module = import_module(f"{package}.envs.track")
    grid = track.map
    x, y = track.line.points[:-1:20].T if track.length > 20 else track.line.points[:-1:2].T
    found = module.Track.from_refline(x=x, y=y, velx=np.ones(len(x)))
    if grid is None:  # a distant frame, since the gym's laser needs something to measure to
        corner = track.line.points.min(0) - 60
        found.spec.resolution = (np.ptp(track.line.points, axis=0).max() + 120) / 400
        found.spec.origin = (*corner, 0.0)
        walls = np.pad(np.zeros((398, 398)), 1, constant_values=1)
    else:
        found.spec.resolution = grid.resolution
        found.spec.origin = grid.origin
        walls = _with_boxes(grid, boxes)
    found.occupancy_map = np.where(walls, 0, 255).astype(np.float32)
    return found


class Gym:
    delay = 2 * STEP  # of its steering

    def __init__(
        self,
        car: Car,
        pose: Sequence[float],
        raw: bool,
        track: Track,
        model: str,
        grip: float,
        scene: Scene | None = None,
    ) -> None:
        """The model `st` takes the car's parameters; `std` has its own. `grip` scales friction."""
        self.name = _package(model)
        self._raw = raw
        self.crashed = False
        scene = scene or Scene()
        self._opponent = scene.opponent
        self._steps = 0
        poses = [pose, *([scene.opponent.at(0)[:3]] if scene.opponent else [])]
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
                "map": _gym_track(self.name, track, scene.boxes),
                "model": model,
                "params": parameters,
                "num_agents": len(poses),
                "timestep": STEP,
                "control_input": ["accl", "steering_speed"] if raw else ["speed", "steering_angle"],
                "normalize_act": False,
                "normalize_obs": False,
                "predictive_collision": True,
                "max_episode_steps": 10**9,
            }
            environment = kind(config=config)
            environment.reset(options={"poses": np.array(poses)})
        # The simulator inside has the physics and collisions, without rewards and a lap limit.
        self._simulator = environment.sim
        self.state: Sequence[float] = [*pose, 0.0, 0.0, 0.0, 0.0]

    def scan(self) -> Scan:
        """From the gym's own lidar."""
        angles = self._simulator.agents[0].scan_angles
        return Scan(self._simulator.agent_scans[0], angles[0], angles[1] - angles[0])

    def step(self, command: Command) -> None:
        raw = command.steering_rate, command.acceleration
        inputs = [raw if self._raw else (command.steering_angle, command.speed)]
        self._steps += 1
        if self._opponent:  # the gym's second car is carried along its line
            (x, y, yaw, *_) = self._opponent.at(self._steps * STEP)
            state = self._simulator.agents[1].state
            state[:] = 0
            state[[0, 1, 4]] = x, y, yaw
            inputs.append((0.0, 0.0))
        self._simulator.step(np.array(inputs))
        self.state = self._simulator.agents[0].state[[0, 1, 4, 3, 5, 2, 6]].tolist()
        self.crashed = bool(self._simulator.collisions[0])
