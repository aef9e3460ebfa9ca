"""`python -m sim.raceline.benchmark` now runs `python -m sim.benchmarks lap-time`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("lap-time", sys.argv[1:])
