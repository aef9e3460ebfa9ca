"""Hold a MuJoCo model to what `Robot` covers: a fixed-base tree of hinges and slides, with motors.

Whatever else would exert a force is refused, so that the dynamics never differ from the file's
without a word.
"""

import mujoco
import numpy as np

from train.errors import TrainError

Disable = mujoco.mjtDisableBit
Kind = mujoco.mjtObj


def restrict(model: mujoco.MjModel) -> list[str]:
    """Refuse what is not covered, and switch contacts off. Returns notes on what was left out."""
    _apply_flags(model)
    _check_joints(model)
    _check_couplings(model)
    _check_actuators(model)
    _check_other_forces(model)
    notes = _check_contacts(model)
    model.opt.disableflags |= int(Disable.mjDSBL_CONTACT)
    return notes


def _label(model: mujoco.MjModel, kind: mujoco.mjtObj, index: int | np.integer) -> str:
    name = mujoco.mj_id2name(model, kind, index)
    return f"'{name}'" if name else f"number {index + 1}"


def _disabled(model: mujoco.MjModel, flag: mujoco.mjtDisableBit) -> bool:
    return bool(model.opt.disableflags & int(flag))


def _apply_flags(model: mujoco.MjModel) -> None:
    """Zero the numbers that the file's flags switch off, so that no reader needs the flags."""
    constraints = [model.dof_frictionloss, model.jnt_limited, model.eq_active0]
    switched_off = {
        Disable.mjDSBL_GRAVITY: [model.opt.gravity],
        Disable.mjDSBL_SPRING: [model.jnt_stiffness],
        Disable.mjDSBL_DAMPER: [model.dof_damping],
        Disable.mjDSBL_FRICTIONLOSS: [model.dof_frictionloss],
        Disable.mjDSBL_LIMIT: [model.jnt_limited],
        Disable.mjDSBL_EQUALITY: [model.eq_active0],
        Disable.mjDSBL_CONSTRAINT: constraints,
    }
    for flag, arrays in switched_off.items():
        if _disabled(model, flag):
            for array in arrays:
                array[:] = 0


def _check_joints(model: mujoco.MjModel) -> None:
    if model.nflex:
        flex = _label(model, Kind.mjOBJ_FLEX, 0)
        raise TrainError(f"flex {flex} is deformable, and only rigid bodies are supported")
    if model.njnt == 0:
        raise TrainError("it has no joint that moves")
    for index in range(model.njnt):
        joint = _label(model, Kind.mjOBJ_JOINT, index)
        body = _label(model, Kind.mjOBJ_BODY, model.jnt_bodyid[index])
        if model.jnt_type[index] == mujoco.mjtJoint.mjJNT_FREE:
            raise TrainError(
                f"joint {joint} of body {body} is a free joint, and only robots with a fixed base "
                "are supported. Remove the joint to fix the body in place"
            )
        if model.jnt_type[index] == mujoco.mjtJoint.mjJNT_BALL:
            raise TrainError(
                f"joint {joint} of body {body} is a ball joint, which is not supported. "
                "Replace it with three hinges"
            )
        nonlinear = (
            model.jnt_stiffnesspoly[index].any()
            or model.dof_dampingpoly[index].any()
            or model.jnt_plasticadr[index] >= 0
        )
        if nonlinear:
            raise TrainError(
                f"joint {joint} has a nonlinear spring or damper, which is not supported"
            )


def _check_couplings(model: mujoco.MjModel) -> None:
    for index in np.flatnonzero(model.eq_active0):
        raise TrainError(
            f"equality {_label(model, Kind.mjOBJ_EQUALITY, index)} closes a loop or couples "
            "joints, and only trees of independent joints are supported"
        )
    effects = {
        "a limit": model.tendon_limited,
        "stiffness": np.c_[model.tendon_stiffness, model.tendon_stiffnesspoly],
        "damping": np.c_[model.tendon_damping, model.tendon_dampingpoly],
        "friction": model.tendon_frictionloss,
        "armature": model.tendon_armature,
    }
    for effect, values in effects.items():
        for index in np.nonzero(values)[0]:
            raise TrainError(
                f"tendon {_label(model, Kind.mjOBJ_TENDON, index)} has {effect}, and tendons that "
                "exert a force are not supported"
            )


def _check_actuators(model: mujoco.MjModel) -> None:
    on_joint = (int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT))
    for index in range(model.nactuator):
        group = int(model.actuator_group[index])
        is_servo = model.actuator_biastype[index] != mujoco.mjtBias.mjBIAS_NONE
        has_gain = (
            model.actuator_gaintype[index] != mujoco.mjtGain.mjGAIN_FIXED
            or model.actuator_gainprm[index, 0] != 1
        )
        faults = {
            "acts on a tendon, site or body": model.actuator_trntype[index] not in on_joint,
            "has activation dynamics": model.actuator_dyntype[index] != mujoco.mjtDyn.mjDYN_NONE,
            "is a position or velocity servo": is_servo and model.actuator_biasprm[index].any(),
            "has a gain other than its gear": has_gain,
            "has a gear of 0": model.actuator_gear[index, 0] == 0,
            "has a delay, which belongs in the problem's Feedback": model.actuator_delay[index],
            "has armature or damping, which belong on its joint": (
                model.actuator_armature[index]
                or model.actuator_damping[index]
                or model.actuator_dampingpoly[index].any()
            ),
            "is disabled": _disabled(model, Disable.mjDSBL_ACTUATION)
            or (group >= 0 and model.opt.disableactuator >> group & 1),
        }
        for fault, found in faults.items():
            if found:
                raise TrainError(
                    f"actuator {_label(model, Kind.mjOBJ_ACTUATOR, index)} {fault}. Only a <motor> "
                    "on a joint is supported. Without actuators, each joint gets a torque"
                )


def _check_other_forces(model: mujoco.MjModel) -> None:
    if model.nplugin:
        plugin = _label(model, Kind.mjOBJ_PLUGIN, 0)
        raise TrainError(f"it uses plugin {plugin}, and plugins are not supported")
    compensated = (model.body_gravcomp * model.body_mass != 0) & (model.body_weldid != 0)
    if compensated.any() and model.opt.gravity.any():
        body = _label(model, Kind.mjOBJ_BODY, int(compensated.argmax()))
        raise TrainError(
            f"body {body} has gravcomp, which is not supported. Remove it, or set gravity to zero "
            "if the whole robot is compensated"
        )
    if model.opt.density or model.opt.viscosity:
        raise TrainError(
            "its <option> gives a density or viscosity, and fluid forces are not supported"
        )


def _check_contacts(model: mujoco.MjModel) -> list[str]:
    """Contacts may be left out of a robot that its motors hold up, and of no other."""
    if _disabled(model, Disable.mjDSBL_CONTACT) or _disabled(model, Disable.mjDSBL_CONSTRAINT):
        return []
    driven = model.actuator_trnid[:, 0] if model.nactuator else np.arange(model.njnt)
    geom_trees = model.body_treeid[model.geom_bodyid]  # -1 for what is fixed to the world
    for joint in range(model.njnt):
        # A walker's trunk and a pushed object hang from the world by slides without motors.
        above = model.dof_parentid[joint]
        while above >= 0 and above not in driven:
            above = model.dof_parentid[above]
        slides = model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_SLIDE
        loose = slides and joint not in driven and above < 0 and not model.jnt_stiffness[joint]
        own = geom_trees == model.dof_treeid[joint]
        if loose and _can_touch(model, own, ~own):
            raise TrainError(
                f"body {_label(model, Kind.mjOBJ_BODY, model.jnt_bodyid[joint])} slides on joint "
                f"{_label(model, Kind.mjOBJ_JOINT, joint)} without a motor, so it seems to rely "
                "on contacts, which are not supported. If it does not, add "
                '<option><flag contact="disable"/></option>'
            )
    if _can_touch(model, geom_trees >= 0, np.ones(model.ngeom, bool)):
        return ["contacts are left out: the robot passes through itself and its surroundings"]
    return []


def _can_touch(model: mujoco.MjModel, these: np.ndarray, those: np.ndarray) -> bool:
    """Whether MuJoCo would test a geom of one mask against a geom of the other."""
    for first, second in ((these, those), (those, these)):
        types = np.bitwise_or.reduce(model.geom_contype[first])
        affinities = np.bitwise_or.reduce(model.geom_conaffinity[second])
        if types & affinities or (first[model.pair_geom1] & second[model.pair_geom2]).any():
            return True
    return False
