"""Read drives from what teams have: drive logs, ROS bags and CSV files."""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from runtime.errors import InputError
from runtime.vehicle import drive_log

from ..recording import Recording
from . import bags, csv_logs, driver_logs
from .signal_selection import ROLES, Choices, Source, assemble, missing

__all__ = ["add_options", "read"]

MAX_FILES = 200
_IN_FOLDERS = (".csv", ".tsv", ".drive", *bags.SUFFIXES)


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "topics and columns",
        "Only for where the right ones are not found. NAME is a topic, a column, or FILE:COLUMN.",
    )
    for flag, text in {
        "--pose": "a topic, tf:PARENT:CHILD, a CSV file, or three columns as X,Y,YAW",
        "--speed": "the measured speed; 'none' takes it from the poses",
        "--command-speed": "the speed that the motor was told",
        "--command-steering": "the angle that the servo was told",
        "--time": "the column of stamps in CSV files",
    }.items():
        group.add_argument(flag, metavar="NAME", help=text)


def _files(paths: Sequence[Path]) -> dict[Path, bool]:
    """Each log once, and whether the user named it rather than its folder."""
    found: dict[Path, tuple[Path, bool]] = {}
    for given in paths:
        path = Path(given).expanduser()
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if path.name == "metadata.yaml":
            path = path.parent
        if not path.is_dir() or bags.is_bag(path):
            found[path.resolve()] = path, True
            continue
        inside = [
            entry
            for entry in sorted(path.iterdir())
            if not entry.name.startswith(".")
            and (bags.is_bag(entry) or (entry.is_file() and entry.suffix.lower() in _IN_FOLDERS))
        ]
        if not inside:
            raise InputError(f"{path} holds no log ({', '.join(_IN_FOLDERS)})")
        for entry in inside:
            found.setdefault(entry.resolve(), (entry, False))
    if not 0 < len(found) <= MAX_FILES:
        raise InputError(f"give from 1 to {MAX_FILES} logs, not {len(found)}")
    return dict(found.values())


def _is_drive(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix == ".drive" or file.read(len(drive_log.MAGIC)) == drive_log.MAGIC


def _groups(offers: dict[Path, list[Source]]) -> list[list[Path]]:
    """A complete file is a drive. The others complete each other, folder by folder if they can."""
    groups = [[path] for path, sources in offers.items() if not missing(sources)]
    folders: dict[Path, list[Path]] = {}
    for path, sources in offers.items():
        if missing(sources):
            folders.setdefault(path.parent, []).append(path)
    rest: list[Path] = []
    for paths in folders.values():
        if missing([source for path in paths for source in offers[path]]):
            rest += paths
        else:
            groups.append(paths)
    only_speed = all(source.role == "speed" for path in rest for source in offers[path])
    if len(groups) == 1 and only_speed:
        return [groups[0] + rest]
    return groups + [rest] * bool(rest)


def read(paths: Sequence[Path], arguments: argparse.Namespace | None = None) -> list[Recording]:
    """One recording for each drive, with time counted from its first pose."""
    choices: Choices = {key: getattr(arguments, key, None) for key in (*ROLES, "time")}
    files = _files(paths)
    recordings = []
    skipped = []
    offers: dict[Path, list[Source]] = {}
    with ExitStack() as stack:
        for path, named in files.items():
            try:
                if bags.is_bag(path):
                    offers[path] = bags.sources(path, choices, stack)
                elif _is_drive(path):
                    recordings.append(driver_logs.read(path, choices))
                else:
                    offers[path] = csv_logs.sources(path, choices)
            except csv_logs.NotALog as error:
                if named or len(files) == 1:
                    raise
                skipped.append(f"Left out {error}")
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror or error}") from None
        for group in _groups(offers):
            name = " + ".join(map(str, group))
            if len(group) > 1 and len({path.parent for path in group}) == 1:
                name = f"{group[0].parent} ({', '.join(path.name for path in group)})"
            recordings.append(assemble(name, [s for path in group for s in offers[path]], choices))
    if not recordings:
        raise InputError(f"found no log. {skipped[0]}")
    recordings[0].notes.extend(skipped)
    return recordings
