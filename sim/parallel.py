"""Run independent episodes on all cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from tqdm import tqdm

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


def run_all(function: Callable[[Job], Outcome], jobs: Sequence[Job], unit: str) -> list[Outcome]:
    """In order, with a progress bar on a terminal. `function` and the jobs must pickle."""
    workers = min(len(jobs), len(os.sched_getaffinity(0)))
    if workers < 2:
        return [function(job) for job in tqdm(jobs, unit=unit, disable=None)]
    # Not forked: a copy of a process that has started CUDA or torch's threads cannot use them.
    context = multiprocessing.get_context("spawn")
    deaf = (signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(workers, context, initializer=signal.signal, initargs=deaf)
    try:
        results = pool.map(function, jobs)
        return list(tqdm(results, total=len(jobs), unit=unit, mininterval=1, disable=None))
    finally:
        pool.shutdown(cancel_futures=True)
