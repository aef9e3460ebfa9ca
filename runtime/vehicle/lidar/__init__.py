"""Turn a laser scan into the obstacles that `Driver.step` takes.

`Lidar` runs these stages on each scan:

1. `scan_matching` corrects the pose and the motion during the sweep, so that the scan fits the
   walls of the `distance_field`. `disagreement` warns if it cannot be made to fit, and
   `false_walls` catches a board that it has taken for a wall.
2. `return_filters` drops the returns from the car's own body, and the veiling beams at edges.
3. `clustering` groups the returns that are left in free space, and fits a shape to each group.
4. `floor` drops the shapes that are the floor, seen by a scanner that tilts.
5. `tracker` follows the shapes from scan to scan, and decides which to report.

Throughout the package, a point or a velocity in the plane is a complex number, x + iy, so that a
rotation is a multiplication. Units are metres, seconds and radians.
"""

from .lidar import Lidar

__all__ = ["Lidar"]
