"""From scans to obstacles in the node, with no ROS."""

import math
from array import array
from types import SimpleNamespace as Message

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from runtime.errors import InputError
from runtime.vehicle.ros import node_parameters
from runtime.vehicle.ros.poses import Pose
from runtime.vehicle.ros.scanner_mount import Mount, parse_mount
from runtime.vehicle.ros.scans import Scan, ScanProcessor, read_scan
from runtime.vehicle.ros.transforms import TransformTree

CENTRED = Mount()


def header(frame):
    return Message(frame_id=frame, stamp=Message(sec=7, nanosec=0))


def scan(stamp, ranges=(2, math.inf, math.inf)):
    return Scan(np.array(ranges, float), 0.5, 0.1, stamp, "laser")


def returns(ranges, first, step, x, y, yaw, time, time_increment):
    """A disc on each return, going along x at 2 m/s."""
    places = complex(x, y) + np.nan_to_num(ranges, posinf=0) * np.exp(
        1j * (yaw + first + step * np.arange(len(ranges)))
    )
    return [(one.real, one.imag, 0.1, 2, 0) for one in places[np.isfinite(ranges)]]


def play(scans, start, end, make=scan, mount=CENTRED, every=1):
    """Whether each step at 50 Hz was blind. Stamps are 100 s ahead of the steady clock."""
    blind = []
    for tick in range(round(50 * start), round(50 * end)):
        now = tick / 50
        if make:
            scans.add_scan(make(100 + now), mount, now)
        if every and tick % every == 0:
            scans.add_pose(Pose(0, 0, 0, 100 + now), now)
        sight = scans.for_step(now)
        assert np.isnan(sight.obstacles).any() == sight.blind
        blind.append(sight.blind)
    return blind


def test_settings_of_scans():
    def read(**given):
        return node_parameters.read({"bundle": "b", "track": "t", **given}.get)

    for borders in ("", "centreline.csv"):
        with pytest.raises(InputError, match="scan_topic needs a ROS map"):
            read(scan_topic="/scan", borders=borders)
    for given in ("0.2,0,1", "[0.2, 0, 1]", "0.2 0 1", array("d", [0.2, 0, 1])):
        assert parse_mount(read(scan_mount=given).scan_mount) == (0.2, 0, 1, False)
    assert parse_mount("0,0,0,upside_down").upside_down
    for given in ("1,2", "0,0,180", "270,0,0", "nan,0,0", "0,0,0,up", 3, " "):
        with pytest.raises(InputError, match="scan_mount must be"):
            read(scan_mount=given)


def test_ranges_outside_the_limits_are_no_returns():
    message = Message(header=header("/laser"), angle_min=0, angle_increment=1, range_min=0.1)
    message.ranges = [0, 0.05, 1, 65, math.nan, -math.inf]
    message.range_max = 10
    message.time_increment = 1e-4
    assert read_scan(message).time_increment == 1e-4
    np.testing.assert_equal(read_scan(message).ranges, [np.nan, np.nan, 1, np.inf, np.nan, np.nan])
    message.range_max = 0
    assert not len(read_scan(message).ranges)


@pytest.mark.parametrize("angles", [(0.3, 0, 0), (0.3, 0, math.pi), (0.3, math.pi, 0), (0, 1, 0)])
def test_a_return_is_placed_by_tf_and_the_pose_at_its_stamp(angles):
    turn = Rotation.from_euler("ZYX", angles)
    tree = TransformTree("map", "base_link")
    assert tree.mount("laser", 0) is None and tree.mount("base_link", 0) == CENTRED
    rotation = Message(**dict(zip("xyzw", turn.as_quat(), strict=True)))
    transform = Message(translation=Message(x=0.2, y=0.1, z=0.3), rotation=rotation)
    link = Message(header=header("base_link"), child_frame_id="laser", transform=transform)
    tree.add([link], 0, static=True)
    if angles[1] == 1:  # it looks at the floor
        assert tree.mount("laser", 9) is None
        return
    scans = ScanProcessor("/scan", returns, 0)
    scans.add_pose(Pose(1, 2, math.pi - 0.1, 100), 9)
    scans.add_scan(scan(100.05), tree.mount("laser", 9), 9.06)
    assert scans.for_step(9.06).blind
    scans.add_pose(Pose(2, 4, 0.1 - math.pi, 100.1), 9.1)
    on_car = turn.apply([2 * math.cos(0.5), 2 * math.sin(0.5), 0])[:2] + np.array([0.2, 0.1])
    for now in (9.1, 9.2):
        carried = 2 * (now - 9.05), 0
        assert scans.for_step(now).obstacles[0, :2] == pytest.approx((1.5, 3) - on_car + carried)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"make": None}, "new stamp"),
        ({"make": lambda _: scan(100.98)}, "new stamp"),
        ({"make": lambda stamp: scan(stamp - 50)}, "one clock"),
        ({"make": lambda stamp: scan(stamp + 50)}, "one clock"),
        ({"make": lambda stamp: scan(stamp, [])}, "lack ranges"),
        ({"make": lambda stamp: scan(stamp, [1e30])}, "too few"),
        ({"mount": None}, "scan_mount"),
    ],
)
def test_unusable_scans_blind_the_car_with_one_warning_until_they_return(fault, cause, caplog):
    scans = ScanProcessor("/scan", returns, 0)
    assert not any(play(scans, 0, 1))
    assert all(play(scans, 1, 4, **fault)[25:])
    assert not any(play(scans, 4, 5))
    (warning,) = caplog.messages
    assert cause in warning and "/scan" in warning


def test_scans_that_never_come_are_told_of_after_start_up(caplog):
    scans = ScanProcessor("/scan", returns, 0)
    assert all(play(scans, 0, 2, None)) and not caplog.text
    assert all(play(scans, 2, 5, None)) and caplog.text.count("none has come") == 1


def test_slow_poses_and_unstamped_scans_serve_and_lost_poses_are_not_blamed_on_scans(caplog):
    scans = ScanProcessor("/scan", returns, 0)
    assert not any(play(scans, 0, 2, every=10) + play(scans, 2, 4, lambda _: scan(None)))
    assert play(scans, 4, 6, every=0)[-1] and not play(scans, 6, 7)[-1] and not caplog.text


@pytest.mark.parametrize(("given", "passed"), [(1e-4, 1e-4), (math.nan, 0), (25.0, 0)])
def test_time_increment_is_passed_on_or_told_of(given, passed, caplog):
    calls = []
    scans = ScanProcessor("/scan", lambda *arguments: calls.append(arguments) or [], 0)

    def make(stamp):
        return scan(stamp)._replace(time_increment=given)

    assert not any(play(scans, 0, 1, make, Mount(0, 0, 3.0, True)))
    # The beams keep their order, and so their times.
    assert calls[-1][1:3] == (2.5, -0.1) and calls[-1][-1] == passed
    assert caplog.text.count("time_increment") == (given != passed)
