from .. import command_line
from ..errors import run_command


def main() -> int:
    arguments = command_line.parser("train.quadruped", "Train the quadruped's policy.").parse_args()
    return command_line.run_built_in("quadruped", arguments)


if __name__ == "__main__":
    run_command(main)
