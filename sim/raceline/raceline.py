"""Make a raceline: choose the loop to start from, optimise it, and check the result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from runtime import InputError
from runtime.vehicle import Track
from runtime.vehicle.track.ros_map import format_point

from . import circuit_search, curve, detour, lattice_search, optimiser
from .free_space import FreeSpace
from .limits import CHECK_SPACING, Limits, lap_time, squared_speeds

MAX_LENGTH = 5000.0  # m: a longer loop suggests that the map's resolution is wrong
# A centreline with more than this share in walls is probably in another frame.
MAX_BLOCKED_SHARE = 0.1
MIN_X_ALIGNMENT = 0.7  # the cosine within which the track runs along the x axis: about 45 degrees


@dataclass(frozen=True)
class Raceline:
    """A closed line with its speeds, and what the user should know about it."""

    points: np.ndarray  # (count, 2), in driving order; the first is not repeated
    speed: np.ndarray  # m/s at each point
    clearance: float  # m: the least distance from the line to a wall
    specks: np.ndarray  # (count, 2): occupied cells near the line that were taken for noise
    notes: list[str]  # sentences on what was guessed or left out

    @property
    def length(self) -> float:
        """The length of a lap, in m."""
        return float(curve.step_lengths(self.points).sum())

    @property
    def seconds(self) -> float:
        """The predicted time of a flying lap."""
        return lap_time(self.points, self.speed)


def make_raceline(
    space: FreeSpace, limits: Limits, centreline: Path | None = None, clockwise: bool | None = None
) -> Raceline:
    """Find the line that laps a map's circuit soonest.

    Args:
        space: The map.
        limits: What the car may do, and how far it must keep from the walls.
        centreline: A file with a centreline or a logged lap, which gives the loop, the start and
            the direction. Without one, the loop is found in the map.
        clockwise: The direction of travel. By default it is the centreline's, or else a guess.

    Raises:
        InputError: If there is no loop, or it is too long, too narrow or too tight for the car,
            or if it leads through a strip of unknown cells that may be a wall.
    """
    try:
        return _make_raceline(space, limits, centreline, clockwise)
    except InputError as error:
        cause = _doubtful_strip_in_the_way(space, limits, centreline, clockwise) or str(error)
        raise InputError(". ".join([cause, *(n.rstrip(".") for n in space.map.notes)])) from None


def _doubtful_strip_in_the_way(
    space: FreeSpace, limits: Limits, centreline: Path | None, clockwise: bool | None
) -> str | None:
    """Return a message that names the doubtful strip, if a line exists without such strips."""
    if not len(space.doubtful):
        return None
    try:
        line = _make_raceline(space.without_doubtful_strips(), limits, centreline, clockwise)
    except InputError:
        return None
    distances, _ = cKDTree(line.points).query(space.doubtful)
    return (
        f"the strip of unknown cells at {format_point(space.doubtful[distances.argmin()])} may be "
        "a wall or floor, and no line keeps clear of it. Paint it white in the map's image if it "
        "is floor"
    )


def _make_raceline(
    space: FreeSpace, limits: Limits, centreline: Path | None, clockwise: bool | None
) -> Raceline:
    notes = list(space.map.notes)
    if centreline:
        points = _load_centreline(space, centreline, limits)
        points = detour.avoid_obstacles(space, points, limits.clearance)
    else:
        points = circuit_search.find_circuit(space, limits.clearance, notes)
        points, basis = _guess_start_and_direction(space, points)
        if clockwise is None:
            notes.append(f"The direction is {basis}. --direction sets it.")
    if clockwise is not None and clockwise != curve.is_clockwise(points):
        points = curve.reverse(points)
    _check_length(points)

    points = _fastest_line(space, points, limits)

    dense_points = curve.resample(points, CHECK_SPACING)
    wall_distance = space.wall_distance(dense_points)
    specks = _note_ignored_cells(space, dense_points, limits, notes)
    speed = np.sqrt(squared_speeds(points, limits))
    return Raceline(points, speed, float(wall_distance.min()), specks, notes)


def _load_centreline(space: FreeSpace, path: Path, limits: Limits) -> np.ndarray:
    """Return the points of the user's centreline, if it is a lap that lies on this map."""
    track = Track.load(path, speed=1.0, car=limits.car)  # its speeds are not used
    points = track.line.points[:-1]
    if not track.closed:
        raise InputError(
            f"{track.path} is not a lap: it starts at {format_point(points[0])} and ends at "
            f"{format_point(points[-1])}"
        )
    blocked = space.solid.blocked(points)
    if blocked.mean() > MAX_BLOCKED_SHARE:
        raise InputError(
            f"{blocked.mean():.0%} of {track.path} is in walls or off the map, first at "
            f"{format_point(points[blocked.argmax()])}. Is it in this map's frame?"
        )
    return points


def _guess_start_and_direction(space: FreeSpace, points: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the loop from its point nearest (0, 0), and words for how its direction was chosen.

    A SLAM map's (0, 0) is where the car stood, facing along x, when the mapping began. If the track
    runs along x there, that gives the direction. Otherwise it is anticlockwise.
    """
    start = int(np.hypot(*points.T).argmin())
    points = np.roll(points, -start, 0)
    x_alignment = np.cos(curve.heading(points)[0])
    origin_is_on_track = np.hypot(*points[0]) < space.wall_distance(points[0])
    if origin_is_on_track and abs(x_alignment) > MIN_X_ALIGNMENT:
        basis = "a guess, from the x axis at (0, 0)"
        is_backwards = x_alignment < 0
    else:
        basis = "a guess"
        is_backwards = curve.is_clockwise(points)
    if is_backwards:
        points = curve.reverse(points)
    return points, basis


def _check_length(points: np.ndarray) -> None:
    length = curve.step_lengths(points).sum()
    if length > MAX_LENGTH:
        raise InputError(
            f"the loop is {length:,.0f} m long, and the limit is {MAX_LENGTH:,.0f} m. Is the "
            "map's resolution right?"
        )


def _fastest_line(space: FreeSpace, guide: np.ndarray, limits: Limits) -> np.ndarray:
    """Return the fastest drivable line round the loop `guide`, or say where there is none."""
    points = optimiser.optimise(space, guide, limits)
    if optimiser.is_drivable(space, points, limits):
        return points

    search = lattice_search.find_lap(space, guide, limits)
    if search.points is not None:
        polished = optimiser.minimise_time(space, search.points, limits, optimiser.POLISHING_MOVES)
        if optimiser.is_drivable(space, polished, limits):
            return polished
        raise InputError(
            "a lap was found, but it could not be smoothed into a line that keeps "
            f"{limits.clearance:.2f} m from the walls and to the car's turning radius. A slightly "
            "lower --clearance may leave room for that"
        )

    dense_points = curve.resample(points, CHECK_SPACING)
    wall_distance = space.wall_distance(dense_points)
    tightness = limits.tightness(points)
    if tightness.max() <= 1:
        raise circuit_search.too_narrow_error(dense_points, wall_distance, limits.clearance)
    # The search may have got round some of the corners that the optimiser did not.
    too_tight = np.flatnonzero(tightness > 1)
    corner = too_tight[np.hypot(*(points[too_tight] - search.furthest).T).argmin()]
    turning_radius = 1 / limits.max_curvature(curve.curvature(points))[corner]
    raise InputError(
        f"the corner at {format_point(points[corner])} is too tight: no line was found that "
        f"keeps {limits.clearance:.2f} m from the walls and to the car's turning radius of "
        f"{turning_radius:.2f} m. A lower --clearance may leave room"
    )


def _note_ignored_cells(
    space: FreeSpace, points: np.ndarray, limits: Limits, notes: list[str]
) -> np.ndarray:
    """Add notes on the map's noise that is in the line's way, and return the specks among it."""
    line_tree = cKDTree(points)
    # A query gives an infinite distance beyond its bound.
    speck_distances, _ = line_tree.query(space.specks, distance_upper_bound=limits.clearance)
    specks = space.specks[np.isfinite(speck_distances)]
    if len(specks):
        nearest = space.specks[speck_distances.argmin()]
        notes.append(
            f"Occupied cells in the line's way were taken for noise: {len(specks)}, the nearest at "
            f"{format_point(nearest)}. If they are real, use --speck 0."
        )
    streak_distances, _ = line_tree.query(space.streaks, distance_upper_bound=limits.car.width / 2)
    streak_count = np.isfinite(streak_distances).sum()
    if streak_count:
        notes.append(
            f"Scattered unknown cells under the car were taken for free: {streak_count}, the "
            f"nearest at {format_point(space.streaks[streak_distances.argmin()])}."
        )
    if len(space.doubtful):
        nearest = space.doubtful[line_tree.query(space.doubtful)[0].argmin()]
        notes.append(
            "The line keeps clear of strips of unknown cells that may be walls or floor, the "
            f"nearest at {format_point(nearest)}. Paint them white if they are floor."
        )
    return specks
