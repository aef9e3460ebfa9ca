"""Warnings that the car may go faster than a waypoint file means.

Each function looks for one way in which the speeds may have been misread. Its message says how the
file was read, and which option would read it otherwise.
"""

import re

import numpy as np

from ...files.csv_reader import NumberTable
from .column_names import Columns, format_columns_option, may_be_speed, parse_name

SLOWER_SHARE = 0.9  # an unused column below this share of the driven speed is worth a warning
MAX_NAME_LENGTH = 40  # characters of a column's name that a message quotes
_OTHER_SPEED_UNIT = re.compile(r"(?<![a-z])(km ?/ ?hr?|kmp?h|kph|mph)(?![a-z])", re.IGNORECASE)
# This matches a key in JSON, in YAML or in a comment.
_KEY = re.compile(r"""(?<![\w])([A-Za-z_]\w{0,40})["']?:""")


def is_filled_in(column: np.ndarray) -> bool:
    """Return whether a column has any number other than zero."""
    return bool((np.abs(column) > 0).any())


def _suggested_option(columns: Columns, **other_columns: int) -> str:
    """Spell the `columns=` option that keeps x and y, and has these columns for other roles."""
    suggested = {"x": columns["x"], "y": columns["y"], **other_columns}
    roles = {index: role for role, index in suggested.items()}
    return format_columns_option(roles, max(roles) + 1)


def empty_column_warning(index: int) -> str:
    """Say that the column of speeds has nothing in it."""
    return (
        f"the speeds in column {index + 1} are not usable, as all are 0 or "
        "missing. The car will go as fast as it can unless speed= is given"
    )


def unit_warnings(header: list[str], text: str) -> list[str]:
    """Warn if the header or the file's text suggests that speeds with no unit are not in m/s."""

    def advice(unit: str) -> str:
        return f'They are read as m/s. Say which with columns="speed_{unit}" or columns="speed_mps"'

    names = [re.sub("[^a-z]", "", name.lower()) for name in header]
    is_autoware = "changeflag" in names or "x,y,z,yaw,velocity," in ",".join(names) + ","
    if is_autoware:
        return [f"under a header like this one, Autoware.AI writes speeds in km/h. {advice('kmh')}"]
    mention = _OTHER_SPEED_UNIT.search(text)
    if mention:
        unit = "mph" if mention[0].lower() == "mph" else "kmh"
        return [f"it mentions {mention[0]}, but not in the name of its speeds. {advice(unit)}"]
    return []


def unused_column_warnings(
    table: NumberTable, header: list[str], columns: Columns, speed_factor: float
) -> list[str]:
    """Warn of each column that is named like a speed, and is slower than what will be driven.

    `speed_factor` converts the column of speeds that is used, if there is one, to m/s.
    """
    used = columns.get("speed")
    driven_speed = np.inf if used is None else table.values[:, used] * speed_factor
    messages = []
    for index, (name, column) in enumerate(zip(header, table.values.T, strict=False)):
        if index == used or not may_be_speed(name) or not is_filled_in(column):
            continue
        speed = column * (parse_name(name).factor or 1.0)
        if (speed < SLOWER_SHARE * driven_speed).any():
            messages.append(
                f"column {index + 1}, {name[:MAX_NAME_LENGTH]!r}, may hold lower speeds and is "
                f"not used. To drive at them, give {_suggested_option(columns, speed=index)}"
            )
    return messages


def guessed_widths_warning(columns: Columns) -> str:
    """Say that two unnamed columns were taken for widths, although one may be the speed."""
    right = columns["right"]
    left = columns["left"]
    return (
        f"columns {right + 1} and {left + 1} are taken for widths. If they are a speed and a "
        f"lookahead, give {_suggested_option(columns, speed=right)}, and if not, "
        f"{_suggested_option(columns, right=right, left=left)}"
    )


def unread_key_warnings(text: str) -> list[str]:
    """Warn of the first key that is named like a speed, in a file that gave no speeds."""
    for key in dict.fromkeys(_KEY.findall(text)):
        if may_be_speed(key):
            return [f"its {key!r} is not read. Give speed= to keep to it"]
    return []
