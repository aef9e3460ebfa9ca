"""Read text and CSV files, however an editor, a logger or a spreadsheet saved them.

- `text` decodes a file, and parses YAML and TOML.
- `csv_syntax` finds the lines, separator, cells, numbers and headers of delimited text.
- `csv_reader` reads a small table, such as a track, in which a damaged row is an error.
- `csv_columns` reads some columns of a long log, from which damaged rows are left out.
"""
