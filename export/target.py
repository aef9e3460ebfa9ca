"""Read a target: one of the files in `targets`, or a user's own."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import targets
from runtime.backends import NAMES
from train.errors import TrainError
from train.settings import read_toml, unknown_key


@dataclass(frozen=True)
class Target:
    name: str
    architecture: list[str]
    compute_capability: list[str]
    tensorrt: list[str]
    opset: int
    precision: str
    backends: list[str]
    samples: int | None = None  # the most, in place of the checkpoint's

    @property
    def bare_metal(self) -> bool:
        return "cortex-m4" in self.architecture


def _list_of(pattern: str, least: int = 0) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, list)
        and len(value) >= least
        and all(isinstance(item, str) and re.fullmatch(pattern, item) for item in value)
    )


_CPUS = ("x86_64", "aarch64", "armv7l", "armv6l", "cortex-m4")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "architecture": (_list_of("|".join(_CPUS), 1), f"a list from {', '.join(_CPUS)}"),
    "compute_capability": (_list_of(r"\d+\.\d"), 'a list such as ["8.7"]'),
    "tensorrt": (_list_of(r"\d+(\.\d+)?"), 'a list of versions such as ["10.3", "11"]'),
    "opset": (
        lambda value: type(value) is int and 13 <= value <= 18,
        "a whole number from 13 to 18",
    ),
    "precision": (lambda value: value in ("fp32", "tf32"), '"fp32" or "tf32"'),
    "backends": (_list_of("|".join(NAMES), 1), f"a list from {', '.join(NAMES)}"),
    "samples": (
        lambda value: value is None or (type(value) is int and 1 <= value <= 1 << 20),
        "a whole number from 1 to 1,048,576",
    ),
}


def load(source: str) -> Target:
    known = {path.stem: path for path in sorted(targets.FOLDER.glob("*.toml"))}
    path = known.get(source, Path(source))
    if not path.is_file():
        raise TrainError(f"there is no target {source!r}. Give {', '.join(known)} or a TOML file")
    values = read_toml(path)
    for key in values:
        if key not in _RULES:
            raise unknown_key(key, _RULES, str(path))
    values.setdefault("samples", None)
    for key, (good, wanted) in _RULES.items():
        if key not in values:
            raise TrainError(f"{path}: {key} is missing. It must be {wanted}")
        if not good(values[key]):
            raise TrainError(f"{path}: {key} must be {wanted}, not {values[key]!r}")
    return Target(path.stem, **values)
