"""What the names in a CSV file's header mean."""

import math
import re
from typing import NamedTuple

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
SCALES = {"deg": math.pi / 180, "mm": 1e-3, "cm": 1e-2, "kmh": 1 / 3.6, "mph": 0.44704}
_UNITS = {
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
_TOLD = "(command|commanded|cmd|target|ref|desired|drive|setpoint|applied)"
_SPEED = "(speed|velocity|vel|v)"
_STEERING = "(steeringangle|steerangle|steering|steer|delta)"
# For each meaning, patterns for a column's key, the best first.
_PATTERNS = {
    "time": ["(header)?stamp", "time|t|timestamp", "(ros|bag|elapsed|sim)time|elapsed|datetime"],
    "seconds": ["(header)?stampsecs?", "s|secs?|seconds|times"],
    "nanoseconds": ["(header)?stamp(nsecs?|nanosecs?)", "ns|nsecs?|nanosecs?|nanoseconds"],
    **{
        axis: [axis, f"(pose|pos|position|p){axis}|{axis}pos", f".*(position|translation){axis}"]
        for axis in "xy"
    },
    "yaw": ["yaw", "(pose)?(yaw|heading|theta|psi)(angle)?", ".*orientationyaw"],
    **{f"q{a}": [f"(q|quat|quaternion){a}", f".*(orientation|rotation){a}"] for a in "xyzw"},
    "command_speed": [f"applied{_SPEED}", f"{_TOLD}{_SPEED}|{_SPEED}{_TOLD}", ".*drivespeed"],
    "command_steering": [
        f"applied{_STEERING}",
        f"{_TOLD}{_STEERING}|{_STEERING}{_TOLD}",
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
    place: int
    name: str  # as written
    key: str  # lower case, with no unit or punctuation
    unit: str


def column(place: int, name: str) -> Column:
    key = name.lower().removeprefix("field.")
    unit = ""
    for candidate, spellings in _UNITS.items():
        if match := re.fullmatch(rf"(.*\w)(?:[\s_(\[/]+|(?=°))(?:{spellings})[)\]]?", key):
            key = match[1]
            unit = candidate
            break
    return Column(place, name, re.sub(r"[\W_]", "", key), unit)


def find(columns: list[Column], meaning: str) -> list[tuple[int, Column]]:
    """The columns that can mean this, with their ranks, the best first."""
    found: dict[Column, int] = {}
    for rank, pattern in enumerate(_PATTERNS[meaning]):
        for candidate in columns:
            if re.fullmatch(pattern, candidate.key):
                found.setdefault(candidate, -rank)
    return [(rank, candidate) for candidate, rank in found.items()]


def known(columns: list[Column]) -> int:
    return sum(bool(find(columns, meaning)) for meaning in _PATTERNS)
