"""The cache of what is built on this machine: compiled libraries and TensorRT engines.

An entry is one file, which holds its content followed by the SHA-256 hash of that content. So a
damaged entry is noticed, and a library still loads, since the loader ignores the extra bytes. An
entry appears by one atomic rename, so two processes that build it at once do no harm. A bundle's
own folder is never written to.
"""

import atexit
import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

_HASH_BYTES = 32  # the size of a SHA-256 digest
_NAME_LENGTH = 32  # hexadecimal digits of the key's hash that make up an entry's file name

log = logging.getLogger(__name__)


def folder() -> Path:
    """Return the cache's folder: $STEP_MPPI_CACHE, or else step-mppi in the user's cache folder."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("STEP_MPPI_CACHE") or Path(user_cache, "step-mppi")
    return Path(chosen).absolute()


def entry(key: object, suffix: str, build: Callable[[], bytes], rebuild: bool = False) -> Path:
    """Return the path of the entry for `key`, which is built first if it is missing or damaged.

    Args:
        key: Everything that the content depends on, in any form that JSON can hold.
        suffix: The end of the file's name, such as ".so".
        build: Makes the content.
        rebuild: Build it even if the cache has it.
    """
    key_hash = hashlib.sha256(json.dumps(key).encode()).hexdigest()
    path = folder() / (key_hash[:_NAME_LENGTH] + suffix)
    if not rebuild and read(path) is not None:
        return path
    content = build()
    try:
        return _write(path, content)
    except OSError as error:
        log.warning("Cannot keep a cache (%s): set STEP_MPPI_CACHE to start faster.", error)
        return _write(_temporary_folder() / path.name, content)


def read(path: Path) -> bytes | None:
    """Return an entry's content, or None if it is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    content = data[:-_HASH_BYTES]
    stored_hash = data[-_HASH_BYTES:]
    return content if hashlib.sha256(content).digest() == stored_hash else None


def _write(path: Path, content: bytes) -> Path:
    """Write an entry atomically, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=path.parent) as staging_folder:
        staged = Path(staging_folder, path.name)
        staged.write_bytes(content + hashlib.sha256(content).digest())
        return staged.replace(path)


@cache
def _temporary_folder() -> Path:
    """Return a folder that lasts as long as this process, for when the cache cannot be written."""
    path = tempfile.mkdtemp(prefix="step-mppi-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return Path(path)
