"""The speed profile: the highest speed that a car can hold at each point of a line.

It is found in two stages. First, each point gets a ceiling from its curvature k: the tyres allow
v^2 |k| <= grip, and the steering allows |k| (wheelbase + understeer v^2) <= lock. Then a backward
pass lowers the speeds until the car can brake for what lies ahead, and a forward pass lowers them
until it can accelerate to them. Between two points that are ds apart,

    |v_next^2 - v^2| <= 2 ds a sqrt(1 - (v^2 k / grip)^2),

where a is the limit on braking or driving. The root is the friction ellipse: tyres that are
cornering have less left for either.

The two users need the passes solved differently. `driver_speeds` has a sample every 5 cm, and
approximates the ellipse in a few whole-array rounds. `flying_lap_squared_speeds` serves the
raceline optimiser, which needs the ellipse to hold exactly, so it goes point by point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...braking import planned_deceleration
from ...car import Car
from ...track.line import Line

DEFAULT_TOP_SPEED = 8.0  # m/s, where neither the track's file nor the user gives a speed
CRAWL_SPEED = 1.0  # m/s through a corner that no speed makes possible
STEERING_USE = 0.9  # of the steering's angle and rate; the rest is left for corrections
MIN_CURVATURE = 1e-6  # 1/m, so that a straight does not divide by zero
MIN_UNDERSTEER = 1e-4  # rad s^2/m, so that a neutral car does not divide by zero

ARRIVAL_SPEED = 0.4  # m/s at the end of an open path
ARRIVAL_DISTANCE = 0.3  # m before that end from which the arrival speed applies

# A change of the file's speed is sudden if it takes this many times what the motor can do, which
# no planner asks for, or if the speed itself changes by this factor.
SUDDEN_CHANGE = 1.5
# The car rounds off a sudden change, so the slow speed is kept to on either side of it.
SLOW_SPOT_DISTANCE = 0.15  # m
SLOW_SPOT_TIME = 0.3  # s at the slow speed, added to that distance

STEERING_TABLE_TOP_SPEED = 100.0  # m/s: the end of the table that inverts the steering's rate
STEERING_TABLE_ROWS = 200

ELLIPSE_ROUNDS = 3  # of the driver's approximation of the friction ellipse
MIN_SQUARED_TYRE_SHARE = 0.1  # so that the driver's plan can always brake and drive a little


class CorneringLimits(NamedTuple):
    """The highest squared speed at each point, in m^2/s^2, for each of two reasons."""

    by_grip: np.ndarray
    by_steering: np.ndarray  # 0 where the corner is tighter than the car can turn


class LongitudinalLimits(NamedTuple):
    """The most that the car may slow down and speed up on a straight, in m/s^2."""

    braking: float
    driving: float  # as far as the tyres allow
    motor: Callable[[float], float]  # as far as the motor allows, given the speed in m/s


def _unsigned(curvature: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(curvature), MIN_CURVATURE)


def cornering_limits(car: Car, curvature: np.ndarray, grip: float) -> CorneringLimits:
    """Return the ceilings for steady cornering, at up to `grip` m/s^2 sideways."""
    bend = _unsigned(curvature)
    usable_lock = STEERING_USE * car.steering_lock(curvature)
    spare_steering = (usable_lock / bend - car.wheelbase).clip(0)
    return CorneringLimits(
        by_grip=grip / bend,
        by_steering=spare_steering / max(car.understeer, MIN_UNDERSTEER),
    )


def flying_lap_squared_speeds(
    car: Car,
    curvature: np.ndarray,
    step_lengths: np.ndarray,
    top_speed: float,
    grip: float,
    limits: LongitudinalLimits,
) -> np.ndarray:
    """Return the squared speeds round a closed curve whose first point is not repeated.

    `step_lengths` holds the distance from each point to the next, in m.
    """
    cornering = cornering_limits(car, curvature, grip)
    ceiling = np.minimum(cornering.by_grip, cornering.by_steering.clip(CRAWL_SPEED**2))
    ceiling = np.minimum(ceiling, top_speed**2)

    # Plain lists, because the loop below reads one number at a time.
    squared = ceiling.tolist()
    lengths = step_lengths.tolist()
    grip_per_squared_speed = (_unsigned(curvature) / grip).tolist()
    count = len(squared)
    # Nothing before or after the slowest point can slow it further, so one lap each way is enough.
    slowest = int(ceiling.argmin())
    for direction in (-1, 1):
        for steps_taken in range(count):
            here = (slowest + direction * steps_taken) % count
            neighbour = (here + direction) % count
            cornering_share = squared[here] * grip_per_squared_speed[here]
            tyre_share = math.sqrt(max(0.0, 1 - cornering_share**2))
            if direction > 0:
                rate = min(tyre_share * limits.driving, limits.motor(math.sqrt(squared[here])))
            else:
                rate = tyre_share * limits.braking
            reachable = squared[here] + 2 * lengths[here] * rate
            squared[neighbour] = min(squared[neighbour], reachable)
    return np.array(squared)


def driver_speeds(line: Line, car: Car) -> np.ndarray:
    """Return the speed to drive at each sample of a line, in m/s.

    If the line has speeds of its own, the result is nowhere faster than those.
    """
    # Linear tyres never let go, so with them a file's own speeds are not held to the grip.
    grip_matters = "speed" not in line.extras or car.tyre_saturation > 0
    grip = car.planned_grip if grip_matters else np.inf
    braking = planned_deceleration(car.max_acceleration, grip)
    driving = braking if grip_matters else car.max_acceleration

    ceiling = _driver_ceiling(line, car, grip)
    bend = _unsigned(line.curvature)
    tyre_share = np.ones(len(bend))
    for _ in range(ELLIPSE_ROUNDS):
        speeds = _reachable_speeds(line, ceiling, tyre_share * driving, tyre_share * braking)
        cornering_share = speeds**2 * bend / grip
        remaining_share = np.sqrt((1 - cornering_share**2).clip(MIN_SQUARED_TYRE_SHARE))
        tyre_share = (tyre_share + remaining_share) / 2
    return speeds


def _driver_ceiling(line: Line, car: Car, grip: float) -> np.ndarray:
    """Return the highest speed at each sample, before braking and accelerating are allowed for."""
    if "speed" in line.extras:
        requested = _widen_slow_spots(line, car, line.extras["speed"])
    else:
        requested = np.full(len(line.curvature), DEFAULT_TOP_SPEED)
    cornering = cornering_limits(car, line.curvature, grip)
    possible = np.sqrt(np.minimum(cornering.by_grip, cornering.by_steering))
    possible = np.minimum(possible, _steering_rate_limit(line, car)).clip(CRAWL_SPEED)
    ceiling = np.minimum(requested, possible).clip(0, car.max_speed)
    if not line.closed:
        arrival_rows = max(1, round(ARRIVAL_DISTANCE / line.spacing))
        ceiling[-arrival_rows:] = ceiling[-arrival_rows:].clip(0, ARRIVAL_SPEED)
    return ceiling


def _widen_slow_spots(line: Line, car: Car, requested: np.ndarray) -> np.ndarray:
    """Return the file's speeds, with the slow side of each sudden change made longer."""
    fastest_nearby = maximum_filter1d(line.padded(requested, 1), 3)[1:-1]
    squared_change = fastest_nearby**2 - requested**2
    sudden = squared_change > 2 * line.spacing * SUDDEN_CHANGE * car.max_acceleration
    # That test misses a step between two low speeds.
    sudden |= fastest_nearby > SUDDEN_CHANGE * requested

    speeds = requested.copy()
    for row in np.flatnonzero(sudden).tolist():
        reach = round((SLOW_SPOT_DISTANCE + SLOW_SPOT_TIME * requested[row]) / line.spacing)
        rows = line.rows(np.arange(row - reach, row + reach + 1))
        speeds[rows] = speeds[rows].clip(max=requested[row])
    if line.closed:
        speeds[-1] = speeds[0]
    return speeds


def _steering_rate_limit(line: Line, car: Car) -> np.ndarray:
    """Return the speeds at which the steering just keeps up with the change of curvature.

    The steering must turn at v (wheelbase + understeer v^2) |dk/ds|, which a table inverts for v.
    The slope dk/ds is taken over about one car's length.
    """
    reach = max(1, round(car.length / 2 / line.spacing))
    curvature = line.padded(line.curvature, reach)
    change = np.abs(curvature[2 * reach :] - curvature[: -2 * reach])
    slope = change / (2 * reach * line.spacing)
    allowed_rate_per_slope = STEERING_USE * car.max_steering_rate / np.maximum(slope, 1e-9)
    speeds = np.geomspace(CRAWL_SPEED, STEERING_TABLE_TOP_SPEED, STEERING_TABLE_ROWS)
    rate_per_slope = speeds * (car.wheelbase + car.understeer * speeds**2)
    return np.interp(allowed_rate_per_slope, rate_per_slope, speeds)


def _reachable_speeds(
    line: Line, ceiling: np.ndarray, driving: np.ndarray, braking: np.ndarray
) -> np.ndarray:
    """Return the highest speeds under `ceiling`, given each sample's acceleration and braking.

    With the change of v^2 summed along the line, each pass is one running minimum.
    """
    # A lap gets a copy of itself at each end, so that the passes carry across the start line.
    padding = len(ceiling) if line.closed else 0
    squared = line.padded(ceiling**2, padding)
    gained = np.cumsum(2 * line.spacing * line.padded(driving, padding))
    lost = np.cumsum(2 * line.spacing * line.padded(braking, padding))
    squared = np.minimum.accumulate((squared + lost)[::-1])[::-1] - lost
    squared = np.minimum.accumulate(squared - gained) + gained
    return np.sqrt(squared[padding : padding + len(ceiling)].clip(0))
