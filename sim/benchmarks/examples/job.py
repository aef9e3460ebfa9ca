"""One job of the examples' benchmark: train an example with one seed, export it and evaluate it."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import export
from train import checkpoint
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


def train_and_evaluate(job: Job) -> dict[str, Any]:
    """Do the job, and return its entry in the JSON report.

    A run that is already in the job's folder is continued, or used as it is. Its `training_s`,
    which is otherwise the CPU time of the training, is then None.
    """
    name = job.file.stem
    problem = load_problem(str(job.file))
    started = time.process_time()
    resume = job.folder.exists()
    settings = merge((str(job.file), problem.settings), ("the seed", {"seed": job.seed}))
    train(problem, settings, job.folder, resume)
    seconds = None if resume else time.process_time() - started

    bundle = export.write(job.folder, job.folder / "bundle", problem=problem)
    step = checkpoint.load(job.folder, problem)
    scores = CASES[name](step, bundle, job.seed, job.episodes)
    results = {label: score._asdict() for label, score in scores.items()}
    return {"system": name, "seed": job.seed, "training_s": seconds, "results": results}
