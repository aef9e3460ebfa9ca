"""Read a grey PGM image, in its ASCII form (P2) or its binary one (P5).

The Pillow of JetPack 6 cannot read the first, and misreads the second unless white is 255 or 65535.
"""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

MAX_HEADER_BYTES = 65_536  # far more than any map saver's comments take
MAX_ASCII_BYTES_PER_PIXEL = 16  # five digits, and generous spacing
BYTE_MAX = 255  # the largest white of an image with one byte for each pixel
WORD_MAX = 65_535  # the largest white of any image

_COMMENT = rb"#[^\r\n]*[\r\n]"
_FIELD = rb"(?:\s|" + _COMMENT + rb")+(\d{1,10})"
# The width, the height and the value of white, after which one space ends the header.
_HEADER = re.compile(rb"P[25]" + 3 * _FIELD + rb"(?:\s|" + _COMMENT + rb")")


class TooLarge(Exception):
    """The image has more pixels than the caller allows."""


def read(path: Path, max_pixels: int) -> np.ndarray | None:
    """Return an image's (height, width) shades from 0 to 255, or None if it is not a PGM.

    Raises:
        TooLarge: It has more than `max_pixels`.
        ValueError: It is damaged.
        OSError: The file cannot be read.
    """
    with path.open("rb") as file:
        start = file.read(MAX_HEADER_BYTES)
        if not start.startswith((b"P2", b"P5")):
            return None
        header = _HEADER.match(start)
        if not header:
            raise ValueError("its header lacks the width, the height or the value of white")
        width, height, white = map(int, header.groups())
        count = width * height
        if count > max_pixels:
            raise TooLarge
        if count == 0 or not 0 < white <= WORD_MAX:
            raise ValueError(f"its header gives {width} x {height} pixels from 0 to {white}")
        file.seek(header.end())
        is_ascii = start.startswith(b"P2")
        values = _read_ascii(file, count) if is_ascii else _read_binary(file, count, white)
    if len(values) < count:
        raise ValueError(f"it ends after {len(values)} of its {count} pixels")
    if values.max() > white:
        raise ValueError(f"a pixel is above {white}, which its header gives as white")
    shades = np.round(np.arange(white + 1) / white * BYTE_MAX).astype(np.uint8)
    return shades[values].reshape(height, width)


def _read_ascii(file: BinaryIO, count: int) -> np.ndarray:
    """Return up to `count` numbers that are written in decimal."""
    text = file.read(count * MAX_ASCII_BYTES_PER_PIXEL + MAX_HEADER_BYTES)
    text = re.sub(_COMMENT, b" ", text + b"\n").strip()
    if re.search(rb"[^\d\s]", text):
        raise ValueError("its pixels are not all whole numbers")
    return np.fromstring(text, np.int64, sep=" ")[:count]


def _read_binary(file: BinaryIO, count: int, white: int) -> np.ndarray:
    """Return up to `count` numbers of one byte, or of two with the high one first."""
    pixel = np.dtype("u1" if white <= BYTE_MAX else ">u2")
    data = file.read(count * pixel.itemsize)
    return np.frombuffer(data, pixel, count=len(data) // pixel.itemsize)
