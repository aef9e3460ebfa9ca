"""What has been released keeps working. Add to these lists, and never take from them."""

import inspect
from importlib import import_module
from importlib.util import find_spec

import pytest

NAMES = {
    "runtime": "BackendError Controller InputError Result Status",
    "runtime.controller": "Controller Result",
    "runtime.errors": "BackendError InputError",
    "runtime.status": "Status",
    "runtime.vehicle": "Car Command Driver Lidar Track",
    "runtime.vehicle.car": "Car",
    "runtime.vehicle.driver": "Command Driver",
    "runtime.vehicle.track": "Track",
    "runtime.quadruped": "Sensed Walker",
    "train": "Lookahead Problem Scenario Table Variable fit violation",
    "export": "write",
    "sim": "evaluate",
}
COMMANDS = (
    "export runtime runtime.vehicle runtime.vehicle.ros_node sim sim.compare sim.compare.training "
    "sim.calibrate sim.raceline sim.vehicle.passing "
    "sim.everyday sim.quadruped sim.replay sim.traffic sim.vehicle train train.quadruped "
    "train.traffic train.vehicle"
)
ARGUMENTS = {
    "runtime:Controller.load": "bundle backend seed",
    "runtime:Controller.tune": "self parameters bounds temperature",
    "runtime:Controller.set_table": "self name values origin spacing",
    "runtime:Controller.predict": "self state control reference dt",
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


@pytest.mark.parametrize("command", COMMANDS.split())
def test_commands(command):
    spec = find_spec(command)
    assert find_spec(f"{command}.__main__") if spec.submodule_search_locations else spec.origin


@pytest.mark.parametrize("place", ARGUMENTS)
def test_positional_arguments(place):
    module, path = place.split(":")
    found = import_module(module)
    released = ARGUMENTS[place].split()
    for name in path.split("."):
        found = getattr(found, name)
    assert list(inspect.signature(found).parameters)[: len(released)] == released
