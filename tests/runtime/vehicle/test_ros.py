"""The node on real rclpy, in a private network namespace that has only loopback."""

import json
import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from support import ROOT, circle, need, run, write_track

from runtime.vehicle import Car, drive_log
from runtime.vehicle.ros.node_parameters import PARAMETERS

pytestmark = pytest.mark.skipif(not find_spec("rclpy"), reason="needs the extra `ros-test`")
ISOLATED = ["--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
HERE = ROOT / "tests/runtime/vehicle/ros"
STALL = 0.05  # s without the processor, which the driver is not told of


def launched(monkeypatch, **arguments):
    """The launch file's command. `launch` has no wheel, so its four names are stood in for."""

    def record(*given, **named):
        return SimpleNamespace(given=given, **named)

    actions = dict.fromkeys(["DeclareLaunchArgument", "ExecuteProcess", "OpaqueFunction"], record)
    monkeypatch.setitem(
        sys.modules, "launch", SimpleNamespace(LaunchDescription=list, LaunchContext=dict)
    )
    monkeypatch.setitem(sys.modules, "launch.actions", SimpleNamespace(**actions))
    *declared, start = runpy.run_path(ROOT / "examples/drive.launch.py")[
        "generate_launch_description"
    ]()
    assert {one.given[0] for one in declared} == set(PARAMETERS)
    values = {one.given[0]: str(arguments.get(one.given[0], "")) for one in declared}
    return start.function(SimpleNamespace(launch_configurations=values))[0].cmd


@pytest.fixture(scope="module")
def isolated(tmp_path_factory):
    """Runs a command in a new network, with the messages that have no wheel."""
    need("unshare", "ip", "cmake")
    private = ISOLATED if os.geteuid() == 0 else ["--map-root-user", *ISOLATED]
    if run(*private, "true", python="unshare").returncode:
        pytest.skip("cannot make a private network namespace")
    environment = {
        "AMENT_PREFIX_PATH": sys.prefix,
        "PATH": f"{sys.prefix}/bin:{os.environ['PATH']}",
    }
    folder = tmp_path_factory.mktemp("ros")
    messages = folder / "messages"

    def build(name):
        configure = ["-S", HERE / name, "-B", folder / name, f"-DCMAKE_PREFIX_PATH={sys.prefix}"]
        configure += [
            f"-DPython3_EXECUTABLE={sys.executable}",
            f"-DCMAKE_INSTALL_PREFIX={messages}",
        ]
        for words in (configure, ["--build", folder / name, "--target", "install"]):
            subprocess.run(["cmake", *words], env={**os.environ, **environment}, check=True)

    with ThreadPoolExecutor() as pool:
        list(pool.map(build, ["ackermann_msgs", "tf2_msgs"]))
    libraries = [messages / "lib", f"{sys.prefix}/lib"]
    libraries += Path(sys.prefix).glob("lib/python*/site-packages/ros_*.libs")
    environment.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST",
        ROS_LOG_DIR=str(folder),
        LD_LIBRARY_PATH=":".join(map(str, libraries)),
        PYTHONPATH=f"{ROOT}:{next(messages.glob('lib/python*/site-packages'))}",
    )
    return lambda *words: run(*private, *words, python="unshare", **environment)


@pytest.fixture
def scenario(isolated, car_bundle, tmp_path, monkeypatch):
    """Plays one of simulated_car.py's, and returns its findings and the node's log."""
    write_track(tmp_path, circle(5))
    usual = {"bundle": car_bundle, "track": tmp_path / "track.csv", "speed": 3, "delay": 0.01}

    def play(name, **options):
        options = {**usual, **options}
        command = launched(monkeypatch, **options)
        done = isolated(sys.executable, HERE / "simulated_car.py", name, options["track"], *command)
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
        return json.loads(done.stdout), done.stderr

    return play


def assert_drives(found):
    assert found["status"] == "OK" and found["speed"] == pytest.approx(3, abs=0.4), found
    assert found["error"] < 0.25


@pytest.mark.slow
def test_the_node_drives_stops_and_recovers(scenario, tmp_path):
    found, said = scenario("odometry", odom_topic="/pose", log_folder=tmp_path / "team's logs")
    assert (found["waiting"]["command"], found["waiting"]["status"]) == (0, "BAD_INPUT")
    refused = found["wrong frame"]
    assert (refused["command"], refused["steering"], refused["laps"]) == (0, 0, 0)
    assert refused["status"] == "WRONG_FRAME" and said.count("frame:=odom") == 1
    assert_drives(found["driving"])
    assert_drives(found["recovered"])
    assert found["blind"]["status"] == "STALE_INPUT" and found["blind"]["speed"] < 0.1
    assert (found["shut down"]["command"], found["exit"]) == (0, 0)
    assert found["path"] > 100 and found["marker"] == "OK"
    assert len(drive_log.read(next((tmp_path / "team's logs").iterdir())).commands) > 150


@pytest.mark.slow
def test_poses_at_5_hz_keep_within_10_cm(scenario):
    options = {"track": ROOT / "examples/raceline.csv", "speed": "", "delay": 0.08}
    for _ in range(3):  # again only after a miss during which the machine stalled
        found, _ = scenario("slow_poses", pose_topic="/pose", **options)
        print(found)
        if found["error"] < 0.1 or found["stall"] < STALL:
            break
    assert found["status"] == "OK" and found["laps"] > 1 and found["error"] < 0.1
    assert found["rate"] == pytest.approx(50, rel=0.15)


@pytest.mark.slow
def test_unstamped_poses_with_no_speed_and_a_mux(scenario, tmp_path):
    options = {"pose_topic": "/pose", "applied_topic": "/mux", "log_folder": tmp_path / "logs"}
    found, said = scenario("unstamped", **options)
    assert_drives(found["driving"])
    assert found["blind"]["status"] == "STALE_INPUT" and "speed from the poses" in said
    (log,) = (tmp_path / "logs").iterdir()
    drive = drive_log.read(log)
    assert max(speed for speed, _ in drive.applied.values()) > 2.5
    assert max(drive.applied) < len(drive.commands) - 10  # the mux fell silent


@pytest.mark.slow
def test_a_speed_topic_that_falls_silent_stops_the_car(scenario):
    found, said = scenario("speed_topic", pose_topic="/pose", speed_topic="/wheels")
    assert_drives(found["driving"])
    assert found["blind"]["status"] == "BAD_INPUT" and found["blind"]["command"] == 0
    assert said.count("No fresh speed on /wheels") == 1


@pytest.mark.slow
def test_tf_drives_until_its_localiser_dies(scenario):
    found, _ = scenario("tf", pose_type="tf")
    assert_drives(found["driving"])
    assert found["blind"]["status"] == "STALE_INPUT" and found["blind"]["speed"] < 1


@pytest.mark.slow
def test_scans_take_the_car_round_a_box_and_stop_it_when_they_freeze(scenario, tmp_path):
    radii = np.hypot(*(np.mgrid[:280, :280] * 0.05 - 6.975))
    Image.fromarray(np.uint8(254) * (abs(radii - 5) < 1.5)).save(tmp_path / "ring.png")
    (ring := tmp_path / "ring.yaml").write_text(
        "image: ring.png\nresolution: 0.05\norigin: [-7, -7, 0]"
    )
    found, said = scenario("scans", pose_topic="/pose", scan_topic="/scan", borders=ring)
    assert (found["waiting"]["status"], found["waiting"]["laps"]) == ("STALE_INPUT", 0)
    assert found["driving"]["status"] == "OK" and found["driving"]["laps"] > 0.3
    assert found["clearance"] > Car().width / 2 and found["driving"]["error"] < 1.2
    assert found["rollouts"] > 3 and np.median(found["discs from box"]) < 0.2
    assert found["frozen"]["status"] == "STALE_INPUT" and found["frozen"]["speed"] < 0.1
    assert found["recovered"]["status"] == "OK" and found["recovered"]["speed"] > 2.5
    assert said.count("none has come") == said.count("none with a new stamp") == 1
    assert "obstacles must" not in said


@pytest.mark.slow
def test_the_lower_speed_limit_holds_and_bad_ones_are_refused(scenario):
    found, said = scenario("speed_limits", pose_topic="/pose", speed_limit=1.5)
    expected = {"at launch": 1.5, "topic": 1, "refused": 1, "parameter": 2}
    assert {name: found[name]["speed"] for name in expected} == pytest.approx(expected, abs=0.2)
    assert found["accepted"] == [True, False, False]
    assert said.count("speed_limit must be at least 0") == 3


@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGTERM", "launcher SIGTERM", "launcher SIGKILL"])
def test_the_node_stops_the_car_and_exits(scenario, how):
    found, _ = scenario(f"signalled {how}", pose_topic="/pose")
    assert found["driving"]["command"] > 1
    assert found["after"]["command"] == 0
    assert found["exited"]


@pytest.mark.slow
def test_bad_settings_are_explained(isolated, car_bundle, monkeypatch):
    said = isolated(*launched(monkeypatch)).stderr
    assert "the parameter bundle is needed" in said and "Traceback" not in said
    options = {"bundle": car_bundle, "track": ROOT / "examples/raceline.csv", "rate": 8}
    said = isolated(*launched(monkeypatch, **options, drive_topic="no topic")).stderr
    (warning,) = (line for line in said.splitlines() if "too long to steer" in line)
    assert "[WARN]" in warning and "no topic" in said and "Traceback" not in said
