"""The quadruped's episode in a comparison: one walk."""

from dataclasses import replace
from functools import partial

import numpy as np

from runtime.packed_inputs import Inputs
from runtime.quadruped import layout
from runtime.quadruped.gait import GRAVITY, Gait
from runtime.quadruped.preview import footsteps
from sim.quadruped.episode import papers, walk
from sim.quadruped.robot import Robot

from .episode_setup import Entrant, Heat, Outcome


def _footsteps(
    gait: Gait, dt: float, mass: float, inputs: Inputs, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The trot's references along a plan, and each standing foot's even share of the weight."""
    rows = footsteps(gait, dt, inputs.reference, path)
    guess = np.zeros((len(path), 4, 3))
    stance = rows[:, layout.CONTACTS]
    guess[..., 2] = mass * GRAVITY * stance / stance.sum(1, keepdims=True).clip(1)
    return rows, guess.reshape(-1, 12)


def episode(entrant: Entrant, heat: Heat) -> Outcome:
    controller = entrant.controller
    model = entrant.controller.model
    manifest = model.bundle.manifest
    mass = controller.parameters["mass"]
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
