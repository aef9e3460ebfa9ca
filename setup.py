"""Refuse a setuptools that is too old to read pyproject.toml, which describes the package.

The system pip of Ubuntu 22.04 (22.0.2, as on JetPack 6) builds with the system's setuptools 59,
whatever pyproject.toml asks for. That would install an empty package named UNKNOWN, and report
success.
"""

import sys

import setuptools

FIRST_TO_READ_PYPROJECT = 61  # major version of setuptools

if int(setuptools.__version__.split(".")[0]) < FIRST_TO_READ_PYPROJECT:
    sys.exit(
        f"error: step-mppi cannot be built with setuptools {setuptools.__version__}, which this "
        "pip has chosen. Run `python3 -m pip install --upgrade pip`, and install again (without "
        "--no-build-isolation)."
    )

setuptools.setup()
