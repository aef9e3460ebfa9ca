"""Errors of the hardware that are fitted, but have no entry in a car file.

Fitting them keeps them from distorting the other values. The user must correct them on the car.
"""

from typing import NamedTuple


class HardwareFault(NamedTuple):
    """A fitted value that should be `nominal`, and is reported if it is over `tolerance` off."""

    nominal: float
    tolerance: float


HARDWARE_FAULTS = {
    # The pose's heading minus the car's, in rad.
    "yaw_bias": HardwareFault(nominal=0.0, tolerance=0.05),
    # The speed that the car settles at, divided by its command.
    "motor_factor": HardwareFault(nominal=1.0, tolerance=0.15),
}


def exceeds_tolerance(name: str, value: float) -> bool:
    """Return whether the user should be told to correct the fault called `name`."""
    fault = HARDWARE_FAULTS[name]
    return abs(value - fault.nominal) > fault.tolerance
