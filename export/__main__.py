import argparse
from pathlib import Path

from runtime import BackendError, InputError
from runtime.backends.gpu import device, engine
from runtime.bundle import Bundle
from train.errors import run_command

from . import footprint, target

DEFAULT_RUN = Path("runs/vehicle")


def _build_engine(folder: Path) -> str:
    """An engine runs only where it was built, so one is of use only on the target itself."""
    bundle = Bundle(folder)
    later = "Copy the bundle, then on the device: python -m runtime build"
    try:
        if engine.mismatches(bundle):
            return f"This machine is not the target. {later} {folder.name}"
        with device.explained("building the engine"):
            return f"Built the engine {engine.load(bundle)[2]}"
    except BackendError as error:
        cause = error if error.broken else "this machine lacks TensorRT, CuPy or a GPU"
        return f"No engine was built: {cause}. {later} {folder.name}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m export", description="Write a bundle.")
    parser.add_argument(
        "checkpoint",
        nargs="?",
        help="a run folder or pretrained:NAME (default: runs/vehicle, else pretrained:vehicle)",
    )
    parser.add_argument("--target", default="cpu", help="a target's name, or a TOML file")
    parser.add_argument("--out", type=Path, help="default: bundles/NAME-TARGET")
    parser.add_argument("--problem", metavar="FILE.py:Class", help="for a run of your own system")
    parser.add_argument("--name", help="of the C symbols, smp_NAME_step (default: the problem's)")
    arguments = parser.parse_args()
    chosen = target.load(arguments.target)

    from train import checkpoint
    from train.problem_file import load_problem

    from .writer import export

    source = arguments.checkpoint or (DEFAULT_RUN if DEFAULT_RUN.exists() else "pretrained:vehicle")
    step = checkpoint.load(source, load_problem(arguments.problem) if arguments.problem else None)
    print(f"Exporting {source} for {chosen.name}", flush=True)
    out = arguments.out or Path("bundles", f"{step.problem.name}-{chosen.name}")
    for backend, error in export(step, chosen, out, arguments.name).items():
        print(f"  {backend} equals torch within {error:.1e} of each control's range")
    print(f"Wrote {out}")
    if chosen.bare_metal:
        print("\n".join(footprint.describe(Bundle(out))))
    if "tensorrt" in chosen.backends:
        print(_build_engine(out))
    return 0


if __name__ == "__main__":
    run_command(main, InputError, BackendError)
