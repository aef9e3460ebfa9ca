"""The dynamic single-track model, in the frame of a path."""

from types import SimpleNamespace

import torch
from torch import Tensor

from .variables import CURVATURE_TIMES, GRAVITY, MIN_PREVIEW_SPEED


def understeer(car: SimpleNamespace) -> Tensor:
    """Extra steering per sideways acceleration in a steady turn, in rad s^2/m."""
    return (1 / car.front_stiffness - 1 / car.rear_stiffness) / (car.friction * GRAVITY)


def _yaw_and_slip(
    car: SimpleNamespace,
    start: tuple[Tensor, Tensor],
    speed: Tensor,
    steering: tuple[Tensor, Tensor],
    acceleration: Tensor,
    dt: Tensor,
) -> tuple[Tensor, Tensor]:
    """Yaw rate and slip angle after `dt`, by an implicit step.

    Their poles go as 1 / speed, so an explicit 50 ms step diverges below 2 m/s. This one is stable
    at any speed, and passes smoothly into the kinematic model at rest and on into reverse.
    """
    yaw_rate, slip = start
    front = car.front_length
    rear = car.rear_length
    slowness = 1 / speed.abs().clamp(min=0.1)
    direction = speed * slowness
    # Side force per unit mass and slip angle, with load moved by the acceleration.
    grip = car.friction / (front + rear)
    front_grip = grip * car.front_stiffness * (GRAVITY * rear - acceleration * car.height).relu()
    rear_grip = grip * car.rear_stiffness * (GRAVITY * front + acceleration * car.height).relu()
    gyration = car.mass / car.inertia

    # Where in the step the slope is taken: the middle while the motion is slow beside the step,
    # which is second order, moving to the end as it gets stiff, which does not ring.
    stiffness = (
        dt * slowness * car.friction * GRAVITY * car.rear_stiffness * gyration * front * rear
    )
    theta = 0.5 + 0.5 * stiffness / (stiffness + 6)
    h = theta * dt
    angle = steering[0] + theta * (steering[1] - steering[0])

    # Tyres saturate towards friction x load. Their secant stiffness is first taken from the
    # current slip, then once more from the slip that this step leads to.
    new_rate = yaw_rate
    new_slip = slip
    wheel = steering[0]
    for _ in range(2):
        turn = new_rate * direction * slowness
        front_use = car.tyre_saturation * car.front_stiffness * (wheel - new_slip - front * turn)
        rear_use = car.tyre_saturation * car.rear_stiffness * (rear * turn - new_slip)
        kf = h * front_grip / (1 + front_use**2).sqrt()
        kr = h * rear_grip / (1 + rear_use**2).sqrt()
        moment = (rear * kr - front * kf) * direction
        a = 1 + gyration * slowness * (front**2 * kf + rear**2 * kr)
        b = -gyration * moment
        c = h - moment * slowness**2
        d = 1 + slowness * (kf + kr)
        e = yaw_rate + gyration * front * direction * kf * angle
        f = slip + slowness * kf * angle
        # An oversteering car past its critical speed must spin out, not divide by zero.
        inverse = 1 / (a * d - b * c).clamp(min=0.2)
        new_rate = (e * d - b * f) * inverse
        new_slip = (a * f - c * e) * inverse
        wheel = angle
    return yaw_rate + (new_rate - yaw_rate) / theta, slip + (new_slip - slip) / theta


def advance(
    state: Tensor, control: Tensor, curvature: Tensor, car: SimpleNamespace, dt: Tensor
) -> Tensor:
    """With zero curvature, the first three states are plain x, y and yaw."""
    progress, lateral, heading, speed, steering, yaw_rate, slip = state.unbind(-1)
    acceleration, rate = control.unbind(-1)
    new_speed = speed + dt * acceleration
    new_steering = (steering + dt * rate).clamp(car.min_steering, car.max_steering)
    new_rate, new_slip = _yaw_and_slip(
        car, (yaw_rate, slip), speed, (steering, new_steering), acceleration, dt
    )

    # Yaw rate and curvature are taken as linear over the step.
    spacing = CURVATURE_TIMES[1] * speed.clamp(min=MIN_PREVIEW_SPEED)
    bend = curvature[:, 0]
    change = (curvature[:, 1] - curvature[:, 0]) * dt * speed / spacing
    stretch = 1 / (1 - (bend + change / 2) * lateral).clamp(min=0.2)
    distance = dt * (speed + new_speed) / 2
    course = heading + (slip + new_slip) / 2 + dt * (yaw_rate / 3 + new_rate / 6)
    course = course - distance * stretch * (bend / 2 + change / 6)
    along = distance * torch.cos(course) * stretch
    heading = heading + dt * (yaw_rate + new_rate) / 2 - along * (bend + change / 2)
    lateral = lateral + distance * torch.sin(course)
    new = progress + along, lateral, heading, new_speed, new_steering, new_rate, new_slip
    return torch.stack(new, dim=-1)
