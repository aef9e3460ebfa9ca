"""Let the filter learn the servo and the grip, but only from a car that obeys.

It takes a moment to notice that a person has the car, and by then the filter has learnt their
steering. So what is known is saved now and then, and an earlier copy is put back.
"""

from ....warn_once import WarnOnce
from ...car import Car
from .car_filter import CarFilter

SAVE_INTERVAL = 0.75  # s: at least this much learning is undone
# A servo that is this far from the car file's, for this long, is worth a warning.
NOTABLE_GAIN = 0.18  # a share of the file's
NOTABLE_TRIM = 0.03  # rad
NOTABLE_LAG = 0.04  # s
NOTABLE_TIME = 6.0  # s


class Learning:
    def __init__(self, car_filter: CarFilter, car: Car, once: WarnOnce) -> None:
        self._filter = car_filter
        self._car = car
        self._once = once
        self._older = car_filter.learnt()
        self._newer = self._older
        self._saved_at = 0.0
        self._notable_for = 0.0
        self._is_mirrored = False

    def update(self, now: float, obeys: bool, is_mirrored: bool) -> None:
        """With `is_mirrored` the gain is reversed, so that the car can be steered as it stops."""
        is_driven = obeys and not is_mirrored
        if is_driven != self._filter.is_driven or is_mirrored != self._is_mirrored:
            self._filter.recall(self._older, is_driven, is_mirrored)
            self._newer = self._older
            self._saved_at = now
            self._is_mirrored = is_mirrored
        elif is_driven and now - self._saved_at > SAVE_INTERVAL:
            self._older = self._newer
            self._newer = self._filter.learnt()
            self._saved_at = now
            self._report_servo()

    def _report_servo(self) -> None:
        state = self._filter.state
        car = self._car
        is_notable = (
            abs(state.gain / car.steering_gain - 1) > NOTABLE_GAIN
            or abs(state.trim - car.steering_trim) > NOTABLE_TRIM
            or abs(state.lag - car.steering_lag) > NOTABLE_LAG
        )
        self._notable_for = self._notable_for + SAVE_INTERVAL if is_notable else 0.0
        if self._notable_for > NOTABLE_TIME:
            self._once.warn(
                "servo",
                "The steering is not as the car file says. Driving with what was learnt: "
                "steering_gain = %.2f, steering_trim = %.3f, steering_lag = %.3f.",
                state.gain,
                state.trim,
                state.lag,
            )
