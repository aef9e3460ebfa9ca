"""`python -m runtime`: check, time or build a bundle's backends on this machine."""

import argparse
import json

from .bundle import Bundle
from .commands import bench_command, build_command, check_command
from .errors import run_command
from .version import versioned_parser

_COMMANDS = {"check": check_command, "bench": bench_command, "build": build_command}


def _parser() -> argparse.ArgumentParser:
    parser = versioned_parser(prog="python -m runtime")
    subparsers = parser.add_subparsers(required=True, dest="command")
    for name, command in _COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.HELP, description=command.HELP)
        subparser.add_argument("bundle")
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_arguments(subparser)
    return parser


def main() -> int:
    """Run the subcommand on the command line, print its output and return the exit status."""
    arguments = _parser().parse_args()
    command = _COMMANDS[arguments.command]
    output = command.run(Bundle(arguments.bundle), arguments)
    if arguments.json:
        print(json.dumps(output.report))
    else:
        print("\n".join(output.lines))
    return 0 if output.report["ok"] else 1


if __name__ == "__main__":
    run_command(main)
