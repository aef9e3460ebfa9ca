"""Each example's test. It takes the problem, its bundle, a seed and the number of episodes."""

import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller
from runtime.bundle import Bundle
from sim import episodes, evaluation
from train import Problem, Table
from train.step import Step

from ..comparison.baselines import mppi_source
from ..comparison.baselines.mppi import Mppi, Tuning
from . import plants

Found = dict[str, dict[str, float]]  # by the name of each way that was tried
MAPS = 10
# The size of the comparison's MPPI, and a usual small one. The rest was searched on other maps.
MPPI = {
    "MPPI, 16,384 x 40": Tuning(16_384, 40, 0.5, (0.8,), 0.9, hold=True),
    "MPPI, 320 x 30": Tuning(320, 30, 0.5, (0.8,), 0.9, hold=True),
}


def _try(controller: Controller, problem: Problem, plant: episodes.Plant) -> dict[str, float]:
    found = episodes.on_plant(controller, problem, plant)
    succeeded = evaluation.figures(found, controller.model.bundle, problem).succeeded
    faults = sum(getattr(plant.environment, "faults", [])[-plant.episodes :])
    started = time.process_time()
    for state, reference in zip(found.states[:50, 0], found.references[:50, 0], strict=True):
        controller.step(state, reference)
    step_us = (time.process_time() - started) / 50 * 1e6
    return {"succeeded": succeeded or 0, "faults": faults, "step_us": step_us}


def _plant(plant: plants.Plant, count: int, steps: int, seed: int) -> episodes.Plant:
    return episodes.Plant(plant, lambda seen: seen, count, steps, seed)


def _both(problem: Problem, bundle: Path, plant: episodes.Plant) -> Found:
    return {
        name: _try(Controller.load(bundle, seed=plant.seed, lookahead=ahead), problem, plant)
        for name, ahead in (("single step", False), ("lookahead", True))
    }


def pendulum(step: Step, bundle: Path, seed: int, count: int) -> Found:
    import gymnasium

    def observe(seen: Any) -> list[float]:
        return [math.atan2(seen[1], seen[0]), seen[2]]

    plant = episodes.Plant(gymnasium.make("Pendulum-v1"), observe, count, 200, seed)
    return {"single step": _try(Controller.load(bundle, seed=seed), step.problem, plant)}


def discs(step: Step, bundle: Path, seed: int, count: int) -> Found:
    return _both(step.problem, bundle, _plant(plants.Drive(), count, 200, seed))


def arm(step: Step, bundle: Path, seed: int, count: int) -> Found:
    return _both(step.problem, bundle, _plant(plants.Arm(), count, 200, seed))


def quadrotor(step: Step, bundle: Path, seed: int, count: int) -> Found:
    controller = Controller.load(bundle, seed=seed)
    return {
        name: _try(controller, step.problem, _plant(plants.Quadrotor(eight), count, 375, seed))
        for name, eight in (("waypoints", False), ("figure-eight", True))
    }


def costmap(step: Step, bundle: Path, seed: int, count: int) -> Found:
    """MPPI's C has no tables that change, so it is generated again for each map."""
    ahead = Controller.load(bundle, seed=seed, lookahead=True)
    maps = min(MAPS, count)
    rows = []
    for number in range(seed * maps, (seed + 1) * maps):
        found, cells = plants.clutter(number)
        plant = _plant(plants.Drive(found), count // maps, 200, number)
        ahead.set_table("costmap", cells, plants.CORNER, plants.CELL)
        vars(step.problem)["costmap"] = Table(cells, plants.CORNER, plants.CELL)
        controllers = {"lookahead": ahead}
        with tempfile.TemporaryDirectory() as folder:
            (source := Path(folder, "mppi.c")).write_text(mppi_source.generate(step))
            for name, tuning in MPPI.items():
                backend = Mppi(Bundle(bundle), source, tuning, seed, ahead.dt)
                controllers[name] = Controller(Bundle(bundle), backend, seed, tuning.samples)
        rows.append({name: _try(one, step.problem, plant) for name, one in controllers.items()})
    joins: dict[str, Any] = {"succeeded": sum, "faults": sum, "step_us": np.median}
    return {
        name: {key: join([row[name][key] for row in rows]) for key, join in joins.items()}
        for name in rows[0]
    }


CASES: dict[str, Callable[[Step, Path, int, int], Found]] = {
    case.__name__: case for case in (pendulum, discs, costmap, arm, quadrotor)
}
