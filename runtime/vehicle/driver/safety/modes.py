"""The driver's modes, and the one function that moves between them.

`supervisor.py` works out the conditions. The manual's diagram is tested against `next_mode`.
"""

from dataclasses import dataclass
from enum import Enum, auto


class Mode(Enum):
    """What the driver is doing. It brakes in every mode but `DRIVING` and `NOT_IN_CONTROL`.

    Attributes:
        WAITING: There is no estimate of the car, so the driver waits for a pose.
        DRIVING: The car follows its line, or waits behind an obstacle.
        NOT_IN_CONTROL: The car is held, blocked, carried or driven by hand. The driver offers
            gentle commands, so that it can take over at any moment.
        STOPPING: The poses cannot be trusted, or the driver itself has just failed.
        FINISHED: The car has reached the end of an open path.
        OFF_LINE: The car is too far from its line to follow it, or faces the wrong way.
        PAUSED: The wheels turned under a pose that stood still. The driver will try again.
        ABORTING: The car does not go where it is steered. Braking shows whether a person has it.
        HELD: The car has stopped after an abort, and stays until somebody puts it on its line.
    """

    WAITING = auto()
    DRIVING = auto()
    NOT_IN_CONTROL = auto()
    STOPPING = auto()
    FINISHED = auto()
    OFF_LINE = auto()
    PAUSED = auto()
    ABORTING = auto()
    HELD = auto()


@dataclass(slots=True)
class Conditions:
    """What is true at one tick. With nothing set, all is well."""

    steering_fails: bool = False  # the car turns against its commands, slides or strays
    no_estimate: bool = False
    unreliable: bool = False  # the poses are missing or erratic, or the driver has just failed
    at_end: bool = False  # of an open path
    line_lost: bool = False  # the car is too far from the line, or faces the wrong way
    wheels_spun: bool = False  # under a pose that stood still, and the pause is not yet over
    not_obeyed: bool = False  # by the motor or the steering
    # These describe the car since an abort began.
    stands: bool = False
    ignores_brake: bool = False  # so somebody else is driving, and it is near its line
    moved: bool = False  # by somebody, from where it stopped to near its line
    may_retry: bool = False  # it stopped near its line, and its servo may well be sound


def next_mode(mode: Mode, conditions: Conditions) -> Mode:
    """Return the mode of this tick, given that of the last.

    Only an abort is remembered. No other condition ends it, so that a gap in the poses cannot set
    off a car whose servo is reversed. The other modes last as long as their conditions.
    """
    if mode is Mode.ABORTING:
        if conditions.stands:
            return Mode.HELD
        if not conditions.ignores_brake:
            return Mode.ABORTING
    elif mode is Mode.HELD:
        if not (conditions.moved or conditions.may_retry):
            return Mode.HELD
    elif conditions.steering_fails:
        return Mode.ABORTING

    if conditions.no_estimate:
        return Mode.WAITING
    if conditions.unreliable:
        return Mode.STOPPING
    if conditions.at_end:
        return Mode.FINISHED
    if conditions.line_lost:
        return Mode.OFF_LINE
    if conditions.wheels_spun:
        return Mode.PAUSED
    if conditions.not_obeyed:
        return Mode.NOT_IN_CONTROL
    return Mode.DRIVING
