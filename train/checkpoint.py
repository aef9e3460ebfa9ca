"""Checkpoints: `checkpoint.json` says what is trained, and safetensors files hold the numbers.

The JSON is written once. Each tensor file carries a checksum of itself and of that JSON, so one
rename saves a checkpoint and any damage is found when it is loaded.
"""

import hashlib
import json
import logging
import os
from collections.abc import Mapping
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from .errors import TrainError
from .problem import Problem
from .settings import UNAIDED, Settings, merge
from .step import Step

FORMAT_VERSION = 2
DESCRIPTION = "checkpoint.json"
BEST = "policy.safetensors"
LATEST = "resume.safetensors"
# The only code that a checkpoint can cause to be imported.
BUILT_IN = {"vehicle": "Vehicle", "quadruped": "Quadruped", "traffic": "Traffic"}
_CURE = "Restore it from a copy, or train again"
log = logging.getLogger(__name__)


def write_atomically(path: Path, data: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def built_in(name: str) -> type[Problem]:
    return getattr(import_module(f".{name}.problem", __package__), BUILT_IN[name])


def _names(problem: Problem) -> dict[str, list[str]]:
    groups = ("states", "controls", "references", "parameters")
    return {group: [variable.name for variable in getattr(problem, group)] for group in groups}


def describe(problem: Problem, settings: Settings) -> dict[str, Any]:
    description = {
        "format_version": FORMAT_VERSION,
        "problem": problem.name,
        "built_in": problem.name in BUILT_IN and type(problem) is built_in(problem.name),
        "options": dict(problem.options),
        "variables": _names(problem),
        "settings": asdict(settings),
    }
    return json.loads(json.dumps(description))


def read_description(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    if not path.is_file():
        raise TrainError(
            f"{folder} is not a checkpoint: it has no {DESCRIPTION}. Give a training run's folder "
            f"or one of {', '.join(f'pretrained:{name}' for name in BUILT_IN)}"
        )
    try:
        description = json.loads(path.read_bytes())
        newer = description["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise TrainError(f"{path} is truncated or damaged. {_CURE}") from None
    if newer:
        raise TrainError(
            f"{path} has format version {description['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade step-mppi"
        )
    return description


def stored_settings(description: Mapping[str, Any]) -> dict[str, Any]:
    return {**UNAIDED, **description.get("settings", {})}


def _checksum(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Tensor:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tuple(tensor.shape)}{tensor.dtype}".encode())
        digest.update(tensor.numpy().tobytes())
    return torch.tensor(list(digest.digest()), dtype=torch.uint8)


def save_tensors(path: Path, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    plain["checksum"] = _checksum(description, plain)
    write_atomically(path, safetensors.torch.save(plain))


def load_tensors(path: Path, description: Mapping[str, Any]) -> dict[str, Tensor]:
    if not path.is_file():
        raise TrainError(
            f"{path} is missing. {_CURE} (--resume continues a run that stopped early)"
        )
    try:
        tensors = safetensors.torch.load(path.read_bytes())
        stored = tensors.pop("checksum")
    except (safetensors.SafetensorError, KeyError):
        raise TrainError(f"{path} is truncated or damaged. {_CURE}") from None
    if not torch.equal(stored, _checksum(description, tensors)):
        raise TrainError(f"{path} or the {DESCRIPTION} beside it was altered. {_CURE}")
    return tensors


def _outcomes(step: Step, inputs: Tensor) -> Tensor:
    """The next states and costs, for controls across their range."""
    policy = step.policy
    inputs = inputs.to(step.dt.device)
    raw = torch.arange(len(inputs) * policy.controls).to(inputs).sin().view(len(inputs), -1)
    return step.advance(inputs, policy.mean(raw)).cpu()


def policy_tensors(step: Step) -> dict[str, Tensor]:
    """The weights, and what the problem makes of a few inputs, to notice a later edit of it."""
    inputs = step.examples(8).to(step.dt.device)
    tensors = {f"policy.{name}": value for name, value in step.policy.state_dict().items()}
    probes = {
        "inputs": inputs,
        "features": step.features(inputs),
        "outcomes": _outcomes(step, inputs),
    }
    return tensors | {f"probe.{name}": value for name, value in probes.items()}


def same_model(step: Step, tensors: Mapping[str, Tensor]) -> bool:
    """Whether the dynamics, cost and time step are those of the training, as far as is known."""
    stored = tensors.get("probe.outcomes")
    return stored is None or torch.allclose(
        _outcomes(step, tensors["probe.inputs"]), stored, 1e-3, 1e-4, True
    )


def restore_policy(step: Step, tensors: Mapping[str, Tensor], folder: Path) -> None:
    weights = {name[7:]: value for name, value in tensors.items() if name.startswith("policy.")}
    try:
        step.policy.load_state_dict(weights)
        features = step.features(tensors["probe.inputs"].to(step.dt.device)).cpu()
        same = torch.allclose(features, tensors["probe.features"], rtol=1e-3, atol=1e-3)
    except RuntimeError:
        same = False
    if not same:
        raise TrainError(
            f"{folder} was trained with other features than the problem now has. "
            "Undo the change to the problem, or train again"
        )


def locate(source: str | Path) -> Path:
    name = str(source).removeprefix("pretrained:")
    if name == str(source):
        return Path(source)
    system = name.removesuffix("-dpc")
    if system not in BUILT_IN:
        raise TrainError(f"there is no {source}. Choose from: {', '.join(BUILT_IN)}")
    return Path(__file__).parent / system / "pretrained" / name[len(system) + 1 :]


def load(source: str | Path, problem: Problem | None = None) -> Step:
    """The best policy of a run folder or of `pretrained:NAME`. A user's problem must be given."""
    folder = locate(source)
    description = read_description(folder)
    tensors = load_tensors(folder / BEST, description)
    if problem is None:
        if not description["built_in"] or description["problem"] not in BUILT_IN:
            raise TrainError(
                f"{folder} was trained on your own problem {description['problem']!r}, and a "
                "checkpoint never imports code. Name its file: --problem FILE.py:Class"
            )
        problem = built_in(description["problem"])(**description["options"])
    if _names(problem) != description["variables"]:
        raise TrainError(f"{folder} was trained on other variables than {problem.name!r} has")
    step = Step(problem, merge((str(folder / DESCRIPTION), stored_settings(description))))
    restore_policy(step, tensors, folder)
    if not same_model(step, tensors):
        log.warning(
            "Warning: the problem's dynamics, cost or dt have changed since %s was trained. The "
            "policy may fail on the new system: train again, or test it well.",
            folder,
        )
    return step.requires_grad_(False)
