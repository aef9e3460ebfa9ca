"""From a pose and a speed to a command that is safe to send."""

from __future__ import annotations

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


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _pair(value: Any) -> Any:
    try:
        return (math.nan, math.nan) if value is None else (value[0], value[1])
    except (TypeError, LookupError):
        return math.nan, math.nan


def _seconds(name: str, value: Any, low: float, high: float) -> float:
    if not (isinstance(value, Real) and low <= float(value) <= high):
        raise InputError(f"{name} must be from {low:g} to {high:g} seconds, not {value!r}")
    return float(value)


class Driver:
    """Call `step` every `period` seconds, and send each command that it returns.

    `delay` is the time from a pose being true to the command acting on the wheels; it replaces the
    car's. `car` is a `Car` or its TOML file, and sets the controller's model. `log` is a new file
    to record the drive in, for `python -m sim.replay`. Unless the car `measures_speed`, `step`
    ignores its argument `speed`, and takes the speed from the poses.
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
            values = {name: value for name, value in asdict(car).items() if name in model}
            controller.tuner.tune(values, {}, None, enforced=True)  # the plan keeps to top speeds
        period = _seconds("period", period, 0.001, 0.2)
        delay = _seconds("delay", car.delay if delay is None else delay, 0, 0.5)
        car = replace(car, delay=delay)
        track.warn_of_corners(car)
        line = plan(track.line, car)
        self._loop = Loop(controller, car, line, period, measures_speed)
        self._log = None
        if log is not None:
            header = drive_log.header(controller, track, car, period, measures_speed)
            tuning = controller.model.inputs.tuning
            self._log = drive_log.Writer(Path(log).expanduser(), header, line, track.points, tuning)

    @property
    def view(self) -> View:
        return self._loop.view()

    def close(self) -> None:
        """Close the log. Nothing is lost without this."""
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
        """Never raises. `time` is the pose's stamp in seconds; without it, ticks are even.

        Given all three optional values, the state is taken as it is, with no filtering.
        `applied` is the speed and steering angle that the car last really got, if that is known.
        `obstacles` are discs in the map's frame: `(x, y, radius)` or `(x, y, radius, vx, vy)`.
        """
        values = x, y, yaw, speed, steering_angle, yaw_rate, slip_angle, time, *_pair(applied)
        given = Measured._make(map(_number, values))
        discs = parse(obstacles)
        command = self._loop.decide(given, discs)
        self._loop.sent(command)
        if self._log:
            self._log.step(given, discs, command)
        return command
