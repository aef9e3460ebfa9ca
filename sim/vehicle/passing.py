"""`python -m sim.vehicle.passing` now runs `python -m sim.benchmarks passing`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("passing", sys.argv[1:])
