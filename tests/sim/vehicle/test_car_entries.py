"""Training and the runtime each list a car file's entries, since neither may import the other."""

import inspect

import pytest

from runtime.vehicle.car import ENTRY_RANGES, GRAVITY, Car
from sim.vehicle import gym
from train.vehicle import variables


def test_both_sides_list_the_same_entries():
    model = [variable.name for variable in variables.CAR_PARAMETERS]
    assert sorted([*model, *variables.DRIVER_ONLY_ENTRIES]) == sorted(ENTRY_RANGES)
    assert variables.GRAVITY == GRAVITY


@pytest.mark.parametrize("variable", variables.CAR_PARAMETERS, ids=lambda variable: variable.name)
def test_training_has_the_runtimes_default_and_accepts_its_range(variable):
    low, high = ENTRY_RANGES[variable.name]
    assert variable.default == getattr(Car(), variable.name)
    assert variable.low == low and variable.high >= high


def test_every_entry_is_documented():
    documentation = inspect.getdoc(Car)
    assert [name for name in ENTRY_RANGES if f"    {name}: " not in documentation] == []


def test_the_gym_is_given_entries_that_exist():
    assert set(gym.CAR_ENTRIES.values()) <= set(ENTRY_RANGES)
