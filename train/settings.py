"""Training settings: their defaults, their validation, and reading them from TOML.

The defaults here are overridden by the problem's own, those by a TOML file, and those by flags.
"""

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

MAX_FILE_BYTES = 1 << 20  # the size limit for a TOML file
MAX_LAYERS = 16  # hidden layers in the network
MAX_LAYER_WIDTH = 2048  # units in each

# The values that each textual setting may take.
_CHOICES = {"method": ("step-mppi", "dpc"), "backward": ("closed-form", "autograd")}
# Every other number must be above zero.
_MAY_BE_ZERO = (
    "seed",
    "warmup_updates",
    "layer_updates",
    "entropy_weight",
    "cost_to_go",
    "model_error",
    "robustness",
    "cost_scale",
    "restart_share",
    "saturation_weight",
    "limit_weight",
)
_MAXIMA = {
    "seed": 2**32 - 1,
    "samples": 1 << 20,
    "threads": 256,
    "batch": 1 << 16,
    "restart_share": 1,
    "robustness": 10,
}
# These values switch off the aids that help an untuned problem to train. The built-in problems use
# them, and so do checkpoints of format 1, which is older than the aids.
NO_TRAINING_AIDS = {
    "restart_share": 0,
    "saturation_weight": 0,
    "limit_weight": 0,
    "find_angles": False,
}


@dataclass(frozen=True)
class Settings:
    """Everything that can be set about a training. docs/training.md says more.

    Training has two phases. The warm-up trains the policy's mean alone. The layer phase then trains
    through the MPPI layer, or for DPC goes on with the mean.

    Attributes:
        method: "step-mppi", or "dpc" for the same network applying its mean without sampling.
        seed: Of the initial weights, the scenarios and the noise.
        hidden: The widths of the hidden layers.
        warmup_updates: The number of gradient steps in the warm-up.
        layer_updates: The number of gradient steps in the layer phase.
        batch: The number of episodes in an update.
        horizon: The number of steps in an episode.
        start_horizon: The horizon at first. It grows to `horizon` early in the warm-up.
        learning_rate: The peak rate of the warm-up.
        layer_learning_rate: The peak rate of the layer phase.
        gradient_clip: The limit on the gradient's norm.
        cost_scale: The mean stage cost above which an episode counts logarithmically. Zero means a
            fifth of the cost of doing nothing.
        restart_share: The share of episodes that start from a state that a rollout reached.
        saturation_weight: Of the penalty that keeps the mean from sticking at a control's bound.
        limit_weight: Of the penalty on leaving the states' bounds, in units of `cost_scale`.
        find_angles: Whether the default features show each angle as its cosine and sine.
        samples: The number of samples in a step on the robot.
        train_samples: The number of samples in a step of training.
        temperature: Of the softmax over the samples, in the cost's units.
        entropy_weight: Of the bonus that keeps the Gaussian wide.
        start_spread: The Cholesky factor's first diagonal, as a share of half a control's range.
        max_spread: Its largest diagonal, in the same unit.
        cost_to_go: The first weight of a learnt cost-to-go, in temperatures. Zero means none.
        model_error: The standard deviation of the errors with which the network is shown the
            parameters in half of the episodes, in their logarithms.
        robustness: If the problem declares `feedback`, a factor on the noise, the hidden delay and
            the model errors that the policy is trained to stand.
        validation_scenarios: The number of fixed episodes by which the best policy is chosen.
        checkpoint_interval: The number of updates between one validation and save, and the next.
        backward: How eager torch differentiates the MPPI layer: "autograd" or "closed-form".
        compile: Whether to run the whole rollout as compiled C, rather than in eager torch.
        threads: The number of torch's threads. The compiled rollout uses every core regardless.
    """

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
    robustness: float = 1.0
    validation_scenarios: int = 256
    checkpoint_interval: int = 100
    backward: str = "autograd"
    compile: bool = True
    threads: int = 1

    @property
    def uses_cost_to_go(self) -> bool:
        """Whether samples are scored with a cost-to-go. DPC has no samples to score."""
        return self.cost_to_go > 0 and self.method != "dpc"

    @property
    def updates(self) -> int:
        """The number of gradient steps in both phases together."""
        return self.warmup_updates + self.layer_updates


def unknown_key(key: str, known: Iterable[str], where: str) -> TrainError:
    """Return the error for a misspelt key in `where`, with the nearest known key if one is near."""
    names = sorted(known)
    nearest = difflib.get_close_matches(key, names, n=1)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Known: {', '.join(names)}"
    return TrainError(f"{where}: unknown setting {key!r}. {advice}")


def _are_layer_widths(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not 0 < len(value) <= MAX_LAYERS:
        return False
    return all(type(width) is int and 0 < width <= MAX_LAYER_WIDTH for width in value)


def _is_allowed_number(key: str, value: Any, whole: bool) -> bool:
    # Not `isinstance`, by which True would pass as an int.
    allowed_types = (int,) if whole else (int, float)
    if type(value) not in allowed_types or not math.isfinite(value):
        return False
    large_enough = value >= 0 if key in _MAY_BE_ZERO else value > 0
    return large_enough and value <= _MAXIMA.get(key, math.inf)


def _describe_allowed_numbers(key: str, whole: bool) -> str:
    kind = "a whole number" if whole else "a number"
    minimum = "from 0" if key in _MAY_BE_ZERO else "above 0"
    maximum = f", at most {_MAXIMA[key]:,}" if key in _MAXIMA else ""
    return f"{kind} {minimum}{maximum}"


def _validate(key: str, value: Any, default: Any, where: str) -> Any:
    """Return `value` as the type of the setting's default, or raise an error that names `where`."""
    if key in _CHOICES:
        is_valid = value in _CHOICES[key]
        expected = " or ".join(map(repr, _CHOICES[key]))
    elif isinstance(default, bool):
        is_valid = isinstance(value, bool)
        expected = "true or false"
    elif isinstance(default, tuple):
        is_valid = _are_layer_widths(value)
        expected = f"a list of up to {MAX_LAYERS} layer widths, each from 1 to {MAX_LAYER_WIDTH}"
    else:
        whole = isinstance(default, int)
        is_valid = _is_allowed_number(key, value, whole)
        expected = _describe_allowed_numbers(key, whole)
    if not is_valid:
        raise TrainError(f"{where}: {key} must be {expected}, not {value!r}")
    return type(default)(value)


def merge(*sources: tuple[str, Mapping[str, Any]]) -> Settings:
    """Validate and combine settings. Later sources win.

    Each source is a pair: where it came from, for error messages, and its values by name.
    """
    defaults = {field.name: field.default for field in fields(Settings)}
    values = {}
    for where, source in sources:
        for key, value in source.items():
            if key not in defaults:
                raise unknown_key(key, defaults, where)
            values[key] = _validate(key, value, defaults[key], where)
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
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # No value here is free text, so another code page can only spoil a comment.
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise TrainError(f"{path} is not valid TOML: {error}") from None
