"""Carry a file's speeds over to the cleaned path.

Slow zones and stops are preserved, even if they are one row long. The exception is a recorded log
that begins or ends with the car at rest, which does not mean that the car should stop there.
Throughout, `points` is (count, 2) in metres and `speed` is (count,) in m/s, as the file has them.
"""

import numpy as np

from .cleaning import MIN_STEP
from .polyline import arc_lengths, norms

CRAWL_SPEED = 0.1  # m/s: a slower row is a stop. The driver cannot wait and go on, so it crawls
REVERSE_SPEED = -CRAWL_SPEED / 2  # m/s: a speed between this and zero is noise
STANDING_RADIUS = 0.1  # m: how far the poses of a standing car wander
MIN_RAMP_ACCELERATION = 0.15  # m/s^2: the least of a car that is setting out
RAMP_REACH = 0.3  # m over which that acceleration is measured, to see past noise
MAX_LOG_INTERVAL = 1.0  # s: rows further apart were placed by hand, and each of them is meant
MAX_LISTED_STOPS = 3  # that the description names


def first_negative_speed(points: np.ndarray, speed: np.ndarray) -> int | None:
    """Return the row that begins the first stretch on which the car moves with negative speeds."""
    edges = np.flatnonzero(np.diff(speed < REVERSE_SPEED, prepend=False, append=False))
    for start, end in edges.reshape(-1, 2).tolist():
        stretch = points[max(start - 1, 0) : end + 1]
        car_moves = np.ptp(stretch, axis=0).max() > 2 * STANDING_RADIUS
        if car_moves:
            return int(start)
    return None


def _count_standing_rows(points: np.ndarray, speed: np.ndarray) -> int:
    """Return how many rows at the start show a standing car. One alone is a stop, and gives 0."""
    has_not_left = np.logical_and.accumulate(norms(points - points[0]) < STANDING_RADIUS)
    standing = np.flatnonzero(has_not_left & (speed < CRAWL_SPEED))
    return int(standing[-1]) + 1 if len(standing) > 1 else 0


def _end_of_ramp(points: np.ndarray, speed: np.ndarray, first_row: int) -> int:
    """Return the row, from `first_row` on, at which the logged car stops gathering speed."""
    arc = arc_lengths(points)
    last_row = len(points) - 1
    ahead = np.searchsorted(arc, arc + RAMP_REACH).clip(max=last_row)
    # At a constant acceleration a over the distance s, v^2 grows by 2 a s.
    accelerates = speed[ahead] ** 2 - speed**2 > 2 * MIN_RAMP_ACCELERATION * (arc[ahead] - arc)
    mean_speed = np.maximum(speed[1:] + speed[:-1], 2 * CRAWL_SPEED) / 2
    is_logged = np.diff(arc) < MAX_LOG_INTERVAL * mean_speed
    is_on_ramp = np.append(accelerates[:-1] & is_logged, False)
    row = min(first_row, last_row)
    row += int(np.argmin(is_on_ramp[row:]))
    if row > first_row:  # there was a ramp, and its top is within RAMP_REACH
        row += int(np.argmax(speed[row : ahead[row] + 1]))
    return row


def _count_ramp_rows(
    points: np.ndarray, speed: np.ndarray, standing_at_start: int, standing_at_end: int
) -> tuple[int, int]:
    """Extend the counts of standing rows at a log's start and end by the ramps next to them."""
    ramp_up = _end_of_ramp(points, speed, standing_at_start)
    ramp_down = _end_of_ramp(points[::-1], speed[::-1], standing_at_end)
    # A log that records by distance has no standing rows. It starts from rest, yet ends at speed.
    starts_from_rest = speed[0] < CRAWL_SPEED and ramp_up > 2
    ends_at_speed = speed[-1] > speed[ramp_up] / 2
    has_standing_start = standing_at_start > 0 or (starts_from_rest and ends_at_speed)
    start_rows = ramp_up if has_standing_start else 0
    end_rows = ramp_down if standing_at_end else 0
    return start_rows, end_rows


def _without_standing(
    points: np.ndarray, speed: np.ndarray, lap_rows: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    """Raise the speeds of a log's standing start and end to those of the rows next to them.

    An open path, for which `lap_rows` is None, keeps its ramps up from rest and down to it. On a
    lap they are raised too, or the car would slow down there each time round.
    """
    start_rows = _count_standing_rows(points, speed)
    end_rows = _count_standing_rows(points[::-1], speed[::-1])
    if start_rows + end_rows >= len(speed):
        return speed
    if lap_rows is not None:
        start_rows, end_rows = _count_ramp_rows(points, speed, start_rows, end_rows)

    first_moving = start_rows
    last_moving = max(first_moving, len(speed) - 1 - end_rows)
    start_speed = speed[first_moving]
    end_speed = speed[last_moving]
    if lap_rows is not None:  # the two ends join, so both get the lower of their speeds
        last_on_lap = max(first_moving, min(last_moving, lap_rows.max()))
        start_speed = min(start_speed, speed[last_on_lap])
        end_speed = start_speed
    speed = speed.copy()
    speed[:first_moving] = speed[:first_moving].clip(min=start_speed)
    speed[last_moving + 1 :] = speed[last_moving + 1 :].clip(min=end_speed)

    raised_ends = []
    if start_rows:
        raised_ends.append("start")
    if end_rows:
        raised_ends.append("end")
    if raised_ends:
        notes.append(f"a log's standing {' and '.join(raised_ends)}, not taken for a stop")
    return speed


def _note_stops(points: np.ndarray, speed: np.ndarray, notes: list[str]) -> None:
    is_stopped = speed < CRAWL_SPEED
    stops = np.flatnonzero(np.diff(is_stopped, prepend=False) & is_stopped)
    if not len(stops):
        return
    places = ", ".join(f"({x:.1f}, {y:.1f})" for x, y in points[stops[:MAX_LISTED_STOPS]])
    if len(stops) > MAX_LISTED_STOPS:
        places += f" and {len(stops) - MAX_LISTED_STOPS} more"
    notes.append(f"it crawls at {CRAWL_SPEED} m/s where the file stops, at {places}")


def speeds_along_path(
    points: np.ndarray,
    speed: np.ndarray,
    forward_rows: np.ndarray,
    path_rows: np.ndarray,
    closed: bool,
    notes: list[str],
) -> np.ndarray:
    """Return the speed at each of `path_rows`, which is at least CRAWL_SPEED.

    `forward_rows` are the rows that cleaning left, and `path_rows` are those of them that make one
    pass, which is a lap if `closed`. What the user should know is added to `notes`.
    """
    speed = _without_standing(points, speed.clip(min=0), path_rows if closed else None, notes)
    # A row that was left out, such as a stop written twice, still limits the row before it.
    speed[forward_rows] = np.minimum.reduceat(speed, forward_rows)
    first_row = path_rows[0]
    last_row = forward_rows[-1]
    if closed and np.hypot(*(points[last_row] - points[first_row])) < MIN_STEP:
        speed[first_row] = min(speed[first_row], speed[last_row])  # both are the same place
    _note_stops(points[path_rows], speed[path_rows], notes)
    return speed[path_rows].clip(min=CRAWL_SPEED)
