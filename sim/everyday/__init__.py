"""Another name for `python -m sim.benchmarks examples`."""
