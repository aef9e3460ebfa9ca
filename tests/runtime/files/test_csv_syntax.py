"""Small tables and long logs accept the same ways of writing a CSV file."""

from pathlib import Path

import pytest

from runtime.files import csv_reader
from runtime.files.csv_columns import ColumnReader

PATH = Path("points.csv")


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1.5,-2.5\n3.5,4.5\n",
        "x;y\n1,5;-2,5\n3,5;4,5\n",
        "x y\n1,5 -2,5\n3,5 4,5\n",
        '"x","y"\n"1,5","-2,5"\n"3,5","4,5"\n',
        "#\tx\ty\n1.5\t\u22122.5\n3.5\t4.5\n",
        "Lap 3\n\n# x, y\n1.5;-2.5 # start\n3.5;4.5\n",
        "```csv\nx,y\n1.5,-2.5\n3.5,4.5\n```\n",
    ],
)
def test_both_readers_find_the_same_header_and_numbers(text):
    expected = [[1.5, -2.5], [3.5, 4.5]]
    table = csv_reader.parse(PATH, text)
    assert table.headings[0] == ["x", "y"]
    assert table.values.tolist() == expected

    reader = ColumnReader(PATH, text, max_rows=10)
    header = reader.find_header(lambda names: len({"x", "y"} & set(names)))
    assert header.names == ["x", "y"]
    assert reader.read(header, 0, [1]).values.tolist() == expected
