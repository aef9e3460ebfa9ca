"""Read a URDF or MJCF file into a MuJoCo model. MuJoCo is imported only when a file is read."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from train.errors import TrainError
from train.robot import urdf
from train.robot.xml_tree import XmlTree

if TYPE_CHECKING:
    import mujoco


class RobotFile(NamedTuple):
    """A fixed-base tree of hinges and slides, whose actuators, if any, are motors on joints."""

    path: Path
    model: mujoco.MjModel  # with contacts disabled
    speed_limits: dict[str, float]  # rad/s or m/s, by joint name. Only URDF has them
    notes: list[str]  # what was left out or guessed


def read_robot_file(path: str | Path) -> RobotFile:
    """Read a URDF or MJCF file, or raise a `TrainError` that says why it cannot be used."""
    try:
        import mujoco  # noqa: F401
    except ModuleNotFoundError:
        raise TrainError(
            "reading a robot file needs MuJoCo. Add the extra: pip install '.[robot]' in the "
            "project's folder"
        ) from None
    except (ImportError, RuntimeError, AttributeError) as error:  # from its OpenGL libraries
        raise TrainError(f"MuJoCo does not load ({error}). Try MUJOCO_GL=disable") from None
    try:
        return _read(Path(path).expanduser().resolve())
    except TrainError as error:
        raise TrainError(f"{path}: {error}") from None
    except OSError as error:
        raise TrainError(f"{path}: {error.strerror}") from None


def _read(path: Path) -> RobotFile:
    from train.robot.scope import restrict

    tree = XmlTree(path)
    if tree.root.tag not in ("robot", "mujoco"):
        raise TrainError(
            f"its top element is <{tree.root.tag}>, where URDF has <robot> and MJCF has <mujoco>"
        )
    is_urdf = tree.root.tag == "robot"
    _refuse_xacro(tree.root)
    notes = urdf.prepare(tree.root) if is_urdf else []
    speed_limits = urdf.speed_limits(tree.root) if is_urdf else {}
    model = _compile(tree, notes)
    notes += restrict(model)
    return RobotFile(path, model, speed_limits, list(dict.fromkeys(notes)))


def _refuse_xacro(root: ElementTree.Element) -> None:
    for element in root.iter():
        # A path may keep a "$(find ...)" and do no harm. At worst, one more mesh is missing.
        macros = [
            value for value in element.attrib.values() if re.search(r"\$(\{|\((?!find ))", value)
        ]
        if element.tag.startswith("xacro:") or macros:
            found = f"'{macros[0]}' in <{element.tag}>" if macros else f"<{element.tag}>"
            raise TrainError(
                f"it is a xacro template, since it has {found}. Expand it first: "
                "xacro robot.urdf.xacro > robot.urdf"
            )


def _compile(tree: XmlTree, notes: list[str]) -> mujoco.MjModel:
    """Let MuJoCo parse the tree. Its warnings, and what was left out, are added to `notes`."""
    import mujoco

    from train.robot.assets import gives_inertia, moves, resolve_assets

    folders = [file.parent for file in tree.files]
    for attached in tree.root.findall("asset/model[@file]"):
        file = folders[0] / attached.attrib["file"]
        attached.set("file", str(file))
        folders.append(file.parent)

    # MuJoCo's own handler would print, and leave a log file in the working folder.
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(notes.append)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            spec = mujoco.MjSpec.from_string(ElementTree.tostring(tree.root, encoding="unicode"))
            spec.compiler.fusestatic = False
            for body in spec.bodies:
                body.simple = False  # or MuJoCo assumes that no payload will move its centre
            notes += resolve_assets(spec, folders)
            if tree.root.tag == "robot":
                notes += [
                    f"link '{geom.parent.name}' has no <inertial>, so its collision shapes are "
                    "taken to be as dense as water"
                    for geom in spec.geoms
                    if moves(geom.parent) and gives_inertia(geom)
                ]
            model = spec.compile()
    except TrainError:
        raise
    except (ValueError, mujoco.FatalError) as error:
        raise TrainError(_explain(str(error))) from None
    finally:
        mujoco.set_mju_user_warning(handler)
    notes += [str(warning.message) for warning in caught]
    return model


def _explain(message: str) -> str:
    """MuJoCo's message on one line. Its line numbers are not the user's, so they are removed."""
    message = re.sub(r",? (id -?\d+|line \d+)", "", message)
    message = re.sub(r"^(XML )?Error: ", "", message.strip())
    named = re.search(r"Element name '(.*)'", message)
    if named and "mass and inertia of moving bodies" in message:
        return f"link '{named[1]}' moves, but has no mass or no inertia. Give it an <inertial>"
    return "MuJoCo cannot read it: " + "; ".join(filter(None, message.splitlines()))
