"""Work out what the names in a CSV log's header mean, and which units they state."""

import math
import re
from typing import NamedTuple

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# What a value in each unit is multiplied by, to give radians, metres or metres a second.
SI_FACTORS = {"deg": math.pi / 180, "mm": 1e-3, "cm": 1e-2, "kmh": 1 / 3.6, "mph": 0.44704}

# The first unit that matches is taken, so `km/h` and `m/s` come before `s` and `m`.
_UNIT_SPELLINGS = {
    "kmh": "km/h|kmh|kph|kmph|km_h",
    "mph": "mph",
    "mps": "m/s|mps|m_s",
    "deg": "°|deg|degs|degree|degrees",
    "rad": "rad|radian|radians",
    "s": "s|sec|secs|seconds",
    "ms": "ms|msec|millis|milliseconds",
    "us": "us|µs|usec|micros|microseconds",
    "ns": "ns|nsec|nanoseconds",
    "mm": "mm",
    "cm": "cm",
    "m": "m",
}
_COMMAND = "(command|commanded|cmd|target|ref|desired|drive|setpoint|applied)"
_SPEED = "(speed|velocity|vel|v)"
_STEERING = "(steeringangle|steerangle|steering|steer|delta)"
# For each meaning, the regular expressions that a `Column.key` may match, the most certain first.
_KEY_PATTERNS = {
    "time": ["(header)?stamp", "time|t|timestamp", "(ros|bag|elapsed|sim)time|elapsed|datetime"],
    "seconds": ["(header)?stampsecs?", "s|secs?|seconds|times"],
    "nanoseconds": ["(header)?stamp(nsecs?|nanosecs?)", "ns|nsecs?|nanosecs?|nanoseconds"],
    "x": ["x", "(pose|pos|position|p)x|xpos", ".*(position|translation)x"],
    "y": ["y", "(pose|pos|position|p)y|ypos", ".*(position|translation)y"],
    "yaw": ["yaw", "(pose)?(yaw|heading|theta|psi)(angle)?", ".*orientationyaw"],
    "qx": ["(q|quat|quaternion)x", ".*(orientation|rotation)x"],
    "qy": ["(q|quat|quaternion)y", ".*(orientation|rotation)y"],
    "qz": ["(q|quat|quaternion)z", ".*(orientation|rotation)z"],
    "qw": ["(q|quat|quaternion)w", ".*(orientation|rotation)w"],
    "command_speed": [
        f"applied{_SPEED}",
        f"{_COMMAND}{_SPEED}|{_SPEED}{_COMMAND}",
        ".*drivespeed",
    ],
    "command_steering": [
        f"applied{_STEERING}",
        f"{_COMMAND}{_STEERING}|{_STEERING}{_COMMAND}",
        ".*drivesteeringangle",
        _STEERING,
    ],
    "speed": [
        f"(measured|wheel|odom|actual){_SPEED}|{_SPEED}(measured|actual)",
        "speed",
        "vx|velx|velocityx|.*linearx",
        _SPEED,
    ],
}


class Column(NamedTuple):
    """A named column of a CSV log."""

    position: int  # in a row, from 0
    name: str  # as written, such as "Speed (km/h)"
    key: str  # in lower case, without the unit or punctuation, such as "speed"
    unit: str  # such as "kmh", or empty if the name states none


def parse_header(names: list[str]) -> list[Column]:
    """Return a `Column` for each name that is not empty."""
    return [_parse_name(position, name) for position, name in enumerate(names) if name]


def _parse_name(position: int, name: str) -> Column:
    key = name.lower().removeprefix("field.")  # `rostopic echo -p` writes this prefix.
    unit = ""
    for candidate, spellings in _UNIT_SPELLINGS.items():
        # A unit ends the name, as in `x_mm`, `x (mm)`, `x [mm]`, `x/mm` or `yaw°`.
        match = re.fullmatch(rf"(.*\w)(?:[\s_(\[/]+|(?=°))(?:{spellings})[)\]]?", key)
        if match:
            key = match[1]
            unit = candidate
            break
    return Column(position, name, re.sub(r"[\W_]", "", key), unit)


def rank_columns(columns: list[Column], meaning: str) -> dict[Column, float]:
    """Return the columns that can have this meaning and their ranks, the likeliest first.

    The most certain names have rank 0, the next -1, and so on.
    """
    ranks: dict[Column, float] = {}
    for order, pattern in enumerate(_KEY_PATTERNS[meaning]):
        for column in columns:
            if re.fullmatch(pattern, column.key):
                ranks.setdefault(column, -order)
    return ranks


def find_columns(columns: list[Column], meaning: str) -> list[Column]:
    """Return the columns that can have this meaning, the likeliest first."""
    return list(rank_columns(columns, meaning))


def best_columns(columns: list[Column], meaning: str) -> list[Column]:
    """Return the columns that share the highest rank for this meaning."""
    ranks = rank_columns(columns, meaning)
    highest = max(ranks.values(), default=0)
    return [column for column, rank in ranks.items() if rank == highest]


def count_meanings(columns: list[Column]) -> int:
    """Return how many of the known meanings have a column."""
    return sum(1 for meaning in _KEY_PATTERNS if rank_columns(columns, meaning))
