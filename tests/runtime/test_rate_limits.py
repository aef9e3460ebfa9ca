"""`Variable(max_rate=, rate_weight=)`, from the declaration to each backend and the C."""

import math
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import ROOT, need, settings_of, untrained

import export
import train
from export import target, writer
from runtime import Controller, FeedbackLoop, InputError, Status
from train import Feedback, Problem, Scenario, Variable
from train.checks.problem_check import check
from train.errors import TrainError
from train.feedback import Sensor
from train.optim.compiled.choice import fastest_rollout
from train.optim.compiled.compiled_rollout import CompiledRollout
from train.optim.training_step import TrainingStep
from train.problem import draw_scenario

pytestmark = pytest.mark.slow

DEFAULT = 0.25
REACH = 0.2  # of the force in one time step
ROUNDING = 1e-6


class Slider(Problem):
    dt = 0.1
    states = [Variable("position", "m"), Variable("speed", "m/s")]
    controls = [
        Variable("force", "N", -2, 2, default=DEFAULT, max_rate=2.0, rate_weight=1e-3),
        Variable("trim", "N", -0.1, 0.1),
    ]
    references = [Variable("goal", "m", default=0.0)]
    parameters = [Variable("mass", "kg", 0.5, 2, default=1.0, trained=(0.8, 1.2))]
    feedback = Feedback(
        sensors={"position": 0.001, "both": Sensor(lambda state, _: state.sum(-1), 0.01)},
        estimate=["mass"],
        setpoints={"goal": "position"},
    )

    def dynamics(self, state, control, reference, parameters, dt):
        position, speed = state.unbind(-1)
        speed = speed + dt * control.sum(-1) / parameters[:, 0]
        return torch.stack([position + dt * speed, speed], dim=-1)

    def cost(self, state, control, reference, parameters):
        position, speed = state.unbind(-1)
        return (position - reference[:, 0]) ** 2 + 0.1 * speed**2

    def sample(self, count, steps):
        return Scenario(2 * torch.rand(count, 2) - 1, 2 * torch.rand(count, 1) - 1)

    def success(self, state, reference, parameters):
        position, _ = state.unbind(-1)
        return (position - reference[:, 0]).abs() < 0.05


def with_force(**changes):
    problem = Slider()
    problem.controls = [replace(Slider.controls[0], **changes), Slider.controls[1]]
    return problem


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rates") / "run"
    return train.fit(Slider(), out=folder, warmup_updates=300, layer_updates=20)


@pytest.fixture(scope="module")
def bundle(trained):
    return export.write(trained, trained.folder.with_name("bundle"))


MODES = {
    "native": {"backend": "native"},
    "onnxruntime": {"backend": "onnxruntime"},
    "lookahead": {"lookahead": True},
}


@pytest.fixture(params=MODES)
def mode(request):
    return MODES[request.param]


def forces(controller, steps):
    states = np.random.default_rng(0).uniform(-2, 2, (steps, 2))
    return np.array([controller.step(state).control[0] for state in states])


@pytest.mark.parametrize("period", [None, 0.025, 0.2])
def test_the_limit_is_reached_and_never_passed(bundle, mode, period):
    controller = Controller.load(bundle, period=period, **mode)
    first = forces(controller, 100)
    changes = np.abs(np.diff(first, prepend=DEFAULT))
    assert changes.max() == pytest.approx(2.0 * (period or Slider.dt), abs=ROUNDING)
    controller.reset()
    assert np.array_equal(forces(controller, 100), first)


def test_a_failed_step_ramps_from_what_was_applied_and_bounds_win(bundle, mode):
    controller = Controller.load(bundle, **mode)
    controller.set_applied([0.75, 0.1])
    controller.set_applied([math.nan, 0.1])
    failed = [controller.step([math.nan, 0]) for _ in range(4)]
    assert {result.status for result in failed} == {Status.BAD_INPUT}
    expected = [[0.55, 0], [0.35, 0], [DEFAULT, 0], [DEFAULT, 0]]
    np.testing.assert_allclose([result.control for result in failed], expected, atol=ROUNDING)
    controller.tune(bounds={"force": (-2, -1)})
    assert controller.step([0, 0]).control[0] == -1
    with pytest.raises(InputError, match="2 numbers"):
        controller.set_applied([1.0])


def test_the_caller_sees_only_their_own_states(bundle, mode):
    controller = Controller.load(bundle, **mode)
    assert controller.state_names == ("position", "speed")
    assert controller.predict([0, 0], [-2, 0]) == pytest.approx([-0.02, -0.2])
    controller.step([1, 0.5])
    if rollout := controller.rollout:
        assert np.abs(np.diff(rollout.controls[:, 0], prepend=DEFAULT)).max() <= REACH + ROUNDING
        following = controller.predict(rollout.states[:-1], rollout.controls[1:])
        np.testing.assert_allclose(following, rollout.states[1:], atol=1e-5)


def test_the_loop_reaches_its_goal_on_a_heavier_plant(bundle, mode):
    loop = FeedbackLoop(Controller.load(bundle, **mode))
    position, speed, last = 0.0, 0.0, DEFAULT
    for _ in range(200):
        control, _ = loop.step([position, position + speed], [0.8])
        assert abs(control[0] - last) <= REACH + ROUNDING
        last = control[0]
        for _ in range(10):
            speed += 0.01 * control.sum() / 1.15
            position += 0.01 * speed
    assert position == pytest.approx(0.8, abs=0.02)
    control, _ = loop.step([position, position + speed], [0.8], applied=[-1.5, 0])
    assert abs(control[0] + 1.5) <= REACH + ROUNDING


def test_the_c_interface(bundle, tmp_path):
    need("cc")
    sources = [ROOT / "tests/export/run_rates.c", bundle / "controller.c", bundle / "feedback.c"]
    program = tmp_path / "rates"
    flags = ["-O1", "-Wall", "-Wextra", "-Werror", "-I", bundle]
    subprocess.run(["cc", *flags, *sources, "-lm", "-o", program], check=True)
    printed = subprocess.run([program], capture_output=True, text=True, check=True).stdout
    expected = [2, 0.05, -0.15, 0.05, 0.8, 0.75, -1.45]
    assert [float(word) for word in printed.split()] == pytest.approx(expected, abs=1e-5)


def test_the_policy_learns_under_the_limit_and_is_stressed(trained):
    verdict = trained.verdict
    assert verdict.policy.cost < 0.05 * verdict.nothing.cost
    assert verdict.stress.outcomes[0].passed


def test_the_weight_is_on_the_squared_change_per_second():
    costs = []
    for weight in (0.0, 3.0):
        step = untrained(with_force(rate_weight=weight))
        costs.append(step.advance(step.examples(1), torch.tensor([[DEFAULT + 0.1, 0]]))[0, -1])
    assert costs[1] - costs[0] == pytest.approx(3.0 * (0.1 / Slider.dt) ** 2, rel=1e-4)


def test_training_limits_the_command_with_a_computed_reference(tmp_path, caplog):
    class Chasing(Slider):
        def reference_at(self, scenario, state, step):
            position, _ = state.unbind(-1)
            return scenario.reference + 0.1 * position[:, None]

    step = untrained(Chasing(), cost_to_go=1.0)
    step.policy.mean_head.bias.fill_(-1.0)  # far from the default
    model = TrainingStep(step)
    rollout = fastest_rollout(model)
    assert isinstance(rollout, CompiledRollout) and not caplog.records
    batch = model.make_batch(draw_scenario(step.problem, 16, 20, seed=0), 20, 8, seed=0)
    commands = rollout.simulate(batch).states[..., step.rates.own_states]
    assert commands.diff().abs().max() == pytest.approx(REACH, abs=ROUNDING)
    assert set(writer.export(step, target.load("cpu"), tmp_path / "b")) == {"native", "onnxruntime"}


def test_an_edit_after_training_is_followed_or_refused(trained, tmp_path, caplog):
    slower = export.write(trained.folder, tmp_path / "slower", problem=with_force(max_rate=1.0))
    assert "have changed" in caplog.text
    assert np.abs(np.diff(forces(Controller.load(slower), 50))).max() <= REACH / 2 + ROUNDING
    added = Slider()
    added.controls = [Slider.controls[0], replace(Slider.controls[1], max_rate=1.0)]
    with pytest.raises(TrainError, match=r"max_rate .* trim .* train again"):
        export.write(trained.folder, tmp_path / "added", problem=added)


@pytest.mark.parametrize("field", ["max_rate", "rate_weight"])
@pytest.mark.parametrize("value", [-1, math.nan, "2", (-1, 1), True])
def test_a_bad_value_is_named(field, value):
    problem = with_force(**{field: value})
    with pytest.raises(TrainError, match=f"'force' has {field}="):
        check(problem, settings_of(problem))


def test_only_a_control_has_a_rate():
    problem = Slider()
    problem.states = [Variable("position", max_rate=1.0), Variable("speed")]
    with pytest.raises(TrainError, match="only a control"):
        check(problem, settings_of(problem))
