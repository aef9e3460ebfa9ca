"""The syntax of delimited text: its lines, comments, separator, cells, numbers and headers.

Every CSV file that the project reads goes through these functions, so tracks, goals and logs all
accept the same separators, decimal marks, quotes and comments.
"""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

# Each separator and its name in messages. Of two that fit equally well, the earlier is taken.
SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}

_CELL_PADDING = " \t\"'"
_EMPTY_ROW_CHARACTERS = _CELL_PADDING + ",;|"
# A comment starts with #, // or %, and the fence of a Markdown code block counts as one. A
# spreadsheet's error value, such as #N/A or #DIV/0!, is a bad cell and not a comment.
_COMMENT_MARK = re.compile(r"""\s*["']?(?!#(?:N/A|NV\b|[A-Z/0]+[!?]))(#|//|%|```)+ *""")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_ACCOUNTING_NEGATIVE = re.compile(r"\([.,]?\d[\d.,]*\)|[.,]?\d[\d.,]*-")
_ASCII_EQUIVALENTS = {
    "\u2212": "-",  # minus sign
    "\uff0d": "-",  # full-width hyphen
    "\uff0e": ".",  # full-width full stop
    "\u202f": " ",  # narrow no-break space
}


class HeaderReading(NamedTuple):
    """One way to split a line into the names of columns."""

    separator: str
    names: list[str]


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number (from 1) and the text of each line that has more than empty cells.

    Typographic signs become ASCII. Lines are cut out one at a time, since a log can be very long.
    """
    for character, equivalent in _ASCII_EQUIVALENTS.items():
        text = text.replace(character, equivalent)
    for line_number, match in enumerate(re.finditer(r"^.*", text, re.MULTILINE), 1):
        line = match[0]
        if line.strip(_EMPTY_ROW_CHARACTERS):
            yield line_number, line


def is_comment(line: str) -> bool:
    return _COMMENT_MARK.match(line) is not None


def split_row(line: str, separator: str) -> list[str]:
    """Split a row of data, without any comment at its end. The cells keep their padding."""
    return _split(line.partition(" #")[0], separator)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    if separator == " ":
        line = line.replace("\t", " ")
    reader = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
    cells = next(reader, [])
    is_one_quoted_row = separator == " " and len(cells) == 1
    return cells[0].split() if is_one_quoted_row else cells


def strip_cell(cell: str) -> str:
    """Return a cell without the spaces and quotes around it."""
    return cell.strip(_CELL_PADDING)


def trim_cells(cells: Iterable[str]) -> list[str]:
    """Return the cells without their padding, and without the empty ones at the end."""
    trimmed = [cell.strip(_CELL_PADDING) for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def has_decimal_comma(cell: str) -> bool:
    return _DECIMAL_COMMA.fullmatch(cell) is not None


def is_accounting_negative(cell: str) -> bool:
    """Return whether a cell is like `(1.5)` or `1.5-`. `number` does not guess at these."""
    return _ACCOUNTING_NEGATIVE.fullmatch(strip_cell(cell)) is not None


def number(cell: str) -> float:
    """Return a cell's value, with a decimal point or comma. It is NaN unless a finite number."""
    try:
        value = float(cell)
    except ValueError:
        value = _unusual_number(cell.strip(_CELL_PADDING))
    return value if math.isfinite(value) else math.nan


def _unusual_number(cell: str) -> float:
    """Return the value of a cell that was in quotes or has a decimal comma, or else NaN."""
    if not cell:
        return math.nan
    if _DECIMAL_COMMA.fullmatch(cell):
        cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        return math.nan


def numeric_columns(cells: Sequence[str]) -> tuple[int, ...]:
    """Return the indices of the cells that are finite numbers."""
    return tuple(index for index, cell in enumerate(cells) if not math.isnan(number(cell)))


def detect_separator(lines: Sequence[str]) -> str:
    """Return the separator that finds the most numbers in `lines`, and then the least other text.

    The second rule settles `1,5 2,5`. Commas find two numbers there too, but leave `5 2` over.
    """

    def score(separator: str) -> tuple[int, int]:
        cells = [cell for line in lines for cell in split_row(line, separator) if strip_cell(cell)]
        number_count = len(numeric_columns(cells))
        text_count = len(cells) - number_count
        return number_count, -text_count

    return max(SEPARATORS, key=score)


def header_readings(line: str, row_separator: str, row_width: int) -> Iterator[HeaderReading]:
    """Yield each way to read `line` as two or more names of columns, the likeliest first.

    A header may be a comment. Every separator is tried, because a comment keeps its own when a
    spreadsheet changes that of the rows.

    Args:
        line: A line that may be a header.
        row_separator: The separator of the rows of data.
        row_width: How many cells those rows usually have.
    """
    comment_mark = _COMMENT_MARK.match(line)
    if comment_mark:
        line = line[comment_mark.end() :]
    for separator in dict.fromkeys([row_separator, *SEPARATORS]):
        for candidate in (line, line.strip(_EMPTY_ROW_CHARACTERS)):
            names = trim_cells(_split(candidate, separator))
            if len(names) < 2:
                continue
            # In `#,x,y` the mark stands for a column of row numbers only if the rows have one.
            has_spare_first_cell = comment_mark and not names[0] and len(names) > row_width
            if not has_spare_first_cell:
                yield HeaderReading(separator, names)
