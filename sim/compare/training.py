"""`python -m sim.compare.training` now runs `python -m sim.benchmarks training`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("training", sys.argv[1:])
