"""Read a waypoint file, in any of its formats, into points with any speeds and widths."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import csv_reader as tables
from ...files.csv_reader import Table
from ...files.text import read_text
from . import cleaning, documents, waypoint_speeds
from .column_names import Columns, has_position, may_be_speed, meaning, named, speed_unit
from .waypoint_columns import BY_VALUE, identify

MAX_MEGABYTES = 32
MAX_LENGTH = 20_000  # m
MAX_SPEED = 100  # m/s
MAX_STEP = 100  # m between two points
_OTHER_UNIT = re.compile(r"(?<![a-z])(km ?/ ?hr?|kmp?h|kph|mph)(?![a-z])", re.IGNORECASE)
_KEY = re.compile(r"""(?<![\w])([A-Za-z_]\w{0,40})["']?:""")


@dataclass
class Waypoints:
    points: np.ndarray  # (count, 2), in m
    extras: dict[str, np.ndarray]  # any of speed, right and left
    notes: list[str]
    doubts: list[str]  # why the speeds may not be those that the file means


def _usable(column: np.ndarray) -> bool:
    """A column of zeros is one that nobody filled in."""
    return bool((np.abs(column) > 0).any())


def _choose(found: list[Table], columns: Any) -> tuple[Table, Any]:
    """The line that `columns` names, else the first with speeds, else the first."""
    for table in found:
        if isinstance(columns, str) and columns in table.layout[3:].split("."):
            return table, None
    for table in found:
        roles = identify(table, None)[0] if has_position(table.headings[0]) else {}
        if "speed" in roles and _usable(table.values[:, roles["speed"][0]]):
            return table, columns
    return found[0], columns


def _open(path: Path, columns: Any) -> tuple[Table, Any, str]:
    """The table, what is left to say of its columns, and the file's text."""
    if path.suffix.lower() in (".npy", ".npz") and path.is_file():
        return documents.from_array(path, MAX_MEGABYTES), columns, ""
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    text = read_text(path, documents.MAX_YAML_MEGABYTES if is_yaml else MAX_MEGABYTES)
    if is_yaml or "".join(text[:200].split()).startswith(("{", "[{", "[[", "[]")):
        return *_choose(documents.from_text(path, text, is_yaml), columns), text
    return tables.parse(path, text), columns, text


def _stated_units(table: Table, found: Columns, columns: Any) -> dict[str, float]:
    """From `columns`, else from the header, else from a row of units beside the header."""
    given = columns.split(",") if isinstance(columns, str) else list(columns or ())
    units: dict[str, float] = {}
    for names in [given, *table.headings]:
        only_units = sum(bool(meaning(str(name)).factor) for name in names) > 1
        for role, (index, _) in found.items():
            said = meaning(str(names[index]) if index < len(names) else "")
            if said.factor and (said.role or (only_units and not said.words)):
                units.setdefault(role, said.factor)
    return units


def _speed(values: dict[str, np.ndarray], points: np.ndarray, notes: list[str]) -> np.ndarray:
    """With `vx` and `vy` along the map's axes, and not the car's, the speed is their length."""
    along = values["speed"]
    across = values.pop("vy")
    dx, dy = np.gradient(points, axis=0).T
    if (along * dx + across * dy).sum() > 1.001 * (along * np.hypot(dx, dy)).sum():
        notes.append("the speed is the length of (vx, vy)")
        return np.hypot(along, across)
    return along


def _layout(found: Columns, **roles: int) -> str:
    names = {
        index: role for role, index in {"x": found["x"][0], "y": found["y"][0], **roles}.items()
    }
    return f'columns="{",".join(names.get(index, "_") for index in range(max(names) + 1))}"'


def _unit_doubts(header: list[str], text: str) -> list[str]:
    cure = 'They are read as m/s. Say which with columns="speed_kmh" or columns="speed_mps"'
    plain = ["".join(re.findall("[a-z]", name.lower())) for name in header]
    if "changeflag" in plain or "x,y,z,yaw,velocity," in ",".join(plain) + ",":
        return [f"under a header like this one, Autoware.AI writes speeds in km/h. {cure}"]
    if mention := _OTHER_UNIT.search(text):
        cure = cure.replace("kmh", "mph") if mention[0].lower() == "mph" else cure
        return [f"it mentions {mention[0]}, but not in the name of its speeds. {cure}"]
    return []


def _unread_speeds(table: Table, found: Columns, header: list[str]) -> list[str]:
    """Columns that are named like speeds, and are slower than what will be driven."""
    used, factor = found.get("speed", (-1, 1.0))
    driven = table.values[:, used] * factor if used >= 0 else np.inf
    return [
        f"column {index + 1}, {name[:40]!r}, may hold lower speeds and is not used. "
        f"To drive at them, give {_layout(found, speed=index)}"
        for index, (name, column) in enumerate(zip(header, table.values.T, strict=False))
        if index != used
        and may_be_speed(name)
        and _usable(column)
        and (column * (meaning(name).factor or 1.0) < 0.9 * driven).any()
    ]


def _widths_or_speeds(table: Table, found: Columns, notes: list[str]) -> list[str]:
    right = found["right"][0]
    left = found["left"][0]
    message = (
        f"columns {right + 1} and {left + 1} are taken for widths. If they are a speed and a "
        f"lookahead, give {_layout(found, speed=right)}, and if not, "
        f"{_layout(found, right=right, left=left)}"
    )
    # A centreline is as far from one border as from the other, which nothing else explains.
    if np.allclose(table.values[:, right], table.values[:, left], rtol=0.02):
        notes.append(message)
        return []
    return [message]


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


def _check_forwards(table: Table, points: np.ndarray, speed: np.ndarray | None) -> None:
    row = None if speed is None else waypoint_speeds.first_reversing(points, speed)
    cause = "the speed is negative"
    if row is None:
        row = cleaning.first_cusp(points)
        cause = "the path turns back on itself"
    if row is not None:
        raise InputError(
            f"{table.path}, {table.unit} {table.lines[row]}: {cause}, and the driver cannot "
            "reverse. Keep only a part that is driven forwards"
        )


def read(path: Path, columns: str | Sequence[str | None] | None = None) -> Waypoints:
    unit = speed_unit(columns) if isinstance(columns, str) else None
    table, columns, text = _open(path, None if unit else columns)
    found, how = identify(table, columns)
    header = next(filter(has_position, table.headings), [])
    if unit and "speed" not in found:
        raise InputError(f"{path}: a speed's unit was given, but no column of speeds was found")
    units = _stated_units(table, found, columns) | ({"speed": unit, "vy": unit} if unit else {})
    found = {role: (index, units.get(role, 1.0)) for role, (index, _) in found.items()}
    notes = list[str]()
    doubts = list[str]()
    empty = named(header).get("speed") if columns is None and "speed" not in found else None
    if "speed" in found and not any(
        _usable(table.values[:, found[role][0]]) for role in ("speed", "vy") if role in found
    ):
        found.pop("vy", None)
        empty = found.pop("speed")
    if empty:
        doubts.append(
            f"the speeds in column {empty[0] + 1} are not usable, as all are 0 or "
            "missing. The car will go as fast as it can unless speed= is given"
        )
    if not all(
        side in found and table.values[:, found[side][0]].max() != 0 for side in ("right", "left")
    ):
        found = {role: place for role, place in found.items() if role not in ("right", "left")}
    if "speed" in found and "speed" not in units:
        doubts += _unit_doubts(header, text)
    if columns is None:
        doubts += _unread_speeds(table, found, header)
    if how == BY_VALUE and "left" in found:
        doubts += _widths_or_speeds(table, found, notes)
    if "speed" not in found and not doubts and columns is None:
        keys = filter(may_be_speed, dict.fromkeys(_KEY.findall(text)))
        doubts += [f"its {key!r} is not read. Give speed= to keep to it" for key in keys][:1]

    values = {role: table.column(index, role) * factor for role, (index, factor) in found.items()}
    points = np.column_stack([values.pop("x"), values.pop("y")])
    _check_path(table, points)
    if "vy" in values:
        values["speed"] = _speed(values, points, notes)
    _check_forwards(table, points, values.get("speed"))
    if (fastest := values.get("speed", np.zeros(1))).max() > MAX_SPEED:
        line = table.lines[int(fastest.argmax())]
        raise InputError(f"{path}, {table.unit} {line}: a speed above {MAX_SPEED} m/s")
    places = ", ".join(
        f"{role} {index + 1}" + (f" (times {factor:.3g})" if not math.isclose(factor, 1) else "")
        for role, (index, factor) in found.items()
    )
    notes.insert(0, f"{len(points):,} points {table.layout}; columns {how}: {places}")
    return Waypoints(points, values, notes, doubts)
