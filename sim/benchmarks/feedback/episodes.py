"""Run a case's episodes, with the feedback loop or with the bare controller, and score them."""

from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime import Controller, FeedbackLoop, Status

from .cases import Case

SETTLED_SHARE = 0.25  # An episode is judged on this last part of it.


class Rig(NamedTuple):
    """What is connected to the plant."""

    stepper: Controller | FeedbackLoop
    measured: list[int]  # the state that each sensor reads
    noise: np.ndarray  # each sensor's standard deviation
    control_range: np.ndarray  # from each control's lower bound to its upper


class Episode(NamedTuple):
    """What happened. Each array has a row for each step, and ends early if the plant was lost."""

    reference: np.ndarray
    readings: np.ndarray
    controls: np.ndarray
    errors: np.ndarray  # from the set-points
    is_lost: bool
    is_flagged: bool  # whether any status was not OK


class Score(NamedTuple):
    """How a case went. The fields' names are keys of the JSON report.

    The last three are the worst among the episodes that were not lost, or None if all were.
    """

    episodes: int
    succeeded: int  # stayed within the tolerance while settled
    lost: int
    flagged: int  # had a status other than OK at some step
    error: float | None  # the largest distance from the set-point
    offset: float | None  # the length of the mean error
    offset_of_successes: float | None  # the same among the episodes that succeeded
    chatter: float | None  # the rms change of the controls in a step, as a share of their range


def connect(controller: Controller, case: Case, with_loop: bool) -> Rig:
    """Use the example's own declaration. The bare controller needs a sensor on every state."""
    manifest = controller.model.bundle.manifest
    declared = dict(manifest["feedback"]["sensors"])
    stepper: Controller | FeedbackLoop = controller
    names = controller.state_names
    if with_loop:
        sensors = {name: declared[name] for name in case.sensors} if case.sensors else None
        stepper = FeedbackLoop(controller, sensors)
        names = stepper.sensor_names
    return Rig(
        stepper=stepper,
        measured=[controller.state_names.index(name) for name in names],
        noise=np.array([declared[name] for name in names]),
        control_range=np.array([entry["high"] - entry["low"] for entry in manifest["controls"]]),
    )


def run_episode(rig: Rig, case: Case, random: np.random.Generator) -> Episode:
    """Draw a plant, and control it through noisy sensors and the case's delay."""
    plant = case.plant(random)
    rig.stepper.reset()
    in_flight = deque([list(plant.IDLE)] * case.delay)
    readings = []
    controls = []
    errors = []
    is_flagged = False
    for noise in rig.noise * random.standard_normal((case.steps, len(rig.noise))):
        reading = plant.state()[rig.measured] + noise
        result = rig.stepper.step(reading, plant.reference)
        in_flight.append(plant.actuate(result.control))
        plant.advance(in_flight.popleft())
        readings.append(reading)
        controls.append(result.control.copy())
        errors.append(plant.error())
        is_flagged |= result.status is not Status.OK
        if plant.is_lost():
            break
    return Episode(
        reference=plant.reference,
        readings=np.array(readings),
        controls=np.array(controls),
        errors=np.array(errors),
        is_lost=plant.is_lost(),
        is_flagged=is_flagged,
    )


def score(bundle: Path, case: Case, with_loop: bool, seed: int = 0) -> Score:
    """Run the case. A seed gives the same plants and starts with the loop and without it."""
    rig = connect(Controller.load(bundle, seed=seed), case, with_loop)
    episodes = [
        run_episode(rig, case, np.random.default_rng([seed, index]))
        for index in range(case.episodes)
    ]
    settled = slice(-round(SETTLED_SHARE * case.steps), None)
    errors = []
    offsets = []
    chatters = []
    for episode in episodes:
        if episode.is_lost:
            continue
        errors.append(float(np.linalg.norm(episode.errors[settled], axis=1).max()))
        offsets.append(float(np.linalg.norm(episode.errors[settled].mean(axis=0))))
        changes = np.diff(episode.controls[settled], axis=0) / rig.control_range
        chatters.append(float(np.sqrt(np.mean(changes**2))))
    pairs = zip(offsets, errors, strict=True)
    successful_offsets = [offset for offset, error in pairs if error < case.tolerance]
    return Score(
        episodes=case.episodes,
        succeeded=sum(error < case.tolerance for error in errors),
        lost=sum(episode.is_lost for episode in episodes),
        flagged=sum(episode.is_flagged for episode in episodes),
        error=max(errors, default=None),
        offset=max(offsets, default=None),
        offset_of_successes=max(successful_offsets, default=None),
        chatter=max(chatters, default=None),
    )
