"""A problem that is built on a `Robot` is played in MuJoCo, from its own file."""

import numpy as np
import pytest
import torch
from PIL import Image
from support import Slider, refusal, report, untrained

import sim
from export import target, writer
from runtime import Controller
from sim.episode_starts import choose_starts
from sim.mismatch import Mismatch
from sim.trial import Trial
from train import Feedback, Problem, Robot, Scenario, Variable

mujoco = pytest.importorskip("mujoco")

from sim.robot.physics import Physics  # noqa: E402
from sim.robot.plant import RobotSimulation  # noqa: E402
from sim.robot.video import bare_limbs  # noqa: E402

ARM = """<mujoco><option timestep=".001"/><worldbody>
<body name="upper"><joint name="shoulder" axis="0 1 0" damping=".2"/>
  <inertial pos=".2 0 0" mass="1" diaginertia=".01 .02 .02"/>
  <body name="fore" pos=".4 0 0"><joint name="elbow" axis="0 .6 .8" damping=".2"/>
    <inertial pos="0 0 0" mass="1" diaginertia=".01 .02 .025"/>
    <site name="tool" pos=".3 .1 .05"/><!-- load -->
  </body>
</body></worldbody><!-- motors --></mujoco>"""
LOAD = '<body pos=".3 .1 .05"><inertial pos="0 0 0" mass="2" diaginertia="0 0 0"/></body>'
MOTORS = """<actuator><motor joint="elbow" gear="2" ctrlrange="-1 1"/>
<motor joint="shoulder" gear="-3" ctrlrange="-1 1"/></actuator>"""
START = np.array([0.3, -0.5, 1.0, -2.0])


class Arm(Problem):
    dt = 0.02
    references = [Variable(f"goal_{axis}", "m", default=0.3) for axis in "xyz"]
    feedback = Feedback(estimate=["payload"])
    settings = Slider.settings

    def __init__(self, file="arm.xml"):
        self.robot = Robot(file, effort_limits=12, payload="tool")
        self.states = [*self.robot.states, Variable("clock", "s")]
        self.controls = self.robot.controls
        self.parameters = self.robot.parameters

    def dynamics(self, state, control, reference, parameters, dt):
        moved = self.robot.step(state[:, :4], control, dt, parameters)
        return torch.cat([moved, state[:, 4:] + dt], dim=-1)

    def cost(self, state, control, reference, parameters):
        return state[:, :2].square().sum(-1)

    def sample(self, count, steps):
        return Scenario(torch.rand(count, 5) - 0.5)


def write_arm(folder, motors=""):
    (folder / "arm.xml").write_text(ARM.replace("<!-- motors -->", motors))
    return folder / "arm.xml"


def by_hand(state, controls, load="", motors=""):
    """MuJoCo's own run of the file, with a control for each millisecond."""
    text = ARM.replace("<!-- load -->", load).replace("<!-- motors -->", motors)
    model = mujoco.MjModel.from_xml_string(text.replace('ctrlrange="-1 1"', ""))
    data = mujoco.MjData(model)
    data.qpos[:], data.qvel[:] = state[:2], state[2:4]
    for control in controls:
        (data.ctrl if motors else data.qfrc_applied)[:] = control
        mujoco.mj_step(model, data)
    return np.r_[data.qpos, data.qvel]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arm")
    writer.export(untrained(Arm(write_arm(folder))), target.load("cpu"), folder / "bundle")
    return folder


@pytest.mark.parametrize("motors", ["", MOTORS], ids=["torques", "motors"])
def test_a_payload_acts_as_a_point_mass_in_the_file_would(tmp_path, motors):
    physics = Physics(Arm(write_arm(tmp_path, motors)).robot, dt=0.1)
    controls = np.tile([3.0, -2.0], (physics.substeps, 1))  # beyond the file's own limits
    for payload, load in ((2.0, LOAD), (0.0, "")):
        physics.reset(START, payload)
        expected = by_hand(START, controls, load, motors)
        np.testing.assert_allclose(physics.step(controls), expected, atol=1e-6)


def test_the_motors_saturate(tmp_path):
    physics = Physics(Arm(write_arm(tmp_path)).robot, dt=0.02)
    physics.reset(START)
    expected = by_hand(START, [[12, -12]] * 20)
    np.testing.assert_allclose(physics.step(np.tile([99, -99], (20, 1))), expected, atol=1e-9)


def test_divergence_is_not_hidden_by_a_reset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    physics = Physics(Arm(write_arm(tmp_path)).robot, dt=0.02)
    physics.reset(START * [1, 1, 1e9, 1e9])
    assert np.isnan(physics.step(np.zeros((20, 2)))).all()
    assert [file.name for file in tmp_path.iterdir()] == ["arm.xml"]


def test_only_links_without_shapes_get_capsules():
    shaped = ARM.replace("<!-- load -->", '<geom size=".2"/>')
    limbs = bare_limbs(mujoco.MjModel.from_xml_string(shaped))
    assert [(limb.body, limb.end_body) for limb in limbs] == [(1, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [True, False])
def test_the_episodes_are_mujocos_with_the_true_payload_and_delay(folder, feedback):
    problem = Arm(folder / "arm.xml")
    controller = Controller.load(folder / "bundle")
    trial = Trial(controller, feedback, 0.005, {"payload": 2}, seed=0)
    starts = choose_starts(controller, problem, 2, 10, 0)
    episodes = trial.in_mujoco(problem, problem.robot, starts)(controller)
    states = episodes.states[:, 1]
    acting = np.r_[np.zeros((5, 2)), episodes.controls[:, 1].repeat(20, axis=0)[:-5]]
    np.testing.assert_allclose(states[-1, :4], by_hand(states[0], acting, LOAD), atol=1e-4)
    assert states[-1, 4] == pytest.approx(states[0, 4] + 0.2, abs=1e-5)
    np.testing.assert_allclose(episodes.costs[:, 1], (states[1:, :2] ** 2).sum(1), rtol=1e-5)


@pytest.mark.slow
def test_dynamics_that_mujoco_does_not_have_are_pointed_out(folder):
    class Compensated(Arm):
        def dynamics(self, state, control, reference, parameters, dt):
            held = control + self.robot.gravity(state[:, :2])
            return super().dynamics(state, held, reference, parameters, dt)

    class Explicit(Arm):
        def dynamics(self, state, control, reference, parameters, dt):
            q, v = state[:, :2], state[:, 2:4]
            acceleration = self.robot.acceleration(q, v, control, parameters)
            return state + dt * torch.cat([v, acceleration, torch.ones_like(q[:, :1])], dim=-1)

    starts = choose_starts(Controller.load(folder / "bundle"), Arm(folder / "arm.xml"), 4, 5, 0)
    for kind in (Arm, Explicit, Compensated):
        problem = kind(folder / "arm.xml")
        notes = " ".join(RobotSimulation(problem, problem.robot, starts, Mismatch()).notes())
        assert ("differ from the file's" in notes) == (kind is Compensated)


@pytest.mark.slow
@pytest.mark.parametrize("in_mujoco", [True, False])
def test_evaluate_says_which_plant_it_used(folder, in_mujoco):
    options = {} if in_mujoco else {"mujoco": False}
    problem = Arm(folder / "arm.xml")
    verdict = sim.evaluate(folder / "bundle", problem, episodes=1, steps=5, **options)
    assert ("The plant was arm.xml in MuJoCo" in " ".join(verdict.notes)) == in_mujoco


@pytest.mark.slow
def test_the_command_writes_a_video_of_a_robot_that_has_no_shapes(folder):
    words = ["sim", "bundle", "--episodes", 1, "--steps", 10]
    assert "must end in .gif" in refusal(*words, "--video", "arm.mp4", cwd=folder)
    assert "built on a Robot" in refusal(*words, "--video", "arm.gif", cwd=folder)
    words += ["--problem", f"{__file__}:Arm", "--no-feedback", "--video", "arm.gif"]
    assert report(*words, cwd=folder)["plant"] == "mujoco"
    with Image.open(folder / "arm.gif") as video:
        assert video.n_frames == 5
        red, green, blue = np.asarray(video.convert("RGB"), int).T
    assert (red > blue + 60).sum() > 200  # the orange link
    assert (green > red + 60).sum() > 50  # the target
