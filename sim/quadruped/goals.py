"""Read a user's goals: a CSV file of start_x, start_y, goal_x, goal_y."""

import math
import re
from pathlib import Path

import numpy as np

from runtime import InputError
from runtime.files import csv_reader
from runtime.files.text import read_text

from .episode import Episode

COLUMNS = ("start_x", "start_y", "goal_x", "goal_y")
MAX_GOALS = 10_000
MAX_DISTANCE = 200  # m


def _plain(name: str) -> str:
    """`Start X (m)` is `start_x`."""
    return re.sub("[^a-z]", "", re.sub(r"[\W_]m\W?$", "", name.lower()))


def _places(found: csv_reader.Table) -> list[int]:
    wanted = [*map(_plain, COLUMNS)]
    width = found.values.shape[1]
    headings = [[*map(_plain, heading)] for heading in found.headings]
    for names in sorted(headings, key=lambda names: -len(set(names) & set(wanted)))[:1]:
        missing = [c for c, name in zip(COLUMNS, wanted, strict=True) if name not in names[:width]]
        if not missing:
            return [names.index(name) for name in wanted]
        if len(missing) < len(COLUMNS) or len(names) == width:
            raise InputError(f"{found.path}: the column {missing[0]} is missing")
    if width != len(COLUMNS):
        raise InputError(f"{found.path} has {width} columns. It needs {','.join(COLUMNS)}")
    return list(range(width))


def read(path: Path, seed: int) -> list[Episode]:
    """The ground's friction is drawn as in the paper."""
    found = csv_reader.parse(path, read_text(path, 8))
    if len(found.values) > MAX_GOALS:
        raise InputError(f"{path} has more than the limit of {MAX_GOALS:,} goals")
    rows = np.column_stack([*map(found.column, _places(found), COLUMNS)]).tolist()
    random = np.random.default_rng(seed)
    episodes = []
    for line, (x, y, goal_x, goal_y) in zip(found.lines, rows, strict=True):
        if (distance := math.hypot(goal_x - x, goal_y - y)) > MAX_DISTANCE:
            raise InputError(
                f"{path}, line {line}: the goal is {distance:.4g} m away, and the limit is "
                f"{MAX_DISTANCE} m"
            )
        episodes.append(Episode((x, y), (goal_x, goal_y), random.uniform(0.5, 1)))
    return episodes
