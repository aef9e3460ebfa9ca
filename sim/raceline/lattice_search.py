"""Search for any lap that the car can steer round, for when the optimiser has found none.

The optimiser is local, so it can miss a way that swings wide or passes an obstacle's other side.
This search is a hybrid A*: it extends poses by short arcs, keeps one pose in each cell of position
and heading, and takes those that are furthest round the lap first. Where the track is easy that is
quick. At a tight corner it gives up once it has extended each cell that it reached within
BACKTRACK_RADII of its furthest pose. Cells and arcs are discrete, so it can miss a lap that only
just fits.

Positions are complex numbers, x + iy. Lengths that end in `_RADII` count the car's turning radius.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from . import curve
from .free_space import FreeSpace
from .limits import Limits

STEP_RADII = 0.18  # the length of an arc
CELL_RADII = 0.04  # the side of a cell
HEADING_CELL = np.radians(4)
LOCK_SHARES = np.array([-0.99, -0.5, 0, 0.5, 0.99])  # of the tightest curvature, for the arcs
BACKTRACK_RADII = 12  # A pose this far behind the furthest one cannot help it.
START_RADII = 2  # The track this far before and after the start should be easy.
CLOSING_RADII = 0.1  # The lap is closed by a pose this near to the first,
CLOSING_ANGLE = np.radians(8)  # with a heading this near to its.
BATCH = 200  # poses that are extended at a time
GUIDE_REACH = np.arange(-6, 9)  # points of the guide, from a pose's own, that its arcs may be at
# A pose is ranked by its progress in m, less these.
STEERING_COST = 0.3  # m for each m at full lock, to keep the path calm
GUIDE_COST = 1.0  # m for each m from the guide, so that the path can close

# `progress` is the index of the guide's nearest point, and `parent` one into the extended poses.
POSE = np.dtype(
    [
        ("position", complex),
        ("heading", float),
        ("progress", int),
        ("steering_cost", float),
        ("rank", float),
        ("parent", int),
    ]
)


class Result(NamedTuple):
    """What the search found."""

    points: np.ndarray | None  # a closed curve, if there is one
    furthest: np.ndarray  # the x and y of the furthest pose


def _xy(positions: np.ndarray) -> np.ndarray:
    return np.stack([positions.real, positions.imag], axis=-1)


class _Lattice:
    """The arcs that a car can drive along a guide, and the cells that they have reached."""

    def __init__(self, space: FreeSpace, guide: np.ndarray, limits: Limits) -> None:
        self._space = space
        self._clearance = limits.clearance
        self._curvatures = LOCK_SHARES * limits.max_curvature(LOCK_SHARES)
        self.radius = 1 / np.abs(self._curvatures).max()
        self._step = STEP_RADII * self.radius
        self._reached: set[tuple[int, ...]] = set()

        # Start in the middle of a roomy straight, which is the least likely to rule a lap out.
        guide = curve.resample(guide, self._step)
        bend = np.abs(curve.curvature(guide)) * self.radius
        ease = space.wall_distance(guide).clip(max=self.radius) - self.radius * bend
        ease = gaussian_filter1d(ease, START_RADII / STEP_RADII, mode="wrap")
        start = int(ease.argmax())
        guide = np.roll(guide, -start, 0)
        self.guide = guide @ (1, 1j)
        headings = curve.heading(guide)
        self._headings = np.unwrap(np.append(headings, headings[0]))
        self.start = np.array([(self.guide[0], headings[0], 0, 0, 0, -1)], POSE)

    def extend(self, poses: np.ndarray, first_index: int) -> np.ndarray:
        """Return the ends of the poses' arcs that keep the clearance and reach a new cell."""
        ends = np.repeat(poses, len(LOCK_SHARES))
        ends["parent"] = first_index + np.arange(len(ends)) // len(LOCK_SHARES)
        turn = np.tile(self._curvatures, len(poses)) * self._step
        chord = self._step * np.exp(1j * (ends["heading"] + turn / 2))
        ends["position"] += chord
        ends["heading"] += turn
        ends["steering_cost"] += STEERING_COST * self._step * (turn / STEP_RADII) ** 2
        arc_points = np.stack([ends["position"], ends["position"] - chord / 2])
        ends = ends[self._space.wall_distance(_xy(arc_points)).min(0) >= self._clearance]

        nearby = ends["progress"][:, None] + GUIDE_REACH
        distances = np.abs(self.guide.take(nearby, mode="wrap") - ends["position"][:, None])
        ends["progress"] += GUIDE_REACH[distances.argmin(1)]
        ends["rank"] = ends["progress"] * self._step - ends["steering_cost"]
        ends["rank"] -= GUIDE_COST * distances.min(1)
        # Turning the wrong way round at a hairpin would make the line cross itself.
        guide_heading = self._headings.take(ends["progress"], mode="clip")
        return self._in_new_cells(ends[np.abs(ends["heading"] - guide_heading) < np.pi])

    def _in_new_cells(self, poses: np.ndarray) -> np.ndarray:
        position = _xy(poses["position"]) / (CELL_RADII * self.radius)
        heading = poses["heading"] / HEADING_CELL
        half_lap = 2 * poses["progress"] / len(self.guide)  # tells the finish from the start
        cells = np.floor(np.column_stack([position, heading, half_lap])).astype(int)
        is_new = np.zeros(len(poses), bool)
        for index, cell in enumerate(map(tuple, cells.tolist())):
            is_new[index] = cell not in self._reached
            self._reached.add(cell)
        return poses[is_new]

    def closes_lap(self, poses: np.ndarray) -> np.ndarray:
        """Return whether each pose is back at the start, after a lap."""
        is_near = np.abs(poses["position"] - self.start["position"]) < CLOSING_RADII * self.radius
        is_aligned = np.cos(poses["heading"] - self.start["heading"]) > np.cos(CLOSING_ANGLE)
        return is_near & is_aligned & (poses["progress"] > len(self.guide) / 2)


def find_lap(space: FreeSpace, guide: np.ndarray, limits: Limits) -> Result:
    """Look for a lap that follows the closed curve `guide`, within the clearance and full lock."""
    lattice = _Lattice(space, guide, limits)
    waiting = lattice.start
    furthest = waiting[0]
    extended = []
    extended_count = 0
    while len(waiting):
        order = np.argpartition(-waiting["rank"], min(BATCH, len(waiting) - 1))
        extended.append(waiting[order[:BATCH]])
        ends = lattice.extend(extended[-1], extended_count)
        extended_count += len(extended[-1])

        closing = ends[lattice.closes_lap(ends)]
        if len(closing):
            path = _trace_back(np.concatenate(extended), closing["parent"][0])
            return Result(path, path[0])
        ends = ends[ends["progress"] <= len(lattice.guide)]
        if len(ends) and ends["progress"].max() > furthest["progress"]:
            furthest = ends[ends["progress"].argmax()]
        waiting = np.concatenate([waiting[order[BATCH:]], ends])
        waiting = waiting[waiting["progress"] > furthest["progress"] - BACKTRACK_RADII / STEP_RADII]
    return Result(None, _xy(furthest["position"]))


def _trace_back(poses: np.ndarray, last: int) -> np.ndarray:
    """Return the (count, 2) positions from the first pose to the one with the index `last`."""
    indices = [last]
    while indices[-1] > 0:
        indices.append(poses["parent"][indices[-1]])
    return _xy(poses["position"][indices[::-1]])
