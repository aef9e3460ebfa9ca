"""`python -m train.traffic`: train the policy that sets the gates of a traffic network."""

from pathlib import Path

from .. import command_line
from ..errors import run_command
from . import network_file


def main() -> int:
    parser = command_line.parser("train.traffic", "Train the gates of a traffic network.")
    parser.add_argument("--network", type=Path, metavar="FILE.toml", help="default: the paper's")
    arguments = parser.parse_args()
    options = {"network": network_file.read(arguments.network)} if arguments.network else {}
    return command_line.run_built_in("traffic", arguments, **options)


if __name__ == "__main__":
    run_command(main)
