"""The trot's references over the next few steps, for a controller that looks ahead."""

import numpy as np

from . import layout
from .gait import Gait


def footsteps(gait: Gait, dt: float, now: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The reference at each of the states in `path`, of which the first has the reference `now`."""
    places = path[:, layout.POSITION]
    times = now[layout.PHASE] / gait.frequency + dt * np.arange(len(path))
    stance = gait.swing_progress(times[:, None]) < 0
    stance[0] = now[layout.CONTACTS] > 0.5
    feet = np.tile(now[layout.FEET].reshape(4, 3), (len(path), 1, 1))
    ground = feet[0, stance[0], 2].mean()
    motion = path[0, layout.YAW], path[0, layout.VELOCITY][:2], now[layout.WANTED_VELOCITY]
    for step, leg in np.argwhere(stance[1:] & ~stance[:-1]) + np.array([1, 0]):
        landing = gait.footholds(places[step, :2] - places[0, :2], *motion, np.ones(4))
        feet[step:, leg] = *landing[leg], ground
    rows = np.tile(now, (len(path), 1))
    rows[:, layout.FEET] = (feet - (places[:, None] - places[0])).reshape(-1, 12)
    rows[:, layout.CONTACTS] = stance
    rows[:, layout.PHASE] = times * gait.frequency % 1
    return rows
