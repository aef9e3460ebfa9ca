"""Another name for `python -m sim.benchmarks compare`."""
