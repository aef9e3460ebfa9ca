"""The loop between a real plant and a controller: estimation, delay, learning and set-points."""
