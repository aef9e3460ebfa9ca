"""Turn a checkpoint into a bundle that runs without torch."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from train.api import Run
    from train.problem import Problem

__all__ = ["write"]


def write(
    run: "Run | str | os.PathLike[str]",
    out: str | os.PathLike[str] | None = None,
    target: str = "cpu",
    problem: "Problem | None" = None,
) -> Path:
    """Export what `train.fit` returned, or a checkpoint and its `problem`. Returns the bundle."""
    # Loaded on demand, so that a command can explain a missing torch instead of crashing on it.
    from train import checkpoint

    from .target import load
    from .writer import export

    if isinstance(run, tuple):
        problem = problem or run.problem
        run = run.folder
    chosen = load(target)
    step = checkpoint.load(os.path.expanduser(run), problem)
    folder = Path(out or f"bundles/{step.problem.name}-{chosen.name}").expanduser()
    export(step, chosen, folder)
    return folder
