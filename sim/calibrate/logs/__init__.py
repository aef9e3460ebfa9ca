"""Read drives from the files that teams have: our own drive logs, ROS bags and CSV files.

A bag or CSV file offers `Source`s: topics or columns that could be the pose, the measured speed or
a command. Files that complete each other are grouped, and the best sources of a group become one
`Recording`. A drive log is complete and unambiguous, so it becomes a recording directly.
"""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from runtime.errors import InputError

from ..recording import Recording
from . import bag_storage, bags, csv_logs, driver_logs
from .signal_selection import ROLES, Choices, Source, assemble_recording, is_complete

__all__ = ["add_options", "read"]

MAX_FILES = 200
# Files with these suffixes are taken from a folder.
_LOG_SUFFIXES = (".csv", ".tsv", ".drive", *bag_storage.SUFFIXES)


class _LogFile(NamedTuple):
    path: Path
    named_by_user: bool  # rather than found in a folder


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags with which a user chooses topics and columns."""
    group = parser.add_argument_group(
        "topics and columns",
        "Only for where the right ones are not found. NAME is a topic, a column, or FILE:COLUMN.",
    )
    descriptions = {
        "--pose": "a topic, tf:PARENT:CHILD, a CSV file, or three columns as X,Y,YAW",
        "--speed": "the measured speed; 'none' takes it from the poses",
        "--command-speed": "the speed that the motor was told",
        "--command-steering": "the angle that the servo was told",
        "--time": "the column of stamps in CSV files",
    }
    for flag, description in descriptions.items():
        group.add_argument(flag, metavar="NAME", help=description)


def read(paths: Sequence[Path], arguments: argparse.Namespace | None = None) -> list[Recording]:
    """Return one recording for each drive, with time counted from its first pose.

    Args:
        paths: Log files, or folders of them.
        arguments: The parsed flags of `add_options`.
    """
    choices: Choices = {key: getattr(arguments, key, None) for key in (*ROLES, "time")}
    files = _find_logs(paths)
    recordings = []
    skip_notes = []
    sources_by_file: dict[Path, list[Source]] = {}
    with ExitStack() as open_bags:
        for path, named_by_user in files:
            try:
                if bag_storage.is_bag(path):
                    sources_by_file[path] = bags.find_sources(path, choices, open_bags)
                elif driver_logs.is_drive_log(path):
                    recordings.append(driver_logs.read(path, choices))
                else:
                    sources_by_file[path] = csv_logs.find_sources(path, choices)
            except csv_logs.NotALogError as error:
                if named_by_user or len(files) == 1:
                    raise
                skip_notes.append(f"Left out {error}")
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror or error}") from None
        groups = _group_into_drives(sources_by_file)
        named_paths = {file.path for file in files if file.named_by_user}
        for group in groups:
            sources = _sources_of(group, sources_by_file)
            try:
                recordings.append(assemble_recording(_group_name(group), sources, choices))
            except InputError as error:
                # Incomplete files come last, and do not spoil a folder that has whole drives.
                if is_complete(sources) or not recordings or named_paths.intersection(group):
                    raise
                skip_notes.append(f"Left out {error}.")
    if not recordings:
        raise InputError(f"found no log. {skip_notes[0]}")
    recordings[0].notes.extend(skip_notes)
    return recordings


def _find_logs(paths: Sequence[Path]) -> list[_LogFile]:
    """Expand the folders among `paths`, and return each log once."""
    logs: dict[Path, _LogFile] = {}  # by resolved path
    for argument in paths:
        path = Path(argument).expanduser()
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if path.name == "metadata.yaml":  # It stands for its folder, which is a ROS 2 bag.
            path = path.parent
        if path.is_dir() and not bag_storage.is_bag(path):
            for entry in _logs_in_folder(path):
                logs.setdefault(entry.resolve(), _LogFile(entry, named_by_user=False))
        else:
            logs[path.resolve()] = _LogFile(path, named_by_user=True)
    if not 0 < len(logs) <= MAX_FILES:
        raise InputError(f"give from 1 to {MAX_FILES} logs, not {len(logs)}")
    return list(logs.values())


def _logs_in_folder(folder: Path) -> list[Path]:
    logs = []
    for entry in sorted(folder.iterdir()):
        unpacked = bag_storage.unpacked_name(entry)  # Playing a bag leaves such a copy behind.
        if entry.name.startswith(".") or (unpacked != entry and unpacked.is_file()):
            continue
        is_log_file = entry.is_file() and entry.suffix.lower() in _LOG_SUFFIXES
        if is_log_file or bag_storage.is_bag(entry):
            logs.append(entry)
    if not logs:
        raise InputError(f"{folder} holds no log ({', '.join(_LOG_SUFFIXES)})")
    return logs


def _sources_of(paths: list[Path], sources_by_file: dict[Path, list[Source]]) -> list[Source]:
    return [source for path in paths for source in sources_by_file[path]]


def _group_into_drives(sources_by_file: dict[Path, list[Source]]) -> list[list[Path]]:
    """Return the files of each drive.

    A complete file is a drive by itself. Incomplete files form a drive with the others of their
    folder if that completes them, and all that are then left over form one more.
    """
    groups = []
    incomplete_by_folder: dict[Path, list[Path]] = {}
    for path, sources in sources_by_file.items():
        if is_complete(sources):
            groups.append([path])
        else:
            incomplete_by_folder.setdefault(path.parent, []).append(path)

    leftovers: list[Path] = []
    for paths in incomplete_by_folder.values():
        if is_complete(_sources_of(paths, sources_by_file)):
            groups.append(paths)
        else:
            leftovers += paths
    if not leftovers:
        return groups

    # The measured speed is optional, so a file with nothing else belongs to the only drive.
    only_speeds = all(source.role == "speed" for source in _sources_of(leftovers, sources_by_file))
    if only_speeds and len(groups) == 1:
        return [groups[0] + leftovers]
    return [*groups, leftovers]


def _group_name(paths: list[Path]) -> str:
    """Return what messages call the drive in these files."""
    folders = {path.parent for path in paths}
    if len(paths) > 1 and len(folders) == 1:
        return f"{paths[0].parent} ({', '.join(path.name for path in paths)})"
    return " + ".join(str(path) for path in paths)
