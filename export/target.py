"""Read a target: a TOML file that describes the kind of machine that a bundle will run on.

The built-in targets are the files in the package `targets`. A user may give a file of their own.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import targets
from runtime.backends import NAMES
from train.errors import TrainError
from train.settings import read_toml, unknown_key

ARCHITECTURES = ("x86_64", "aarch64", "armv7l", "armv6l", "cortex-m4")
MIN_OPSET = 13
MAX_OPSET = 18
MAX_SAMPLES = 1 << 20  # the most that the generated C accepts
MIN_CLOCK_MHZ = 1
MAX_CLOCK_MHZ = 10_000  # a larger number is surely in Hz or kHz


@dataclass(frozen=True)
class Target:
    """A kind of machine. Every field but `name` is a key of the target's file."""

    name: str  # the file's, without its suffix
    architecture: list[str]  # the CPUs that the machine may have
    compute_capability: list[str]  # of the NVIDIA GPUs that it may have
    tensorrt: list[str]  # the versions of TensorRT that it may have
    opset: int  # of the ONNX graphs
    precision: str  # of the TensorRT engine
    backends: list[str]  # in order of preference
    samples: int | None = None  # a cap on the checkpoint's number of samples
    clock_mhz: float | None = None  # a microcontroller's, at which a step must fit its period

    @property
    def bare_metal(self) -> bool:
        """Whether the machine is a microcontroller, with no operating system."""
        return "cortex-m4" in self.architecture


class _Rule(NamedTuple):
    """What the value of one key must be."""

    accepts: Callable[[Any], bool]
    description: str  # completes "It must be ..."


def _list_rule(pattern: str, description: str, min_length: int = 0) -> _Rule:
    """A rule for a list of strings that each match the regular expression `pattern`."""

    def accepts(value: Any) -> bool:
        if not isinstance(value, list) or len(value) < min_length:
            return False
        return all(isinstance(item, str) and re.fullmatch(pattern, item) for item in value)

    return _Rule(accepts, description)


def _choices_rule(choices: tuple[str, ...]) -> _Rule:
    """A rule for a list of one or more of `choices`."""
    return _list_rule("|".join(choices), f"a list from {', '.join(choices)}", min_length=1)


def _whole_number_rule(low: int, high: int, optional: bool = False) -> _Rule:
    def accepts(value: Any) -> bool:
        if value is None:
            return optional
        return type(value) is int and low <= value <= high  # `isinstance` would let a bool pass

    return _Rule(accepts, f"a whole number from {low:,} to {high:,}")


def _is_clock(value: Any) -> bool:
    if value is None:
        return True
    return type(value) in (int, float) and MIN_CLOCK_MHZ <= value <= MAX_CLOCK_MHZ


_RULES = {
    "architecture": _choices_rule(ARCHITECTURES),
    "compute_capability": _list_rule(r"\d+\.\d", 'a list such as ["8.7"]'),
    "tensorrt": _list_rule(r"\d+(\.\d+)?", 'a list of versions such as ["10.3", "11"]'),
    "opset": _whole_number_rule(MIN_OPSET, MAX_OPSET),
    "precision": _Rule(lambda value: value in ("fp32", "tf32"), '"fp32" or "tf32"'),
    "backends": _choices_rule(tuple(NAMES)),
    "samples": _whole_number_rule(1, MAX_SAMPLES, optional=True),
    "clock_mhz": _Rule(_is_clock, f"a number of MHz from {MIN_CLOCK_MHZ} to {MAX_CLOCK_MHZ:,}"),
}


def load(source: str) -> Target:
    """Read and check the built-in target that is named `source`, or else the file at that path."""
    built_in = {path.stem: path for path in sorted(targets.FOLDER.glob("*.toml"))}
    path = built_in.get(source, Path(source))
    if not path.is_file():
        names = ", ".join(built_in)
        raise TrainError(f"there is no target {source!r}. Give {names} or a TOML file")
    values = read_toml(path)
    for key in values:
        if key not in _RULES:
            raise unknown_key(key, _RULES, str(path))
    values = {"samples": None, "clock_mhz": None, **values}
    for key, rule in _RULES.items():
        if key not in values:
            raise TrainError(f"{path}: {key} is missing. It must be {rule.description}")
        if not rule.accepts(values[key]):
            raise TrainError(f"{path}: {key} must be {rule.description}, not {values[key]!r}")
    target = Target(path.stem, **values)
    if target.clock_mhz and not target.bare_metal:
        raise TrainError(f"{path}: clock_mhz is only for the architecture cortex-m4. Remove it")
    return target
