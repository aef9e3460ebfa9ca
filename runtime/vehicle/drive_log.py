"""Write and read a drive log. docs/car.md describes the format."""

import json
import logging
import math
import os
import struct
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..controller import Controller
from ..errors import InputError
from .car import Car
from .track import Track
from .track.line import Line

FORMAT_VERSION = 2
# Raised whenever the driver comes to command otherwise, so that a replay can say why it differs.
DRIVER_REVISION = 2
MAGIC = b"Step-MPPI drive\n"
MAX_BYTES = 1 << 30  # about two days at 50 Hz
_SIZES = struct.Struct("<II")  # format version, length of the header
_STEP = struct.Struct("<c12dB")  # b"S", eight inputs, four commands, status
_APPLIED = struct.Struct("<c2d")  # b"A", the speed and steering angle that the next step was told
_DISCS = struct.Struct("<cH")  # b"O", and the number of the next step's obstacles
_DISC_BYTES = 5 * 8  # of each that follows: x, y, radius, vx, vy
_EXTRAS = ("speed", "left", "right")
log = logging.getLogger(__name__)


def header(
    controller: Controller, track: Track, car: Car, period: float, has_speed: bool
) -> dict[str, Any]:
    bundle = controller.model.bundle
    return {
        "bundle": str(bundle.folder),
        "checksum": bundle.manifest["checksum"],
        "backend": controller.backend,
        "seed": controller.seed,
        "samples": controller.samples,
        "lookahead": controller.lookahead,
        "parameters": list(controller.parameters),
        "track": track.path.name,
        "period": period,
        "car": asdict(car),
        "has_speed": has_speed,
        "driver": DRIVER_REVISION,
    }


class Writer:
    """Each record is one unbuffered write, so the kernel has it even if the process is killed."""

    def __init__(
        self,
        path: Path,
        header: Mapping[str, Any],
        line: Line,
        points: np.ndarray,
        tuning: np.ndarray,
    ) -> None:
        columns = [line.points, line.heading, line.curvature, *(line.extras[k] for k in _EXTRAS)]
        sizes = {"line": len(line.points), "points": len(points), "tuning": len(tuning)}
        text = json.dumps({**header, "length": line.length, "closed": line.closed, "sizes": sizes})
        parts = [MAGIC, _SIZES.pack(FORMAT_VERSION, len(text)), text.encode()]
        parts += [array.astype("<f8").tobytes() for array in (np.column_stack(columns), points)]
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        except OSError as error:
            raise InputError(f"cannot start the log {path}: {error.strerror}") from None
        self.close = weakref.finalize(self, os.close, self._file)
        self._path = path
        self._tuning = tuning
        self._written_tuning = b""
        self._size = 0
        self._write(b"".join(parts))

    def _write(self, data: bytes) -> None:
        if not self.close.alive:
            return
        self._size += len(data)
        try:
            if self._size > MAX_BYTES:
                raise OSError("it has reached its limit of 1 GB")
            if os.write(self._file, data) < len(data):
                raise OSError("the disk is full")
        except OSError as error:
            log.error("Driving on without the log %s: %s", self._path, error)
            self.close()

    def step(self, given: Sequence[float], discs: np.ndarray, command: Sequence[Any]) -> None:
        """`given` is the driver's `Measured`."""
        *sensed, applied_speed, applied_steering = given
        record = _STEP.pack(b"S", *sensed, *command)
        tuning = self._tuning.tobytes()
        if not math.isnan(applied_speed):
            record = _APPLIED.pack(b"A", applied_speed, applied_steering) + record
        if len(discs):
            record = _DISCS.pack(b"O", len(discs)) + discs.astype("<f8").tobytes() + record
        if tuning != self._written_tuning:
            record = b"T" + tuning + record
            self._written_tuning = tuning
        self._write(record)


@dataclass
class Drive:
    header: dict[str, Any]
    line: Line  # as planned for the car
    points: np.ndarray  # as in the track's file
    given: np.ndarray  # (steps, 8): x, y, yaw, speed, steering angle, yaw rate, slip angle, time
    commands: np.ndarray  # (steps, 5), in the order of `Command`
    tunings: dict[int, np.ndarray]  # parameters, bounds and temperature, from each step on
    unread: int  # bytes at the end that are no whole record
    applied: dict[int, tuple[float, float]]  # speed and steering angle, at the steps that had them
    obstacles: dict[int, np.ndarray]  # (count, 5), at the steps that had them


def _parse(data: bytes, at: int, length: int) -> Drive:
    header = {"has_speed": True, "driver": 1, **json.loads(data[at : at + length])}  # format 1's
    sizes = header["sizes"]
    at = at + length
    table = np.frombuffer(data, "<f8", 7 * sizes["line"], at).reshape(-1, 7)
    points = np.frombuffer(data, "<f8", 2 * sizes["points"], at + table.nbytes).reshape(-1, 2)
    extras = dict(zip(_EXTRAS, table[:, 4:].T, strict=True))
    line = Line(table[:, :2], table[:, 2], table[:, 3], header["length"], header["closed"], extras)
    at += table.nbytes + points.nbytes
    records = bytearray()
    tunings = {}
    lengths = {b"S": _STEP.size, b"T": 1 + 4 * sizes["tuning"]}
    applied = {}
    obstacles = {}
    lengths[b"A"] = _APPLIED.size
    lengths[b"O"] = _DISCS.size
    while (kind := data[at : at + 1]) in lengths and at + lengths[kind] <= len(data):
        if kind == b"S":
            records += data[at : at + _STEP.size]
        elif kind == b"A":
            applied[len(records) // _STEP.size] = _APPLIED.unpack_from(data, at)[1:]
        elif kind == b"O":
            size = _DISC_BYTES * _DISCS.unpack_from(data, at)[1]
            cells = data[at + _DISCS.size : at + _DISCS.size + size]
            if len(cells) < size:
                break
            obstacles[len(records) // _STEP.size] = np.frombuffer(cells, "<f8").reshape(-1, 5)
            at += size
        else:
            tunings[len(records) // _STEP.size] = np.frombuffer(
                data, "<f4", sizes["tuning"], at + 1
            )
        at += lengths[kind]
    steps = np.frombuffer(records, [("kind", "S1"), ("values", "<f8", 12), ("status", "u1")])
    commands = np.column_stack([steps["values"][:, 8:], steps["status"]])
    given = steps["values"][:, :8]
    return Drive(header, line, points, given, commands, tunings, len(data) - at, applied, obstacles)


def read(path: Path) -> Drive:
    if not path.is_file():
        raise InputError(
            f"{path}: {'a folder, not a drive log' if path.is_dir() else 'no such file'}"
        )
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of 1 GB for a drive log")
    data = path.read_bytes()
    if not data.startswith(MAGIC):
        raise InputError(f"{path} is not a drive log")
    try:
        version, length = _SIZES.unpack_from(data, len(MAGIC))
        if version <= FORMAT_VERSION:
            return _parse(data, len(MAGIC) + _SIZES.size, length)
    except (struct.error, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is truncated or damaged before its first step") from None
    raise InputError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade step-mppi"
    )
