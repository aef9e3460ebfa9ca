"""Read a small table of numbers, such as a track, from delimited text.

The table needs no header, and may have titles and comments above it. Every row counts, so a
damaged one is an error that names its line. For long logs, see `csv_columns`.
"""

import logging
import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import csv_syntax
from .csv_syntax import number

__all__ = ["MAX_ROWS", "NumberTable", "number", "parse"]

MAX_ROWS = 200_000
MAX_LINE_LENGTH = 4000  # characters
_MAX_LINES = 3 * MAX_ROWS  # counting the empty ones
_SAMPLE_LINES = 300  # that decide the layout, and that are searched for a header
_SHORT_TABLE_ROWS = 10  # In a table no longer than this, a truncated last row is an error too.

log = logging.getLogger(__name__)


@dataclass
class NumberTable:
    """Rows of numbers, with what is needed to name their columns and to point at a bad cell.

    Attributes:
        path: The file that the table came from.
        values: Shape (rows, columns). A cell that is not a finite number is NaN.
        lines: Where each row is in the file, counted in `unit`.
        headings: Each list of names that could be the header, the nearest to the numbers first.
        layout: How the file is laid out, for messages, such as "separated by commas".
        texts: The text of the cells that are not numbers, by row and column.
        unit: What `lines` counts, for messages.
    """

    path: Path
    values: np.ndarray
    lines: list[int]
    headings: list[list[str]]
    layout: str
    texts: dict[tuple[int, int], str] = field(default_factory=dict)
    unit: str = "line"

    def column(self, index: int, name: str) -> np.ndarray:
        """Return a column that must be all numbers. `name` is what an error calls it."""
        values = self.values[:, index]
        bad_rows = np.flatnonzero(~np.isfinite(values))
        if len(bad_rows):
            row = int(bad_rows[0])
            text = self.texts.get((row, index), "")
            problem = f"{text[:40]!r}, not a finite number" if text else "missing"
            raise InputError(f"{self.path}, {self.unit} {self.lines[row]}: {name} is {problem}")
        return values


class _Row(NamedTuple):
    line_number: int
    cells: list[str]


def parse(path: Path, text: str) -> NumberTable:
    """Return the table in `text`, whatever its separator, titles or decimal mark.

    Args:
        path: The file that the text came from, for messages.
        text: Its contents, as `text.read_text` returns them.

    Raises:
        InputError: There are no rows of numbers, a row has the wrong length, or a limit is passed.
    """
    lines = _numbered_lines(path, text)
    uncommented = {at: line for at, line in lines.items() if not csv_syntax.is_comment(line)}
    if not uncommented:
        raise InputError(f"{path} has no rows of numbers")
    sample = list(uncommented.values())[:_SAMPLE_LINES]
    separator = csv_syntax.detect_separator(sample)
    rows = [
        _Row(line_number, csv_syntax.trim_cells(csv_syntax.split_row(line, separator)))
        for line_number, line in uncommented.items()
    ]

    numeric_columns = _usual_numeric_columns(rows[:_SAMPLE_LINES])
    if not numeric_columns:
        # The first line may be a header, so the second makes the better example.
        line_number = rows[min(1, len(rows) - 1)].line_number
        raise InputError(
            f"{path}, line {line_number}: expected a row of numbers, "
            f"found {lines[line_number][:60]!r}"
        )
    rows = _without_headers(rows, numeric_columns)
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    ends_mid_row = len(rows[-1].cells) < width and not text.endswith("\n")
    if ends_mid_row and len(rows) > _SHORT_TABLE_ROWS:
        truncated = rows.pop()
        log.warning("%s, line %d: left out, as it was cut short.", path, truncated.line_number)
    _check_row_lengths(path, rows, width, numeric_columns[-1], separator)

    values, texts = _convert_cells(rows, width)
    lines_above = [line for at, line in lines.items() if at < rows[0].line_number]
    return NumberTable(
        path=path,
        values=values,
        lines=[row.line_number for row in rows],
        headings=_possible_headers(lines_above, separator, width),
        layout=_describe_layout(rows, separator),
        texts=texts,
    )


def _numbered_lines(path: Path, text: str) -> dict[int, str]:
    """Return the lines that are not empty, by their number, after checking the limits on size."""
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows")
    lines = dict(csv_syntax.content_lines(text))
    if len(lines) > MAX_ROWS:
        line_number = list(lines)[MAX_ROWS]
        raise InputError(f"{path}, line {line_number}: past the limit of {MAX_ROWS:,} rows")
    for line_number, line in lines.items():
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"{path}, line {line_number}: longer than the limit of "
                f"{MAX_LINE_LENGTH:,} characters"
            )
    return lines


def _usual_numeric_columns(rows: list[_Row]) -> tuple[int, ...]:
    """Return the pattern of two or more numeric columns that holds the most numbers, if any."""
    row_counts = Counter(csv_syntax.numeric_columns(row.cells) for row in rows)
    patterns = [pattern for pattern in row_counts if len(pattern) > 1]
    return max(patterns, key=lambda pattern: row_counts[pattern] * len(pattern), default=())


def _is_data(row: _Row, usual_columns: tuple[int, ...]) -> bool:
    """Tell a row of data, even a damaged one, from a title that happens to hold a number."""
    numeric = csv_syntax.numeric_columns(row.cells)
    has_half_the_numbers = 2 * len(set(usual_columns) & set(numeric)) >= len(usual_columns)
    is_full_length = len(row.cells) > usual_columns[-1]
    is_only_numbers = len(numeric) == len(row.cells) > 1
    return has_half_the_numbers and (is_full_length or is_only_numbers)


def _without_headers(rows: list[_Row], numeric_columns: tuple[int, ...]) -> list[_Row]:
    """Drop the rows above the data, and their repeats further down in files that were joined."""
    first = next(index for index, row in enumerate(rows) if _is_data(row, numeric_columns))
    headers = [row.cells for row in rows[:first]]
    return [row for row in rows[first:] if row.cells not in headers]


def _check_row_lengths(
    path: Path, rows: list[_Row], width: int, last_numeric_column: int, separator: str
) -> None:
    """Refuse a row with numbers too many or too few. Text at the end of a row is optional."""
    for line_number, cells in rows:
        has_extra_numbers = len(cells) > width and csv_syntax.numeric_columns(cells[width:])
        lacks_numbers = len(cells) < width and len(cells) <= last_numeric_column
        if has_extra_numbers or lacks_numbers:
            raise InputError(
                f"{path}, line {line_number}: {len(cells)} values where the other rows have "
                f"{width}: {separator.join(cells)[:60]!r}"
            )


def _convert_cells(rows: list[_Row], width: int) -> tuple[np.ndarray, dict[tuple[int, int], str]]:
    """Return `NumberTable.values` and `Table.texts`."""
    values = np.full((len(rows), width), np.nan)
    texts = {}
    for index, row in enumerate(rows):
        numbers = [number(cell) for cell in row.cells[:width]]
        values[index, : len(numbers)] = numbers
        if math.isnan(sum(numbers)):
            for column, value in enumerate(numbers):
                if math.isnan(value):
                    texts[index, column] = row.cells[column]
    return values, texts


def _possible_headers(lines_above: list[str], separator: str, width: int) -> list[list[str]]:
    """Return the headings. A line with another separator must have one name per column."""
    headers = []
    for line in reversed(lines_above[-_SAMPLE_LINES:]):
        for reading in csv_syntax.header_readings(line, separator, width):
            if reading.separator == separator or len(reading.names) == width:
                headers.append(reading.names)
    return headers


def _describe_layout(rows: list[_Row], separator: str) -> str:
    layout = f"separated by {csv_syntax.SEPARATORS[separator]}"
    middle_row = rows[len(rows) // 2]
    if any(csv_syntax.has_decimal_comma(cell) for cell in middle_row.cells):
        layout += ", with decimal commas"
    return layout
