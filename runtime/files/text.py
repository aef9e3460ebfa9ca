"""Read text files as people really save them."""

import codecs
import sys
from pathlib import Path
from typing import Any

from ..errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MEGABYTE = 1 << 20


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = data[:400]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) > 0:
            return encoding
    return "utf-8-sig"


def read_text(path: Path, megabytes: int) -> str:
    """Any Unicode encoding or Windows' Latin one, with every line ending made a newline."""
    if not path.is_file():
        raise InputError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}")
    if path.stat().st_size > megabytes * MEGABYTE:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB")
    data = path.read_bytes()
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = (
        text.replace("\r\n", "\n")
        .replace("\r", "\n")
        .replace("\ufeff", "")
        .replace("\xa0", " ")
        .rstrip("\0\x1a")
    )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        cure = ". Save the spreadsheet as CSV" if data.startswith((b"PK", b"\xd0\xcf")) else ""
        raise InputError(f"{path}, line {line}: binary data, not text{cure}")
    return text


def parse_yaml(path: Path, text: str) -> Any:
    """Every value stays text. Several documents, as `ros2 topic echo` writes, become a list."""
    import yaml  # here, as a controller alone needs no YAML

    try:
        found = [part for part in yaml.load_all(text.expandtabs(2), yaml.BaseLoader) if part]
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(f"{path}, line {mark.line + 1 if mark else 1}: not valid YAML") from None
    return found[0] if len(found) == 1 else found


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, 1))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
