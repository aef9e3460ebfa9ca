"""Another name for `python -m sim.benchmarks passing`."""

from runpy import run_module

if __name__ == "__main__":
    run_module("sim.benchmarks.obstacle_passing", run_name="__main__", alter_sys=True)
