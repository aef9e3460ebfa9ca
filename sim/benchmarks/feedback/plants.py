"""Continuous plants for the quadrotor, motor and reactor examples, with constants that are off.

They share no code with the examples, use other coordinates where there is a choice, and are
integrated by RK4 in substeps. A plant is one episode, which its constructor draws.
"""

import cmath
import math

import numpy as np

from ..examples.plants import GRAVITY, runge_kutta

SUBSTEPS = 4  # of RK4 in one control period


class Plant:
    """A differential equation whose input is held for each control period.

    Attributes:
        variables: What is integrated, in the plant's own coordinates.
        reference: The episode's reference, laid out as in the example.
    """

    PERIOD: float  # s
    IDLE: tuple[float, ...]  # the control that acts until the first command arrives
    variables: np.ndarray
    reference: np.ndarray

    def __init__(self, random: np.random.Generator) -> None:
        """Draw the constants, the start and the reference."""
        raise NotImplementedError

    def derivative(self, variables: np.ndarray, held: list[float]) -> np.ndarray:
        """Return the variables' rates of change under an input from `actuate`."""
        raise NotImplementedError

    def state(self) -> np.ndarray:
        """Return the true state, laid out as in the example."""
        raise NotImplementedError

    def error(self) -> np.ndarray:
        """Return each controlled quantity less its set-point."""
        raise NotImplementedError

    def is_lost(self) -> bool:
        """Return whether the plant has crashed, tripped or run away, which ends the episode."""
        raise NotImplementedError

    def actuate(self, control: np.ndarray) -> list[float]:
        """Return the input that a control becomes at the moment when it is sent."""
        return control.tolist()

    def advance(self, held: list[float]) -> None:
        """Move on by one control period, or until the plant is lost."""

        def derivative(variables: np.ndarray) -> np.ndarray:
            return self.derivative(variables, held)

        for _ in range(SUBSTEPS):
            self.variables = runge_kutta(derivative, self.variables, self.PERIOD / SUBSTEPS)
            if self.is_lost():
                return


class LoadedQuadrotor(Plant):
    """A Crazyflie with 30% more mass, in a steady side wind. It starts level and at rest.

    The variables are the position, the velocity, the attitude's quaternion and the body rates.
    """

    PERIOD = 0.02
    IDLE = (0.0662,) * 4  # N, which would hold it up with no load
    MASS = 1.3 * 0.027  # kg
    TILT_INERTIA = 1.4e-5  # kg m^2, about the roll axis and the pitch axis
    YAW_INERTIA = 2.17e-5  # kg m^2
    LEVER_ARM = 0.0325  # m from each rotor to the roll axis, and to the pitch axis
    YAW_TORQUE_PER_THRUST = 0.006  # m
    WIND = 1.5  # m/s^2: its force over the mass. It is not a drag, which would add damping
    GOAL_OFFSET = 1.0  # m either way on each axis

    def __init__(self, random: np.random.Generator) -> None:
        self._wind = cmath.rect(self.WIND, random.uniform(-math.pi, math.pi))
        goal = random.uniform(-self.GOAL_OFFSET, self.GOAL_OFFSET, 3)
        self.reference = np.append(goal, np.zeros(6))
        self.variables = np.concatenate([np.zeros(6), [1, 0, 0, 0], np.zeros(3)])

    def derivative(self, variables: np.ndarray, held: list[float]) -> np.ndarray:
        vx, vy, vz, w, x, y, z, p, q, r = variables[3:].tolist()
        f1, f2, f3, f4 = held
        lift = (f1 + f2 + f3 + f4) / self.MASS
        acceleration = [
            lift * 2 * (x * z + w * y) + self._wind.real,
            lift * 2 * (y * z - w * x) + self._wind.imag,
            lift * (1 - 2 * (x * x + y * y)) - GRAVITY,
        ]
        quaternion_rate = [
            (-x * p - y * q - z * r) / 2,
            (w * p + y * r - z * q) / 2,
            (w * q + z * p - x * r) / 2,
            (w * r + x * q - y * p) / 2,
        ]
        gyroscopic = (self.YAW_INERTIA - self.TILT_INERTIA) * r
        angular_acceleration = [
            (self.LEVER_ARM * (f3 + f4 - f1 - f2) - gyroscopic * q) / self.TILT_INERTIA,
            (self.LEVER_ARM * (f2 + f3 - f1 - f4) + gyroscopic * p) / self.TILT_INERTIA,
            self.YAW_TORQUE_PER_THRUST * (f2 + f4 - f1 - f3) / self.YAW_INERTIA,
        ]
        return np.array([vx, vy, vz, *acceleration, *quaternion_rate, *angular_acceleration])

    def state(self) -> np.ndarray:
        quaternion = self.variables[6:10]
        w, x, y, z = (quaternion / np.linalg.norm(quaternion)).tolist()
        roll = math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))
        pitch = math.asin(2 * (w * y - x * z))
        yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        return np.concatenate([self.variables[:6], [roll, pitch, yaw], self.variables[10:]])

    def error(self) -> np.ndarray:
        return self.variables[:3] - self.reference[:3]

    def is_lost(self) -> bool:
        """Return whether it has tilted past 90 degrees."""
        x, y = self.variables[7:9].tolist()
        return x * x + y * y > 0.5


class Motor(Plant):
    """A synchronous motor in the stator's frame, turned at a steady speed by its load.

    The variables are the alpha and beta currents and the rotor's electrical angle. A voltage is
    turned into the stator's frame by the angle when it is sent, so the rotor moves on under it.
    """

    PERIOD = 5e-5
    IDLE = (0.0, 0.0)
    RESISTANCE = (0.24, 0.42)  # ohm, from cold to hot. The model has 0.3
    INDUCTANCE = (3.2e-4, 4.8e-4)  # H: the model's, and 20% either way
    FLUX = (0.0072, 0.0088)  # Wb: the model's, and 10% either way
    MAX_VOLTAGE = 24.0  # V, the length of the vector
    TRIP_CURRENT = 40.0  # A
    REFERENCE_RANGE = (5.0, 15.0, 1500.0)  # either way: A on the d and q axes, and rad/s

    def __init__(self, random: np.random.Generator) -> None:
        self._resistance = random.uniform(*self.RESISTANCE)
        self._inductance = random.uniform(*self.INDUCTANCE)
        self._flux = random.uniform(*self.FLUX)
        self.reference = random.uniform(-1, 1, 3) * self.REFERENCE_RANGE
        self.variables = np.array([0, 0, random.uniform(-math.pi, math.pi)])

    def actuate(self, control: np.ndarray) -> list[float]:
        length, bearing = cmath.polar(complex(*control))
        voltage = cmath.rect(min(length, self.MAX_VOLTAGE), bearing + self.variables[2])
        return [voltage.real, voltage.imag]

    def derivative(self, variables: np.ndarray, held: list[float]) -> np.ndarray:
        alpha, beta, angle = variables.tolist()
        speed = float(self.reference[2])
        back_emf = 1j * speed * cmath.rect(self._flux, angle)
        drop = self._resistance * complex(alpha, beta)
        current_rate = (complex(*held) - drop - back_emf) / self._inductance
        return np.array([current_rate.real, current_rate.imag, speed])

    def state(self) -> np.ndarray:
        alpha, beta, angle = self.variables.tolist()
        current = complex(alpha, beta) * cmath.rect(1, -angle)
        return np.array([current.real, current.imag])

    def error(self) -> np.ndarray:
        return self.state() - self.reference[:2]

    def is_lost(self) -> bool:
        return math.hypot(*self.variables[:2]) > self.TRIP_CURRENT


class Reactor(Plant):
    """A stirred tank, by its balances of moles and of heat.

    The rate constant, the heat of reaction and the jacket's conductance are each 10% too high or
    too low. The variables are the moles of reactant and the temperature.
    """

    PERIOD = 3.0
    IDLE = (300.0,)  # K
    VOLUME = 100.0  # L
    FLOW = 100 / 60  # L/s
    FEED_CONCENTRATION = 1.0  # mol/L
    FEED_TEMPERATURE = 350.0  # K
    HEAT_CAPACITY = 239.0  # J/(L K)
    RATE_FACTOR = 7.2e10 / 60  # 1/s
    ACTIVATION = 8750.0  # K
    REACTION_HEAT = 5e4  # J/mol
    CONDUCTANCE = 5e4 / 60  # W/K
    RUNAWAY = 370.0  # K, well above that of any set-point
    CONCENTRATIONS = (0.55, 0.85)  # mol/L, of the start and of the goal
    START_TEMPERATURES = (322.0, 338.0)  # K, from all of which full cooling can hold it

    def __init__(self, random: np.random.Generator) -> None:
        rate, heat, cooling = random.choice([0.9, 1.1], 3).tolist()
        self._rate_factor = rate * self.RATE_FACTOR
        self._reaction_heat = heat * self.REACTION_HEAT
        self._conductance = cooling * self.CONDUCTANCE
        moles = self.VOLUME * random.uniform(*self.CONCENTRATIONS)
        self.variables = np.array([moles, random.uniform(*self.START_TEMPERATURES)])
        self.reference = random.uniform(*self.CONCENTRATIONS, 1)

    def derivative(self, variables: np.ndarray, held: list[float]) -> np.ndarray:
        moles, temperature = variables.tolist()
        reacting = self._rate_factor * math.exp(-self.ACTIVATION / temperature) * moles
        inflow = self.FLOW * (self.FEED_CONCENTRATION - moles / self.VOLUME)
        power = (
            self.FLOW * self.HEAT_CAPACITY * (self.FEED_TEMPERATURE - temperature)
            + self._reaction_heat * reacting
            + self._conductance * (held[0] - temperature)
        )
        return np.array([inflow - reacting, power / (self.VOLUME * self.HEAT_CAPACITY)])

    def state(self) -> np.ndarray:
        return self.variables / [self.VOLUME, 1]

    def error(self) -> np.ndarray:
        return self.state()[:1] - self.reference

    def is_lost(self) -> bool:
        return bool(self.variables[1] > self.RUNAWAY)
