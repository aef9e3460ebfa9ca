"""The equations of F1TENTH Gym's single-track ("bicycle") car, which every built-in plant uses.

They are written apart from the controller's model in train/vehicle on purpose, so that a mistake
in one is not hidden by the same mistake in the other.

A state is x and y (m), yaw (rad), speed (m/s), yaw rate (rad/s), steering angle (rad) and slip
angle (rad), at the centre of gravity. The inputs are acceleration and steering rate.
"""

import math
from collections.abc import Sequence

from runtime.vehicle import Car

GRAVITY = 9.81  # m/s^2
KINEMATIC_BELOW = 0.5  # m/s: the tyre model divides by the speed, so a slower car just rolls


def dynamic_derivative(
    car: Car, state: Sequence[float], acceleration: float, steering_rate: float
) -> list[float]:
    """Return the state's rate of change when the tyres slip.

    With F the side force on an axle per unit of the car's mass, and l its distance from the centre
    of gravity:

        d(yaw rate)/dt = mass / inertia * (l_front F_front - l_rear F_rear)
        d(slip)/dt = (F_front + F_rear) / speed - yaw rate
    """
    _, _, yaw, speed, yaw_rate, steering, slip = state
    front = car.front_length
    rear = car.rear_length
    wheelbase = front + rear

    # Accelerating moves load from the front axle to the rear.
    load_transfer = acceleration * car.height
    front_load = (GRAVITY * rear - load_transfer) / wheelbase
    rear_load = (GRAVITY * front + load_transfer) / wheelbase
    front_slip = steering - slip - front * yaw_rate / speed
    rear_slip = rear * yaw_rate / speed - slip
    front_force = _side_force_per_load(car, car.front_stiffness, front_slip) * front_load
    rear_force = _side_force_per_load(car, car.rear_stiffness, rear_slip) * rear_load

    yaw_acceleration = car.mass / car.inertia * (front * front_force - rear * rear_force)
    slip_rate = (front_force + rear_force) / speed - yaw_rate
    x_rate = speed * math.cos(yaw + slip)
    y_rate = speed * math.sin(yaw + slip)
    return [x_rate, y_rate, yaw_rate, acceleration, yaw_acceleration, steering_rate, slip_rate]


def _side_force_per_load(car: Car, stiffness: float, slip_angle: float) -> float:
    """Return friction * tanh(s * stiffness * slip) / s, which is linear at a saturation s of 0."""
    linear = stiffness * slip_angle
    saturation = car.tyre_saturation
    if not saturation:
        return car.friction * linear
    return car.friction * (math.tanh(saturation * linear) / saturation)


def kinematic_derivative(
    car: Car, state: Sequence[float], acceleration: float, steering_rate: float
) -> list[float]:
    """Return the state's rate of change when the wheels roll where they point.

    The steering angle alone then sets the slip angle and the path's curvature:

        tan(slip) = tan(steering) rear_length / wheelbase
        curvature = cos(slip) tan(steering) / wheelbase

    The state's own yaw rate and slip angle follow the derivatives of these, so that they are right
    when the dynamic equations take over.
    """
    _, _, yaw, speed, _, steering, _ = state
    rear = car.rear_length
    wheelbase = car.wheelbase
    tangent = math.tan(steering)
    tangent_rate = steering_rate * (1 + tangent**2)
    slip = math.atan(tangent * rear / wheelbase)
    cos_slip = math.cos(slip)
    slip_rate = cos_slip**2 * rear / wheelbase * tangent_rate
    curvature = cos_slip * tangent / wheelbase
    curvature_rate = (cos_slip * tangent_rate - math.sin(slip) * tangent * slip_rate) / wheelbase

    yaw_rate = speed * curvature
    yaw_acceleration = acceleration * curvature + speed * curvature_rate
    x_rate = speed * math.cos(yaw + slip)
    y_rate = speed * math.sin(yaw + slip)
    return [x_rate, y_rate, yaw_rate, acceleration, yaw_acceleration, steering_rate, slip_rate]


def speed_loop_acceleration(car: Car, speed: float, target: float, step: float) -> float:
    """Return what the car's proportional speed loop asks of the motor for the next `step` seconds.

    The gain is capped so that one step cannot overshoot the target.
    """
    error = target - speed
    gain = car.speed_gain_up if error > 0 else car.speed_gain_down
    return error * min(gain, 1 / step)


def limit_acceleration(car: Car, speed: float, acceleration: float) -> float:
    """Clip an acceleration to what the motor can do. Above `switch_speed` its power is constant."""
    highest = car.max_acceleration * car.switch_speed / max(speed, car.switch_speed)
    return min(max(acceleration, -car.max_acceleration), highest)
