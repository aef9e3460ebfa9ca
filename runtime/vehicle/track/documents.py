"""Find the tables of waypoints in a JSON or YAML document, or in a NumPy array.

Each becomes the same `NumberTable` that a CSV file does, so the rest of the reading is shared.
A document may hold its points at any depth, in any of these shapes:

    {"x": [0, 1], "y": [0, 0]}                  an object of columns
    [{"x": 0, "y": 0}, {"x": 1, "y": 0}]        a list of objects, whose fields may be nested
    [[0, 0], [1, 0]]                            a list of rows

An object whose values are the points counts as a list of them.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...files.csv_reader import MAX_ROWS, NumberTable, number
from ...files.text import MEGABYTE, parse_yaml
from .column_names import columns_by_name, has_position, parse_name

MAX_COLUMNS = 64  # values in one point
MAX_FIELD_DEPTH = 4  # the deepest nesting of objects in one point, as in pose.pose.position.x
# No waypoint has more than a dozen or so values, so a short and wide array has a point per column.
MAX_TRANSPOSED_ROWS = 8  # an array with at most this many rows is transposed,
MAX_UPRIGHT_COLUMNS = 16  # if it has more than this many columns
# Fields whose list is a position, as in "position": [x, y, z].
_POSITION_FIELDS = {"position", "pos", "point", "xy", "xyz", "translation", "pose"}


class _PointList(NamedTuple):
    """Points as the document has them, before their cells are read as numbers."""

    names: list[str]  # of the columns, or empty if they have none
    rows: list[list[Any]]


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{path} has more than the limit of {MAX_ROWS:,} points of {MAX_COLUMNS} values"
        )


def _padded(cells: list[Any], length: int) -> list[Any]:
    """Cut or extend a list to `length`, with empty cells."""
    return cells[:length] + [""] * (length - len(cells))


def _cell_text(cell: Any) -> str:
    return "a list" if isinstance(cell, list | dict) else str(cell)


def _to_table(path: Path, key: str, points: _PointList) -> NumberTable:
    """Read the cells as numbers. `key` says where the points are, as in "route.waypoints"."""
    width = max(len(row) for row in points.rows)
    _check_size(path, len(points.rows), width)
    cells = [[_cell_text(cell) for cell in _padded(row, width)] for row in points.rows]
    values = np.array([[number(cell) for cell in row] for row in cells])
    not_numbers = np.argwhere(np.isnan(values)).tolist()
    return NumberTable(
        path,
        values,
        lines=list(range(1, len(cells) + 1)),
        headings=[points.names],
        layout=f"in {key or 'a list'}",
        texts={(row, column): cells[row][column] for row, column in not_numbers},
        unit=f"{key} point".strip(),
    )


def _flatten(point: dict[str, Any], depth: int = MAX_FIELD_DEPTH) -> dict[str, Any]:
    """Turn nested fields into dotted names: {"pose": {"x": 1}} becomes {"pose.x": 1}."""
    fields: dict[str, Any] = {}
    for name, value in point.items():
        if isinstance(value, list) and name in _POSITION_FIELDS:
            value = dict(zip("xy", value, strict=False))
        within_limits = depth > 0 and len(fields) <= MAX_COLUMNS
        if isinstance(value, dict) and within_limits:
            for inner_name, cell in _flatten(value, depth - 1).items():
                fields[f"{name}.{inner_name}"] = cell
        else:
            fields[name] = value
    return fields


def _points_from_columns(node: dict[str, Any]) -> _PointList | None:
    lists = {name: value for name, value in node.items() if isinstance(value, list) and value}
    names = list(lists)
    if not has_position(names):
        return None
    columns = list(lists.values())
    count = max(len(columns[index]) for index in columns_by_name(names).values())
    columns = [_padded(column, count) for column in columns]
    return _PointList(names, [list(row) for row in zip(*columns, strict=True)])


def _points_from_objects(objects: list[dict[str, Any]]) -> _PointList | None:
    first = _flatten(objects[0])
    scalar_names = [name for name, cell in first.items() if not isinstance(cell, list)]
    if not has_position(scalar_names):
        return None
    points = [_flatten(item) for item in objects]
    names = list(dict.fromkeys(name for point in points for name in point))
    # One column too many is enough for the table to be refused, and bounds the memory.
    bounded_names = names[: MAX_COLUMNS + 1]
    rows = [[point.get(name, "") for name in bounded_names] for point in points]
    return _PointList(names, rows)


def _as_points(node: list[Any] | dict[str, Any]) -> _PointList | None:
    """Return the points, if this part of the document has one of the three shapes."""
    if isinstance(node, dict):
        points = _points_from_columns(node)
        if points is not None:
            return points
        node = list(node.values())
    if len(node) < 2:
        return None
    if all(isinstance(item, dict) for item in node):
        return _points_from_objects(node)
    are_rows = all(isinstance(item, list) and len(item) > 1 for item in node)
    if are_rows and not isinstance(node[0][0], list | dict):
        return _PointList([], node)
    return None


def _with_sibling_speeds(points: _PointList, siblings: dict[str, Any]) -> _PointList:
    """Add a speed that stands beside points that have none: one for all of them, or one each."""
    names = points.names
    if not names and all(len(row) == 2 for row in points.rows):
        names = ["x", "y"]
    if not names or "speed" in columns_by_name(names):
        return points
    count = len(points.rows)
    for name, value in siblings.items():
        if parse_name(name).role == "speed":
            speeds = _padded(value, count) if isinstance(value, list) else [value] * count
            rows = [[*row, speed] for row, speed in zip(points.rows, speeds, strict=True)]
            return _PointList([*names, name], rows)
    return points


def _find_tables(
    path: Path, node: Any, key: str, siblings: dict[str, Any], visited: set[int]
) -> Iterator[NumberTable]:
    """Search a part of a document, depth first.

    `key` is the part's dotted name, and `siblings` is the object that holds it. `visited` has the
    ids of the parts that were searched already, since YAML's aliases may repeat a part.
    """
    if id(node) in visited or not isinstance(node, list | dict):
        return
    visited.add(id(node))
    points = _as_points(node)
    if points is not None:
        if isinstance(node, dict):
            siblings = siblings | node
        yield _to_table(path, key, _with_sibling_speeds(points, siblings))
    elif isinstance(node, dict):
        for name, child in node.items():
            child_key = f"{key}.{name}".strip(".")
            yield from _find_tables(path, child, child_key, node, visited)
    else:
        for child in node:
            yield from _find_tables(path, child, key, siblings, visited)


def tables_from_text(path: Path, text: str, is_yaml: bool) -> list[NumberTable]:
    """Return every list of points in a JSON or YAML text. It is an `InputError` if it has none."""
    language = "YAML" if is_yaml else "JSON"
    try:
        document = parse_yaml(path, text) if is_yaml else json.loads(text)
        tables = list(_find_tables(path, document, key="", siblings={}, visited=set()))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path}, line 1: {language} too deep or large to be a track") from None
    if not tables:
        message = f"{path}, line 1: this {language} holds no list of points with x and y"
        if isinstance(document, dict) and "image" in document:
            message += ". It is a map: give it as the borders"
        raise InputError(message)
    return tables


def table_from_array(path: Path, max_megabytes: int) -> NumberTable:
    """Read a .npy file that has a row of numbers for each point, or named fields."""
    if path.stat().st_size > max_megabytes * MEGABYTE:
        raise InputError(f"{path} is larger than the limit of {max_megabytes} MB")
    try:
        # It is mapped, so that a damaged header cannot ask for more memory than the file has.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, OverflowError, SyntaxError, TokenError) as error:
        raise InputError(
            f"{path} is no plain .npy array of numbers, and pickles are never read: {error}"
        ) from None

    names = list(array.dtype.names or ())
    parts = [array[name] for name in names] if names else [array]
    dimensions = 1 if names else 2
    if any(part.dtype.kind not in "fiu" or part.ndim != dimensions for part in parts):
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}, not one row of numbers per point"
        )
    values = np.column_stack(parts)
    layout = "in an array"
    rows, columns = values.shape
    is_transposed = 2 <= rows <= MAX_TRANSPOSED_ROWS and columns > MAX_UPRIGHT_COLUMNS
    if is_transposed and not names:
        values = values.T
        layout = "in an array, one per column"
    if min(values.shape) < 2:
        raise InputError(f"{path} has the shape {array.shape}: it needs two points with x and y")
    _check_size(path, *values.shape)
    values = np.where(np.isfinite(values), values, np.nan).astype(float)
    row_numbers = list(range(1, len(values) + 1))
    return NumberTable(path, values, row_numbers, [names], layout, unit="row")
