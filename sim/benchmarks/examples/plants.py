"""Plants with Gymnasium's interface, written apart from the examples' models on purpose.

Each observes the state and the reference, and notes whether an episode has gone wrong on the way.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial.transform import Rotation

DISCS = [(0, 0.5), (-1.3 + 1.1j, 0.45), (1.2 + 1.3j, 0.4), (-1.1 - 1.3j, 0.4), (1.4 - 1j, 0.5)]
CELL, CELLS = 0.02, 500  # of a costmap, in m and along each side
CORNER = -CELL * (CELLS - 1) / 2
INFLATION = 0.1  # m around an obstacle over which a costmap falls to zero


def _runge_kutta(slope: Callable[[np.ndarray], np.ndarray], state: np.ndarray, h: float) -> Any:
    a = slope(state)
    b = slope(state + h / 2 * a)
    c = slope(state + h / 2 * b)
    return state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c))


class Plant:
    state: np.ndarray
    goal: np.ndarray

    def __init__(self) -> None:
        self.faults: list[bool] = []  # for each episode so far

    def start(self, random: np.random.Generator) -> None:
        raise NotImplementedError

    def advance(self, control: np.ndarray) -> bool:
        """Returns whether it hit something, or broke a limit."""
        raise NotImplementedError

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        self.start(np.random.default_rng(seed))
        self.faults.append(False)
        return (self.state, self.goal), {}

    def step(self, control: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.faults[-1] |= self.advance(control.astype(float))
        return (self.state, self.goal), 0.0, False, False, {}


class Drive(Plant):
    """A differential drive that moves on exact arcs, among discs."""

    def __init__(self, discs: list[tuple[complex, float]] = DISCS) -> None:
        super().__init__()
        self.discs = discs

    def start(self, random: np.random.Generator) -> None:
        bearing, yaw, off = random.uniform(-math.pi, math.pi, 3)
        start = cmath.rect(2.8, bearing)
        goal = cmath.rect(-2.8, bearing + 0.2 * off)
        self.state = np.array([start.real, start.imag, yaw])
        self.goal = np.array([goal.real, goal.imag])

    def advance(self, control: np.ndarray) -> bool:
        (x, y, yaw) = self.state.tolist()
        (speed, turn) = control.tolist()
        half = 0.05 * turn
        chord = 0.1 * speed * (math.sin(half) / half if half else 1.0)
        place = complex(x, y) + cmath.rect(chord, yaw + half)
        self.state = np.array([place.real, place.imag, yaw + 2 * half])
        return any(abs(place - centre) < radius for centre, radius in self.discs)


def clutter(seed: int) -> tuple[list[tuple[complex, float]], np.ndarray]:
    """Ten random discs, which may overlap, and their inflated costmap."""
    random = np.random.default_rng(seed)
    centres = 2.0 * np.sqrt(random.random(10)) * np.exp(2j * math.pi * random.random(10))
    discs = list(zip(centres.tolist(), random.uniform(0.15, 0.45, 10).tolist(), strict=True))
    axis = CORNER + CELL * np.arange(CELLS)
    free = np.all([abs(axis[:, None] + 1j * axis - at) > radius for at, radius in discs], axis=0)
    return discs, (1 - CELL * distance_transform_edt(free) / INFLATION).clip(0).astype(np.float32)


class Arm(Plant):
    """Two point masses on rods, by d'Alembert's principle."""

    def start(self, random: np.random.Generator) -> None:
        start, end = random.uniform(-1, 1, (2, 2)) * (math.pi, 2.5)
        goal = 0.5 * np.exp(1j * end.cumsum()).sum()
        self.state = np.append(start, [0, 0])
        self.goal = np.array([goal.real, goal.imag])

    def advance(self, control: np.ndarray) -> bool:
        def slope(state: np.ndarray) -> np.ndarray:
            links = 0.5 * np.exp(1j * state[:2].cumsum())
            spins = state[2:].cumsum()
            # How each mass moves with each joint, and its weight and swing, as complex vectors.
            moves = 1j * np.array([[links[0], 0], [links.sum(), links[1]]])
            forces = (links * spins**2).cumsum() - 9.81j
            torque = control - 0.1 * state[2:] + (moves.conj().T @ forces).real
            return np.append(state[2:], np.linalg.solve((moves.conj().T @ moves).real, torque))

        self.state = _runge_kutta(slope, self.state, 0.02)
        return bool(np.abs(self.state[2:]).max() > 3)


class Quadrotor(Plant):
    """On a rotation matrix, with rotors that lag. It flies three waypoints, or an eight."""

    INERTIA, LAG, LEG = np.array([1.4e-5, 1.4e-5, 2.17e-5]), 0.01, 2.5  # kg m^2, s, s a waypoint

    def __init__(self, eight: bool) -> None:
        super().__init__()
        self._eight = eight

    def _observe(self) -> None:
        body = self._body
        time = self._time
        angles = Rotation.from_matrix(body[6:15].reshape(3, 3)).as_euler("xyz")
        self.state = np.concatenate([body[:6], angles, body[15:18]])
        size = np.array([1, 0.5, 0])
        pace = np.array([1, 2, 0]) * math.tau / 6
        place = size * np.sin(pace * time)
        velocity = size * pace * np.cos(pace * time)
        eight = np.concatenate([place, velocity, -(pace**2) * place])
        waypoint = np.append(self._waypoints[min(int(time / self.LEG), 2)], np.zeros(6))
        self.goal = eight if self._eight else waypoint

    def start(self, random: np.random.Generator) -> None:
        position = random.uniform(-0.5, 0.5, 3)
        tilt = Rotation.from_rotvec(random.uniform(-0.2, 0.2, 3))
        self._waypoints = position + random.uniform(-1, 1, (3, 3)).cumsum(0)
        self._time = 0.0
        rest = np.zeros(3)
        self._body = np.concatenate([position, rest, tilt.as_matrix().flat, rest, [0.0662] * 4])
        self._observe()

    def advance(self, control: np.ndarray) -> bool:
        def slope(body: np.ndarray) -> np.ndarray:
            turn = body[6:15].reshape(3, 3)
            (p, q, r) = body[15:18]
            (a, b, c, d) = body[18:]
            skew = np.array([[0, -r, q], [r, 0, -p], [-q, p, 0]])
            torque = [0.0325 * (c + d - a - b), 0.0325 * (b + c - a - d), 0.006 * (b + d - a - c)]
            spin = (torque - skew @ (self.INERTIA * body[15:18])) / self.INERTIA
            push = turn[:, 2] * (a + b + c + d) / 0.027 - (0, 0, 9.81)
            lag = (control - body[18:]) / self.LAG
            return np.concatenate([body[3:6], push, (turn @ skew).flat, spin, lag])

        self._body = _runge_kutta(slope, self._body, 0.02)
        self._time = self._time + 0.02
        self._observe()
        return bool(self._body[14] < 0)  # upside down
