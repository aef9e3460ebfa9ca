"""`python -m sim.compare` now runs `python -m sim.benchmarks compare`."""

import sys

from sim.benchmarks.launcher import launch

if __name__ == "__main__":
    launch("compare", sys.argv[1:])
