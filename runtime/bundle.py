"""Open a bundle and verify it. docs/bundle.md describes the format."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
GROUPS = ("states", "references", "parameters", "controls")
MAX_FILE_BYTES = 1 << 28
_CURE = "Copy the whole bundle again, or export it again"


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checksum(manifest: Mapping[str, Any]) -> str:
    """Of the manifest's meaning, so that reformatting it is no damage."""
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return digest(json.dumps(content, sort_keys=True).encode())


def is_bundle(folder: Path) -> bool:
    """Even a damaged one. A manifest.json alone could be any program's."""
    return sum((folder / name).is_file() for name in (MANIFEST, "step.onnx", "controller.c")) >= 2


def default_inputs(manifest: Mapping[str, Any]) -> np.ndarray:
    """Packed: state, reference, parameters, lower bounds, upper bounds, temperature."""
    values = [variable["default"] for group in GROUPS[:3] for variable in manifest[group]]
    values += [control[side] for side in ("low", "high") for control in manifest["controls"]]
    return np.array([*values, manifest["temperature"]], np.float32)


def feature_limits(manifest: Mapping[str, Any]) -> np.ndarray:
    """(2, features): the lowest and highest that pass for what the network was trained on."""
    limits = [entry["limits"] or (-3e38, 3e38) for entry in manifest["ranges"]["features"]]
    return np.array(limits, np.float32).reshape(-1, 2).T.astype(np.float64)


def _read(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is missing. {_CURE}")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of 256 MB for a bundle's file")
    return path.read_bytes()


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not folder.is_dir() or not (path.exists() or is_bundle(folder)):
        cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise InputError(f"{folder} is not a bundle: {cause}. Make one with python -m export")
    data = _read(path)
    try:
        manifest = json.loads(data)
        newer = manifest["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is truncated or damaged. {_CURE}") from None
    if newer:
        raise InputError(
            f"{path} has format version {manifest['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade step-mppi on this machine"
        )
    if manifest.get("checksum") != checksum(manifest):
        raise InputError(f"{path} was altered. {_CURE}; change settings with Controller.tune")
    return manifest


def _upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """With the entries that a format-1 bundle lacks."""
    for parameter in manifest["parameters"]:
        parameter.setdefault("learnt", parameter["trained"] is not None)
    return {"lookahead": None, "tables": [], "ranges": None, **manifest}


class Bundle:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self.manifest = _upgraded(_read_manifest(self.folder))
        for name in self.manifest["files"]:
            self.read(name)

    def read(self, name: str) -> bytes:
        """Verified at every read: a later export may have replaced the folder."""
        data = _read(self.folder / name)
        if digest(data) != self.manifest["files"].get(name):
            raise InputError(f"{self.folder / name} is truncated or was altered. {_CURE}")
        return data

    def names(self, group: str) -> tuple[str, ...]:
        return tuple(variable["name"] for variable in self.manifest[group])

    def require(self, problem: str) -> None:
        if self.manifest["problem"] != problem:
            raise InputError(
                f"{self.folder} is a bundle for {self.manifest['problem']!r}, not for {problem!r}. "
                f"Make one with python -m export pretrained:{problem}"
            )
