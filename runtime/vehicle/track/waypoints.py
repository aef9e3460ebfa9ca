"""Read a waypoint file into points in metres, with any speeds and widths that it has.

The file may be delimited text, JSON, YAML or a NumPy array. Each format is first turned into a
`NumberTable` of numbers. Then the columns are identified, converted to SI units and checked.
docs/tracks.md gives the rules as a user sees them.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...files import csv_reader
from ...files.csv_reader import NumberTable
from ...files.text import read_text
from . import documents, speed_warnings, waypoint_checks
from .column_names import Columns, columns_by_name, has_position, parse_name, speed_unit_factor
from .speed_warnings import is_filled_in
from .waypoint_columns import (
    ColumnsOption,
    ColumnSource,
    find_header,
    identify_columns,
    option_names,
)

MAX_MEGABYTES = 32  # the size limit for a waypoint file
MAX_YAML_MEGABYTES = 2  # YAML is slow to parse
JSON_PROBE_LENGTH = 200  # characters at the start of a file that show whether it is JSON
EQUAL_WIDTHS_TOLERANCE = 0.02  # the relative difference within which two widths are equal
MAP_FRAME_MARGIN = 1.001  # the factor by which (vx, vy) must fit the path better than vx alone


@dataclass
class Waypoints:
    """The contents of a waypoint file, in its own order and in SI units."""

    points: np.ndarray  # (count, 2), in m
    extras: dict[str, np.ndarray]  # any of "speed", "right" and "left", each (count,)
    notes: list[str]  # how the file was read, for the track's description
    speed_warnings: list[str]  # why the speeds may not be those that the file means


class _OpenedFile(NamedTuple):
    """A file's table of numbers, before its columns are identified."""

    table: NumberTable
    option: ColumnsOption  # the user's `columns=`, or None if that only chose the table
    text: str  # the whole file, or nothing for an array


def _has_speeds(table: NumberTable) -> bool:
    if not has_position(table.headings[0]):
        return False
    columns = identify_columns(table, None).columns
    return "speed" in columns and is_filled_in(table.values[:, columns["speed"]])


def _open_document(path: Path, text: str, is_yaml: bool, option: ColumnsOption) -> _OpenedFile:
    """Choose the list of points whose key is `option`, else the first with speeds, or the first."""
    tables = documents.tables_from_text(path, text, is_yaml)
    for table in tables:
        keys = table.layout.removeprefix("in ").split(".")  # as in "in route.waypoints"
        if isinstance(option, str) and option in keys:
            return _OpenedFile(table, None, text)
    table = next(filter(_has_speeds, tables), tables[0])
    return _OpenedFile(table, option, text)


def _open(path: Path, option: ColumnsOption) -> _OpenedFile:
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz") and path.is_file():
        return _OpenedFile(documents.table_from_array(path, MAX_MEGABYTES), option, "")
    is_yaml = suffix in (".yaml", ".yml")
    text = read_text(path, MAX_YAML_MEGABYTES if is_yaml else MAX_MEGABYTES)
    start = "".join(text[:JSON_PROBE_LENGTH].split())
    is_json = start.startswith(("{", "[{", "[[", "[]"))
    if is_yaml or is_json:
        return _open_document(path, text, is_yaml, option)
    return _OpenedFile(csv_reader.parse(path, text), option, text)


def _stated_factors(
    table: NumberTable, columns: Columns, option: ColumnsOption
) -> dict[str, float]:
    """Return the factor to SI units of each role whose unit is stated.

    The user's option counts first. Then come the lines above the numbers, which may be a header or
    a row of bare units such as "m,m,km/h".
    """
    factors: dict[str, float] = {}
    for names in [option_names(option), *table.headings]:
        parsed_names = [parse_name(str(name)) for name in names]
        has_several_units = sum(parsed.factor is not None for parsed in parsed_names) > 1
        for role, index in columns.items():
            if index >= len(parsed_names):
                continue
            parsed = parsed_names[index]
            is_in_row_of_units = has_several_units and not parsed.words
            if parsed.factor and (parsed.role or is_in_row_of_units):
                factors.setdefault(role, parsed.factor)
    return factors


def _drop_empty_speeds(file: _OpenedFile, columns: Columns) -> list[str]:
    """Remove speeds that are all zero or missing from `columns`, and return any warning."""
    if "speed" in columns:
        indices = [columns[role] for role in ("speed", "vy") if role in columns]
        if is_filled_in(file.table.values[:, indices]):
            return []
        columns.pop("vy", None)
        return [speed_warnings.empty_column_warning(columns.pop("speed"))]
    # The header may name a speed for which the rows have no cell at all.
    named_columns = columns_by_name(find_header(file.table))
    if file.option is None and "speed" in named_columns:
        return [speed_warnings.empty_column_warning(named_columns["speed"])]
    return []


def _drop_incomplete_widths(table: NumberTable, columns: Columns) -> None:
    """Remove both widths from `columns` if either is missing or all zero."""
    sides = ("right", "left")
    if all(side in columns and table.values[:, columns[side]].max() != 0 for side in sides):
        return
    for side in sides:
        columns.pop(side, None)


def _widths_are_equal(table: NumberTable, columns: Columns) -> bool:
    right = table.values[:, columns["right"]]
    left = table.values[:, columns["left"]]
    return np.allclose(right, left, rtol=EQUAL_WIDTHS_TOLERANCE)


def _is_in_map_frame(vx: np.ndarray, vy: np.ndarray, points: np.ndarray) -> bool:
    """Return whether a velocity is along the map's axes, rather than the car's.

    The frame that gives the greater speed along the path is taken to be the right one.
    """
    dx, dy = np.gradient(points, axis=0).T
    advance_in_map_frame = (vx * dx + vy * dy).sum()
    advance_in_car_frame = (vx * np.hypot(dx, dy)).sum()
    return bool(advance_in_map_frame > MAP_FRAME_MARGIN * advance_in_car_frame)


def _describe_columns(columns: Columns, factors: dict[str, float]) -> str:
    """List the columns for the description, as in "x 1, y 2, speed 3 (times 0.278)"."""
    parts = []
    for role, index in columns.items():
        factor = factors.get(role, 1.0)
        scaling = "" if math.isclose(factor, 1) else f" (times {factor:.3g})"
        parts.append(f"{role} {index + 1}{scaling}")
    return ", ".join(parts)


def _extract(
    table: NumberTable, columns: Columns, factors: dict[str, float], notes: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the checked points and extras in SI units, and add to `notes` how they were read."""
    extras = {
        role: table.column(index, role) * factors.get(role, 1.0) for role, index in columns.items()
    }
    points = np.column_stack([extras.pop("x"), extras.pop("y")])
    waypoint_checks.check_geometry(table, points)
    if "vy" in extras:  # and so the column of speeds is vx
        vy = extras.pop("vy")
        if _is_in_map_frame(extras["speed"], vy, points):
            extras["speed"] = np.hypot(extras["speed"], vy)
            notes.append("the speed is the length of (vx, vy)")
    waypoint_checks.check_forwards(table, points, extras.get("speed"))
    if "speed" in extras:
        waypoint_checks.check_top_speed(table, extras["speed"])
    return points, extras


def read_waypoints(path: Path, option: ColumnsOption = None) -> Waypoints:
    """Read and check a waypoint file, or raise an `InputError` that names the row at fault.

    `option` is the `columns` argument of `Track.load`: the columns' names in order, only the
    speeds' unit, or the key of one list of points in a JSON or YAML document.
    """
    speed_factor = speed_unit_factor(option) if isinstance(option, str) else None
    file = _open(path, None if speed_factor else option)
    table = file.table
    columns, source = identify_columns(table, file.option)
    factors = _stated_factors(table, columns, file.option)
    if speed_factor:
        if "speed" not in columns:
            raise InputError(f"{path}: a speed's unit was given, but no column of speeds was found")
        factors["speed"] = speed_factor
        factors["vy"] = speed_factor

    warnings = _drop_empty_speeds(file, columns)
    _drop_incomplete_widths(table, columns)
    notes = [
        f"{len(table.values):,} points {table.layout}; "
        f"columns {source.value}: {_describe_columns(columns, factors)}"
    ]
    header = find_header(table)
    user_named_columns = source is ColumnSource.OPTION
    if "speed" in columns and "speed" not in factors:
        warnings += speed_warnings.unit_warnings(header, file.text)
    if not user_named_columns:
        used_factor = factors.get("speed", 1.0)
        warnings += speed_warnings.unused_column_warnings(table, header, columns, used_factor)
    if source is ColumnSource.VALUES and "left" in columns:
        message = speed_warnings.guessed_widths_warning(columns)
        # Only a centreline explains two equal columns, so those need no more than a note.
        if _widths_are_equal(table, columns):
            notes.append(message)
        else:
            warnings.append(message)
    if "speed" not in columns and not warnings and not user_named_columns:
        warnings += speed_warnings.unread_key_warnings(file.text)

    points, extras = _extract(table, columns, factors, notes)
    return Waypoints(points, extras, notes, warnings)
