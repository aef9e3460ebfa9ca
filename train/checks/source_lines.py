"""Find the lines of a problem's source that a check's message should point at."""

import inspect
import traceback
from pathlib import Path
from types import FunctionType
from typing import Any

from ..lowering.user_frames import user_line

_TRAIN = Path(__file__).parents[1]
# The folders of the built-in systems are not listed, since their lines are a problem's own.
_FRAMEWORK_FOLDERS = {
    _TRAIN,
    _TRAIN / "checks",
    _TRAIN / "evaluation",
    _TRAIN / "lookahead",
    _TRAIN / "optim",
    _TRAIN / "optim" / "compiled",
}


def current_line() -> str:
    """Describe the innermost line of the problem's own code that is running now."""
    stack = traceback.extract_stack()
    frames = [frame for frame in stack if Path(frame.filename).parent not in _FRAMEWORK_FOLDERS]
    return user_line(frames)


def underlying_function(member: Any) -> FunctionType | None:
    """Return the function behind a plain, static or decorated method, and None for other things."""
    if member is None:
        return None
    function = inspect.unwrap(getattr(member, "__func__", member))
    return function if isinstance(function, FunctionType) else None


def definition_prefix(member: Any) -> str:
    """Return "FILE, line N: " for where a method is defined, or "" if `member` is no method."""
    function = underlying_function(member)
    if function is None:
        return ""
    code = function.__code__
    return f"{code.co_filename}, line {code.co_firstlineno}: "
