"""The dynamic single-track (bicycle) model of a car, in the Frenet frame of a path.

The state is the progress along the path, the lateral and heading errors from it, the speed, the
steering angle, the yaw rate and the slip angle. The control is the acceleration and the steering
rate. Units are SI, and left is positive. `car` has a (batch,) tensor for each of the parameters in
variables.py, by name.
"""

from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from .variables import CURVATURE_TIMES, GRAVITY, MIN_PREVIEW_SPEED

MIN_TYRE_SPEED = 0.1  # m/s: the tyres' slip angles divide by the speed, or by this if it is more
# The stiffness (time step x rate of decay) at which theta is halfway from 1/2 to 1.
HALFWAY_STIFFNESS = 6
TYRE_ITERATIONS = 2  # the tyres' saturation is taken at the current slip, then at the predicted one
MIN_DETERMINANT = 0.2  # a car that oversteers past its critical speed must spin, not divide by zero
MIN_RADIUS_SHARE = 0.2  # floor on 1 - curvature x lateral error, which is 0 at a turn's centre


class _LateralMotion(NamedTuple):
    yaw_rate: Tensor  # rad/s
    slip: Tensor  # rad, from the car's heading to its velocity


def understeer(car: SimpleNamespace) -> Tensor:
    """Extra steering per sideways acceleration in a steady turn, in rad s^2/m."""
    return (1 / car.front_stiffness - 1 / car.rear_stiffness) / (car.friction * GRAVITY)


def _advance_lateral_motion(
    car: SimpleNamespace,
    start: _LateralMotion,
    speed: Tensor,
    steering: Tensor,
    new_steering: Tensor,
    acceleration: Tensor,
    dt: Tensor,
) -> _LateralMotion:
    """The yaw rate r and the slip angle b after `dt`.

    With speed v, steering angle d, and the distances lf and lr from the centre of gravity to the
    axles, the side forces per unit mass and the motion are

        Ff = Cf (d - b - lf r / v)        dr/dt = (mass / inertia) (lf Ff - lr Fr)
        Fr = Cr (lr r / v - b)            db/dt = (Ff + Fr) / v - r

    The poles go as 1 / v, so an explicit 50 ms step diverges below 2 m/s. This takes an implicit
    step instead (the theta method): it solves for r and b at the time theta x dt, and extrapolates
    to dt. That is stable at any speed, and passes smoothly into the kinematic model at rest and on
    into reverse.
    """
    front = car.front_length
    rear = car.rear_length
    inverse_speed = 1 / speed.abs().clamp(min=MIN_TYRE_SPEED)
    direction = speed * inverse_speed  # 1 forwards, and -1 in reverse
    # Cf and Cr before saturation, with the load that the acceleration moves between the axles.
    grip = car.friction / (front + rear)
    front_grip = grip * car.front_stiffness * (GRAVITY * rear - acceleration * car.height).relu()
    rear_grip = grip * car.rear_stiffness * (GRAVITY * front + acceleration * car.height).relu()
    mass_ratio = car.mass / car.inertia

    # Theta is 1/2 while the motion is slow beside the step, which is accurate to second order.
    # It moves towards 1 as the motion gets stiff, which keeps the solution from ringing.
    stiffness = (
        dt * inverse_speed * car.friction * GRAVITY * car.rear_stiffness * mass_ratio * front * rear
    )
    theta = 0.5 + 0.5 * stiffness / (stiffness + HALFWAY_STIFFNESS)
    implicit_dt = theta * dt
    theta_steering = steering + theta * (new_steering - steering)

    yaw_rate = start.yaw_rate
    slip = start.slip
    wheel_angle = steering
    for _ in range(TYRE_ITERATIONS):
        # A tyre saturates towards friction x load. Its secant stiffness is C / sqrt(1 + use^2),
        # where `use` is the share of that limit which a linear tyre would need.
        yaw_per_metre = yaw_rate * direction * inverse_speed
        front_use = (
            car.tyre_saturation * car.front_stiffness * (wheel_angle - slip - front * yaw_per_metre)
        )
        rear_use = car.tyre_saturation * car.rear_stiffness * (rear * yaw_per_metre - slip)
        front_gain = implicit_dt * front_grip / (1 + front_use**2).sqrt()
        rear_gain = implicit_dt * rear_grip / (1 + rear_use**2).sqrt()

        # Solve [[a11, a12], [a21, a22]] [yaw_rate, slip] = [rhs1, rhs2] by Cramer's rule.
        moment = (rear * rear_gain - front * front_gain) * direction
        a11 = 1 + mass_ratio * inverse_speed * (front**2 * front_gain + rear**2 * rear_gain)
        a12 = -mass_ratio * moment
        a21 = implicit_dt - moment * inverse_speed**2
        a22 = 1 + inverse_speed * (front_gain + rear_gain)
        rhs1 = start.yaw_rate + mass_ratio * front * direction * front_gain * theta_steering
        rhs2 = start.slip + inverse_speed * front_gain * theta_steering
        inverse_determinant = 1 / (a11 * a22 - a12 * a21).clamp(min=MIN_DETERMINANT)
        yaw_rate = (rhs1 * a22 - a12 * rhs2) * inverse_determinant
        slip = (a11 * rhs2 - a21 * rhs1) * inverse_determinant
        wheel_angle = theta_steering
    return _LateralMotion(
        yaw_rate=start.yaw_rate + (yaw_rate - start.yaw_rate) / theta,
        slip=start.slip + (slip - start.slip) / theta,
    )


def advance(
    state: Tensor, control: Tensor, curvatures: Tensor, car: SimpleNamespace, dt: Tensor
) -> Tensor:
    """The (batch, 7) state after `dt` seconds.

    The first two columns of `curvatures` are the path's curvature k, in 1/m, at the first two
    `CURVATURE_TIMES`. With k = 0, the first three states are plain x, y and yaw.

        d progress / dt = speed cos(heading + slip) / (1 - k lateral)
        d lateral / dt  = speed sin(heading + slip)
        d heading / dt  = yaw_rate - k d progress / dt
    """
    progress, lateral, heading, speed, steering, yaw_rate, slip = state.unbind(-1)
    acceleration, steering_rate = control.unbind(-1)
    new_speed = speed + dt * acceleration
    new_steering = (steering + dt * steering_rate).clamp(car.min_steering, car.max_steering)
    new_yaw_rate, new_slip = _advance_lateral_motion(
        car, _LateralMotion(yaw_rate, slip), speed, steering, new_steering, acceleration, dt
    )

    # The yaw rate and the curvature are taken to change linearly over the step.
    preview_spacing = CURVATURE_TIMES[1] * speed.clamp(min=MIN_PREVIEW_SPEED)
    curvature = curvatures[:, 0]
    curvature_change = (curvatures[:, 1] - curvatures[:, 0]) * dt * speed / preview_spacing
    radius_share = 1 - (curvature + curvature_change / 2) * lateral
    progress_per_metre = 1 / radius_share.clamp(min=MIN_RADIUS_SHARE)
    distance = dt * (speed + new_speed) / 2

    # The course is the angle from the path to the car's velocity, averaged over the step.
    course = heading + (slip + new_slip) / 2 + dt * (yaw_rate / 3 + new_yaw_rate / 6)
    course = course - distance * progress_per_metre * (curvature / 2 + curvature_change / 6)
    progress_made = distance * torch.cos(course) * progress_per_metre
    new_heading = heading + dt * (yaw_rate + new_yaw_rate) / 2
    new_heading = new_heading - progress_made * (curvature + curvature_change / 2)
    new_lateral = lateral + distance * torch.sin(course)
    new_progress = progress + progress_made
    return torch.stack(
        [new_progress, new_lateral, new_heading, new_speed, new_steering, new_yaw_rate, new_slip],
        dim=-1,
    )
