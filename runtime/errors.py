"""The errors that a user can fix, and how a command reports them without a traceback."""

import difflib
import logging
import sys
from collections.abc import Callable, Iterable
from typing import NoReturn

EXIT_INTERRUPTED = 130  # the shell's convention for Ctrl-C: 128 + SIGINT


class InputError(ValueError):
    """A file or an argument cannot be used. The message names the cause."""


class BackendError(RuntimeError):
    """A backend cannot run here. The message names what is missing and how to get it.

    Args:
        message: The cause, and what to do about it.
        broken: True if the backend is installed and failed. False if this machine lacks it.
    """

    def __init__(self, message: str, broken: bool = False) -> None:
        super().__init__(message)
        self.broken = broken


def unknown_name_error(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among the `known` ones, with the closest as a hint.

    `kind` says what the name should have been, such as "parameter" or "backend".
    """
    names = list(known)
    closest = difflib.get_close_matches(str(name), names, n=1)
    hint = f"Did you mean {closest[0]!r}?" if closest else f"Known: {', '.join(names) or 'none'}"
    return InputError(f"unknown {kind} {name!r}. {hint}")


def run_command(main: Callable[[], int], extra: str = "sim") -> NoReturn:
    """Run a command's `main`, and exit with the status that it returns.

    An error that the user can fix ends the process with one message and no traceback. If a module
    is missing, the message says to install `extra`, one of this project's optional dependencies.
    """
    logging.basicConfig(format="%(message)s")
    try:
        status = main()
    except ModuleNotFoundError as error:
        advice = f"pip install '.[{extra}]' in the project's folder"
        sys.exit(f"error: {error.name} is not installed. Add the extra: {advice}")
    except (InputError, BackendError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        status = EXIT_INTERRUPTED
    sys.exit(status)
