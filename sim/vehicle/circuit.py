"""A generated circuit, for when the user gives no track."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from runtime.vehicle import Track
from runtime.vehicle.track.ros_map import OccupancyMap

MEAN_RADIUS = 22.0  # m, before the stretch
X_STRETCH = 1.3  # factor on the circuit's size along x
Y_STRETCH = 0.8  # factor on its size along y
POINT_COUNT = 880  # The centreline has this many points.
# The waves on the radius: their number in one lap, and their height as a share of the mean radius.
WAVE_HEIGHTS = {2: 0.2, 3: 0.17, 5: 0.09, 7: 0.04}
HALF_WIDTH = 1.0  # m from the centreline to each border
MAP_RESOLUTION = 0.05  # m along a cell's side
MAP_MARGIN = 1  # m of wall beyond the outermost border


def centreline(seed: int = 0) -> np.ndarray:
    """Return the (count, 2) points of a closed curve.

    Its radius is a sum of waves with random phases, so it cannot cross itself.
    """
    random = np.random.default_rng(seed)
    angle = np.linspace(0, 2 * np.pi, POINT_COUNT, endpoint=False)
    radius = np.ones(POINT_COUNT)
    for waves_per_lap, height in WAVE_HEIGHTS.items():
        phase = random.uniform(0, 2 * np.pi)
        radius += height * np.cos(waves_per_lap * angle + phase)
    x = X_STRETCH * radius * np.cos(angle)
    y = Y_STRETCH * radius * np.sin(angle)
    return MEAN_RADIUS * np.column_stack([x, y])


def generate_track(
    speed: float | None = None, half_width: float = HALF_WIDTH, seed: int = 0
) -> Track:
    """Return the circuit as a track with borders. `speed` is as for `Track.load`, in m/s."""
    points = centreline(seed)
    widths = np.full((len(points), 2), half_width)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "built-in circuit")  # reports show the file's name
        np.savetxt(path, np.hstack([points, widths]), "%.6f", ",", header="x,y,right,left")
        return Track.load(path, speed=speed)


def generate_track_with_map(
    speed: float | None = None, half_width: float = HALF_WIDTH, seed: int = 0
) -> Track:
    """Return the same track, with a map of walls along its borders for a lidar to see."""
    track = generate_track(speed, half_width, seed)
    points = track.line.points
    margin = half_width + MAP_MARGIN
    low = points.min(0) - margin
    high = points.max(0) + margin
    x = np.arange(low[0] + MAP_RESOLUTION / 2, high[0], MAP_RESOLUTION)
    y = np.arange(low[1] + MAP_RESOLUTION / 2, high[1], MAP_RESOLUTION)
    cell_centres = np.stack(np.meshgrid(x, y), axis=-1)
    distances, _ = cKDTree(points).query(cell_centres, distance_upper_bound=half_width)
    walls = np.isinf(distances)  # which is what the query gives beyond its bound
    track.map = OccupancyMap(walls, MAP_RESOLUTION, (low[0], low[1], 0.0), np.zeros_like(walls))
    return track
