"""Training settings: the defaults here, then the problem's, then a TOML file, then flags."""

import codecs
import difflib
import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from .errors import TrainError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_FILE_BYTES = 1 << 20
_CHOICES = {"method": ("step-mppi", "dpc"), "backward": ("closed-form", "autograd")}
_MAY_BE_ZERO = (
    "seed",
    "warmup_updates",
    "layer_updates",
    "entropy_weight",
    "cost_to_go",
    "model_error",
    "cost_scale",
    "restart_share",
    "saturation_weight",
    "limit_weight",
)
_LIMITS = {
    "seed": 2**32 - 1,
    "samples": 1 << 20,
    "threads": 256,
    "batch": 1 << 16,
    "restart_share": 1,
}
# Training on the problem just as it is written: for a tuned one, and in checkpoints of format 1.
UNAIDED = {"restart_share": 0, "saturation_weight": 0, "limit_weight": 0, "find_angles": False}


@dataclass(frozen=True)
class Settings:
    """docs/training.md explains each setting."""

    method: str = "step-mppi"
    seed: int = 0
    hidden: tuple[int, ...] = (64, 64)
    warmup_updates: int = 1500
    layer_updates: int = 300
    batch: int = 128
    horizon: int = 40
    start_horizon: int = 20
    learning_rate: float = 5e-3
    layer_learning_rate: float = 5e-4
    gradient_clip: float = 1.0
    cost_scale: float = 0.0
    restart_share: float = 0.3
    saturation_weight: float = 0.01
    limit_weight: float = 200.0
    find_angles: bool = True
    samples: int = 1024
    train_samples: int = 32
    temperature: float = 0.1
    entropy_weight: float = 1e-3
    start_spread: float = 0.02
    max_spread: float = 0.3
    cost_to_go: float = 0.0
    model_error: float = 0.0
    validation_scenarios: int = 256
    checkpoint_interval: int = 100
    backward: str = "autograd"
    compile: bool = True
    threads: int = 1

    @property
    def uses_cost_to_go(self) -> bool:
        return self.cost_to_go > 0 and self.method != "dpc"

    @property
    def updates(self) -> int:
        return self.warmup_updates + self.layer_updates


def unknown_key(key: str, known: Iterable[str], where: str) -> TrainError:
    names = sorted(known)
    close = difflib.get_close_matches(key, names, n=1)
    cure = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(names)}"
    return TrainError(f"{where}: unknown setting {key!r}. {cure}")


def _checked(key: str, value: Any, default: Any, where: str) -> Any:
    if key in _CHOICES:
        good = value in _CHOICES[key]
        wanted = " or ".join(map(repr, _CHOICES[key]))
    elif isinstance(default, bool):
        good = isinstance(value, bool)
        wanted = "true or false"
    elif isinstance(default, tuple):
        good = isinstance(value, list | tuple) and 0 < len(value) <= 16
        good = good and all(type(size) is int and 0 < size <= 2048 for size in value)
        wanted = "a list of up to 16 layer widths, each from 1 to 2048"
    else:
        whole = isinstance(default, int)
        limit = _LIMITS.get(key, math.inf)
        good = type(value) in ((int,) if whole else (int, float)) and math.isfinite(value)
        good = good and (value >= 0 if key in _MAY_BE_ZERO else value > 0) and value <= limit
        wanted = f"a {'whole ' * whole}number {'from' if key in _MAY_BE_ZERO else 'above'} 0"
        wanted += f", at most {limit:,}" if key in _LIMITS else ""
    if not good:
        raise TrainError(f"{where}: {key} must be {wanted}, not {value!r}")
    return type(default)(value)


def merge(*sources: tuple[str, Mapping[str, Any]]) -> Settings:
    """Settings from (where it came from, values) pairs. Later ones win."""
    known = {field.name: field.default for field in fields(Settings)}
    values = {}
    for where, source in sources:
        for key, value in source.items():
            if key not in known:
                raise unknown_key(key, known, where)
            values[key] = _checked(key, value, known[key], where)
    settings = Settings(**values)
    if settings.updates == 0:
        raise TrainError("warmup_updates and layer_updates are both 0: there is nothing to train")
    return settings


def read_toml(path: Path) -> dict[str, Any]:
    """Read TOML as editors save it: in UTF-8, UTF-16 or a legacy code page."""
    if not path.is_file():
        raise TrainError(f"{path}: no such file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise TrainError(f"{path} is larger than the limit of 1 MB for a TOML file")
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # No value here is free text, so another code page can only spoil a comment.
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace").replace("\xa0", " ")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise TrainError(f"{path} is not valid TOML: {error}") from None
