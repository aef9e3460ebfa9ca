"""Feed a drive log's inputs to the driver again, to see whether it commands the same."""

from pathlib import Path

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..status import Status
from .car import Car
from .drive_log import DriveLog
from .driver import Command
from .driver.control_loop import Loop
from .driver.planning.obstacles import NONE
from .driver.records import Measured
from .track import Track

TOLERANCE = 1e-3  # m/s and rad: a replayed command this close to the logged one is the same


def logged_track(drive: DriveLog) -> Track:
    """Return the track that was driven, with its line as it was planned for the car."""
    return Track(Path(drive.header["track"]), drive.line, drive.points, notes=[])


def replay(drive: DriveLog, controller: Controller) -> np.ndarray:
    """Return what `controller` commands at each logged step, shaped like `drive.commands`.

    The controller's parameters, bounds and temperature are overwritten with the logged ones.
    """
    header = drive.header
    car = Car(**header["car"])
    if header["parameters"] != list(controller.parameters):
        raise InputError("the log was made with a bundle that has other parameters")
    loop = Loop(controller, car, drive.line, header["period"], header["has_speed"])
    commands = np.empty_like(drive.commands)
    for step, (inputs, logged) in enumerate(zip(drive.measurements, drive.commands, strict=True)):
        if step in drive.tunings:
            controller.model.inputs.tuning[:] = drive.tunings[step]
        if step in drive.speed_limits:
            loop.pilot.speed_limit.requested = drive.speed_limits[step]
        *logged_values, status = logged.tolist()
        if status not in list(Status):
            raise InputError(f"the log is damaged at step {step}")
        applied = drive.applied.get(step, ())
        measured = Measured(*inputs.tolist(), *applied)
        commands[step] = loop.decide(measured, drive.obstacles.get(step, NONE))
        # The car obeyed the logged command. Going on from our own would let another machine's
        # rounding build up, with no car to correct it.
        loop.sent(Command._make([*logged_values, Status(int(status))]))
    return commands
