"""What the car's network sees: its errors, the kind of car that it is, and the path ahead.

The numbers that multiply and divide each feature only bring it to about unit size. A trained policy
depends on them, and on the order of the features.
"""

import torch
from torch import Tensor

from .dynamics import understeer
from .variables import FIRST_LEFT, FIRST_SPEED, GRAVITY, parameters_by_name

NEAR_BORDER = 0.15  # m: a border that is further from the path is not shown to the network


def _compress(value: Tensor) -> Tensor:
    """x / (1 + x^2)^(1/4): linear near zero and a square root far out, to keep errors in scale."""
    return value / (1 + value**2).sqrt().sqrt()


def car_features(state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
    """(batch, features), from (batch, entries) tensors in the order of variables.py."""
    _, lateral, heading, speed, steering, yaw_rate, slip = state.unbind(-1)
    car = parameters_by_name(parameters)
    curvatures = reference[:, :FIRST_SPEED]
    planned_speeds = reference[:, FIRST_SPEED:FIRST_LEFT]
    borders = reference[:, FIRST_LEFT:]
    wheelbase = car.front_length + car.rear_length

    # Measured from the steady turn that the path asks for, the errors mean much the same for
    # every car and speed.
    curvature = curvatures[:, 0]
    rear_grip = car.friction * GRAVITY * car.rear_stiffness  # m/s^2 for each radian of slip
    steering_per_curvature = wheelbase + understeer(car).clamp(min=0) * speed**2
    steady_slip = curvature * (car.rear_length - speed**2 / rear_grip)
    course = heading + slip  # the angle from the path to the car's velocity
    motion = [
        _compress(10 * lateral),
        _compress(8 * torch.sin(course)),
        torch.cos(course),
        _compress(course * speed),
        _compress(8 * (steering - steering_per_curvature * curvature)),
        _compress(yaw_rate - curvature * speed),
        _compress(8 * (slip - steady_slip)),
        _compress(car.tyre_saturation * car.rear_stiffness * slip * speed / 16),
        3 * steering,
        2 * curvature,
        curvature * speed**2 / 20,
        speed / 4,
        2 / speed.clamp(min=1),
    ]
    car_properties = [
        50 / rear_grip,
        50 / (car.friction * GRAVITY * car.front_stiffness),
        car.tyre_saturation / car.friction,
        car.inertia / (car.mass * car.front_length * car.rear_length),
        10 * car.front_length,
        10 * car.rear_length,
        10 * car.height,
        4 * car.min_steering,
        4 * car.max_steering,
        car.max_steering_rate,
        car.max_acceleration / 4,
    ]
    present = torch.stack(motion + car_properties, dim=-1)

    steering_changes = _compress(
        15 * steering_per_curvature[:, None] * (curvatures[:, 1:] - curvatures[:, :-1])
    )
    speed_errors = _compress(planned_speeds - speed[:, None])
    border_nearness = 5 * (NEAR_BORDER - borders).relu()
    return torch.cat([present, steering_changes, speed_errors, border_nearness], dim=-1)
