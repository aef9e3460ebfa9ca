"""The feedback loop's C in a user's own program, and at the limits of its sizes."""

import subprocess
from functools import cache

import numpy as np
import pytest
import torch
from feedback_toys import Boat, Leak, sail, spoil_readings
from support import ROOT, need, untrained
from toys import toy

from export import feedback_source, target, writer
from runtime import Controller, FeedbackLoop, InputError, Status
from runtime.bundle import Bundle
from train import Feedback, Scenario, Variable
from train.errors import TrainError

pytestmark = pytest.mark.slow
STRICT = ["-std=c11", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


@cache
def build(folder):
    need("gcc")
    prefix = Bundle(folder).manifest["prefix"]
    program = folder.with_name(f"{folder.name}-program")
    names = [f"-DNAME(x)={prefix}_##x", f"-DSIZE(x)={prefix.upper()}_##x", "-I", folder]
    sources = [ROOT / "tests/export/run_feedback.c", folder / "controller.c", folder / "feedback.c"]
    command = ["gcc", *STRICT, *SANITIZED, *names, *sources, "-lm", "-o", program]
    subprocess.run(command, check=True)
    return program


def run_in_c(folder, rows):
    """Return the statuses and the controls for rows of readings and references."""
    given = np.asarray(rows, np.float32).tobytes()
    done = subprocess.run([build(folder)], input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    results = np.frombuffer(done.stdout, np.float32).reshape(len(rows), -1)
    return results[:, 0], results[:, 1:]


def chain(states, parameters):
    """A problem with so many states, all measured, and so many parameters, all learnt."""

    class Chain(Leak):
        def dynamics(self, state, control, reference, parameters, dt):
            return state + dt * (control - parameters.mean(-1, keepdim=True) * state)

        def sample(self, count, steps):
            return Scenario(torch.randn(count, states))

    Chain.states = [Variable(f"x{i}") for i in range(states)]
    Chain.parameters = [Variable(f"k{i}", default=1, trained=(0.5, 2)) for i in range(parameters)]
    Chain.feedback = Feedback(delay=0.25, estimate=[one.name for one in Chain.parameters])
    return Chain()


def test_a_c_program_equals_python(toy_bundles):
    folder = toy_bundles(Boat)
    trip = sail(FeedbackLoop(Controller.load(folder, "native")), 110, spoil=spoil_readings)
    statuses, controls = run_in_c(folder, np.hstack([trip.readings, trip.references]))
    assert set(statuses) == {Status.OK, Status.STALE_INPUT, Status.MODEL_MISMATCH}
    np.testing.assert_array_equal(statuses, trip.statuses)
    np.testing.assert_allclose(controls, trip.controls, atol=2e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e38, -3.4e38, 1e19, 1e-40])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_absurd_readings_and_references_give_bounded_controls(value, share, toy_bundles):
    folder = toy_bundles(Boat)
    generator = np.random.default_rng(0)
    rows = np.tile([0.8, -0.5, 4.8, 0.5, 0.2, 0.4], (120, 1))
    is_spoilt = generator.random(rows.shape) < share
    is_spoilt[:60, 4:] = False  # the readings alone at first
    is_spoilt[20:30] = False
    rows[is_spoilt] = value
    statuses, controls = run_in_c(folder, rows)
    assert (np.abs(controls) <= 2).all()
    if share == 1 and not abs(value) < 1:
        assert statuses[45:].all()


@pytest.mark.parametrize(("states", "parameters"), [(1, 1), (2, 70), (128, 1)])
def test_the_headers_size_suffices(states, parameters, tmp_path):
    folder = tmp_path / "bundle"
    writer.export(untrained(chain(states, parameters)), target.load("cpu"), folder)
    statuses, _ = run_in_c(folder, np.full((4, states), 0.01))
    assert not statuses.any()
    # The C asserts its own size, which differs with the width of the vectors.
    widths = ["-DSMP_ONE_LANE"]
    if "x86" in subprocess.check_output(["gcc", "-dumpmachine"], text=True):
        widths += ["-mavx2", "-mavx512f"]
    for width in widths:
        subprocess.run(["gcc", "-fsyntax-only", width, folder / "feedback.c"], check=True)


def test_clang_has_no_warnings(toy_bundles):
    need("clang")
    subprocess.run(
        ["clang", *STRICT, "-fsyntax-only", toy_bundles(Boat) / "feedback.c"], check=True
    )


def test_a_build_with_controller_c_alone_still_links(toy_bundles, tmp_path):
    folder = toy_bundles(Boat)
    (tmp_path / "main.c").write_text(
        '#include "smp_boat.h"\nint main(void) { return !smp_boat_create(0, 1); }\n'
    )
    sources = [tmp_path / "main.c", folder / "controller.c"]
    command = ["cc", "-O0", *STRICT, "-I", folder, *sources, "-lm", "-o", tmp_path / "main"]
    subprocess.run(command, check=True)
    subprocess.run([tmp_path / "main"], check=True)


def test_too_large_a_gradient_leaves_the_loop_to_numpy(tmp_path, monkeypatch, caplog):
    writer.export(toy(Boat), target.load("cpu"), tmp_path)
    expected = sail(FeedbackLoop(Controller.load(tmp_path)), 10)
    monkeypatch.setattr(feedback_source, "MAX_NODES", 10)
    writer.export(toy(Boat), target.load("cpu"), tmp_path)
    assert "derivatives are too large" in caplog.text
    assert not list(tmp_path.glob("feedback.*"))
    for name in ("CMakeLists.txt", "smp_boat.h"):
        assert "feedback" not in (tmp_path / name).read_text()
    found = sail(FeedbackLoop(Controller.load(tmp_path)), 10)
    assert "slower: this bundle has no filter in C" in caplog.text
    np.testing.assert_allclose(found.controls, expected.controls, atol=5e-3)


def test_too_many_states_export_without_a_loop(tmp_path, caplog):
    problem = chain(129, 1)
    problem.feedback = None
    writer.export(untrained(problem), target.load("cpu"), tmp_path)
    assert "no feedback loop, which takes up to 128 states" in caplog.text
    with pytest.raises(InputError, match="up to 128 states"):
        FeedbackLoop(Controller.load(tmp_path))


def test_export_refuses_a_filter_that_is_wrong(tmp_path, monkeypatch):
    real = feedback_source._lower

    def wrong(step, live):
        model = real(step, live)
        return model._replace(dynamics=[node * 1.05 for node in model.dynamics])

    monkeypatch.setattr(feedback_source, "_lower", wrong)
    with pytest.raises(TrainError, match="feedback loop failed its check"):
        writer.export(untrained(Leak()), target.load("cpu"), tmp_path / "bundle")
