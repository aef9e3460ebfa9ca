"""The project's version. `runtime` has its own copy, since neither package imports the other."""

import argparse
from typing import Any

VERSION = "0.2.0"  # as in pyproject.toml, which a vendored or uninstalled copy cannot read


def versioned_parser(**options: Any) -> argparse.ArgumentParser:
    """Return an `ArgumentParser(**options)` that also answers `--version`."""
    parser = argparse.ArgumentParser(**options)
    parser.add_argument("--version", action="version", version=f"step-mppi {VERSION}")
    return parser
