"""Run independent jobs, such as episodes or trainings, on all cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from tqdm import tqdm

Job = TypeVar("Job")
Result = TypeVar("Result")


def run_all(function: Callable[[Job], Result], jobs: Sequence[Job], unit: str) -> list[Result]:
    """Return `function(job)` for each job, in order.

    The jobs run in worker processes, so the function, the jobs and the results must pickle. On a
    terminal there is a progress bar, in which `unit` is the word for one job.
    """
    workers = min(len(jobs), len(os.sched_getaffinity(0)))
    if workers < 2:
        return [function(job) for job in tqdm(jobs, unit=unit, disable=None)]
    # Not forked: a copy of a process that has started CUDA or torch's threads cannot use them.
    context = multiprocessing.get_context("spawn")
    # The workers ignore Ctrl-C. This process receives it, and cancels the jobs that are left.
    ignore_interrupt = (signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(
        workers, context, initializer=signal.signal, initargs=ignore_interrupt
    )
    try:
        results = pool.map(function, jobs)
        return list(tqdm(results, total=len(jobs), unit=unit, mininterval=1, disable=None))
    finally:
        pool.shutdown(cancel_futures=True)
