"""The car's public driver, which turns a pose and a speed into a command that is safe to send."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from numbers import Real
from pathlib import Path
from typing import Any

from ...controller import Controller
from ...errors import InputError
from .. import drive_log
from ..car import Car
from ..track import Track
from .control_loop import Loop, View
from .planning.obstacles import parse
from .planning.plan import plan
from .records import Command, Measured

MIN_PERIOD = 0.001  # s
MAX_PERIOD = 0.2  # s: the car cannot be steered at all with a longer one
MAX_DELAY = 0.5  # s
FLOAT32_ROUNDING = 1e-6  # relative: the model holds its parameters as float32

_NOT_APPLIED = (math.nan, math.nan)
_new_tuple = tuple.__new__  # builds a NamedTuple without a Python call

_logger = logging.getLogger(__name__)


def _number_or_nan(value: Any) -> float:
    if value is None:  # the usual case, for which an exception would be slow
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _pair_or_nans(value: Any) -> tuple[float, float]:
    try:
        return _number_or_nan(value[0]), _number_or_nan(value[1])
    except (TypeError, LookupError):
        return _NOT_APPLIED


def _require_seconds(name: str, value: Any, low: float, high: float) -> float:
    if not (isinstance(value, Real) and low <= _number_or_nan(value) <= high):
        raise InputError(f"{name} must be from {low:g} to {high:g} seconds, not {value!r}")
    return float(value)


def _require_speed_limit(value: Any) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= _number_or_nan(value) < math.inf):
        raise InputError(
            f"speed_limit must be None or a finite number of at least 0 m/s, not {value!r}"
        )
    return float(value)


def _warn_if_max_speed_rises(controller: Controller, car: Car) -> None:
    """Say so if the car replaces a lowered `max_speed`.

    It is not kept, because it may be that of an earlier driver's car.
    """
    index = controller.model.parameter_index("max_speed")
    default = controller.model.bundle.manifest["parameters"][index]["default"]
    current = controller.parameters["max_speed"]
    lowest = min(default, car.max_speed)
    if current < lowest and not math.isclose(current, lowest, rel_tol=FLOAT32_ROUNDING):
        _logger.warning(
            "The car's max_speed of %g m/s replaces the controller's %g m/s. To keep the lower "
            "one, set driver.speed_limit, or call tune after making the driver.",
            car.max_speed,
            current,
        )


class Driver:
    """Drives a car along a track: it turns each pose and speed into a command that is safe to send.

    Call `step` every `period` seconds, and send each command that it returns. The driver plans the
    speeds along the track, estimates the states that are not measured, compensates for the delay,
    and brakes to a stop when something is wrong.

    Example:
        ```python
        driver = Driver(controller, track, period=0.02, car="my_car.toml")
        command = driver.step(x, y, yaw, speed, time=stamp)
        ```

    Args:
        controller: A controller that was loaded from a vehicle bundle.
        track: The track to follow.
        period: The time between two calls of `step`, from 0.001 to 0.2 s.
        delay: The time from a pose being true to the command acting on the wheels, from 0 to
            0.5 s. If it is given, it replaces the car's own `delay`.
        car: A `Car`, or the path of its TOML file. Its values are also set in the controller's
            model. By default, the car is the one that the controller's parameters describe.
        log: A new file in which to record the drive, for `python -m sim.replay`.
        measures_speed: Whether the car has a speed sensor. If not, `step` ignores its argument
            `speed`, and takes the speed from the poses.

    Raises:
        InputError: If the bundle is not a vehicle's, `period` or `delay` is out of range, or the
            car file is not valid.
    """

    def __init__(
        self,
        controller: Controller,
        track: Track,
        period: float = 0.02,
        delay: float | None = None,
        *,
        car: Car | str | os.PathLike[str] | None = None,
        log: str | os.PathLike[str] | None = None,
        measures_speed: bool = True,
    ) -> None:
        controller.model.bundle.require("vehicle")
        model = controller.parameters
        if car is None:
            car = Car.from_model(model)
        else:
            car = car if isinstance(car, Car) else Car.load(car)
            _warn_if_max_speed_rises(controller, car)
            values = {name: value for name, value in asdict(car).items() if name in model}
            controller.tuner.tune(values, {}, None, enforced=True)  # the plan keeps to top speeds
        period = _require_seconds("period", period, MIN_PERIOD, MAX_PERIOD)
        delay = _require_seconds("delay", car.delay if delay is None else delay, 0, MAX_DELAY)
        car = replace(car, delay=delay)
        track.warn_of_corners(car)
        line = plan(track.line, car)
        self._loop = Loop(controller, car, line, period, measures_speed)
        self._speed_limit = math.inf
        self._log = None
        if log is not None:
            header = drive_log.make_header(controller, track, car, period, measures_speed)
            tuning = controller.model.inputs.tuning
            self._log = drive_log.Writer(Path(log).expanduser(), header, line, track.points, tuning)

    @property
    def view(self) -> View:
        """What the driver believes and plans at this moment, for displays and simulators."""
        return self._loop.view()

    @property
    def speed_limit(self) -> float | None:
        """The highest speed to drive at in m/s, or None for no limit. It may be set at any time.

        From the next step on, the car brakes smoothly down to it. At 0 the car stops on its line,
        and the status stays `OK`.

        Raises:
            InputError: If it is set to anything but None or a finite number of at least 0. The
                limit then stays as it was.
        """
        return None if self._speed_limit == math.inf else self._speed_limit

    @speed_limit.setter
    def speed_limit(self, limit: float | None) -> None:
        self._speed_limit = math.inf if limit is None else _require_speed_limit(limit)

    def close(self) -> None:
        """Close the drive log, if any. Each step is written at once, so this is optional."""
        if self._log:
            self._log.close()

    def step(
        self,
        x: float,
        y: float,
        yaw: float,
        speed: float,
        yaw_rate: float | None = None,
        steering_angle: float | None = None,
        slip_angle: float | None = None,
        *,
        time: float | None = None,
        applied: Sequence[float] | None = None,
        obstacles: Iterable[Sequence[float]] | None = None,
    ) -> Command:
        """Take one measurement, and return the command to send.

        This method never raises. If the input is bad or the controller fails, the command brakes
        to a stop and its `status` says why. If `yaw_rate`, `steering_angle` and `slip_angle` are
        all given, the state is taken as it is, with no filtering.

        Args:
            x: The car's position along the x axis of the track's frame, in m.
            y: Its position along the y axis, in m.
            yaw: Its heading, in rad anticlockwise from the x axis.
            speed: Its forward speed, in m/s.
            yaw_rate: Its rate of turn in rad/s, if that is measured.
            steering_angle: The angle of its front wheels in rad, if that is measured.
            slip_angle: The angle from its heading to its direction of travel in rad, if that is
                measured.
            time: The pose's time stamp, in s. Without it, the calls are taken to be evenly spaced.
            applied: The speed and steering angle that the car last really got, if they are known.
            obstacles: Discs in the track's frame, each `(x, y, radius)` or
                `(x, y, radius, vx, vy)`, in m and m/s.

        Returns:
            The command, which should be sent whatever its status.
        """
        values = (x, y, yaw, speed, steering_angle, yaw_rate, slip_angle, time)
        numbers = [value if type(value) is float else _number_or_nan(value) for value in values]
        numbers += _NOT_APPLIED if applied is None else _pair_or_nans(applied)
        given = _new_tuple(Measured, numbers)
        discs = parse(obstacles)
        # Read once, so that the log has the limit that was used even if another thread sets it.
        speed_limit = self._speed_limit
        self._loop.pilot.speed_limit.requested = speed_limit
        command = self._loop.decide(given, discs)
        self._loop.sent(command)
        if self._log:
            self._log.step(given, discs, speed_limit, command)
        return command
