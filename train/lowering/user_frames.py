"""Find the user's own line in a stack, so that a message can point at it."""

import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path

import torch

from ..errors import TrainError

_LOWERING = Path(__file__).parent
# A frame whose file name starts with one of these is not the user's.
_LIBRARY_PATHS = (
    str(Path(torch.__file__).parent),
    str(_LOWERING),
    str(_LOWERING.with_name("table.py")),
)


def user_line(frames: Sequence[traceback.FrameSummary]) -> str:
    """Describe the innermost frame that is not torch's, the tracer's or the standard library's."""
    for frame in reversed(frames):
        in_standard_library = str(Path(frame.filename).parent) == sysconfig.get_path("stdlib")
        if not in_standard_library and not frame.filename.startswith(_LIBRARY_PATHS):
            return f"{frame.filename}, line {frame.lineno}: `{frame.line}`"
    return "an unknown line"


def running_user_line() -> str:
    """Describe the line of the user's code that is running now."""
    return user_line(traceback.extract_stack())


def export_error(reason: str) -> TrainError:
    """Return the error which says that the user's running line cannot be exported, and why."""
    return TrainError(f"cannot export {running_user_line()}: {reason}")
