"""Load a `Problem` from a file that the user names on the command line."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from .errors import TrainError
from .lowering.user_frames import user_line
from .problem import Problem, seeded

_MODULE_NAME = "step_mppi_user_problem"  # under which the user's file is imported


@contextmanager
def user_code_errors(what: str) -> Iterator[None]:
    """Turn an exception in the user's code into a `TrainError` that quotes their line.

    `what` names the code that the block runs, as in "sample() failed at FILE, line 12: ...".
    """
    try:
        yield
    except TrainError:
        raise
    except SyntaxError as error:
        raise TrainError(f"{error.filename}, line {error.lineno}: {error.msg}") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        # Frames with no file, such as the import system's, have names like "<frozen importlib>".
        not_the_users = (str(Path(__file__).parent), "<")
        user_frames = [frame for frame in frames if not frame.filename.startswith(not_the_users)]
        line = user_line(user_frames)
        where = "" if line == "an unknown line" else f" at {line}"
        raise TrainError(f"{what} failed{where}: {type(error).__name__}: {error}") from None


def _import_file(path: Path, argument: str) -> ModuleType:
    """Run the file as a module. `argument` is what the user typed, for the error message."""
    spec = spec_from_file_location(_MODULE_NAME, path.absolute())
    if spec is None or spec.loader is None:
        raise TrainError(f"give the problem as FILE.py:Class, not {argument!r}")
    if not path.is_file():
        raise TrainError(f"{path}: no such file")
    module = module_from_spec(spec)
    sys.modules[_MODULE_NAME] = module
    sys.path.append(str(path.absolute().parent))  # so that it can import the modules beside it
    with user_code_errors(f"importing {path}"):
        spec.loader.exec_module(module)
    return module


def load_problem(name: str) -> Problem:
    """Construct the problem `FILE.py:Class`. The class may be left out if the file has only one."""
    if name.endswith(".py"):
        file = name
        class_name = ""
    else:
        file, _, class_name = name.rpartition(":")
    path = Path(file).expanduser()
    module = _import_file(path, name)

    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Problem)
    }
    defined_in_file = [key for key, value in classes.items() if value.__module__ == _MODULE_NAME]
    if not class_name and len(defined_in_file) == 1:
        class_name = defined_in_file[0]
    if class_name not in classes:
        choices = ", ".join(defined_in_file) or "none"
        raise TrainError(
            f"{path} has no Problem named {class_name!r}. Its subclasses of Problem: {choices}"
        )
    # Seeded, so that a module made with random weights is the same one at training and at export.
    with user_code_errors(f"{class_name}()"), seeded(0):
        return classes[class_name]()
