"""Another name for `python -m sim.benchmarks training`."""

from runpy import run_module

if __name__ == "__main__":
    run_module("sim.benchmarks.training_speed", run_name="__main__", alter_sys=True)
