"""The subcommands of `python -m runtime`.

Each module has a one-line `HELP`, an `add_arguments(parser)` that declares its flags, and a
`run(bundle, arguments)` that returns a `CommandOutput`.
"""

from typing import Any, NamedTuple

LABEL_WIDTH = 17  # characters in a table's first column, which holds the longest backend name


class CommandOutput(NamedTuple):
    """A subcommand's result in both of the forms in which it can be printed."""

    report: dict[str, Any]  # for --json. Its entry "ok" decides the exit status
    lines: list[str]  # for people
