"""Another name for `python -m sim.benchmarks faults`."""

from runpy import run_module

if __name__ == "__main__":
    run_module("sim.benchmarks.fault_injection", run_name="__main__", alter_sys=True)
