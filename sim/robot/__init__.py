"""A problem's `Robot` in MuJoCo itself: the plant, and its video."""
