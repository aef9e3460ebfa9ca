"""`python -m sim.everyday` now runs `python -m sim.benchmarks examples`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("examples", sys.argv[1:])
