"""The argparse types and flags that the commands of `runtime`, `export` and `sim` share."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from .backends.native.lookahead import MAX_STEPS

Number = TypeVar("Number", int, float)


def between(low: Number, high: Number) -> Callable[[str], Number]:
    """Return an argparse type for a finite number from `low` to `high`, both included.

    If `low` is an int, the argument must be a whole number.
    """
    number_type = type(low)

    def parse(text: str) -> Number:
        with suppress(ValueError):
            value = number_type(text)
            if low <= value <= high and math.isfinite(value):
                return value
        kind = "a whole number" if isinstance(low, int) else "a number"
        raise argparse.ArgumentTypeError(f"must be {kind} from {low:g} to {high:g}, not {text!r}")

    return parse


def add_lookahead(parser: argparse.ArgumentParser) -> None:
    """Add the flag `--lookahead [STEPS]`, whose value can be passed to `Controller.load`.

    The value is False without the flag, True for the flag alone, and otherwise the steps.
    """
    parser.add_argument(
        "--lookahead",
        type=between(1, MAX_STEPS),
        nargs="?",
        const=True,
        default=False,
        metavar="STEPS",
        help="score each sample by a rollout (default length: the problem's own)",
    )


def output_folder(text: str) -> Path:
    """An argparse type for a folder that exists, or that no file prevents from being made."""
    folder = Path(text)
    for path in (folder, *folder.parents):
        if path.is_file():
            raise argparse.ArgumentTypeError(f"{path} is a file, not a folder")
    return folder


def new_file(text: str) -> Path:
    """An argparse type for a file to be written. Its folder must exist already."""
    path = Path(text)
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path
