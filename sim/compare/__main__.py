"""Another name for `python -m sim.benchmarks compare`."""

from runpy import run_module

if __name__ == "__main__":
    run_module("sim.benchmarks.comparison.command", run_name="__main__", alter_sys=True)
