"""Find the time, the pose, the speed and the commands among the columns of a CSV log.

`runtime.files` reads the cells, and `log_columns` interprets the names in the header.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np

from runtime.errors import InputError
from runtime.files.csv_columns import ColumnReader, Header
from runtime.files.text import read_text

from ..recording import Signal
from . import log_columns
from .log_columns import SECONDS_PER_UNIT, SI_FACTORS, Column, Pose, find_columns, rank_columns
from .name_words import split_words
from .signal_cleaning import MAX_SAMPLES, clean_signal, quaternion_yaw, yaw_is_in_degrees
from .signal_selection import MAX_LISTED, ROLES, UNLIKELY, Choices, Source, is_chosen

MAX_MEGABYTES = 300

# These decide the unit of a time column whose name states none.
_CALENDAR_STAMPS = (1e9, 4e9)  # s since 1970: the years 2001 to 2096
_MAX_CALENDAR_STEP = 60  # s between calendar stamps
_MAX_STEP = 0.75  # s between other stamps

# A file with one of these words in its name holds commands.
_COMMAND_FILE_WORDS = {"cmd", "command", "commands", "drive", "ackermann", "control", "controls"}


class NotALogError(InputError):
    """The file is not a log. It is skipped if it merely lies in a folder of logs."""


class _CsvLog:
    """The values of one file. `load` reads the needed columns, and `signal` then combines them."""

    def __init__(self, path: Path, clock: list[Column]) -> None:
        """`clock` is one column of stamps, or a column of seconds and one of nanoseconds."""
        self._file_name = path.name
        self._clock = clock
        self._values: dict[Column, np.ndarray] = {}
        self._time = np.empty(0)  # s
        self._notes: list[str] = []
        self.clock_names = [column.name for column in clock]  # of those that give the time

    def load(self, reader: ColumnReader, header: Header, wanted: list[Column]) -> None:
        """Read the clock and the `wanted` columns in one pass."""
        columns = list(dict.fromkeys([*self._clock, *wanted]))
        positions = [column.position for column in columns]
        table = reader.read(header, time_column=positions[0], other_columns=positions[1:])
        if table.damaged_rows:
            self._notes.append(
                f"{self._file_name}: left out {table.damaged_rows:,} rows without "
                f"{len(header.names)} values."
            )
        self._values = dict(zip(columns, table.values.T, strict=True))
        self._time = self._time_in_seconds()

    def _time_in_seconds(self) -> np.ndarray:
        column = self._clock[0]
        if len(self._clock) == 2:
            fraction = self._clock[1]
            nanoseconds = self._values[fraction]
            exceeds_a_second = (nanoseconds >= 1e9).any()
            if not exceeds_a_second:
                self._notes.append(
                    f"{self._file_name}: time from {column.name} and {fraction.name}."
                )
                return self._values[column] + 1e-9 * nanoseconds

        # A header's stamps are all zero if nobody set them. Another time column may be filled in.
        for candidate in [column, *find_columns(list(self._values), "time")]:
            if np.nan_to_num(self._values[candidate]).any():
                column = candidate
                break
        self.clock_names = [column.name]
        time = self._values[column]
        unit = column.unit if column.unit in SECONDS_PER_UNIT else _guess_time_unit(time)
        self._notes.append(f"{self._file_name}: time from {column.name}, taken as {unit}.")
        return time * SECONDS_PER_UNIT[unit]

    def signal(self, columns: list[Column], notes: list[str]) -> Signal:
        """Return one column, or the columns of a pose as x, y and yaw, in SI units."""
        notes += self._notes
        values = []
        for column in columns:
            values.append(self._values[column] * SI_FACTORS.get(column.unit, 1.0))
            if column.unit in SI_FACTORS:
                notes.append(f"{column.name} is converted from {column.unit}.")

        has_quaternion = len(columns) > 3
        if has_quaternion:
            x, y, *quaternion = values
            if len(quaternion) == 2:
                zeros = np.zeros_like(x)
                quaternion = [zeros, zeros, *quaternion]
            values = [x, y, quaternion_yaw(*quaternion)]

        label = f"{self._file_name}: {_joined_names(columns)}"
        signal = clean_signal(label, self._time, np.column_stack(values), notes)
        has_yaw_without_unit = len(columns) == 3 and not columns[2].unit
        if has_yaw_without_unit and yaw_is_in_degrees(signal):
            notes.append(f"{columns[2].name} is taken as degrees, judging by its values.")
            signal.values[:, 2] *= SI_FACTORS["deg"]
        return signal


def find_sources(path: Path, choices: Choices) -> list[Source]:
    """Read a CSV log, and return each role that each of its columns could have.

    Raises:
        NotALogError: The file has no header, no time, or no column with a role.
        InputError: It is a log, but cannot be read.
    """
    reader = ColumnReader(path, read_text(path, MAX_MEGABYTES), MAX_SAMPLES)
    header = _find_header(path, reader, choices)
    columns = log_columns.parse_header(header.names)
    log = _CsvLog(path, _clock_columns(path, columns, choices["time"]))
    sources = []
    wanted = find_columns(columns, "time")

    poses = _pose_columns(columns, choices["pose"])
    file_is_chosen = choices["pose"] in (path.name, str(path))
    for pose in poses:
        name = _joined_names(pose.columns)
        chosen = file_is_chosen or is_chosen(choices["pose"], path, name)
        sources.append(
            Source("pose", path, name, pose.rank, partial(log.signal, pose.columns), chosen)
        )
        wanted += pose.columns

    for role, ranks in _rank_scalar_columns(path, columns, has_pose=bool(poses)).items():
        for column in columns:
            chosen_roles = [one for one in ROLES if is_chosen(choices[one], path, column.name)]
            chosen = role in chosen_roles
            has_another_role = bool(chosen_roles) and not chosen
            rank = UNLIKELY if has_another_role else ranks.get(column, UNLIKELY)
            source = Source(role, path, column.name, rank, partial(log.signal, [column]), chosen)
            sources.append(source)
            if source.is_candidate:
                wanted.append(column)

    if not any(source.is_candidate for source in sources):
        raise NotALogError(
            f"{path}: found no pose, speed or command among {_list_names(columns)}. "
            "Name them with --pose, --speed, --command-speed and --command-steering"
        )
    log.load(reader, header, wanted)
    return [one for one in sources if one.is_candidate or one.name not in log.clock_names]


def _joined_names(columns: list[Column]) -> str:
    """Return the names as `--pose` takes them."""
    return ",".join(column.name for column in columns)


def _list_names(columns: list[Column]) -> str:
    return ", ".join(column.name for column in columns[:MAX_LISTED])


def _find_header(path: Path, reader: ColumnReader, choices: Choices) -> Header:
    """Return the line with the most names that are known, or that the user gave in a flag."""
    chosen_names = set()
    for choice in choices.values():
        chosen_names.update(re.split("[:,]", (choice or "").lower()))

    def score(names: list[str]) -> int:
        columns = log_columns.parse_header(names)
        chosen_count = sum(column.name.lower() in chosen_names for column in columns)
        return log_columns.count_meanings(columns) + chosen_count

    header = reader.find_header(score)
    if header is None:
        raise NotALogError(
            f"{path}: no header names its columns, such as "
            "time,x,y,yaw,speed,command_speed,command_steering"
        )
    return header


def _clock_columns(path: Path, columns: list[Column], choice: str | None) -> list[Column]:
    """Return one column of stamps, or a column of seconds and one of nanoseconds."""
    for column in columns:
        if is_chosen(choice, path, column.name):
            return [column]
    if choice and ":" not in choice:  # FILE:COLUMN may be meant for another file.
        raise InputError(
            f"{path}: --time {choice} matches nothing. Choices: {_list_names(columns)}"
        )

    stamps = find_columns(columns, "time")
    seconds = find_columns(columns, "seconds")
    nanoseconds = find_columns(columns, "nanoseconds")
    if not seconds:
        # Names such as stamp_sec and stamp_nsec are parsed as a stamp with a unit.
        seconds = [column for column in stamps if column.unit == "s"]
        nanoseconds = nanoseconds or [column for column in stamps if column.unit == "ns"]
    if seconds and nanoseconds:
        return [seconds[0], nanoseconds[0]]
    candidates = stamps or seconds or nanoseconds
    if not candidates:
        raise NotALogError(
            f"{path}: found no column of time. Choices for --time: {_list_names(columns)}"
        )
    return [candidates[0]]


def _guess_time_unit(time: np.ndarray) -> str:
    """Calendar stamps show their unit by their size, and other stamps by their spacing."""
    distinct = np.unique(time[np.isfinite(time)])
    if len(distinct) < 2:
        return "s"
    size = np.median(distinct)
    step = np.median(np.diff(distinct))
    earliest, latest = _CALENDAR_STAMPS
    for unit, seconds in SECONDS_PER_UNIT.items():
        if earliest < size * seconds < latest and step * seconds < _MAX_CALENDAR_STEP:
            return unit
    for unit, seconds in SECONDS_PER_UNIT.items():
        if step * seconds < _MAX_STEP:
            return unit
    return "ns"


def _pose_columns(columns: list[Column], choice: str | None) -> list[Pose]:
    """Return each set of columns that could be the pose: x, y, and a yaw or a quaternion."""
    by_name = {column.name.lower(): column for column in columns}
    choice_without_file = (choice or "").lower().rpartition(":")[2]
    chosen_names = [name.strip() for name in choice_without_file.split(",")]
    has_pose_length = any(len(chosen_names) == 2 + len(parts) for parts in log_columns.ORIENTATIONS)
    if has_pose_length and all(name in by_name for name in chosen_names):
        return [Pose([by_name[name] for name in chosen_names], rank=0)]
    return log_columns.find_poses(columns)


def _rank_scalar_columns(
    path: Path, columns: list[Column], has_pose: bool
) -> dict[str, dict[Column, float]]:
    """Rank the columns for the measured speed and for each of the two commands."""
    speed = rank_columns(columns, "speed")
    command_speed = rank_columns(columns, "command_speed")
    command_steering = rank_columns(columns, "command_steering")

    has_commands = bool(command_steering or _COMMAND_FILE_WORDS & set(split_words(path.stem)))
    if has_commands and not command_speed:
        if not has_pose:
            # In a file of commands alone, a plain "speed" is a command too.
            command_speed = {
                column: rank
                for column, rank in speed.items()
                if not log_columns.names_a_sensor(column)
            }
            speed = {column: rank for column, rank in speed.items() if column not in command_speed}
        elif len(speed) > 1:
            # The FrictionMaps logs call the command V, beside a measured speed.
            command_speed = {column: rank for column, rank in speed.items() if column.name == "V"}
            speed = {column: rank for column, rank in speed.items() if column.name != "V"}
    if has_pose and not command_speed:
        # Beside a pose, and without a speed command, the steering may well be a measured one.
        command_steering = {column: rank - 1 for column, rank in command_steering.items()}
    return {"speed": speed, "command_speed": command_speed, "command_steering": command_steering}
