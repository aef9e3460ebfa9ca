"""`FeedbackLoop` in front of each kind of controller and bundle, and what it refuses."""

import numpy as np
import pytest
from feedback_toys import Boat, sail
from support import FIXTURES, report, succeed

from runtime import BackendError, Controller, FeedbackLoop, InputError, Status

pytestmark = pytest.mark.slow
READINGS = [0.8, -0.5, 4.8, 0.5]


@pytest.fixture
def boat(toy_bundles):
    return toy_bundles(Boat)


@pytest.mark.parametrize("has_compiler", [True, False])
def test_onnxruntime_gives_the_native_backends_controls(has_compiler, boat, monkeypatch, caplog):
    expected = sail(FeedbackLoop(Controller.load(boat, "native")), 40)
    if not has_compiler:
        monkeypatch.setenv("CC", "none")
    found = sail(FeedbackLoop(Controller.load(boat, "onnxruntime")), 40)
    np.testing.assert_allclose(found.controls, expected.controls, atol=5e-3)
    assert ("slower" in caplog.text) != has_compiler


def test_lookahead_reaches_the_target(boat):
    trip = sail(FeedbackLoop(Controller.load(boat, lookahead=8, samples=32)), 150)
    assert not trip.statuses.any()
    assert np.abs(trip.states[-50:, :2].mean(0) - [0.2, 0.4]).max() < 0.03


def test_lookahead_is_given_the_reference_rows_from_the_delay_on(boat):
    def cost_for(rows):
        controller = Controller.load(boat, lookahead=8, samples=32)
        FeedbackLoop(controller, delay=0.2).step(READINGS, rows)
        return controller.rollout.cost

    rows = np.zeros((10, 2))
    before_it_acts = rows.copy()
    before_it_acts[1] = 1
    after_it_acts = rows.copy()
    after_it_acts[3:] = 1
    assert cost_for(before_it_acts) == cost_for(rows) != cost_for(after_it_acts)


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("version", [1, 2])
def test_an_older_bundle_gets_the_filter_in_numpy(version, backend, caplog):
    controller = Controller.load(FIXTURES / f"format-{version}" / "bundle", backend)
    loop = FeedbackLoop(controller, dict.fromkeys(controller.state_names, 0.01), controller.dt)
    assert "slower" in caplog.text and "Export it again" in caplog.text
    generator = np.random.default_rng(0)
    state = np.array([0.5, -0.2])
    in_flight = np.zeros(len(controller.control_names))
    for _ in range(30):
        control, status = loop.step(state + generator.normal(0, 0.01, 2))
        assert status is Status.OK and np.abs(loop.state - state).max() < 0.04
        state = controller.predict(state, in_flight)
        in_flight = control


def test_each_built_in_system_gets_a_loop_in_c(system, bundles, caplog):
    controller = Controller.load(bundles(system), "native")
    inputs = controller.model.inputs
    inputs.packed[:] = np.load(bundles(system) / "vectors.npz")["inputs"][0]
    state = inputs.state.copy()
    reference = inputs.reference.copy()
    expected = controller.step(state, reference).control
    controller.reset()
    control, status = FeedbackLoop(controller).step(state, reference)
    ranges = inputs.high - inputs.low
    assert status is Status.OK and (np.abs(control - expected) < 0.01 * ranges).all()
    assert "slower" not in caplog.text


@pytest.mark.parametrize("compiler", ["cc", "none"])
def test_a_closed_controller_is_named(compiler, boat, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    controller = Controller.load(boat)
    loop = FeedbackLoop(controller)
    loop.step(READINGS)
    controller.close()
    for call in (lambda: loop.step(READINGS), loop.reset, lambda: FeedbackLoop(controller)):
        with pytest.raises(BackendError, match="closed"):
            call()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sensors": {"headin": 0.1}}, "Did you mean 'heading'"),
        ({"sensors": ["x"]}, "standard deviation"),
        ({"sensors": {"x": -1}}, "noise of 'x'"),
        ({"delay": np.nan}, "delay"),
        ({"delay": 40}, "delay, in s"),
        ({"estimate": "thrust"}, "list of parameters"),
        ({"estimate": ["mass"]}, "no parameter 'mass'"),
        ({"setpoints": {"x": "target_x"}}, "no reference 'x'"),
        ({"period": 0}, "period"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause, boat):
    with pytest.raises(InputError, match=cause):
        FeedbackLoop(Controller.load(boat), **arguments)


def test_a_bad_step_is_named_and_changes_nothing(boat):
    with pytest.raises(InputError, match="give a Controller"):
        FeedbackLoop(boat)
    loop = FeedbackLoop(Controller.load(boat))
    for readings in (1.0, "1234", [1, 2, 3], [READINGS], dict.fromkeys(loop.sensor_names, 0), None):
        with pytest.raises(InputError, match=r"measurement .* 4 numbers"):
            loop.step(readings)
    for reference in (1.0, "12", [1, 2, 3], np.zeros((0, 2)), np.zeros((2, 3))):
        with pytest.raises(InputError, match=r"reference .* 2 numbers"):
            loop.step(READINGS, reference)
    with pytest.raises(InputError, match=r"applied .* 2 numbers"):
        loop.step(READINGS, applied=[1])
    expected = FeedbackLoop(Controller.load(boat)).step(READINGS)
    assert loop.step(READINGS).control.tolist() == expected.control.tolist()


def test_the_commands_cover_the_loop(boat, tmp_path):
    said = succeed("-m", "runtime", "build", boat, STEP_MPPI_CACHE=str(tmp_path))
    assert "Compiled the feedback loop" in said and len(list(tmp_path.rglob("*.so"))) == 2
    assert report("runtime", "check", boat)["feedback"]["outcome"] == "passed"
    found = report("runtime", "check", boat, CC="none")
    assert found["ok"] and found["feedback"]["outcome"] == "unavailable"
