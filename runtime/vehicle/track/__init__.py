"""Turn a waypoint file, and optionally a map, into a `Track`.

`Track.load` goes through these stages:

1. `waypoints` reads the file and works out which column is which.
2. `cleaning` drops duplicate points and the localiser's steps back.
3. `lap_detection` keeps one lap, or finds that the path is open.
4. `waypoint_speeds` carries the file's speeds over to the points that remain.
5. `line_fitting` smooths those points into an evenly sampled `Line`.
6. `borders` measures the room to each side, from a `ros_map` or a centreline.
"""

from .track import Track

__all__ = ["Track"]
