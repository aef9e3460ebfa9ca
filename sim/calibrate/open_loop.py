"""Predict a car's motion in each window from its commands, with no feedback from the poses.

The delay, the steering servo and the speed loop are simulated here, as the car file describes
them. The chassis and the tyres are the bundle's own dynamics.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

from collections.abc import Mapping

import numpy as np

from runtime.model import Model

from .windows import (
    DT,
    HORIZON_STEPS,
    MAX_DELAY_STEPS,
    SUBSTEP_DT,
    SUBSTEPS,
    WARMUP_STEPS,
    Windows,
)

# The entries of a car file, and optionally those of `fitting.hardware_faults`. It is not a `Car`,
# since a fit may try values that are outside a car file's ranges.
CarValues = Mapping[str, float]

_MIN_DELAY = 1e-6  # substeps. It keeps the interpolation from reading past the last command.


def _delayed(commands: np.ndarray, delay: float) -> np.ndarray:
    """Delay one entry of `Windows.command` by `delay` seconds, interpolating between substeps.

    The result has shape (substeps, windows), and starts at step -WARMUP_STEPS.
    """
    max_delay = SUBSTEPS * MAX_DELAY_STEPS
    delay_in_substeps = min(max(delay / SUBSTEP_DT, _MIN_DELAY), max_delay)
    whole, fraction = divmod(max_delay - delay_in_substeps, 1)
    first = int(whole)
    length = SUBSTEPS * (WARMUP_STEPS + HORIZON_STEPS)
    earlier = commands[:, first : first + length]
    later = commands[:, first + 1 : first + 1 + length]
    return np.ascontiguousarray((earlier + fraction * (later - earlier)).T)


def _steering_angles(car: CarValues, windows: Windows) -> np.ndarray:
    """Return the front wheels' angle, with shape (WARMUP_STEPS + HORIZON_STEPS + 1, windows).

    The servo's target is gain * delayed command + trim. The angle follows it through a first-order
    lag, and then the limits on the angle and on its rate.
    """
    targets = car["steering_gain"] * _delayed(windows.command[..., 1], car["delay"])
    targets += car["steering_trim"]
    lag_factor = SUBSTEP_DT / (SUBSTEP_DT + car["steering_lag"])
    max_change = car["max_steering_rate"] * SUBSTEP_DT
    low = car["min_steering"]
    high = car["max_steering"]
    lagged = targets[0].copy()
    angles = np.empty((len(targets) + 1, windows.size), np.float32)
    angles[0] = lagged.clip(low, high)
    for angle, next_angle, target in zip(angles, angles[1:], targets, strict=False):
        lagged += lag_factor * (target - lagged)
        within_lock = np.minimum(np.maximum(lagged, low), high)
        np.minimum(np.maximum(within_lock, angle - max_change), angle + max_change, out=next_angle)
    return angles[::SUBSTEPS]


def predict_speeds(car: CarValues, windows: Windows) -> np.ndarray:
    """Return the speeds that the commands lead to, with shape (windows, HORIZON_STEPS + 1).

    From the measured speed at step 0, within the limit on acceleration:

        d speed / dt = gain * (motor_factor * delayed command - speed)

    The gain is `speed_gain_up` or `speed_gain_down`.
    """
    targets = car.get("motor_factor", 1.0) * _delayed(windows.command[..., 0], car["delay"])
    speed = car["speed_scale"] * windows.speed[:, WARMUP_STEPS]
    limit = car["max_acceleration"]
    speeds = [speed]
    for target in targets[SUBSTEPS * WARMUP_STEPS :]:
        gain = np.where(target > speed, car["speed_gain_up"], car["speed_gain_down"])
        acceleration = (gain * (target - speed)).clip(-limit, limit)
        speed = speed + SUBSTEP_DT * acceleration
        speeds.append(speed)
    return np.array(speeds[::SUBSTEPS]).T


def predict_poses(
    model: Model, car: CarValues, windows: Windows, speed_from_commands: bool = False
) -> np.ndarray:
    """Return the sensor's predicted poses, in the shape and frame of `windows.pose`.

    The car goes at the measured speed, unless `speed_from_commands` is set.
    """
    steering_angles = _steering_angles(car, windows)
    speeds = car["speed_scale"] * windows.speed.T
    if speed_from_commands:
        speeds[WARMUP_STEPS:] = predict_speeds(car, windows).T
    motion = _roll_out(model, car, speeds, steering_angles)

    # Positions are complex numbers here. They move from the centre of gravity to the sensor, and
    # turn into the map's frame. The sensor's heading may be off the car's by `yaw_bias`.
    turn = motion[..., 2]
    position = motion[..., 0] + 1j * motion[..., 1] + car["sensor_offset"] * (np.exp(1j * turn) - 1)
    start_yaw = windows.pose[:, :1, 2]
    position *= np.exp(1j * (start_yaw - car.get("yaw_bias", 0.0)))
    return np.nan_to_num(np.stack([position.real, position.imag, start_yaw + turn], axis=-1))


def _roll_out(
    model: Model, car: CarValues, speeds: np.ndarray, steering_angles: np.ndarray
) -> np.ndarray:
    """Run the bundle's dynamics with the speed and the steering angle imposed at every step.

    Both have shape (WARMUP_STEPS + HORIZON_STEPS + 1, windows). The result is x, y and yaw of the
    centre of gravity, in the car's frame at step 0, with shape (windows, HORIZON_STEPS + 1, 3).
    """
    window_count = speeds.shape[1]
    batch = model.batch(window_count)
    for index, name in enumerate(model.bundle.names("parameters")):
        if name in car:
            batch.inputs.parameters[:, index] = car[name]
    batch.dt[:] = DT
    batch.inputs.low[:] = -np.inf
    batch.inputs.high[:] = np.inf

    # With a reference of zeros the path is straight, and the first three states are x, y and yaw.
    state = batch.inputs.state
    state_names = model.bundle.names("states")
    speed_index = state_names.index("speed")
    steering_index = state_names.index("steering_angle")
    controls = np.stack([np.diff(speeds, axis=0), np.diff(steering_angles, axis=0)], axis=-1) / DT
    poses = np.zeros((window_count, HORIZON_STEPS + 1, 3))
    for step, control in enumerate(controls):
        if step == WARMUP_STEPS:
            state[:, :3] = 0
        state[:, speed_index] = speeds[step]
        state[:, steering_index] = steering_angles[step]
        batch.control[:] = control
        batch.predict()
        state[:] = batch.next_state
        if step >= WARMUP_STEPS:
            poses[:, step + 1 - WARMUP_STEPS] = state[:, :3]
    return poses
