"""Which launchers the node ends with, on real processes and without ROS."""

import subprocess
import sys

import pytest
from support import ROOT

# It sends itself the signals that it is given, and answers once its input is closed.
NODE = """
import runpy, signal, sys
watch = runpy.run_path(sys.argv[1])["ShutdownWatch"]()
watch.catch_signals()
for name in sys.argv[2:]:
    signal.raise_signal(signal.Signals[name])
print("ready", flush=True)
sys.stdin.read()
print(watch.reason())
"""
LAUNCHER = "import subprocess, sys; subprocess.run(sys.argv[1:], stdout=sys.stderr)"
PYTHON = ["env", "--default-signal=HUP", sys.executable, "-c"]
UNDER_NOHUP = ["nohup", sys.executable, "-c"]
INHERITING = [sys.executable, "-c"]


def reason(launcher, node, kill, signals=()):
    command = [*launcher, LAUNCHER, *node, NODE, ROOT / "runtime/vehicle/ros/shutdown.py", *signals]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        assert process.stderr.readline() == "ready\n"
        if kill:
            process.kill()
            process.wait()
        process.stdin.close()
        return process.stderr.read()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(
    ("launcher", "node", "kill", "signals", "expected"),
    [
        (PYTHON, INHERITING, False, [], "None"),
        (PYTHON, INHERITING, True, [], "has ended"),
        (PYTHON, INHERITING, False, ["SIGHUP"], "SIGHUP"),
        (PYTHON, UNDER_NOHUP, True, ["SIGHUP"], "None"),
        (PYTHON, UNDER_NOHUP, False, ["SIGTERM"], "SIGTERM"),
        (UNDER_NOHUP, INHERITING, True, ["SIGHUP"], "has ended"),
    ],
)
def test_why_the_node_exits(launcher, node, kill, signals, expected):
    assert expected in reason(launcher, node, kill, signals)
