"""Predict the quadruped's references over the next time steps, for a controller that looks ahead.

The reference holds the feet's positions and contacts, which change as the gait goes on. A rollout
that held them fixed would push with feet that have left the ground.
"""

import numpy as np

from . import layout
from .gait import Gait


def footsteps(gait: Gait, dt: float, now: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Return the reference at each of the body's predicted states, (steps, references).

    The contacts follow the gait's schedule. A foot stays where it is in the world until it next
    touches down, and is at its new foothold from then on.

    Args:
        gait: The gait.
        dt: The time between the states, in seconds.
        now: (references,): the reference at the first state.
        path: (steps, states): the predicted states, starting with the current one.
    """
    steps = len(path)
    times = now[layout.PHASE] / gait.frequency + dt * np.arange(steps)
    in_stance = gait.swing_progress(times[:, None]) < 0
    in_stance[0] = now[layout.CONTACTS] > 0.5

    # Positions are measured from where the centre of mass is now.
    centres = path[:, layout.POSITION] - path[0, layout.POSITION]
    feet = np.tile(now[layout.FEET].reshape(layout.NUM_LEGS, 3), (steps, 1, 1))
    ground_height = feet[0, in_stance[0], 2].mean()

    yaw = path[0, layout.YAW]
    velocity = path[0, layout.VELOCITY][:2]
    wanted_velocity = now[layout.WANTED_VELOCITY]
    end_of_swing = np.ones(layout.NUM_LEGS)
    lands_next = in_stance[1:] & ~in_stance[:-1]
    for step_before, leg in np.argwhere(lands_next):
        step = step_before + 1
        footholds = gait.footholds(centres[step, :2], yaw, velocity, wanted_velocity, end_of_swing)
        feet[step:, leg, :2] = footholds[leg]
        feet[step:, leg, 2] = ground_height

    references = np.tile(now, (steps, 1))
    references[:, layout.FEET] = (feet - centres[:, None]).reshape(steps, -1)
    references[:, layout.CONTACTS] = in_stance
    references[:, layout.PHASE] = times * gait.frequency % 1
    return references
