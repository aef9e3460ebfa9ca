"""The one command for all benchmarks, and the earlier commands that forward to it."""

import numpy as np
import pytest
from support import circle, report, run, write_track

from sim.benchmarks.launcher import BENCHMARKS

EARLIER_COMMANDS = {
    "compare": "sim.compare",
    "training": "sim.compare.training",
    "examples": "sim.everyday",
    "faults": "sim.vehicle.rehearsal",
    "passing": "sim.vehicle.passing",
    "tick": "sim.vehicle.tick",
    "calibration": "sim.calibrate.rehearsal",
    "lap-time": "sim.raceline.benchmark",
}


def run_without_torch(*words):
    program = (
        "import runpy, sys; sys.modules['torch'] = None; "
        "runpy.run_module('sim.benchmarks', run_name='__main__')"
    )
    return run("-c", program, *words)


@pytest.mark.parametrize("words", [[], ["--help"]])
def test_the_list_needs_no_torch(words):
    done = run_without_torch(*words)
    assert done.returncode == 0, done.stderr
    lines = [line.split(maxsplit=1) for line in done.stdout.splitlines()]
    for name in EARLIER_COMMANDS:
        assert [name, BENCHMARKS[name].summary] in lines


def test_a_missing_package_is_named():
    done = run_without_torch("training")
    assert done.returncode == 1
    assert "torch is not installed" in done.stderr and "Traceback" not in done.stderr


def test_an_unknown_name_is_refused():
    done = run("-m", "sim.benchmarks", "laptime")
    assert done.returncode == 2
    assert "lap-time" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("name", "earlier"), EARLIER_COMMANDS.items())
def test_both_commands_show_the_same_help(name, earlier):
    new = run("-m", "sim.benchmarks", name, "--help")
    old = run("-m", earlier, "--help")
    assert new.returncode == old.returncode == 0
    assert new.stdout.startswith(f"usage: python -m sim.benchmarks {name}")
    assert old.stdout == new.stdout


@pytest.mark.slow
def test_both_commands_pass_on_their_options_and_can_use_workers(car_bundle, tmp_path):
    rows = np.column_stack([circle(), np.full((200, 2), 1.0)])
    write_track(tmp_path, rows, "x_m,y_m,w_tr_right_m,w_tr_left_m")
    track = tmp_path / "track.csv"
    options = [track, track, "--bundle", car_bundle, "--seeds", 1, "--cases", "blocked"]
    new = report("sim.benchmarks", "passing", *options)
    assert new.keys() == {"free", "blocked"}
    assert new["free"]["passed"] == 2
    assert report("sim.vehicle.passing", *options) == new
