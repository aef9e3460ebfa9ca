"""The transition function, against the manual's diagram."""

import itertools
import re
from dataclasses import fields

from support import ROOT, circle, write_track

from runtime.vehicle import Driver
from runtime.vehicle.driver.safety.modes import Conditions, Mode, next_mode

NAMES = [field.name for field in fields(Conditions)]
MANUAL = (ROOT / "docs" / "car.md").read_text(encoding="utf-8")
ARROW = re.compile(r"^(.*?)[ ─]*[┬├└]── (\w+) ─+► (\S+)$", re.MULTILINE)


def read_diagram():
    """Each node's arrows in order, as (condition, target)."""
    arrows = {}
    for label, condition, target in ARROW.findall(MANUAL):
        if label:
            node = arrows.setdefault(label, [])
        node.append((condition, target))
    return arrows


def test_the_diagram_is_the_transition_function():
    arrows = read_diagram()
    taken = set()

    def follow(node, conditions):
        for name, target in arrows[node]:
            if name == "otherwise" or getattr(conditions, name):
                taken.add((node, name))
                return follow(target, conditions) if target == "(choose)" else Mode[target]

    reached = set()
    for values in itertools.product([False, True], repeat=len(NAMES)):
        conditions = Conditions(*values)
        for mode in Mode:
            drawn = follow(mode.name if mode.name in arrows else "any other", conditions)
            assert next_mode(mode, conditions) is drawn, (mode, conditions)
            reached.add(drawn)
    assert reached == set(Mode)
    assert taken == {(node, name) for node in arrows for name, _ in arrows[node]}


def test_the_manual_explains_every_condition():
    assert [name for name in NAMES if f"\n| `{name}` |" not in MANUAL] == []


def test_the_view_shows_the_mode(controller, tmp_path):
    driver = Driver(controller, write_track(tmp_path, circle(), speed=4))
    assert driver.view.mode is Mode.WAITING
    driver.step(8, 0, 1.57, 0, applied=(0, 0))
    assert driver.view.mode is Mode.DRIVING
    driver.step(8, 0, 1.57, 0, applied=(0, 0.3))
    assert driver.view.mode is Mode.NOT_IN_CONTROL
