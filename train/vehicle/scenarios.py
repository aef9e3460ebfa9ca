"""Random cars, paths and starting states for training. No real track is used.

A batch of paths is a (count, 5, POINTS) tensor. Its rows are the curvature (1/m), the planned speed
(m/s), the room to the left and to the right (m), and the spacing of the points (m).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from ..problem import Scenario, Variable, defaults
from .dynamics import understeer
from .variables import (
    BORDER_TIMES,
    CURVATURE_TIMES,
    FAR_BORDER,
    GRAVITY,
    MIN_PREVIEW_SPEED,
    PARAMETERS,
    SPEED_TIMES,
    parameters_by_name,
)

POINTS = 256  # each path has this many points; the spacing follows the episode's top speed
CURVATURE_ROW = 0
SPEED_ROW = 1
SPACING_ROW = 4

# For each entry of the reference: its time ahead, and where its row starts in a flattened path.
_TIMES_BY_ROW = (CURVATURE_TIMES, SPEED_TIMES, BORDER_TIMES, BORDER_TIMES)
_PREVIEW_TIMES = torch.tensor([time for times in _TIMES_BY_ROW for time in times])
_ROW_STARTS = torch.tensor([row * POINTS for row, times in enumerate(_TIMES_BY_ROW) for _ in times])

DEFAULT_CAR_SHARE = 0.45  # this share of the episodes has the default car, not a random one
STIFFNESS_SKEW = 1.5  # above 1, soft tyres are drawn more often than a log-uniform draw would
MAX_EXTRA_REAR_STIFFNESS = 0.35  # as a share of the front's

Interval = tuple[float, float]  # from which each episode draws one value, uniformly


class Wave(NamedTuple):
    """One of the random waves that add up to a path's curvature."""

    knots: int  # along the path; more give a shorter wavelength
    power: int  # of the uniform number that scales it; a higher one makes it small more often
    amplitude: float


@dataclass(frozen=True)
class PathDistribution:
    """How paths are drawn. A racing episode takes the default car round at one high speed."""

    racing_share: float = 0.6  # of the default car's episodes
    racing_top_speed: Interval = (7.5, 10.8)  # m/s
    top_speed: Interval = (1.0, 9.5)  # m/s
    length_margin: float = 1.15  # on the distance that an episode and its preview cover

    waves: tuple[Wave, ...] = (Wave(4, 1, 1.0), Wave(9, 1, 1.0), Wave(18, 2, 0.7), Wave(40, 3, 0.3))
    dead_band: Interval = (-0.4, 0.5)  # where the waves are within this, the path is straight
    smoothing_points: int = 5
    lock_share: Interval = (0.5, 1.1)  # the sharpest curvature, as a share of that at full lock
    sharpness: Interval = (0.1, 1.3)  # how readily the waves reach that curvature

    grip_share: Interval = (0.4, 0.85)  # of the friction, which the planned speeds use in corners
    linear_tyre_bonus: Interval = (0.2, 1.5)  # as a share of that: linear tyres have no limit
    min_curvature: float = 1e-3  # 1/m: keeps the speed that a straight allows finite
    stop_share: float = 0.06  # of the paths, which end in a stop
    stop_place: Interval = (0.0, 0.5)  # as a share of the path's length
    acceleration_share: Interval = (0.35, 0.75)  # of the most that the car can do

    narrow_share: float = 0.15  # of the paths, which have borders nearby
    half_width: Interval = (0.15, 0.5)  # m, of a narrow one
    border_knots: int = 6
    border_sway: float = 0.2  # m by which both borders wander sideways
    min_room: float = -0.15  # m: below zero, a border crosses the path


@dataclass(frozen=True)
class StartDistribution:
    """How starts are drawn: a steady turn on the path, plus Gaussian errors.

    One log-uniform disturbance scales all of an episode's errors. So most starts are close to the
    steady turn, where precision is learnt, and some are far from it.
    """

    min_disturbance: float = 0.01
    max_disturbance: float = 1.5
    slow_share: float = 0.15  # of the starts, which are below the planned speed
    slow_speed_share: Interval = (-0.7, 1.0)  # of the planned speed; below zero is at rest
    # Standard deviations at a disturbance of 1. That of the speed is 1 m/s.
    lateral: float = 0.4  # m
    heading: float = 0.9  # rad, at rest
    heading_falloff: float = 0.5  # s/m: the heading's error is divided by 1 + this x speed
    steering: float = 0.15  # rad
    yaw_rate_per_speed: float = 0.15  # rad/m
    slip: float = 0.08  # rad


PATHS = PathDistribution()
STARTS = StartDistribution()


def _uniform(count: int, interval: Interval) -> Tensor:
    """(count, 1) numbers from the interval."""
    low, high = interval
    return low + (high - low) * torch.rand(count, 1)


def _chance(count: int, probability: float) -> Tensor:
    """(count, 1) booleans, each true with that probability."""
    return torch.rand(count, 1) < probability


def _smooth_noise(count: int, knots: int) -> Tensor:
    """(count, POINTS) noise of about unit size, which is linear between Gaussian knots."""
    trim = 4  # points that are cut from each end, where the interpolation is flat
    noise = interpolate(torch.randn(count, 1, knots), POINTS + 2 * trim, mode="linear")
    return noise[:, 0, trim:-trim]


def _sample_cars(parameters: Sequence[Variable], count: int) -> Tensor:
    """(count, parameters): the default car, or one from the parameters' trained ranges."""
    ranges = [variable.trained or (variable.default, variable.default) for variable in parameters]
    low, high = torch.tensor(ranges).T
    cars = low + (high - low) * torch.rand(count, len(parameters))
    car = parameters_by_name(cars)  # views, so that writing to them changes `cars`
    lowest = parameters_by_name(low)
    highest = parameters_by_name(high)

    # Real tyres on a car belong together: similar at both ends, and never grippier in front.
    ratio = highest.front_stiffness / lowest.front_stiffness
    exponent = torch.rand(count) ** STIFFNESS_SKEW
    car.front_stiffness.copy_(lowest.front_stiffness * ratio**exponent)
    rear = car.front_stiffness * (1 + MAX_EXTRA_REAR_STIFFNESS * torch.rand(count))
    car.rear_stiffness.copy_(rear.clamp(lowest.rear_stiffness, highest.rear_stiffness))
    # Of a uniform saturation, this makes a quarter linear (0) and half fully saturating (1).
    car.tyre_saturation.copy_((car.tyre_saturation * 4 - 1).clamp(0, 1))
    return torch.where(_chance(count, DEFAULT_CAR_SHARE), defaults(parameters), cars)


def _sample_curvature(car: SimpleNamespace, is_racing: Tensor, top_speed: Tensor) -> Tensor:
    """(count, POINTS) curvatures, up to about the sharpest that each car can steer."""
    count = len(top_speed)
    shape = torch.zeros(count, POINTS)
    for wave in PATHS.waves:
        noise = _smooth_noise(count, wave.knots)
        shape = shape + noise * torch.rand(count, 1) ** wave.power * wave.amplitude
    dead_band = _uniform(count, PATHS.dead_band).relu()
    shape = shape.sign() * (shape.abs() - dead_band).relu()
    window = PATHS.smoothing_points
    shape = avg_pool1d(shape[:, None], window, 1, window // 2, count_include_pad=False)[:, 0]

    full_lock = car.max_steering.minimum(-car.min_steering)
    wheelbase = car.front_length + car.rear_length
    # A racing car does not slow down for a corner, so its understeer limits how sharp one can be.
    lock_curvature = full_lock / (wheelbase + is_racing * understeer(car).relu() * top_speed**2)
    sharpest = lock_curvature * _uniform(count, PATHS.lock_share)
    return sharpest * torch.tanh(shape * _uniform(count, PATHS.sharpness))


def _sample_speeds(
    car: SimpleNamespace, is_racing: Tensor, top_speed: Tensor, curvature: Tensor, spacing: Tensor
) -> Tensor:
    """(count, POINTS) planned speeds that the grip allows, and that the car can brake for."""
    count = len(top_speed)
    grip = car.friction * GRAVITY * _uniform(count, PATHS.grip_share)  # m/s^2
    grip = grip * (1 + (1 - car.tyre_saturation) * _uniform(count, PATHS.linear_tyre_bonus))
    cornering_squared = grip / curvature.abs().clamp(min=PATHS.min_curvature)
    speed_squared = torch.where(is_racing, top_speed**2, cornering_squared).minimum(top_speed**2)

    distance = torch.arange(POINTS) * spacing
    stops = _chance(count, PATHS.stop_share)
    past_the_end = 2.0
    stop_place = torch.where(stops, _uniform(count, PATHS.stop_place), past_the_end)
    speed_squared = speed_squared * (distance < stop_place * distance[:, -1:])

    # At an acceleration a, v^2 changes by at most 2 a s over a distance s. A running minimum from
    # the end applies that to braking, and one from the start applies it to speeding up.
    max_acceleration = car.max_acceleration.minimum(grip)
    ramp = 2 * max_acceleration * _uniform(count, PATHS.acceleration_share) * distance
    speed_squared = (speed_squared + ramp).flip(1).cummin(1).values.flip(1) - ramp
    speed_squared = (speed_squared - ramp).cummin(1).values + ramp
    return speed_squared.relu().sqrt()


def _sample_borders(count: int) -> tuple[Tensor, Tensor]:
    """The (count, POINTS) room to the left of the path, and to its right."""
    is_narrow = _chance(count, PATHS.narrow_share)
    sway = PATHS.border_sway * _smooth_noise(count, PATHS.border_knots)
    half_width = _uniform(count, PATHS.half_width)
    left = (half_width + sway).clamp(PATHS.min_room, FAR_BORDER)
    right = (half_width - sway).clamp(PATHS.min_room, FAR_BORDER)
    return torch.where(is_narrow, left, FAR_BORDER), torch.where(is_narrow, right, FAR_BORDER)


def _sample_paths(cars: Tensor, seconds: float) -> Tensor:
    """A path for each car, which is long enough for an episode of `seconds`."""
    count = len(cars)
    car = parameters_by_name(cars[:, None])
    is_default_car = (cars[:, None] == defaults(PARAMETERS)).all(-1)
    is_racing = is_default_car & _chance(count, PATHS.racing_share)
    racing_top_speed = _uniform(count, PATHS.racing_top_speed)
    top_speed = torch.where(is_racing, racing_top_speed, _uniform(count, PATHS.top_speed))
    duration = seconds + _PREVIEW_TIMES.max()
    spacing = top_speed.clamp(min=MIN_PREVIEW_SPEED) * PATHS.length_margin * duration / POINTS

    curvature = _sample_curvature(car, is_racing, top_speed)
    speeds = _sample_speeds(car, is_racing, top_speed, curvature, spacing)
    left, right = _sample_borders(count)
    return torch.stack([curvature, speeds, left, right, spacing.expand(-1, POINTS)], dim=1)


def _sample_starts(cars: Tensor, paths: Tensor) -> Tensor:
    """(count, 7) states at the beginning of each path."""
    count = len(cars)
    car = parameters_by_name(cars[:, None])
    curvature = paths[:, CURVATURE_ROW, :1]
    planned_speed = paths[:, SPEED_ROW, :1]

    log_disturbances = (math.log(STARTS.min_disturbance), math.log(STARTS.max_disturbance))
    disturbance = torch.exp(_uniform(count, log_disturbances))
    noise = (disturbance * torch.randn(count, 6)).split(1, dim=1)
    speed_noise, lateral_noise, heading_noise, steering_noise, yaw_rate_noise, slip_noise = noise

    is_slow = _chance(count, STARTS.slow_share)
    slow_speed = planned_speed * _uniform(count, STARTS.slow_speed_share).relu()
    speed = torch.where(is_slow, slow_speed, (planned_speed + speed_noise).relu())

    wheelbase = car.front_length + car.rear_length
    rear_grip = car.friction * GRAVITY * car.rear_stiffness
    steady_steering = curvature * (wheelbase + understeer(car) * speed**2)
    steady_slip = curvature * (car.rear_length - speed**2 / rear_grip)

    # A fast car on tyres that saturate would spin from a large error, so its errors are smaller.
    scale = 1 / (1 + car.tyre_saturation * speed)
    progress = torch.zeros(count, 1)
    lateral = STARTS.lateral * lateral_noise / (1 + curvature.abs())
    heading_error = heading_noise * STARTS.heading / (1 + STARTS.heading_falloff * speed)
    heading = -steady_slip + heading_error * scale.sqrt()
    steering = steady_steering + STARTS.steering * steering_noise * scale
    steering = steering.clamp(car.min_steering, car.max_steering)
    yaw_rate = curvature * speed + STARTS.yaw_rate_per_speed * speed * yaw_rate_noise * scale
    slip = steady_slip + STARTS.slip * slip_noise * scale**2
    return torch.cat([progress, lateral, heading, speed, steering, yaw_rate, slip], dim=1)


def sample(parameters: Sequence[Variable], count: int, seconds: float) -> Scenario:
    """`count` episodes of `seconds` each. The scenario's `world` holds their paths."""
    cars = _sample_cars(parameters, count)
    paths = _sample_paths(cars, seconds)
    return Scenario(_sample_starts(cars, paths), parameters=cars, world=paths)


def preview(paths: Tensor, state: Tensor) -> Tensor:
    """The reference that each car sees from its place on its path, as the driver will make it."""
    progress = state[:, :1]
    preview_speed = state[:, 3:4].clamp(min=MIN_PREVIEW_SPEED)
    distance = progress + preview_speed * _PREVIEW_TIMES.to(state.device)
    last_point = POINTS - 1.001  # just short of the end, so that there is always a next point
    point = (distance / paths[:, SPACING_ROW, :1]).nan_to_num().clamp(0, last_point)
    index = point.long() + _ROW_STARTS.to(state.device)
    flat = paths.flatten(1)
    return torch.lerp(flat.gather(1, index), flat.gather(1, index + 1), point.frac())
