"""Time a training update, and measure its share of the cores' arithmetic rate and its memory.

The share counts only the network's arithmetic, which is 6 operations for each weight in each step
of each episode. The cores' rate is that of one large `sgemm` on one core, times the cores.
"""

import os
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from runtime.diagnostics import bench
from runtime.version import versioned_parser
from train import checkpoint
from train.optim.compiled.choice import fastest_rollout
from train.optim.rollout import Rollout
from train.optim.training_step import TrainingStep
from train.optim.updates import Updater
from train.problem import draw_scenario
from train.problem_file import load_problem
from train.settings import merge
from train.step import Step

from .. import command_line

SYSTEMS = ("vehicle", "quadruped", "traffic", "quadrotor")
QUADROTOR = Path(__file__).parent / "examples" / "problems" / "quadrotor.py"
UPDATES = 100  # that are timed in each phase
OPERATIONS_PER_WEIGHT = 6  # a multiplication and an addition, in each of three products
SGEMM_SIZE = 1024
SGEMM_RUNS = 10
LARGE_BATCH_FACTOR = 8  # the memory is measured again with so many times the episodes
VARIANT_SECONDS = 4  # shared among the variants
VARIANT_ROUNDS = 2  # turns that each variant gets in that time


class Variant(NamedTuple):
    """The two training settings that choose how a gradient is computed."""

    compile: bool
    backward: str


BASELINE = "compiled, autograd"
# The compiled rollout always uses the closed form, so its two variants are the same code.
VARIANTS = {
    BASELINE: Variant(compile=True, backward="autograd"),
    "compiled, closed form": Variant(compile=True, backward="closed-form"),
    "eager, autograd": Variant(compile=False, backward="autograd"),
    "eager, closed form": Variant(compile=False, backward="closed-form"),
}


def _load(system: str) -> Step:
    """Return a built-in system with its shipped policy, or the untrained quadrotor example."""
    if system in checkpoint.BUILT_IN:
        return checkpoint.load(f"pretrained:{system}").requires_grad_(True)
    problem = load_problem(str(QUADROTOR))
    return Step(problem, merge((system, problem.settings)))


def _sgemm_rate() -> float:
    """Return the best operations per second of a large float32 product on one core."""
    matrix = torch.rand(SGEMM_SIZE, SGEMM_SIZE)
    times = []
    for _ in range(SGEMM_RUNS):
        start = time.perf_counter()
        torch.mm(matrix, matrix)
        times.append(time.perf_counter() - start)
    return 2 * SGEMM_SIZE**3 / min(times)


def _update_seconds(updater: Updater, first: int) -> float:
    """Return the mean time of whole updates: drawing, the gradient, restarts and Adam."""
    start = time.perf_counter()
    for number in range(first, first + UPDATES):
        updater.update(number)
    return (time.perf_counter() - start) / UPDATES


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _gradient_call(rollout: Rollout, episodes: int) -> Callable[[], object]:
    """Return a call that computes one gradient through the MPPI layer."""
    model = rollout.model
    horizon = model.settings.horizon
    scenario = draw_scenario(model.step.problem, episodes, horizon, seed=0)
    batch = model.make_batch(scenario, horizon, model.settings.train_samples, seed=0)
    return partial(rollout.differentiate, batch)


def _relative_times(system: str, compiled: Rollout) -> dict[str, float]:
    """Return each variant's median time for a gradient, over the default's."""
    calls = {}
    for name, variant in VARIANTS.items():
        rollout = compiled
        if not variant.compile:
            step = _load(system)
            step.settings = replace(step.settings, backward=variant.backward)
            rollout = Rollout(TrainingStep(step))
        calls[name] = _gradient_call(rollout, rollout.model.settings.batch)
    times = bench.interleaved(calls, VARIANT_SECONDS, VARIANT_ROUNDS)
    medians = {name: float(np.median(values)) for name, values in times.items()}
    return {name: median / medians[BASELINE] for name, median in medians.items()}


def measure(system: str) -> dict[str, float]:
    """Measure one system. Call it in a new process, since the peak memory is the process's."""
    torch.set_num_threads(1)
    step = _load(system)
    settings = step.settings
    policy = step.policy
    rollout = fastest_rollout(TrainingStep(step))
    updater = Updater(rollout, "cpu")
    cores_rate = _sgemm_rate() * len(os.sched_getaffinity(0))
    phases = {
        "warm-up": (settings.warmup_updates - UPDATES, [policy.mean_head]),
        "layer": (settings.warmup_updates, policy.heads()),
    }
    report = {}
    for phase, (first, heads) in phases.items():
        seconds = _update_seconds(updater, first)
        layers = [*policy.hidden, *heads]
        weights = sum(weight.numel() for layer in layers for weight in layer.parameters())
        operations = OPERATIONS_PER_WEIGHT * weights * settings.batch * settings.horizon
        report[f"{phase} update, ms"] = 1e3 * seconds
        report[f"{phase} share of sgemm"] = operations / seconds / cores_rate
    report["peak memory, MB"] = _peak_megabytes()
    _gradient_call(rollout, LARGE_BATCH_FACTOR * settings.batch)()
    report[f"with {LARGE_BATCH_FACTOR} times the batch, MB"] = _peak_megabytes()
    return {**report, **_relative_times(system, rollout)}


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks training", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    report = {}
    lines = []
    for system in SYSTEMS:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            report[system] = process.submit(measure, system).result()
        lines += [f"{system:10} {name:28} {value:7.2f}" for name, value in report[system].items()]
    command_line.print_result(arguments, report, lines)
    return 0
