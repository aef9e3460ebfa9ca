"""Write a bundle beside its destination, prove it against torch, and only then move it in."""

import copy
import ctypes
import json
import logging
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from runtime import bundle
from runtime.diagnostics.parity import check_backend
from train.checks.problem_check import check_lookahead
from train.errors import TrainError
from train.lookahead.search import Rollouts
from train.step import Step

from . import onnx_graphs, reference_vectors, source_files
from .manifest import describe
from .program import lower
from .target import Target

MAX_SHARED_FLOATS = 48 * 1024 // 4
log = logging.getLogger(__name__)


def _write(step: Step, target: Target, folder: Path, name: str | None) -> None:
    if target.samples and target.samples < step.settings.samples:
        step = copy.copy(step)
        step.settings = replace(step.settings, samples=target.samples)
    check_lookahead(step.problem, step.settings)
    program = lower(step)
    rollouts = Rollouts(step)
    manifest = describe(rollouts, program, target, name)
    shared = len(program.prepare) + 9 * program.controls + 16
    if "tensorrt" in target.backends and shared > MAX_SHARED_FLOATS:
        raise TrainError(
            f"the kernel would need {shared:,} shared values, and a GPU block holds "
            f"{MAX_SHARED_FLOATS:,}. Export for a target without the tensorrt backend"
        )
    for source, text in source_files.generate(
        rollouts, program, manifest, target.bare_metal
    ).items():
        (folder / source).write_text(text, encoding="utf-8")
    for graph in (onnx_graphs.policy, onnx_graphs.step, onnx_graphs.dynamics, onnx_graphs.features):
        model = graph(program, target.opset)
        (folder / f"{graph.__name__}.onnx").write_bytes(model.SerializeToString())
    recorded: dict[str, Any] = reference_vectors.record(step) | reference_vectors.record_lookahead(
        rollouts
    )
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


def export(step: Step, target: Target, out: Path, name: str | None = None) -> dict[str, float]:
    """Returns each checked backend's largest difference from torch, as a share of the range.

    `name` replaces the problem's in the C symbols.
    """
    out = out.resolve()
    if out.exists() and (out.is_file() or any(out.iterdir())) and not bundle.is_bundle(out):
        raise TrainError(f"{out} exists and is not a bundle. Give another --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as staging:
        folder = Path(staging, "bundle")
        folder.mkdir()
        _write(step, target, folder, name)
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
