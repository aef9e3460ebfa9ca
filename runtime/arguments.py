"""Types for command-line arguments."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .backends.native.lookahead import MAX_STEPS

Number = TypeVar("Number", int, float)


def between(low: Number, high: Number) -> Callable[[str], Number]:
    """A number within these bounds: a whole one if they are."""

    def parse(text: str) -> Number:
        try:
            if low <= (value := type(low)(text)) <= high and math.isfinite(value):
                return value
        except ValueError:
            pass
        kind = "a whole number" if isinstance(low, int) else "a number"
        raise argparse.ArgumentTypeError(f"must be {kind} from {low:g} to {high:g}, not {text!r}")

    return parse


def add_lookahead(parser: argparse.ArgumentParser) -> None:
    """Its value is for `Controller.load`: False, True or a number of steps."""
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
    """One that exists, or can be made."""
    for path in (Path(text), *Path(text).parents):
        if path.is_file():
            raise argparse.ArgumentTypeError(f"{path} is a file, not a folder")
    return Path(text)


def new_file(text: str) -> Path:
    if not Path(text).parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {Path(text).parent}")
    return Path(text)
