"""Save and load checkpoints.

A checkpoint is a folder. `checkpoint.json`, the description, says what is trained and with which
settings. It is written once. Two safetensors files hold the numbers: the best policy so far, and
all that is needed to resume. Each carries a checksum of itself and of the description, so one
rename saves a checkpoint and any damage is found when it is loaded.

A checkpoint does not hold the problem's code. Instead it holds a probe: a few inputs, and the
features, next states and costs that the problem gave for them. Comparing those on loading shows
whether the problem has been edited since.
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

from .checks.declarations import check_variable
from .errors import TrainError
from .problem import Problem
from .rate_limits import is_rated
from .settings import NO_TRAINING_AIDS, Settings, merge
from .step import Step

FORMAT_VERSION = 3
DESCRIPTION = "checkpoint.json"
BEST = "policy.safetensors"  # the policy with the lowest validation cost
LATEST = "resume.safetensors"  # the latest policy, the optimiser's state and the history
POLICY_PREFIX = "policy."  # the names of the policy's tensors in those two files start with this

# Each built-in problem's package and class: the only code that a checkpoint can have imported.
BUILT_IN = {"vehicle": "Vehicle", "quadruped": "Quadruped", "traffic": "Traffic"}

PROBE_ROWS = 8  # inputs in the probe
# A probe's result that differs by more than these shows that the problem was edited.
PROBE_RELATIVE_TOLERANCE = 1e-3
FEATURE_ABSOLUTE_TOLERANCE = 1e-3
OUTCOME_ABSOLUTE_TOLERANCE = 1e-4

_RATED = "rated_controls"  # among the variables: those whose last value the policy sees
_DAMAGE_ADVICE = "Restore it from a copy, or train again"
log = logging.getLogger(__name__)


def write_atomically(path: Path, data: bytes) -> None:
    """Write a file so that a crash leaves either its old content or the whole of the new."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def built_in(name: str) -> type[Problem]:
    """Import and return the class of the built-in problem `name`."""
    module = import_module(f".{name}.problem", __package__)
    return getattr(module, BUILT_IN[name])


def _variable_names(problem: Problem) -> dict[str, list[str]]:
    names = {}
    for group in ("states", "controls", "references", "parameters"):
        names[group] = [variable.name for variable in getattr(problem, group)]
    rated = [control.name for control in problem.controls if is_rated(control)]
    if rated:
        names[_RATED] = rated
    return names


def _check_variables(problem: Problem, stored: Mapping[str, list[str]], folder: Path) -> None:
    """Refuse a checkpoint whose policy has other inputs or outputs than the problem needs."""
    names = _variable_names(problem)
    if {**names, _RATED: None} != {**stored, _RATED: None}:
        raise TrainError(f"{folder} was trained on other variables than {problem.name!r} has")
    changed = sorted(set(names.get(_RATED, ())) ^ set(stored.get(_RATED, ())))
    if changed:
        raise TrainError(
            f"max_rate or rate_weight was added to or removed from {', '.join(changed)} since "
            f"{folder} was trained. The policy must learn to plan for it: train again, or undo that"
        )


def describe(problem: Problem, settings: Settings) -> dict[str, Any]:
    """Return the content of `checkpoint.json` for a new run."""
    description = {
        "format_version": FORMAT_VERSION,
        "problem": problem.name,
        "built_in": problem.name in BUILT_IN and type(problem) is built_in(problem.name),
        "options": dict(problem.options),
        "variables": _variable_names(problem),
        "settings": asdict(settings),
    }
    # The round trip turns tuples into lists, so the result equals a description read from disk.
    return json.loads(json.dumps(description))


def read_description(folder: Path) -> dict[str, Any]:
    """Read `checkpoint.json`, and refuse one that is damaged or from a newer release."""
    path = folder / DESCRIPTION
    if not path.is_file():
        pretrained = ", ".join(f"pretrained:{name}" for name in BUILT_IN)
        raise TrainError(
            f"{folder} is not a checkpoint: it has no {DESCRIPTION}. Give a training run's folder "
            f"or one of {pretrained}"
        )
    try:
        description = json.loads(path.read_bytes())
        is_newer = description["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise TrainError(f"{path} is truncated or damaged. {_DAMAGE_ADVICE}") from None
    if is_newer:
        raise TrainError(
            f"{path} has format version {description['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade step-mppi"
        )
    return description


def stored_settings(description: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's settings. The training aids, which format 1 lacks, are off unless stored."""
    return {**NO_TRAINING_AIDS, **description.get("settings", {})}


def _checksum(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Tensor:
    """Return the SHA-256 of the description and the tensors, as a tensor of 32 bytes."""
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tuple(tensor.shape)}{tensor.dtype}".encode())
        digest.update(tensor.numpy().tobytes())
    return torch.tensor(list(digest.digest()), dtype=torch.uint8)


def save_tensors(path: Path, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Write the tensors atomically, with their checksum."""
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    copies["checksum"] = _checksum(description, copies)
    write_atomically(path, safetensors.torch.save(copies))


def load_tensors(path: Path, description: Mapping[str, Any]) -> dict[str, Tensor]:
    """Read what `save_tensors` wrote, and verify its checksum."""
    if not path.is_file():
        raise TrainError(
            f"{path} is missing. {_DAMAGE_ADVICE} (--resume continues a run that stopped early)"
        )
    try:
        tensors = safetensors.torch.load(path.read_bytes())
        stored_checksum = tensors.pop("checksum")
    except (safetensors.SafetensorError, KeyError):
        raise TrainError(f"{path} is truncated or damaged. {_DAMAGE_ADVICE}") from None
    if not torch.equal(stored_checksum, _checksum(description, tensors)):
        raise TrainError(f"{path} or the {DESCRIPTION} beside it was altered. {_DAMAGE_ADVICE}")
    return tensors


def _probe_outcomes(step: Step, inputs: Tensor) -> Tensor:
    """Return the next states and costs of `inputs`, under fixed controls."""
    policy = step.policy
    inputs = inputs.to(step.dt.device)
    # The sines of 0, 1, 2, ... scatter the controls without a random generator.
    numbers = torch.arange(len(inputs) * policy.controls).to(inputs)
    controls = policy.mean(numbers.sin().view(len(inputs), -1))
    return step.advance(inputs, controls).cpu()


def policy_tensors(step: Step) -> dict[str, Tensor]:
    """Return the policy's weights and the probe, under the names that they are saved by."""
    inputs = step.examples(PROBE_ROWS).to(step.dt.device)
    tensors = {POLICY_PREFIX + name: value for name, value in step.policy.state_dict().items()}
    tensors["probe.inputs"] = inputs
    tensors["probe.features"] = step.features(inputs)
    tensors["probe.outcomes"] = _probe_outcomes(step, inputs)
    return tensors


def policy_weights(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the policy's `state_dict` from among a file's tensors."""
    return {
        name.removeprefix(POLICY_PREFIX): value
        for name, value in tensors.items()
        if name.startswith(POLICY_PREFIX)
    }


def is_same_model(step: Step, tensors: Mapping[str, Tensor]) -> bool:
    """Whether the dynamics, cost and time step still give the probe's stored outcomes.

    A checkpoint that has no stored outcomes cannot tell, and is taken to agree.
    """
    stored_outcomes = tensors.get("probe.outcomes")
    if stored_outcomes is None:
        return True
    return torch.allclose(
        _probe_outcomes(step, tensors["probe.inputs"]),
        stored_outcomes,
        rtol=PROBE_RELATIVE_TOLERANCE,
        atol=OUTCOME_ABSOLUTE_TOLERANCE,
        equal_nan=True,
    )


def restore_policy(step: Step, tensors: Mapping[str, Tensor], folder: Path) -> None:
    """Load the weights into `step`, and refuse them if the problem's features have changed."""
    try:
        step.policy.load_state_dict(policy_weights(tensors))
        inputs = tensors["probe.inputs"].to(step.dt.device)
        same_features = torch.allclose(
            step.features(inputs).cpu(),
            tensors["probe.features"],
            rtol=PROBE_RELATIVE_TOLERANCE,
            atol=FEATURE_ABSOLUTE_TOLERANCE,
        )
    except RuntimeError:  # the shapes no longer fit
        same_features = False
    if not same_features:
        raise TrainError(
            f"{folder} was trained with other features than the problem now has. "
            "Undo the change to the problem, or train again"
        )


def locate(source: str | Path) -> Path:
    """Return the folder of `source`: a path, `pretrained:NAME` or `pretrained:NAME-dpc`."""
    if not str(source).startswith("pretrained:"):
        return Path(source)
    name = str(source).removeprefix("pretrained:")
    system = name.removesuffix("-dpc")
    if system not in BUILT_IN:
        raise TrainError(f"there is no {source}. Choose from: {', '.join(BUILT_IN)}")
    folder = Path(__file__).parent / system / "pretrained"
    return folder / "dpc" if name.endswith("-dpc") else folder


def _rebuild_problem(description: Mapping[str, Any], folder: Path) -> Problem:
    """Construct the built-in problem that a description names."""
    is_built_in = description["built_in"] and description["problem"] in BUILT_IN
    if not is_built_in:
        raise TrainError(
            f"{folder} was trained on your own problem {description['problem']!r}, and a "
            "checkpoint never imports code. Name its file: --problem FILE.py:Class"
        )
    problem_class = built_in(description["problem"])
    return problem_class(**description["options"])


def load(source: str | Path, problem: Problem | None = None) -> Step:
    """Load the best policy of a run's folder or of `pretrained:NAME`, with its weights frozen.

    A built-in problem is rebuilt from the description. A user's own must be given as `problem`.
    """
    folder = locate(source)
    description = read_description(folder)
    tensors = load_tensors(folder / BEST, description)
    if problem is None:
        problem = _rebuild_problem(description, folder)
    for control in problem.controls:  # whose rates may have been edited since
        check_variable("controls", control)
    _check_variables(problem, description["variables"], folder)
    settings = merge((str(folder / DESCRIPTION), stored_settings(description)))
    step = Step(problem, settings)
    restore_policy(step, tensors, folder)
    if not is_same_model(step, tensors):
        log.warning(
            "Warning: the problem's dynamics, cost or dt have changed since %s was trained. The "
            "policy may fail on the new system: train again, or test it well.",
            folder,
        )
    return step.requires_grad_(False)
