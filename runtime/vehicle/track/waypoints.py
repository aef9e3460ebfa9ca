"""Read a waypoint file, delimited or JSON, into points with any speeds and widths."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import table as tables
from ...files.table import Table
from ...files.text import read_text
from .columns import has_position, identify

MAX_MEGABYTES = 32
MAX_LENGTH = 20_000  # m
MAX_SPEED = 100  # m/s
MAX_STEP = 100  # m between two points


@dataclass
class Waypoints:
    points: np.ndarray  # (count, 2), in m
    extras: dict[str, np.ndarray]  # any of speed, right and left
    notes: list[str]


def _json_table(path: Path, key: str, names: list[str], rows: list[list[Any]]) -> Table:
    if len(rows) > tables.MAX_ROWS:
        raise InputError(f"{path} has more than the limit of {tables.MAX_ROWS:,} points")
    width = len(rows[0])
    padded = [[str(cell) for cell in row[:width]] + [""] * (width - len(row)) for row in rows]
    values = np.array([[tables.number(cell) for cell in row] for row in padded])
    texts = {(i, j): padded[i][j] for i, j in np.argwhere(np.isnan(values)).tolist()}
    numbers = list(range(1, len(rows) + 1))
    return Table(
        path, values, numbers, [names], f"in {key or 'JSON'}", texts, f"{key} point".strip()
    )


def _json_tables(path: Path, value: Any, key: str = "") -> Iterator[Table]:
    """Every line in a document: a list of objects, a list of rows, or an object of columns."""
    if isinstance(value, dict):
        lists = {name: item for name, item in value.items() if isinstance(item, list) and item}
        if has_position(list(lists)) and len({len(item) for item in lists.values()}) == 1:
            yield _json_table(
                path, key, list(lists), [*map(list, zip(*lists.values(), strict=True))]
            )
            return
        for name, item in value.items():
            yield from _json_tables(path, item, f"{key}.{name}".strip("."))
    elif isinstance(value, list) and len(value) > 1:
        if all(isinstance(item, dict) for item in value) and has_position(names := list(value[0])):
            yield _json_table(
                path, key, names, [[item.get(n, "") for n in names] for item in value]
            )
        elif all(isinstance(item, list) and len(item) > 1 for item in value):
            yield _json_table(path, key, [], value)


def _usable(speeds: np.ndarray) -> bool:
    return bool(np.isfinite(speeds).any() and np.nanmedian(speeds) > 0.1)


def _from_json(path: Path, text: str, columns: Any) -> tuple[Table, Any]:
    """The line that `columns` names, else the first with speeds, else the first."""
    try:
        found = list(_json_tables(path, json.loads(text)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}, line 1: JSON that is too deep or large to be a track") from None
    if not found:
        raise InputError(f"{path}, line 1: this JSON holds no list of points with x and y")
    for table in found:
        if isinstance(columns, str) and columns in table.layout[3:].split("."):
            return table, None
    for table in found:
        named = identify(table, None)[0] if has_position(table.headings[0]) else {}
        if "speed" in named and _usable(table.values[:, named["speed"][0]]):
            return table, columns
    return found[0], columns


def _check_path(table: Table, points: np.ndarray) -> None:
    def refuse(row: Any, cause: str) -> InputError:
        return InputError(f"{table.path}, {table.unit} {table.lines[int(row)]}: {cause}")

    if np.abs(points).max() > 1e8:
        raise refuse(np.abs(points).max(1).argmax(), "a coordinate is too large to be in metres")
    moves = np.diff(points, axis=0)
    steps = np.hypot(*moves.T)
    if np.ptp(points, axis=0).max() < 0.5:
        raise refuse(0, "the points span less than 0.5 m, so they are no track in metres")
    if steps.max() > MAX_STEP:
        raise refuse(
            steps.argmax() + 1, f"a jump of {steps.max():.0f} m; the limit is {MAX_STEP} m"
        )
    if steps.sum() > MAX_LENGTH:
        row = np.searchsorted(np.cumsum(steps), MAX_LENGTH) + 1
        raise refuse(row, f"the path passes the limit of {MAX_LENGTH // 1000} km. Is it in metres?")
    far = np.flatnonzero(steps > 0.6)  # shorter moves may be a localiser's jitter
    back = (moves[far[1:]] * moves[far[:-1]]).sum(1) < -0.5 * steps[far[1:]] * steps[far[:-1]]
    back &= np.diff(far) == 1
    if back.sum() > max(3, 0.1 * len(steps)):
        raise refuse(far[back.argmax()] + 1, "the points jump to and fro, so they are no path")


def read(path: Path, columns: str | Sequence[str | None] | None = None) -> Waypoints:
    text = read_text(path, MAX_MEGABYTES)
    start = "".join(text[:200].split())
    if start.startswith(("{", "[{", "[[", "[]")):
        table, columns = _from_json(path, text, columns)
    else:
        table = tables.parse(path, text)
    found, how = identify(table, columns)
    notes = []
    if "speed" in found and not _usable(table.values[:, found["speed"][0]]):
        notes.append(f"the speeds in column {found.pop('speed')[0] + 1} are not usable")
    if not all(
        side in found and table.values[:, found[side][0]].max() != 0 for side in ("right", "left")
    ):
        found = {role: place for role, place in found.items() if role not in ("right", "left")}
    values = {role: table.column(index, role) * factor for role, (index, factor) in found.items()}
    points = np.column_stack([values.pop("x"), values.pop("y")])
    _check_path(table, points)
    if (fastest := values.get("speed", np.zeros(1))).max() > MAX_SPEED:
        line = table.lines[int(fastest.argmax())]
        raise InputError(f"{path}, {table.unit} {line}: a speed above {MAX_SPEED} m/s")
    places = ", ".join(
        f"{role} {index + 1}" + (f" (times {factor:.3g})" if not math.isclose(factor, 1) else "")
        for role, (index, factor) in found.items()
    )
    notes.insert(0, f"{len(points):,} points {table.layout}; columns {how}: {places}")
    return Waypoints(points, values, notes)
