"""`Robot` against MuJoCo's own physics, on real files and on random trees."""

import mujoco
import numpy as np
import pytest
import torch
from support import ROOT

from train import Robot
from train.errors import TrainError
from train.lowering.codegen.c_source import operation_count
from train.lowering.trace import trace

ARM = ROOT / "examples" / "seven_joints.urdf"


def numbers(values):
    return " ".join(f"{value:.6f}" for value in np.ravel(values))


def random_tree(folder, seed, bodies=7, chain=False):
    """Bodies with no joint, one or two, on random parents. Motors drive most joints."""
    random = np.random.default_rng(seed)
    children = {-1: []}
    texts = []
    motors = []
    for body in range(bodies):
        children[body] = []
        children[body - 1 if chain else int(random.integers(-1, body))].append(body)
        pose = f'pos="{numbers(random.normal(0, 0.2, 3))}" quat="{numbers(random.normal(size=4))}"'
        text = f'<body name="body{body}" {pose}><site name="site{body}" {pose}/>'
        inertia = numbers(random.uniform(0.011, 0.02, 3))
        text += f'<inertial {pose} mass="{random.uniform(0.2, 3)}" diaginertia="{inertia}"/>'
        for number in range(1 if chain or not body else random.choice([0, 1, 1, 2])):
            name = f"joint{body}_{number}"
            keys = ("armature", "damping", "stiffness", "springref", "ref")
            passive = " ".join(f'{key}="{random.uniform(0, 0.5)}"' for key in keys)
            text += (
                f'<joint name="{name}" type="{random.choice(["hinge", "hinge", "slide"])}" '
                f'pos="{numbers(random.normal(0, 0.1, 3))}" '
                f'axis="{numbers(random.normal(size=3))}" {passive}/>'
            )
            if not motors or random.random() < 0.8:
                gear = random.uniform(1, 20) * random.choice([-1, 1])
                motors.insert(0, f'<motor joint="{name}" gear="{gear}" ctrlrange="-1 1"/>')
        texts.append(text)

    def nested(parent):
        return "".join(texts[body] + nested(body) + "</body>" for body in children[parent])

    path = folder / f"tree{seed}_{bodies}.xml"
    path.write_text(
        '<mujoco><compiler angle="radian"/><option gravity="0.5 -1 -9"/>'
        f"<worldbody>{nested(-1)}</worldbody><actuator>{''.join(motors)}</actuator></mujoco>"
    )
    return path


def assert_close(found, wanted):
    assert np.abs(found.numpy()[0] - wanted).max() <= 1e-3 * np.abs(wanted).max() + 1e-6


def compare(robot, model, payload=None):
    """At random states, within the limits so that MuJoCo's stops do not act."""
    data = mujoco.MjData(model)
    random = np.random.default_rng(0)
    for _ in range(5):
        q, v = random.uniform(-1, 1, (2, model.nv))
        u = random.uniform(-1, 1, len(robot.motors))
        rows = [torch.tensor(one, dtype=torch.float32)[None] for one in (q, v, u)]
        data.qpos = q
        data.qvel = 0
        mujoco.mj_forward(model, data)
        assert_close(robot.gravity(rows[0], payload), data.qfrc_bias)

        data.qvel = v
        (data.ctrl if model.nu else data.qfrc_applied)[:] = u
        mujoco.mj_forward(model, data)
        assert_close(robot.acceleration(*rows, payload), data.qacc)
        for site in range(model.nsite):
            assert_close(robot.position(model.site(site).name, rows[0]), data.site_xpos[site])
        slopes = np.zeros((3, model.nv))
        last = model.nbody - 1
        mujoco.mj_jacBody(model, data, slopes, None, last)
        assert_close(robot.position(model.body(last).name, rows[0]), data.xpos[last])
        assert_close(robot.jacobian(model.body(last).name, rows[0]), slopes)


def test_the_tip_is_a_site_on_the_last_body_if_there_is_one(tmp_path):
    assert (Robot(ARM).tip, Robot(random_tree(tmp_path, 0, 3, chain=True)).tip) == ("tool", "site2")


@pytest.mark.parametrize("seed", range(12))
def test_random_trees_agree_with_mujoco(seed, tmp_path):
    path = random_tree(tmp_path, seed)
    compare(Robot(path), mujoco.MjModel.from_xml_path(str(path)))


@pytest.mark.parametrize("name", ["kuka_iiwa.urdf", "kuka_iiwa.xml", "pendubot.urdf"])
def test_real_files_agree_with_mujoco(name, data):
    robot = Robot(data / "robots" / name)
    compare(robot, robot.file.model)


def test_a_payload_is_a_point_mass_on_the_tool(tmp_path):
    inertia = " ".join(
        f'i{axes}="{1e-9 * (axes[0] == axes[1])}"' for axes in ("xx", "yy", "zz", "xy", "xz", "yz")
    )
    mass = f'<link name="tool"><inertial><mass value="2"/><inertia {inertia}/></inertial></link>'
    (tmp_path / "loaded.urdf").write_text(ARM.read_text().replace('<link name="tool"/>', mass))
    robot = Robot(ARM, payload="tool")
    assert [one.name for one in robot.parameters] == ["payload"]
    compare(robot, Robot(tmp_path / "loaded.urdf").file.model, torch.tensor([[2.0]]))


def test_a_step_is_mujocos_and_is_stable_on_a_light_wrist():
    robot = Robot(ARM)
    model = robot.file.model
    model.opt.timestep = 0.02
    data = mujoco.MjData(model)
    data.qpos = data.qvel = np.linspace(-0.3, 0.3, 7)
    state = torch.tensor([[*data.qpos, *data.qvel]], dtype=torch.float32)
    for _ in range(10):
        mujoco.mj_step(model, data)
        state = robot.step(state, torch.zeros(1, 7), 0.02)
    assert_close(state, np.r_[data.qpos, data.qvel])


def one_joint(folder, joint="", actuator=""):
    path = folder / "one.xml"
    path.write_text(
        '<mujoco><compiler angle="radian"/><worldbody><body name="wheel">'
        f'<joint name="axle" {joint}/>'
        '<inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/></body></worldbody>'
        f"<actuator>{actuator}</actuator></mujoco>"
    )
    return path


def test_friction_is_mujocos_in_motion_and_never_reverses_a_joint(tmp_path):
    robot = Robot(one_joint(tmp_path, 'frictionloss="3"'))
    zero = torch.zeros(1, 1)
    assert robot.acceleration(zero, zero + 1, zero).item() == pytest.approx(-3, rel=1e-4)
    assert robot.acceleration(zero, zero, zero).item() == 0
    assert 0 <= robot.step(torch.tensor([[0, 0.05]]), zero, 0.1)[0, 1] < 0.02


def test_the_files_limits_become_bounds(tmp_path):
    robot = Robot(ARM)
    assert [(one.low, one.high) for one in robot.states[1::7]] == [(-2.1, 2.1), (-10, 10)]
    assert {(one.low, one.high) for one in robot.controls} == {(-300, 300)}
    motor = '<motor name="axle" joint="axle" gear="-10" ctrlrange="-2 0.1"/>'
    (control,) = Robot(one_joint(tmp_path, 'actuatorfrcrange="-5 5"', motor)).controls
    assert (control.name, control.low, control.high) == ("axle_motor", -0.5, 0.1)


def test_missing_effort_limits_are_asked_for(tmp_path):
    path = one_joint(tmp_path)
    with pytest.raises(TrainError, match=r"axle_torque.*effort_limits="):
        _ = Robot(path).controls
    for given in (4, [4], {"axle": 4}):
        assert Robot(path, effort_limits=given).controls[0].high == 4
    for given in (0, [4, 4], {"axel": 4}, "four"):
        with pytest.raises(TrainError, match="effort_limits"):
            Robot(path, effort_limits=given)


def test_a_wrong_name_or_shape_is_told():
    robot = Robot(ARM)
    with pytest.raises(TrainError, match="Did you mean 'tool'"):
        robot.position("tol", torch.zeros(1, 7))
    with pytest.raises(TrainError, match=r"\(batch, 7\)"):
        robot.gravity(torch.zeros(1, 14))
    with pytest.raises(TrainError, match="u must be"):
        robot.step(torch.zeros(1, 14), torch.zeros(1, 6), 0.01)
    loaded = Robot(ARM, payload=True)
    with pytest.raises(TrainError, match="one mass for each row"):
        loaded.gravity(torch.zeros(3, 7), torch.zeros(3, 2))
    q = torch.ones(3, 7)
    torch.testing.assert_close(loaded.gravity(q, 2.0), loaded.gravity(q, torch.full((3,), 2.0)))


@pytest.mark.slow
def test_the_exported_work_grows_in_proportion_to_the_joints(tmp_path):
    counts = []
    for joints in (8, 32):
        robot = Robot(random_tree(tmp_path, 0, joints, chain=True))
        q = torch.zeros(1, joints)
        examples = {"q": q, "v": q, "u": torch.zeros(1, len(robot.motors))}
        counts.append(operation_count(trace(robot.acceleration, examples)) / joints)
    assert counts[1] < 1.5 * counts[0]
