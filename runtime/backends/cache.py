"""Things built on this machine: compiled libraries and engines.

An entry ends with its own hash and appears by one rename. So damage is noticed, and two processes
that build at once do no harm. Bundles themselves are never written to.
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

_HASH_BYTES = 32
log = logging.getLogger(__name__)


def folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("STEP_MPPI_CACHE") or Path(base, "step-mppi")).absolute()


@cache
def _temporary_folder() -> Path:
    path = tempfile.mkdtemp(prefix="step-mppi-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return Path(path)


def read(path: Path) -> bytes | None:
    """An entry's content, or None if it is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    content = data[:-_HASH_BYTES]
    return content if hashlib.sha256(content).digest() == data[-_HASH_BYTES:] else None


def _write(path: Path, content: bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=path.parent) as staging:
        partial = Path(staging, path.name)
        partial.write_bytes(content + hashlib.sha256(content).digest())
        return partial.replace(path)


def entry(key: object, suffix: str, build: Callable[[], bytes], rebuild: bool = False) -> Path:
    """The file for `key`, which is anything that JSON can hold. Built if need be."""
    path = folder() / (hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32] + suffix)
    if not rebuild and read(path) is not None:
        return path
    content = build()
    try:
        return _write(path, content)
    except OSError as error:
        log.warning("Cannot keep a cache (%s): set STEP_MPPI_CACHE to start faster.", error)
        return _write(_temporary_folder() / path.name, content)
