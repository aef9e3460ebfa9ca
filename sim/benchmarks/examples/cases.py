"""How each example is evaluated: on which plant, and with which controllers.

Every case takes the trained policy, its bundle's folder, a seed and the number of episodes. It
returns a score for each controller or task that it tried, by the label that the report shows.
"""

import math
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from runtime import Controller
from runtime.bundle import Bundle
from sim import evaluation
from sim.episodes import EnvironmentSetup, run_in_environment
from train import Problem, Table
from train.evaluation.closed_loop import Episodes
from train.step import Step

from ..comparison.baselines import mppi_source
from ..comparison.baselines.mppi import Mppi, Tuning
from . import plants

EPISODE_STEPS = 200  # Steps per episode, in every example but the quadrotor.
QUADROTOR_STEPS = 375  # 7.5 s, which is three waypoints
TIMED_STEPS = 50  # over which a controller's time for one step is averaged
COSTMAPS = 10  # random maps, among which the costmap's episodes are shared
# MPPI on the costmaps: at its size in the comparison benchmark, and at a usual small size. The
# other values were found by a search on other maps.
MPPI_BASELINES = {
    "MPPI, 16,384 x 40": Tuning(
        samples=16_384, horizon=40, temperature=0.5, deviation=(0.8,), memory=0.9, hold=True
    ),
    "MPPI, 320 x 30": Tuning(
        samples=320, horizon=30, temperature=0.5, deviation=(0.8,), memory=0.9, hold=True
    ),
}


class Score(NamedTuple):
    """How one controller did. The fields' names are keys of the JSON report."""

    succeeded: int  # episodes
    faults: int  # episodes in which the plant hit something or broke a limit
    step_us: float  # microseconds of CPU time for one step of the controller


def _time_one_step(controller: Controller, episodes: Episodes) -> float:
    """Return the mean CPU time of a step in microseconds, along the first episode's start."""
    states = episodes.states[:TIMED_STEPS, 0]
    references = episodes.references[:TIMED_STEPS, 0]
    started = time.process_time()
    for state, reference in zip(states, references, strict=True):
        controller.step(state, reference)
    return (time.process_time() - started) / TIMED_STEPS * 1e6


def _score(controller: Controller, problem: Problem, setup: EnvironmentSetup) -> Score:
    """Run the episodes of `setup`, and score them."""
    episodes = run_in_environment(controller, problem, setup)
    figures = evaluation.measure(episodes, controller.model.bundle, problem)
    # Gymnasium's own environments note no faults. Ours also list those of earlier controllers.
    all_faults = getattr(setup.environment, "faults", [])
    return Score(
        succeeded=figures.succeeded or 0,
        faults=sum(all_faults[-setup.episodes :]),
        step_us=_time_one_step(controller, episodes),
    )


def _setup(plant: plants.ExamplePlant, count: int, steps: int, seed: int) -> EnvironmentSetup:
    """Set up one of our own plants, whose observation needs no converting."""
    return EnvironmentSetup(plant, lambda observation: observation, count, steps, seed)


def _score_both_modes(problem: Problem, bundle: Path, setup: EnvironmentSetup) -> dict[str, Score]:
    """Score the single step and lookahead on the same episodes."""
    scores = {}
    for label, lookahead in (("single step", False), ("lookahead", True)):
        controller = Controller.load(bundle, seed=setup.seed, lookahead=lookahead)
        scores[label] = _score(controller, problem, setup)
    return scores


def evaluate_pendulum(step: Step, bundle: Path, seed: int, count: int) -> dict[str, Score]:
    """Swing up Gymnasium's Pendulum-v1 with the single step."""
    import gymnasium

    def observe(observation: Any) -> list[float]:
        cosine, sine, angular_speed = observation
        return [math.atan2(sine, cosine), angular_speed]

    setup = EnvironmentSetup(gymnasium.make("Pendulum-v1"), observe, count, EPISODE_STEPS, seed)
    controller = Controller.load(bundle, seed=seed)
    return {"single step": _score(controller, step.problem, setup)}


def evaluate_discs(step: Step, bundle: Path, seed: int, count: int) -> dict[str, Score]:
    """Drive across the field of five discs, with and without lookahead."""
    setup = _setup(plants.DifferentialDrive(), count, EPISODE_STEPS, seed)
    return _score_both_modes(step.problem, bundle, setup)


def evaluate_arm(step: Step, bundle: Path, seed: int, count: int) -> dict[str, Score]:
    """Reach for random points, with and without lookahead."""
    setup = _setup(plants.TwoLinkArm(), count, EPISODE_STEPS, seed)
    return _score_both_modes(step.problem, bundle, setup)


def evaluate_quadrotor(step: Step, bundle: Path, seed: int, count: int) -> dict[str, Score]:
    """Fly to waypoints, and along a figure-eight, with the single step."""
    controller = Controller.load(bundle, seed=seed)
    scores = {}
    for label, figure_eight in (("waypoints", False), ("figure-eight", True)):
        setup = _setup(plants.Quadrotor(figure_eight), count, QUADROTOR_STEPS, seed)
        scores[label] = _score(controller, step.problem, setup)
    return scores


def _build_mppi_baselines(step: Step, bundle: Path, seed: int, dt: float) -> dict[str, Controller]:
    """Compile MPPI for the problem as it is now, with its tables written into the C."""
    controllers = {}
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mppi.c")
        source.write_text(mppi_source.generate(step))
        for label, tuning in MPPI_BASELINES.items():
            backend = Mppi(Bundle(bundle), source, tuning, seed, dt)
            controllers[label] = Controller(Bundle(bundle), backend, seed, tuning.samples)
    return controllers


def _combine(scores: list[Score]) -> Score:
    """Add up one controller's counts on several maps, and take its median time."""
    return Score(
        succeeded=sum(score.succeeded for score in scores),
        faults=sum(score.faults for score in scores),
        step_us=float(np.median([score.step_us for score in scores])),
    )


def evaluate_costmap(step: Step, bundle: Path, seed: int, count: int) -> dict[str, Score]:
    """Drive across random costmaps, with lookahead and with two sizes of MPPI."""
    lookahead = Controller.load(bundle, seed=seed, lookahead=True)
    num_maps = min(COSTMAPS, count)
    scores = defaultdict(list)
    for map_seed in range(seed * num_maps, (seed + 1) * num_maps):
        discs = plants.random_discs(map_seed)
        cells = plants.inflated_costmap(discs)
        setup = _setup(plants.DifferentialDrive(discs), count // num_maps, EPISODE_STEPS, map_seed)
        lookahead.set_table("costmap", cells, plants.MAP_ORIGIN, plants.CELL_SIZE)
        # MPPI's C has no tables that change, so it is generated again from a problem with this map.
        vars(step.problem)["costmap"] = Table(cells, plants.MAP_ORIGIN, plants.CELL_SIZE)
        baselines = _build_mppi_baselines(step, bundle, seed, lookahead.dt)
        for label, controller in {"lookahead": lookahead, **baselines}.items():
            scores[label].append(_score(controller, step.problem, setup))
    return {label: _combine(on_each_map) for label, on_each_map in scores.items()}


CASES: dict[str, Callable[[Step, Path, int, int], dict[str, Score]]] = {
    "pendulum": evaluate_pendulum,
    "discs": evaluate_discs,
    "costmap": evaluate_costmap,
    "arm": evaluate_arm,
    "quadrotor": evaluate_quadrotor,
}
