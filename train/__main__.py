"""`python -m train FILE.py:Class` trains a policy for the user's own problem."""

from . import command_line
from .errors import run_command


def main() -> int:
    """Run the command, and return its exit status."""
    parser = command_line.parser("train", "Train a policy for your own system.")
    parser.add_argument("problem", metavar="FILE.py:Class")
    arguments = parser.parse_args()

    # This loads torch, which `--help` should neither need nor wait for.
    from .problem_file import load_problem

    problem = load_problem(arguments.problem)
    return command_line.run(problem, arguments)


if __name__ == "__main__":
    run_command(main)
