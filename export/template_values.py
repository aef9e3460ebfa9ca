"""What the writers of a bundle's source files share: the templates, and values as C text."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from train.lowering.codegen.c_syntax import float_array, float_literal, initialiser
from train.table import Table

TEMPLATES = Path(__file__).with_name("templates")

# The two kinds of array that a generated function takes or returns.
PER_SAMPLE = True  # has a value for each sample
SHARED = False  # has one value for all the samples


def float_list(values: Iterable[float]) -> str:
    """The values as C literals, with commas between them."""
    return initialiser(map(float_literal, values))


def _escape_for_comment(text: str) -> str:
    """Escape any character that could end a C comment, join lines or form a trigraph."""
    return re.sub(r"[^\w .,^()+/-]", lambda match: f"<U+{ord(match[0]):04X}>", text)


def numbered_lines(heading: str, labels: Sequence[str]) -> list[str]:
    lines = [f" * {heading}:"]
    for index, label in enumerate(labels):
        lines.append(f" * {index:5}  {_escape_for_comment(label)}")
    return lines


def table_values(tables: Sequence[Table]) -> dict[str, object]:
    """What the tables that can be replaced hold at first.

    The arrays of tables end in a spare entry, since C has no empty arrays.
    """
    cell_arrays = []
    initialisers = []  # of `smp_table`: its cells, the index of the last one, and its axes
    for index, table in enumerate(tables):
        name = f"initial_cells_{index}"
        last_cell = float_literal(len(table.cells) - 1)
        axes = float_list(table.axes.flatten().tolist())
        cell_arrays.append(float_array(name, table.cells.tolist()))
        initialisers.append(f"{{{name}, {last_cell}, {{{axes}}}}}")
    initialisers.append("{0, 0.0f, {0.0f}}")
    axis_counts = [len(table.shape) for table in tables]
    return {
        "tables": len(tables),
        "table_cells": "".join(cell_arrays),
        "initial_tables": ",\n    ".join(initialisers),
        "table_axes": initialiser([*axis_counts, 0]),
    }
