"""The command line that every system's training shares."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .settings import Settings, merge, read_toml

if TYPE_CHECKING:
    from .problem import Problem


def parser(program: str, description: str) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(prog=f"python -m {program}", description=description)
    found.add_argument("--out", type=Path, help="the run's folder (default: runs/NAME)")
    found.add_argument("--method", choices=["step-mppi", "dpc"], help="default: step-mppi")
    found.add_argument("--config", type=Path, metavar="FILE.toml", help="settings to change")
    found.add_argument("--seed", type=int, help="default: 0")
    found.add_argument("--resume", action="store_true", help="continue the run in --out")
    found.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    found.add_argument("--check", action="store_true", help="check the problem, and do not train")
    return found


def run_built_in(name: str, arguments: argparse.Namespace, **options: Any) -> int:
    """Train a built-in problem. A resumed run keeps the options that it was started with."""
    from . import checkpoint

    if arguments.resume and not options:
        stored = checkpoint.read_description(arguments.out or Path("runs", name))
        options = stored.get("options", {}) if stored.get("problem") == name else {}
    return run(checkpoint.built_in(name)(**options), arguments)


def _folder(problem: "Problem", arguments: argparse.Namespace) -> Path:
    return arguments.out or Path("runs", problem.name)


def settings_for(problem: "Problem", arguments: argparse.Namespace) -> Settings:
    from . import checkpoint

    folder = _folder(problem, arguments)
    sources = [(f"{type(problem).__name__}.settings", problem.settings)]
    if arguments.resume:
        sources.append(
            (str(folder), checkpoint.stored_settings(checkpoint.read_description(folder)))
        )
    if arguments.config:
        sources.append((str(arguments.config), read_toml(arguments.config)))
    flags = {key: getattr(arguments, key) for key in ("method", "seed")}
    sources.append(("the command line", {k: v for k, v in flags.items() if v is not None}))
    return merge(*sources)


def run(problem: "Problem", arguments: argparse.Namespace) -> int:
    from . import checkpoint
    from .checks.problem_check import check
    from .evaluation.policy_evaluation import announce
    from .optim.trainer import train

    folder = _folder(problem, arguments)
    settings = settings_for(problem, arguments)
    if arguments.check:
        check(problem, settings)
        print(f"{problem.name} can be trained and exported")
        return 0
    try:
        best = train(problem, settings, folder, arguments.resume, arguments.device)
    except KeyboardInterrupt:
        print(f"\nStopped. Continue with --resume --out {folder}", file=sys.stderr)
        raise
    print(f"Trained {folder}: best validation cost {best:.4f}, curves in {folder / 'loss.png'}")
    announce(checkpoint.load(folder, problem))
    return 0
