"""`python -m sim.vehicle.tick` now runs `python -m sim.benchmarks tick`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("tick", sys.argv[1:])
