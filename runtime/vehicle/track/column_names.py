"""What a column's name says: its role, and its unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

Columns = dict[str, tuple[int, float]]  # each role's column, and the factor to SI units

_HOUR = r"[ _/]*(?:per|p)?[ _]*h(?:ours?|rs?)?(?:\^?-1)?"
_SECOND = r"(?:[ _/]*(?:per|p)?[ _]*s(?:ec(?:ond)?)?(?:\^?-1)?)?"
_UNITS = {
    f"(?:km?|kilomet(?:er|re)s){_HOUR}": 1 / 3.6,
    f"(?:mi(?:les)?{_HOUR}|mph)": 0.44704,
    "(?:knots?|kts?|kn)": 1852 / 3600,
    "m[ _/]*(?:per)?[ _]*min": 1 / 60,
    f"mm{_SECOND}": 1e-3,
    f"cm{_SECOND}": 1e-2,
    f"(?:(?:ft|feet){_SECOND}|fps)": 0.3048,
    f"m(?:et(?:er|re)s?)?{_SECOND}": 1.0,
}
_PATTERNS = {re.compile(f"(?<![a-z]){unit}(?![a-z])"): size for unit, size in _UNITS.items()}
_FILLER = set(
    "s in pos position pose field point ref reference target des desired map world global coord "
    "coordinate wp waypoint twist long longitudinal translation transform".split()
)
_SPEED = set("speed speeds v vs vel vels velocity velocities spd".split())
_SPEED_KIND = set(
    "max maximum limit cmd command commanded set setpoint goal planned plan profile opt optimal "
    "current actual measured linear lin forward car vehicle ego drive ground abs norm mag".split()
)
_NO_SPEED = set("angular ang yaw steer steering rot y z lat lateral".split())
_NAMES = {
    "x": ["x", "px", "xs", "xpos", "posx", "east", "easting"],
    "y": ["y", "py", "ys", "ypos", "posy", "north", "northing"],
    "speed": ["vmax", "vref", "vdes", "vcmd", "maxspeed", "targetspeed", "speedlimit"],
    "vx": ["vx", "velx", "xdot", "x dot", "linear x"],
    "vy": ["vy", "vely", "ydot", "y dot", "linear y"],
}


class Meaning(NamedTuple):
    role: str | None  # x, y, speed, right, left, or a component of the velocity: vx or vy
    factor: float | None  # to SI units, if the name has a unit
    words: list[str]  # the rest of the name


def meaning(name: str) -> Meaning:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    factor = None
    for pattern, size in _PATTERNS.items():
        text, count = pattern.subn(" ", text)
        factor = size if count and factor is None else factor
    words = [word for word in re.findall("[a-z]+|[0-9]+", text) if word not in _FILLER]
    rest = set(words)
    for side in ("left", "right"):
        if side in rest and not rest & {"x", "y", "wheel", *_SPEED}:
            return Meaning(side, factor, words)
    if rest & _SPEED:
        rest -= _SPEED | _SPEED_KIND
        role = {"": "speed", "x": "vx", "y": "vy"}.get(" ".join(rest))
    else:
        bare = " ".join(words), " ".join(word for word in words if word not in _SPEED_KIND)
        role = next((role for role, known in _NAMES.items() if bare[role[0] == "v"] in known), None)
        role = role or next((role for role in ("vx", "vy") if bare[0] in _NAMES[role]), None)
    return Meaning(role, factor, words)


def may_be_speed(name: str) -> bool:
    role, _, words = meaning(name)
    hinted = any(word in _SPEED or "speed" in word or "veloc" in word for word in words)
    return role == "speed" or (role is None and hinted and not _NO_SPEED & set(words))


def speed_unit(text: str) -> float | None:
    """The factor, if the text is only a speed's unit, as in "km/h" or "speed_kmh"."""
    role, factor, words = meaning(text)
    return factor if "," not in text and (role == "speed" or not words) else None


def named(names: Sequence[str]) -> Columns:
    """`vx` is the speed only where nothing else is, and then `vy` comes with it."""
    found: Columns = {}
    for index, name in enumerate(names):
        role, factor, _ = meaning(name)
        if role:
            found.setdefault(role, (index, factor or 1.0))
    along = found.pop("vx", None)
    across = found.pop("vy", None)
    if along and "speed" not in found:
        found["speed"] = along
        if across:
            found["vy"] = across
    return found


def has_position(names: Sequence[str]) -> bool:
    return {"x", "y"} <= named(names).keys()
