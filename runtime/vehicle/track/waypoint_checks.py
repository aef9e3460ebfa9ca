"""Refuse waypoints that are no path that the car can drive, and name the row at fault."""

import numpy as np

from ...errors import InputError
from ...files.csv_reader import NumberTable
from .cleaning import first_reversal
from .polyline import norms
from .waypoint_speeds import first_negative_speed

MAX_COORDINATE = 1e8  # m: anything larger is in some other unit
MIN_EXTENT = 0.5  # m: the smallest path that counts as a track
MAX_STEP = 100  # m between two points
MAX_LENGTH = 20_000  # m of path
MAX_SPEED = 100  # m/s

# Points that are out of order make a zigzag: two long segments with a sharp turn between them.
MIN_ZIGZAG_STEP = 0.6  # m: shorter segments may be a localiser's jitter
ZIGZAG_COSINE = -0.5  # the turn is by more than 120 degrees
ALLOWED_ZIGZAGS = 3  # in any file
ALLOWED_ZIGZAG_SHARE = 0.1  # this share of the segments may zigzag, if that is more


def _row_error(table: NumberTable, row: int | np.integer, cause: str) -> InputError:
    return InputError(f"{table.path}, {table.unit} {table.lines[int(row)]}: {cause}")


def _check_order(table: NumberTable, moves: np.ndarray, steps: np.ndarray) -> None:
    long_segments = np.flatnonzero(steps > MIN_ZIGZAG_STEP)
    earlier = long_segments[:-1]
    later = long_segments[1:]
    dot_products = (moves[later] * moves[earlier]).sum(1)
    turns_back = dot_products < ZIGZAG_COSINE * steps[later] * steps[earlier]
    zigzags = turns_back & (later == earlier + 1)
    if zigzags.sum() > max(ALLOWED_ZIGZAGS, ALLOWED_ZIGZAG_SHARE * len(steps)):
        row = later[zigzags.argmax()]
        raise _row_error(table, row, "the points jump to and fro, so they are no path")


def check_geometry(table: NumberTable, points: np.ndarray) -> None:
    """Refuse (count, 2) points that are not in metres, or not in driving order."""
    magnitudes = np.abs(points).max(1)
    if magnitudes.max() > MAX_COORDINATE:
        raise _row_error(table, magnitudes.argmax(), "a coordinate is too large to be in metres")
    if np.ptp(points, axis=0).max() < MIN_EXTENT:
        cause = f"the points span less than {MIN_EXTENT} m, so they are no track in metres"
        raise _row_error(table, 0, cause)
    moves = np.diff(points, axis=0)
    steps = norms(moves)
    if steps.max() > MAX_STEP:
        cause = f"a jump of {steps.max():.0f} m; the limit is {MAX_STEP} m"
        raise _row_error(table, steps.argmax() + 1, cause)
    if steps.sum() > MAX_LENGTH:
        row = np.searchsorted(np.cumsum(steps), MAX_LENGTH) + 1
        cause = f"the path passes the limit of {MAX_LENGTH // 1000} km. Is it in metres?"
        raise _row_error(table, row, cause)
    _check_order(table, moves, steps)


def check_forwards(table: NumberTable, points: np.ndarray, speed: np.ndarray | None) -> None:
    """Refuse a path on which the car would have to reverse."""
    advice = "and the driver cannot reverse. Keep only a part that is driven forwards"
    if speed is not None:
        row = first_negative_speed(points, speed)
        if row is not None:
            raise _row_error(table, row, f"the speed is negative, {advice}")
    row = first_reversal(points)
    if row is not None:
        raise _row_error(table, row, f"the path turns back on itself, {advice}")


def check_top_speed(table: NumberTable, speed: np.ndarray) -> None:
    """Refuse speeds above MAX_SPEED."""
    if speed.max() > MAX_SPEED:
        raise _row_error(table, speed.argmax(), f"a speed above {MAX_SPEED} m/s")
