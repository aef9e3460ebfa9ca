"""Another name for `python -m sim.benchmarks examples`."""

from runpy import run_module

if __name__ == "__main__":
    run_module("sim.benchmarks.examples.command", run_name="__main__", alter_sys=True)
