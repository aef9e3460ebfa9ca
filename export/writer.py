"""Write a bundle beside its destination, prove it against torch, and only then move it in."""

import ctypes
import json
import logging
import math
import os
import shutil
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from runtime import bundle
from runtime.diagnostics.check import check_backend
from train.errors import TrainError
from train.problem import Variable, defaults
from train.step import Step

from . import graphs, sources, vectors
from .program import lower
from .target import Target

MAX_SHARED_FLOATS = 48 * 1024 // 4
log = logging.getLogger(__name__)


def _variable(variable: Variable, default: float) -> dict[str, Any]:
    return {
        "name": variable.name,
        "unit": variable.unit,
        "low": variable.low if math.isfinite(variable.low) else None,
        "high": variable.high if math.isfinite(variable.high) else None,
        "default": float(str(np.float32(default))),
        "trained": variable.trained,
    }


def _manifest(step: Step, target: Target) -> dict[str, Any]:
    problem = step.problem
    manifest = {
        "format_version": bundle.FORMAT_VERSION,
        "problem": problem.name,
        "method": step.settings.method,
        "prefix": sources.prefix(problem.name),
        "target": asdict(target),
        "dt": problem.dt,
        "samples": step.samples,
        "temperature": step.settings.temperature,
        "needs_reference": any(variable.default is None for variable in problem.references),
        "details": dict(problem.details),
    }
    for group in bundle.GROUPS:
        variables = getattr(problem, group)
        manifest[group] = list(map(_variable, variables, defaults(variables).tolist()))
    return json.loads(json.dumps(manifest))


def _write(step: Step, target: Target, folder: Path) -> None:
    program, manifest = lower(step), _manifest(step, target)
    shared = len(program.prepare) + 9 * program.controls + 16
    if "tensorrt" in target.backends and shared > MAX_SHARED_FLOATS:
        raise TrainError(
            f"the kernel would need {shared:,} shared values, and a GPU block holds "
            f"{MAX_SHARED_FLOATS:,}. Export for a target without the tensorrt backend"
        )
    for name, text in sources.generate(program, manifest).items():
        (folder / name).write_text(text, encoding="utf-8")
    for graph in (graphs.policy, graphs.step, graphs.dynamics):
        model = graph(program, target.opset)
        (folder / f"{graph.__name__}.onnx").write_bytes(model.SerializeToString())
    recorded: dict[str, Any] = vectors.record(step)
    np.savez(folder / "vectors.npz", **recorded)
    manifest["files"] = {p.name: bundle.digest(p.read_bytes()) for p in sorted(folder.iterdir())}
    manifest["checksum"] = bundle.checksum(manifest)
    text = json.dumps(manifest, indent=1, ensure_ascii=False) + "\n"
    (folder / bundle.MANIFEST).write_text(text, encoding="utf-8")
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())


def _prove(folder: Path) -> dict[str, float]:
    written = bundle.Bundle(folder)
    results = [check_backend(written, name) for name in ("native", "onnxruntime")]
    for result in results:
        if result.outcome == "failed":
            raise TrainError(f"the {result.backend} backend failed its check: {result.detail}")
    if all(result.error is None for result in results):
        reasons = "; ".join(result.detail for result in results)
        raise TrainError(f"nothing here can check the bundle against torch: {reasons}")
    for result in results:
        if result.error is None:
            log.warning("The %s backend was not checked: %s", result.backend, result.detail)
    return {result.backend: result.error for result in results if result.error is not None}


def _swap(new: Path, old: Path) -> None:
    """Exchange two folders in one step where the system can, so that a kill leaves one whole."""
    exchange = getattr(ctypes.CDLL(None), "renameat2", None)
    here, swap = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    if exchange is None or exchange(here, bytes(new), here, bytes(old), swap) != 0:
        aside = old.rename(new.with_name("previous"))
        try:
            new.rename(old)
        except BaseException:
            aside.rename(old)
            raise


def export(step: Step, target: Target, out: Path) -> dict[str, float]:
    """Returns each checked backend's largest difference from torch, as a share of the range."""
    out = out.resolve()
    if out.exists() and (out.is_file() or any(out.iterdir())) and not bundle.is_bundle(out):
        raise TrainError(f"{out} exists and is not a bundle. Give another --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as staging:
        folder = Path(staging, "bundle")
        folder.mkdir()
        _write(step, target, folder)
        errors = _prove(folder)
        if out.exists():
            ours = [path.name for path in folder.iterdir()]
            # The user's own files in the old bundle, such as a car file, are carried over.
            shutil.copytree(
                out,
                folder,
                symlinks=True,
                ignore=lambda parent, _: ours if Path(parent) == out else [],
                dirs_exist_ok=True,
            )
            _swap(folder, out)
        else:
            folder.rename(out)
    return errors
