"""The quadruped's episode in a comparison: one walk to a goal, in MuJoCo."""

from dataclasses import replace
from functools import partial

import numpy as np

from runtime import Controller
from runtime.packed_inputs import PackedInputs
from runtime.quadruped import layout
from runtime.quadruped.gait import GRAVITY, Gait
from runtime.quadruped.preview import footsteps
from sim.quadruped.episode import paper_episodes, walk
from sim.quadruped.robot import Robot

from .episode_setup import EpisodeResult, EpisodeSetup, Method


def _preview_trot(
    gait: Gait, dt: float, mass: float, inputs: PackedInputs, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the trot's references along `path`, and a first guess at the feet's forces.

    In the guess, the feet that stand share the robot's weight evenly.
    """
    references = footsteps(gait, dt, inputs.reference, path)
    standing = references[:, layout.CONTACTS]
    standing_count = standing.sum(1, keepdims=True).clip(1)
    forces = np.zeros((len(path), 4, 3))  # step, foot, axis
    forces[..., 2] = mass * GRAVITY * standing / standing_count
    return references, forces.reshape(len(path), -1)


def _payload(controller: Controller) -> float:
    """Return the kg by which the controller's mass exceeds that of the robot alone."""
    model = controller.model
    own_mass = model.bundle.manifest["parameters"][model.parameter_index("mass")]["default"]
    # To the gram, since the controller's float32 would otherwise leave a tiny payload.
    return round(controller.parameters["mass"] - own_mass, 3)


def run_episode(method: Method, setup: EpisodeSetup) -> EpisodeResult:
    """Walk one of the paper's episodes, with the case's payload and friction in the plant too."""
    controller = method.controller
    gait = Gait(controller.model.bundle.manifest["details"]["gait"])
    method.set_preview(partial(_preview_trot, gait, controller.dt, controller.parameters["mass"]))
    episode = paper_episodes(setup.count, setup.seed)[setup.index]
    if "friction" in setup.changed_parameters:
        episode = replace(episode, friction=setup.changed_parameters["friction"])
    robot = Robot(_payload(controller), payload_known=True)
    walked = walk(robot, controller, episode)
    return {
        "cost": method.take_mean_cost(0),
        "outcome": walked.outcome,
        "velocity_error": walked.velocity_error,
        "tilt_error_deg": walked.tilt_error_deg,
        "trace": {"path": walked.poses[:, :2] + episode.start},
    }
