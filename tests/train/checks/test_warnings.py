import inspect
import math

import pytest
import torch
from support import ROOT, Slider, settings_of

from train import Scenario, Table, Variable
from train.checks.problem_check import check
from train.checks.warnings import flat_term_warnings
from train.errors import TrainError
from train.problem_file import load_problem
from train.quadruped.problem import Quadruped
from train.traffic.problem import Traffic
from train.vehicle.problem import Vehicle

MAP = Table([0.0, 1.0, 3.0], origin=-1)


class Sound(Slider):
    parameters = [Variable("mass", "kg", 0.1, default=1)]


def warnings_of(kind=Sound, **changes):
    problem = type("Changed", (kind,), changes)()
    return check(problem, settings_of(problem))


def with_term(term):
    def cost(self, state, control, reference, parameters):
        x, v = state.unbind(-1)
        return x**2 + term(x, v, reference[:, 0])

    return warnings_of(cost=cost)


def line(function, text=""):
    lines, first = inspect.getsourcelines(function)
    return f"test_warnings.py, line {first + next(i for i, s in enumerate(lines) if text in s)}:"


@pytest.mark.parametrize(
    "term",
    [
        lambda x, v, goal: 100 * (x.abs() < 0.5),
        lambda x, v, goal: x > 100,
        lambda x, v, goal: (x > 1).float() * (1 + goal),
        lambda x, v, goal: 5.0 * (torch.stack([x, v], -1) > 1).any(-1),
        lambda x, v, goal: torch.where((x > 1) & (v > 0), 50.0, 0.0),
        lambda x, v, goal: torch.where(x > 1, v**2 + 50, v**2),
        lambda x, v, goal: torch.where(x > 1, 1e4, v**2),
        lambda x, v, goal: torch.stack([v**2, (x > 1).float()], -1).sum(-1),
        lambda x, v, goal: x.floor() ** 2,
        lambda x, v, goal: v.round().abs(),
        lambda x, v, goal: v.sign(),
        lambda x, v, goal: MAP.at(x, interpolate=False),
    ],
)
def test_a_term_with_no_gradient_is_found_at_its_line(term, caplog):
    (warning,) = with_term(term)
    assert (
        warning.kind == "no_gradient" and line(term) in warning.text and warning.text in caplog.text
    )


@pytest.mark.parametrize(
    "term",
    [
        lambda x, v, goal: (x > 1) * (x - 1) ** 2,
        lambda x, v, goal: 100 * (x > 1).float() * v**2,
        lambda x, v, goal: torch.where(x > 1, v**2, 0.0),
        lambda x, v, goal: torch.where(x.abs() < 1, x**2 / 2, x.abs() - 0.5),
        lambda x, v, goal: ((x + math.pi) % (2 * math.pi) - math.pi) ** 2,
        lambda x, v, goal: (x - 2 * math.pi * (x / (2 * math.pi) + 0.5).floor()) ** 2,
        lambda x, v, goal: torch.where(x > math.pi, x - 2 * math.pi, x).abs(),
        lambda x, v, goal: v.sign() * v,
        lambda x, v, goal: 3.0 * (goal > 0),
        lambda x, v, goal: MAP.at(x) + MAP.at(goal, interpolate=False),
    ],
)
def test_gates_and_wrapped_angles_give_no_warning(term):
    assert with_term(term) == []


def test_sound_problems_give_no_noise(caplog):
    for problem in (
        load_problem(f"{ROOT}/examples/cartpole.py"),
        Vehicle(),
        Quadruped(),
        Traffic(),
    ):
        assert check(problem, settings_of(problem)) == []
    assert not caplog.records


class Careless(Sound):
    def sample(self, count, steps):
        return Scenario(torch.randn(count, 2), parameters=1 + torch.rand(count, 1))

    def features(self, state, reference, parameters):
        return state

    def cost(self, state, control, reference, parameters):
        hit = state[:, 0] > 1
        return self.tracking(state) + 100 * hit

    def tracking(self, state):
        return getattr(self, "_".join(["squared", "error"]))(state)

    def squared_error(self, state):
        return state[:, 0] ** 2

    def terminal_cost(self, state):
        return state[:, 1] ** 2


class Broken(Careless):
    dt = 0

    def dynamics(self, state, control, reference, parameters, dt):
        after = state.clone()
        drag = after[:, 1] ** 2
        after[:, 1] = after[:, 1] + dt * (control[:, 0] - drag)
        return after

    def constrain(self, state, control, reference, parameters):
        return control if state[0, 0] > 0 else -control

    def success(self, state, reference, parameters):
        return state.abs() < 0.1


def test_warnings_come_with_their_kind_and_line():
    found = {warning.kind: warning.text for warning in warnings_of(Careless)}
    assert len(warnings_of(Careless)) == len(found) == 3
    assert line(Careless.cost, "hit =") in found["no_gradient"]
    assert line(Careless.cost, "100 *") in found["no_gradient"]
    assert [warning.text for warning in flat_term_warnings(Careless())] == [found["no_gradient"]]
    assert flat_term_warnings(Sound()) == []
    assert line(Careless.features) in found["unseen_parameter"]
    assert "'mass'" in found["unseen_parameter"]
    assert line(Careless.terminal_cost) in found["uncalled_method"]


def test_all_errors_and_warnings_come_in_one_run(caplog):
    with pytest.raises(TrainError, match="4 faults") as raised:
        warnings_of(Broken)
    for text in (
        "dt must be",
        line(Broken.dynamics, "after[:, 1] ="),
        line(Broken.constrain, "return"),
        line(Broken.success),
    ):
        assert text in str(raised.value)
    assert len(caplog.records) == 3


def test_writes_in_place():
    def unbound(self, state, control, reference, parameters, dt):
        x, v = state.unbind(-1)
        v += dt * control[:, 0]
        return torch.stack([x + dt * v, v], -1)

    def harmless(self, state, control, reference, parameters, dt):
        after = state.clone()
        after[:, 1] += dt * control[:, 0]
        return after.relu_()

    with pytest.raises(TrainError, match=f"{line(unbound, 'v +=')}.*x = x \\+ y"):
        warnings_of(dynamics=unbound)
    assert warnings_of(dynamics=harmless) == []


def test_a_cost_under_another_name_is_pointed_out(caplog):
    with pytest.raises(TrainError, match="must define cost"):
        warnings_of(cost=Slider.__base__.cost, running_cost=Slider.cost)
    warnings_of(running_cost=lambda self, state: state)
    assert "nothing calls running_cost()" in caplog.text
