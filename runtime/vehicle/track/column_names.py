"""Work out a column's role and unit from its name, such as "x_m" or "Speed (km/h)".

The roles are "x", "y", "speed", the widths "right" and "left", and the components of a velocity,
"vx" and "vy".
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

Columns = dict[str, int]  # the index of the column that has each role

_PER_HOUR = r"[ _/]*(?:per|p)?[ _]*h(?:ours?|rs?)?(?:\^?-1)?"
# This is optional, so that one pattern matches both a length and a speed.
_PER_SECOND = r"(?:[ _/]*(?:per|p)?[ _]*s(?:ec(?:ond)?)?(?:\^?-1)?)?"
# The spellings of each unit, and its size in m or m/s. The first that matches counts.
_UNIT_SPELLINGS = {
    f"(?:km?|kilomet(?:er|re)s){_PER_HOUR}": 1 / 3.6,
    f"(?:mi(?:les)?{_PER_HOUR}|mph)": 0.44704,
    "(?:knots?|kts?|kn)": 1852 / 3600,
    "m[ _/]*(?:per)?[ _]*min": 1 / 60,
    f"mm{_PER_SECOND}": 1e-3,
    f"cm{_PER_SECOND}": 1e-2,
    f"(?:(?:ft|feet){_PER_SECOND}|fps)": 0.3048,
    f"m(?:et(?:er|re)s?)?{_PER_SECOND}": 1.0,
}
# A unit must be a whole word.
_UNITS = {re.compile(f"(?<![a-z]){unit}(?![a-z])"): size for unit, size in _UNIT_SPELLINGS.items()}

# Words that say nothing about the role, as in "pose.position.x".
_FILLER_WORDS = set(
    "s in pos position pose field point ref reference target des desired map world global coord "
    "coordinate wp waypoint twist long longitudinal translation transform".split()
)
_SPEED_WORDS = set("speed speeds v vs vel vels velocity velocities spd".split())
# Words beside which a speed is still the car's forward speed, as in "max_speed".
_SPEED_QUALIFIERS = set(
    "max maximum limit cmd command commanded set setpoint goal planned plan profile opt optimal "
    "current actual measured linear lin forward car vehicle ego drive ground abs norm mag".split()
)
# Words beside which it is not, as in "angular_velocity".
_OTHER_MOTION_WORDS = set("angular ang yaw steer steering rot y z lat lateral".split())
# Words beside which "left" or "right" is no width, as in "left_wheel".
_NOT_WIDTH_WORDS = {"x", "y", "wheel", *_SPEED_WORDS}
# Whole names that have none of the _SPEED_WORDS as a word of its own.
_WHOLE_NAMES = {
    "x": ["x", "px", "xs", "xpos", "posx", "east", "easting"],
    "y": ["y", "py", "ys", "ypos", "posy", "north", "northing"],
    "speed": ["vmax", "vref", "vdes", "vcmd", "maxspeed", "targetspeed", "speedlimit"],
    "vx": ["vx", "velx", "xdot", "x dot", "linear x"],
    "vy": ["vy", "vely", "ydot", "y dot", "linear y"],
}


class ParsedName(NamedTuple):
    """What one column's name says."""

    role: str | None  # None if the name is not recognised
    factor: float | None  # to SI units, if the name has a unit
    words: list[str]  # in lower case, without the unit and the filler words


def _role(words: list[str]) -> str | None:
    word_set = set(words)
    for side in ("left", "right"):
        if side in word_set and not word_set & _NOT_WIDTH_WORDS:
            return side

    if word_set & _SPEED_WORDS:
        axis = " ".join(word_set - _SPEED_WORDS - _SPEED_QUALIFIERS)
        return {"": "speed", "x": "vx", "y": "vy"}.get(axis)

    whole_name = " ".join(words)
    for role, names in _WHOLE_NAMES.items():
        if whole_name in names:
            return role
    unqualified_name = " ".join(word for word in words if word not in _SPEED_QUALIFIERS)
    for role in ("vx", "vy"):
        if unqualified_name in _WHOLE_NAMES[role]:
            return role
    return None


def parse_name(name: str) -> ParsedName:
    """Split a name into words, at punctuation and in camelCase, and find its role and unit."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    factor = None
    for pattern, size in _UNITS.items():
        text, matches = pattern.subn(" ", text)
        if matches and factor is None:
            factor = size
    words = [word for word in re.findall("[a-z]+|[0-9]+", text) if word not in _FILLER_WORDS]
    return ParsedName(_role(words), factor, words)


def may_be_speed(name: str) -> bool:
    """Return whether a name is a speed's, or is unrecognised but like one, such as "speed_wet"."""
    role, _, words = parse_name(name)
    if role is not None:
        return role == "speed"
    mentions_speed = any(
        word in _SPEED_WORDS or "speed" in word or "veloc" in word for word in words
    )
    return mentions_speed and not _OTHER_MOTION_WORDS & set(words)


def speed_unit_factor(text: str) -> float | None:
    """Return the factor to m/s if the text is only a speed's unit, as in "km/h" or "speed_kmh"."""
    role, factor, words = parse_name(text)
    is_single_name = "," not in text
    is_speed_or_bare_unit = role == "speed" or not words
    return factor if is_single_name and is_speed_or_bare_unit else None


def columns_by_name(names: Sequence[str]) -> Columns:
    """Return the first column that has each role.

    "vx" becomes the speed if no other column is, and only then is "vy" included.
    """
    columns: Columns = {}
    for index, name in enumerate(names):
        role = parse_name(name).role
        if role:
            columns.setdefault(role, index)
    vx_column = columns.pop("vx", None)
    vy_column = columns.pop("vy", None)
    if vx_column is not None and "speed" not in columns:
        columns["speed"] = vx_column
        if vy_column is not None:
            columns["vy"] = vy_column
    return columns


def has_position(names: Sequence[str]) -> bool:
    """Return whether the names include an x and a y."""
    return {"x", "y"} <= columns_by_name(names).keys()


def format_columns_option(roles: dict[int, str], count: int) -> str:
    """Spell the option that gives these roles to `count` columns, as in columns="x,y,_,speed"."""
    names = ",".join(roles.get(index, "_") for index in range(count))
    return f'columns="{names}"'
