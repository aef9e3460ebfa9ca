"""Infer the roles of the columns of a waypoint table that has no header, from its numbers.

x and y come first, after any columns that count rows, time or distance. Of the later columns, those
that follow the path's heading or curvature are skipped. One positive column is the speed, and two
similar ones right after y are the widths. Anything else is ambiguous, and the error then offers the
`columns=` options that would settle it.
"""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...files.csv_reader import NumberTable
from .cleaning import distinct_rows
from .column_names import Columns, format_columns_option
from .polyline import norms, segment_lengths

MIN_NUMERIC_SHARE = 0.5  # a column with a smaller share of numeric cells is taken for text

# Estimating the path's course, which is its direction of travel.
COURSE_PARTS = 200  # it is taken over one such part of the rows, before and after each row
MOVING_SHARE = 0.3  # below this share of the mean movement, the course is mostly noise
MIN_TURN = 0.5  # rad: a path whose course varies by less is straight

# Recognising a column of headings or curvatures.
HEADING_SCALES = (1, np.radians(1), -1, -np.radians(1))  # radians or degrees, either way round
MIN_HEADING_AGREEMENT = 0.9  # the length of the mean of exp(i (heading - course)); 1 is perfect
MIN_HEADING_RANGE = 0.3  # rad by which a heading must vary on a path that turns
MAX_HEADING_OFFSET = 0.05  # in the column's unit, from the course of a straight path
MAX_QUATERNION_ERROR = 0.08  # the mean error of a column that is a quaternion's z or w
MAX_CURVATURE_ERROR = 0.15  # the mean error of a column of curvatures, as a share of their mean

# Recognising a column that counts rows, time or distance.
MIN_RISING_SHARE = 0.9  # more than this share of its steps must go up, and none down
DISTANCE_RELATIVE_TOLERANCE = 0.05  # between a distance's steps and the path's
DISTANCE_ABSOLUTE_TOLERANCE = 0.002  # m
MIN_UNIX_TIME = 1e8  # s: a larger first value is a time stamp
LOOP_GAP_SHARE = 0.1  # a path is a loop if its ends are closer than this share of its length
MIN_LOOP_ASPECT = 5  # a loop is long if its length is this many times its extent in y
# A rising column is a counter if it starts below this share of its last value.
COUNTER_START_SHARE = 0.05

# Recognising speeds and widths, in m/s or m.
ZERO_TOLERANCE = 0.1  # the median must exceed this, and hardly any value be below minus this
LOW_PERCENTILE = 1  # this percentage of the values may be below -ZERO_TOLERANCE
MAX_MEDIAN = 100  # a column of larger values is neither
MAX_WIDTH_RATIO = 2  # between the medians of two columns that are taken for widths


def _course(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows at which the path moves, and its direction there in radians."""
    reach = max(1, len(points) // COURSE_PARTS)
    moves = points[2 * reach :] - points[: -2 * reach]
    if not len(moves):
        return np.zeros(0, int), np.zeros(0)
    lengths = norms(moves)
    moving = np.flatnonzero(lengths > MOVING_SHARE * lengths.mean())
    return moving + reach, np.arctan2(moves[moving, 1], moves[moving, 0])


def _is_heading(values: np.ndarray, course: np.ndarray, path_turns: bool) -> bool:
    """Return whether the values keep a constant angle to the course, in any usual unit."""
    for scale in HEADING_SCALES:
        heading = scale * values
        mean_offset = np.exp(1j * (heading - course)).mean()
        if path_turns:
            is_plausible = np.ptp(heading) > MIN_HEADING_RANGE
        else:  # any constant column keeps a constant angle to a straight path
            is_plausible = abs(np.angle(mean_offset) / scale) < MAX_HEADING_OFFSET
        if abs(mean_offset) > MIN_HEADING_AGREEMENT and is_plausible:
            return True
    return False


def _is_quaternion_part(values: np.ndarray, course: np.ndarray) -> bool:
    """Return whether the values are cos(course / 2) or sin(course / 2), but for their signs."""
    for part in (np.cos(course / 2), np.sin(course / 2)):
        error = np.mean(np.abs(np.abs(values) - np.abs(part)))
        if error < MAX_QUATERNION_ERROR:
            return True
    return False


def _is_curvature(values: np.ndarray, course: np.ndarray, points: np.ndarray) -> bool:
    turns = np.abs(np.diff(np.unwrap(course)))
    curvature = turns / np.maximum(segment_lengths(points), 1e-9)
    error = np.mean(np.abs(np.abs(values[1:]) - curvature))
    return bool(error < MAX_CURVATURE_ERROR * curvature.mean())


def _follows_path(column: np.ndarray, points: np.ndarray) -> bool:
    """Return whether a column is the path's heading, in any usual form, or its curvature."""
    rows, course = _course(points)
    if len(rows) < 3:
        return False
    values = column[rows]
    path_turns = bool(np.ptp(np.unwrap(course)) > MIN_TURN)
    if _is_heading(values, course, path_turns):
        return True
    if not path_turns:
        return False
    return _is_quaternion_part(values, course) or _is_curvature(values, course, points[rows])


def _only_rises(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return bool((steps >= 0).all() and (steps > 0).mean() > MIN_RISING_SHARE)


def _is_surely_x(values: np.ndarray) -> bool:
    """Return whether the first of these columns is x, since the next two cannot be x and y."""
    one_is_constant = np.ptp(values[:, 1:3], axis=0).min() == 0
    return bool(one_is_constant or _follows_path(values[:, 2], values[:, :2]))


def _is_surely_counter(values: np.ndarray) -> bool:
    """Return whether the first of these columns is a counter, with x and y in the next two."""
    counter = values[:, 0]
    points = values[:, 1:3]
    increments = np.diff(counter)
    steps = segment_lengths(points)
    counts_distance = np.allclose(
        increments, steps, rtol=DISTANCE_RELATIVE_TOLERANCE, atol=DISTANCE_ABSOLUTE_TOLERANCE
    )
    counts_rows = (increments == 1).all()
    counts_time = counter[0] > MIN_UNIX_TIME
    if counts_distance or counts_rows or counts_time:
        return True

    # The next two columns are also x and y if they make a long loop, or if a later column is their
    # heading or curvature.
    gap_limit = LOOP_GAP_SHARE * steps.sum()
    ends_meet = np.hypot(*(points[-1] - points[0])) < gap_limit
    is_long = gap_limit > MIN_LOOP_ASPECT * np.ptp(points[:, 1]) / 10  # both sides in tenths
    if ends_meet and is_long:
        return True
    return any(_follows_path(column, points) for column in values.T[3:])


def _ambiguity_error(
    table: NumberTable, numeric: Sequence[int], cause: str, choices: Sequence[dict[int, str]]
) -> InputError:
    """Make an error that offers `choices`, each of which gives the roles of some columns."""
    options = " or ".join(format_columns_option(roles, numeric[-1] + 1) for roles in choices)
    return InputError(
        f"{table.path}, {table.unit} {table.lines[0]}: no header names x and y, and {cause}. "
        f"Say which with {options} (--columns on a command line)"
    )


def _count_leading_counters(table: NumberTable, numeric: list[int]) -> int:
    """Return how many of the `numeric` columns count rows, time or distance before x comes."""
    values = table.values[:, numeric]
    count = 0
    while len(numeric) - count > 2 and _only_rises(values[:, count]):
        if _is_surely_x(values[:, count:]):
            break
        if not _is_surely_counter(values[:, count:]):
            first, second, third = numeric[count : count + 3]
            cause = f"column {first + 1} only rises, so it may be x, a time or a distance"
            choices = [{first: "x", second: "y"}, {second: "x", third: "y"}]
            raise _ambiguity_error(table, numeric, cause, choices)
        count += 1
    return count


def _may_be_speed_or_width(column: np.ndarray, points: np.ndarray, moving: np.ndarray) -> bool:
    """Judge a column's size at the `moving` rows alone, as a log may stand for most of its rows."""
    is_positive = np.percentile(column[moving], LOW_PERCENTILE) > -ZERO_TOLERANCE
    has_usual_size = ZERO_TOLERANCE < np.median(column[moving]) < MAX_MEDIAN
    if not (is_positive and has_usual_size):
        return False
    is_counter = _only_rises(column) and column[0] < COUNTER_START_SHARE * column[-1]
    return not is_counter and not _follows_path(column, points)


def _have_similar_sizes(values: np.ndarray) -> bool:
    medians = np.median(values, axis=0)
    return bool(medians.max() < MAX_WIDTH_RATIO * medians.min())


def infer_columns(table: NumberTable) -> Columns:
    """Find x, y and any speeds or widths, or raise an `InputError` if that is ambiguous."""
    numeric_share = np.isfinite(table.values).mean(axis=0)
    numeric = np.flatnonzero(numeric_share > MIN_NUMERIC_SHARE).tolist()
    if len(numeric) < 2:
        raise InputError(f"{table.path}, {table.unit} {table.lines[0]}: no columns of x and y")
    for index in numeric:
        table.column(index, f"column {index + 1}")  # which refuses any cell that is no number

    x, y, *later = numeric[_count_leading_counters(table, numeric) :]
    points = table.values[:, [x, y]]
    moving = distinct_rows(points, np.arange(len(points)))
    candidates = [
        index for index in later if _may_be_speed_or_width(table.values[:, index], points, moving)
    ]
    if not candidates:
        return {"x": x, "y": y}
    if len(candidates) == 1:
        return {"x": x, "y": y, "speed": candidates[0]}
    # TUM's centrelines have the layout x, y, right, left.
    has_centreline_layout = candidates == later == [y + 1, y + 2]
    if has_centreline_layout and _have_similar_sizes(table.values[:, candidates]):
        return {"x": x, "y": y, "right": y + 1, "left": y + 2}

    position = {x: "x", y: "y"}
    choices = [
        position | {candidates[0]: "speed"},
        position | {candidates[-1]: "speed"},
        position | {candidates[-2]: "right", candidates[-1]: "left"},
    ]
    numbers = ", ".join(str(index + 1) for index in candidates)
    raise _ambiguity_error(table, numeric, f"columns {numbers} could be speeds or widths", choices)
