"""The node's logic, which needs no ROS."""

import math
from types import SimpleNamespace as Message

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from runtime.errors import InputError
from runtime.vehicle.ros import node_parameters
from runtime.vehicle.ros.latest_inputs import LatestInputs
from runtime.vehicle.ros.poses import Pose, normalise_frame
from runtime.vehicle.ros.step_timing import StepScheduler
from runtime.vehicle.ros.transforms import TransformTree


def read(**given):
    return node_parameters.read({"bundle": "b", "track": "t", **given}.get)


def link(parent, child, stamp, shift=(0, 0, 0), turn=(0, 0, 0, 1)):
    header = Message(frame_id=parent, stamp=Message(sec=stamp, nanosec=0))
    shift = Message(**dict(zip("xyz", shift, strict=True)))
    turn = Message(**dict(zip("xyzw", turn, strict=True)))
    return Message(
        header=header, child_frame_id=child, transform=Message(translation=shift, rotation=turn)
    )


def test_settings():
    assert (read(odom_topic="/a").pose_topic, read(rate="40").rate) == ("/a", 40.0)
    assert read(pose_topic="/tf").pose_type == read(pose_type="TF").pose_type == "tf"
    assert read(pose_type="geometry_msgs/msg/PoseStamped").pose_type == "PoseStamped"
    assert read().measures_speed("Odometry") and not read().measures_speed("PoseStamped")
    assert read(speed_topic="/odom").measures_speed("tf")
    assert not read(speed_topic="none").measures_speed("Odometry")


def test_lookahead_is_a_switch_or_its_steps():
    for given, meant in (("true", True), (True, True), ("False", False), ("12", 12), (1, 1)):
        assert repr(read(lookahead=given).lookahead) == repr(meant)
    assert read().lookahead is False
    for given in ("far", -1, 2.5, 1001):
        with pytest.raises(InputError, match="lookahead must be true, false or"):
            read(lookahead=given)


@pytest.mark.parametrize(
    "given",
    [{"rate": "fast"}, {"rate": "nan"}, {"pose_type": "Pose"}, {"frame": "", "pose_type": "tf"}],
)
def test_a_bad_setting_is_named(given):
    with pytest.raises(InputError, match=next(iter(given))):
        read(**given)


@pytest.mark.parametrize(
    ("wanted", "named", "refused"),
    [("map", "/map", 0), ("/map", "map", 0), ("map", "", 0), ("", "odom", 0), ("map", "odom", 1)],
)
def test_frames(wanted, named, refused, caplog):
    inputs = LatestInputs(read(frame=wanted), 0)
    for now in (1, 2):
        inputs.add_pose(Pose(1, 2, 3, now, normalise_frame(named)), now)
    assert inputs.for_step(9).wrong_frame == refused == caplog.text.count("frame:=odom")


def test_two_publishers_in_different_frames_keep_the_car_stopped():
    inputs = LatestInputs(read(), 0)
    inputs.add_pose(Pose(1, 2, 3, 1, "odom"), 1)
    inputs.add_pose(Pose(1, 2, 3, 1, "map"), 1.1)
    assert inputs.for_step(1.1).wrong_frame and not inputs.for_step(2).wrong_frame


def test_stale_inputs_are_not_passed_on():
    inputs = LatestInputs(read(speed_topic="/odom", applied_topic="/mux"), 0)
    inputs.add_pose(Pose(1, 2, 3, speed=9), 1)
    inputs.add_speed(2, 50, 1)
    inputs.add_applied(1, 0.1, 1)
    assert inputs.for_step(1.1) == (Pose(1, 2, 3, stamp=1, speed=2), (1, 0.1), False)
    inputs.add_speed(2, 50, 1.5)
    assert math.isnan(inputs.for_step(1.5).pose.speed) and inputs.for_step(1.5).applied is None


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_is_composed_with_its_links_either_way(seed):
    random = np.random.default_rng(seed)
    frames = ["map", "odom", "laser", "base_link"]
    turns = Rotation.from_quat(random.normal(size=(4, 4)))
    shifts = random.normal(size=(4, 3))

    def between(a, b, stamp):
        back = turns[a].inv()
        shift = back.apply(shifts[b] - shifts[a])
        return link(frames[a], frames[b], stamp, shift, (back * turns[b]).as_quat())

    tree = TransformTree("map", "base_link")
    assert tree.add([between(3, 2, 0)], 0, static=True) is None
    assert tree.add([between(0, 1, 9)], 5) is None
    pose = tree.add([between(1, 2, 7)], 5)
    back = turns[0].inv()
    yaw = (back * turns[3]).as_euler("ZYX")[0]
    assert pose[:4] == pytest.approx([*back.apply(shifts[3] - shifts[0])[:2], yaw, 7])
    assert tree.add([between(0, 1, 10)], 5.1) is None
    assert tree.add([between(0, 1, 10), between(1, 2, 8)], 6.2) is None  # the localiser froze


@pytest.mark.parametrize("pose_rate", [1, 5, 8, 20, 40, 50, 75, 200])
def test_steps_keep_near_the_rate_and_take_slow_poses_at_once(pose_rate):
    jitter = np.random.default_rng(0).uniform(0, 0.002, 4 * pose_rate)
    arrivals = set(np.round(1e3 * (np.arange(4 * pose_rate) / pose_rate + jitter)).tolist())
    scheduler = StepScheduler(0.02, 0)
    steps = []
    for ms in range(4000):
        if (ms in arrivals and scheduler.on_pose(ms / 1e3)) or scheduler.on_timer(ms / 1e3):
            steps.append(ms)
    assert max(np.diff(steps)) <= 31 and 37 <= len(steps) / 4 <= 70
    assert pose_rate > 50 or arrivals <= set(steps)


def test_a_rate_that_the_computer_cannot_keep_warns_once(caplog):
    scheduler = StepScheduler(0.002, 0)
    for seconds in [0.001] * 300 + [1.0] * 3:
        scheduler.record_duration(seconds)
    assert not caplog.text
    for _ in range(500):
        scheduler.record_duration(0.003)
    assert caplog.text.count("rate:=500") == 1
