"""Turn a laser scan into the obstacles that `Driver.step` takes.

`distance_field` aligns the scan with the map, `clustering` groups the returns that are not walls
into objects, and `tracker` follows those objects from scan to scan. `Lidar` runs the three.
"""

from .lidar import Lidar

__all__ = ["Lidar"]
