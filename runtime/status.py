"""How a step went."""

from enum import IntEnum


class Status(IntEnum):
    """The numbers are stored in logs and returned by the generated code, so they never change."""

    OK = 0
    BAD_INPUT = 1  # an input is NaN or infinite
    NO_FINITE_COST = 2  # no sample had a finite cost
    BACKEND_ERROR = 3
    # From the car's Driver alone.
    STALE_INPUT = 4
    OFF_TRACK = 5
    WRONG_WAY = 6
    END_OF_PATH = 7
    WRONG_FRAME = 8  # from the ROS node
    SPEED_MISMATCH = 9
    STEERING_REVERSED = 10
    ERRATIC_POSE = 11
    STRAYED = 12
    # From lookahead: every rollout leaves a state's limits. The control is the least bad one's.
    LIMIT_BROKEN = 13
    BLOCKED = 14  # from the car's Driver: there is no way past an obstacle, for now
