"""CSV files. Unlike a track, a log is long, and may have empty cells and broken rows."""

import csv
import math
import re
from array import array
from collections.abc import Iterator
from datetime import datetime, timezone
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from runtime.errors import InputError
from runtime.files.csv_reader import number
from runtime.files.text import read_text

from ..recording import Signal
from .log_columns import SCALES, SECONDS, Column, column, find, known
from .signal_cleaning import MAX_SAMPLES, tidy, yaw_is_in_degrees, yaw_of
from .signal_selection import ROLES, UNLIKELY, Choices, Source, is_named, words

MAX_MEGABYTES = 300
MAX_LINE = 20_000  # characters
_SEPARATORS = ",;\t| "
_SAMPLE = 100  # lines in which the header must be, and that decide the separator
_PADDING = " \t\"'"
_LOOKALIKES = str.maketrans("\u2212\uff0d\uff0e", "--.")
_COMMAND_FILES = {"cmd", "command", "commands", "drive", "ackermann", "control", "controls"}


class NotALog(InputError):
    """A file that may lie in a folder of logs without being one."""


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]+", text) if match[0].strip(_PADDING + ",;|"))


def _cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    return line.split(None if separator == " " else separator)


def _number(cell: str) -> float:
    return number(cell.strip(_PADDING))


def _stamp(cell: str) -> float:
    if not math.isnan(value := _number(cell)):
        return value
    try:
        moment = datetime.fromisoformat(cell.strip(_PADDING).replace("Z", "+00:00"))
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()


def _header(path: Path, head: list[str], choices: Choices) -> tuple[int, list[Column]]:
    """The line that names the most that we know, or that the user named."""
    given = {part.lower() for name in choices.values() for part in re.split("[:,]", name or "")}
    best: tuple[int, int, list[Column]] = (0, 0, [])
    for at, line in enumerate(head):
        for separator in _SEPARATORS:
            bare = re.sub(r"^(#|//|%)+ *", "", line.strip(" "))
            names = [cell.strip(_PADDING + "#%") for cell in _cells(bare, separator)]
            if len(names) > 1 and 2 * sum(math.isfinite(number(n)) for n in names) < len(names):
                columns = [column(place, name) for place, name in enumerate(names) if name]
                score = known(columns) + sum(c.name.lower() in given for c in columns)
                if score > best[0]:
                    best = score, at, columns
    if not best[0]:
        raise NotALog(
            f"{path}: no header names its columns, such as "
            "time,x,y,yaw,speed,command_speed,command_steering"
        )
    return best[1:]


def _clock(path: Path, columns: list[Column], choice: str | None) -> list[Column]:
    """One column of stamps, or seconds and nanoseconds."""
    names = ", ".join(c.name for c in columns[:30])
    if named := [c for c in columns if is_named(choice, path, c.name)]:
        return named[:1]
    if choice and ":" not in choice:
        raise InputError(f"{path}: --time {choice} matches nothing. Choices: {names}")
    seconds = find(columns, "seconds")
    fraction = find(columns, "nanoseconds")
    if not seconds and not fraction:  # such as stamp_sec and stamp_nsec
        seconds, fraction = (
            [entry for entry in find(columns, "time") if entry[1].unit == unit]
            for unit in ("s", "ns")
        )
    elif not seconds:
        seconds = [entry for entry in find(columns, "time") if entry[1].unit == "s"]
    if seconds and fraction:
        return [seconds[0][1], fraction[0][1]]
    if found := find(columns, "time") or seconds or fraction:
        return [found[0][1]]
    raise NotALog(f"{path}: found no column of time. Choices for --time: {names}")


def _time_unit(time: np.ndarray) -> str:
    """Calendar stamps show their unit by their size, and others by their spacing."""
    distinct = np.unique(time[np.isfinite(time)])
    if len(distinct) < 2:
        return "s"
    size = np.median(distinct)
    step = np.median(np.diff(distinct))
    for unit, scale in SECONDS.items():
        if 1e9 < size * scale < 4e9 and step * scale < 60:
            return unit
    return next((unit for unit, scale in SECONDS.items() if step * scale < 0.75), "ns")


class _File:
    """The cells of the columns that may be needed, read in one pass."""

    def __init__(self, path: Path, choices: Choices) -> None:
        self.path = path
        self._text = read_text(path, MAX_MEGABYTES).translate(_LOOKALIKES)
        if self._text.count("\n") > MAX_SAMPLES + _SAMPLE:
            raise InputError(f"{path} has more than the limit of {MAX_SAMPLES:,} rows")
        head = [line[:MAX_LINE] for line in islice(_lines(self._text), 2 * _SAMPLE)]
        self._at, self.columns = _header(path, head[:_SAMPLE], choices)
        self._clock = _clock(path, self.columns, choices["time"])
        # A commented header keeps its own separator when a spreadsheet changes that of the rows.
        self._separator = max(
            _SEPARATORS,
            key=lambda mark: sum(
                math.isfinite(_number(cell))
                for line in head[self._at + 1 :]
                for cell in _cells(line, mark)[: self.columns[-1].place + 1]
            ),
        )
        self._values: dict[Column, np.ndarray] = {}
        self._notes: list[str] = []
        self._time = np.empty(0)

    def parse(self, wanted: list[Column]) -> None:
        stamp, *rest = columns = list(dict.fromkeys([*self._clock, *wanted]))
        width = self.columns[-1].place + 1
        flat = array("d")
        broken = 0
        odd = ""
        places = [c.place for c in rest]
        lengths = array("i")
        for line in islice(_lines(self._text), self._at + 1, None):
            if len(line) > MAX_LINE:
                raise InputError(
                    f"{self.path}: a line is past the limit of {MAX_LINE:,} characters"
                )
            if line.lstrip(_PADDING).startswith(("#", "//", "%")):
                continue
            cells = _cells(line.split(" #")[0], self._separator)
            if len(cells) < width:
                broken = broken + 1
                odd = odd or line
                continue
            lengths.append(len(cells) if any(cell.strip() for cell in cells[width:]) else width)
            flat.append(_stamp(cells[stamp.place]))
            flat.extend([_number(cells[place]) for place in places])
        self._text = ""
        if broken >= len(lengths):
            found = f", but {odd[:60]!r}" if odd else ""
            raise InputError(f"{self.path}: expected rows of {width} values{found}")
        if (usual := int(np.median(lengths))) > width:
            raise InputError(
                f"{self.path}: the header names {width} columns, but rows have {usual}"
            )
        whole = np.asarray(lengths) == width
        if broken := broken + int(np.sum(~whole)):
            self._notes.append(
                f"{self.path.name}: left out {broken:,} rows without {width} values."
            )
        table = np.frombuffer(flat).reshape(-1, len(columns))[whole]
        self._values = dict(zip(columns, table.T, strict=True))
        self._time = self._seconds()

    def _seconds(self) -> np.ndarray:
        first, *fraction = self._clock
        time = self._values[first]
        if fraction and not (self._values[fraction[0]] >= 1e9).any():
            self._notes.append(f"{self.path.name}: time from {first.name} and {fraction[0].name}.")
            return time + 1e-9 * self._values[fraction[0]]
        if not np.nan_to_num(time).any():  # stamps that nobody set
            for _, other in find(list(self._values), "time"):
                if np.nan_to_num(self._values[other]).any():
                    first = other
                    time = self._values[other]
                    break
        unit = first.unit if first.unit in SECONDS else _time_unit(time)
        self._notes.append(f"{self.path.name}: time from {first.name}, taken as {unit}.")
        return time * SECONDS[unit]

    def signal(self, columns: list[Column], notes: list[str]) -> Signal:
        notes += self._notes
        what = f"{self.path.name}: {','.join(c.name for c in columns)}"
        values = [self._values[c] * SCALES.get(c.unit, 1.0) for c in columns]
        notes += [f"{c.name} is converted from {c.unit}." for c in columns if c.unit in SCALES]
        if len(values) > 3:
            quaternion = [np.zeros_like(values[0])] * (6 - len(values)) + values[2:]
            values[2:] = [yaw_of(*quaternion)]
        signal = tidy(what, self._time, np.column_stack(values), notes)
        if len(columns) == 3 and not columns[2].unit and yaw_is_in_degrees(signal):
            notes.append(f"{columns[2].name} is taken as degrees, judging by its values.")
            signal.values[:, 2] *= SCALES["deg"]
        return signal


def _poses(columns: list[Column], choice: str | None) -> list[list[Column]]:
    by_name = {c.name.lower(): c for c in columns}
    parts = [part.strip() for part in (choice or "").lower().rpartition(":")[2].split(",")]
    if len(parts) in (3, 4, 6) and all(part in by_name for part in parts):
        return [[by_name[part] for part in parts]]

    def best(meaning: str) -> list[Column]:
        found = find(columns, meaning)
        return [c for rank, c in found if rank == found[0][0]]

    for angle in (["yaw"], ["qx", "qy", "qz", "qw"], ["qz", "qw"]):
        found = [best(meaning) for meaning in ("x", "y", *angle)]
        if all(found):
            return [list(pose) for pose in zip(*found, strict=False)]
    return []


def _scalars(path: Path, columns: list[Column], has_pose: bool) -> dict[str, dict[Column, float]]:
    ranks: dict[str, dict[Column, float]] = {
        role: {c: rank for rank, c in find(columns, role)} for role in ROLES if role != "pose"
    }
    told = ranks["command_steering"] or _COMMAND_FILES & set(words(path.stem))
    if told and not ranks["command_speed"]:
        if not has_pose:  # a plain speed in a file of commands is one too
            ranks["command_speed"] = ranks["speed"]
            ranks["speed"] = {}
        elif len(ranks["speed"]) > 1:
            for c in [c for c in ranks["speed"] if c.name == "V"]:  # as FrictionMaps names it
                ranks["command_speed"][c] = ranks["speed"].pop(c)
    if has_pose and not ranks["command_speed"]:  # this steering may well be a measured one
        ranks["command_steering"] = {c: r - 1 for c, r in ranks["command_steering"].items()}
    return ranks


def sources(path: Path, choices: Choices) -> list[Source]:
    file = _File(path, choices)
    found = []
    wanted = [c for _, c in find(file.columns, "time")]
    poses = _poses(file.columns, choices["pose"])
    for pose in poses:
        name = ",".join(c.name for c in pose)
        named = is_named(choices["pose"], path, name) or choices["pose"] in (path.name, str(path))
        found.append(Source("pose", path, name, 0, partial(file.signal, pose), named))
        wanted += pose
    for role, ranks in _scalars(path, file.columns, bool(poses)).items():
        for c in file.columns:
            named = is_named(choices[role], path, c.name)
            taken = any(is_named(choices[other], path, c.name) for other in ROLES)
            rank = UNLIKELY if taken and not named else ranks.get(c, UNLIKELY)
            found.append(Source(role, path, c.name, rank, partial(file.signal, [c]), named))
            wanted += [c] * (named or rank > UNLIKELY)
    if not any(source.named or source.rank > UNLIKELY for source in found):
        names = ", ".join(c.name for c in file.columns[:30])
        raise NotALog(
            f"{path}: found no pose, speed or command among {names}. "
            "Name them with --pose, --speed, --command-speed and --command-steering"
        )
    file.parse(wanted)
    return found
