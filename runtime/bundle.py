"""Open a bundle and verify that it is intact.

A bundle is the folder that `python -m export` writes: a manifest, ONNX graphs, generated C and
CUDA, and recorded test vectors. The manifest describes the problem and holds a SHA-256 hash of
every other file and of itself. docs/bundle.md describes the format.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError

FORMAT_VERSION = 3  # the one that export writes, and the newest that can be read
MANIFEST = "manifest.json"
# The manifest's lists of variables. The packed inputs have the INPUT_GROUPS in this order.
INPUT_GROUPS = ("states", "references", "parameters")
GROUPS = (*INPUT_GROUPS, "controls")
MAX_FILE_BYTES = 1 << 28  # 256 MB: each file is read into memory whole
NO_LIMIT = 3e38  # stands for infinity, and is still finite in float32
ASSUMED_HORIZON = 40  # steps: training's default, for the formats that do not record it

_COPY_AGAIN = "Copy the whole bundle again, or export it again"


class Bundle:
    """A bundle's folder, with a verified manifest.

    Opening one raises `InputError` if any file is missing or damaged, or the format is too new.

    Attributes:
        folder: The absolute path of the bundle.
        manifest: The content of manifest.json, brought up to the current format.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self.manifest = _upgrade(_read_manifest(self.folder))
        for name in self.manifest["files"]:
            self.read(name)

    def read(self, name: str) -> bytes:
        """Return the content of one of the bundle's files.

        Its hash is verified at every read, since a later export may have replaced the folder.
        """
        data = _read_file(self.folder / name)
        if digest(data) != self.manifest["files"].get(name):
            raise InputError(f"{self.folder / name} is truncated or was altered. {_COPY_AGAIN}")
        return data

    def names(self, group: str) -> tuple[str, ...]:
        """Return the names in one of the manifest's lists: one of `GROUPS`, or "tables"."""
        return tuple(variable["name"] for variable in self.manifest[group])

    def require(self, problem: str) -> None:
        """Raise `InputError` unless this is a bundle of the named problem, such as "vehicle"."""
        if self.manifest["problem"] != problem:
            raise InputError(
                f"{self.folder} is a bundle for {self.manifest['problem']!r}, not for {problem!r}. "
                f"Make one with python -m export pretrained:{problem}"
            )


def digest(data: bytes) -> str:
    """Return the SHA-256 hash of a file's content, as the manifest stores it."""
    return hashlib.sha256(data).hexdigest()


def checksum(manifest: Mapping[str, Any]) -> str:
    """Return the hash of the manifest's values, so that reformatting its text does no damage."""
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return digest(json.dumps(content, sort_keys=True).encode())


def is_bundle(folder: Path) -> bool:
    """Whether the folder holds a bundle, even a damaged one.

    It takes two of a bundle's typical files, since a manifest.json alone could be any program's.
    """
    typical_files = (MANIFEST, "step.onnx", "controller.c")
    present = [name for name in typical_files if (folder / name).is_file()]
    return len(present) >= 2


def memory_names(manifest: Mapping[str, Any]) -> list[str]:
    """Return the names of the packed inputs that lie between the state and the reference.

    They are each control's last value and the period. There are none unless a control has a
    `max_rate` or a `rate_weight`.
    """
    controls = manifest["controls"]
    if not any(control.get("max_rate") or control.get("rate_weight") for control in controls):
        return []
    return [*(f"last {control['name']}" for control in controls), "period"]


def default_inputs(manifest: Mapping[str, Any]) -> np.ndarray:
    """Return the packed inputs with every entry at its default, as one float32 vector.

    The order is state, any memory of the last control, reference, parameters, the controls' lower
    bounds, their upper bounds and the temperature.
    """
    values = [state["default"] for state in manifest["states"]]
    if memory_names(manifest):
        values += [control["default"] for control in manifest["controls"]]
        values.append(manifest["dt"])
    for group in ("references", "parameters"):
        values += [variable["default"] for variable in manifest[group]]
    values += [control["low"] for control in manifest["controls"]]
    values += [control["high"] for control in manifest["controls"]]
    values.append(manifest["temperature"])
    return np.array(values, np.float32)


def control_ranges(manifest: Mapping[str, Any]) -> list[float]:
    """Return each control's upper bound minus its lower bound."""
    return [control["high"] - control["low"] for control in manifest["controls"]]


def feature_limits(manifest: Mapping[str, Any]) -> np.ndarray:
    """Return the range within which each of the network's features counts as seen in training.

    The shape is (2, features): the lower limits, then the upper ones. They are rounded to float32,
    as the features are.
    """
    features = manifest["ranges"]["features"]
    limits = [feature["limits"] or (-NO_LIMIT, NO_LIMIT) for feature in features]
    return np.array(limits, np.float32).reshape(-1, 2).T.astype(np.float64)


def _read_file(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is missing. {_COPY_AGAIN}")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of 256 MB for a bundle's file")
    return path.read_bytes()


def _not_a_bundle(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder} is not a bundle: {cause}. Make one with python -m export")


def _read_manifest(folder: Path) -> dict[str, Any]:
    """Parse the manifest, and verify its format version and its checksum."""
    path = folder / MANIFEST
    if not folder.is_dir():
        raise _not_a_bundle(folder, "there is no such folder")
    if not path.exists() and not is_bundle(folder):
        raise _not_a_bundle(folder, f"it has no {MANIFEST}")
    data = _read_file(path)
    try:
        manifest = json.loads(data)
        too_new = manifest["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is truncated or damaged. {_COPY_AGAIN}") from None
    if too_new:
        raise InputError(
            f"{path} has format version {manifest['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade step-mppi on this machine"
        )
    if manifest.get("checksum") != checksum(manifest):
        raise InputError(f"{path} was altered. {_COPY_AGAIN}; change settings with Controller.tune")
    return manifest


def _upgrade(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the manifest with defaults for the entries that formats 1 and 2 lack."""
    for parameter in manifest["parameters"]:
        parameter.setdefault("learnt", parameter["trained"] is not None)
    from_format_2: dict[str, Any] = {"lookahead": None, "tables": [], "ranges": None}
    from_format_3: dict[str, Any] = {
        "horizon": ASSUMED_HORIZON,
        "feedback": None,
        "sensor_functions": [],
        "stepping": None,
    }
    return {**from_format_2, **from_format_3, **manifest}
