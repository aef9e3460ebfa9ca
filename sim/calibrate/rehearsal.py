"""Another name for `python -m sim.benchmarks calibration`."""

from runpy import run_module

if __name__ == "__main__":
    run_module("sim.benchmarks.calibration_accuracy", run_name="__main__", alter_sys=True)
