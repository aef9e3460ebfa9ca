from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import refusal, report, run, shipped

from runtime import Controller, InputError, Status
from runtime.quadruped import Walker
from train.quadruped.frames import rotate_about_vertical

pytest.importorskip("mujoco", reason="needs the extra `quadruped`")
from sim.quadruped import episode, goals
from sim.quadruped.robot import Robot

SHORT = episode.Episode((0, 0), (0.5, -0.4), friction=0.5)


@pytest.fixture
def walker(bundles):
    return Controller.load(bundles("quadruped"), "native")


@pytest.mark.parametrize(("payload", "yaw"), [(0, 0), (0, 3.1), (5, 0)])
def test_it_walks_to_a_goal(payload, yaw, walker):
    walk = episode.walk(Robot(payload), walker, replace(SHORT, yaw=yaw))
    assert walk.outcome == "success" and walk.velocity_error < 0.055 and walk.tilt_error_deg < 1.2


@pytest.mark.slow
def test_it_survives_pushes_but_not_any_push(walker):
    robot = Robot()
    for phase in range(5):
        pushed = replace(SHORT, push=100 * (-1) ** phase, push_at=0.8 + phase / 7)
        assert episode.walk(robot, walker, pushed).outcome == "success"
    assert episode.walk(robot, walker, replace(SHORT, push=900, push_at=0.5)).outcome == "failure"


def test_only_the_bundle_holds_the_body_up(walker):
    walker.tune(bounds=dict.fromkeys(walker.control_names, (0, 0)))
    assert episode.walk(Robot(), walker, SHORT).outcome == "failure"


@given(
    state=st.lists(st.floats(-3, 3, width=32) | st.floats(width=32), min_size=12, max_size=12),
    contacts=st.lists(st.booleans(), min_size=4, max_size=4),
    friction=st.floats(0.3, 0.7),
)
def test_forces_lie_in_the_cone_and_swinging_feet_have_none(walker, state, contacts, friction):
    reference = shipped("quadruped").examples(1)[0, 12:33].numpy()
    reference[16:20] = contacts
    walker.tune({"friction": friction})
    forces = walker.step(state, reference).control.reshape(4, 3).astype(float)
    assert (np.hypot(*forces[:, :2].T) <= friction * forces[:, 2]).all()
    assert not forces[np.logical_not(contacts)].any()


def test_the_policy_sees_neither_position_nor_absolute_yaw():
    step = shipped("quadruped")
    angle = torch.tensor(2.0)
    inputs = step.examples(16)
    moved = inputs.clone()
    moved[:, :2] += 500
    moved[:, [8, 15]] += angle
    for first in (3, 16, 19, 22, 25):
        moved[:, first : first + 3] = rotate_about_vertical(inputs[:, first : first + 3], angle)
    moved[:, 12:14] = rotate_about_vertical(inputs[:, 12:15], angle)[:, :2]
    torch.testing.assert_close(step.features(moved), step.features(inputs), atol=1e-4, rtol=0)


def test_a_bad_reading_gives_no_torque_and_does_not_last(walker):
    robot = Robot()
    stack = Walker(walker)
    robot.reset(0, 0, 0, 0.8)
    broken = replace(robot.sense(), rates=np.full(3, np.nan))
    assert not stack.step(0.0, broken, (0, 0)).any() and stack.status is Status.BAD_INPUT
    assert stack.step(0.002, robot.sense(), (0, 0)).any() and stack.status is Status.OK


@pytest.mark.parametrize(
    "text",
    [
        "start_x,start_y,goal_x,goal_y\n0,0.5,1.5,-2\n",
        "\ufeffGoal X (m);Goal Y (m);Start X (m);Start Y (m)\r\n1,5;-2;0;0,5\r\n;;;\r\n",
        "name,start_x,start_y,goal_x,goal_y\ndoor,0,0.5,1.5,-2",
        "start_x,start_y,goal_x,goal_y\nm,m,m,m\n0,0.5,1.5,-2",
        "0 0.5 1.5 -2",
    ],
)
def test_goals_read_as_people_save_them(text, tmp_path):
    (tmp_path / "g.csv").write_text(text, newline="")
    assert [(e.start, e.goal) for e in goals.read(tmp_path / "g.csv", 0)] == [((0, 0.5), (1.5, -2))]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start_x,start_y,goal_x\n0,0,1", "goal_y is missing"),
        ("start_x,start_y,goal_x,goal_y\n0,0,1,1\n0,0,far,1", "line 3: goal_x is 'far'"),
        ("start_x,start_y,goal_x,goal_y\n0,0,far,1\n0,0,1,1", "line 2: goal_x is 'far'"),
        ("start_x,start_y,goal_x,goal_y\n0,0,1,\n0,0,1,1\n0,0,1,1", "line 2"),
        ("0,0,900,0", "line 1: the goal is 900 m away"),
        ("start_x,start_y,goal_x,goal_y\n", "expected a row of numbers"),
    ],
)
def test_bad_goals_are_named(text, cause, tmp_path):
    (tmp_path / "g.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        goals.read(tmp_path / "g.csv", 0)


@pytest.mark.slow
def test_the_command_needs_opengl_only_for_the_video(bundles, tmp_path):
    (tmp_path / "g.csv").write_text("0,0,0.3,0\n5,5,5,4.7\n")
    words = [
        "sim.quadruped",
        bundles("quadruped"),
        "--goals",
        tmp_path / "g.csv",
        "--out",
        tmp_path,
    ]
    found = report(*words, MUJOCO_GL="none-such")
    assert [found[key] for key in ("episodes", "success", "failure", "timeout")] == [2, 2, 0, 0]
    assert 0 < found["velocity_error"] < 0.1 and 0 < found["tilt_error_deg"] < 1.2
    assert "needs OpenGL" in refusal(*words, "--video", tmp_path / "v.gif", MUJOCO_GL="none-such")
    assert "not for 'quadruped'" in refusal("sim.quadruped", bundles("vehicle"))


@pytest.mark.slow
def test_the_video(bundles, tmp_path):
    (tmp_path / "g.csv").write_text("0,0,0.14,0\n")
    words = ["--goals", "g.csv", "--video", "v.gif"]
    done = run("-m", "sim.quadruped", bundles("quadruped"), *words, cwd=tmp_path)
    if "needs OpenGL" in done.stderr:
        pytest.skip("needs OpenGL")
    with Image.open(tmp_path / "v.gif") as video:
        assert video.n_frames > 5 and np.asarray(video.convert("L")).std() > 10
