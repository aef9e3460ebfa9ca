"""Open-loop predictions: the car file's servo and speed loop, and the bundle's own dynamics."""

from collections.abc import Mapping

import numpy as np

from runtime.model import Model

from .windows import AHEAD, DELAYED, DT, FINE, WARM, Windows

Values = Mapping[str, float]  # the entries of a car file, which a fit may take out of their ranges
PART = DT / FINE


def _delayed(commands: np.ndarray, delay: float) -> np.ndarray:
    """(parts, windows), from step -WARM on."""
    whole, share = divmod(FINE * DELAYED - min(max(delay / PART, 1e-6), FINE * DELAYED), 1)
    early, late = (commands[:, int(whole) + i :][:, : FINE * (WARM + AHEAD)] for i in (0, 1))
    return np.ascontiguousarray((early + share * (late - early)).T)


def _wheels(car: Values, windows: Windows) -> np.ndarray:
    """(WARM + AHEAD + 1, windows) of their angle."""
    aims = car["steering_gain"] * _delayed(windows.command[..., 1], car["delay"])
    aims += car["steering_trim"]
    pull = PART / (PART + car["steering_lag"])
    most = car["max_steering_rate"] * PART
    low = car["min_steering"]
    high = car["max_steering"]
    lagged = aims[0].copy()
    found = np.empty((len(aims) + 1, aims.shape[1]), np.float32)
    found[0] = lagged.clip(low, high)
    for before, after, aim in zip(found, found[1:], aims, strict=False):
        lagged += pull * (aim - lagged)
        reach = np.minimum(np.maximum(lagged, low), high)
        np.minimum(np.maximum(reach, before - most), before + most, out=after)
    return found[::FINE]


def speeds(car: Values, windows: Windows) -> np.ndarray:
    """(windows, AHEAD + 1), from the commands. `motor_factor` is the speed over its command."""
    aims = car.get("motor_factor", 1.0) * _delayed(windows.command[..., 0], car["delay"])
    speed = car["speed_scale"] * windows.speed[:, WARM]
    most = car["max_acceleration"]
    found = [speed]
    for aim in aims[FINE * WARM :]:
        gain = np.where(aim > speed, car["speed_gain_up"], car["speed_gain_down"])
        speed = speed + PART * (gain * (aim - speed)).clip(-most, most)
        found.append(speed)
    return np.array(found[::FINE]).T


def poses(model: Model, car: Values, windows: Windows, commanded: bool = False) -> np.ndarray:
    """Like `windows.pose`. The speed is measured, or follows the `commanded` one."""
    wheels = _wheels(car, windows)
    speed = car["speed_scale"] * windows.speed.T
    if commanded:
        speed[WARM:] = speeds(car, windows).T
    batch = model.batch(len(windows.time))
    offset = car["sensor_offset"]
    for index, name in enumerate(model.bundle.names("parameters")):
        if name in car:
            batch.inputs.parameters[:, index] = car[name]
    # With a reference of zeros the path is straight, and the first three states are x, y and yaw.
    state = batch.inputs.state
    names = model.bundle.names("states")
    batch.dt[:] = DT
    forward = names.index("speed")
    steering = names.index("steering_angle")
    batch.inputs.low[:] = -np.inf
    batch.inputs.high[:] = np.inf
    controls = np.stack([np.diff(speed, axis=0), np.diff(wheels, axis=0)], axis=-1) / DT
    found = np.zeros((len(state), AHEAD + 1, 3))
    for step, control in enumerate(controls):
        if step == WARM:
            state[:, :3] = 0
        state[:, forward], state[:, steering], batch.control[:] = speed[step], wheels[step], control
        batch.predict()
        state[:] = batch.next_state
        found[:, max(step + 1 - WARM, 0)] = state[:, :3] * (step >= WARM)
    # From the centre of gravity to the sensor, whose heading may be a little off the car's.
    place = found[..., 0] + 1j * found[..., 1] + offset * (np.exp(1j * found[..., 2]) - 1)
    start = windows.pose[:, :1, 2]
    place *= np.exp(1j * (start - car.get("yaw_bias", 0.0)))
    return np.nan_to_num(np.stack([place.real, place.imag, start + found[..., 2]], axis=-1))
