"""The trot: when each foot is on the ground, where it lands, and the path on which it swings."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

GRAVITY = 9.81  # m/s^2


class SwingTarget(NamedTuple):
    """Where a swinging foot should be, and how it should move. Each is (3,) in the world's axes."""

    position: np.ndarray  # m
    velocity: np.ndarray  # m/s
    acceleration: np.ndarray  # m/s^2


class Gait:
    """A periodic gait, in which each leg is in stance and then in swing once per cycle.

    Attributes:
        frequency: Cycles per second.
        duty: The share of a cycle for which a foot is on the ground.
        height: The body's wanted height above the ground, in metres.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        """`values` is the gait in the bundle's manifest, for which its policy was trained."""
        self.frequency = values["frequency"]
        self.duty = values["duty"]
        self.height = values["height"]
        self._phase_offsets = np.array(values["offsets"])  # (4,) cycles
        self._nominal_feet = np.array(values["stance"])  # (4, 2) m forward and left of the centre
        self._step_height = values["step_height"]  # m
        self._max_correction = values["max_correction"]  # m
        self._swing_time = (1 - self.duty) / self.frequency  # s

    def swing_progress(self, time: float | np.ndarray) -> np.ndarray:
        """Return each leg's progress: 0 at lift-off, 1 at touch-down, and negative in stance.

        `time` is in seconds. A number gives the shape (4,), and an (n, 1) array gives (n, 4).
        """
        phases = (time * self.frequency + self._phase_offsets) % 1
        return (phases - self.duty) / (1 - self.duty)

    def footholds(
        self,
        centre: np.ndarray,
        yaw: float,
        velocity: np.ndarray,
        wanted_velocity: np.ndarray,
        progress: np.ndarray,
    ) -> np.ndarray:
        """Return where each foot should land, (4, 2) in the world's x and y, by Raibert's rule.

        A foot lands where its nominal position will be in the middle of its stance. It is moved
        further in the direction of any velocity error, which the next stance then pushes against:

            foothold = centre + v t_landing + v_wanted t_stance / 2 + R(yaw) nominal_foot
                       + clip(sqrt(height / g) (v - v_wanted))

        Args:
            centre: (2,) position of the centre of mass, in metres.
            yaw: The body's heading, in radians.
            velocity: (2,) velocity of the body, in m/s.
            wanted_velocity: (2,) commanded velocity, in m/s.
            progress: (4,) from `swing_progress`, which gives each leg's time until it lands.
        """
        correction = math.sqrt(self.height / GRAVITY) * (velocity - wanted_velocity)
        correction = correction.clip(-self._max_correction, self._max_correction)
        half_stance_travel = wanted_velocity * self.duty / self.frequency / 2
        time_to_landing = (1 - progress.clip(0))[:, None] * self._swing_time
        travel_to_landing = time_to_landing * velocity
        nominal_feet = self._nominal_feet @ yaw_rotation(yaw)[:2, :2].T
        return centre + half_stance_travel + correction + travel_to_landing + nominal_feet

    def swing(self, start: np.ndarray, end: np.ndarray, progress: float) -> SwingTarget:
        """Return the target of a foot at `progress` of its swing from `start` to `end`, both (3,).

        The foot moves from one to the other on a cubic that starts and ends at rest. Two more such
        cubics lift it by the step height in the first half, and lower it in the second.
        """
        # The rows are position, velocity and acceleration, and the columns x, y and z.
        motion = np.outer(_smoothstep(progress, self._swing_time), end - start)
        lift_progress = 1 - abs(2 * progress - 1)
        # The way down is the way up played backwards, which a negative duration expresses.
        lift_duration = math.copysign(self._swing_time / 2, 0.5 - progress)
        motion[:, 2] += self._step_height * _smoothstep(lift_progress, lift_duration)
        return SwingTarget(position=motion[0] + start, velocity=motion[1], acceleration=motion[2])


def yaw_rotation(yaw: float) -> np.ndarray:
    """Return the (3, 3) rotation from the body's forward, left and up to the world's axes."""
    cos = math.cos(yaw)
    sin = math.sin(yaw)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


def _smoothstep(u: float, duration: float) -> np.ndarray:
    """Return s = 3u^2 - 2u^3 and its first two time derivatives, where u = time / duration."""
    value = u * u * (3 - 2 * u)
    rate = 6 * u * (1 - u) / duration
    acceleration = (6 - 12 * u) / duration**2
    return np.array([value, rate, acceleration])
