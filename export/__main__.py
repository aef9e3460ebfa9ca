"""`python -m export`: write a bundle from a checkpoint, and say what is left to do."""

import argparse
from pathlib import Path

from runtime import BackendError, InputError
from runtime.backends.gpu import device, engine
from runtime.bundle import Bundle
from runtime.version import versioned_parser
from train.errors import run_command

from . import footprint, target

DEFAULT_RUN = Path("runs/vehicle")


def _build_engine(folder: Path) -> str:
    """Build the TensorRT engine if this machine is the target. Returns a message for the user.

    An engine runs only where it was built, so one that is built anywhere else is of no use.
    """
    bundle = Bundle(folder)
    advice = f"Copy the bundle, then on the device: python -m runtime build {folder.name}"
    try:
        if engine.mismatches(bundle):
            return f"This machine is not the target. {advice}"
        with device.as_backend_error("building the engine"):
            _, _, engine_file = engine.load(bundle)
        return f"Built the engine {engine_file}"
    except BackendError as error:
        cause = error if error.broken else "this machine lacks TensorRT, CuPy or a GPU"
        return f"No engine was built: {cause}. {advice}"


def _parse_arguments() -> argparse.Namespace:
    parser = versioned_parser(prog="python -m export", description="Write a bundle.")
    parser.add_argument(
        "checkpoint",
        nargs="?",
        help="a run folder or pretrained:NAME (default: runs/vehicle, else pretrained:vehicle)",
    )
    parser.add_argument("--target", default="cpu", help="a target's name, or a TOML file")
    parser.add_argument("--out", type=Path, help="default: bundles/NAME-TARGET")
    parser.add_argument("--problem", metavar="FILE.py:Class", help="for a run of your own system")
    parser.add_argument("--name", help="of the C symbols, smp_NAME_step (default: the problem's)")
    return parser.parse_args()


def main() -> int:
    arguments = _parse_arguments()
    machine = target.load(arguments.target)

    # These load torch, which `--help` and a mistyped target should not have to wait for.
    from train import checkpoint
    from train.problem_file import load_problem

    from . import instructions
    from .writer import export

    default_source = DEFAULT_RUN if DEFAULT_RUN.exists() else "pretrained:vehicle"
    source = arguments.checkpoint or default_source
    problem = load_problem(arguments.problem) if arguments.problem else None
    step = checkpoint.load(source, problem)

    print(f"Exporting {source} for {machine.name}", flush=True)
    out = arguments.out or Path("bundles", f"{step.problem.name}-{machine.name}")
    errors = export(step, machine, out, arguments.name)
    for backend, error in errors.items():
        print(f"  {backend} equals torch within {error:.1e} of each control's range")
    print(f"Wrote {out}")

    if machine.bare_metal:
        bundle = Bundle(out)
        print(*footprint.describe(bundle), *instructions.describe(bundle.manifest), sep="\n")
    if "tensorrt" in machine.backends:
        print(_build_engine(out))
    return 0


if __name__ == "__main__":
    run_command(main, InputError, BackendError)
