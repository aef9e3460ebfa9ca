"""Hold the distance that the wheels report against the distance that the poses cover.

The filter learns the ratio of the two. But it takes that ratio to change slowly, and a wheel that
starts to spin, or a speed with the wrong sign, is too far from its guess. This check gives it a new
guess then, and tells the user of a ratio that is not 1.
"""

import math

from ....warn_once import WarnOnce
from ...car import Car

WINDOW = 0.25  # s over which the two distances are summed
# They may differ by this many deviations of a pose, and by this share for slip and stamps.
DEVIATIONS = 5
SHARE = 0.1
SHOWS_MOTION = 0.35  # m/s above which the poses or the wheels show motion
STANDING = 0.15  # m/s below which the poses show none
NOTABLE_ERROR = 0.1  # of the ratio: one that is this far from 1 is worth a warning,
NOTABLE_TIME = 1.5  # once it has lasted so many seconds
DEAD_RATIO = 0.15  # a ratio that is smaller is no speed at all


class SpeedCheck:
    """Compares fading sums of the two distances.

    Attributes:
        spinning_for: The seconds for which the wheels have turned while the pose stood still.
    """

    def __init__(self, car: Car, once: WarnOnce) -> None:
        self.spinning_for = 0.0
        self._car = car
        self._once = once
        self._pose_noise = DEVIATIONS * car.position_noise  # m
        self._by_poses = 0.0
        self._by_wheels = 0.0
        self._seconds = 0.0
        self._notable_for = 0.0

    def update(
        self, by_poses: float, by_wheels: float, dt: float, ratio: float, is_driven: bool
    ) -> float | None:
        """Take the two distances over the last `dt`. Return a better `ratio` if it is far off."""
        fade = math.exp(-dt / WINDOW)
        by_poses += fade * self._by_poses
        by_wheels += fade * self._by_wheels
        seconds = dt + fade * self._seconds
        self._by_poses = by_poses
        self._by_wheels = by_wheels
        self._seconds = seconds

        distance = abs(by_poses)
        stands = distance < self._pose_noise / 2 or distance < STANDING * seconds
        is_spinning = stands and abs(by_wheels) > SHOWS_MOTION * seconds
        self.spinning_for = self.spinning_for + dt if is_spinning else 0.0
        if distance < self._pose_noise or distance < SHOWS_MOTION * seconds:
            return None

        # The wheels of a car that is carried say nothing of the car file.
        if is_driven:
            self._notable_for = self._notable_for + dt if abs(ratio - 1) > NOTABLE_ERROR else 0.0
            if self._notable_for > NOTABLE_TIME and self._once.is_new("speed check"):
                self._explain(ratio)
        allowed = (self._pose_noise + SHARE * distance) * max(abs(ratio), 1.0)
        if abs(by_wheels - ratio * by_poses) < allowed:
            return None
        return by_wheels / by_poses

    def _explain(self, ratio: float) -> None:
        if abs(ratio) < DEAD_RATIO:
            cause = "it stays near 0. Does its topic fill in the speed?"
        elif ratio < 0:
            cause = (
                "it has the wrong sign. Flip it in the motor's driver, or the sign of speed_scale."
            )
        else:
            cause = (
                f"it is {ratio:.2f} times theirs. Unless the wheels spin, set speed_scale to about "
                f"{self._car.speed_scale / ratio:.2f} in the car file."
            )
        self._once.warn("speed", "Going by the poses, as the reported speed disagrees: %s", cause)
