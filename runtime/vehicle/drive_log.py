"""Write and read a drive log: all that the driver was given and commanded, step by step.

The file is little-endian. It begins with MAGIC, the format's version, the header's length, the JSON
header, the planned line and the track's points. Records follow, each starting with one letter:

    S   one step: what was measured, and the command
    T   the controller's parameters, bounds and temperature, whenever they change
    A   the speed and steering angle that the car really got, if the step was told them
    O   the step's obstacles, if it had any
    L   the speed limit, whenever it changes

T, A, O and L come before the S that they belong to. docs/car.md describes the format for users.
"""

import json
import logging
import math
import os
import struct
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..controller import Controller
from ..errors import InputError
from .car import Car
from .track import Track
from .track.line import Line

FORMAT_VERSION = 3
# Raise this whenever the driver's commands change, so that a replay can say why it differs.
DRIVER_REVISION = 3
MAGIC = b"Step-MPPI drive\n"
MAX_BYTES = 1 << 30  # about two days at 50 Hz

_PREAMBLE = struct.Struct("<II")  # the format's version, and the header's length in bytes
# The entries that the header of format 1 lacks.
_FORMAT_1_DEFAULTS: dict[str, Any] = {"has_speed": True, "driver": 1}
_LINE_EXTRAS = ("speed", "left", "right")
_LINE_COLUMNS = 4 + len(_LINE_EXTRAS)  # x, y, heading and curvature come first

_STEP_TAG = b"S"
_TUNING_TAG = b"T"
_APPLIED_TAG = b"A"
_OBSTACLES_TAG = b"O"
_SPEED_LIMIT_TAG = b"L"
_STEP_RECORD = struct.Struct("<c12dB")  # the tag, 8 measurements, 4 commands and the status
_STEP_DTYPE = np.dtype(  # the same record, to read many at once
    [("tag", "S1"), ("measured", "<f8", 8), ("command", "<f8", 4), ("status", "u1")]
)
_APPLIED_RECORD = struct.Struct("<c2d")  # the tag, the speed and the steering angle
_SPEED_LIMIT_RECORD = struct.Struct("<cd")  # the tag, and the limit, which is infinite if lifted
_OBSTACLES_PREFIX = struct.Struct("<cH")  # the tag, and the number of obstacles that follow
_OBSTACLE_COLUMNS = 5  # x, y, radius, vx and vy
_OBSTACLE_BYTES = _OBSTACLE_COLUMNS * 8  # as doubles
_TUNING_VALUE_BYTES = 4  # as floats

log = logging.getLogger(__name__)


def make_header(
    controller: Controller, track: Track, car: Car, period: float, has_speed: bool
) -> dict[str, Any]:
    """Return what a replay needs in order to build the same controller and driver again.

    `period` is the time between steps in seconds, and `has_speed` says whether the car measures
    its speed.
    """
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


def _encode_start(
    header: Mapping[str, Any], line: Line, points: np.ndarray, tuning_size: int
) -> bytes:
    """Return everything that comes before the first record."""
    sizes = {"line": len(line.points), "points": len(points), "tuning": tuning_size}
    text = json.dumps({**header, "length": line.length, "closed": line.closed, "sizes": sizes})
    extras = [line.extras[name] for name in _LINE_EXTRAS]
    line_table = np.column_stack([line.points, line.heading, line.curvature, *extras])
    parts = [
        MAGIC,
        _PREAMBLE.pack(FORMAT_VERSION, len(text)),
        text.encode(),
        line_table.astype("<f8").tobytes(),
        points.astype("<f8").tobytes(),
    ]
    return b"".join(parts)


class Writer:
    """Records a drive in a new file.

    Each step is one unbuffered write, so the kernel has it even if the process is killed. A write
    that fails ends the log with an error message, and never raises into the control loop.
    """

    def __init__(
        self,
        path: Path,
        header: Mapping[str, Any],
        line: Line,
        points: np.ndarray,
        tuning: np.ndarray,
    ) -> None:
        """Create the file, which must not exist yet.

        `line` is the line as planned for the car, and `points` are the track's own. `tuning` is the
        controller's live float32 array, which each step checks for changes.
        """
        start = _encode_start(header, line, points, len(tuning))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        except OSError as error:
            raise InputError(f"cannot start the log {path}: {error.strerror}") from None
        # This closes the file once: when it is called, or else when the writer is collected.
        self.close = weakref.finalize(self, os.close, self._file)
        self._path = path
        self._tuning = tuning
        self._written_tuning = b""
        self._written_speed_limit = math.inf
        self._size = 0
        self._write(start)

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

    def step(
        self, inputs: Sequence[float], discs: np.ndarray, speed_limit: float, command: Sequence[Any]
    ) -> None:
        """Record one step: its `Measured`, (count, 5) obstacles, speed limit and `Command`."""
        *measured, applied_speed, applied_steering = inputs
        records = b""
        tuning = self._tuning.tobytes()
        if tuning != self._written_tuning:
            records += _TUNING_TAG + tuning
            self._written_tuning = tuning
        if speed_limit != self._written_speed_limit:
            records += _SPEED_LIMIT_RECORD.pack(_SPEED_LIMIT_TAG, speed_limit)
            self._written_speed_limit = speed_limit
        if len(discs):
            records += _OBSTACLES_PREFIX.pack(_OBSTACLES_TAG, len(discs))
            records += discs.astype("<f8").tobytes()
        if not math.isnan(applied_speed):
            records += _APPLIED_RECORD.pack(_APPLIED_TAG, applied_speed, applied_steering)
        records += _STEP_RECORD.pack(_STEP_TAG, *measured, *command)
        self._write(records)


@dataclass
class DriveLog:
    """The contents of a drive log, in SI units. The dicts are keyed by the step's number."""

    header: dict[str, Any]
    line: Line  # as planned for the car
    points: np.ndarray  # (count, 2), as in the track's file
    measurements: np.ndarray  # (steps, 8): x, y, yaw, speed, steering, yaw rate, slip, time
    commands: np.ndarray  # (steps, 5), in the order of `Command`
    tunings: dict[int, np.ndarray]  # parameters, bounds and temperature, from each step on
    unread_bytes: int  # bytes at the end that are no whole record
    applied: dict[int, tuple[float, float]]  # speed and steering angle, at the steps that had them
    obstacles: dict[int, np.ndarray]  # (count, 5), at the steps that had them
    speed_limits: dict[int, float]  # from each step on; infinity lifts the limit


@dataclass
class _Records:
    """A log's records, sorted by their kind. The dicts are as in `DriveLog`."""

    steps: bytearray = field(default_factory=bytearray)  # the S records, end to end
    tunings: dict[int, np.ndarray] = field(default_factory=dict)
    applied: dict[int, tuple[float, float]] = field(default_factory=dict)
    obstacles: dict[int, np.ndarray] = field(default_factory=dict)
    speed_limits: dict[int, float] = field(default_factory=dict)
    unread_bytes: int = 0


def _parse_records(data: bytes, offset: int, tuning_size: int) -> _Records:
    """Read from `offset` up to the end, or to the first record that is unknown or cut short."""
    fixed_sizes = {
        _STEP_TAG: _STEP_RECORD.size,
        _TUNING_TAG: len(_TUNING_TAG) + _TUNING_VALUE_BYTES * tuning_size,
        _APPLIED_TAG: _APPLIED_RECORD.size,
        _OBSTACLES_TAG: _OBSTACLES_PREFIX.size,
        _SPEED_LIMIT_TAG: _SPEED_LIMIT_RECORD.size,
    }
    records = _Records()
    step = 0
    while True:
        tag = data[offset : offset + 1]
        if tag not in fixed_sizes:
            break
        end = offset + fixed_sizes[tag]
        if end > len(data):
            break
        if tag == _STEP_TAG:
            records.steps += data[offset:end]
            step += 1
        elif tag == _TUNING_TAG:
            records.tunings[step] = np.frombuffer(data, "<f4", tuning_size, offset + len(tag))
        elif tag == _APPLIED_TAG:
            _, speed, steering_angle = _APPLIED_RECORD.unpack_from(data, offset)
            records.applied[step] = (speed, steering_angle)
        elif tag == _SPEED_LIMIT_TAG:
            _, records.speed_limits[step] = _SPEED_LIMIT_RECORD.unpack_from(data, offset)
        else:
            _, count = _OBSTACLES_PREFIX.unpack_from(data, offset)
            start = end
            end += count * _OBSTACLE_BYTES
            if end > len(data):
                break
            values = np.frombuffer(data[start:end], "<f8")
            records.obstacles[step] = values.reshape(-1, _OBSTACLE_COLUMNS)
        offset = end
    records.unread_bytes = len(data) - offset
    return records


def _read_doubles(data: bytes, offset: int, rows: int, columns: int) -> np.ndarray:
    return np.frombuffer(data, "<f8", rows * columns, offset).reshape(-1, columns)


def _parse(data: bytes, header_length: int) -> DriveLog:
    offset = len(MAGIC) + _PREAMBLE.size
    header = {**_FORMAT_1_DEFAULTS, **json.loads(data[offset : offset + header_length])}
    sizes = header["sizes"]
    offset += header_length
    line_table = _read_doubles(data, offset, sizes["line"], _LINE_COLUMNS)
    offset += line_table.nbytes
    points = _read_doubles(data, offset, sizes["points"], 2)
    offset += points.nbytes
    line = Line(
        points=line_table[:, :2],
        heading=line_table[:, 2],
        curvature=line_table[:, 3],
        length=header["length"],
        closed=header["closed"],
        extras=dict(zip(_LINE_EXTRAS, line_table[:, 4:].T, strict=True)),
    )
    records = _parse_records(data, offset, sizes["tuning"])
    steps = np.frombuffer(records.steps, _STEP_DTYPE)
    return DriveLog(
        header=header,
        line=line,
        points=points,
        measurements=steps["measured"],
        commands=np.column_stack([steps["command"], steps["status"]]),
        tunings=records.tunings,
        unread_bytes=records.unread_bytes,
        applied=records.applied,
        obstacles=records.obstacles,
        speed_limits=records.speed_limits,
    )


def read(path: Path) -> DriveLog:
    """Read a drive log of any released format. One that was cut short gives its whole steps."""
    if not path.is_file():
        cause = "a folder, not a drive log" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {cause}")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of 1 GB for a drive log")
    data = path.read_bytes()
    if not data.startswith(MAGIC):
        raise InputError(f"{path} is not a drive log")
    try:
        version, header_length = _PREAMBLE.unpack_from(data, len(MAGIC))
        if version <= FORMAT_VERSION:
            return _parse(data, header_length)
    except (struct.error, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is truncated or damaged before its first step") from None
    raise InputError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade step-mppi"
    )
