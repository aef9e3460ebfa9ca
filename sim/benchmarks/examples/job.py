"""Train one example with one seed, and try it."""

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
    file: Path
    folder: Path
    seed: int
    episodes: int


def run(job: Job) -> dict[str, Any]:
    """A run that is already in the job's folder is continued, or used as it is."""
    problem = load_problem(str(job.file))
    started = time.process_time()
    resume = job.folder.exists()
    settings = merge((str(job.file), problem.settings), ("the seed", {"seed": job.seed}))
    train(problem, settings, job.folder, resume)
    seconds = None if resume else time.process_time() - started
    bundle = export.write(job.folder, job.folder / "bundle", problem=problem)
    step = checkpoint.load(job.folder, problem)
    found = CASES[job.file.stem](step, bundle, job.seed, job.episodes)
    return {"system": job.file.stem, "seed": job.seed, "training_s": seconds, "results": found}
