"""The line as tables, in which a lookahead's rollouts find the path ahead of them."""

import numpy as np

from ....backends.native.table_inputs import Tables
from ...track.line import Line

PREVIEW = 1.5  # s past a rollout's end that the policy looks, with room for a car above its plan
NO_LIMIT = 1e3  # m/s


class Road:
    def __init__(self, line: Line, curvature: np.ndarray, seconds: float) -> None:
        """`curvature` is the line's as the policy is shown it. `seconds` is a rollout's length."""
        # A closed line goes on into the next lap, for as far as a rollout can see.
        reach = round((seconds + PREVIEW) * max(line.extras["speed"].max(), 2) / line.spacing)
        rows = {"curvature": curvature, **line.extras}
        self._cells = {
            f"path_{name}": np.ascontiguousarray(line.padded(rows[name], reach), np.float32)
            for name in ("curvature", "speed", "left", "right")
        }
        # From the line's start, since float32 is too coarse for a surveyor's coordinates.
        self.origin = complex(*line.points[0])
        turned = line.padded(line.heading, reach)
        from_start = line.points - line.points[0]
        x = line.padded(from_start[:, 0], reach)
        y = line.padded(from_start[:, 1], reach)
        for name, cells in (("x", x), ("y", y), ("heading", np.unwrap(turned))):
            self._cells[f"path_{name}"] = cells.astype(np.float32)
        self._limit = self._cells["speed_limit"] = np.full(1, NO_LIMIT, np.float32)
        self._origin = -reach * line.spacing
        self._spacing = line.spacing
        self._line = line
        self._reach = reach

    def set_speeds(self, speeds: np.ndarray) -> None:
        """Replace the planned speeds, one for each sample of the line."""
        self._cells["path_speed"][:] = self._line.padded(speeds, self._reach)

    def show(self, tables: Tables, speed_limit: float = NO_LIMIT) -> None:
        """Call it before each step, since another driver may have used the controller."""
        self._limit[0] = speed_limit
        given = tables.contents.get("speed_limit")
        if given is None or given.cells is not self._limit:
            for name, cells in self._cells.items():
                tables.set(name, cells, self._origin, self._spacing)
