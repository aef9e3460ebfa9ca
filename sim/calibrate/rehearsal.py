"""`python -m sim.calibrate.rehearsal` now runs `python -m sim.benchmarks calibration`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("calibration", sys.argv[1:])
