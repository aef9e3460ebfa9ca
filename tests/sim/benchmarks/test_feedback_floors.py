"""What the feedback loop must reach with default settings, on plants that are not the model."""

import numpy as np
import pytest
from filelock import FileLock
from support import ROOT

from sim.benchmarks.feedback import command, latency, plants
from sim.benchmarks.feedback.cases import CASES
from sim.benchmarks.feedback.episodes import score

QUADROTOR_CASES = [label for label in CASES if label.startswith("quadrotor")]


@pytest.fixture(scope="session")
def trained(common):
    """An example's bundle, trained on first use."""

    def get(name):
        runs = common / "feedback-floors"
        bundle = runs / f"{name}-0" / "bundle"
        with FileLock(common / f"feedback-floors-{name}.lock"):
            return bundle if bundle.exists() else command.trained_bundle(name, runs)

    return get


@pytest.mark.slow
@pytest.mark.parametrize("label", QUADROTOR_CASES)
def test_a_loaded_quadrotor_holds_its_goal_in_a_wind(trained, label):
    result = score(trained("quadrotor"), CASES[label], with_loop=True)
    assert result.succeeded == result.episodes == 20
    if label == "quadrotor, 40 ms":
        assert result.error < 0.015
        assert result.chatter < 0.03
        assert result.flagged == 0
    else:
        assert result.error < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sensor_noise"), [("motor", 0.05), ("reactor", 0.003)])
def test_the_set_point_is_reached_with_no_offset(trained, name, sensor_noise):
    result = score(trained(name), CASES[name]._replace(episodes=40), with_loop=True)
    assert result.succeeded >= 38
    assert result.lost == 0
    assert result.offset_of_successes < sensor_noise


@pytest.mark.slow
@pytest.mark.parametrize("label", ["quadrotor, 40 ms", "motor", "reactor"])
def test_the_plants_are_too_far_from_the_model_for_the_bare_controller(trained, label):
    case = CASES[label]._replace(episodes=10)
    assert score(trained(case.example), case, with_loop=False).succeeded < 9


@pytest.mark.slow
def test_the_loop_adds_little_to_the_controllers_time(trained, monkeypatch):
    monkeypatch.setattr(latency, "ROUNDS", 3)
    result = latency.measure(trained("quadrotor"))
    assert result.loop_ratio < 5  # the aim is 2, and the rest is for a busy machine
    assert result.numpy_ratio > 2 * result.loop_ratio


def test_full_cooling_holds_the_reactors_worst_start():
    class Worst:
        def choice(self, options, count):
            return np.array([max(options), max(options), min(options)])  # rate, heat, cooling

        def uniform(self, low, high, count=None):
            return high

    reactor = plants.Reactor(Worst())
    for _ in range(40):
        reactor.advance([270.0])
        assert reactor.state()[1] < max(reactor.START_TEMPERATURES)


@pytest.mark.parametrize("name", command.EXAMPLES)
def test_the_examples_are_short_and_packaged(name):
    file = ROOT / f"examples/{name}.py"
    assert (command.PACKAGED_PROBLEMS / f"{name}.py").samefile(file)
    assert len(file.read_text().splitlines()) < 60
