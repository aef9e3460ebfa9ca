"""Provide the policies that a comparison needs, as bundles: the shipped ones, or newly trained.

Two methods have a policy of their own, Step-MPPI and DPC. The other methods reuse Step-MPPI's
bundle.
"""

from pathlib import Path
from typing import Any, NamedTuple

from sim import command_line
from sim.parallel import run_all

Bundles = dict[str, list[Path]]  # by method, a bundle's folder for each seed

# The training settings in which each run differs from the problem's own. Both methods begin with
# the same warm-up, so that is a run of its own, which is done once.
WARM_UP = "warm-up"
WARM_UP_SETTINGS = {"layer_updates": 0}
METHOD_SETTINGS: dict[str, dict[str, Any]] = {"step-mppi": {}, "dpc": {"method": "dpc"}}


class _Training(NamedTuple):
    system: str
    seed: int
    folder: Path  # it gets a subfolder for each run


def shipped(system: str, seeds: int = 1) -> Bundles:
    """Return the shipped policies for every seed, which then varies only noise and episodes."""
    sources = {"step-mppi": f"pretrained:{system}", "dpc": f"pretrained:{system}-dpc"}
    return {
        method: [command_line.cached_bundle(source)] * seeds for method, source in sources.items()
    }


def _train_methods(job: _Training) -> dict[str, Path]:
    """Train both methods with one seed, resuming any earlier run, and return their bundles."""
    from train import checkpoint
    from train.optim.trainer import train
    from train.settings import merge

    problem = checkpoint.built_in(job.system)()

    def train_run(name: str, changes: dict[str, Any], warm_up: Path | None) -> None:
        settings = merge((job.system, problem.settings), (name, {**changes, "seed": job.seed}))
        resume = (job.folder / name / checkpoint.DESCRIPTION).exists()
        train(problem, settings, job.folder / name, resume, warm_up=warm_up)

    train_run(WARM_UP, WARM_UP_SETTINGS, warm_up=None)
    for method, changes in METHOD_SETTINGS.items():
        train_run(method, changes, warm_up=job.folder / WARM_UP)
    return {method: command_line.cached_bundle(job.folder / method) for method in METHOD_SETTINGS}


def trained(systems: list[str], seeds: int, runs: Path) -> dict[str, Bundles]:
    """Train a policy for each system, method and seed under `runs`. Return them by system."""
    jobs = [
        _Training(system, seed, runs / system / f"seed-{seed}")
        for system in systems
        for seed in range(seeds)
    ]
    bundles: dict[str, Bundles] = {system: {} for system in systems}
    for job, by_method in zip(jobs, run_all(_train_methods, jobs, "seed"), strict=True):
        for method, bundle in by_method.items():
            bundles[job.system].setdefault(method, []).append(bundle)
    return bundles
