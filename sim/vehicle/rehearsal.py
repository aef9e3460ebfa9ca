"""`python -m sim.vehicle.rehearsal` now runs `python -m sim.benchmarks faults`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("faults", sys.argv[1:])
