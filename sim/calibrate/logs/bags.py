"""ROS 1 and ROS 2 bags, through `rosbags`."""

from array import array
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from runtime.errors import InputError

from ..recording import Signal
from . import topics
from .signal_cleaning import MAX_SAMPLES, tidy, yaw_of
from .signal_selection import UNLIKELY, Choices, Source, is_named

SUFFIXES = (".bag", ".db3", ".mcap")
_WANDER = 0.5  # s: stamps that stray further from the recorder's clock do not run at its rate
_LATE = 0.5  # s: no pose is this old on arrival, so its stamp is on another clock
_TF_GAP = 1.0  # s for which a localiser's correction holds
_ACKERMANN = {
    "AckermannDrive": "float32 steering_angle\nfloat32 steering_angle_velocity\nfloat32 speed\n"
    "float32 acceleration\nfloat32 jerk",
    "AckermannDriveStamped": "std_msgs/Header header\nackermann_msgs/AckermannDrive drive",
}


def is_bag(path: Path) -> bool:
    return (path / "metadata.yaml").is_file() if path.is_dir() else path.suffix in SUFFIXES


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each storage and compression has errors of its own
        raise InputError(
            f"{path} cannot be read as a bag: {str(error)[:200] or type(error).__name__} "
            "(if the recording was cut off, try `rosbag reindex`, `ros2 bag reindex` or "
            "`mcap recover`)"
        ) from None


def _open(path: Path, stack: ExitStack) -> Any:
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_types_from_msg, get_typestore
    except ImportError:
        raise InputError(
            f"{path} is a ROS bag, which needs rosbags: "
            "pip install '.[bags]' in the project's folder"
        ) from None
    types = get_typestore(Stores.ROS2_HUMBLE)  # for bags that hold no definitions
    for name, text in _ACKERMANN.items():
        types.register(get_types_from_msg(text, f"ackermann_msgs/msg/{name}"))
    return stack.enter_context(AnyReader([path], default_typestore=types))


def _stamp(message: Any) -> float:
    if not hasattr(message, "header"):
        return np.nan
    return message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec


def _times(what: str, received: np.ndarray, stamps: np.ndarray, notes: list[str]) -> np.ndarray:
    """Stamps give the spacing, and arrival the clock.

    A car's `delay` includes the age of a pose on arrival, so a pose counts from when it arrives.
    """
    if np.isnan(stamps).all():
        return received
    valid = stamps > 0
    if valid.mean() > 0.5 and len(np.unique(stamps)) > 0.25 * len(stamps):
        low, age, high = np.percentile((received - stamps)[valid], [2, 50, 98])
        if high - low < _WANDER:
            if abs(age) > _LATE:
                notes.append(f"{what}: its stamps are on another clock, and moved by {age:.3f} s.")
            elif abs(age) >= 0.001:
                notes.append(f"{what}: timed by its stamps plus {1e3 * age:.0f} ms to arrive.")
            trusted = valid & (np.abs(received - stamps - age) < 2 * _WANDER)
            return np.where(trusted, stamps + age, received)
    notes.append(f"{what}: its stamps are zero, stuck or drifting, so it is timed by arrival.")
    return received


def _signal(what: str, rows: np.ndarray, notes: list[str]) -> Signal:
    """From rows of arrival, stamp, and a value or a placement."""
    values = rows[:, 2:]
    if values.shape[1] > 1:
        values = np.column_stack([values[:, :2], yaw_of(*values[:, 2:].T)])
    return tidy(what, _times(what, rows[:, 0], rows[:, 1], notes), values, notes)


class _Bag:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path = path
        self._reader = _open(path, stack)
        self.topics: dict[tuple[str, str], list[Any]] = {}  # connections, by name and kind
        for link in self._reader.connections:
            if link.msgcount:
                self.topics.setdefault((link.topic, link.msgtype.split("/")[-1]), []).append(link)
        self._transforms: dict[tuple[str, str], array] = {}

    def _messages(self, links: list[Any]) -> Any:
        for link, received, data in self._reader.messages(connections=links):
            yield 1e-9 * received, self._reader.deserialize(data, link.msgtype)

    def _limit(self, links: list[Any]) -> None:
        if sum(link.msgcount for link in links) > MAX_SAMPLES:
            raise InputError(
                f"{self._path}: {links[0].topic} has more than the limit of "
                f"{MAX_SAMPLES:,} messages"
            )

    def frame(self, links: list[Any]) -> str:
        with closing(self._messages(links)) as messages:
            _, first = next(messages, (0, None))
        header = getattr(first, "header", None)
        return header.frame_id.strip("/") if header else ""

    def signal(self, links: list[Any], offer: topics.Offer, notes: list[str]) -> Signal:
        self._limit(links)
        flat = array("d")
        topic = links[0].topic
        with _explained(self._path):
            for received, message in self._messages(links):
                flat.extend((received, _stamp(message), *offer.values(message)))
        if not flat:
            raise InputError(f"{self._path}: {topic} has no messages")
        if offer.role == "pose" and offer.rank == topics.WHEELS:
            notes.append(
                f"Warning: {topic} seems to be wheel odometry, which is often computed from the "
                "commands and then shows nothing of the car. Record a localiser's pose."
            )
        rows = np.frombuffer(flat).reshape(-1, 8 if offer.role == "pose" else 3)
        if offer.role.startswith("command") and (np.diff(rows[:, 1]) <= 0).mean() > 0.1:
            rows[:, 1] = np.nan  # a mux passes on whatever stamps its inputs had
        return _signal(topic, rows, notes)

    def chains(self) -> list[list[tuple[str, str]]]:
        """The ways through TF from a root to a frame, in one or two steps."""
        for (topic, kind), links in self.topics.items():
            if kind.lower() == "tfmessage" and "static" not in topic:
                self._limit(links)
                for received, message in self._messages(links):
                    for one in message.transforms:
                        edge = one.header.frame_id.strip("/"), one.child_frame_id.strip("/")
                        row = received, _stamp(one), *topics.placement(one.transform)
                        self._transforms.setdefault(edge, array("d")).extend(row)
        edges = list(self._transforms)
        children = {child for _, child in edges}
        first = [edge for edge in edges if edge[0] not in children]
        return [[a] for a in first] + [[a, b] for a in first for b in edges if a[1] == b[0]]

    def follow(self, chain: list[tuple[str, str]], notes: list[str]) -> Signal:
        *outer, inner = (
            _signal(f"tf:{a}:{b}", np.frombuffer(self._transforms[a, b]).reshape(-1, 8), notes)
            for a, b in chain
        )
        if not outer:
            return inner
        latest = np.searchsorted(outer[0].time, inner.time, "right") - 1
        keep = (latest >= 0) & (inner.time - outer[0].time[latest] < _TF_GAP)
        if not keep.any():
            raise InputError(f"{self._path}: the transforms to {chain[-1][1]} share no time")
        (x, y, yaw) = outer[0].values[latest[keep]].T
        (u, v, turn) = inner.values[keep].T
        point = x + 1j * y + np.exp(1j * yaw) * (u + 1j * v)
        notes.append("Between the localiser's corrections, a pose from TF is wheel odometry.")
        return Signal(inner.time[keep], np.column_stack([point.real, point.imag, yaw + turn]))


def sources(path: Path, choices: Choices, stack: ExitStack) -> list[Source]:
    """The bag stays open on `stack`, and only the chosen topics are read."""
    found = []
    with _explained(path):
        bag = _Bag(path, stack)
        for (topic, kind), links in bag.topics.items():
            if kind not in topics.KINDS:
                continue
            for offer in topics.offers(topic, kind, bag.frame(links)):
                named = is_named(choices[offer.role], path, topic)
                if offer.role.startswith("command") and kind.startswith("Ackermann"):
                    # Naming such a topic for one command names it for both.
                    either = choices["command_speed"] or choices["command_steering"]
                    offer = offer._replace(rank=offer.rank + 10 * is_named(either, path, topic))
                load = partial(bag.signal, links, offer)
                found.append(Source(offer.role, path, topic, offer.rank, load, named))
        poses = [source for source in found if source.role == "pose"]
        choice = choices["pose"]
        if not any(pose.named if choice else pose.rank > topics.WHEELS for pose in poses):
            for chain in bag.chains():
                root = chain[0][0]
                frame = chain[-1][1]
                name = f"tf:{root}:{frame}"
                likely = root in ("map", "world") and "odom" not in frame
                rank = topics.WHEELS + 1 + ("base" in frame) if likely else UNLIKELY
                load = partial(bag.follow, chain)
                found.append(Source("pose", path, name, rank, load, is_named(choice, path, name)))
    if not found:
        names = ", ".join(topic for topic, _ in list(bag.topics)[:30]) or "none"
        raise InputError(f"{path} has no pose, speed or command. Its topics: {names}")
    return found
