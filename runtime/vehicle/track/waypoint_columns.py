"""Which column of a waypoint table is which: from its header, or else from its numbers."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...files.csv_reader import Table
from .cleaning import spaced
from .column_names import Columns, has_position, meaning, named

ROLES = ("x", "y", "speed", "right", "left")
BY_VALUE = "by their values"
_IGNORED = set("_ - skip ignore s t time id z yaw heading psi curvature kappa acceleration".split())
_IGNORED |= {"", "ax", "a", "w", "qz", "qw", "theta", "index", "none", "vy"}


def _given(table: Table, columns: str | Sequence[str | None]) -> Columns:
    listed = columns.split(",") if isinstance(columns, str) else columns
    names = [str(name).strip() for name in listed]
    width = table.values.shape[1]
    found = named(names)
    for index, name in enumerate(names):
        role = (meaning(name).role or "").replace("vx", "speed").replace("vy", "")
        known = role or name.lower() in _IGNORED or name.lower().split("_")[0] in _IGNORED
        if not known or found.get(role, (index,))[0] != index:
            raise InputError(
                f"columns: {name!r} is {'repeated' if known else 'unknown'}. Name the columns in "
                f"order, from {', '.join(ROLES)}, with _ for one to skip and any unit as in "
                "speed_kmh"
            )
    if not has_position(names) or len(names) > width:
        raise InputError(
            f"columns={columns!r} must name x and y, and at most {width} columns of {table.path}"
        )
    return found


def _course(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows at which the path moves, and its direction there."""
    reach = max(1, len(points) // 200)
    moves = points[2 * reach :] - points[: -2 * reach]
    lengths = np.hypot(*moves.T)
    rows = np.flatnonzero(lengths > 0.3 * lengths.mean()) if len(moves) else np.zeros(0, int)
    return rows + reach, np.arctan2(moves[rows, 1], moves[rows, 0])


def _follows_path(column: np.ndarray, points: np.ndarray) -> bool:
    """Whether a column is the path's heading, in any usual form, or its curvature."""
    rows, course = _course(points)
    if len(rows) < 3:
        return False
    values = column[rows]
    turning = np.ptp(np.unwrap(course)) > 0.5
    for unit in (1, np.radians(1), -1, -np.radians(1)):
        mean = np.exp(1j * (unit * values - course)).mean()
        fits = np.ptp(unit * values) > 0.3 if turning else abs(np.angle(mean) / unit) < 0.05
        if abs(mean) > 0.9 and fits:
            return True
    halves = (np.abs(np.cos(course / 2)), np.abs(np.sin(course / 2)))  # of a quaternion
    if turning and any(np.mean(np.abs(np.abs(values) - half)) < 0.08 for half in halves):
        return True
    distance = np.hypot(*np.diff(points[rows], axis=0).T)
    bend = np.abs(np.diff(np.unwrap(course))) / np.maximum(distance, 1e-9)
    return bool(turning and np.mean(np.abs(np.abs(values[1:]) - bend)) < 0.15 * bend.mean())


def _rises(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return bool((steps >= 0).all() and (steps > 0).mean() > 0.9)


def _ambiguous(table: Table, cause: str, *choices: Sequence[str]) -> InputError:
    cures = " or ".join(f'columns="{",".join(choice)}"' for choice in choices)
    return InputError(
        f"{table.path}, {table.unit} {table.lines[0]}: no header names x and y, and {cause}. "
        f"Say which with {cures} (--columns on a command line)"
    )


def _names(usable: Sequence[int], roles: dict[int, str]) -> list[str]:
    return [roles.get(index, "_") for index in range(usable[-1] + 1)]


def _first_position(table: Table, usable: list[int]) -> int:
    """Where x is among the usable columns: after any that count rows, time or distance."""
    values = table.values[:, usable]
    first = 0
    while len(usable) - first > 2 and _rises(values[:, first]):
        counter = values[:, first]
        here = values[:, first:][:, :2]
        after = values[:, first + 1 :][:, :2]
        steps = np.hypot(*np.diff(after, axis=0).T)
        if np.ptp(after, axis=0).min() == 0 or _follows_path(after[:, 1], here):
            break
        if not (
            np.allclose(np.diff(counter), steps, rtol=0.05, atol=0.002)
            or (np.diff(counter) == 1).all()
            or counter[0] > 1e8
            or np.hypot(*(after[-1] - after[0])) < 0.1 * steps.sum() > 5 * np.ptp(after[:, 1]) / 10
            or any(_follows_path(column, after) for column in values.T[first + 3 :])
        ):
            choices = [dict(zip(usable[at:], "xy", strict=False)) for at in (first, first + 1)]
            cause = f"column {usable[first] + 1} only rises, so it may be x, a time or a distance"
            raise _ambiguous(table, cause, *(_names(usable, choice) for choice in choices))
        first += 1
    return first


def _inferred(table: Table) -> Columns:
    width = table.values.shape[1]
    usable = [i for i in range(width) if np.isfinite(table.values[:, i]).mean() > 0.5]
    if len(usable) < 2:
        raise InputError(f"{table.path}, {table.unit} {table.lines[0]}: no columns of x and y")
    for index in usable:
        table.column(index, f"column {index + 1}")
    x, y, *rest = usable[_first_position(table, usable) :]
    roles = {x: "x", y: "y"}
    points = table.values[:, [x, y]]
    moving = spaced(points, np.arange(len(points)))  # a log may stand for most of its rows
    candidates = [
        index
        for index, column in zip(rest, table.values[:, rest].T, strict=True)
        if np.percentile(column[moving], 1) > -0.1 < 0.1 < np.median(column[moving]) < 100
        and not _follows_path(column, points)
        and not (_rises(column) and column[0] < 0.05 * column[-1])
    ]
    sizes = np.median(table.values[:, candidates], axis=0)
    pair = dict(zip(candidates[-2:], ("right", "left"), strict=False))
    if len(candidates) == 1:
        roles[candidates[0]] = "speed"
    elif candidates == [y + 1, y + 2] == rest and sizes.max() < 2 * sizes.min():
        roles.update(pair)  # the layout of TUM's centrelines
    elif candidates:
        choices = [{candidates[0]: "speed"}, {candidates[-1]: "speed"}, pair]
        cause = f"columns {', '.join(str(i + 1) for i in candidates)} could be speeds or widths"
        raise _ambiguous(table, cause, *(_names(usable, roles | choice) for choice in choices))
    return {role: (index, 1.0) for index, role in roles.items()}


def identify(table: Table, columns: str | Sequence[str | None] | None) -> tuple[Columns, str]:
    """The columns, and how they were found."""
    if columns is not None:
        return _given(table, columns), "as given"
    width = table.values.shape[1]
    for names in filter(has_position, table.headings):
        found = named(names)
        if len(names) < width or max(found["x"][0], found["y"][0]) >= width:
            raise InputError(
                f"{table.path}, {table.unit} {table.lines[0]}: {width} values under a header of "
                f"{len(names)} names. Mend the header, or name each column with columns="
            )
        return {role: place for role, place in found.items() if place[0] < width}, "by the header"
    for names in table.headings[:1]:
        if len(names) == width and any(
            name.lower().startswith(("lat", "lon")) for name in names[:2]
        ):
            raise InputError(f"{table.path}: latitude and longitude must be converted to metres")
    return _inferred(table), BY_VALUE
