"""Follow how far a car has got along a track."""

import math

import numpy as np

from runtime.vehicle import Track

# The samples of the line that are searched for the car, counted from the last one that was nearest.
SEARCH_WINDOW = np.arange(-20, 41)


class LapProgress:
    """The distance covered along a track's line, from its start.

    Only the stretch near the last position is searched, so a car that passes beside the start line
    on another part of the track is not credited with a lap.
    """

    def __init__(self, track: Track) -> None:
        self._line = track.line
        self._sample = 0  # the nearest one, counted on through every lap

    def update(self, x: float, y: float) -> float:
        """Take the car's next position, and return its progress in m, earlier laps included."""
        line = self._line
        samples = self._sample + SEARCH_WINDOW
        rows = line.rows(samples)
        offsets = (x, y) - line.points[rows]
        nearest = int(np.argmin((offsets**2).sum(1)))
        self._sample = int(samples[nearest] if line.closed else rows[nearest])
        heading = line.heading[rows[nearest]]
        past_sample = offsets[nearest] @ (math.cos(heading), math.sin(heading))
        return self._sample * line.spacing + past_sample
