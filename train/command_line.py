"""The command line that every system's training shares.

Modules that load torch are imported inside the functions. `--help` is then quick, and a missing
torch is reported by `errors.run_command` as one message.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .settings import Settings, merge, read_toml
from .version import versioned_parser

if TYPE_CHECKING:
    from .problem import Problem

_SETTING_FLAGS = ("method", "seed")  # the settings that have a flag of their own


def parser(program: str, description: str) -> argparse.ArgumentParser:
    """Return a parser for `python -m PROGRAM` with the flags that every training takes."""
    result = versioned_parser(prog=f"python -m {program}", description=description)
    result.add_argument("--out", type=Path, help="the run's folder (default: runs/NAME)")
    result.add_argument("--method", choices=["step-mppi", "dpc"], help="default: step-mppi")
    result.add_argument("--config", type=Path, metavar="FILE.toml", help="settings to change")
    result.add_argument("--seed", type=int, help="default: 0")
    result.add_argument("--resume", action="store_true", help="continue the run in --out")
    result.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    result.add_argument("--check", action="store_true", help="check the problem, and do not train")
    return result


def _run_folder(name: str, arguments: argparse.Namespace) -> Path:
    return arguments.out or Path("runs", name)


def run_built_in(name: str, arguments: argparse.Namespace, **options: Any) -> int:
    """Train the built-in problem `name`, whose constructor takes `options`.

    A run that is resumed without options keeps those that it was started with.
    """
    from . import checkpoint

    if arguments.resume and not options:
        description = checkpoint.read_description(_run_folder(name, arguments))
        if description.get("problem") == name:
            options = description.get("options", {})
    problem_class = checkpoint.built_in(name)
    return run(problem_class(**options), arguments)


def settings_for(problem: "Problem", arguments: argparse.Namespace) -> Settings:
    """Merge the settings of the problem, a resumed run, `--config` and the flags. The last win."""
    from . import checkpoint

    sources = [(f"{type(problem).__name__}.settings", problem.settings)]
    if arguments.resume:
        folder = _run_folder(problem.name, arguments)
        description = checkpoint.read_description(folder)
        sources.append((str(folder), checkpoint.stored_settings(description)))
    if arguments.config:
        sources.append((str(arguments.config), read_toml(arguments.config)))
    flags = {name: getattr(arguments, name) for name in _SETTING_FLAGS}
    flags_in_use = {name: value for name, value in flags.items() if value is not None}
    sources.append(("the command line", flags_in_use))
    return merge(*sources)


def run(problem: "Problem", arguments: argparse.Namespace) -> int:
    """Check or train `problem` as the flags of `parser` ask, and return the exit status."""
    from . import checkpoint
    from .checks.integration_check import show_notes
    from .checks.problem_check import check
    from .evaluation.policy_evaluation import print_verdict
    from .optim.trainer import train

    folder = _run_folder(problem.name, arguments)
    settings = settings_for(problem, arguments)
    if arguments.check:
        show_notes()
        check(problem, settings)
        print(f"{problem.name} can be trained and exported")
        return 0
    try:
        best = train(problem, settings, folder, arguments.resume, arguments.device)
    except KeyboardInterrupt:
        print(f"\nStopped. Continue with --resume --out {folder}", file=sys.stderr)
        raise
    print(f"Trained {folder}: best validation cost {best:.4f}, curves in {folder / 'loss.png'}")
    print_verdict(checkpoint.load(folder, problem))
    return 0
