"""Building and caching engines."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import onnx
import pytest
from support import ROOT, succeed

from export import __main__ as export_command
from runtime import BackendError, Controller
from runtime import __main__ as runtime_command
from runtime.backends import cache
from runtime.backends.gpu import engine
from runtime.bundle import Bundle

# What TensorRT 10.3's parser takes, of all that the exporter can write.
ALLOWED = set(
    "Abs Add Atan Concat Cos Div Equal Exp Floor Gather Gemm Identity Less LessOrEqual Log Max Min "
    "Mul Neg Reshape Sigmoid Sin Sqrt Sub Tanh Where".split()
)


def test_the_policy_is_one_static_file_of_known_operators(system, bundles):
    model = onnx.load(bundles(system) / "policy.onnx", load_external_data=False)
    assert (model.ir_version, [(o.domain, o.version) for o in model.opset_import]) == (
        8,
        [("", 17)],
    )
    assert {node.op_type for node in model.graph.node} <= ALLOWED
    assert not any(tensor.external_data for tensor in model.graph.initializer)
    graph = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph
    for value in [*graph.input, *graph.value_info, *graph.output]:
        assert all(size.dim_value > 0 for size in value.type.tensor_type.shape.dim)


@pytest.mark.slow
def test_the_real_builder_takes_the_policy(system, bundles):
    if not find_spec("tensorrt_rtx"):
        pytest.skip("needs tensorrt-rtx-cu12")
    code = (
        "import sys, pathlib, tensorrt_rtx as trt; from runtime.backends.gpu.engine import build\n"
        "model = pathlib.Path(sys.argv[1]).read_bytes()\n"
        "print(len(build(trt, model, 'fp32')))\n"
        "try: build(trt, model[:-40], 'fp32')\n"
        "except Exception as error: print(error)"
    )
    size, refusal = succeed("-c", code, bundles(system) / "policy.onnx").split("\n", 1)
    assert int(size) > 10_000 and "could not read policy.onnx" in refusal


def test_an_engine_is_built_once_for_each_model_version_and_gpu(install, bundles, caplog):
    device = install()
    path = engine.load(Bundle(bundles("vehicle"))).path
    assert engine.load(Bundle(bundles("vehicle"))).path == path
    assert device.trt.built == ["fp32"] and "Building the TensorRT engine" in caplog.text
    others = [engine.load(Bundle(bundles("traffic"))).path]
    tf32 = Bundle(bundles("vehicle"))
    tf32.manifest["target"]["precision"] = "tf32"
    others.append(engine.load(tf32).path)
    assert device.trt.built[-1] == "tf32"
    device.name += b" Nano"
    others.append(engine.load(Bundle(bundles("vehicle"))).path)
    install("11.4")
    others.append(engine.load(Bundle(bundles("vehicle"))).path)
    assert len({path, *others}) == 5


@pytest.mark.parametrize("harm", ["truncated", "stale"])
def test_a_bad_engine_is_rebuilt(harm, device, car_bundle):
    path = engine.load(Bundle(car_bundle)).path
    if harm == "truncated":
        path.write_bytes(path.read_bytes()[:100])
    else:
        cache._write(path, b"8.6|" + cache.read(path))
    Controller.load(car_bundle, "tensorrt")
    assert len(device.trt.built) == 2


def test_builds_at_once_do_no_harm_and_leave_the_bundle_alone(device, car_bundle):
    before = sorted(car_bundle.iterdir())
    with ThreadPoolExecutor(4) as pool:
        paths = set(
            pool.map(lambda _: engine._cached_engine_path(Bundle(car_bundle), True), range(8))
        )
    assert len(paths) == 1 and cache.read(paths.pop()).startswith(b"10.3")
    assert sorted(car_bundle.iterdir()) == before


@pytest.mark.parametrize("stage", ["parse", "build", "load", "context", "run"])
def test_a_failure_names_its_cause(stage, device, car_bundle):
    device.trt.fails.add(stage)
    with pytest.raises(BackendError, match=f"the cause of the failed {stage}"):
        Controller.load(car_bundle, "tensorrt")


@pytest.mark.slow
def test_the_commands_build_and_check(device, monkeypatch, capsys, tmp_path):
    target = (ROOT / "targets/jetson.toml").read_text().replace('"aarch64"', '"aarch64", "x86_64"')
    (tmp_path / "mine.toml").write_text(target)
    out = str(tmp_path / "bundle")

    def command(module, *words):
        monkeypatch.setattr(sys, "argv", ["program", *words])
        assert module.main() == 0
        return capsys.readouterr().out

    said = command(
        export_command, "pretrained:vehicle", "--target", str(tmp_path / "mine.toml"), "--out", out
    )
    assert "Built the engine" in said and len(device.trt.built) == 1
    assert json.loads(command(runtime_command, "build", out, "--force", "--json"))["built"] == [
        "tensorrt"
    ]
    checked = json.loads(command(runtime_command, "check", out, "--json"))
    assert checked["backends"]["tensorrt"]["outcome"] == "passed"
    assert checked["versions"]["tensorrt"] == "10.3.0" and "8.7" in checked["versions"]["gpu"]
    assert Controller.load(out).backend == "tensorrt" and len(device.trt.built) == 2
