"""Plants for the example problems, with Gymnasium's interface.

They share no code with the examples' own models, and are derived and integrated differently, so
that a mistake in a model shows up as a failure. Points in the plane are complex numbers, x + iy.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial.transform import Rotation

GRAVITY = 9.81  # m/s^2


class Disc(NamedTuple):
    """A round obstacle."""

    centre: complex  # m
    radius: float  # m


# The obstacles of the `discs` example.
FIVE_DISCS = (
    Disc(0, 0.5),
    Disc(-1.3 + 1.1j, 0.45),
    Disc(1.2 + 1.3j, 0.4),
    Disc(-1.1 - 1.3j, 0.4),
    Disc(1.4 - 1j, 0.5),
)

# The random maps of the `costmap` example.
RANDOM_DISCS = 10  # Each map has this many random discs.
FIELD_RADIUS = 2.0  # m from the origin, within which their centres lie
DISC_RADII = (0.15, 0.45)  # m, the smallest and the largest
CELL_SIZE = 0.02  # m
MAP_CELLS = 500  # Each side of a map has this many cells.
MAP_ORIGIN = -CELL_SIZE * (MAP_CELLS - 1) / 2  # m: the first cell's x and y, which centres the map
INFLATION = 0.1  # m around an obstacle over which the cost falls to zero


def random_discs(seed: int) -> list[Disc]:
    """Scatter discs uniformly over the field. They may overlap."""
    random = np.random.default_rng(seed)
    distances = FIELD_RADIUS * np.sqrt(random.random(RANDOM_DISCS))
    centres = distances * np.exp(2j * math.pi * random.random(RANDOM_DISCS))
    radii = random.uniform(*DISC_RADII, RANDOM_DISCS)
    return list(map(Disc, centres.tolist(), radii.tolist()))


def inflated_costmap(discs: Sequence[Disc]) -> np.ndarray:
    """Return a map, indexed [x, y], that is 1 in a disc and falls linearly to 0 around it."""
    axis = MAP_ORIGIN + CELL_SIZE * np.arange(MAP_CELLS)
    points = axis[:, None] + 1j * axis
    is_free = np.all([abs(points - disc.centre) > disc.radius for disc in discs], axis=0)
    clearance = CELL_SIZE * distance_transform_edt(is_free)
    return (1 - clearance / INFLATION).clip(0).astype(np.float32)


def runge_kutta(
    derivative: Callable[[np.ndarray], np.ndarray], state: np.ndarray, dt: float
) -> np.ndarray:
    """Take one step of the classical fourth-order Runge-Kutta method."""
    k1 = derivative(state)
    k2 = derivative(state + dt / 2 * k1)
    k3 = derivative(state + dt / 2 * k2)
    k4 = derivative(state + dt * k3)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


class ExamplePlant:
    """Gymnasium's `reset` and `step`, around a subclass's `start` and `advance`.

    An observation is `(state, reference)`, both laid out as in the example's problem.

    Attributes:
        faults: For each episode so far, whether it hit something or broke a limit on the way.
    """

    state: np.ndarray
    reference: np.ndarray

    def __init__(self) -> None:
        self.faults: list[bool] = []

    def start(self, random: np.random.Generator) -> None:
        """Draw the state and the reference of a new episode."""
        raise NotImplementedError

    def advance(self, control: np.ndarray) -> bool:
        """Move by one time step, and return whether it hit something or broke a limit."""
        raise NotImplementedError

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        """Begin an episode, and return its first observation and no further information."""
        self.start(np.random.default_rng(seed))
        self.faults.append(False)
        return (self.state, self.reference), {}

    def step(self, control: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Apply a control. There is no reward, and an episode never ends early."""
        self.faults[-1] |= self.advance(control.astype(float))
        return (self.state, self.reference), 0.0, False, False, {}


class DifferentialDrive(ExamplePlant):
    """A robot that moves on exact arcs, across a field of discs. Entering one is a fault.

    The state is (x, y, yaw), the control is (speed, turn rate), and the reference is the goal.
    """

    DT = 0.1  # s
    START_RADIUS = 2.8  # m from the origin to the start, and to the goal on the far side
    GOAL_SCATTER = 0.2  # of pi: the most that the goal's bearing is from straight across

    def __init__(self, discs: Sequence[Disc] = FIVE_DISCS) -> None:
        super().__init__()
        self.discs = discs

    def start(self, random: np.random.Generator) -> None:
        bearing, yaw, scatter = random.uniform(-math.pi, math.pi, 3)
        position = cmath.rect(self.START_RADIUS, bearing)
        goal = cmath.rect(-self.START_RADIUS, bearing + self.GOAL_SCATTER * scatter)
        self.state = np.array([position.real, position.imag, yaw])
        self.reference = np.array([goal.real, goal.imag])

    def advance(self, control: np.ndarray) -> bool:
        x, y, yaw = self.state.tolist()
        speed, turn_rate = control.tolist()
        # An arc's chord points along the heading that the robot has halfway through it.
        half_turn = self.DT / 2 * turn_rate
        chord_per_arc = math.sin(half_turn) / half_turn if half_turn else 1.0
        chord = self.DT * speed * chord_per_arc
        position = complex(x, y) + cmath.rect(chord, yaw + half_turn)
        self.state = np.array([position.real, position.imag, yaw + 2 * half_turn])
        return any(abs(position - disc.centre) < disc.radius for disc in self.discs)


class TwoLinkArm(ExamplePlant):
    """Two masses of 1 kg on light rods in a vertical plane. A joint that is too fast is a fault.

    The state is the two joints' angles and then their speeds, the control is their torques, and
    the reference is the target of the tip. With J the Jacobian of the masses' positions by the
    angles q, and f the masses' weight and centrifugal force, d'Alembert's principle gives:

        J^T J q'' = torque - DAMPING * q' + J^T f
    """

    DT = 0.02  # s
    LINK_LENGTH = 0.5  # m
    DAMPING = 0.1  # N m s/rad
    MAX_JOINT_SPEED = 3  # rad/s
    POSE_RANGE = (math.pi, 2.5)  # rad either way, of the shoulder and the elbow in a random pose

    def start(self, random: np.random.Generator) -> None:
        # The target is the tip of a second random pose, so it is always within reach.
        angles, target_angles = random.uniform(-1, 1, (2, 2)) * self.POSE_RANGE
        target = self.LINK_LENGTH * np.exp(1j * target_angles.cumsum()).sum()
        self.state = np.append(angles, [0, 0])
        self.reference = np.array([target.real, target.imag])

    def _derivative(self, state: np.ndarray, torque: np.ndarray) -> np.ndarray:
        angles = state[:2]
        speeds = state[2:]
        links = self.LINK_LENGTH * np.exp(1j * angles.cumsum())
        link_speeds = speeds.cumsum()
        # A row for each mass and a column for each joint. Multiplying by i turns a lever arm by 90
        # degrees, and the real part of conj(a) * b is the dot product of a and b.
        jacobian = 1j * np.array([[links[0], 0], [links.sum(), links[1]]])
        forces = (links * link_speeds**2).cumsum() - GRAVITY * 1j
        net_torque = torque - self.DAMPING * speeds + (jacobian.conj().T @ forces).real
        mass_matrix = (jacobian.conj().T @ jacobian).real
        return np.append(speeds, np.linalg.solve(mass_matrix, net_torque))

    def advance(self, control: np.ndarray) -> bool:
        def derivative(state: np.ndarray) -> np.ndarray:
            return self._derivative(state, control)

        self.state = runge_kutta(derivative, self.state, self.DT)
        return bool(np.abs(self.state[2:]).max() > self.MAX_JOINT_SPEED)


class Quadrotor(ExamplePlant):
    """A Crazyflie whose rotors lag. Tilting past 90 degrees is a fault.

    It flies to three waypoints in turn, or along a figure-eight. The state that it shows is
    position, velocity, Euler angles and body rates. The control is the four rotors' thrusts, and
    the reference is a position, a velocity and an acceleration.
    """

    DT = 0.02  # s
    MASS = 0.027  # kg
    INERTIA = np.array([1.4e-5, 1.4e-5, 2.17e-5])  # kg m^2
    LEVER_ARM = 0.0325  # m from each rotor to the roll axis, and to the pitch axis
    YAW_TORQUE_PER_THRUST = 0.006  # m
    ROTOR_LAG = 0.01  # s, the time constant
    HOVER_THRUST = 0.0662  # N for each rotor

    START_OFFSET = 0.5  # m either way on each axis
    START_TILT = 0.2  # rad either way about each axis
    WAYPOINTS = 3
    WAYPOINT_STEP = 1.0  # m either way on each axis, from one waypoint to the next
    WAYPOINT_TIME = 2.5  # s for each
    EIGHT_AMPLITUDE = np.array([1, 0.5, 0])  # m on each axis
    EIGHT_CYCLES = np.array([1, 2, 0])  # of each axis in a lap
    EIGHT_LAP_TIME = 6.0  # s

    # The parts of the vector that is integrated, which has more in it than the state.
    POSITION = slice(0, 3)
    VELOCITY = slice(3, 6)
    ROTATION = slice(6, 15)  # the matrix from the body's frame to the world's, row by row
    BODY_RATES = slice(15, 18)
    THRUSTS = slice(18, 22)

    def __init__(self, figure_eight: bool) -> None:
        super().__init__()
        self._figure_eight = figure_eight

    def _reference_now(self) -> np.ndarray:
        if not self._figure_eight:
            index = min(int(self._time / self.WAYPOINT_TIME), self.WAYPOINTS - 1)
            return np.append(self._waypoints[index], np.zeros(6))
        frequency = self.EIGHT_CYCLES * math.tau / self.EIGHT_LAP_TIME
        position = self.EIGHT_AMPLITUDE * np.sin(frequency * self._time)
        velocity = self.EIGHT_AMPLITUDE * frequency * np.cos(frequency * self._time)
        acceleration = -(frequency**2) * position
        return np.concatenate([position, velocity, acceleration])

    def _update_observation(self) -> None:
        body = self._body
        angles = Rotation.from_matrix(body[self.ROTATION].reshape(3, 3)).as_euler("xyz")
        parts = [body[self.POSITION], body[self.VELOCITY], angles, body[self.BODY_RATES]]
        self.state = np.concatenate(parts)
        self.reference = self._reference_now()

    def start(self, random: np.random.Generator) -> None:
        position = random.uniform(-self.START_OFFSET, self.START_OFFSET, 3)
        tilt = Rotation.from_rotvec(random.uniform(-self.START_TILT, self.START_TILT, 3))
        legs = random.uniform(-self.WAYPOINT_STEP, self.WAYPOINT_STEP, (self.WAYPOINTS, 3))
        self._waypoints = position + legs.cumsum(0)
        self._time = 0.0
        at_rest = np.zeros(3)
        thrusts = np.full(4, self.HOVER_THRUST)
        self._body = np.concatenate([position, at_rest, tilt.as_matrix().ravel(), at_rest, thrusts])
        self._update_observation()

    def _derivative(self, body: np.ndarray, commanded_thrusts: np.ndarray) -> np.ndarray:
        rotation = body[self.ROTATION].reshape(3, 3)
        rates = body[self.BODY_RATES]
        thrusts = body[self.THRUSTS]
        p, q, r = rates
        f1, f2, f3, f4 = thrusts
        rates_cross = np.array([[0, -r, q], [r, 0, -p], [-q, p, 0]])  # times v, it is rates x v
        torque = [
            self.LEVER_ARM * (f3 + f4 - f1 - f2),
            self.LEVER_ARM * (f2 + f3 - f1 - f4),
            self.YAW_TORQUE_PER_THRUST * (f2 + f4 - f1 - f3),
        ]
        acceleration = rotation[:, 2] * (f1 + f2 + f3 + f4) / self.MASS - (0, 0, GRAVITY)
        rotation_rate = (rotation @ rates_cross).ravel()
        angular_acceleration = (torque - rates_cross @ (self.INERTIA * rates)) / self.INERTIA
        thrust_rates = (commanded_thrusts - thrusts) / self.ROTOR_LAG
        return np.concatenate(
            [body[self.VELOCITY], acceleration, rotation_rate, angular_acceleration, thrust_rates]
        )

    def advance(self, control: np.ndarray) -> bool:
        def derivative(body: np.ndarray) -> np.ndarray:
            return self._derivative(body, control)

        self._body = runge_kutta(derivative, self._body, self.DT)
        self._time += self.DT
        self._update_observation()
        rotation = self._body[self.ROTATION].reshape(3, 3)
        is_upside_down = rotation[2, 2] < 0
        return bool(is_upside_down)
