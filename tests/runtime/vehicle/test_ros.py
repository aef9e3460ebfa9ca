"""The node on real rclpy, in a private network namespace that has only loopback."""

import json
import os
import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import ROOT, circle, need, run, write_track

from runtime.vehicle import drive_log

pytestmark = pytest.mark.skipif(not find_spec("rclpy"), reason="needs the extra `ros-test`")
ISOLATED = ["--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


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
    values = {one.given[0]: str(arguments.get(one.given[0], "")) for one in declared}
    return start.function(SimpleNamespace(launch_configurations=values))[0].cmd


def test_the_node_drives_stops_and_recovers(car_bundle, tmp_path, monkeypatch):
    need("unshare", "ip", "cmake")
    isolated = ISOLATED if os.geteuid() == 0 else ["--map-root-user", *ISOLATED]
    if run(*isolated, "true", python="unshare").returncode:
        pytest.skip("cannot make a private network namespace")
    environment = {
        "AMENT_PREFIX_PATH": sys.prefix,
        "PATH": f"{sys.prefix}/bin:{os.environ['PATH']}",
    }
    build, messages = tmp_path / "build", tmp_path / "messages"
    configure = [
        "-S",
        ROOT / "tests/runtime/vehicle/ros/ackermann_msgs",
        "-B",
        build,
        f"-DCMAKE_PREFIX_PATH={sys.prefix}",
    ]
    configure += [f"-DPython3_EXECUTABLE={sys.executable}", f"-DCMAKE_INSTALL_PREFIX={messages}"]
    for words in (configure, ["--build", build, "--target", "install"]):
        subprocess.run(["cmake", *words], env={**os.environ, **environment}, check=True)
    libraries = [messages / "lib", f"{sys.prefix}/lib"]
    libraries += Path(sys.prefix).glob("lib/python*/site-packages/ros_*.libs")
    environment.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST",
        ROS_LOG_DIR=str(tmp_path),
        LD_LIBRARY_PATH=":".join(map(str, libraries)),
        PYTHONPATH=f"{ROOT}:{next(messages.glob('lib/python*/site-packages'))}",
    )

    write_track(tmp_path, circle(5))
    options = {"bundle": car_bundle, "track": tmp_path / "track.csv", "speed": 3, "delay": 0.01}
    command = launched(
        monkeypatch, **options, odom_topic="/pose", log_folder=tmp_path / "team's logs"
    )
    car = [sys.executable, ROOT / "tests/runtime/vehicle/ros/simulated_car.py"]
    done = run(*isolated, *car, *command, python="unshare", **environment)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert (found["waiting"]["command"], found["waiting"]["status"]) == (0, "BAD_INPUT")
    for phase in ("driving", "recovered"):
        assert found[phase]["status"] == "OK" and found[phase]["speed"] == pytest.approx(3, abs=0.4)
    assert found["driving"]["error"] < 0.25
    assert found["blind"]["status"] == "STALE_INPUT" and found["blind"]["speed"] < 0.1
    assert (found["shut down"]["command"], found["exit"]) == (0, 0)
    assert found["path"] > 100 and found["marker"] == "OK"
    assert len(drive_log.read(next((tmp_path / "team's logs").iterdir())).commands) > 150

    done = run(*isolated, *command[:4], python="unshare", **environment)
    assert "the parameter bundle is needed" in done.stderr and "Traceback" not in done.stderr
