"""Read chosen columns of a long CSV file, such as a log.

Unlike the small tables of `csv_reader`, a log must have a header, and may have empty cells and
damaged rows. Only the chosen columns are converted, in one pass, to save time and memory.
"""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timezone
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import csv_syntax
from .csv_syntax import number

MAX_LINE_LENGTH = 20_000  # characters
_HEADER_LINES = 100  # The header must be among this many first lines.
_SAMPLE_LINES = 200  # that decide the separator
# Cells like `1.5-` count as mere damage in up to this share of the rows.
_MAX_ACCOUNTING_SHARE = 0.01


class Header(NamedTuple):
    """The line that names a file's columns."""

    line_number: int
    names: list[str]  # one for each column, and empty for a column without a name


class Columns(NamedTuple):
    """The values that were read."""

    values: np.ndarray  # (rows, chosen columns), NaN where a cell is not a finite number
    damaged_rows: int  # how many were left out for having too few or too many cells


def timestamp(cell: str) -> float:
    """Return a cell's number, or its ISO 8601 date and time in seconds since 1970, or NaN."""
    value = number(cell)
    if not math.isnan(value):
        return value
    try:
        moment = datetime.fromisoformat(csv_syntax.strip_cell(cell).replace("Z", "+00:00"))
    except ValueError:
        return math.nan
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=timezone.utc)
    return moment.timestamp()


def _find_accounting_negative(cells: list[str], columns: Sequence[int]) -> str | None:
    """Return the first cell in these columns that is like `(1.5)` or `1.5-`, if there is one."""
    for index in columns:
        if cells[index] and csv_syntax.is_accounting_negative(cells[index]):
            return csv_syntax.strip_cell(cells[index])
    return None


class ColumnReader:
    """The text of a long CSV file. Call `find_header`, choose the columns, and then call `read`."""

    def __init__(self, path: Path, text: str, max_rows: int) -> None:
        """Detect the layout of `text`. `path` is only for messages."""
        if text.count("\n") > max_rows + _HEADER_LINES:
            raise InputError(f"{path} has more than the limit of {max_rows:,} rows")
        self._path = path
        self._text = text
        first_lines = islice(csv_syntax.content_lines(text), _SAMPLE_LINES)
        self._first_lines = {at: line[:MAX_LINE_LENGTH] for at, line in first_lines}
        sample = [line for line in self._first_lines.values() if not csv_syntax.is_comment(line)]
        self._separator = csv_syntax.detect_separator(sample)
        widths = Counter(len(csv_syntax.split_row(line, self._separator)) for line in sample)
        self._usual_width = widths.most_common(1)[0][0] if widths else 0

    def find_header(self, score: Callable[[list[str]], int]) -> Header | None:
        """Return the line whose names get the highest `score`, or None if none is above zero."""
        best_header = None
        best_score = 0
        for header in self._possible_headers():
            header_score = score(header.names)
            if header_score > best_score:
                best_header = header
                best_score = header_score
        return best_header

    def _possible_headers(self) -> Iterator[Header]:
        for line_number, line in islice(self._first_lines.items(), _HEADER_LINES):
            for reading in self._plausible_readings(line):
                names = [csv_syntax.strip_cell(name.strip("#%")) for name in reading.names]
                is_mostly_text = 2 * len(csv_syntax.numeric_columns(names)) < len(names)
                if is_mostly_text:
                    yield Header(line_number, names)

    def _plausible_readings(self, line: str) -> list[csv_syntax.HeaderReading]:
        """Prefer readings that fit the rows, so that `vicon x,vicon y` is not split at spaces."""
        readings = list(csv_syntax.header_readings(line, self._separator, self._usual_width))
        if all(len(reading.names) != self._usual_width for reading in readings):
            return readings
        return [
            reading
            for reading in readings
            if reading.separator == self._separator or len(reading.names) == self._usual_width
        ]

    def read(self, header: Header, time_column: int, other_columns: Sequence[int]) -> Columns:
        """Read the rows below `header`.

        Args:
            header: What `find_header` returned.
            time_column: The index of the result's first column, which may hold dates.
            other_columns: The indices of its other columns.

        Raises:
            InputError: Most rows do not have as many cells as the header, or negative numbers are
                written without a leading minus sign.
        """
        width = len(header.names)
        values = array("d")
        row_widths = array("i")  # of the rows in `values`
        short_rows = 0
        first_short_row = ""
        accounting_cells: dict[int, str] = {}  # by line
        for line_number, line in self._data_lines(header):
            cells = csv_syntax.split_row(line, self._separator)
            if len(cells) < width:
                short_rows += 1
                first_short_row = first_short_row or line
                continue
            is_too_long = len(cells) > width and any(cell.strip() for cell in cells[width:])
            row_widths.append(len(cells) if is_too_long else width)
            values.append(timestamp(cells[time_column]))
            numbers = [number(cells[index]) for index in other_columns]
            values.extend(numbers)
            if math.isnan(sum(numbers)):
                cell = _find_accounting_negative(cells, other_columns)
                if cell:
                    accounting_cells[line_number] = cell

        if short_rows >= len(row_widths):
            example = f", but {first_short_row[:60]!r}" if first_short_row else ""
            raise InputError(f"{self._path}: expected rows of {width} values{example}")
        median_width = int(np.median(row_widths))
        if median_width > width:
            raise InputError(
                f"{self._path}: the header names {width} columns, but rows have {median_width}"
            )
        # As NaN, such cells would take every negative value, and no positive one, out of the log.
        if len(accounting_cells) > _MAX_ACCOUNTING_SHARE * len(row_widths):
            line_number = min(accounting_cells)
            raise InputError(
                f"{self._path}, line {line_number}: {accounting_cells[line_number][:40]!r} is not "
                "a number. Save negative numbers with a minus sign in front"
            )
        is_intact = np.asarray(row_widths) == width
        table = np.frombuffer(values).reshape(-1, 1 + len(other_columns))
        return Columns(table[is_intact], damaged_rows=short_rows + int(np.sum(~is_intact)))

    def _data_lines(self, header: Header) -> Iterator[tuple[int, str]]:
        """Yield the number and text of each line below the header that is not a comment."""
        for line_number, line in csv_syntax.content_lines(self._text):
            if line_number <= header.line_number:
                continue
            if len(line) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{self._path}: a line is past the limit of {MAX_LINE_LENGTH:,} characters"
                )
            if not csv_syntax.is_comment(line):
                yield line_number, line
