"""Where on a map the car may be, and how far each place is from a wall."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree
from skimage.measure import label

from runtime import InputError
from runtime.vehicle.track.ros_map import Map

SPECK = 0.01  # m^2: four cells of the usual size
ALONE = 0.1  # m: cells within twice this of each other belong together, as a dotted wall's do
STREAK = 0.15  # m: unknown strips narrower than this lie between a lidar's beams


def _specks(grid: Map, area: float) -> np.ndarray:
    width = 2 * max(1, round(ALONE / grid.resolution)) + 1
    groups = label(ndimage.maximum_filter(grid.walls, width))[grid.walls]
    specks = np.zeros_like(grid.walls)
    specks[grid.walls] = np.bincount(groups)[groups] * grid.resolution**2 <= area * 1.001
    return specks


class Ground:
    """`map` is the user's less its specks. In `solid`, unknown areas are walls as well."""

    def __init__(self, grid: Map, speck: float = SPECK) -> None:
        specks = _specks(grid, speck)
        self.map = replace(grid, walls=grid.walls & ~specks)
        self.specks = self.place(np.argwhere(specks) + 0.5)
        unknown = grid.unknown
        if unknown.any():
            width = 2 * max(1, round(STREAK / 2 / grid.resolution - 0.5)) + 1
            unknown = ndimage.maximum_filter(ndimage.minimum_filter(unknown, width), width)
        self.streaks = self.place(np.argwhere(grid.unknown & ~unknown) + 0.5)
        self.solid = replace(grid, walls=self.map.walls | unknown)
        if self.solid.walls.all() or not self.solid.walls.any():
            lacking = "free cells" if self.solid.walls.any() else "walls"
            raise InputError(f"the map has no {lacking}. Check its thresholds and `negate`")
        # The corners at which a free cell meets a solid one. The image's edge is a wall too.
        cells = np.pad(self.solid.walls, 1, constant_values=True)
        first = cells[1:, 1:]
        mixed = (first != cells[:-1, 1:]) | (first != cells[1:, :-1]) | (first != cells[:-1, :-1])
        self._corners = cKDTree(self.place(np.argwhere(mixed)), compact_nodes=False)

    def place(self, cells: np.ndarray) -> np.ndarray:
        """From (..., 2) rows and columns, counted from the map's corner, to x and y."""
        x, y, yaw = self.map.origin
        turned = (cells[..., 1] + 1j * cells[..., 0]) * self.map.resolution * np.exp(1j * yaw)
        return np.stack([x + turned.real, y + turned.imag], axis=-1)

    def room(self, points: np.ndarray) -> np.ndarray:
        """From (..., 2) points to the nearest wall's face, in m. It is negative inside a wall."""
        return self._corners.query(points)[0] * np.where(self.solid.blocked(points), -1, 1)


def where(point: np.ndarray) -> str:
    return f"x = {point[0]:.1f}, y = {point[1]:.1f} m"
