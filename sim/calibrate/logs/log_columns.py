"""Work out what the names in a CSV log's header mean, and which units they state.

A name is read as a quantity, such as `x` or `vel`, with qualifiers before or after it, such as
`vicon` or `cmd`. The qualifiers say where the value comes from, or that it is something else.
"""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from . import name_words

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# What a value in each unit is multiplied by, to give radians, metres or metres a second.
SI_FACTORS = {
    "deg": math.pi / 180,
    "mm": 1e-3,
    "cm": 1e-2,
    "kmh": 1 / 3.6,
    "mph": 0.44704,
    "mm/s": 1e-3,
    "cm/s": 1e-2,
}

_OTHER_UNIT = "other"  # that of a rate or an acceleration, say, which no column of ours has
# The first unit that matches is taken, so `km/h` and `m/s` come before `s` and `m`.
_UNIT_SPELLINGS = {
    _OTHER_UNIT: r"(?:rad|deg|°)[/_]s(?:ec)?|radps|dps|m[/_]s(?:\^?2|²|/s)|mps2|%",
    "mm/s": "mm/s|mm_s|mmps",
    "cm/s": "cm/s|cm_s|cmps",
    "kmh": "km/h|kmh|kph|kmph|km_h",
    "mph": "mph",
    "mps": "m/s|m/sec|mps|m_s|m s-1|m_per_s",
    "deg": "°|deg|degs|degree|degrees",
    "rad": "rad|radian|radians",
    "s": "s|sec|secs|seconds",
    "ms": "ms|msec|millis|milliseconds",
    "us": "us|µs|μs|usec|micros|microseconds",
    "ns": "ns|nsec|nanoseconds",
    "mm": "mm",
    "cm": "cm",
    "m": "m|meters|metres",
}
_SPEED = "speed|velocity|vel|v|spd"
_FORWARD_SPEED = "vx|(vel|velocity|speed)x|x(vel|velocity|speed)|(twist)*linear(vel|velocity)?x?"
_STEERING = "(steering|steer)(angle|ang)?|delta|deltaf"
# For each meaning, the regular expressions that its quantity may match, the most certain first.
_QUANTITIES = {
    "time": ["(header)?stamp", "time|t|timestamp", "(ros|bag|elapsed|sim)time|elapsed|datetime"],
    "seconds": ["(header)?stampsecs?", "s|secs?|seconds|times"],
    "nanoseconds": ["(header)?stamp(nsecs?|nanosecs?)", "ns|nsecs?|nanosecs?|nanoseconds"],
    "x": ["x", "(pose|pos|position|translation|p)x|xpos"],
    "y": ["y", "(pose|pos|position|translation|p)y|ypos"],
    # Beside a psi, theta is the pitch and phi the roll.
    "yaw": [
        "(pose|orientation)?yaw(angle)?",
        "(pose)?(heading|psi)(angle)?",
        "(pose)?theta(angle)?",
        "phi",
    ],
    "qx": ["(q|quat|quaternion|orientation|rotation)x"],
    "qy": ["(q|quat|quaternion|orientation|rotation)y"],
    "qz": ["(q|quat|quaternion|orientation|rotation)z"],
    "qw": ["(q|quat|quaternion|orientation|rotation)w"],
    "command_speed": [f"{_SPEED}|{_FORWARD_SPEED}"],
    "command_steering": [_STEERING],
    "speed": ["speed", _FORWARD_SPEED, _SPEED],
}
_CLOCK_MEANINGS = ("time", "seconds", "nanoseconds")
# The columns that can follow x and y in a pose: a yaw, a quaternion, or a planar quaternion.
ORIENTATIONS = (("yaw",), ("qx", "qy", "qz", "qw"), ("qz", "qw"))

_SENSOR_WORDS = name_words.LOCALISER | name_words.WHEELS | name_words.MEASURED
_SOURCE_WORDS = _SENSOR_WORDS | name_words.COLUMN_COMMAND
_EXCLUDING_WORDS = name_words.OTHER_QUANTITY | name_words.NOT_THE_CAR | name_words.RAW_UNIT
_ANY_QUANTITY = "|".join(pattern for patterns in _QUANTITIES.values() for pattern in patterns)
# Words that are written as one with a quantity, as in `viconx` or `speedcmd`.
_JOINED_SOURCE = "|".join(
    sorted(word for word in _SOURCE_WORDS | name_words.FILLER if len(word) > 1)
)
_JOINED_WORDS = (
    re.compile(f"(?P<first>{_JOINED_SOURCE})(?P<second>{_ANY_QUANTITY})"),
    re.compile(f"(?P<first>{_ANY_QUANTITY})(?P<second>{_JOINED_SOURCE})"),
)
_MAX_WORDS = 12  # A longer name is a sentence.
_TIER = 10  # in rank. The qualifiers decide the tier, and the quantity the rank within it.


class Column(NamedTuple):
    """A named column of a CSV log."""

    position: int  # in a row, from 0
    name: str  # as written, such as "Wheel speed (km/h)"
    words: tuple[str, ...]  # in lower case and without the unit, such as ("wheel", "speed")
    unit: str  # such as "kmh", or empty if the name states none


class Pose(NamedTuple):
    """Columns that could be the pose."""

    columns: list[Column]  # x, y, and one of ORIENTATIONS
    rank: float


class _Reading(NamedTuple):
    """A name, read as one quantity."""

    order: int  # of the pattern in _QUANTITIES
    qualifiers: frozenset[str]  # the other words, without fillers


def parse_header(names: list[str]) -> list[Column]:
    """Return a `Column` for each name that is not empty."""
    return [_parse_name(position, name) for position, name in enumerate(names) if name]


def _parse_name(position: int, name: str) -> Column:
    text = re.sub(r"(?i)^field\.", "", name)  # `rostopic echo -p` writes this prefix.
    unit = ""
    for candidate, spellings in _UNIT_SPELLINGS.items():
        # A unit is in brackets, or ends the name, as in `x_mm`, `x in mm`, `x/mm` or `yaw°`.
        bracketed = rf"[(\[{{]\s*(?:in )?(?:{spellings})\s*[)\]}}]"
        trailing = rf"(?<=[\w)\]])(?:[\s_]in[\s_]|[\s_/]{{1,3}}|(?=°))(?:{spellings})$"
        text, count = re.subn(f"(?i){bracketed}|{trailing}", " ", text, count=1)
        if count:
            unit = candidate
            break
    words = [part for word in name_words.split_words(text) for part in _split_joined(word)]
    return Column(position, name, tuple(words), unit)


def _split_joined(word: str) -> tuple[str, ...]:
    is_known = word in _SOURCE_WORDS | _EXCLUDING_WORDS or re.fullmatch(_ANY_QUANTITY, word)
    if not is_known:
        for pattern in _JOINED_WORDS:
            if match := pattern.fullmatch(word):
                return match["first"], match["second"]
    return (word,)


@lru_cache(maxsize=4096)
def _read_as(column: Column, meaning: str) -> _Reading | None:
    """Find the longest run of words that is this quantity, unless the rest make it another."""
    words = column.words
    if column.unit == _OTHER_UNIT or len(words) > _MAX_WORDS:
        return None
    for length in range(len(words), 0, -1):
        for start in range(len(words) - length + 1):
            quantity = "".join(words[start : start + length])
            qualifiers = frozenset(words[:start] + words[start + length :]) - name_words.FILLER
            # A lone letter is a symbol or an axis, as in `a_x` or `vel y`.
            has_symbol = any(len(word) == 1 for word in qualifiers - _SOURCE_WORDS)
            for order, pattern in enumerate(_QUANTITIES[meaning]):
                if re.fullmatch(pattern, quantity):
                    is_other = has_symbol or qualifiers & _excluding_words(meaning)
                    return None if is_other else _Reading(order, qualifiers)
    return None


def _excluding_words(meaning: str) -> frozenset[str]:
    if meaning.endswith("speed"):  # These only repeat the quantity, as in `cmd_vel.linear.x`.
        return _EXCLUDING_WORDS - {"vel", "velocity", "twist"}
    return _EXCLUDING_WORDS


def _tier(meaning: str, qualifiers: frozenset[str]) -> int | None:
    """Return how well the qualifiers suit a meaning, from 0 for best, or None for not at all."""
    is_command = bool(qualifiers & name_words.COLUMN_COMMAND)
    if meaning.startswith("command"):
        if is_command and not qualifiers & name_words.MEASURED:
            return 0 if "applied" in qualifiers else 1
        is_plain_steering = meaning == "command_steering" and not qualifiers
        return 2 if is_plain_steering else None
    if meaning in _CLOCK_MEANINGS:
        if not qualifiers:
            return 0
        if qualifiers & name_words.LOCALISER:  # The poses need exact stamps most.
            return 1
        return 2 if meaning == "time" else None
    if is_command:
        return None
    if meaning == "speed":  # The wheels' speed is the one that the driver will get.
        if qualifiers & name_words.LOCALISER:
            return 2
        if qualifiers & name_words.WHEELS or qualifiers & {"measured", "actual"}:
            return 0
        if qualifiers <= {"vel", "velocity", "twist"}:
            return 1
        return 2 if qualifiers & _SENSOR_WORDS else None
    # What is left is part of a pose, which may come from a sensor of any name.
    if not qualifiers:
        return 0
    if qualifiers & name_words.LOCALISER:
        return 1
    return 3 if qualifiers & name_words.WHEELS else 2


def rank_columns(columns: list[Column], meaning: str) -> dict[Column, float]:
    """Return the columns that can have this meaning and their ranks, the likeliest first.

    The most certain names have rank 0, and the others less.
    """
    ranks: dict[Column, float] = {}
    for column in columns:
        reading = _read_as(column, meaning)
        if reading and (tier := _tier(meaning, reading.qualifiers)) is not None:
            has_number = any(character.isdigit() for character in column.name)  # as `x2` has
            ranks[column] = -(_TIER * tier + reading.order + has_number / 2)
    return dict(sorted(ranks.items(), key=lambda entry: -entry[1]))


def find_columns(columns: list[Column], meaning: str) -> list[Column]:
    """Return the columns that can have this meaning, the likeliest first."""
    return list(rank_columns(columns, meaning))


def find_poses(columns: list[Column]) -> list[Pose]:
    """Return a pose for each x that has a y from the same source, and an orientation.

    The orientation is that source's too if it has one, and else the likeliest, such as an IMU's.
    """
    poses = []
    for x, rank in rank_columns(columns, "x").items():
        source = _source_of(x, "x")
        y = _complete(columns, ("y",), source)
        own = [_complete(columns, meanings, source) for meanings in ORIENTATIONS]
        foreign = [_complete(columns, meanings, None) for meanings in ORIENTATIONS]
        orientation = next(filter(None, own + foreign), None)
        if y and orientation:
            poses.append(Pose([x, *y, *orientation], rank))
    return poses


def _source_of(column: Column, meaning: str) -> frozenset[str]:
    """Return the qualifiers and numbers that tell one sensor's columns from another's."""
    reading = _read_as(column, meaning)
    return frozenset(re.findall(r"\d+", column.name)).union(reading.qualifiers if reading else ())


def _complete(
    columns: list[Column], meanings: tuple[str, ...], source: frozenset[str] | None
) -> list[Column]:
    """Return the likeliest column for each meaning, or nothing. A `source` of None is any."""
    found = []
    for meaning in meanings:
        candidates = find_columns(columns, meaning)
        matching = [one for one in candidates if source in (None, _source_of(one, meaning))]
        if not matching:
            return []
        found.append(matching[0])
    return found


def names_a_sensor(column: Column) -> bool:
    """Return whether the name says that its value was measured."""
    return not _SENSOR_WORDS.isdisjoint(column.words)


def count_meanings(columns: list[Column]) -> int:
    """Return how many of the known meanings have a column."""
    return sum(1 for meaning in _QUANTITIES if rank_columns(columns, meaning))
