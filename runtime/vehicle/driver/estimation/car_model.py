"""The model that the driver's filter runs on: the bundle's chassis, behind a servo and sensors.

    steering' = target + (steering - target) exp(-dt / lag),    target = gain * command + trim
    the pose is measured `sensor_offset` ahead of the centre of gravity
    the wheels report speed_ratio * speed

It is written once, for NumPy and for torch. Export traces it with torch to generate the filter's C.
With an older bundle, or no compiler, it runs in NumPy around the bundle's `predict`.
"""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ....feedback.bundle_system import BundleSystem
from ....feedback.core.system import Description, Parameter, SensorFunction
from ....model import Model

STATES = ("x", "y", "yaw", "speed", "steering", "yaw_rate", "slip")
PARAMETERS = ("grip", "gain", "trim", "lag", "speed_ratio", "sensor_offset")
SENSOR_FUNCTIONS = ("sensor_x", "sensor_y", "wheel_speed")
# With `follows_rate` at 1, the wheels turn at `steering_rate` and the servo is left out.
CONTROLS = ("acceleration", "steering_angle", "steering_rate", "follows_rate")
_CAR_ENTRIES = ("friction", "min_steering", "max_steering")  # the bundle's parameters that it reads

Array = Any  # of NumPy or of torch, with the shape (rows, entries)
# The bundle's dynamics on a straight path: of the state, the control, its parameters and dt.
Chassis = Callable[[Array, Array, Array, Any], Array]


def fits(manifest: Mapping[str, Any]) -> bool:
    """Whether a bundle has the car's variables."""
    parameters = {parameter["name"] for parameter in manifest["parameters"]}
    has_sizes = len(manifest["states"]) == len(STATES) and len(manifest["controls"]) == 2
    return has_sizes and parameters.issuperset(_CAR_ENTRIES)


def _columns(values: Array) -> list[Array]:
    return [values[:, index] for index in range(values.shape[1])]


class CarModel:
    """The model's functions. The bundle's own parameters, called `car`, are its references."""

    def __init__(self, manifest: Mapping[str, Any], arrays: ModuleType) -> None:
        """`arrays` is the module `numpy` or `torch`."""
        self._arrays = arrays
        names = [parameter["name"] for parameter in manifest["parameters"]]
        self._friction, self._min_steering, self._max_steering = map(names.index, _CAR_ENTRIES)
        self.description = Description(
            dt=manifest["dt"],
            horizon=manifest["horizon"],
            states=STATES,
            state_units=("m", "m", "rad", "m/s", "rad", "rad/s", "rad"),
            references=names,
            parameters=[Parameter(name, -np.inf, np.inf, 0.0, None) for name in PARAMETERS],
            functions=[SensorFunction(name, is_angle=False) for name in SENSOR_FUNCTIONS],
            control_low=-np.ones(len(CONTROLS)),  # the filter does not clip a control
            control_high=np.ones(len(CONTROLS)),
            safe_control=np.zeros(len(CONTROLS)),
        )

    def _within_lock(self, angle: Array, car: Array) -> Array:
        arrays = self._arrays
        above_lowest = arrays.maximum(angle, car[:, self._min_steering])
        return arrays.minimum(above_lowest, car[:, self._max_steering])

    def advance(
        self, chassis: Chassis, state: Array, control: Array, car: Array, parameters: Array, dt: Any
    ) -> Array:
        """Return the state after `dt` seconds of one command."""
        arrays = self._arrays
        x, y, yaw, speed, steering, yaw_rate, slip = _columns(state)
        acceleration, command, rate, follows_rate = _columns(control)
        grip, gain, trim, lag, *_ = _columns(parameters)

        target = gain * command + trim
        servo_turn = (target - steering) * (1 - arrays.exp(-dt / lag))
        servo_mean = target - lag * servo_turn / dt
        last = arrays.where(follows_rate > 0, steering + rate * dt, steering + servo_turn)
        mean = arrays.where(follows_rate > 0, steering + rate * dt / 2, servo_mean)
        last = self._within_lock(last, car)
        # The chassis turns its wheels evenly, so it gets the ramp that has the servo's mean.
        turn = last - steering
        first = self._within_lock(mean, car) - turn / 2

        # On a straight path through the car, the chassis's first three states are its own motion.
        zero = arrays.zeros_like(speed)
        start = arrays.stack([zero, zero, zero, speed, first, yaw_rate, slip], -1)
        on_this_floor = _columns(car)
        on_this_floor[self._friction] = on_this_floor[self._friction] * grip
        rates = arrays.stack([acceleration, turn / dt], -1)
        moved = chassis(start, rates, arrays.stack(on_this_floor, -1), dt)
        ahead, left, turned, speed, _, yaw_rate, slip = _columns(moved)
        cos = arrays.cos(yaw)
        sin = arrays.sin(yaw)
        x = x + cos * ahead - sin * left
        y = y + sin * ahead + cos * left
        return arrays.stack([x, y, yaw + turned, speed, last, yaw_rate, slip], -1)

    def sense(self, state: Array, parameters: Array) -> Array:
        """Return the values of `SENSOR_FUNCTIONS`."""
        arrays = self._arrays
        x, y, yaw, speed, *_ = _columns(state)
        *_, speed_ratio, offset = _columns(parameters)
        readings = [x + offset * arrays.cos(yaw), y + offset * arrays.sin(yaw), speed_ratio * speed]
        return arrays.stack(readings, -1)


class CarSystem:
    """The model in NumPy, as the `System` that the filter takes."""

    def __init__(self, model: Model) -> None:
        self._car_model = CarModel(model.bundle.manifest, np)
        self._bundle_system = BundleSystem(model)
        self.description = self._car_model.description
        self.sense = self._car_model.sense

    def _chassis(self, state: Array, control: Array, car: Array, dt: float) -> Array:
        straight_path = np.zeros((len(state), len(self._bundle_system.description.references)))
        return self._bundle_system.advance(state, control, straight_path, car, dt)

    def advance(
        self, state: Array, control: Array, reference: Array, parameters: Array, dt: float
    ) -> Array:
        return self._car_model.advance(self._chassis, state, control, reference, parameters, dt)
