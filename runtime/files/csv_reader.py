"""A table of numbers from delimited text, whatever its separator, titles or decimal mark."""

import csv
import logging
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError

MAX_ROWS = 200_000
MAX_LINE = 4000  # characters
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
# A spreadsheet's error value, such as #N/A or #DIV/0!, is a bad cell and no comment.
_COMMENT = re.compile(r"""["']?(?!#(?:N/A|NV\b|[A-Z/0]+[!?]))(#|//|%)+\s*""")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u202f": " "})
_SAMPLE = 300  # lines that decide the layout
log = logging.getLogger(__name__)


@dataclass
class Table:
    path: Path
    values: np.ndarray  # (rows, columns), NaN where a cell is no number
    lines: list[int]  # of each row
    headings: list[list[str]]  # the lines above the numbers that could name them, nearest first
    layout: str  # for people
    texts: dict[tuple[int, int], str] = field(default_factory=dict)  # cells that are no number
    unit: str = "line"

    def column(self, index: int, name: str) -> np.ndarray:
        """A column that must be all numbers."""
        for row in np.flatnonzero(~np.isfinite(self.values[:, index]))[:1].tolist():
            text = self.texts.get((row, index), "")
            found = f"{text[:40]!r}, not a finite number" if text else "missing"
            raise InputError(f"{self.path}, {self.unit} {self.lines[row]}: {name} is {found}")
        return self.values[:, index]


def number(cell: str) -> float:
    """NaN unless the cell is a finite number."""
    try:
        value = float(cell)
    except ValueError:
        value = float(cell.replace(",", ".")) if _DECIMAL_COMMA.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else math.nan


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(cells) if not math.isnan(number(cell)))


def _layout(path: Path, sample: list[tuple[int, str]]) -> tuple[str, tuple[int, ...]]:
    """The separator that finds the most numbers in a regular pattern, and those columns."""
    best: tuple[int, str, tuple[int, ...]] = (0, "", ())
    for separator in _SEPARATORS:
        patterns = Counter(_numeric(_cells(line, separator)) for _, line in sample)
        for pattern, count in patterns.items():
            if len(pattern) > 1 and count * len(pattern) > best[0]:
                best = count * len(pattern), separator, pattern
    if not best[0]:
        if not sample:
            raise InputError(f"{path} has no rows of numbers")
        at, line = sample[min(1, len(sample) - 1)]
        raise InputError(f"{path}, line {at}: expected a row of numbers, found {line[:60]!r}")
    return best[1:]


def _lines(path: Path, text: str) -> list[tuple[int, str]]:
    if text.count("\n") > 3 * MAX_ROWS:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
    numbered = enumerate(text.translate(_LOOKALIKES).split("\n"), 1)
    lines = [(at, line) for at, line in numbered if line.strip(" \t,;|\"'")]
    if len(lines) > MAX_ROWS:
        raise InputError(f"{path}, line {lines[MAX_ROWS][0]}: past the limit of {MAX_ROWS:,} rows")
    for at, line in lines:
        if len(line) > MAX_LINE:
            raise InputError(f"{path}, line {at}: longer than the limit of {MAX_LINE:,} characters")
    return lines


def _headings(above: list[str], separator: str, width: int) -> list[list[str]]:
    found = []
    for line in reversed(above[-_SAMPLE:]):
        bare = _COMMENT.sub("", line.strip(" "), count=1) if _COMMENT.match(line.strip()) else line
        # A comment keeps its own separator when a spreadsheet changes that of the rows.
        for mark in dict.fromkeys([separator, *_SEPARATORS]):
            for candidate in (bare, bare.strip(" \t,;|\"'")):
                cells = _cells(candidate, mark)
                if len(cells) > 1 and (mark == separator or len(cells) == width):
                    found.append(cells)
    return found


def parse(path: Path, text: str) -> Table:
    lines = _lines(path, text)
    plain = [(at, line) for at, line in lines if not _COMMENT.match(line.strip())]
    separator, pattern = _layout(path, plain[:_SAMPLE])
    rows = [(at, _cells(line.split(" #")[0], separator)) for at, line in plain]
    # A title may hold a number, but a damaged first row is no title: most of it is numbers.
    first = next(
        index
        for index, (_, cells) in enumerate(rows)
        if 2 * len(set(pattern) & set(_numeric(cells))) >= len(pattern)
        and (len(cells) > pattern[-1] or len(_numeric(cells)) == len(cells) > 1)
    )
    repeats = [cells for _, cells in rows[:first]]  # files that were joined repeat their header
    rows = [(at, cells) for at, cells in rows[first:] if cells not in repeats]
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    if len(rows) > 10 and len(rows[-1][1]) < width and not text.endswith("\n"):
        log.warning("%s, line %d: left out, as it was cut short.", path, rows.pop()[0])

    values = np.full((len(rows), width), np.nan)
    texts = {}
    for row, (at, cells) in enumerate(rows):
        if _numeric(cells[width:]) or (len(cells) < width and len(cells) <= pattern[-1]):
            raise InputError(
                f"{path}, line {at}: {len(cells)} values where the other rows have {width}: "
                f"{separator.join(cells)[:60]!r}"
            )
        values[row, : len(cells)] = found = [number(cell) for cell in cells[:width]]
        if math.isnan(sum(found)):
            texts.update({(row, i): cells[i] for i, value in enumerate(found) if value != value})
    above = [line for at, line in lines if at < rows[0][0]]
    layout = f"separated by {_SEPARATORS[separator]}"
    layout += ", with decimal commas" * any(map(_DECIMAL_COMMA.fullmatch, rows[len(rows) // 2][1]))
    headings = _headings(above, separator, width)
    return Table(path, values, [at for at, _ in rows], headings, layout, texts)
