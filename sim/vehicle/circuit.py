"""A generated circuit, for when the user gives none."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from runtime.vehicle import Track
from runtime.vehicle.track.ros_map import Map

HALF_WIDTH = 1.0  # m
CELL = 0.05  # m, of its map


def points(seed: int = 0, size: float = 22.0) -> np.ndarray:
    """A closed curve whose radius is a few random waves, so that it cannot cross itself."""
    random = np.random.default_rng(seed)
    angle = np.linspace(0, 2 * np.pi, round(40 * size), False)
    radius = np.ones(len(angle))
    for waves, height in ((2, 0.2), (3, 0.17), (5, 0.09), (7, 0.04)):
        radius += height * np.cos(waves * angle + random.uniform(0, 2 * np.pi))
    return size * np.column_stack([1.3 * radius * np.cos(angle), 0.8 * radius * np.sin(angle)])


def generated(speed: float | None = None, half_width: float = HALF_WIDTH, seed: int = 0) -> Track:
    line = points(seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "built-in circuit")
        widths = np.full((len(line), 2), half_width)
        np.savetxt(path, np.hstack([line, widths]), "%.6f", ",", header="x,y,right,left")
        return Track.load(path, speed=speed)


def mapped(speed: float | None = None, half_width: float = HALF_WIDTH, seed: int = 0) -> Track:
    """With a map of walls along its borders, for a lidar to see."""
    track = generated(speed, half_width, seed)
    line = track.line.points
    spare = half_width + 1
    low = line.min(0) - spare
    high = line.max(0) + spare
    cells = np.stack(np.meshgrid(*map(np.arange, low + CELL / 2, high, (CELL, CELL))), axis=-1)
    walls = np.isinf(cKDTree(line).query(cells, distance_upper_bound=half_width)[0])
    track.map = Map(walls, CELL, (low[0], low[1], 0.0), np.zeros_like(walls))
    return track
