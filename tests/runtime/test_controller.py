import json
import shutil
import subprocess

import numpy as np
import pytest
import torch
from support import ROOT, load_inputs, need, refusal, report, run, shipped, succeed

from runtime import BackendError, Controller, InputError, Status
from runtime.backends.noise import Noise
from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.diagnostics import bench, parity

STATE = [0, 0.1, 0, 3, 0, 0, 0]
REFERENCE = [0.0] * 12 + [4.0] * 4 + [1.0] * 6


@pytest.fixture(params=["native", "onnxruntime"])
def each(request, car_bundle):
    return Controller.load(car_bundle, request.param)


@pytest.mark.parametrize(
    "state", [STATE[:6], [STATE], 3.0, None, "1234567", [[0.0, 1.0]] * 7, ["x"] * 7, [1.0]]
)
def test_a_wrong_shape_raises(state, each):
    with pytest.raises(InputError, match=r"state .* must be 7 numbers"):
        each.step(state, REFERENCE)


def test_a_needed_reference_cannot_be_left_out(each):
    with pytest.raises(InputError, match="needs a reference"):
        each.step(STATE)


@pytest.mark.parametrize(
    ("value", "status"),
    [(np.nan, Status.BAD_INPUT), (-np.inf, Status.BAD_INPUT), (1e30, Status.NO_FINITE_COST)],
)
def test_bad_values_give_a_safe_control_and_do_not_last(value, status, each):
    each.tune(bounds={"acceleration": (-3, -1)})
    control, found = each.step([0, value, *STATE[2:]], REFERENCE)
    assert (control.tolist(), found) == ([-1, 0], status)
    assert each.step(STATE, REFERENCE).status is Status.OK


def test_results_are_the_callers_own_and_repeat_after_reset(each):
    first, second = (each.step(STATE, REFERENCE).control for _ in range(2))
    assert not np.array_equal(first, second)
    each.reset()
    assert np.array_equal(each.step(STATE, REFERENCE).control, first)


def test_tuning_equals_torch_with_the_same_changes(each, caplog):
    before = each.step(STATE, REFERENCE).control
    each.reset()
    each.tune({"friction": 0.3, "steering_rate_weight": 5}, {"acceleration": (-1, 1)}, 0.01)
    assert "friction = 0.3 (trained from 0.5 to 1.3)" in caplog.text
    assert (each.parameters["friction"], each.bounds["acceleration"], each.temperature) == (
        0.3,
        (-1, 1),
        0.01,
    )
    control = each.step(STATE, REFERENCE).control
    row = [*STATE, *REFERENCE, *each.parameters.values(), -1, -3.2, 1, 3.2, 0.01]
    noise = torch.from_numpy(Noise(0, 1024, 2).draw())[None]
    np.testing.assert_allclose(
        control, shipped("vehicle")(torch.tensor([row]), noise)[0], atol=6e-4
    )
    assert control[0] == 1 and abs(control[1] - before[1]) > 0.05


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"mass": 4, "frction": 1},), "Did you mean 'friction'"),
        (({"mass": np.nan},), "mass must be a finite number"),
        (({"mass": 4}, {"acceleration": (2, 1)}), "upper bound"),
        (({"mass": 4}, None, 0), "temperature"),
    ],
)
def test_refused_tuning_changes_nothing(arguments, cause, controller):
    before = controller.parameters
    with pytest.raises(InputError, match=cause):
        controller.tune(*arguments)
    assert controller.parameters == before


def test_predict_equals_the_problems_dynamics(system, bundles):
    step = shipped(system)
    controller = Controller.load(bundles(system))
    row = step.examples(1)
    controls = step.policy.centre + step.policy.half_range * torch.linspace(-1, 1, 19)[:, None]
    state, reference = load_inputs(controller, row[0].numpy())
    expected = step.advance(row.expand(19, -1), controls, step.dt / 3)[:, :-1]
    found = controller.predict(state, controls, reference, controller.dt / 3)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_a_closed_controller_says_so(each):
    each.close()
    with pytest.raises(BackendError, match="closed"):
        each.step(STATE, REFERENCE)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("controller.c", lambda data: data + b" ", "controller.c is truncated or was altered"),
        ("step.onnx", None, "step.onnx is missing"),
        ("manifest.json", lambda data: data[:99], "truncated or damaged"),
        ("manifest.json", lambda data: data.replace(b"9.51", b"19.5"), "altered"),
        ("manifest.json", lambda data: data.replace(b'version": ', b'version": 9'), "Upgrade"),
        ("manifest.json", None, "manifest.json is missing"),
    ],
)
def test_a_damaged_bundle_is_named(name, change, cause, car_bundle, tmp_path):
    path = shutil.copytree(car_bundle, tmp_path / "copy") / name
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(InputError, match=cause):
        Controller.load(path.parent)


def test_with_no_compiler_native_explains_and_auto_moves_on(car_bundle, monkeypatch, caplog):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(BackendError, match="needs a C compiler"):
        Controller.load(car_bundle, "native")
    assert Controller.load(car_bundle).backend == "onnxruntime" and "Skipped native" in caplog.text


@pytest.mark.slow
def test_a_process_stays_small_and_never_loads_torch(car_bundle):
    code = f"""
import sys, numpy, runtime
def resident(): return int(open("/proc/self/statm").read().split()[1]) * 4096 / 1e6
controller = runtime.Controller.load({str(car_bundle)!r}, "native", samples=64)
state = numpy.array({STATE})
reference = numpy.array({REFERENCE})
sizes = []
for count in (10_000, 1_000_000):
    for _ in range(count): controller.step(state, reference)
    sizes.append(resident())
import runtime.vehicle, runtime.quadruped
print(*sizes, int("torch" in sys.modules))
"""
    early, late, torch_loaded = map(float, succeed("-c", code).split())
    assert late < 100 and late - early < 1 and not torch_loaded


def test_the_runtime_can_be_vendored_under_another_name(car_bundle, tmp_path):
    shutil.copytree(ROOT / "runtime", tmp_path / "theirs")
    code = f"import sys, theirs.vehicle; c = theirs.Controller.load({str(car_bundle)!r})\n"
    code += "print(c.backend, 'runtime' in sys.modules)"
    assert succeed("-c", code, cwd=tmp_path, PYTHONPATH="") == "native False\n"


def test_check_passes_and_can_fail(car_bundle, monkeypatch):
    found = report("runtime", "check", car_bundle)
    assert (
        found["ok"] and found["backends"]["native"]["error"] < 1e-4 and found["versions"]["numpy"]
    )
    assert "no such folder" in refusal("runtime", "check", "nowhere")
    recorded = load_vectors(Bundle(car_bundle))
    recorded["controls"][5, 1] += 0.002
    monkeypatch.setattr(parity, "load_vectors", lambda _: recorded)
    assert parity.check_backend(Bundle(car_bundle), "native").outcome == "failed"


def passes(process):
    """Whether a command succeeded. It must have printed its report either way."""
    return json.loads(process.stdout)["ok"] and process.returncode == 0


@pytest.mark.slow
def test_bench_fails_against_a_faster_baseline(car_bundle, tmp_path):
    words = [
        "runtime",
        "bench",
        car_bundle,
        "--seconds",
        0.05,
        "--rate",
        500,
        "--backend",
        "native",
    ]
    found = report(*words, "--backend", "onnxruntime", "--save", tmp_path / "base.json")
    assert found["fastest"] == "native"
    assert set(found["backends"]["native"]["paced"]) == set(bench.summary([1]))
    words += ["--baseline", tmp_path / "base.json", "--margin", 9]
    # The quickest of several runs counts, since a busy machine can slow any one of them.
    assert any(passes(run("-m", *words, "--json")) for _ in range(3))
    slower = run("-m", *words, "--samples", 200_000, "--json")
    assert slower.returncode == 1 and json.loads(slower.stdout)["regressions"]
    assert "not a baseline" in refusal(
        "runtime", "bench", car_bundle, "--save", car_bundle / "manifest.json"
    )


@pytest.mark.slow
def test_bench_times_the_whole_tick_on_a_track(car_bundle, bundles):
    words = ["--seconds", 0.2, "--rate", 50, "--backend", "native", "--track"]
    words.append(ROOT / "examples/raceline.csv")
    found = report("runtime", "bench", car_bundle, *words)
    step, tick = (found[kind]["native"] for kind in ("backends", "ticks"))
    assert tick.keys() == step.keys()
    assert tick["back_to_back"]["p50_us"] > 2 * step["back_to_back"]["p50_us"]
    assert "not for 'vehicle'" in refusal("runtime", "bench", bundles("traffic"), *words)


@pytest.mark.slow
@pytest.mark.parametrize("language", ["c", "c++"])
def test_the_c_example_equals_python(language, controller, car_bundle, tmp_path):
    need("cc", "g++")
    sources = ["-x", language, ROOT / "examples/embed.c", "-x", "c", car_bundle / "controller.c"]
    subprocess.run(["cc", "-O2", "-I", car_bundle, *sources, "-o", tmp_path / "embed"], check=True)
    rows = np.loadtxt(
        subprocess.check_output(tmp_path / "embed", text=True).split("\n"), skiprows=1
    )
    state = np.array([0, 0.3, 0, 2, 0, 0, 0])
    for row in rows:
        control = controller.step(state, REFERENCE).control
        np.testing.assert_allclose(row, [state[1], state[3], *control], atol=2e-3)
        state = controller.predict(state, control, REFERENCE)
    assert len(rows) == 40 and abs(rows[-1, 0]) < 0.01
