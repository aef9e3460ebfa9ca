"""The noises and ranges of the driver's filter.

`FeedbackLoop` derives these from a policy's rollouts. For the car they are known in physical terms,
and its file gives the sensors' noise. A step of this design is one second.
"""

import math
from typing import NamedTuple

import numpy as np

from ....feedback.core import design as tables
from ...car import Car
from .car_model import PARAMETERS, SENSOR_FUNCTIONS, STATES
from .in_flight import MIN_LAG


class Entries(NamedTuple):
    """One number for each of the filter's entries: the states, and then what is learnt."""

    x: float
    y: float
    yaw: float
    speed: float
    steering: float
    yaw_rate: float
    slip: float
    grip: float = 0.0
    gain: float = 0.0
    trim: float = 0.0
    lag: float = 0.0
    speed_ratio: float = 0.0


# Standard deviations, in SI units, after a pose was taken as it is.
START = Entries(0.03, 0.03, 0.03, speed=0.2, steering=0.02, yaw_rate=1.0, slip=0.05)._replace(
    grip=0.25, gain=0.12, trim=0.02, lag=0.04, speed_ratio=0.15
)
# They never grow beyond these.
LARGEST = START._replace(
    x=3.0,
    y=3.0,
    yaw=1.0,
    speed=5.0,
    steering=0.1,
    yaw_rate=3.0,
    slip=0.3,
    grip=0.3,
    speed_ratio=1.0,
)
# Their growth in one second. More would forgive a worse car file, but pass more of the pose's noise
# on to the wheels.
DRIFT = Entries(0.01, 0.01, 0.005, speed=0.5, steering=0.0, yaw_rate=0.2, slip=0.03)._replace(
    grip=0.025, gain=0.01, trim=0.004, lag=0.002, speed_ratio=0.01
)
# The same for a car that somebody else moves: the measurements lead, and nothing is learnt.
UNDRIVEN_DRIFT = Entries(0.1, 0.1, 0.25, speed=2.0, steering=0.0, yaw_rate=0.2, slip=0.03)

# What may be learnt. A car that seems to lie beyond the gain's or the trim's range is not obeying.
GRIP_RANGE = (0.4, 1.5)  # times the car file's friction
GAIN_RANGE = (0.55, 1.7)  # times the car file's steering gain
TRIM_RANGE = 0.12  # rad either way from the car file's trim
LAG_RANGE = 0.2  # s more than the car file's lag
MAX_SPEED_RATIO = 3.3  # either way. Beyond it, the reported speed is some other signal

# The noise of the states that a caller may measure too.
STEERING_NOISE = 0.02  # rad
YAW_RATE_NOISE = 0.15  # rad/s
SLIP_NOISE = 0.02  # rad
# In the order of `Measured`.
SENSORS = ("sensor_x", "sensor_y", "yaw", "wheel_speed", "steering", "yaw_rate", "slip")
NEVER_AN_OUTLIER = 1e30  # a pose is one measurement, so the driver judges it as a whole


def first_parameters(car: Car) -> np.ndarray:
    """Return the values of `car_model.PARAMETERS` that the car file gives."""
    lag = max(car.steering_lag, MIN_LAG)
    return np.array([1.0, car.steering_gain, car.steering_trim, lag, 1.0, car.sensor_offset])


def _estimates(car: Car, drift: Entries) -> tables.EstimateDesign:
    ranges = {
        "grip": GRIP_RANGE,
        "gain": sorted(car.steering_gain * share for share in GAIN_RANGE),
        "trim": (car.steering_trim - TRIM_RANGE, car.steering_trim + TRIM_RANGE),
        "lag": (MIN_LAG, max(car.steering_lag, MIN_LAG) + LAG_RANGE),
        "speed_ratio": (-MAX_SPEED_RATIO, MAX_SPEED_RATIO),
    }
    low, high = np.array(list(ranges.values())).T
    return tables.EstimateDesign(
        parameter=np.array([PARAMETERS.index(name) for name in ranges]),
        low=low,
        high=high,
        start_deviation=np.array(LARGEST[len(STATES) :]),
        drift=np.array(drift[len(STATES) :], float),
        min_slope=np.zeros(len(ranges)),
    )


def _sensors(car: Car) -> tables.SensorDesign:
    outputs = [*STATES, *SENSOR_FUNCTIONS]
    pose_noise = [car.position_noise, car.position_noise, car.yaw_noise]
    return tables.SensorDesign(
        output=np.array([outputs.index(name) for name in SENSORS]),
        noise=np.array([*pose_noise, car.speed_noise, STEERING_NOISE, YAW_RATE_NOISE, SLIP_NOISE]),
        turn=np.zeros(len(SENSORS)),  # the driver gives the yaw in the estimate's own turn
        jump=np.full(len(SENSORS), NEVER_AN_OUTLIER),
    )


def filter_design(car: Car, drift: Entries) -> tables.Design:
    """Return the filter's design for a car, with `DRIFT` or `UNDRIVEN_DRIFT`."""
    turn = np.array([math.tau * (name == "yaw") for name in STATES])
    nothing = np.zeros(0, int)
    return tables.Design(
        period=1.0,
        substeps=1,
        delay=0.0,  # the driver times its commands itself
        min_delay=0.0,
        max_delay=0.0,
        patience=0.0,
        change_noise=0.0,
        max_alertness=1.0,
        states=tables.StateDesign(
            start=np.zeros(len(STATES)),
            start_deviation=np.array(LARGEST[: len(STATES)]),
            noise=np.array(drift[: len(STATES)]),
            turn=turn,
            fold=turn,
        ),
        disturbances=tables.DisturbanceDesign._make(
            nothing for _ in tables.DisturbanceDesign._fields
        ),
        estimates=_estimates(car, drift),
        sensors=_sensors(car),
        setpoints=tables.SetpointDesign._make(nothing for _ in tables.SetpointDesign._fields),
        effort=nothing,
    )
