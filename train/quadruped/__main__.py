"""`python -m train.quadruped`: train the quadruped's policy."""

from .. import command_line
from ..errors import run_command


def main() -> int:
    parser = command_line.parser("train.quadruped", "Train the quadruped's policy.")
    return command_line.run_built_in("quadruped", parser.parse_args())


if __name__ == "__main__":
    run_command(main)
