"""Let the observer learn the servo and the grip, but only from a car that obeys."""

from ....warn_once import WarnOnce
from ...car import Car
from .observer import Observer

UNDO = 0.75  # s: on noticing that the car does not obey, at least this much learning is undone
# A servo that is this far from the car file's, for this long, is worth a warning.
NOTABLE_GAIN = 0.18
NOTABLE_TRIM = 0.03
NOTABLE_LAG = 0.04
NOTABLE_FOR = 6.0


class Learning:
    def __init__(self, observer: Observer, car: Car, once: WarnOnce) -> None:
        self._observer = observer
        self._car = car
        self._once = once
        self._older = self._newer = observer.learnt()
        self._saved_at = self._notable_for = 0.0
        self._mirrored = False

    def update(self, now: float, obeyed: bool, mirrored: bool) -> None:
        """With `mirrored` the gain is reversed, so that the car can be steered while it stops."""
        observer = self._observer
        free = mirrored or not obeyed
        if free != observer.free or mirrored != self._mirrored:
            observer.recall(self._older, free)
            self._newer = self._older
            self._saved_at = now
            self._mirrored = mirrored
            if mirrored:
                state = observer.state
                observer.state = state._replace(
                    gain=-state.gain, steering=-state.steering, yaw_rate=-state.yaw_rate
                )
        elif not free and now - self._saved_at > UNDO:
            self._older = self._newer
            self._newer = observer.learnt()
            self._saved_at = now
            self._report()

    def _report(self) -> None:
        state = self._observer.state
        car = self._car
        notable = (
            abs(state.gain / car.steering_gain - 1) > NOTABLE_GAIN
            or abs(state.trim - car.steering_trim) > NOTABLE_TRIM
            or abs(state.lag - car.steering_lag) > NOTABLE_LAG
        )
        self._notable_for = self._notable_for + UNDO if notable else 0.0
        if self._notable_for > NOTABLE_FOR:
            self._once.warn(
                "servo",
                "The steering is not as the car file says. Driving with what was learnt: "
                "steering_gain = %.2f, steering_trim = %.3f, steering_lag = %.3f.",
                state.gain,
                state.trim,
                state.lag,
            )
