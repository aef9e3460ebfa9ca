"""Record a robot's first episodes as an animated GIF. A child process runs this module to draw."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import mujoco
import numpy as np

from ..video import FRAME_MS, HEIGHT, WIDTH, draw_in_child, save_gif

if TYPE_CHECKING:
    from train import Problem, Variable
    from train.evaluation.closed_loop import Episodes
    from train.robot.robot import Robot

MAX_EPISODES = 3
MAX_FRAMES = 300  # twelve seconds
SHOWN_GROUPS = 3  # MuJoCo draws the geoms of groups 0 to 2
CAMERA_DISTANCE = 2.9  # radii of the ball that holds the motion, which then fills the picture
FLAT = 0.5  # of a motion's length: one that is lower than this, and than it is wide, is flat
LINK_RADIUS = 0.045  # of that ball's radius
MIN_RADIUS = 0.05  # m, for a robot that hardly moves and has no size
LINK_COLOURS = ((0.95, 0.55, 0.15, 1), (0.8, 0.82, 0.85, 1))  # in turn along the robot
TARGET_COLOUR = (0.2, 0.9, 0.3, 0.6)
FLOOR_COLOUR = (0.3, 0.36, 0.44, 1)


class Limb(NamedTuple):
    """A capsule that stands in for a missing mesh. It starts at its body's origin."""

    body: int
    end_body: int
    end_offset: np.ndarray  # (3,) in the frame of `end_body`


def record(problem: "Problem", robot: "Robot", episodes: "Episodes", path: Path) -> None:
    """Write the GIF of the first episodes, one after another and in real time."""
    model = robot.file.model
    steps = len(episodes.costs)
    times = np.arange(0, steps * problem.dt, FRAME_MS / 1000)[:MAX_FRAMES]
    shown = np.minimum(np.rint(times / problem.dt).astype(int), steps - 1)

    def frames(values: np.ndarray) -> np.ndarray:
        return np.concatenate(values[shown, :MAX_EPISODES].swapaxes(0, 1))[:MAX_FRAMES]

    poses = frames(episodes.states)[:, : model.nq]
    targets = frames(episodes.references)[:, _target_columns(problem.references)]
    finite = np.isfinite(poses).all(1)  # an episode may have diverged
    with tempfile.TemporaryDirectory() as folder:
        mujoco.mj_saveModel(model, str(Path(folder, "model.mjb")))
        np.savez(Path(folder, "frames.npz"), poses=poses[finite], targets=targets[finite])
        draw_in_child(__name__, [folder], path)


def _target_columns(references: Sequence["Variable"]) -> list[int]:
    """Return the first three references that are a point, such as `goal_x`, `goal_y`, `goal_z`."""
    names = [variable.name for variable in references]
    for name in names:
        point = [name[:-1] + axis for axis in "xyz"]
        if set(point) <= set(names) and references[names.index(point[0])].unit == "m":
            return [names.index(one) for one in point]
    return []


def _limb_end(data: mujoco.MjData, limb: Limb) -> np.ndarray:
    return data.xpos[limb.end_body] + data.xmat[limb.end_body].reshape(3, 3) @ limb.end_offset


def _visible_geoms(model: mujoco.MjModel) -> np.ndarray:
    return (model.geom_group < SHOWN_GROUPS) & (model.geom_rgba[:, 3] > 0)


def bare_limbs(model: mujoco.MjModel) -> list[Limb]:
    """Return the stretches of the robot that no shape of their own body covers."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    limbs = []
    for body in range(1, model.nbody):
        children = np.flatnonzero(model.body_parentid == body).tolist()
        sites = model.site_pos[model.site_bodyid == body]
        stretches = [Limb(body, child, np.zeros(3)) for child in children]
        stretches += [Limb(body, body, site) for site in sites]
        if not (model.body_pos[children].any() or sites.any()):
            # The centre of mass shows where a link points, if nothing farther out does.
            stretches.append(Limb(body, body, model.body_ipos[body]))
        own = _visible_geoms(model) & (model.geom_bodyid == body)
        for limb in stretches:
            middle = (data.xpos[body] + _limb_end(data, limb)) / 2
            distances = np.linalg.norm(data.geom_xpos[own] - middle, axis=1)
            if not (distances <= model.geom_rbound[own]).any():
                limbs.append(limb)
    return limbs


def _extent(model: mujoco.MjModel, poses: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the (2, 3) corners of the box that holds the robot's motion and its targets."""
    data = mujoco.MjData(model)
    moving = _visible_geoms(model) & (model.body_weldid[model.geom_bodyid] > 0)
    radii = model.geom_rbound[moving, None]
    points = [targets.reshape(-1, 3)]
    for pose in poses:
        data.qpos[:] = pose
        mujoco.mj_kinematics(model, data)
        centres = data.geom_xpos[moving]
        points.append(np.vstack([data.xpos[1:], data.xipos[1:], data.site_xpos]))
        points += [centres - radii, centres + radii]
    stacked = np.vstack(points)
    return np.array([stacked.min(0), stacked.max(0)])


def _camera(corners: np.ndarray, radius: float) -> mujoco.MjvCamera:
    """Return a camera that sees the whole box, and faces a planar motion."""
    size = corners[1] - corners[0]
    camera = mujoco.MjvCamera()
    camera.lookat[:] = corners.mean(0)
    camera.distance = CAMERA_DISTANCE * radius
    camera.azimuth = 160 if size[0] < size[1] else 110  # degrees, a little off the thinner axis
    is_flat = size[2] < min(size[0], size[1], FLAT * size.max())
    camera.elevation = -60 if is_flat else -20  # degrees
    return camera


def _add_shape(
    scene: mujoco.MjvScene,
    kind: mujoco.mjtGeom,
    size: Sequence[float],
    position: np.ndarray,
    colour: Sequence[float],
) -> mujoco.MjvGeom:
    geom = scene.geoms[scene.ngeom]
    scene.ngeom += 1
    rgba = np.array(colour, np.float32)
    mujoco.mjv_initGeom(geom, kind, np.array(size, float), position, np.eye(3).ravel(), rgba)
    return geom


def _render(folder: Path, path: str) -> None:
    """Draw the frames and save them. This runs in the child process."""
    model = mujoco.MjModel.from_binary_path(str(folder / "model.mjb"))
    with np.load(folder / "frames.npz") as recorded:
        poses, targets = recorded["poses"], recorded["targets"].astype(float)
    corners = _extent(model, poses, targets)
    radius = max(float(np.linalg.norm(corners[1] - corners[0])) / 2, MIN_RADIUS)
    thickness = LINK_RADIUS * radius
    floor = np.array([*corners.mean(0)[:2], corners[0, 2] - thickness])
    has_floor = (model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE).any()
    camera = _camera(corners, radius)
    limbs = bare_limbs(model)
    model.vis.global_.offwidth, model.vis.global_.offheight = WIDTH, HEIGHT
    model.vis.global_.fovy = 45  # degrees, for which CAMERA_DISTANCE is chosen
    model.vis.headlight.active = 1
    model.vis.headlight.ambient[:] = 0.35
    model.stat.extent = 2 * radius  # sets the clipping planes

    shapes = mujoco.mjtGeom
    data = mujoco.MjData(model)
    frames = []
    with mujoco.Renderer(model, HEIGHT, WIDTH) as renderer:
        scene = renderer.scene
        for pose, target in zip(poses, targets, strict=True):
            data.qpos[:] = pose
            mujoco.mj_fwdPosition(model, data)
            renderer.update_scene(data, camera)
            for limb in limbs:
                start, end = data.xpos[limb.body], _limb_end(data, limb)
                colour = LINK_COLOURS[limb.body % len(LINK_COLOURS)]
                geom = _add_shape(scene, shapes.mjGEOM_SPHERE, [thickness] * 3, start, colour)
                if (start != end).any():
                    mujoco.mjv_connector(geom, shapes.mjGEOM_CAPSULE, thickness, start, end)
            if len(target):
                _add_shape(
                    scene, shapes.mjGEOM_SPHERE, [1.4 * thickness] * 3, target, TARGET_COLOUR
                )
            if not has_floor:
                _add_shape(scene, shapes.mjGEOM_PLANE, [20 * radius] * 3, floor, FLOOR_COLOUR)
            frames.append(renderer.render())
    save_gif(frames, path)


if __name__ == "__main__":
    _render(Path(sys.argv[1]), sys.argv[2])
