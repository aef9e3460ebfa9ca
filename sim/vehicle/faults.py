"""What goes wrong between a driver and a real car, simulated for either plant.

On a real car the driver's commands pass through a multiplexer (the mux), which can replace them
with zeros or with a person's joystick, and then through a motor and a servo that are never quite
as described. Its localiser can hang, and its floor can be slippery. `Faults` says what goes wrong,
and `Actuators` applies its share of that to each command.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from runtime import Status
from runtime.vehicle import Car, Command
from runtime.vehicle.track.line import Line

from .plant import STEP

STOP = Command(0.0, 0.0, 0.0, 0.0, Status.OK)
WHEEL_SPIN_FACTOR = 2  # Spinning wheels report this many times the true speed.
MIN_SERVO_LAG = 1e-9  # s, so that an instant servo does not divide by zero
# A person steers by pure pursuit, towards a point on their path some way ahead.
PURSUIT_TIME = 0.25  # s ahead at the car's speed
MIN_PURSUIT_DISTANCE = 0.6  # m
MIN_SQUARED_TARGET_DISTANCE = 0.01  # m^2, so that a target under the car does not divide by zero


@dataclass(frozen=True)
class Faults:
    """The faults of one drive. By default there are none.

    The driver is told of the speed limit and of a missing speed sensor, and of nothing else.
    """

    start: float = 0.0  # s at which the car is held or taken by hand, or its wheels spin
    held: float = 0.0  # s for which the mux sends zeros
    by_hand: float = 0.0  # s for which a person drives
    hand_speed: float = 1.5  # m/s at which the person drives
    hand_offset: float = 0.2  # m to the left of the line at which the person drives
    wheel_spin: float = 0.0  # s for which the wheels report twice the speed
    speed_factor: float = 1.0  # on the reported speed
    motor_factor: float = 1.0  # on the commanded speed
    steering_lag: float | None = None  # s: the servo's, in place of the car's
    steering_gain: float | None = None  # in place of the car's
    steering_trim: float | None = None  # rad, in place of the car's
    pose_rate: float = math.inf  # Hz. In between, the last pose and its stamp are given again
    frozen: float = 0.0  # s for which the pose stays as it was, while its stamps go on
    frozen_at: float = 0.0  # s at which the pose freezes
    frozen_jitter: bool = False  # whether the frozen pose still gets new noise
    frozen_speed: bool = False  # whether the speed freezes too, as when one message holds both
    no_speed_sensor: bool = False  # whether the driver must take the speed from the poses
    grip: float = 1.0  # the floor's friction, as a share of the car's
    speed_limit: float = math.inf  # m/s
    limited_at: float = 0.0  # s at which the speed limit is set
    limited: float = math.inf  # s after which it is lifted

    @property
    def released_at(self) -> float:
        """The time from which the car is neither held nor driven by hand, in s."""
        duration = max(self.held, self.by_hand)
        return self.start + duration if duration else 0.0

    @property
    def thawed_at(self) -> float:
        """The time from which the pose is no longer frozen, in s."""
        return self.frozen_at + self.frozen if self.frozen else 0.0

    def is_frozen(self, now: float) -> bool:
        """Return whether the pose is frozen at the time `now`."""
        return self.frozen_at <= now < self.thawed_at

    def is_limited(self, now: float) -> bool:
        """Return whether a speed limit holds at the time `now`."""
        return self.speed_limit < math.inf and 0 <= now - self.limited_at < self.limited

    def on_floor(self, car: Car) -> Car:
        """Return the car with the friction that it really has, for the plant."""
        return replace(car, friction=self.grip * car.friction)

    def reported_speed(self, speed: float, now: float, car: Car) -> float:
        """Return what the wheels report at the time `now`, given the true speed."""
        if self.no_speed_sensor:
            return math.nan
        spinning = self.start <= now < self.start + self.wheel_spin
        spin_factor = WHEEL_SPIN_FACTOR if spinning else 1
        return speed * self.speed_factor * spin_factor / car.speed_scale


class Actuators:
    """The mux, the motor and the servo. They act on a command's speed and steering angle.

    The servo turns the wheels towards gain * command + trim, with a first-order lag. `line` is the
    line beside which a person drives.
    """

    def __init__(self, faults: Faults, car: Car, line: Line) -> None:
        self._faults = faults
        self._car = car
        self._wheel_angle = 0.0
        self._lag = car.steering_lag if faults.steering_lag is None else faults.steering_lag
        self._gain = car.steering_gain if faults.steering_gain is None else faults.steering_gain
        self._trim = car.steering_trim if faults.steering_trim is None else faults.steering_trim
        self._line = line
        self._hand_path = line.points + faults.hand_offset * line.normals
        self._hand_path_tree = cKDTree(self._hand_path) if faults.by_hand else None

    def act(self, command: Command, now: float, state: Sequence[float]) -> Command:
        """Return what the plant gets for its next step, given the driver's command.

        Call it once for every step of the plant, since each call advances the servo.
        """
        since_start = now - self._faults.start
        if 0 <= since_start < self._faults.held:
            command = STOP
        elif 0 <= since_start < self._faults.by_hand:
            command = self._human_command(state)
        else:
            command = command._replace(speed=command.speed * self._faults.motor_factor)
        target = self._gain * command.steering_angle + self._trim
        decay = math.exp(-STEP / max(self._lag, MIN_SERVO_LAG))
        self._wheel_angle = target + (self._wheel_angle - target) * decay
        return command._replace(steering_angle=self._wheel_angle)

    def _human_command(self, state: Sequence[float]) -> Command:
        """Steer by pure pursuit, as somebody would who knows their servo's gain and trim."""
        assert self._hand_path_tree is not None
        car = self._car
        x, y, yaw, speed, *_ = state
        _, nearest_row = self._hand_path_tree.query((x, y))
        pursuit_distance = max(MIN_PURSUIT_DISTANCE, PURSUIT_TIME * speed)
        row = nearest_row + round(pursuit_distance / self._line.spacing)
        last_row = len(self._hand_path) - 1
        row = row % last_row if self._line.closed else min(row, last_row)

        # The arc that leaves along the car's heading and passes through the target.
        dx, dy = self._hand_path[row] - (x, y)
        leftward = dy * math.cos(yaw) - dx * math.sin(yaw)
        curvature = 2 * leftward / max(dx * dx + dy * dy, MIN_SQUARED_TARGET_DISTANCE)
        angle = curvature * (car.wheelbase + car.understeer * speed**2)
        angle = float(np.clip(angle, car.min_steering, car.max_steering))
        servo_command = (angle - self._trim) / self._gain
        return Command(self._faults.hand_speed, servo_command, 0, 0, Status.OK)
