"""Recognise and open a ROS bag, however it is named and compressed.

The `rosbags` package does the reading. It goes by a path's suffix, and learns of ROS 2's
compression only from a folder's metadata. This module covers the remaining cases.
"""

import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from runtime.errors import InputError

SUFFIXES = (".bag", ".db3", ".mcap")
MAX_UNPACKED_GIGABYTES = 20  # of a compressed file, which is unpacked into a temporary folder

_ZSTD_SUFFIXES = (".zstd", ".zst")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"  # No uncompressed ROS 2 message starts with this.
_CHUNK_BYTES = 2**20
_URI_CHARACTERS = frozenset("#?%")  # SQLite gets the path as a URI, with these not escaped.

# These types are not part of ROS itself, and older ROS 2 bags do not hold their definitions.
ACKERMANN_DEFINITIONS = {
    "AckermannDrive": (
        "float32 steering_angle\n"
        "float32 steering_angle_velocity\n"
        "float32 speed\n"
        "float32 acceleration\n"
        "float32 jerk"
    ),
    "AckermannDriveStamped": "std_msgs/Header header\nackermann_msgs/AckermannDrive drive",
}


def unpacked_name(path: Path) -> Path:
    """Return `path` without the suffix of its compression, if it has one."""
    return path.with_suffix("") if path.suffix in _ZSTD_SUFFIXES else path


def is_bag(path: Path) -> bool:
    """Return whether `path` is a bag's file, or the folder of a ROS 2 bag."""
    if path.is_dir():
        return (path / "metadata.yaml").is_file()
    return unpacked_name(path).suffix in SUFFIXES


def open_reader(path: Path, stack: ExitStack) -> Any:
    """Return a `rosbags.highlevel.AnyReader`, which stays open on `stack`."""
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_types_from_msg, get_typestore
    except ImportError:
        raise InputError(
            f"{path} is a ROS bag, which needs rosbags: "
            "pip install '.[bags]' in the project's folder"
        ) from None
    default_types = get_typestore(Stores.ROS2_HUMBLE)  # for bags that hold no definitions
    for name, definition in ACKERMANN_DEFINITIONS.items():
        default_types.register(get_types_from_msg(definition, f"ackermann_msgs/msg/{name}"))
    readable = _readable_path(path, stack)
    return stack.enter_context(AnyReader([readable], default_typestore=default_types))


def _readable_path(path: Path, stack: ExitStack) -> Path:
    """Return `path`, or a temporary stand-in for it that `rosbags` can open."""
    is_packed = path.is_file() and path.suffix in _ZSTD_SUFFIXES
    looks_like_ros1 = path.is_dir() and path.suffix == ".bag"
    breaks_uri = not _URI_CHARACTERS.isdisjoint(str(path.absolute()))
    if not (is_packed or looks_like_ros1 or breaks_uri):
        return path
    stand_in = Path(stack.enter_context(TemporaryDirectory())) / "recording"
    if path.is_file():
        stand_in = stand_in.with_suffix(unpacked_name(path).suffix)
    if is_packed:
        _unpack(path, stand_in)
    else:
        stand_in.symlink_to(path.resolve())
    return stand_in


def deserialize(reader: Any, data: bytes, message_type: str) -> Any:
    """Return a message. In a file given without its folder, it may still be compressed."""
    if reader.is2 and data[: len(_ZSTD_MAGIC)] == _ZSTD_MAGIC:
        data = _zstd().decompress(data)
    return reader.deserialize(data, message_type)


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def _unpack(path: Path, unpacked: Path) -> None:
    with _zstd().open(path) as source, unpacked.open("wb") as target:
        while chunk := source.read(_CHUNK_BYTES):
            target.write(chunk)
            if target.tell() > MAX_UNPACKED_GIGABYTES * 1e9:
                raise InputError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_GIGABYTES} GB"
                )
