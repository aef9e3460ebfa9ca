"""Give a drive log's inputs to a driver again."""

from pathlib import Path

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..status import Status
from .car import Car
from .drive_log import Drive
from .driver import Command
from .driver.control_loop import Loop
from .driver.planning.obstacles import NONE
from .driver.records import Measured
from .track import Track

TOLERANCE = 1e-3  # m/s and rad


def track_of(drive: Drive) -> Track:
    return Track(Path(drive.header["track"]), drive.line, drive.points, [])


def replay(drive: Drive, controller: Controller) -> np.ndarray:
    """What `controller` commands at each logged step, shaped like `drive.commands`."""
    header = drive.header
    car = Car(**drive.header["car"])
    if header["parameters"] != list(controller.parameters):
        raise InputError("the log was made with a bundle that has other parameters")
    loop = Loop(controller, car, drive.line, header["period"], header["has_speed"])
    commands = np.empty_like(drive.commands)
    for index, (given, logged) in enumerate(zip(drive.given, drive.commands, strict=True)):
        if index in drive.tunings:
            controller.model.inputs.tuning[:] = drive.tunings[index]
        *numbers, status = logged.tolist()
        if status not in list(Status):
            raise InputError(f"the log is damaged at step {index}")
        measured = Measured(*given.tolist(), *drive.applied.get(index, ()))
        commands[index] = loop.decide(measured, drive.obstacles.get(index, NONE))
        # The car obeyed the logged command. Going on from our own would let another machine's
        # rounding build up, with no car to correct it.
        loop.sent(Command._make([*numbers, Status(int(status))]))
    return commands
