"""Errors that the user can put right, and how a command reports them."""

import sys
from collections.abc import Callable
from typing import NoReturn

INTERRUPTED_STATUS = 130  # what a shell reports for Ctrl-C: 128 + SIGINT


class TrainError(ValueError):
    """A problem, setting or checkpoint cannot be used. The message names the cause."""


def run_command(main: Callable[[], int | None], *also: type[Exception]) -> NoReturn:
    """Run a command's `main`, and exit with the status that it returns.

    A `TrainError`, an `OSError`, a missing package or an exception of a type in `also` ends the
    command with one message. Anything else is a bug, and keeps its traceback.
    """
    expected: tuple[type[Exception], ...] = (TrainError, OSError, *also)
    try:
        sys.exit(main())
    except ModuleNotFoundError as error:
        sys.exit(
            f"error: {error.name} is not installed. Add the extras: "
            "pip install '.[train,onnxruntime]' in the project's folder"
        )
    except expected as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED_STATUS)
