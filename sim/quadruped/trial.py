"""The quadruped's episode in a comparison: one walk."""

from dataclasses import replace
from functools import partial

import numpy as np

from runtime.packed import Inputs
from runtime.quadruped import layout
from runtime.quadruped.gait import GRAVITY, Gait

from ..contest import Entrant, Heat, Outcome
from .episode import papers, walk
from .robot import Robot


def _footsteps(
    gait: Gait, dt: float, mass: float, inputs: Inputs, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The trot's references along a plan, and each standing foot's even share of the weight."""
    now, places = inputs.reference, path[:, layout.POSITION]
    times = now[layout.PHASE] / gait.frequency + dt * np.arange(len(path))
    stance = gait.swing_progress(times[:, None]) < 0
    stance[0] = now[layout.CONTACTS] > 0.5
    feet = np.tile(now[layout.FEET].reshape(4, 3), (len(path), 1, 1))
    ground = feet[0, stance[0], 2].mean()
    motion = path[0, layout.YAW], path[0, layout.VELOCITY][:2], now[layout.WANTED_VELOCITY]
    for step, leg in np.argwhere(stance[1:] & ~stance[:-1]) + np.array([1, 0]):
        landing = gait.footholds(places[step, :2], *motion, np.ones(4))
        feet[step:, leg] = *landing[leg], ground
    rows, guess = np.tile(now, (len(path), 1)), np.zeros((len(path), 4, 3))
    rows[:, layout.FEET] = (feet - (places[:, None] - places[0])).reshape(-1, 12)
    rows[:, layout.CONTACTS] = stance
    guess[..., 2] = mass * GRAVITY * stance / stance.sum(1, keepdims=True).clip(1)
    return rows, guess.reshape(-1, 12)


def episode(entrant: Entrant, heat: Heat) -> Outcome:
    controller, model = entrant.controller, entrant.controller.model
    manifest, mass = model.bundle.manifest, controller.parameters["mass"]
    entrant.foresee(partial(_footsteps, Gait(manifest["details"]["gait"]), controller.dt, mass))
    one = papers(heat.count, heat.seed)[heat.index]
    one = replace(one, friction=heat.shift.get("friction", one.friction))
    payload = round(mass - manifest["parameters"][model.parameter_index("mass")]["default"], 3)
    walked = walk(Robot(payload, told=True), controller, one)
    return {
        "cost": entrant.cost(0),
        "outcome": walked.outcome,
        "velocity_error": walked.velocity_error,
        "tilt_error_deg": walked.tilt_error_deg,
        "trace": {"path": walked.poses[:, :2] + one.start},
    }
