"""The status code that comes with every control."""

from enum import IntEnum


class Status(IntEnum):
    """How a step went. `OK` is zero, so `if status:` tests for trouble.

    The numbers are stored in logs and returned by the generated code, so they never change. A
    `Controller` gives the first four, `LIMIT_BROKEN` and `BLOCKED`, and a `FeedbackLoop` adds
    `STALE_INPUT` and `MODEL_MISMATCH`. The others come from the car's `Driver` and its node.

    Attributes:
        OK: The control can be used.
        BAD_INPUT: An input is NaN or infinite, or so large that float32 loses its changes.
        NO_FINITE_COST: No sample had a finite cost.
        BACKEND_ERROR: The backend failed, or a GPU missed its deadline.
        STALE_INPUT: A sensor has been silent for too long, or the car's pose is no longer updated.
        OFF_TRACK: The car is further from its line than the driver's `max_error`.
        WRONG_WAY: The car faces against the track's direction.
        END_OF_PATH: The car has reached the end of an open path.
        WRONG_FRAME: The ROS node receives poses in another frame than the track's.
        SPEED_MISMATCH: The wheels turn, but the pose stands still.
        STEERING_REVERSED: The car turns the opposite way to its steering commands.
        ERRATIC_POSE: The poses jump too much to be believed.
        STRAYED: The car is leaving its line by more than its `stray_limit`, or is sliding.
        LIMIT_BROKEN: With lookahead, every rollout leaves a state's limits. The control is that of
            the rollout that leaves them least.
        BLOCKED: There is no way past an obstacle or a limit, for now. With lookahead, the control
            is still the best that was found.
        MODEL_MISMATCH: The readings keep contradicting the model.
    """

    OK = 0
    BAD_INPUT = 1
    NO_FINITE_COST = 2
    BACKEND_ERROR = 3
    STALE_INPUT = 4
    OFF_TRACK = 5
    WRONG_WAY = 6
    END_OF_PATH = 7
    WRONG_FRAME = 8
    SPEED_MISMATCH = 9
    STEERING_REVERSED = 10
    ERRATIC_POSE = 11
    STRAYED = 12
    LIMIT_BROKEN = 13
    BLOCKED = 14
    MODEL_MISMATCH = 15
