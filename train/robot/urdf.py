"""What MuJoCo's parser misses in a URDF file, or would stumble over."""

import math
from xml.etree.ElementTree import Element, SubElement

from train.errors import TrainError

# These configure ROS and Gazebo, and say nothing of the rigid bodies.
OTHER_TOOLS_TAGS = ("gazebo", "transmission", "ros2_control")


def prepare(robot: Element) -> list[str]:
    """Make the `<robot>` element fit for MuJoCo, in place. Returns notes on what was left out."""
    notes = []
    if robot.find("transmission") is not None:
        notes.append("transmissions are left out: each control is the torque or force at its joint")
    for joint in robot.findall("gazebo/joint[child]"):
        raise TrainError(
            f"the Gazebo joint '{joint.get('name')}' closes a loop, and only trees are supported"
        )
    robot[:] = [child for child in robot if child.tag not in OTHER_TOOLS_TAGS]

    for joint in _moving_joints(robot):
        mimic = joint.find("mimic")
        if mimic is not None:
            raise TrainError(
                f"joint '{joint.get('name')}' mimics '{mimic.get('joint')}', and coupled joints "
                'are not supported. Give it type="fixed", or remove its <mimic>'
            )
        for limit in joint.findall("limit"):
            if _limit(joint, "effort") is None:
                limit.attrib.pop("effort", None)

    # CAD exporters write an empty shape for a link that is only a frame.
    for link in robot.findall("link"):
        link[:] = [part for part in link if not _is_empty_shape(part)]

    links = {link.get("name") for link in robot.findall("link")}
    parents = {parent.get("link") for parent in robot.findall("joint/parent")}
    if "world" in parents - links:
        robot.insert(0, Element("link", name="world"))
    for joint in robot.findall("joint"):
        for end in [*joint.findall("parent"), *joint.findall("child")]:
            if end.get("link") not in {*links, "world"}:
                raise TrainError(
                    f"joint '{joint.get('name')}' names the link '{end.get('link')}', "
                    "which the file does not declare"
                )
    _refuse_loops(robot)

    # Fusing would lose the names of the links behind fixed joints, such as a tool's.
    compiler = _child(_child(robot, "mujoco"), "compiler")
    compiler.set("fusestatic", "false")
    return notes


def speed_limits(robot: Element) -> dict[str, float]:
    """Each joint's `velocity`, in rad/s or m/s, by its name. Joints without one are left out."""
    limits = {joint.get("name", ""): _limit(joint, "velocity") for joint in _moving_joints(robot)}
    return {name: limit for name, limit in limits.items() if limit is not None}


def _moving_joints(robot: Element) -> list[Element]:
    return [joint for joint in robot.findall("joint") if joint.get("type") != "fixed"]


def _is_empty_shape(part: Element) -> bool:
    shape = part.find("geometry/*")
    is_empty = shape is None or (shape.tag == "mesh" and not shape.get("filename"))
    return part.tag in ("visual", "collision") and is_empty


def _limit(joint: Element, name: str) -> float | None:
    """A joint's effort or velocity. Exporters write 0 or -1 where there is none."""
    limit = joint.find("limit")
    text = "0" if limit is None else limit.get(name, "0")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise TrainError(f"the {name} of joint '{joint.get('name')}' is not a number: '{text}'")
    return value if 0 < value < math.inf else None


def _refuse_loops(robot: Element) -> None:
    parent_joints: dict[str | None, str | None] = {}
    for joint in robot.findall("joint"):
        for child in joint.findall("child"):
            link = child.get("link")
            if link in parent_joints:
                raise TrainError(
                    f"link '{link}' is the child of both '{parent_joints[link]}' and "
                    f"'{joint.get('name')}'. That closes a loop, and only trees are supported"
                )
            parent_joints[link] = joint.get("name")


def _child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    return SubElement(parent, tag) if found is None else found
