"""Training from a script or a notebook."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from . import checkpoint
from .errors import TrainError
from .evaluation.policy_evaluation import announce
from .evaluation.verdict import Verdict
from .optim.trainer import train
from .problem import Problem
from .settings import merge


class Run(NamedTuple):
    folder: Path
    problem: Problem
    verdict: Verdict | None


def fit(
    problem: Problem,
    out: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    device: str = "cpu",
    **settings: Any,
) -> Run:
    """Check and train `problem` into `out`, by default runs/NAME, and print the verdict."""
    if not isinstance(problem, Problem):
        raise TrainError(
            f"fit takes an instance of your Problem, as in fit(Mine()): not {problem!r}"
        )
    folder = Path(out or f"runs/{problem.name}").expanduser()
    stored = checkpoint.stored_settings(checkpoint.read_description(folder)) if resume else {}
    sources = (f"{type(problem).__name__}.settings", problem.settings), (str(folder), stored)
    train(problem, merge(*sources, ("fit()", settings)), folder, resume, device)
    return Run(folder, problem, announce(checkpoint.load(folder, problem)))
