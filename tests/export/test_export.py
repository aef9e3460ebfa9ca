import platform
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, Slider, error_against_torch, need, refusal, shipped, untrained

from export import onnx_graphs, target, writer
from runtime import BackendError, Controller
from runtime.backends import NAMES
from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.diagnostics.parity import check_backend
from train import Variable
from train.errors import TrainError
from train.quadruped.problem import Quadruped


@pytest.mark.slow
@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("samples", [None, 1, 33])
def test_each_backend_here_equals_torch(system, backend, samples, bundles):
    try:
        controller = Controller.load(bundles(system), backend, seed=3, samples=samples)
    except BackendError as error:
        if error.broken or backend in ("native", "onnxruntime"):
            raise
        pytest.skip(f"needs a GPU and {backend}")
    assert error_against_torch(shipped(system), controller, 20 if samples else 200, seed=3) < 1e-4


@pytest.mark.slow
def test_wide_sampling_with_a_cost_to_go_equals_torch(tmp_path):
    step = untrained(Quadruped(), hidden=[17], start_spread=0.05, cost_to_go=1.0, temperature=30.0)
    writer.export(step, target.load("cpu"), tmp_path)
    for backend in ("native", "onnxruntime"):
        assert error_against_torch(step, Controller.load(tmp_path, backend), 20) < 1e-4
    # The comparison would be empty if the samples did not move the control.
    sampled, mean = (Controller.load(tmp_path, samples=count) for count in (512, 1))
    state, reference = np.split(step.examples(1)[0, :33].numpy(), [12])
    assert (
        np.abs(sampled.step(state, reference).control - mean.step(state, reference).control).max()
        > 0.3
    )


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 CPU")
@pytest.mark.parametrize(
    ("compiler", "level", "flag", "register"),
    [("gcc", "", "sse2", "xmm"), ("clang", "-v3", "avx2", "ymm"), ("gcc", "-v4", "avx512f", "zmm")],
)
def test_each_vector_width(compiler, level, flag, register, car_bundle, monkeypatch, tmp_path):
    need(compiler)
    command = [compiler, "-O2", f"-march=x86-64{level}", "-std=c11", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(
        [*command, "-S", car_bundle / "controller.c", "-o", tmp_path / "c.s"], check=True
    )
    code = (tmp_path / "c.s").read_text()
    assert sum("mulps" in line and register in line for line in code.split("\n")) > 100
    calls = {
        line.split()[1].split("@")[0] for line in code.split("\n") if line.startswith("\tcall")
    }
    calls = {name for name in calls if f"\n{name}:" not in code}
    assert calls <= {"malloc", "free", "memset", "memcpy", "memmove", "__stack_chk_fail"}
    if flag not in Path("/proc/cpuinfo").read_text():
        pytest.skip(f"compiled, but this CPU cannot run {flag}")
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("STEP_MPPI_CFLAGS", f"-march=x86-64{level}")
    assert check_backend(Bundle(car_bundle), "native").outcome == "passed"


@pytest.mark.slow
def test_a_jetsons_cpu_gives_the_same_controls_with_neon(system, bundles, tmp_path):
    need("aarch64-linux-gnu-gcc", "qemu-aarch64")
    bundle = bundles(system)
    program = tmp_path / "run"
    command = ["aarch64-linux-gnu-gcc", "-O2", "-mcpu=cortex-a78ae", "-static", "-I", bundle]
    command += [
        f"-DNAME(x)=smp_{system}_##x",
        f"-DSIZE(x)=SMP_{system.upper()}_##x",
        "-save-temps=obj",
    ]
    subprocess.run(
        [*command, ROOT / "tests/export/run_vectors.c", bundle / "controller.c", "-o", program],
        check=True,
    )
    code = next(tmp_path.glob("*controller.s")).read_text()
    assert sum("fmla" in line and ".4s" in line for line in code.split("\n")) > 50
    recorded = load_vectors(Bundle(bundle))
    done = subprocess.run(
        ["qemu-aarch64", program],
        input=recorded["inputs"].tobytes(),
        capture_output=True,
        check=True,
    )
    controls = np.frombuffer(done.stdout, np.float32).reshape(recorded["controls"].shape)
    ranges = 2 * shipped(system).policy.half_range.numpy()
    assert (np.abs(controls - recorded["controls"]) / ranges).max() < 1e-4


@pytest.mark.slow
def test_a_failed_export_leaves_the_old_bundle_whole(tmp_path, monkeypatch):
    class Votes(Slider):
        def cost(self, state, control, reference, parameters):
            return state.mode().values

    out = tmp_path / "bundle"
    cpu = target.load("cpu")
    writer.export(untrained(Slider()), cpu, out)
    (out / "car.toml").write_text("mine")
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(TrainError, match=r"`Tensor.mode`"):
        writer.export(untrained(Votes()), cpu, out)
    with monkeypatch.context() as patch:  # a generator that is wrong
        real = onnx_graphs.network
        patch.setattr(onnx_graphs, "network", lambda b, *given: b.op("Neg", real(b, *given)))
        with pytest.raises(TrainError, match="onnxruntime backend failed its check"):
            writer.export(untrained(Slider()), cpu, out)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    writer.export(untrained(Slider(), samples=64), cpu, out)
    assert Controller.load(out).samples == 64 and (out / "car.toml").read_text() == "mine"
    assert list(tmp_path.iterdir()) == [out]


def test_a_folder_that_is_no_bundle_is_not_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(TrainError, match="is not a bundle"):
        writer.export(untrained(Slider()), target.load("cpu"), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["int", "θ", "*/ #error x\n/* \\"])
def test_names_stay_text(name, tmp_path):
    states = [Variable("lambda", "??/"), Variable(name, name)]
    problem = type("Odd", (Slider,), {"name": name, "states": states})()
    assert "native" in writer.export(untrained(problem), target.load("desktop"), tmp_path)
    assert Controller.load(tmp_path, "native").state_names == ("lambda", name)


@pytest.mark.parametrize("name", ["jetson", "jetson-orin-jp7", "jetson-thor", "desktop", "cpu"])
def test_every_target_exports_with_no_gpu(name, tmp_path):
    writer.export(untrained(Slider()), target.load(name), tmp_path)
    stored = Bundle(tmp_path).manifest["target"]
    assert stored["name"] == name and stored["backends"][0] == (
        "native" if name == "cpu" else "tensorrt"
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("opset", "opste", "Did you mean 'opset'"),
        ("fp32", "int8", "precision must be"),
        ("= 17", "=", "not valid TOML"),
    ],
)
def test_a_bad_target_file_is_named(old, new, cause, tmp_path):
    (tmp_path / "t.toml").write_text((ROOT / "targets/cpu.toml").read_text().replace(old, new))
    with pytest.raises(TrainError, match=cause):
        target.load(str(tmp_path / "t.toml"))


@pytest.mark.slow
def test_the_command_names_a_wrong_source(tmp_path):
    assert "Choose from: vehicle" in refusal("export", "pretrained:boat", cwd=tmp_path)
