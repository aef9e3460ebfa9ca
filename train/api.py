"""Training from a script or a notebook."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from . import checkpoint
from .errors import TrainError
from .evaluation.policy_evaluation import print_verdict
from .evaluation.verdict import Verdict
from .optim.trainer import train
from .problem import Problem
from .settings import merge


class Run(NamedTuple):
    """A finished training, which `export.write` turns into a bundle.

    Attributes:
        folder: The folder that holds the checkpoint.
        problem: The problem that was trained.
        verdict: How well the policy controls the problem's own model. It is None if the problem
            cannot run episodes that are longer than its horizon.
    """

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
    """Check a problem, train a policy for it, and print the verdict on that policy.

    Args:
        problem: An instance of your `Problem`.
        out: The folder for the run. The default is `runs/NAME`, after the problem's name.
        resume: Whether to continue the run in `out`. Otherwise `out` must be empty or absent.
        device: "cpu" or "cuda".
        **settings: Any field of `train.settings.Settings`, such as `horizon=40`. These take
            precedence over the problem's own `settings`.

    Returns:
        The run, which can be handed to `export.write`.

    Raises:
        TrainError: If the problem, a setting or the folder cannot be used, or if the loss stops
            being finite. It is a `ValueError` whose message names the cause.
    """
    if not isinstance(problem, Problem):
        raise TrainError(
            f"fit takes an instance of your Problem, as in fit(Mine()): not {problem!r}"
        )
    folder = Path(out or f"runs/{problem.name}").expanduser()
    resumed_settings = {}
    if resume:
        resumed_settings = checkpoint.stored_settings(checkpoint.read_description(folder))
    merged = merge(
        (f"{type(problem).__name__}.settings", problem.settings),
        (str(folder), resumed_settings),
        ("fit()", settings),
    )
    train(problem, merged, folder, resume, device)
    best = checkpoint.load(folder, problem)
    return Run(folder, problem, print_verdict(best))
