"""Hold the reported speed against the distance that the poses cover."""

import math

from ....warn_once import WarnOnce
from ...car import Car

WINDOW = 0.25  # s over which the two distances are compared
# They may differ by this many deviations of a pose, and by this share for slip and stamps.
DEVIATIONS = 5
SHARE = 0.1
PROBATION = 0.5  # s of agreeing within half of that, before the speed is used again
MEMORY = 3.0  # s of driving over which the scale is learnt
PRIOR = 0.5  # (m/s)^2 s of evidence that the car file's scale starts with
USABLE = 0.3, 3.3  # a ratio beyond these sizes is no wrong scale, but a dead or foreign signal
MOVING = 0.35  # m/s above which the poses or the wheels show motion
STANDING = 0.15  # m/s below which the poses show none
SURE_AFTER = 1.5  # s of disagreeing before the user is told
NOTABLE = 0.1  # an error of the scale that is worth a warning


class SpeedCheck:
    def __init__(self, car: Car, once: WarnOnce) -> None:
        self._car = car
        self._once = once
        self._posed = self._reported = self._seconds = 0.0  # fading sums
        self._squares = self._products = PRIOR
        self._probation = self._suspect_for = 0.0
        self.ratio = 1.0  # of the reported speed, times the file's scale, to the poses'
        self.spinning_for = 0.0  # s for which the wheels have turned, and the pose not moved

    @property
    def trusted(self) -> bool:
        return self._probation <= 0

    def speed(self, reported: float) -> float:
        """The true speed, or NaN while the reported one is not to be used."""
        return reported * self._car.speed_scale / self.ratio if self.trusted else math.nan

    def distrust(self) -> None:
        self._probation = PROBATION

    def update(self, posed: float, reported: float, dt: float, obeyed: bool) -> None:
        """With the distances by the poses and by the reported speed, over the last `dt`."""
        fade = math.exp(-dt / WINDOW)
        self._posed = posed = self._posed * fade + posed
        self._reported = reported = self._reported * fade + reported * self._car.speed_scale
        self._seconds = self._seconds * fade + dt
        by_pose = posed / self._seconds
        by_wheel = reported / self._seconds
        noise = DEVIATIONS * self._car.position_noise

        moving = abs(posed) > max(noise, MOVING * self._seconds)
        if moving and obeyed:  # the wheels of a car that is carried say nothing of their scale
            fade = math.exp(-dt / MEMORY)
            self._squares = self._squares * fade + by_pose**2 * dt
            self._products = self._products * fade + by_pose * by_wheel * dt
            self.ratio = self._products / self._squares
        usable = USABLE[0] < abs(self.ratio) < USABLE[1]
        excess = abs(posed - reported / self.ratio) / (noise + SHARE * abs(posed)) if usable else 2
        if excess > (1 if self.trusted else 0.5):
            self.distrust()
        else:
            self._probation -= dt

        still = abs(posed) < max(noise / 2, STANDING * self._seconds)
        self.spinning_for = self.spinning_for + dt if still and abs(by_wheel) > MOVING else 0.0
        if moving and obeyed:
            suspect = not self.trusted or abs(self.ratio - 1) > NOTABLE
            self._suspect_for = self._suspect_for + dt if suspect else 0.0
            if self._suspect_for > SURE_AFTER:
                self._explain(by_wheel / by_pose)

    def _explain(self, lately: float) -> None:
        if abs(lately) < USABLE[0] / 2:
            cause = "it stays near 0. Does its topic fill in the speed?"
        elif lately < 0:
            cause = (
                "it has the wrong sign. Flip it in the motor's driver, or the sign of speed_scale."
            )
        elif abs(lately / self.ratio - 1) > SHARE:
            cause = (
                f"it is {lately:.1f} times theirs now. Do the wheels spin, or is speed_scale wrong?"
            )
        else:
            scale = self._car.speed_scale / self.ratio
            cause = f"its scale is wrong. Set speed_scale to about {scale:.2f} in the car file."
        self._once.warn("speed", "Going by the poses, as the reported speed disagrees: %s", cause)
