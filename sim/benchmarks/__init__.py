"""Every measurement in the manual. `python -m sim.benchmarks` lists them."""
