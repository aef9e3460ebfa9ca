"""The tables of points in a JSON or YAML document, or in a NumPy array."""

import json
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import csv_reader as tables
from ...files.csv_reader import Table
from ...files.text import MEGABYTE, parse_yaml
from .column_names import has_position, meaning, named

MAX_YAML_MEGABYTES = 2  # YAML is slow to parse
MAX_COLUMNS = 64
_DEPTH = 4  # of the fields within one point, as in pose.pose.position.x
_VECTORS = {"position", "pos", "point", "xy", "xyz", "translation", "pose"}


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows > tables.MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{path} has more than the limit of {tables.MAX_ROWS:,} points of {MAX_COLUMNS} values"
        )


def _text(cell: Any) -> str:
    return "a list" if isinstance(cell, list | dict) else str(cell)


def _table(path: Path, key: str, names: list[str], rows: list[list[Any]]) -> Table:
    width = max(map(len, rows))
    _check_size(path, len(rows), width)
    padded = [[*map(_text, row)] + [""] * (width - len(row)) for row in rows]
    values = np.array([[tables.number(cell) for cell in row] for row in padded])
    texts = {(i, j): padded[i][j] for i, j in np.argwhere(np.isnan(values)).tolist()}
    numbers = list(range(1, len(rows) + 1))
    layout = f"in {key or 'a list'}"
    return Table(path, values, numbers, [names], layout, texts, f"{key} point".strip())


def _fields(point: dict[str, Any], depth: int = _DEPTH) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, item in point.items():
        if isinstance(item, list) and name in _VECTORS:
            item = dict(zip("xy", item, strict=False))
        if isinstance(item, dict) and depth and len(found) <= MAX_COLUMNS:
            found.update({f"{name}.{key}": cell for key, cell in _fields(item, depth - 1).items()})
        else:
            found[name] = item
    return found


def _points(value: Any) -> tuple[list[str], list[list[Any]]] | None:
    """Names and rows, if this is an object of columns, or several objects, or a list of rows."""
    if isinstance(value, dict):
        lists = {name: item for name, item in value.items() if isinstance(item, list) and item}
        if has_position(list(lists)):
            count = max(len(lists[list(lists)[index]]) for index, _ in named(list(lists)).values())
            padded = [item[:count] + [""] * (count - len(item)) for item in lists.values()]
            return list(lists), [*map(list, zip(*padded, strict=True))]
        value = list(value.values())
    if not isinstance(value, list) or len(value) < 2:
        return None
    if all(isinstance(item, dict) for item in value):
        first = _fields(value[0])
        if has_position([name for name, cell in first.items() if not isinstance(cell, list)]):
            points = [_fields(item) for item in value]
            names = list(dict.fromkeys(name for point in points for name in point))
            return names, [[point.get(n, "") for n in names[: MAX_COLUMNS + 1]] for point in points]
    elif all(isinstance(item, list) and len(item) > 1 for item in value):
        return None if isinstance(value[0][0], list | dict) else ([], value)
    return None


def _tables(
    path: Path, value: Any, key: str, beside: dict[str, Any], seen: set[int]
) -> Iterator[Table]:
    if id(value) in seen or not isinstance(value, list | dict):  # YAML may repeat a part
        return
    seen.add(id(value))
    if found := _points(value):
        names, rows = found
        # A speed beside the points is theirs: one for all, or one each.
        for name, item in ({**beside, **value} if isinstance(value, dict) else beside).items():
            plain = names or (["x", "y"] if {*map(len, rows)} == {2} else [])
            if plain and meaning(name).role == "speed" and "speed" not in named(plain):
                speeds = item + [""] * len(rows) if isinstance(item, list) else [item] * len(rows)
                names = [*plain, name]
                rows = [[*r, v] for r, v in zip(rows, speeds, strict=False)]
        yield _table(path, key, names, rows)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _tables(path, item, f"{key}.{name}".strip("."), value, seen)
    else:
        for item in value:
            yield from _tables(path, item, key, beside, seen)


def from_text(path: Path, text: str, is_yaml: bool) -> list[Table]:
    kind = "YAML" if is_yaml else "JSON"
    try:
        document = parse_yaml(path, text) if is_yaml else json.loads(text)
        found = list(_tables(path, document, "", {}, set()))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path}, line 1: {kind} too deep or large to be a track") from None
    if not found:
        is_map = isinstance(document, dict) and "image" in document
        cure = ". It is a map: give it as the borders" * is_map
        raise InputError(f"{path}, line 1: this {kind} holds no list of points with x and y{cure}")
    return found


def from_array(path: Path, megabytes: int) -> Table:
    if path.stat().st_size > megabytes * MEGABYTE:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB")
    try:  # mapped, so that a damaged header cannot ask for more memory than the file has
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, OverflowError, SyntaxError, TokenError) as error:
        raise InputError(
            f"{path} is no plain .npy array of numbers, and pickles are never read: {error}"
        ) from None
    names = list(array.dtype.names or ())
    layout = "in an array"
    parts = [array[name] for name in names] or [array]
    if any(part.dtype.kind not in "fiu" or part.ndim != 2 - bool(names) for part in parts):
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}, not one row of numbers per point"
        )
    values = np.column_stack(parts)
    # No waypoint has more than a dozen or so values, so a short and wide array lies on its side.
    if not names and 2 <= len(values) <= 8 and values.shape[1] > 16:
        values = values.T
        layout = "in an array, one per column"
    if min(values.shape) < 2:
        raise InputError(f"{path} has the shape {array.shape}: it needs two points with x and y")
    _check_size(path, *values.shape)
    values = np.where(np.isfinite(values), values, np.nan).astype(float)
    return Table(path, values, list(range(1, len(values) + 1)), [names], layout, unit="row")
