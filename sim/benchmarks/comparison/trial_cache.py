"""Store finished trials on disk, so that a comparison repeats only what has changed.

A trial is the episodes of one method on one case. Its results go in a JSON file whose name holds a
hash of all that they depend on: the trial's settings, its bundle, and the Python that runs it.
"""

import ast
import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import runtime
import sim
from runtime.bundle import Bundle, digest
from sim.command_line import print_progress
from sim.parallel import run_all

from . import trial
from .systems.catalogue import SYSTEMS
from .systems.episode_setup import EpisodeResult

KEY_LENGTH = 24  # hexadecimal digits
# Entries of a bundle's manifest that MPPI does not depend on. Its own C has the dynamics and cost.
UNUSED_BY_MPPI = {"lookahead", "tables", "files", "checksum"}


class _Pending(NamedTuple):
    job: trial.Trial
    path: Path  # for its results


def source_files(system: str) -> list[Path]:
    """Return the Python files that a trial of this system may run.

    These are whole folders, so that a new or renamed file is never missed: the runtime, the
    system's simulator, and this package without the part that only presents the results.
    """
    comparison = Path(__file__).parent
    folders = (Path(runtime.__file__).parent, Path(sim.__file__).parent / system, comparison)
    files = []
    for folder in folders:
        files += sorted(folder.rglob("*.py"))
    return [path for path in files if not path.is_relative_to(comparison / "presentation")]


@cache
def _code_hash(system: str) -> str:
    """Hash the syntax trees, so that a change of comments or formatting repeats nothing."""
    trees = [ast.dump(ast.parse(path.read_bytes())) for path in source_files(system)]
    return digest("".join(trees).encode())


def key(job: trial.Trial) -> str:
    """Return the trial's hash. Files count by their content, wherever they lie."""
    system = SYSTEMS[job.system]
    manifest = Bundle(job.bundle).manifest
    conditions = asdict(system.cases[job.case])
    for only_displayed in ("label", "added_later"):
        del conditions[only_displayed]
    inputs: dict[str, Any] = {
        **vars(job),
        "bundle": manifest["checksum"],
        "conditions": conditions,
        "period": system.period,
        "code": _code_hash(job.system),
    }
    if job.track:
        inputs["track"] = digest(job.track.expanduser().read_bytes())
    if job.mppi:
        inputs["bundle"] = {name: manifest[name] for name in manifest.keys() - UNUSED_BY_MPPI}
        inputs["mppi"] = [digest(job.mppi.source.read_bytes()), asdict(job.mppi.tuning)]
    return digest(json.dumps(inputs, sort_keys=True).encode())[:KEY_LENGTH]


def _read(path: Path) -> list[EpisodeResult] | None:
    """Return a stored trial's episodes, or None if the file is missing or damaged."""
    try:
        episodes = list(json.loads(path.read_bytes()))
        for episode in episodes:
            episode["trace"] = {name: np.array(values) for name, values in episode["trace"].items()}
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, AttributeError):
        print_progress(f"{path} is damaged, so its trial runs again")
        return None
    return episodes


def _run_and_store(pending: _Pending) -> list[EpisodeResult]:
    episodes = trial.run(pending.job)
    # Written under another name first, so that an interruption leaves no half of a file.
    draft = pending.path.with_suffix(f".{os.getpid()}.part")
    draft.write_text(json.dumps(episodes, default=lambda array: array.tolist()))
    draft.replace(pending.path)
    return episodes


def run(jobs: Sequence[trial.Trial], folder: Path) -> list[list[EpisodeResult]]:
    """Return each job's episodes, in order. Those not yet in `folder` are run, and stored there."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{job.case}-{job.seed}-{key(job)}.json" for job in jobs]
    results = {}
    pending = []
    # Jobs that are alike have the same path, and run only once.
    for path, job in dict(zip(paths, jobs, strict=True)).items():
        stored = _read(path)
        if stored:
            results[path] = stored
        else:
            pending.append(_Pending(job, path))
    if results:
        print_progress(
            f"{len(results)} trials are kept in {folder}, and {len(pending)} are left to run"
        )
    if pending:
        for entry, episodes in zip(pending, run_all(_run_and_store, pending, "trial"), strict=True):
            results[entry.path] = episodes
    return [results[path] for path in paths]
