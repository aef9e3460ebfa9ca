"""The kinematics and dynamics of a tree of links, in batched torch that can be exported.

The algorithms are Featherstone's (Rigid Body Dynamics Algorithms, 2008), and take time in
proportion to the joints. They are written with whole 6 x 6 matrices, which keeps eager torch quick.
Most entries are constant zeros, which export folds away. `q` is each joint's displacement from its
reference position. Spatial vectors are (batch, 6, 1), each in its own link's frame.
"""

import numpy as np
import torch
from torch import Tensor

from .tree import WORLD, Frame, Link, cross_matrix

HINGE_AXIS = 2  # the entry of a spatial vector along which a hinge moves: the rotation about z
SLIDE_AXIS = 5  # likewise for a slide: the motion along z


def _pose_terms(link: Link) -> np.ndarray:
    """Return (3, 4, 4) terms T, so that the link's pose in its parent is T0 + T1 a + T2 b.

    For a hinge, a and b are the cosine and the sine of q. For a slide they are q and 0.
    """
    terms = np.zeros((3, 4, 4))
    if link.is_slide:
        terms[0] = np.eye(4)
        terms[1, 2, 3] = 1
    else:
        terms[0, 2:, 2:] = np.eye(2)
        terms[1, :2, :2] = np.eye(2)
        terms[2, :2, :2] = [[0, -1], [1, 0]]
    return link.placement @ terms


def _transform_terms(link: Link) -> np.ndarray:
    """Return such (3, 6, 6) terms of the transform of a motion from the parent's frame."""
    to_link = link.placement[:3, :3].T
    shift = -to_link @ cross_matrix(link.placement[:3, 3])
    fixed = np.block([[to_link, np.zeros((3, 3))], [shift, to_link]])
    terms = np.zeros((3, 6, 6))
    if link.is_slide:
        terms[0] = np.eye(6)
        terms[1, 3:, :3] = -cross_matrix(np.array([0, 0, 1]))
    else:
        terms[0] = np.diag([0, 0, 1] * 2)
        terms[1] = np.diag([1, 1, 0] * 2)
        terms[2] = np.kron(np.eye(2), -cross_matrix(np.array([0, 0, 1])))
    return terms @ fixed


def _cross_motion(velocity: Tensor, motion: Tensor) -> Tensor:
    """Return the rate at which a (..., 6) motion changes when it is carried at `velocity`."""
    spin, speed = velocity.chunk(2, dim=-1)
    angular, linear = motion.chunk(2, dim=-1)
    carried = spin.cross(linear, dim=-1) + speed.cross(angular, dim=-1)
    return torch.cat([spin.cross(angular, dim=-1), carried], dim=-1)


def _cross_force(velocity: Tensor, momentum: Tensor) -> Tensor:
    """Return the same for a momentum, which is the force that it takes to carry it."""
    spin, speed = velocity.chunk(2, dim=-1)
    angular, linear = momentum.chunk(2, dim=-1)
    torque = spin.cross(angular, dim=-1) + speed.cross(linear, dim=-1)
    return torch.cat([torque, spin.cross(linear, dim=-1)], dim=-1)


def _constant(values: object) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float64)


class RigidBodies:
    """One tree's constants, and the algorithms on them.

    Attributes:
        inertias: (links, 6, 6), which the dynamics take, so that a payload can be added.
    """

    def __init__(self, links: list[Link], gravity: np.ndarray) -> None:
        self.inertias = _constant([link.inertia for link in links])
        self._parents = [link.parent for link in links]
        self._is_slide = torch.tensor([bool(link.is_slide) for link in links])
        self._axes = [SLIDE_AXIS if link.is_slide else HINGE_AXIS for link in links]
        self._motions = _constant(np.eye(6)[self._axes])  # (links, 6) for a unit joint speed
        self._pose_terms = _constant([_pose_terms(link) for link in links])
        self._transform_terms = _constant([_transform_terms(link) for link in links])
        # Gravity acts on every link just as an upward acceleration of the base does.
        self._base_acceleration = _constant([0, 0, 0, *-gravity])[:, None]

    def _evaluate(self, terms: Tensor, q: Tensor) -> tuple[Tensor, ...]:
        """Return each link's (batch, n, n) matrix, given the (links, 3, n, n) terms."""
        constant, first, second = terms.to(q).unbind(1)
        cosines = torch.where(self._is_slide.to(q.device), q, q.cos())
        matrices = constant + first * cosines[..., None, None] + second * q.sin()[..., None, None]
        return matrices.unbind(1)

    def _chain(self, link: int) -> list[int]:
        """Return the links from the base to this one."""
        return [] if link == WORLD else [*self._chain(self._parents[link]), link]

    def _world_poses(self, frame: Frame, q: Tensor) -> tuple[dict[int, Tensor], Tensor]:
        """Return the (batch, 3, 4) pose of each link that carries a frame, and its position."""
        local_poses = self._evaluate(self._pose_terms, q)
        pose = torch.eye(4)[:3].to(q).expand(len(q), 3, 4)
        poses = {}
        for link in self._chain(frame.link):
            pose = pose @ local_poses[link]
            poses[link] = pose
        return poses, pose @ _constant(frame.pose[:, 3]).to(q)

    def position(self, frame: Frame, q: Tensor) -> Tensor:
        """Return the (batch, 3) position of a frame's origin in the world."""
        return self._world_poses(frame, q)[1]

    def jacobian(self, frame: Frame, q: Tensor) -> Tensor:
        """Return the (batch, 3, joints) slopes of that position."""
        poses, position = self._world_poses(frame, q)
        columns = [torch.zeros_like(position)] * len(self._parents)
        for link, pose in poses.items():
            axis = pose[..., 2]
            is_slide = self._axes[link] == SLIDE_AXIS
            columns[link] = axis if is_slide else axis.cross(position - pose[..., 3], dim=-1)
        return torch.stack(columns, dim=-1)

    def _outwards(self, transforms: tuple[Tensor, ...], base: Tensor, rates: Tensor) -> Tensor:
        """Return the (batch, links, 6, 1) motions that add the joints' `rates` to the base's."""
        own_motions = (rates[..., None] * self._motions.to(rates))[..., None].unbind(1)
        motions = {WORLD: base}
        for link, parent in enumerate(self._parents):
            motions[link] = transforms[link] @ motions[parent] + own_motions[link]
        return torch.stack([motions[link] for link in range(len(self._parents))], dim=1)

    def forces_from_rest(self, q: Tensor, acceleration: Tensor, inertias: Tensor) -> Tensor:
        """Return the joint forces M(q) a + g(q), by the recursive Newton-Euler algorithm."""
        transforms = self._evaluate(self._transform_terms, q)
        accelerations = self._outwards(transforms, self._base_acceleration.to(q), acceleration)
        forces = list((inertias @ accelerations).unbind(1))
        for link, parent in reversed(list(enumerate(self._parents))):
            if parent != WORLD:
                forces[parent] = forces[parent] + transforms[link].mT @ forces[link]
        return torch.stack(
            [one[:, axis, 0] for one, axis in zip(forces, self._axes, strict=True)], dim=-1
        )

    def accelerations(
        self, q: Tensor, v: Tensor, forces: Tensor, inertias: Tensor, joint_inertias: Tensor
    ) -> Tensor:
        """Solve (M(q) + diag(joint_inertias)) a = forces - bias(q, v), by articulated bodies.

        `inertias` is (links, 6, 6), or one of those for each row. The rest is (batch, joints).
        """
        transforms = self._evaluate(self._transform_terms, q)
        velocities = self._outwards(transforms, q.new_zeros(6, 1), v)
        momenta = (inertias @ velocities)[..., 0]
        own_velocities = v[..., None] * self._motions.to(v)
        drifts = _cross_motion(velocities[..., 0], own_velocities)[..., None].unbind(1)
        biases = list(_cross_force(velocities[..., 0], momenta)[..., None].unbind(1))
        articulated = list(inertias.expand(len(q), -1, -1, -1).unbind(1))

        # Inwards: how each link, with all that it carries, answers an acceleration of its parent.
        couplings = {}  # the joint's acceleration falls by this times the link's
        free_accelerations = {}  # the joint's, if the link's were zero
        for link, parent in reversed(list(enumerate(self._parents))):
            axis = self._axes[link]
            column = articulated[link][:, :, axis, None]
            inverse = 1 / (column[:, axis, None] + joint_inertias[:, link, None, None])
            couplings[link] = column.mT * inverse
            net_force = forces[:, link, None, None] - biases[link][:, axis, None]
            free_accelerations[link] = net_force * inverse
            if parent != WORLD:
                passed_on = articulated[link] - column @ couplings[link]
                bias = biases[link] + passed_on @ drifts[link] + column * free_accelerations[link]
                to_parent = transforms[link].mT
                articulated[parent] = articulated[parent] + to_parent @ passed_on @ transforms[link]
                biases[parent] = biases[parent] + to_parent @ bias

        # Outwards: the accelerations themselves.
        unit_motions = self._motions.to(q)[..., None]
        link_accelerations = {WORLD: self._base_acceleration.to(q)}
        joint_accelerations = []
        for link, parent in enumerate(self._parents):
            carried = transforms[link] @ link_accelerations[parent] + drifts[link]
            own = free_accelerations[link] - couplings[link] @ carried
            link_accelerations[link] = carried + unit_motions[link] * own
            joint_accelerations.append(own[:, 0])
        return torch.cat(joint_accelerations, dim=-1)
