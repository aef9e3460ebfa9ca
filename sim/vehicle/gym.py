"""F1TENTH Gym, or its fork gymkhana, as the plant.

Both packages download a map that is given by name, so they are only ever given a map object.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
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
from runtime.vehicle.track.ros_map import OccupancyMap

from .plant import STEP
from .scanner import Scan
from .scene import Body, Opponent, Scene

# The name of each package's environment class. The first package that is installed is used.
ENVIRONMENT_CLASSES = {"f1tenth_gym": "F110Env", "gymkhana": "GKEnv"}
# The entry of `Car` that gives each of the gym's parameters.
CAR_ENTRIES = {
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
# The gym's parameters that are coefficients of friction, for linear and for Pacejka tyres.
FRICTION_PARAMETERS = {"mu", "tire_p_dx1", "tire_p_dy1"}
# The gym's state is x, y, steering angle, speed, yaw, yaw rate and slip angle.
POSE_COLUMNS = [0, 1, 4]
PLANT_STATE_COLUMNS = [0, 1, 4, 3, 5, 2, 6]  # which put it in the order of a `Plant`'s state

# A box's side is at least this many cells long, so that it still covers a cell's centre.
MIN_BOX_CELLS = 1.5
SHORT_TRACK = 20  # m: up to this length, the gym's reference line is sampled more densely
REFERENCE_STRIDE = 20  # samples of our line for each point of the gym's
SHORT_REFERENCE_STRIDE = 2  # the same, on a short track
# The gym's laser needs something to measure to, so a track without a map gets a distant frame.
FRAME_MARGIN = 60  # m from the track
FRAME_CELLS = 400  # Each side of the frame has this many cells.
FREE_SHADE = 255  # A free cell has this shade in the gym's map. A wall has 0.


def _installed_package(model: str) -> str:
    """Return the name of an installed gym that has this vehicle model."""
    candidates = ["gymkhana"] if model == "std" else list(ENVIRONMENT_CLASSES)
    for name in candidates:
        if find_spec(name):
            return name
    raise InputError(
        "--sim gym needs gymkhana (pip install '.[gym]' in the project's folder) or, for the model "
        "st, f1tenth_gym (pip install git+https://github.com/f1tenth/f1tenth_gym@v1.0.0)"
    )


def _walls_with_boxes(grid: OccupancyMap, boxes: Sequence[Body]) -> np.ndarray:
    """Return a copy of the map's walls that includes each cell whose centre is in a box.

    Positions are complex numbers here, in units of cells: column + 1j * row.
    """
    walls = grid.walls.copy()
    to_map_frame = np.exp(-1j * grid.origin[2])
    map_corner = complex(*grid.origin[:2])
    for box in boxes:
        centre = (complex(box.x, box.y) - map_corner) * to_map_frame / grid.resolution
        size = np.array([box.length, box.width]) / grid.resolution
        half_length, half_width = np.maximum(size, MIN_BOX_CELLS) / 2
        reach = int(half_length + half_width) + 1
        nearby = np.arange(-reach, reach + 1)
        rows = (int(centre.imag) + nearby).clip(0, walls.shape[0] - 1)[:, None]
        columns = (int(centre.real) + nearby).clip(0, walls.shape[1] - 1)
        cell_centres = columns + 0.5 + 1j * (rows + 0.5)
        in_box_frame = (cell_centres - centre) / to_map_frame * np.exp(-1j * box.yaw)
        inside = (abs(in_box_frame.real) <= half_length) & (abs(in_box_frame.imag) <= half_width)
        walls[rows, columns] |= inside
    return walls


def _gym_track(package: str, track: Track, boxes: Sequence[Body]) -> Any:
    """Return the gym's own track object. It has the walls and the boxes only if there is a map."""
    points = track.line.points
    stride = REFERENCE_STRIDE if track.length > SHORT_TRACK else SHORT_REFERENCE_STRIDE
    x, y = points[:-1:stride].T
    track_class = import_module(f"{package}.envs.track").Track
    gym_track = track_class.from_refline(x=x, y=y, velx=np.ones(len(x)))
    if track.map is None:
        corner = points.min(0) - FRAME_MARGIN
        side = np.ptp(points, axis=0).max() + 2 * FRAME_MARGIN
        gym_track.spec.resolution = side / FRAME_CELLS
        gym_track.spec.origin = (*corner, 0.0)
        walls = np.ones((FRAME_CELLS, FRAME_CELLS), bool)
        walls[1:-1, 1:-1] = False
    else:
        gym_track.spec.resolution = track.map.resolution
        gym_track.spec.origin = track.map.origin
        walls = _walls_with_boxes(track.map, boxes)
    gym_track.occupancy_map = np.where(walls, 0, FREE_SHADE).astype(np.float32)
    return gym_track


def _gym_parameters(environment_class: Any, car: Car, model: str, grip: float) -> dict[str, Any]:
    """Return the vehicle's parameters under the gym's names, with friction scaled by `grip`."""
    if model == "std":
        parameters = environment_class.f1tenth_std_vehicle_params()
    else:
        parameters = {name: getattr(car, entry) for name, entry in CAR_ENTRIES.items()}
        parameters["sv_min"] = -car.max_steering_rate
    for name in FRICTION_PARAMETERS & parameters.keys():
        parameters[name] *= grip
    return parameters


class Gym:
    """A `Plant` whose physics, collisions and lidar are the gym's.

    Args:
        car: The car to simulate, if the model is `st`.
        pose: The x, y and yaw at which it starts, standing still.
        takes_rates: Whether it obeys a command's acceleration and steering rate, and not the
            speed and steering angle.
        track: The track, whose ROS map gives the walls if it has one.
        model: `st` for linear tyres, or `std` for gymkhana's own car with Pacejka tyres.
        grip: A factor on the tyres' friction.
        scene: The boxes and the opponent, if there are any.

    Raises:
        InputError: If no gym that has the model is installed.
    """

    delay = 2 * STEP  # s by which the gym delays the steering

    def __init__(
        self,
        car: Car,
        pose: Sequence[float],
        takes_rates: bool,
        track: Track,
        model: str,
        grip: float,
        scene: Scene | None = None,
    ) -> None:
        scene = scene or Scene()
        self.name = _installed_package(model)
        self.state: Sequence[float] = [*pose, 0.0, 0.0, 0.0, 0.0]
        self.crashed = False
        self._raw = takes_rates
        self._opponent = scene.opponent
        self._step_count = 0
        poses = [pose]
        if scene.opponent:
            poses.append(scene.opponent.at(0).pose)

        # Whatever the gym prints must stay out of stdout, which is for the report.
        with contextlib.redirect_stdout(sys.stderr):
            environments = import_module(f"{self.name}.envs")
            environment_class = getattr(environments, ENVIRONMENT_CLASSES[self.name])
            parameters = _gym_parameters(environment_class, car, model, grip)
            config = {
                "map": _gym_track(self.name, track, scene.boxes),
                "model": model,
                "params": parameters,
                "num_agents": len(poses),
                "timestep": STEP,
                "control_input": ["accl", "steering_speed"]
                if takes_rates
                else ["speed", "steering_angle"],
                "normalize_act": False,
                "normalize_obs": False,
                "predictive_collision": True,
                "max_episode_steps": 10**9,
            }
            environment = environment_class(config=config)
            environment.reset(options={"poses": np.array(poses)})
        # The simulator inside has the physics and collisions, without rewards and a lap limit.
        self._simulator = environment.sim

    def scan(self) -> Scan:
        """Return the latest scan of the gym's own lidar."""
        angles = self._simulator.agents[0].scan_angles
        return Scan(self._simulator.agent_scans[0], angles[0], angles[1] - angles[0])

    def step(self, command: Command) -> None:
        """Advance by STEP under this command."""
        if self._raw:
            inputs = [(command.steering_rate, command.acceleration)]
        else:
            inputs = [(command.steering_angle, command.speed)]
        self._step_count += 1
        if self._opponent:
            self._place_opponent(self._opponent)
            inputs.append((0.0, 0.0))
        self._simulator.step(np.array(inputs))
        self.state = self._simulator.agents[0].state[PLANT_STATE_COLUMNS].tolist()
        self.crashed = bool(self._simulator.collisions[0])

    def _place_opponent(self, opponent: Opponent) -> None:
        """Put the gym's second car where the opponent is now. It is not driven."""
        state = self._simulator.agents[1].state
        state[:] = 0
        state[POSE_COLUMNS] = opponent.at(self._step_count * STEP).pose
