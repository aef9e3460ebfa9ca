"""Generated cars, paths and starts. No real track is used in training."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from ..problem import Scenario, Variable, defaults
from . import variables as v
from .dynamics import understeer

POINTS = 256  # along each path; the spacing follows the episode's top speed
DEFAULT_CAR_SHARE = 0.45
_CURVATURE, _SPEED, _LEFT, _RIGHT, _SPACING = range(5)
_PREVIEW = (v.CURVATURE_TIMES, v.SPEED_TIMES, v.BORDER_TIMES, v.BORDER_TIMES)
_TIMES = torch.tensor([time for times in _PREVIEW for time in times])
_ROWS = torch.tensor([row * POINTS for row, times in enumerate(_PREVIEW) for _ in times])


def _uniform(count: int, low: float, high: float) -> Tensor:
    return low + (high - low) * torch.rand(count, 1)


def _chance(count: int, share: float) -> Tensor:
    return torch.rand(count, 1) < share


def _wave(count: int, knots: int) -> Tensor:
    """(count, POINTS) of smooth noise, of about unit size."""
    return interpolate(torch.randn(count, 1, knots), POINTS + 8, mode="linear")[:, 0, 4:-4]


def _cars(parameters: Sequence[Variable], count: int) -> Tensor:
    default = defaults(parameters)
    low, high = torch.tensor([p.trained or (p.default, p.default) for p in parameters]).T
    cars = low + (high - low) * torch.rand(count, len(parameters))
    car = v.named(cars)
    least = v.named(low)
    most = v.named(high)
    # Real tyres on a car belong together: similar at both ends, and never grippier in front.
    ratio = most.front_stiffness / least.front_stiffness
    car.front_stiffness.copy_(least.front_stiffness * ratio ** (torch.rand(count) ** 1.5))
    rear = car.front_stiffness * (1 + 0.35 * torch.rand(count))
    car.rear_stiffness.copy_(rear.clamp(least.rear_stiffness, most.rear_stiffness))
    car.tyre_saturation.copy_((car.tyre_saturation * 4 - 1).clamp(0, 1))
    return torch.where(_chance(count, DEFAULT_CAR_SHARE), default, cars)


def _paths(cars: Tensor, seconds: float) -> Tensor:
    """(count, 5, POINTS): curvature, speed, room to the left and right, and the spacing."""
    count = len(cars)
    car = v.named(cars[:, None])
    racing = (cars[:, None] == defaults(v.PARAMETERS)).all(-1) & _chance(count, 0.6)
    top = torch.where(racing, _uniform(count, 7.5, 10.8), _uniform(count, 1.0, 9.5))
    spacing = top.clamp(min=v.MIN_PREVIEW_SPEED) * 1.15 * (seconds + _TIMES.max()) / POINTS

    shape = sum(
        _wave(count, knots) * torch.rand(count, 1) ** power * size
        for knots, power, size in ((4, 1, 1.0), (9, 1, 1.0), (18, 2, 0.7), (40, 3, 0.3))
    )
    assert isinstance(shape, Tensor)
    shape = shape.sign() * (shape.abs() - _uniform(count, -0.4, 0.5).relu()).relu()  # straights
    shape = avg_pool1d(shape[:, None], 5, 1, 2, count_include_pad=False)[:, 0]
    lock = car.max_steering.minimum(-car.min_steering)
    wheelbase = car.front_length + car.rear_length
    tightest = lock / (wheelbase + racing * understeer(car).relu() * top**2)
    curvature = tightest * _uniform(count, 0.5, 1.1) * torch.tanh(shape * _uniform(count, 0.1, 1.3))

    # Speeds that the grip allows, and that the car can brake for. Linear tyres have no limit.
    grip = car.friction * v.GRAVITY * _uniform(count, 0.4, 0.85)
    grip = grip * (1 + (1 - car.tyre_saturation) * _uniform(count, 0.2, 1.5))
    cornering = torch.where(racing, top**2, grip / curvature.abs().clamp(min=1e-3))
    squared = cornering.minimum(top**2)
    along = torch.arange(POINTS) * spacing
    stop = torch.where(_chance(count, 0.06), _uniform(count, 0.0, 0.5), 2.0) * along[:, -1:]
    squared = squared * (along < stop)
    ramp = 2 * car.max_acceleration.minimum(grip) * _uniform(count, 0.35, 0.75) * along
    squared = (squared + ramp).flip(1).cummin(1).values.flip(1) - ramp
    squared = (squared - ramp).cummin(1).values + ramp

    near = _chance(count, 0.15)
    side = _wave(count, 6)
    width = _uniform(count, 0.15, 0.5)
    rooms = [torch.where(near, (width + 0.2 * s).clamp(-0.15, v.FAR), v.FAR) for s in (side, -side)]
    return torch.stack([curvature, squared.relu().sqrt(), *rooms, spacing.expand(-1, POINTS)], 1)


def sample(parameters: Sequence[Variable], count: int, seconds: float) -> Scenario:
    cars = _cars(parameters, count)
    paths = _paths(cars, seconds)
    car = v.named(cars[:, None])
    bend = paths[:, _CURVATURE, :1]
    wanted = paths[:, _SPEED, :1]

    # Most starts are close to a steady turn, where precision is won; some are far off, or at rest.
    upset = torch.exp(_uniform(count, math.log(0.01), math.log(1.5)))
    noise = (upset * torch.randn(count, 6)).split(1, dim=1)
    speed = (wanted + noise[0]).relu()
    speed = torch.where(_chance(count, 0.15), wanted * _uniform(count, -0.7, 1.0).relu(), speed)
    calm = 1 / (1 + car.tyre_saturation * speed)  # a real tyre would spin from a large upset
    steering = bend * (car.front_length + car.rear_length + understeer(car) * speed**2)
    slip = bend * (car.rear_length - speed**2 / (car.friction * v.GRAVITY * car.rear_stiffness))
    state = [
        torch.zeros(count, 1),
        0.4 * noise[1] / (1 + bend.abs()),
        -slip + noise[2] * 0.9 / (1 + 0.5 * speed) * calm.sqrt(),
        speed,
        (steering + 0.15 * noise[3] * calm).clamp(car.min_steering, car.max_steering),
        bend * speed + 0.15 * speed * noise[4] * calm,
        slip + 0.08 * noise[5] * calm**2,
    ]
    return Scenario(torch.cat(state, dim=1), parameters=cars, world=paths)


def preview(paths: Tensor, state: Tensor) -> Tensor:
    """The reference seen from the car's place on its path, as the driver will make it."""
    ahead = state[:, :1] + state[:, 3:4].clamp(min=v.MIN_PREVIEW_SPEED) * _TIMES.to(state.device)
    place = (ahead / paths[:, _SPACING, :1]).nan_to_num().clamp(0, POINTS - 1.001)
    index = place.long() + _ROWS.to(state.device)
    flat = paths.flatten(1)
    return torch.lerp(flat.gather(1, index), flat.gather(1, index + 1), place.frac())
