import math

import numpy as np
import pytest
import torch
from support import ROOT, Slider, run, settings_of

import export
from runtime import Controller, FeedbackLoop, InputError
from train import FixedStep, Integrator, Problem, Scenario, Variable, fit
from train.checks.problem_check import check
from train.errors import TrainError
from train.integrator_choice import scheme_of
from train.integrators import Scheme
from train.lowering.trace import trace

MASS = Variable("mass", default=1)


class Wrist(Problem):
    """A damped joint, whose speed has a pole at `-pole`."""

    dt = 0.02
    pole = 500.0
    states = [Variable("angle", "rad"), Variable("speed", "rad/s")]
    controls = [Variable("torque", "N m", -2, 2)]
    settings = Slider.settings

    def derivative(self, state, control, reference, parameters):
        speed = state[:, 1:]
        return torch.cat([speed, self.pole * (control - speed)], dim=-1)

    def cost(self, state, control, reference, parameters):
        return state[:, 0] ** 2

    def sample(self, count, steps):
        return Scenario(0.2 * torch.randn(count, 2))


def changed(kind=Wrist, **members):
    return type("Changed", (kind,), members)()


def warnings_of(problem):
    return check(problem, settings_of(problem))


def exact_wrist(pole, seconds):
    """From rest, under a torque of 1."""
    speed = 1 - math.exp(-pole * seconds)
    return [seconds - speed / pole, speed]


def euler(self, state, control, reference, parameters, dt):
    return state + dt * Wrist.derivative(self, state, control, reference, parameters)


@pytest.mark.parametrize(
    ("method", "stages", "order"),
    [("euler", 1, 1), ("midpoint", 2, 2), ("rk4", 4, 4), ("chebyshev", 2, 2), ("chebyshev", 7, 2)],
)
def test_each_method_has_its_order(method, stages, order):
    def error(substeps):
        start = torch.zeros(1, dtype=torch.float64)
        end = Scheme(method, substeps, stages).advance(lambda x: x.exp(), start, 0.5)
        return abs(end.item() - math.log(2))

    assert math.log2(error(32) / error(64)) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(("pole", "most"), [(1, 2), (100, 4), (500, 7), (5000, 20)])
def test_the_default_is_stable_and_frugal(pole, most):
    problem = changed(pole=pole)
    state = torch.zeros(1, 2)
    nothing = torch.zeros(1, 0)
    for _ in range(20):
        state = problem.dynamics(state, torch.ones(1, 1), nothing, nothing, torch.tensor(0.02))
    assert state[0].tolist() == pytest.approx(exact_wrist(pole, 0.4), rel=0.01)
    assert scheme_of(problem).evaluations <= most


def test_a_stiff_spring_keeps_its_energy_bounded():
    def derivative(self, state, control, reference, parameters):
        return torch.cat([state[:, 1:], control - 200**2 * state[:, :1]], dim=-1)

    problem = changed(derivative=derivative)
    state = torch.tensor([[1.0, 0.0]])
    for _ in range(50):
        state = problem.dynamics(state, torch.zeros(1, 1), None, None, 0.02)
    assert math.hypot(state[0, 0], state[0, 1] / 200) <= 1


def test_the_choice_is_the_same_within_a_trace_and_draws_no_random_number():
    problem = Wrist()
    row = {"state": torch.zeros(1, 2), "control": torch.zeros(1, 1)}
    before = torch.get_rng_state()
    trace(lambda state, control: problem.dynamics(state, control, None, None, 0.02), row)
    assert torch.equal(before, torch.get_rng_state())
    assert scheme_of(problem) == scheme_of(Wrist())


def test_the_check_says_what_was_chosen(capsys):
    assert warnings_of(Wrist()) == []
    assert 'integrated by Integrator("chebyshev"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("members", "kind", "cure"),
    [
        ({"integrator": Integrator("rk4", 1)}, "stiff", 'Integrator("chebyshev"'),
        ({"integrator": Integrator("euler", 1), "pole": 20}, "inaccurate", "Remove `integrator`"),
        ({"dynamics": euler}, "stiff", "Write derivative()"),
        ({"dynamics": euler, "pole": 9000}, "stiff", "Write derivative()"),
    ],
)
def test_a_poor_integration_is_warned_of_with_its_cure(members, kind, cure):
    (warning,) = warnings_of(changed(**members))
    assert warning.kind == kind and cure in warning.text
    assert "test_integrators.py, line" in warning.text


@pytest.mark.parametrize(
    "derivative",
    [
        lambda self, state, control, reference, parameters: state[:, 0],
        lambda self, state, control, reference, parameters: state[:, 5],
        lambda self, state, control, reference, parameters: state if state[0, 0] > 0 else -state,
        lambda self, state, control: state,
    ],
)
def test_an_error_names_the_users_line(derivative):
    with pytest.raises(TrainError, match=f"line {derivative.__code__.co_firstlineno}") as caught:
        warnings_of(changed(derivative=derivative))
    assert "dynamics" not in str(caught.value)


@pytest.mark.parametrize("arguments", [("rk5",), ("rk4", 0), ("rk4", 1.5), ("rk4", 1, 3)])
def test_a_bad_integrator_is_refused_at_its_line(arguments):
    with pytest.raises(TrainError, match=r"test_integrators.py, line .* an Integrator"):
        Integrator(*arguments)


def test_members_that_mean_something_else_are_left_alone():
    assert warnings_of(changed(Slider, derivative=0.3, integrator="mine", parameters=[MASS])) == []


def test_dynamics_may_build_on_the_integration():
    class Stopped(Wrist):
        def dynamics(self, *arguments):
            return super().dynamics(*arguments).clamp(-9, 9)

    assert warnings_of(Stopped()) == []


def controller_of(problem, folder, **settings):
    trained = fit(problem, folder / "run", **settings)
    return Controller.load(export.write(trained, folder / "bundle", target="cpu"))


@pytest.mark.slow
def test_a_stiff_derivative_trains_compiled_and_predicts_over_any_time(tmp_path):
    controller = controller_of(Wrist(), tmp_path, compile=True)
    for seconds in (0, 0.001, 0.13, 2.0):
        reached = controller.predict([0, 0], [1], dt=seconds)
        assert reached == pytest.approx(exact_wrist(500, seconds), rel=0.1)
    loop = FeedbackLoop(controller, period=0.05, delay=0.07)
    assert all(loop.step([0.1, 0.0]).status.name == "OK" for _ in range(3))


@pytest.mark.slow
def test_a_fixed_step_is_repeated_or_refused(tmp_path):
    def dynamics(self, state, control, reference, parameters, dt):
        return Slider.dynamics(self, state, control, reference, parameters, 0.1)

    (warning,) = warnings_of(changed(Slider, dynamics=dynamics, parameters=[MASS]))
    assert "FixedStep()" in warning.text
    problem = changed(Slider, dynamics=dynamics, parameters=[MASS], integrator=FixedStep())
    assert warnings_of(problem) == []

    controller = controller_of(problem, tmp_path)
    np.testing.assert_allclose(controller.predict([0, 0], [1], dt=0.3), [0.06, 0.3], rtol=1e-5)
    assert controller.predict([1, 2], [1], dt=0).tolist() == [1, 2]
    with pytest.raises(InputError, match=r"fixed step of 0\.1 s"):
        controller.predict([0, 0], [1], dt=0.05)
    with pytest.raises(InputError, match="fixed step"):
        FeedbackLoop(controller, period=0.05)
    assert FeedbackLoop(controller, delay=0.15).step([0.1, 0.0]).status.name == "OK"


@pytest.mark.slow
def test_the_command_measures_a_hand_written_step():
    result = run("-m", "train", ROOT / "examples/pendulum.py", "--check")
    assert result.returncode == 0
    assert "dynamics() differs from a much finer integration" in result.stderr
