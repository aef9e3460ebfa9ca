"""Decide which column of a waypoint table has which role.

The user's `columns=` option comes first, then the table's header, and last the numbers themselves.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from ...errors import InputError
from ...files.csv_reader import NumberTable
from .column_inference import infer_columns
from .column_names import Columns, columns_by_name, has_position, parse_name

# What the user gave as `columns=`: names in order, as a list or with commas between them.
ColumnsOption = str | Sequence[str | None] | None

ROLES = ("x", "y", "speed", "right", "left")
# Names in `columns=` that skip a column. Any other unknown name is taken for a typing mistake.
_SKIPPED_NAMES = {
    "",
    *"_ - skip ignore none id index s t time z w qz qw vy".split(),
    *"yaw heading psi theta curvature kappa acceleration ax a".split(),
}


class ColumnSource(Enum):
    """How the columns were identified, in the words of the track's description."""

    OPTION = "as given"
    HEADER = "by the header"
    VALUES = "by their values"


class IdentifiedColumns(NamedTuple):
    """The column of each role, and how it was identified."""

    columns: Columns
    source: ColumnSource


def option_names(option: ColumnsOption) -> list[str]:
    """Return the names in a `columns=` option, which are none if it was not given."""
    if option is None:
        return []
    entries = option.split(",") if isinstance(option, str) else option
    return [str(entry).strip() for entry in entries]


def _problem_with_name(name: str, index: int, columns: Columns) -> str | None:
    """Return "repeated" or "unknown" if the user's name for column `index` cannot be accepted."""
    role = parse_name(name).role
    if role == "vx":
        role = "speed"
    if role is not None and role != "vy":
        return "repeated" if columns.get(role, index) != index else None
    first_word = name.lower().split("_")[0]
    return None if first_word in _SKIPPED_NAMES else "unknown"


def _columns_from_option(table: NumberTable, option: ColumnsOption) -> Columns:
    names = option_names(option)
    columns = columns_by_name(names)
    for index, name in enumerate(names):
        problem = _problem_with_name(name, index, columns)
        if problem:
            raise InputError(
                f"columns: {name!r} is {problem}. Name the columns in order, from "
                f"{', '.join(ROLES)}, with _ for one to skip and any unit as in speed_kmh"
            )
    width = table.values.shape[1]
    if not has_position(names) or len(names) > width:
        raise InputError(
            f"columns={option!r} must name x and y, and at most {width} columns of {table.path}"
        )
    return columns


def _columns_from_header(table: NumberTable, header: list[str]) -> Columns:
    width = table.values.shape[1]
    columns = columns_by_name(header)
    if len(header) < width or max(columns["x"], columns["y"]) >= width:
        raise InputError(
            f"{table.path}, {table.unit} {table.lines[0]}: {width} values under a header of "
            f"{len(header)} names. Mend the header, or name each column with columns="
        )
    return {role: index for role, index in columns.items() if index < width}


def _check_not_geographic(table: NumberTable) -> None:
    if not table.headings:
        return
    names = table.headings[0]
    names_every_column = len(names) == table.values.shape[1]
    is_geographic = any(name.lower().startswith(("lat", "lon")) for name in names[:2])
    if names_every_column and is_geographic:
        raise InputError(f"{table.path}: latitude and longitude must be converted to metres")


def find_header(table: NumberTable) -> list[str]:
    """Return the nearest line above the numbers that names x and y, or an empty list."""
    return next(filter(has_position, table.headings), [])


def identify_columns(table: NumberTable, option: ColumnsOption) -> IdentifiedColumns:
    """Find the columns of x and y, and of any speeds and widths, or raise an `InputError`."""
    if option is not None:
        return IdentifiedColumns(_columns_from_option(table, option), ColumnSource.OPTION)
    header = find_header(table)
    if header:
        return IdentifiedColumns(_columns_from_header(table, header), ColumnSource.HEADER)
    _check_not_geographic(table)
    return IdentifiedColumns(infer_columns(table), ColumnSource.VALUES)
