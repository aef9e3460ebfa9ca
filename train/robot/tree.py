"""A robot as a tree of links, each on one joint, taken from MuJoCo's model of its file.

Each link's frame lies at its joint, with the joint's axis as its z axis. A body with no joint is
merged into the link that carries it, and a body with several gets a massless link for each of the
earlier ones. Spatial vectors are Featherstone's: the angular part, and then the linear part.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

WORLD = -1  # in place of a link's index
SLIDE = 2  # MuJoCo's number for a sliding joint
# A file's right angles are rounded. Making them exact lets export drop the terms that are zero.
ROUNDING = 2e-6


class Frame(NamedTuple):
    """A frame that is fixed to a link."""

    link: int
    pose: np.ndarray  # (4, 4) homogeneous, in the link's frame


class Link(NamedTuple):
    """One joint, and all that it moves rigidly."""

    parent: int
    placement: np.ndarray  # (4, 4): its frame in its parent's, with the joint at its reference
    is_slide: bool
    inertia: np.ndarray  # (6, 6) spatial, about its frame's origin


class Tree(NamedTuple):
    links: list[Link]  # in the order of MuJoCo's joints, so each comes after its parent
    bodies: list[Frame]  # by MuJoCo's number
    sites: list[Frame]


def cross_matrix(vector: np.ndarray) -> np.ndarray:
    """Return the matrix that takes the cross product with `vector`."""
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def spatial_inertia(mass: float, centre: np.ndarray, rotational: np.ndarray) -> np.ndarray:
    """Return the (6, 6) inertia about the origin, given the (3, 3) one about the centre of mass."""
    lever = cross_matrix(centre)
    about_origin = rotational + mass * lever @ lever.T
    return np.block([[about_origin, mass * lever], [mass * lever.T, mass * np.eye(3)]])


def _pose(position: np.ndarray, quaternion: np.ndarray) -> np.ndarray:
    w, x, y, z = quaternion
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_quat([x, y, z, w]).as_matrix()
    pose[:3, 3] = position
    return pose


def _joint_pose(anchor: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return a frame at `anchor` whose z axis is `axis`, and is the body's own where it can be."""
    across = np.eye(3)[np.abs(axis).argmin()]
    x_axis = across - axis * (axis @ across)
    x_axis /= np.linalg.norm(x_axis)
    pose = np.eye(4)
    pose[:3] = np.column_stack([x_axis, np.cross(axis, x_axis), axis, anchor])
    return pose


def _without_rounding(pose: np.ndarray) -> np.ndarray:
    rotation = pose[:3, :3]
    whole = rotation.round()
    exact = np.where(np.abs(pose) < ROUNDING**2, 0.0, pose)
    exact[:3, :3] = np.where(np.abs(rotation - whole) < ROUNDING, whole, rotation)
    return exact


def build_tree(model: Any) -> Tree:
    """Return the tree of a `mujoco.MjModel` that has only hinges and slides."""
    links: list[Link] = []
    bodies = [Frame(WORLD, np.eye(4))]
    for body in range(1, model.nbody):
        link, pose = bodies[model.body_parentid[body]]
        pose = _without_rounding(pose @ _pose(model.body_pos[body], model.body_quat[body]))
        first_joint = model.body_jntadr[body]
        for joint in range(first_joint, first_joint + model.body_jntnum[body]):
            in_body = _joint_pose(model.jnt_pos[joint], model.jnt_axis[joint])
            placement = _without_rounding(pose @ in_body)
            links.append(Link(link, placement, model.jnt_type[joint] == SLIDE, np.zeros((6, 6))))
            link = joint
            pose = np.linalg.inv(in_body)
        bodies.append(Frame(link, pose))

        if link != WORLD:
            principal = pose @ _pose(model.body_ipos[body], model.body_iquat[body])
            principal = _without_rounding(principal)
            axes = principal[:3, :3]
            rotational = axes * model.body_inertia[body] @ axes.T
            links[link].inertia[:] += spatial_inertia(
                model.body_mass[body], principal[:3, 3], rotational
            )

    sites = []
    for site in range(model.nsite):
        link, pose = bodies[model.site_bodyid[site]]
        sites.append(Frame(link, pose @ _pose(model.site_pos[site], model.site_quat[site])))
    return Tree(links, bodies, sites)
