"""A robot's problem, from its file to MuJoCo."""

import mujoco
import numpy as np
import pytest
import torch
from support import ROOT, untrained

import export
from runtime import Controller, FeedbackLoop
from train import Problem, Robot, Scenario, fit
from train.problem import draw_scenario
from train.problem_file import load_problem

ARM = ROOT / "examples" / "seven_joints.urdf"


def hold_problem(robot, makes_up_for_gravity=False):
    class Hold(Problem):
        dt = 0.02
        states = robot.states
        controls = robot.controls

        def dynamics(self, state, control, reference, parameters, dt):
            if makes_up_for_gravity:
                control = control + robot.gravity(state.chunk(2, dim=-1)[0])
            return robot.step(state, control, dt)

        def cost(self, state, control, reference, parameters):
            return state.square().sum(-1)

        def sample(self, count, steps):
            q = robot.random_positions(count, 1.0)
            return Scenario(torch.cat([q, 0 * q], dim=-1))

    return Hold()


@pytest.mark.parametrize("makes_up_for_gravity", [False, True])
@pytest.mark.parametrize("limit", [300, 1e5])
def test_an_untrained_policy_holds_still_however_wide_the_limits(
    limit, makes_up_for_gravity, caplog
):
    step = untrained(hold_problem(Robot(ARM, limit), makes_up_for_gravity), find_angles=False)
    step.policy.mean_head.weight.zero_()
    step.policy.mean_head.bias.zero_()
    inputs = step.examples(16)
    assert step.advance(inputs, step.mean_control(inputs))[:, 7:14].abs().max() < 0.01
    assert (step.authority * limit)[-1] < 5  # N m on the wrist
    assert ("plain torques" in caplog.text) == makes_up_for_gravity


def test_a_robot_that_is_too_weak_to_hold_itself_up_gets_its_whole_range():
    step = untrained(hold_problem(Robot(ARM, effort_limits=0.04)), find_angles=False)
    mean = torch.full((4, 7), 0.03)
    torch.testing.assert_close(step.actuate(step.examples(4), mean), mean)


def play(problem, model, loop, controller):
    """Return how many of 100 targets end within 1 cm, with no limit broken."""
    scenario = draw_scenario(problem, 100, 1, seed=77)
    low, high = np.array([(one.low, one.high) for one in problem.states]).T
    data = mujoco.MjData(model)
    reached = 0
    for state, target in zip(scenario.state.numpy(), scenario.reference.numpy(), strict=True):
        mujoco.mj_resetData(model, data)
        data.qpos = state[:7]
        controller.tune({"payload": 0})
        loop.reset()
        is_within = True
        for _ in range(150):
            state = np.r_[data.qpos, data.qvel]
            is_within &= bool(((low <= state) & (state <= high)).all())
            data.qfrc_applied = loop.step(state, target).control
            mujoco.mj_step(model, data, round(problem.dt / model.opt.timestep))
        mujoco.mj_forward(model, data)
        reached += is_within and np.linalg.norm(data.body("tool").xpos - target) < 0.01
    return reached


@pytest.mark.slow
def test_the_example_reaches_in_mujoco_with_and_without_a_payload(tmp_path, caplog, monkeypatch):
    monkeypatch.delenv("ROBOT_FILE", raising=False)
    assert len((ROOT / "examples" / "reach.py").read_text().splitlines()) < 50
    problem = load_problem(f"{ROOT}/examples/reach.py")
    run = fit(problem, tmp_path / "run")
    assert "diverge" not in caplog.text
    controller = Controller.load(export.write(run, tmp_path / "bundle"))
    assert play(problem, Robot(ARM).file.model, controller, controller) >= 95

    inertia = 'ixx="1e-3" iyy="1e-3" izz="1e-3" ixy="0" ixz="0" iyz="0"'
    mass = f'<link name="tool"><inertial><mass value="2"/><inertia {inertia}/></inertial></link>'
    (tmp_path / "loaded.urdf").write_text(ARM.read_text().replace('<link name="tool"/>', mass))
    loop = FeedbackLoop(controller)
    assert play(problem, Robot(tmp_path / "loaded.urdf").file.model, loop, controller) >= 90
    assert loop.parameters["payload"] == pytest.approx(2, abs=0.2)
