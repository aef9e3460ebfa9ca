"""Find the car's pose and the scanner's mount from TF, ROS's tree of coordinate frames.

The newest transform of each link is composed in three dimensions, without interpolating in time.
`now` is in seconds of a steady clock.
"""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .poses import Pose, normalise_frame, read_stamp
from .scanner_mount import Mount, mount_from_matrix

# A link with no new stamp for this long is dropped, so that the car does not drive on odometry
# alone after its localiser has died.
LINK_TIMEOUT = 1.0  # s


class Link(NamedTuple):
    """The two frames that a transform connects."""

    parent: str
    child: str


class _LatestTransform(NamedTuple):
    transform: Any  # a geometry_msgs/Transform: the child's pose in the parent's frame
    stamp: float | None
    received_at: float  # infinite for a static link, which so never times out

    @property
    def is_static(self) -> bool:
        return self.received_at == math.inf


class _Hop(NamedTuple):
    """One link of a chain between two frames."""

    link: Link
    inverse: bool  # whether the chain goes from the child to the parent


def _to_matrix(transform: Any, inverse: bool) -> np.ndarray:
    """Return a transform, or its inverse, as a (4, 4) matrix. A zero quaternion gives NaN.

    A unit quaternion (v, w) is the rotation I + 2 (w [v] + [v]^2), where [v] is the matrix of the
    cross product with v.
    """
    quaternion = transform.rotation
    norm = math.hypot(quaternion.x, quaternion.y, quaternion.z, quaternion.w) or math.nan
    x = quaternion.x / norm
    y = quaternion.y / norm
    z = quaternion.z / norm
    w = quaternion.w / norm
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    rotation = np.eye(3) + 2 * (w * cross + cross @ cross)
    offset = transform.translation
    translation = np.array([offset.x, offset.y, offset.z])
    if inverse:
        rotation = rotation.T
        translation = -rotation @ translation
    matrix = np.eye(4)
    matrix[:3, :3] = rotation
    matrix[:3, 3] = translation
    return matrix


class TransformTree:
    """The newest transform of each link, between the track's `frame` and the car's `base_frame`.

    Links are followed in either direction, since some localisers publish `map -> laser`.
    """

    def __init__(self, frame: str, base_frame: str) -> None:
        self._frame = frame
        self._base_frame = base_frame
        self._latest: dict[Link, _LatestTransform] = {}

    def add(self, messages: Iterable[Any], now: float, static: bool = False) -> Pose | None:
        """Store `TransformStamped` messages, and return the car's pose if they give a new one.

        They do if they update the moving link that is nearest to the car. That link also gives the
        pose its stamp, since localisers date `map -> odom` into the future.
        """
        updated = self._store(messages, now, static)
        chain = self._find_chain(self._frame, self._base_frame, now)
        moving_links = [hop.link for hop in chain if not self._latest[hop.link].is_static]
        if not moving_links or moving_links[-1] not in updated:
            return None
        matrix = self._compose(chain)
        return Pose(
            x=float(matrix[0, 3]),
            y=float(matrix[1, 3]),
            yaw=math.atan2(matrix[1, 0], matrix[0, 0]),
            stamp=self._latest[moving_links[-1]].stamp,
            frame=self._frame,
        )

    def mount(self, frame: str, now: float) -> Mount | None:
        """Return the mount of the scanner with this frame, or None if TF has no level one."""
        chain = self._find_chain(self._base_frame, frame, now)
        if not chain and frame != self._base_frame:
            return None
        return mount_from_matrix(self._compose(chain))

    def live_links(self, now: float) -> list[Link]:
        """Return the links that have not timed out."""
        return [
            link for link, latest in self._latest.items() if now - latest.received_at < LINK_TIMEOUT
        ]

    def _store(self, messages: Iterable[Any], now: float, static: bool) -> set[Link]:
        """Return the links that were updated. A moving link's repeated stamp is no update."""
        updated = set()
        received_at = math.inf if static else now
        for message in messages:
            parent = normalise_frame(message.header.frame_id)
            link = Link(parent, normalise_frame(message.child_frame_id))
            stamp = read_stamp(message)
            previous = self._latest.get(link)
            is_repeat = stamp is not None and previous is not None and stamp == previous.stamp
            if static or not is_repeat:
                self._latest[link] = _LatestTransform(message.transform, stamp, received_at)
                updated.add(link)
        return updated

    def _compose(self, chain: list[_Hop]) -> np.ndarray:
        """Return the (4, 4) pose of the chain's last frame in its first."""
        matrix = np.eye(4)
        with np.errstate(all="ignore"):  # what is not finite is refused later
            for link, inverse in chain:
                matrix = matrix @ _to_matrix(self._latest[link].transform, inverse)
        return matrix

    def _find_chain(self, start: str, end: str, now: float) -> list[_Hop]:
        """Search breadth first for the fewest live links between two frames. It may find none."""
        links = self.live_links(now)
        frontier = deque([start])
        chains: dict[str, list[_Hop]] = {start: []}
        while frontier and end not in chains:
            frame = frontier.popleft()
            for link in links:
                if frame not in link:
                    continue
                inverse = link.child == frame
                neighbour = link.parent if inverse else link.child
                if neighbour not in chains:
                    chains[neighbour] = [*chains[frame], _Hop(link, inverse)]
                    frontier.append(neighbour)
        return chains.get(end, [])
