"""What the simulators' command lines share."""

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


def parser(name: str, description: str) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(prog=f"python -m sim.{name}", description=description)
    found.add_argument(
        "bundle",
        nargs="?",
        help=f"default: bundles/{name}-cpu if it exists, else the shipped policy",
    )
    add_common(found, name)
    return found


def add_common(found: argparse.ArgumentParser, name: str) -> None:
    found.add_argument("--backend", choices=["auto", *NAMES], default="auto")
    found.add_argument("--seed", type=between(0, 2**31), default=0)
    add_lookahead(found)
    add_output(found, name)


def add_output(found: argparse.ArgumentParser, name: str) -> None:
    found.add_argument(
        "--out", type=output_folder, default=Path("reports", name), help="for the pictures"
    )
    found.add_argument("--json", action="store_true", help="print one JSON object")


def say(text: str) -> None:
    """Progress goes to stderr, which leaves stdout to the result."""
    print(text, file=sys.stderr, flush=True)


@contextmanager
def quiet() -> Iterator[None]:
    """Without the runtime's warnings, for a measurement that expects them."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def exported(source: str | Path) -> Path:
    """A checkpoint's bundle for the CPU, kept in the cache until the checkpoint or code changes."""
    import export
    import train
    from export import target, writer
    from train import checkpoint

    files = [checkpoint.locate(source) / checkpoint.BEST]
    for package in (export, train):
        found = Path(package.__path__[0]).rglob("*")
        files += sorted(path for path in found if path.suffix in (".py", ".c", ".h", ".cu"))
    key = digest(b"".join(path.read_bytes() for path in files if path.exists()))
    folder = cache.folder() / f"bundle-{key[:16]}"
    if not folder.exists():
        writer.export(checkpoint.load(source), target.load("cpu"), folder)
    return folder


def bundle_for(name: str, given: str | None) -> Bundle:
    folder = Path(given or f"bundles/{name}-cpu")
    if given is None:
        say(f"Using {folder if folder.exists() else f'pretrained:{name}'}")
        folder = folder if folder.exists() else exported(f"pretrained:{name}")
    bundle = Bundle(folder)
    bundle.require(name)
    return bundle


def controller_for(bundle: Bundle, arguments: argparse.Namespace) -> Controller:
    """As the options of `add_common` ask."""
    return Controller.load(
        bundle.folder, arguments.backend, arguments.seed, lookahead=arguments.lookahead
    )


def finish(arguments: argparse.Namespace, report: Mapping[str, Any], lines: Iterable[str]) -> None:
    print(json.dumps(report, allow_nan=False) if arguments.json else "\n".join(lines))
