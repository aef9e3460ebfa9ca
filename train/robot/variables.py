"""A robot's states and controls, with the limits that its file gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..errors import TrainError
from ..problem import Variable
from .robot_file import RobotFile
from .tree import SLIDE

EffortLimits = float | Sequence[float] | Mapping[str, float] | None


@dataclass(frozen=True)
class RobotControl(Variable):
    """A control that knows its robot, so that training and the simulator can find that."""

    robot: Any = field(default=None, repr=False, compare=False)


class Motor(NamedTuple):
    """One control."""

    name: str
    unit: str
    joint: int
    gear: float  # the joint's force for one unit of the control
    low: float  # may be infinite
    high: float


def joint_names(model: Any) -> list[str]:
    return [model.joint(joint).name or f"joint_{joint}" for joint in range(model.njnt)]


def joint_states(file: RobotFile) -> list[Variable]:
    """Return every joint's position, and then every velocity."""
    model = file.model
    positions = []
    velocities = []
    for joint, name in enumerate(joint_names(model)):
        unit = "m" if model.jnt_type[joint] == SLIDE else "rad"
        low, high = model.jnt_range[joint] if model.jnt_limited[joint] else (-math.inf, math.inf)
        positions.append(Variable(name, unit, float(low), float(high)))
        top_speed = file.speed_limits.get(name, math.inf)
        velocities.append(Variable(f"{name}_speed", f"{unit}/s", -top_speed, top_speed))
    return positions + velocities


def _narrowed(motor: Motor, limits: np.ndarray, per_unit: float) -> Motor:
    """Return the motor, so bounded that `per_unit` times its control is within `limits`."""
    low, high = sorted(float(limit / per_unit) for limit in limits)
    return motor._replace(low=max(motor.low, low), high=min(motor.high, high))


def find_motors(model: Any) -> list[Motor]:
    """Return the file's actuators, or if it has none, a torque or a force on each joint."""
    motors = []
    for actuator in range(model.nu):
        gain = float(model.actuator_gainprm[actuator, 0])
        name = model.actuator(actuator).name or f"motor_{actuator}"
        gear = gain * float(model.actuator_gear[actuator, 0])
        if not gear:
            raise TrainError(f"the actuator {name!r} has a gear or a gain of 0, so it does nothing")
        motor = Motor(name, "", int(model.actuator_trnid[actuator, 0]), gear, -math.inf, math.inf)
        if model.actuator_ctrllimited[actuator]:
            motor = _narrowed(motor, model.actuator_ctrlrange[actuator], 1.0)
        if model.actuator_forcelimited[actuator]:
            motor = _narrowed(motor, model.actuator_forcerange[actuator], gain)
        motors.append(motor)
    for joint, name in enumerate(joint_names(model)) if not motors else ():
        kind, unit = ("force", "N") if model.jnt_type[joint] == SLIDE else ("torque", "N m")
        motors.append(Motor(f"{name}_{kind}", unit, joint, 1.0, -math.inf, math.inf))

    # An actuator is often named after its joint, and every variable needs a name of its own.
    taken = set(joint_names(model))
    joints = [motor.joint for motor in motors]
    for index, motor in enumerate(motors):
        if model.jnt_actfrclimited[motor.joint]:  # motors on one joint get equal parts of its limit
            sharing = joints.count(motor.joint)
            motor = _narrowed(motor, model.jnt_actfrcrange[motor.joint], sharing * motor.gear)
        motors[index] = motor._replace(name=f"{motor.name}_motor") if motor.name in taken else motor
    return motors


def with_effort_limits(motors: list[Motor], limits: EffortLimits, joints: list[str]) -> list[Motor]:
    """Return the motors with the user's limits, each on a joint's force, in place of the file's."""
    if limits is None:
        return motors
    if isinstance(limits, Real):
        limits = [float(limits)] * len(joints)
    if not isinstance(limits, Mapping):
        given = np.ravel(limits).tolist()
        if len(given) != len(joints):
            raise TrainError(f"effort_limits has {len(given)} entries, for {len(joints)} joints")
        limits = dict(zip(joints, given, strict=True))
    for name, limit in limits.items():
        if name not in joints:
            raise TrainError(
                f"effort_limits: no joint is named {name!r}. Known: {', '.join(joints)}"
            )
        if not isinstance(limit, Real) or not 0 < float(limit) < math.inf:
            raise TrainError(f"effort_limits: {name!r} needs a number above 0, not {limit!r}")
    limited = []
    for motor in motors:
        if joints[motor.joint] in limits:
            high = float(limits[joints[motor.joint]]) / abs(motor.gear)
            motor = motor._replace(low=-high, high=high)
        limited.append(motor)
    return limited
