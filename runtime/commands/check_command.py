"""`python -m runtime check`: compare each backend with torch's answers, and list the versions."""

import argparse
from dataclasses import asdict

from .. import backends
from ..bundle import Bundle
from ..diagnostics import versions
from ..diagnostics.feedback_check import check_feedback
from ..diagnostics.parity import check_backend
from . import LABEL_WIDTH, CommandOutput

HELP = "prove each backend against the recorded vectors"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", action="append", choices=backends.NAMES, help="default: all")


def run(bundle: Bundle, arguments: argparse.Namespace) -> CommandOutput:
    """Check the backends. The command succeeds if at least one passes and none fails.

    A backend that is unavailable on this machine counts as a failure only if the user named it.
    If the problem declares feedback, the loop's C is checked too, wherever it can be compiled.
    """
    names = arguments.backend or backends.NAMES
    checks = [check_backend(bundle, name) for name in names]
    outcomes = {check.outcome for check in checks}
    if not arguments.backend:
        outcomes.discard("unavailable")

    loop = check_feedback(bundle)
    if loop and loop.outcome == "failed":
        outcomes.add("failed")

    shown = [*checks, loop] if loop else checks
    lines = [f"{check.backend:{LABEL_WIDTH}} {check.outcome:12} {check.detail}" for check in shown]
    unavailable = {check.backend for check in checks if check.outcome == "unavailable"}
    first_choice = bundle.manifest["target"]["backends"][0]
    if first_choice in unavailable:
        lines.append(f"Note: the target's first choice, {first_choice}, was not checked.")

    installed = versions.collect()
    lines.append("")
    lines += [f"{name:{LABEL_WIDTH}} {version}" for name, version in installed.items()]

    report = {
        "ok": outcomes == {"passed"},
        "backends": {check.backend: asdict(check) for check in checks},
        "feedback": asdict(loop) if loop else None,
        "versions": installed,
    }
    return CommandOutput(report, lines)
