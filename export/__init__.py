"""Turn a trained checkpoint into a bundle: a folder that runs the controller without torch."""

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
    """Export a trained policy as a bundle, and check that the bundle computes what torch does.

    Args:
        run: What `train.fit` returned, the folder of a training run, or `"pretrained:NAME"`.
        out: The bundle's folder, by default `bundles/NAME-TARGET`. A bundle that is already there
            is replaced, and your own files in it are kept.
        target: The kind of machine that will run the bundle: a target's name, or a TOML file.
        problem: The problem that was trained. Give it when `run` is a folder and the problem is
            your own.

    Returns:
        The bundle's folder.

    Raises:
        TrainError: The checkpoint or the target cannot be read, the problem uses an operator that
            cannot be exported, `out` holds something other than a bundle, or the bundle
            disagrees with torch.
    """
    # Loaded on demand, so that a command can explain a missing torch instead of crashing on it.
    from train import checkpoint

    from .target import load as load_target
    from .writer import export

    if isinstance(run, tuple):  # a `Run`, which is a named tuple
        problem = problem or run.problem
        run = run.folder
    machine = load_target(target)
    step = checkpoint.load(os.path.expanduser(run), problem)
    folder = Path(out or f"bundles/{step.problem.name}-{machine.name}").expanduser()
    export(step, machine, folder)
    return folder
