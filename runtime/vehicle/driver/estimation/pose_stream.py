"""Tell a new pose from one that a localiser merely sends again, whatever its stamp says.

A pose that stays in place is right only if the car stands. It has frozen if the car cannot have
stopped there: it was too fast to brake so soon, or its wheels have rolled on. With no wheels to go
by, it has also frozen if it repeats exactly, although this localiser jitters. A frozen pose is
ignored until it moves again, so the car stops and stays stopped.
"""

import math
from dataclasses import dataclass

from ...car import GRAVITY, Car
from ..records import Measured, clip


@dataclass(frozen=True)
class Patience:
    """How long the car goes on without a good pose."""

    shortest: float = 0.25  # s
    longest: float = 0.6  # s
    usual_intervals: float = 2.5  # between those two, so many of the poses' own


PATIENCE = Patience()
MOVING = 0.4  # m/s: a car that is faster does not give the same pose twice
NOISE_DEVIATIONS = 5.0  # a pose within so many deviations of another may be the same place
BRAKING_MARGIN = 1.2  # on the hardest braking that the car file allows
ROLLED_ON = 0.3  # m by the wheels: more than a localiser waits for before it updates
# A step between poses that is longer than this, plus twice what the speed explains, is a jump.
JUMP = 0.3  # m
JITTER_REVERSALS = 3  # a localiser jitters once so many of its steps have gone back on the last


class PoseStream:
    """Follows the poses that have fresh stamps.

    Attributes:
        patience: The seconds without a good pose after which the car must stop.
        is_frozen: Whether the pose has stayed where the car cannot have.
    """

    def __init__(self, car: Car) -> None:
        self.patience = PATIENCE.shortest
        self.is_frozen = False
        self._hardest_braking = BRAKING_MARGIN * max(car.max_acceleration, car.friction * GRAVITY)
        self._noise_radius = NOISE_DEVIATIONS * car.position_noise
        self._pose = (
            math.inf,
            math.inf,
            math.inf,
        )  # the last one that differed from its forerunner
        self._changed_at = -math.inf
        self._interval = 0.0  # s between the last two changes
        self._step_speed = 0.0  # m/s at the last change
        self._step = (0.0, 0.0)  # m: the last change of the position
        self._reversals = 0
        self._seen_at = 0.0
        self._rolled = 0.0  # m by the wheels since the last change
        # The place that the poses have stayed near since a time, and the speed on coming there.
        self._anchor = (math.inf, math.inf)
        self._anchored_at = -math.inf
        self._anchor_speed = 0.0

    def _has_outstayed(self, position: tuple[float, float], speed: float, now: float) -> bool:
        """Whether the poses are still near a place that the car must have left."""
        distance = math.dist(position, self._anchor)
        seconds = now - self._anchored_at
        radius = 2 * self._noise_radius if self.is_frozen else self._noise_radius
        if distance > radius:
            is_jump = not distance < JUMP + 2 * speed * min(seconds, PATIENCE.longest)
            self._anchor_speed = 0.0 if is_jump else min(speed, distance / seconds)
            self._anchor = position
            self._anchored_at = now
            return False
        braking_time = min(seconds, self._anchor_speed / self._hardest_braking)
        mean_speed = self._anchor_speed - self._hardest_braking * braking_time / 2
        return mean_speed * braking_time > 2 * self._noise_radius

    def _note_change(self, pose: tuple[float, float, float], speed: float, now: float) -> None:
        interval = now - self._changed_at
        # The shorter of two intervals, so that one outage does not make the driver patient.
        usual = min(interval, self._interval)
        self.patience = clip(PATIENCE.usual_intervals * usual, PATIENCE.shortest, PATIENCE.longest)
        dx = pose[0] - self._pose[0]
        dy = pose[1] - self._pose[1]
        distance = math.hypot(dx, dy)
        is_jump = not distance < JUMP + 2 * speed * min(interval, PATIENCE.longest)
        self._step_speed = 0.0 if is_jump else min(speed, distance / interval)
        self._reversals += not is_jump and dx * self._step[0] + dy * self._step[1] < 0
        self._step = (0.0, 0.0) if is_jump else (dx, dy)
        self._interval = interval
        self._pose = pose
        self._changed_at = now
        self._rolled = 0.0

    def is_news(
        self, measured: Measured, wheel_speed: float, speed: float, is_blind: bool, now: float
    ) -> bool:
        """Whether a pose says where the car is now.

        `wheel_speed` is the true speed by the wheels, or NaN if they do not show it. `speed` is the
        estimate's size, and `is_blind` says that the estimate has long had no pose.
        """
        pose = measured[:3]
        elapsed = now - self._seen_at
        self._seen_at = now
        self.is_frozen = self._has_outstayed(pose[:2], speed, now)
        if pose != self._pose:
            self._note_change(pose, speed, now)
            return not self.is_frozen

        if math.isnan(wheel_speed):
            stands = (speed <= MOVING or is_blind) and now - self._changed_at > self.patience / 2
            stoppable_speed = MOVING + self._hardest_braking * self._interval
            self.is_frozen |= (
                self._step_speed > stoppable_speed or self._reversals >= JITTER_REVERSALS
            )
        else:
            stands = abs(wheel_speed) <= MOVING
            self._rolled += wheel_speed * min(elapsed, self.patience) * (not stands)
            self.is_frozen |= abs(self._rolled) > ROLLED_ON
        return stands and not self.is_frozen
