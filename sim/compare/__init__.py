"""Keeps the earlier names of `python -m sim.benchmarks compare` and `training` working."""
