"""Tell a new pose from one that a localiser merely sends again, whatever its stamp says.

A pose that stays in place is right only if the car stands. It has frozen if the car cannot have
stopped there: it was too fast to brake so soon, or its wheels have rolled on. It has also frozen
if it repeats exactly, although this localiser has always jittered. A frozen pose is ignored until
it moves again, so the car stops and stays stopped.

At a low speed, a pose that freezes but still jitters looks like a car that is held. Then all that
can be said is that the pose has stood while the car should have moved, which is `stuck_for`.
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
        stuck_for: The seconds for which it has stood, once the car should have rolled on. Else 0.
    """

    def __init__(self, car: Car) -> None:
        self.patience = PATIENCE.shortest
        self.is_frozen = False
        self.stuck_for = 0.0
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
        self._may_repeat = False  # whether it did so before it was seen to jitter
        self._seen_at = 0.0
        self._rolled = 0.0  # m by the wheels since the last change
        # The place that the poses have stayed near since a time, and the speed on coming there.
        self._anchor = (math.inf, math.inf)
        self._anchored_at = -math.inf
        self._anchor_speed = 0.0
        self._rolled_at_anchor = 0.0  # m that the car should have gone, in one stretch of driving
        self._rolling_for = 0.0  # s that this stretch has lasted

    def _has_outstayed(self, position: tuple[float, float], speed: float, now: float) -> bool:
        """Whether the poses are still near a place that the car must have left.

        That place is the anchor, which moves to any pose beyond the noise's radius from it. The car
        must have left if even its hardest braking would have taken it twice as far by now.
        """
        distance = math.dist(position, self._anchor)
        seconds = now - self._anchored_at
        radius = 2 * self._noise_radius if self.is_frozen else self._noise_radius
        if distance > radius:
            is_jump = not distance < JUMP + 2 * speed * min(seconds, PATIENCE.longest)
            # The estimate lags a sudden stop, so the poses must show the speed too.
            least_by_poses = distance / seconds - self._hardest_braking * seconds / 2
            self._anchor_speed = 0.0 if is_jump else clip(least_by_poses, 0.0, speed)
            self._anchor = position
            self._anchored_at = now
            self._rolled_at_anchor = 0.0
            self._rolling_for = 0.0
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

    def expect_motion(self, speed: float, dt: float) -> None:
        """Note that the car should have gone at this speed for `dt`, and update `stuck_for`."""
        is_rolling = abs(speed) > MOVING
        self._rolled_at_anchor = self._rolled_at_anchor + abs(speed) * dt if is_rolling else 0.0
        self._rolling_for = self._rolling_for + dt if is_rolling else 0.0
        self.stuck_for = self._rolling_for if self._rolled_at_anchor > ROLLED_ON else 0.0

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

        self._may_repeat |= self._reversals < JITTER_REVERSALS
        self.is_frozen |= not self._may_repeat
        if math.isnan(wheel_speed):
            stands = (speed <= MOVING or is_blind) and now - self._changed_at > self.patience / 2
            stoppable_speed = MOVING + self._hardest_braking * self._interval
            self.is_frozen |= self._step_speed > stoppable_speed
        else:
            stands = abs(wheel_speed) <= MOVING
            self._rolled += wheel_speed * min(elapsed, self.patience) * (not stands)
            self.is_frozen |= abs(self._rolled) > ROLLED_ON
        return stands and not self.is_frozen
