"""Read signals from ROS 1 and ROS 2 bags. The `rosbags` package does this without ROS.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

from array import array
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from runtime.errors import InputError

from ..recording import Signal
from . import bag_storage, bag_topics
from .bag_topics import WHEEL_ODOMETRY_RANK, TopicRole
from .signal_cleaning import MAX_SAMPLES, clean_signal, quaternion_yaw
from .signal_selection import MAX_LISTED, UNLIKELY, Choices, Source, is_chosen

# A message's age is its time of arrival minus its stamp. These decide whether stamps are usable.
_MIN_SET_STAMPS = 0.5  # share of the stamps that must be above zero
_MIN_DISTINCT_STAMPS = 0.25  # share of the stamps that must be distinct
_MAX_AGE_SPREAD = 0.5  # s. If ages vary more, the stamps do not run at the recorder's rate.
_MAX_AGE = 0.5  # s. No pose is this old on arrival, so such a stamp is on another clock.
_NOTABLE_AGE = 0.001  # s. A smaller age is not reported.
_MAX_UNORDERED_COMMANDS = 0.1  # share of a command's stamps that may fail to rise

_MAX_CORRECTION_AGE = 1.0  # s for which a localiser's correction in TF holds
_CHOSEN_TOPIC_BONUS = 10  # added to the rank of an Ackermann topic chosen for either command

# Messages are gathered as rows of the arrival time, the stamp, and the values.
_SCALAR_ROW_WIDTH = 3
_POSE_ROW_WIDTH = 8  # The values are x, y and a quaternion.


class _Topic(NamedTuple):
    name: str
    message_type: str  # without its package, such as "Odometry"


class _Edge(NamedTuple):
    """Two frames between which TF has a transform."""

    parent: str
    child: str


@contextmanager
def _as_input_errors(path: Path) -> Iterator[None]:
    """Turn any failure to read the bag into one `InputError` with advice."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each storage format and compression has errors of its own.
        cause = str(error)[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as a bag: {cause} (if the recording was cut off, try "
            "`rosbag reindex`, `ros2 bag reindex` or `mcap recover`)"
        ) from None


def _header_stamp(message: Any) -> float:
    """Return a message's stamp in seconds, or NaN if it has no header."""
    if not hasattr(message, "header"):
        return np.nan
    return message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec


def _message_times(
    label: str, arrivals: np.ndarray, stamps: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Return each message's stamp plus the median age, or its arrival if the stamp is unusable.

    The stamps give the spacing, free of the transport's jitter. The age is added because a car's
    `delay` includes the age of a pose on arrival, so a pose must count from when it arrives.
    """
    if np.isnan(stamps).all():
        return arrivals
    is_set = stamps > 0
    mostly_set = is_set.mean() > _MIN_SET_STAMPS
    advancing = len(np.unique(stamps)) > _MIN_DISTINCT_STAMPS * len(stamps)
    if mostly_set and advancing:
        ages = arrivals - stamps
        low_age, age, high_age = np.percentile(ages[is_set], [2, 50, 98])
        if high_age - low_age < _MAX_AGE_SPREAD:
            if abs(age) > _MAX_AGE:
                notes.append(f"{label}: its stamps are on another clock, and moved by {age:.3f} s.")
            elif abs(age) >= _NOTABLE_AGE:
                notes.append(f"{label}: timed by its stamps plus {1e3 * age:.0f} ms to arrive.")
            is_trusted = is_set & (np.abs(ages - age) < 2 * _MAX_AGE_SPREAD)
            return np.where(is_trusted, stamps + age, arrivals)
    notes.append(f"{label}: its stamps are zero, stuck or drifting, so it is timed by arrival.")
    return arrivals


def _rows_to_signal(label: str, rows: np.ndarray, notes: list[str]) -> Signal:
    """Make a signal from rows of the arrival time, the stamp, and one value or a pose."""
    time = _message_times(label, arrivals=rows[:, 0], stamps=rows[:, 1], notes=notes)
    values = rows[:, 2:]
    if rows.shape[1] == _POSE_ROW_WIDTH:
        x, y, *quaternion = values.T
        values = np.column_stack([x, y, quaternion_yaw(*quaternion)])
    return clean_signal(label, time, values, notes)


class _Bag:
    """An open bag, whose topics are read only when they are asked for."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path = path
        self._reader = bag_storage.open_reader(path, stack)
        self._connections: dict[_Topic, list[Any]] = {}
        for connection in self._reader.connections:
            if connection.msgcount:
                topic = _Topic(connection.topic, connection.msgtype.split("/")[-1])
                self._connections.setdefault(topic, []).append(connection)
        self.topics = list(self._connections)
        self._transform_rows: dict[_Edge, array] = {}

    def _messages(self, topic: _Topic) -> Generator[tuple[float, Any], None, None]:
        """Yield the arrival time, in seconds, and the contents of each message."""
        connections = self._connections[topic]
        for connection, arrival_ns, data in self._reader.messages(connections=connections):
            yield 1e-9 * arrival_ns, bag_storage.deserialize(self._reader, data, connection.msgtype)

    def _check_size(self, topic: _Topic) -> None:
        if sum(connection.msgcount for connection in self._connections[topic]) > MAX_SAMPLES:
            raise InputError(
                f"{self.path}: {topic.name} has more than the limit of {MAX_SAMPLES:,} messages"
            )

    def first_frame(self, topic: _Topic) -> str:
        """Return the frame of a topic's first message, which is empty if it has no header."""
        with closing(self._messages(topic)) as messages:
            _, message = next(messages, (0, None))
        header = getattr(message, "header", None)
        return header.frame_id.strip("/") if header else ""

    def read_topic(self, topic: _Topic, topic_role: TopicRole, notes: list[str]) -> Signal:
        """Return the signal that a topic gives in one of its roles."""
        self._check_size(topic)
        flat_rows = array("d")
        with _as_input_errors(self.path):
            for arrival, message in self._messages(topic):
                flat_rows.extend((arrival, _header_stamp(message), *topic_role.extract(message)))
        if not flat_rows:
            raise InputError(f"{self.path}: {topic.name} has no messages")

        is_pose = topic_role.role == "pose"
        if is_pose and topic_role.rank == WHEEL_ODOMETRY_RANK:
            notes.append(
                f"Warning: {topic.name} seems to be wheel odometry, which is often computed from "
                "the commands and then shows nothing of the car. Record a localiser's pose."
            )
        width = _POSE_ROW_WIDTH if is_pose else _SCALAR_ROW_WIDTH
        rows = np.frombuffer(flat_rows).reshape(-1, width)
        if topic_role.role.startswith("command"):
            # A multiplexer passes on whatever stamps its inputs had. Arrival is then more reliable.
            stamps = rows[:, 1]
            if (np.diff(stamps) <= 0).mean() > _MAX_UNORDERED_COMMANDS:
                stamps[:] = np.nan
        return _rows_to_signal(topic.name, rows, notes)

    def find_tf_chains(self) -> list[list[_Edge]]:
        """Read TF, and return each chain of one or two transforms that starts at a root frame."""
        for topic in self.topics:
            if topic.message_type.lower() == "tfmessage" and "static" not in topic.name:
                self._read_transforms(topic)
        edges = list(self._transform_rows)
        children = {edge.child for edge in edges}
        root_edges = [edge for edge in edges if edge.parent not in children]
        chains = [[edge] for edge in root_edges]
        for first in root_edges:
            chains += [[first, second] for second in edges if second.parent == first.child]
        return chains

    def _read_transforms(self, topic: _Topic) -> None:
        self._check_size(topic)
        for arrival, message in self._messages(topic):
            for stamped in message.transforms:
                edge = _Edge(stamped.header.frame_id.strip("/"), stamped.child_frame_id.strip("/"))
                row = (arrival, _header_stamp(stamped), *bag_topics.pose_values(stamped.transform))
                self._transform_rows.setdefault(edge, array("d")).extend(row)

    def _edge_signal(self, edge: _Edge, notes: list[str]) -> Signal:
        rows = np.frombuffer(self._transform_rows[edge]).reshape(-1, _POSE_ROW_WIDTH)
        return _rows_to_signal(f"tf:{edge.parent}:{edge.child}", rows, notes)

    def read_tf_chain(self, chain: list[_Edge], notes: list[str]) -> Signal:
        """Return the pose of a chain's last frame in its first.

        A chain of two is typically map -> odom, the localiser's correction, and odom -> base_link.
        Each pose of the second is composed with the latest correction before it.
        """
        signals = [self._edge_signal(edge, notes) for edge in chain]
        if len(signals) == 1:
            return signals[0]
        correction, odometry = signals
        latest = np.searchsorted(correction.time, odometry.time, "right") - 1
        correction_age = odometry.time - correction.time[latest]
        is_corrected = (latest >= 0) & (correction_age < _MAX_CORRECTION_AGE)
        if not is_corrected.any():
            raise InputError(f"{self.path}: the transforms to {chain[-1].child} share no time")
        origin_x, origin_y, origin_yaw = correction.values[latest[is_corrected]].T
        local_x, local_y, local_yaw = odometry.values[is_corrected].T
        position = origin_x + 1j * origin_y + np.exp(1j * origin_yaw) * (local_x + 1j * local_y)
        poses = np.column_stack([position.real, position.imag, origin_yaw + local_yaw])
        notes.append("Between the localiser's corrections, a pose from TF is wheel odometry.")
        return Signal(odometry.time[is_corrected], poses)


def find_sources(path: Path, choices: Choices, stack: ExitStack) -> list[Source]:
    """Return each role that each of a bag's topics could have.

    The bag stays open on `stack`, so that only the topics that are then selected need be read.
    """
    with _as_input_errors(path):
        bag = _Bag(path, stack)
        sources = _topic_sources(bag, choices)
        poses = [source for source in sources if source.role == "pose"]
        if choices["pose"]:
            has_good_pose = any(pose.chosen for pose in poses)
        else:
            has_good_pose = any(pose.rank > WHEEL_ODOMETRY_RANK for pose in poses)
        if not has_good_pose:
            sources += _tf_sources(bag, choices["pose"])
    if not sources:
        names = ", ".join(topic.name for topic in bag.topics[:MAX_LISTED]) or "none"
        raise InputError(
            f"{path} has no pose, speed or command. Its topics: {names}. "
            "Record a pose, such as Odometry, "
            "and the commands, such as AckermannDriveStamped"
        )
    return sources


def _topic_sources(bag: _Bag, choices: Choices) -> list[Source]:
    command_choice = choices["command_speed"] or choices["command_steering"]
    sources = []
    for topic in bag.topics:
        if topic.message_type not in bag_topics.MESSAGE_TYPES:
            continue
        # An Ackermann topic holds both commands, so choosing it for one favours it for the other.
        is_ackermann = topic.message_type.startswith("Ackermann")
        is_favoured = is_ackermann and is_chosen(command_choice, bag.path, topic.name)
        bonus = _CHOSEN_TOPIC_BONUS if is_favoured else 0
        frame = bag.first_frame(topic)
        for topic_role in bag_topics.possible_roles(topic.name, topic.message_type, frame):
            source = Source(
                role=topic_role.role,
                path=bag.path,
                name=topic.name,
                rank=topic_role.rank + bonus,
                load=partial(bag.read_topic, topic, topic_role),
                chosen=is_chosen(choices[topic_role.role], bag.path, topic.name),
            )
            sources.append(source)
    return sources


def _tf_sources(bag: _Bag, pose_choice: str | None) -> list[Source]:
    """Return the poses in TF. The likely ones rank just above wheel odometry."""
    sources = []
    for chain in bag.find_tf_chains():
        root = chain[0].parent
        frame = chain[-1].child
        if root not in bag_topics.FIXED_FRAMES or "odom" in frame:
            rank = UNLIKELY
        elif "base" in frame:
            rank = WHEEL_ODOMETRY_RANK + 2
        else:
            rank = WHEEL_ODOMETRY_RANK + 1
        name = f"tf:{root}:{frame}"
        load = partial(bag.read_tf_chain, chain)
        chosen = is_chosen(pose_choice, bag.path, name)
        sources.append(Source("pose", bag.path, name, rank, load, chosen))
    return sources
