"""A file's speeds along its path: slow zones and stops are kept, and a log's standing is not."""

import numpy as np

from .cleaning import MIN_STEP, distances

CRAWL = 0.1  # m/s: a slower row is a stop. The driver cannot wait and go on, so it crawls there
STANDING = 0.1  # m: how far the poses of a standing car wander
GATHERING = 0.15  # m/s^2: the least acceleration of a car that is setting out
GATHERING_REACH = 0.3  # m over which that is judged, to see past noise
LOG_STEP = 1.0  # s: rows further apart were placed by hand, and each of them is meant
_LISTED = 3  # stops that the description names


def first_reversing(points: np.ndarray, speed: np.ndarray) -> int | None:
    """The row that begins a stretch with negative speeds. A standing car's noise is none."""
    edges = np.flatnonzero(np.diff(speed < -CRAWL / 2, prepend=False, append=False))
    for first, after in edges.reshape(-1, 2).tolist():
        if np.ptp(points[max(first - 1, 0) : after + 1], axis=0).max() > 2 * STANDING:
            return int(first)
    return None


def _standing(points: np.ndarray, speed: np.ndarray) -> int:
    """How many rows at the start show a car that stands, as only a log's do."""
    near = np.logical_and.accumulate(np.hypot(*(points - points[0]).T) < STANDING)
    still = np.flatnonzero(near & (speed < CRAWL))
    return int(still[-1]) + 1 if len(still) > 1 else 0


def _gathering(points: np.ndarray, speed: np.ndarray, first: int) -> int:
    """The row, from `first` on, at which the car no longer gathers speed."""
    along = distances(points)
    last = len(points) - 1
    ahead = np.searchsorted(along, along + GATHERING_REACH).clip(max=last)
    gains = speed[ahead] ** 2 - speed**2 > 2 * GATHERING * (along[ahead] - along)
    logged = np.diff(along) < LOG_STEP * np.maximum(speed[1:] + speed[:-1], 2 * CRAWL) / 2
    row = min(first, last)
    row += int(np.argmin(np.append(gains[:-1] & logged, False)[row:]))
    if row > first:  # the top of the ramp is within reach
        row += int(np.argmax(speed[row : ahead[row] + 1]))
    return row


def _without_standing(
    points: np.ndarray, speed: np.ndarray, lap: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    """An open path keeps its ramps. On a lap, they would be a stop each time round."""
    start = _standing(points, speed)
    end = _standing(points[::-1], speed[::-1])
    if start + end >= len(speed):
        return speed
    if lap is not None:
        rise = _gathering(points, speed, start)
        fall = _gathering(points[::-1], speed[::-1], end)
        # A log by distance has no rows that stand. It sets out from rest, yet ends at speed.
        sets_out = speed[0] < CRAWL and rise > 2 and speed[-1] > speed[rise] / 2
        start = rise if start or sets_out else 0
        end = fall if end else 0
    last = max(start, len(speed) - 1 - end)
    first_speed = speed[start]
    last_speed = speed[last]
    if lap is not None:
        first_speed = last_speed = min(first_speed, speed[max(start, min(last, lap.max()))])
    speed = speed.copy()
    speed[:start] = speed[:start].clip(first_speed)
    speed[last + 1 :] = speed[last + 1 :].clip(last_speed)
    if ends := " and ".join(["start"] * bool(start) + ["end"] * bool(end)):
        notes.append(f"a log's standing {ends}, not taken for a stop")
    return speed


def along_path(
    points: np.ndarray,
    speed: np.ndarray,
    forward: np.ndarray,
    rows: np.ndarray,
    closed: bool,
    notes: list[str],
) -> np.ndarray:
    """The speeds at `rows`, which are one pass out of the `forward` ones."""
    speed = _without_standing(points, speed.clip(0), rows if closed else None, notes)
    # A row that was left out, such as a stop written twice, still counts at its place.
    speed[forward] = np.minimum.reduceat(speed, forward)
    if closed and np.hypot(*(points[forward[-1]] - points[rows[0]])) < MIN_STEP:
        speed[rows[0]] = min(speed[rows[0]], speed[forward[-1]])
    speed = speed[rows]
    stops = np.flatnonzero(np.diff(speed < CRAWL, prepend=False) & (speed < CRAWL))
    if len(stops):
        places = ", ".join(f"({x:.1f}, {y:.1f})" for x, y in points[rows[stops[:_LISTED]]])
        places += f" and {len(stops) - _LISTED} more" * (len(stops) > _LISTED)
        notes.append(f"it crawls at {CRAWL} m/s where the file stops, at {places}")
    return speed.clip(CRAWL)
