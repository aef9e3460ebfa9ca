"""The car's pose from TF: the newest transform of each link, composed in three dimensions."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .poses import Pose, frame_name, stamp_of
from .scanner_mount import Mount, level_mount

# s without news, after which a link is dead. Odometry must not outlive its localiser for longer.
LINK_LIFE = 1.0
Key = tuple[str, str]  # parent and child


class _Link(NamedTuple):
    transform: Any
    stamp: float | None
    heard_at: float  # infinite for a static link


def _matrix(transform: Any, inverse: bool) -> np.ndarray:
    q = transform.rotation
    t = transform.translation
    size = math.hypot(q.x, q.y, q.z, q.w) or math.nan
    x = q.x / size
    y = q.y / size
    z = q.z / size
    w = q.w / size
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    matrix = np.eye(4)
    turn = np.eye(3) + 2 * (w * cross + cross @ cross)
    shift = np.array([t.x, t.y, t.z])
    matrix[:3, :3], matrix[:3, 3] = (turn.T, -turn.T @ shift) if inverse else (turn, shift)
    return matrix


class Transforms:
    """Links are followed either way, since some localisers give `map -> laser`."""

    def __init__(self, frame: str, base: str) -> None:
        self._frame = frame
        self._base = base
        self._links: dict[Key, _Link] = {}

    def add(self, messages: Iterable[Any], now: float, static: bool = False) -> Pose | None:
        """A pose, if these move the link that is nearest to the car.

        That link gives the stamp too: localisers date `map -> odom` into the future.
        """
        moved = set()
        for message in messages:
            key = frame_name(message.header.frame_id), frame_name(message.child_frame_id)
            stamp = stamp_of(message)
            old = self._links.get(key)
            if static or stamp is None or old is None or stamp != old.stamp:
                self._links[key] = _Link(message.transform, stamp, math.inf if static else now)
                moved.add(key)
        chain = self._chain(self._frame, self._base, now)
        moving = [key for key, _ in chain if self._links[key].heard_at < math.inf]
        if not moving or moving[-1] not in moved:
            return None
        whole = self._composed(chain)
        x = float(whole[0, 3])
        y = float(whole[1, 3])
        yaw = math.atan2(whole[1, 0], whole[0, 0])
        return Pose(x, y, yaw, self._links[moving[-1]].stamp, self._frame)

    def mount(self, frame: str, now: float) -> Mount | None:
        """Of a scanner with this frame, on the base."""
        chain = self._chain(self._base, frame, now)
        return level_mount(self._composed(chain)) if chain or frame == self._base else None

    def _composed(self, chain: list[tuple[Key, bool]]) -> np.ndarray:
        whole = np.eye(4)
        with np.errstate(all="ignore"):  # what is not finite is refused later
            for key, inverse in chain:
                whole = whole @ _matrix(self._links[key].transform, inverse)
        return whole

    def live(self, now: float) -> list[Key]:
        return [key for key, link in self._links.items() if now - link.heard_at < LINK_LIFE]

    def _chain(self, start: str, end: str, now: float) -> list[tuple[Key, bool]]:
        """The fewest live links from one frame to another, and whether each is gone against."""
        live = self.live(now)
        waiting = deque([start])
        chains: dict[str, list[tuple[Key, bool]]] = {start: []}
        while waiting and end not in chains:
            here = waiting.popleft()
            for parent, child in live:
                there = child if parent == here else parent if child == here else here
                if there not in chains:
                    chains[there] = [*chains[here], ((parent, child), child == here)]
                    waiting.append(there)
        return chains.get(end, [])
