"""Write a bundle beside its destination, check it against torch, and only then move it in.

An export that fails or is killed therefore leaves any earlier bundle whole.
"""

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
from runtime.diagnostics.feedback_check import check_feedback
from runtime.diagnostics.parity import check_backend
from train.checks.lookahead_check import check_lookahead
from train.errors import TrainError
from train.lookahead.search import LookaheadSearch
from train.step import Step

from . import (
    car_filter_source,
    feedback_source,
    instructions,
    onnx_graphs,
    reference_vectors,
    source_files,
)
from .manifest import describe
from .program import Program, lower
from .target import Target

MAX_SHARED_FLOATS = 48 * 1024 // 4  # a CUDA block has 48 KiB of static shared memory
# What kernel.cu keeps in shared memory beside `prepared`, for its 8 warps.
SHARED_FLOATS_PER_CONTROL = 9  # each warp's weighted sum, and the average
SHARED_FLOATS_FIXED = 16  # each warp's lowest cost and total weight

# Generated files that only some bundles have. An earlier export's would not fit the new bundle.
OPTIONAL_FILES = ("feedback.c", "feedback.h", "sensors.onnx", car_filter_source.FILE)
# What the runtime's own control loop for a built-in system needs beside the controller.
DRIVER_SOURCES = {"vehicle": car_filter_source.generate}

# Linux's constants for renameat2, which Python does not wrap.
AT_FDCWD = -100
RENAME_EXCHANGE = 2

log = logging.getLogger(__name__)


def _with_samples_capped(step: Step, target: Target) -> Step:
    """`step`, or a copy with fewer samples if the target allows fewer."""
    if target.samples and target.samples < step.settings.samples:
        step = copy.copy(step)
        step.settings = replace(step.settings, samples=target.samples)
    return step


def _check_kernel_fits(program: Program) -> None:
    reduction_floats = SHARED_FLOATS_PER_CONTROL * program.controls + SHARED_FLOATS_FIXED
    shared_floats = len(program.prepare) + reduction_floats
    if shared_floats > MAX_SHARED_FLOATS:
        raise TrainError(
            f"the kernel would need {shared_floats:,} shared values, and a GPU block holds "
            f"{MAX_SHARED_FLOATS:,}. Export for a target without the tensorrt backend"
        )


def _write_graphs(program: Program, opset: int, folder: Path) -> None:
    graphs = {
        "policy.onnx": onnx_graphs.policy,
        "step.onnx": onnx_graphs.step,
        "dynamics.onnx": onnx_graphs.dynamics,
        "features.onnx": onnx_graphs.features,
    }
    for file_name, build in graphs.items():
        (folder / file_name).write_bytes(build(program, opset).SerializeToString())


def _write_manifest(manifest: dict[str, Any], folder: Path) -> None:
    """Add the hashes of the files in `folder`, and of the manifest itself, and write it there."""
    paths = sorted(folder.iterdir())
    manifest["files"] = {path.name: bundle.digest(path.read_bytes()) for path in paths}
    manifest["checksum"] = bundle.checksum(manifest)
    text = json.dumps(manifest, indent=1, ensure_ascii=False) + "\n"
    (folder / bundle.MANIFEST).write_text(text, encoding="utf-8")


def _write_files(step: Step, target: Target, folder: Path, name: str | None) -> None:
    """Write all of a bundle's files into the empty `folder`, and flush them to the disk."""
    step = _with_samples_capped(step, target)
    check_lookahead(step.problem, step.settings)
    program = lower(step)
    rollouts = LookaheadSearch(step)
    manifest = describe(rollouts, program, target, name)
    if "tensorrt" in target.backends:
        _check_kernel_fits(program)

    vectors: dict[str, Any] = reference_vectors.record(step)
    loop = feedback_source.generate(step, manifest, vectors["inputs"])
    sources = source_files.generate(
        rollouts, program, manifest, target.bare_metal, has_feedback=bool(loop.files)
    )
    sources.update(loop.files)
    if target.bare_metal:
        estimate = instructions.estimate(program, step.samples, loop.declared)
        manifest["instructions"] = estimate._asdict()
        if warning := instructions.overrun_warning(manifest, program):
            log.warning(warning)
    if manifest["problem"] in DRIVER_SOURCES:
        sources.update(DRIVER_SOURCES[manifest["problem"]](step, manifest))
    for file_name, text in sources.items():
        (folder / file_name).write_text(text, encoding="utf-8")
    _write_graphs(program, target.opset, folder)
    if manifest["sensor_functions"]:
        graph = onnx_graphs.sensors(feedback_source.lower_sensors(step), program, target.opset)
        (folder / "sensors.onnx").write_bytes(graph.SerializeToString())
    vectors.update(reference_vectors.record_lookahead(rollouts))
    np.savez(folder / "vectors.npz", **vectors)
    _write_manifest(manifest, folder)

    for path in folder.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())


def _check_against_torch(folder: Path) -> dict[str, float]:
    """Run the recorded inputs on the CPU backends. Returns the error of each that could run."""
    written = bundle.Bundle(folder)
    results = [check_backend(written, backend) for backend in ("native", "onnxruntime")]
    for result in results:
        if result.outcome == "failed":
            raise TrainError(f"the {result.backend} backend failed its check: {result.detail}")
    errors = {result.backend: result.error for result in results if result.error is not None}
    if not errors:
        reasons = "; ".join(result.detail for result in results)
        raise TrainError(f"nothing here can check the bundle against torch: {reasons}")
    for result in results:
        if result.error is None:
            log.warning("The %s backend was not checked: %s", result.backend, result.detail)
    loop = check_feedback(written)
    if loop and loop.outcome == "failed":
        raise TrainError(f"the feedback loop failed its check: {loop.detail}")
    if loop and loop.outcome == "unavailable":
        log.warning("The feedback loop's C was not checked: %s", loop.detail)
    return errors


def _copy_user_files(old: Path, new: Path) -> None:
    """Carry over whatever the old bundle has and the new one lacks, such as a car file."""
    generated = [*OPTIONAL_FILES, *(path.name for path in new.iterdir())]

    def names_to_skip(parent: str, _names: list[str]) -> list[str]:
        return generated if Path(parent) == old else []

    shutil.copytree(old, new, symlinks=True, ignore=names_to_skip, dirs_exist_ok=True)


def _exchange_atomically(first: Path, second: Path) -> bool:
    """Swap two folders in one step. Returns False if this system cannot."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return renameat2(AT_FDCWD, bytes(first), AT_FDCWD, bytes(second), RENAME_EXCHANGE) == 0


def _replace_folder(old: Path, new: Path) -> None:
    """Put `new` in the place of `old`, whose contents end up in `new`'s parent folder."""
    if _exchange_atomically(new, old):
        return
    backup = old.rename(new.with_name("previous"))
    try:
        new.rename(old)
    except BaseException:
        backup.rename(old)
        raise


def export(step: Step, target: Target, out: Path, name: str | None = None) -> dict[str, float]:
    """Write the bundle of a trained `step` to the folder `out`.

    `name` replaces the problem's name in the C symbols. Returns each checked backend's largest
    difference from torch, as a share of the control's range.
    """
    out = out.resolve()
    is_occupied = out.exists() and (out.is_file() or any(out.iterdir()))
    if is_occupied and not bundle.is_bundle(out):
        raise TrainError(f"{out} exists and is not a bundle. Give another --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as staging:
        folder = Path(staging, "bundle")
        folder.mkdir()
        _write_files(step, target, folder, name)
        errors = _check_against_torch(folder)
        if out.exists():
            _copy_user_files(out, folder)
            _replace_folder(out, folder)
        else:
            folder.rename(out)
    return errors
