"""One job of the examples' benchmark: train an example with one seed, export it and evaluate it."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import export
from train import Problem, checkpoint
from train.optim.trainer import train
from train.problem_file import load_problem
from train.settings import merge

from .cases import CASES


class Job(NamedTuple):
    """What one worker process is asked to do."""

    file: Path  # of the problem, whose stem is a key of `CASES`
    folder: Path  # for the training run and its bundle
    seed: int  # of the training and of the episodes
    episodes: int


class Trained(NamedTuple):
    """An example that is ready to run."""

    problem: Problem
    bundle: Path
    seconds: float | None  # of CPU time for the training, or None if a run was already there


def train_and_export(file: Path, folder: Path, seed: int) -> Trained:
    """Train with default settings. A run that is already in `folder` is continued, or kept."""
    problem = load_problem(str(file))
    started = time.process_time()
    resume = folder.exists()
    settings = merge((str(file), problem.settings), ("the seed", {"seed": seed}))
    train(problem, settings, folder, resume)
    seconds = None if resume else time.process_time() - started
    return Trained(problem, export.write(folder, folder / "bundle", problem=problem), seconds)


def train_and_evaluate(job: Job) -> dict[str, Any]:
    """Do the job, and return its entry in the JSON report."""
    name = job.file.stem
    trained = train_and_export(job.file, job.folder, job.seed)
    step = checkpoint.load(job.folder, trained.problem)
    scores = CASES[name](step, trained.bundle, job.seed, job.episodes)
    results = {label: score._asdict() for label, score in scores.items()}
    return {"system": name, "seed": job.seed, "training_s": trained.seconds, "results": results}
