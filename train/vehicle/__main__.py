"""`python -m train.vehicle`: train the car's policy."""

from pathlib import Path

from .. import command_line
from ..errors import run_command


def main() -> int:
    parser = command_line.parser("train.vehicle", "Train the car's policy.")
    parser.add_argument("--car", type=Path, metavar="FILE.toml", help="one outside the usual range")
    arguments = parser.parse_args()
    from . import car_file  # it loads torch, which `--help` should not have to wait for

    options = {"car": car_file.read(arguments.car)} if arguments.car else {}
    return command_line.run_built_in("vehicle", arguments, **options)


if __name__ == "__main__":
    run_command(main)
