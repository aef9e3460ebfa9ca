"""Keeps the earlier name of `python -m sim.benchmarks examples` working."""
