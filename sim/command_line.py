"""What the simulators' commands share: common options, finding a bundle, and printing results.

A bundle is the folder that `python -m export` writes, from which a controller is loaded.
"""

import argparse
import json
import logging
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from runtime import Controller
from runtime.arguments import add_lookahead, between, output_folder
from runtime.backends import NAMES, cache
from runtime.bundle import Bundle, digest
from runtime.version import versioned_parser

# Files with these suffixes decide what an export writes.
SOURCE_SUFFIXES = (".py", ".c", ".h", ".cu")


def make_parser(name: str, description: str) -> argparse.ArgumentParser:
    """Return a parser for `python -m sim.<name>`, with a bundle and the common options."""
    command = versioned_parser(prog=f"python -m sim.{name}", description=description)
    command.add_argument(
        "bundle",
        nargs="?",
        help=f"default: bundles/{name}-cpu if it exists, else the shipped policy",
    )
    add_common(command, name)
    return command


def add_common(command: argparse.ArgumentParser, name: str) -> None:
    """Add --backend, --seed and --lookahead, and the options of `add_output`."""
    command.add_argument("--backend", choices=["auto", *NAMES], default="auto")
    command.add_argument("--seed", type=between(0, 2**31), default=0)
    add_lookahead(command)
    add_output(command, name)


def add_output(command: argparse.ArgumentParser, name: str) -> None:
    """Add --out, which defaults to reports/<name>, and --json."""
    command.add_argument(
        "--out", type=output_folder, default=Path("reports", name), help="for the pictures"
    )
    command.add_argument("--json", action="store_true", help="print one JSON object")


def print_progress(text: str) -> None:
    """Print a progress message to stderr, which leaves stdout to the result."""
    print(text, file=sys.stderr, flush=True)


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Silence logged warnings, for a measurement that expects them."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def cached_bundle(source: str | Path) -> Path:
    """Return the folder of a CPU bundle of a checkpoint, such as "pretrained:vehicle".

    The bundle is cached. It is exported again when the weights or the exporting code change.
    """
    # These load torch, which a command that is handed a bundle does not need.
    import export
    import train
    from export import target, writer
    from runtime.vehicle.driver.estimation import car_model
    from train import checkpoint

    files = [checkpoint.locate(source) / checkpoint.BEST]
    for package in (export, train):
        paths = Path(package.__path__[0]).rglob("*")
        files += sorted(path for path in paths if path.suffix in SOURCE_SUFFIXES)
    files.append(Path(car_model.__file__))  # from which the car's filter is generated
    key = digest(b"".join(path.read_bytes() for path in files if path.exists()))
    folder = cache.folder() / f"bundle-{key[:16]}"
    if not folder.exists():
        writer.export(checkpoint.load(source), target.load("cpu"), folder)
    return folder


def bundle_for(name: str, path: str | None) -> Bundle:
    """Open the bundle at `path`, and check that it is for the system called `name`.

    With no path, use bundles/<name>-cpu if it exists, and otherwise the shipped policy.
    """
    folder = Path(path or f"bundles/{name}-cpu")
    if path is None:
        if folder.exists():
            print_progress(f"Using {folder}")
        else:
            print_progress(f"Using pretrained:{name}")
            folder = cached_bundle(f"pretrained:{name}")
    bundle = Bundle(folder)
    bundle.require(name)
    return bundle


def controller_for(bundle: Bundle, arguments: argparse.Namespace) -> Controller:
    """Load the bundle's controller as the options of `add_common` ask."""
    return Controller.load(
        bundle.folder, arguments.backend, arguments.seed, lookahead=arguments.lookahead
    )


def print_result(
    arguments: argparse.Namespace, report: Mapping[str, Any], lines: Iterable[str]
) -> None:
    """Print a command's result: `report` as JSON under --json, and otherwise the `lines`."""
    if arguments.json:
        print(json.dumps(report, allow_nan=False))
    else:
        print("\n".join(lines))
