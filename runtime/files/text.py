"""Read text files in any common encoding, and parse YAML and TOML with helpful errors."""

import codecs
import sys
from pathlib import Path
from typing import Any

from ..errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MEGABYTE = 1 << 20  # bytes
MAX_TOML_MEGABYTES = 1

# Latin text in UTF-16 has a zero in every other byte, which reveals it without a byte order mark.
_ENCODING_SAMPLE = 400  # bytes that are examined
_UTF16_ZERO_SHARE = 0.8  # of the high bytes

_SPREADSHEET_SIGNATURES = (b"PK", b"\xd0\xcf")  # how .xlsx and .ods files, and .xls files, start
_END_PADDING = "\0\x1a"  # zeros, and the end-of-file mark of DOS


def _detect_encoding(data: bytes) -> str:
    """Return the Unicode encoding that the first bytes suggest."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    sample = data[:_ENCODING_SAMPLE]
    for encoding, high_bytes in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if high_bytes.count(0) > _UTF16_ZERO_SHARE * len(high_bytes):
            return encoding
    return "utf-8-sig"


def _decode(data: bytes) -> str:
    try:
        return data.decode(_detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_text(path: Path, megabytes: int) -> str:
    """Return the text of a file in any Unicode encoding, or in Windows-1252.

    Every line ending becomes a newline, and a no-break space becomes a space.

    Raises:
        InputError: The file is missing, is larger than `megabytes`, or is not text.
    """
    if path.is_dir():
        raise InputError(f"{path}: a folder, not a file")
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size > megabytes * MEGABYTE:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB")
    data = path.read_bytes()
    text = _decode(data)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "")  # Files that were joined have byte order marks inside.
    text = text.replace("\xa0", " ")
    text = text.rstrip(_END_PADDING)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        is_spreadsheet = data.startswith(_SPREADSHEET_SIGNATURES)
        advice = ". Save the spreadsheet as CSV" if is_spreadsheet else ""
        raise InputError(f"{path}, line {line}: binary data, not text{advice}")
    return text


def parse_yaml(path: Path, text: str) -> Any:
    """Parse YAML, leaving every value as a string. `path` is only for error messages.

    Several documents, as `ros2 topic echo` writes them, become a list.
    """
    import yaml  # Imported late, since a controller alone needs no YAML.

    try:
        parsed = yaml.load_all(text.expandtabs(2), yaml.BaseLoader)
        documents = [document for document in parsed if document]
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line + 1 if mark else 1
        raise InputError(f"{path}, line {line}: not valid YAML") from None
    return documents[0] if len(documents) == 1 else documents


def read_toml(path: Path) -> dict[str, Any]:
    """Return the contents of a TOML file, or raise an `InputError` that says what is wrong."""
    try:
        return tomllib.loads(read_text(path, MAX_TOML_MEGABYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
