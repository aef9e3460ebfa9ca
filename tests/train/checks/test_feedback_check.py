"""What `--check` finds in a problem's `feedback`."""

import math

import pytest
import torch
from support import Slider, settings_of

from train import Feedback, Sensor, Variable
from train.checks.problem_check import check
from train.errors import TrainError


def warnings_of(**changes):
    problem = type("Changed", (Slider,), {"parameters": mass(), **changes})()
    return check(problem, settings_of(problem))


def mass(trained=None):
    return [Variable("mass", "kg", 0.1, default=1, trained=trained)]


def test_a_sound_declaration_passes_in_silence():
    beacon = Sensor(lambda state, parameters: (state[:, 0] ** 2 + 1).sqrt(), 0.01)
    feedback = Feedback({"speed": 0.1, "beacon": beacon}, 0.15, ["mass"], {"target": "position"})
    assert warnings_of(feedback=feedback, parameters=mass((0.8, 1.2))) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sensors": {"positon": 0.1}}, "Did you mean 'position'"),
        ({"sensors": ["position"]}, "sensors must give"),
        ({"sensors": {"beacon": Sensor(0.1, 0.1)}}, "0.1 is not a function"),
        ({"delay": -1}, "delay, in s, must be"),
        ({"estimate": "mass"}, "estimate must be a list"),
        ({"estimate": 3}, "estimate must be a list"),
        ({"estimate": True}, "estimate must be a list"),
        ({"estimate": [["mass"]]}, "there is no parameter"),
        ({"estimate": mass()}, "there is no parameter"),
        ({"setpoints": {"target": "height"}}, "no state or Sensor 'height'"),
    ],
)
def test_a_wrong_declaration_gives_one_error_that_names_it(arguments, message):
    with pytest.raises(TrainError, match=f"^feedback: .*{message}"):
        warnings_of(feedback=Feedback(**arguments), parameters=mass((0.8, 1.2)))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda state, parameters: state[:, :1], r"not \(batch,\)"),
        (lambda state, parameters: state[:, 0].log(), "not finite"),
        (lambda state, parameters: state[:, 0] if state[0, 0] > 0 else state[:, 1], "where"),
        (lambda state: state[:, 0], "argument"),
    ],
)
def test_a_wrong_sensor_function_is_reported_with_its_line(function, message):
    with pytest.raises(TrainError, match=message) as caught:
        warnings_of(feedback=Feedback({"beacon": Sensor(function, 0.1)}))
    assert f"test_feedback_check.py, line {function.__code__.co_firstlineno}" in str(caught.value)


@pytest.mark.parametrize(
    "trained", [1.2, (1,), (1, 2, 3), ("1", "2"), (2, 1), (1, math.nan), (1, math.inf), (0, 2)]
)
def test_a_malformed_trained_range_is_refused(trained):
    with pytest.raises(TrainError, match=r"^parameters: 'mass' .*trained"):
        warnings_of(feedback=Feedback(estimate=["mass"]), parameters=mass(trained))


def test_an_estimate_needs_a_range_and_a_place_in_the_features():
    feedback = Feedback(estimate=["mass"])
    assert [warning.kind for warning in warnings_of(feedback=feedback)] == ["untrained_estimate"]
    (warning,) = warnings_of(
        feedback=feedback, parameters=mass((0.8, 1.2)), features=lambda self, state, *rest: state
    )
    assert "leaves out 'mass', which is estimated" in warning.text


@pytest.mark.parametrize("feedback", [Feedback, {"delay": 0.1}, (Feedback(),)])
def test_what_only_looks_like_a_declaration_is_said_to_be_ignored(feedback):
    assert [warning.kind for warning in warnings_of(feedback=feedback)] == ["ignored_feedback"]


@pytest.mark.parametrize("feedback", [lambda self, state: -state, torch.ones(2), {"kp": 2.0}, None])
def test_an_unrelated_member_of_that_name_is_left_alone(feedback):
    assert warnings_of(feedback=feedback) == []
