"""Read a user's goals for the quadruped from a CSV file of start_x, start_y, goal_x, goal_y."""

import math
import re
from pathlib import Path

import numpy as np

from runtime import InputError
from runtime.files import csv_reader
from runtime.files.text import read_text

from .episode import Episode

COLUMNS = ("start_x", "start_y", "goal_x", "goal_y")  # m
MAX_MEGABYTES = 8
MAX_GOALS = 10_000
MAX_DISTANCE = 200  # m from a start to its goal
# The ground's friction coefficient is drawn from this range, as in the paper.
FRICTION_RANGE = (0.5, 1)


def _column_key(name: str) -> str:
    """Reduce a name to its letters, without the unit, so that `Start X (m)` equals `start_x`."""
    without_unit = re.sub(r"[\W_]m\W?$", "", name.lower())
    return re.sub("[^a-z]", "", without_unit)


def _column_indices(table: csv_reader.NumberTable) -> list[int]:
    """Return where each of `COLUMNS` is. Without a header, they must be in that order."""
    wanted_keys = [_column_key(name) for name in COLUMNS]
    width = table.values.shape[1]
    headers = [[_column_key(name) for name in heading] for heading in table.headings]
    if headers:
        keys = max(headers, key=lambda header: len(set(header) & set(wanted_keys)))
        missing = [name for name in COLUMNS if _column_key(name) not in keys[:width]]
        if not missing:
            return [keys.index(key) for key in wanted_keys]
        # A line with none of the names, and not one cell for each column, is only a title.
        is_header = len(missing) < len(COLUMNS) or len(keys) == width
        if is_header:
            raise InputError(f"{table.path}: the column {missing[0]} is missing")
    if width != len(COLUMNS):
        raise InputError(f"{table.path} has {width} columns. It needs {','.join(COLUMNS)}")
    return list(range(width))


def read(path: Path, seed: int) -> list[Episode]:
    """Return one episode for each row of the file. `seed` draws the friction of their ground."""
    table = csv_reader.parse(path, read_text(path, MAX_MEGABYTES))
    if len(table.values) > MAX_GOALS:
        raise InputError(f"{path} has more than the limit of {MAX_GOALS:,} goals")
    indices = _column_indices(table)
    columns = [table.column(index, name) for index, name in zip(indices, COLUMNS, strict=True)]
    rows = np.column_stack(columns).tolist()
    random = np.random.default_rng(seed)
    episodes = []
    for line, (start_x, start_y, goal_x, goal_y) in zip(table.lines, rows, strict=True):
        distance = math.hypot(goal_x - start_x, goal_y - start_y)
        if distance > MAX_DISTANCE:
            raise InputError(
                f"{path}, line {line}: the goal is {distance:.4g} m away, and the limit is "
                f"{MAX_DISTANCE} m"
            )
        friction = random.uniform(*FRICTION_RANGE)
        episodes.append(Episode((start_x, start_y), (goal_x, goal_y), friction))
    return episodes
