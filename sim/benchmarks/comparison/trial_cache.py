"""Finished trials, kept on disk so that a comparison repeats only what has changed."""

import ast
import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from runtime.bundle import Bundle, digest
from sim.command_line import say
from sim.parallel import run_all

from . import trial
from .systems.catalogue import SYSTEMS
from .systems.episode_setup import Outcome

_ROOT = Path(__file__).parents[3]
# The Python between a method's C and its score. MPPI never runs the files of lookahead.
_SHARED = (
    "sim/benchmarks/comparison/systems/episode_setup.py",
    "sim/benchmarks/comparison/trial.py",
    "sim/benchmarks/comparison/cost_meter.py",
    "sim/benchmarks/comparison/baselines/mppi.py",
    "runtime/controller.py",
    "runtime/model.py",
    "runtime/packed_inputs.py",
    "runtime/backends/base.py",
    "runtime/backends/native/single_step.py",
    "runtime/backends/native/lookahead.py",
    "runtime/backends/native/table_inputs.py",
)
_LOOKAHEAD = {"lookahead.py", "table_inputs.py", "path_tables.py"}
_NOT_IN_MPPI = {"lookahead", "tables", "files", "checksum"}  # of a manifest


@cache
def _code(system: str, lookahead: bool) -> str:
    """Of the syntax trees, so that a comment or a new layout repeats nothing."""
    files = [_ROOT / name for name in _SHARED]
    files.append(_ROOT / f"sim/benchmarks/comparison/systems/{system}_episode.py")
    for package in ("sim", "runtime"):
        files += sorted((_ROOT / package / system).rglob("*.py"))
    used = [path for path in files if lookahead or path.name not in _LOOKAHEAD]
    return digest("".join(ast.dump(ast.parse(path.read_bytes())) for path in used).encode())


def key(job: trial.Trial) -> str:
    """Files count by their content, wherever they lie."""
    system = SYSTEMS[job.system]
    manifest = Bundle(job.bundle).manifest
    found: dict[str, Any] = {
        **vars(job),
        "bundle": manifest["checksum"],
        "track": job.track and digest(job.track.expanduser().read_bytes()),
        "shift": {**asdict(system.cases[job.case]), "label": None, "late": None},
        "period": system.period,
        "code": _code(job.system, job.lookahead),
    }
    if job.mppi:  # its source has the model and the cost, which is all that it takes from the C
        found["bundle"] = {name: one for name, one in manifest.items() if name not in _NOT_IN_MPPI}
        found["mppi"] = digest(job.mppi[0].read_bytes()), asdict(job.mppi[1])
    return digest(json.dumps(found, sort_keys=True).encode())[:24]


def _read(path: Path) -> list[Outcome] | None:
    try:
        return [
            {**one, "trace": {name: np.array(values) for name, values in one["trace"].items()}}
            for one in json.loads(path.read_bytes())
        ]
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, AttributeError):
        say(f"{path} is damaged, so its trial runs again")
        return None


def _run(pair: tuple[trial.Trial, Path]) -> list[Outcome]:
    job, path = pair
    outcomes = trial.run(job)
    draft = path.with_suffix(f".{os.getpid()}.part")
    draft.write_text(json.dumps(outcomes, default=lambda value: value.tolist()))
    draft.replace(path)
    return outcomes


def run(jobs: Sequence[trial.Trial], folder: Path) -> list[list[Outcome]]:
    """Each job's episodes, in order. A trial is stored as soon as it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{job.case}-{job.seed}-{key(job)}.json" for job in jobs]
    found = {path: one for path in paths if (one := _read(path))}
    left = {path: job for path, job in zip(paths, jobs, strict=True) if path not in found}
    if found:
        say(f"{len(found)} trials are kept in {folder}, and {len(left)} are left to run")
    if left:
        pairs = [(job, path) for path, job in left.items()]
        found.update(zip(left, run_all(_run, pairs, "trial"), strict=True))
    return [found[path] for path in paths]
