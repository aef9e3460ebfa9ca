"""The trained policies of a comparison, as bundles."""

from pathlib import Path
from typing import Any

from sim import command_line
from sim.parallel import run_all

TRAINED = ("step-mppi", "dpc")


def shipped(system: str, seeds: int = 1) -> dict[str, list[Path]]:
    """The same policy for each seed, which then varies only the noise and the episodes."""
    sources = {"step-mppi": f"pretrained:{system}", "dpc": f"pretrained:{system}-dpc"}
    return {method: [command_line.exported(source)] * seeds for method, source in sources.items()}


def _train_seed(job: tuple[str, int, Path]) -> list[Path]:
    """The methods' warm-ups are the same computation, so it is done once. Every run resumes."""
    from train import checkpoint
    from train.optim.trainer import train
    from train.settings import merge

    system, seed, folder = job
    problem = checkpoint.built_in(system)()
    changes: dict[str, Any] = {
        "warm-up": {"layer_updates": 0},
        "step-mppi": {},
        "dpc": {"method": "dpc"},
    }
    for name, changed in changes.items():
        settings = merge((system, problem.settings), (name, {**changed, "seed": seed}))
        resume = (folder / name / checkpoint.DESCRIPTION).exists()
        warm_up = folder / "warm-up"
        train(
            problem, settings, folder / name, resume, warm_up=warm_up if name in TRAINED else None
        )
    return [command_line.exported(folder / name) for name in TRAINED]


def trained(systems: list[str], seeds: int, runs: Path) -> dict[str, dict[str, list[Path]]]:
    """By system and method, a bundle for each seed."""
    jobs = [(name, seed, runs / name / f"seed-{seed}") for name in systems for seed in range(seeds)]
    found: dict[str, dict[str, list[Path]]] = {name: {} for name in systems}
    for (system, *_), bundles in zip(jobs, run_all(_train_seed, jobs, "seed"), strict=True):
        for method, bundle in zip(TRAINED, bundles, strict=True):
            found[system].setdefault(method, []).append(bundle)
    return found
