"""Load a `Problem` from a file that the user names on the command line."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import torch

from .errors import TrainError
from .lowering.trace import user_line
from .problem import Problem


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn an error in the user's code into one message with their line."""
    try:
        yield
    except TrainError:
        raise
    except SyntaxError as error:
        raise TrainError(f"{error.filename}, line {error.lineno}: {error.msg}") from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        package = str(Path(__file__).parent)
        own = [f for f in frames if not f.filename.startswith((package, "<"))]
        line = user_line(own)
        where = "" if line == "an unknown line" else f" at {line}"
        raise TrainError(f"{what} failed{where}: {type(error).__name__}: {error}") from None


def load_problem(name: str) -> Problem:
    """From `FILE.py:Class`. The class may be left out where the file has only one."""
    file, _, wanted = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    path = Path(file).expanduser()
    spec = spec_from_file_location("step_mppi_user_problem", path.absolute())
    if spec is None or spec.loader is None:
        raise TrainError(f"give the problem as FILE.py:Class, not {name!r}")
    if not path.is_file():
        raise TrainError(f"{path}: no such file")
    module = sys.modules[spec.name] = module_from_spec(spec)
    sys.path.append(str(path.absolute().parent))  # for the modules beside it
    with blaming(f"importing {path}"):
        spec.loader.exec_module(module)
    kinds = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Problem)
    }
    own = [key for key, value in kinds.items() if value.__module__ == spec.name]
    wanted = wanted or (own[0] if len(own) == 1 else "")
    if wanted not in kinds:
        found = ", ".join(own) or "none"
        raise TrainError(
            f"{path} has no Problem named {wanted!r}. Its subclasses of Problem: {found}"
        )
    # Seeded, so that a module made with random weights is the same one at training and at export.
    with blaming(f"{wanted}()"), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return kinds[wanted]()
