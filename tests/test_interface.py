"""What has been released keeps working. Add to these lists, and never take from them."""

import inspect
import re
import runpy
import sys
from importlib import import_module
from importlib.util import find_spec

import pytest
from support import ROOT

from runtime.vehicle.ros.node_parameters import PARAMETERS

NAMES = {
    "runtime": "BackendError Controller FeedbackLoop InputError Result Status",
    "runtime.controller": "Controller Result",
    "runtime.errors": "BackendError InputError",
    "runtime.status": "Status",
    "runtime.vehicle": "Car Command Driver Lidar Track",
    "runtime.vehicle.car": "Car",
    "runtime.vehicle.driver": "Command Driver",
    "runtime.vehicle.track": "Track",
    "runtime.quadruped": "Sensed Walker",
    "train": "Feedback FixedStep Integrator Lookahead Problem Robot Scenario Sensor Table "
    "Variable fit violation",
    "export": "write",
    "sim": "evaluate",
}
FLAGS = {
    "export": "--target --out --problem --name",
    "runtime build": "--json --backend --force",
    "runtime check": "--json --backend",
    "runtime bench": "--json --backend --rate --seconds --track --samples --lookahead --save "
    "--baseline --margin",
    "runtime.vehicle": "--borders --columns --car --json",
    "sim": "--problem --episodes --steps --backend --seed --lookahead --out --json",
    "sim.compare": "--quick --shipped --seeds --runs --no-peers --track --search --out --json",
    "sim.compare.training": "--json",
    "sim.calibrate": "--car --out --force --report --bundle --degrees --json --pose --speed "
    "--command-speed --command-steering --time",
    "sim.calibrate.rehearsal": "--cars",
    "sim.raceline": "--out --centreline --car --clearance --speed --grip --direction --speck "
    "--force --json",
    "sim.raceline.benchmark": "--bundle --json",
    "sim.vehicle.passing": "--bundle --seeds --cases --json",
    "sim.vehicle.rehearsal": "--car --seeds --sweep --json",
    "sim.vehicle.tick": "--json",
    "sim.everyday": "--seeds --episodes --examples --runs --json",
    "sim.quadruped": "--backend --seed --lookahead --out --json --goals --episodes --push "
    "--payload --friction --yaw --video",
    "sim.replay": "--backend --out --json",
    "sim.traffic": "--backend --seed --lookahead --out --json --episodes",
    "sim.vehicle": "--backend --seed --lookahead --out --json --track --borders --columns --speed "
    "--car --sim --model --log --laps --rate --delay --assumed-delay --friction "
    "--noise --animate --boxes --box --opponent --opponent-ahead --lidar --held "
    "--by-hand --hand-speed --hand-offset --wheel-spin --fault-start --speed-factor "
    "--motor-factor --steering-lag --steering-gain --steering-trim --pose-rate",
    "train": "--out --method --config --seed --resume --device --check",
    "train.quadruped": "--out --method --config --seed --resume --device --check",
    "train.traffic": "--out --method --config --seed --resume --device --check --network",
    "train.vehicle": "--out --method --config --seed --resume --device --check --car",
}
NODE = "runtime.vehicle.ros_node"
NODE_PARAMETERS = (
    "bundle track borders columns car speed delay rate backend log_folder odom_topic drive_topic "
    "frame pose_topic pose_type base_frame speed_topic applied_topic lookahead scan_topic "
    "scan_mount deadline"
)
ARGUMENTS = {
    "runtime:Controller.load": "bundle backend seed",
    "runtime:Controller.tune": "self parameters bounds temperature",
    "runtime:Controller.set_table": "self name values origin spacing",
    "runtime:Controller.predict": "self state control reference dt",
    "runtime:FeedbackLoop": "controller sensors delay estimate setpoints period",
    "runtime:FeedbackLoop.step": "self measurement reference applied",
    "train:Feedback": "sensors delay estimate setpoints",
    "train:Integrator": "method substeps stages",
    "train:Sensor": "function noise is_angle",
    "runtime.vehicle:Driver": "controller track period delay",
    "runtime.vehicle:Driver.step": "self x y yaw speed yaw_rate steering_angle slip_angle",
    "runtime.vehicle:Track.load": "path borders speed columns",
    "runtime.vehicle:Command": "speed steering_angle acceleration steering_rate status",
    "train:Variable": "name unit low high default trained",
    "train:Table": "values origin spacing changes",
    "train:Scenario": "state reference parameters world",
}


@pytest.mark.parametrize("module", NAMES)
def test_names(module):
    assert set(NAMES[module].split()) <= {*dir(found := import_module(module))} | {
        name for name in getattr(found, "__all__", ()) if getattr(found, name)
    }


def printed_by(command, flag, monkeypatch, capsys):
    """Run in this process, which has already paid for importing torch."""
    module, *words = command.split()
    monkeypatch.setattr(sys, "argv", [module, *words, flag])
    monkeypatch.setenv("COLUMNS", "1000")  # so that no flag is wrapped at a hyphen
    monkeypatch.delitem(sys.modules, f"{module}.__main__", raising=False)
    with pytest.raises(SystemExit) as stop:
        runpy.run_module(module, run_name="__main__")
    assert not stop.value.code
    return capsys.readouterr().out


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, monkeypatch, capsys):
    usage = printed_by(command, "--help", monkeypatch, capsys).split("\n\n")[0]
    assert set(FLAGS[command].split()) <= set(re.findall(r"--[a-z-]+", usage))


@pytest.mark.parametrize(
    "command", [*{command.split()[0]: None for command in FLAGS}, "sim.benchmarks", NODE]
)
def test_each_command_gives_the_version(command, monkeypatch, capsys):
    version = re.search(r'^version = "(.*)"', (ROOT / "pyproject.toml").read_text(), re.M)[1]
    assert printed_by(command, "--version", monkeypatch, capsys) == f"step-mppi {version}\n"


def test_the_ros_node_and_its_parameters():
    assert find_spec(NODE).origin
    assert set(NODE_PARAMETERS.split()) <= set(PARAMETERS)


@pytest.mark.parametrize("place", ARGUMENTS)
def test_positional_arguments(place):
    module, path = place.split(":")
    found = import_module(module)
    released = ARGUMENTS[place].split()
    for name in path.split("."):
        found = getattr(found, name)
    assert list(inspect.signature(found).parameters)[: len(released)] == released
