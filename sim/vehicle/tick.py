"""Another name for `python -m sim.benchmarks tick`."""

from runpy import run_module

if __name__ == "__main__":
    run_module("sim.benchmarks.tick_time", run_name="__main__", alter_sys=True)
