from . import command_line
from .errors import run_command


def main() -> int:
    parser = command_line.parser("train", "Train a policy for your own system.")
    parser.add_argument("problem", metavar="FILE.py:Class")
    arguments = parser.parse_args()
    from .problem_file import load_problem

    return command_line.run(load_problem(arguments.problem), arguments)


if __name__ == "__main__":
    run_command(main)
