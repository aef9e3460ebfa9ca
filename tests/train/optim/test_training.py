import json
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from support import ROOT, Slider, refusal, settings_of, succeed

from train import checkpoint
from train.errors import TrainError
from train.optim.trainer import train
from train.settings import merge, read_toml


def trained(folder, problem=None, resume=False, warm_up=None, **changes):
    problem = problem or Slider()
    train(problem, settings_of(problem, **changes), folder, resume, warm_up=warm_up)
    return torch.cat([w.flatten() for w in checkpoint.load(folder, problem).parameters()])


@pytest.mark.slow
def test_a_seed_reproduces_a_run(tmp_path):
    first, again, other = (trained(tmp_path / str(i), seed=s) for i, s in enumerate((1, 1, 2)))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["step-mppi", "dpc"])
def test_training_lowers_the_cost_and_records_it(method, tmp_path):
    trained(tmp_path, method=method, warmup_updates=80, learning_rate=0.03)
    header, *rows = (tmp_path / "metrics.csv").read_text().split()
    costs = [float(row.split(",")[header.split(",").index("validation_cost")]) for row in rows]
    assert len(costs) == 9 and costs[-1] < 0.8 * costs[0]
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_shared_warm_up_gives_the_same_policy(tmp_path):
    trained(tmp_path / "warm", layer_updates=0)
    assert torch.equal(trained(tmp_path / "a", warm_up=tmp_path / "warm"), trained(tmp_path / "b"))


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes_to_the_same_policy(how, tmp_path):
    (tmp_path / "long.toml").write_text("warmup_updates = 150")
    words = ["-m", "train", f"{ROOT}/tests/support.py:Slider", "--out", str(tmp_path / "run")]
    process = subprocess.Popen(
        [sys.executable, *words, "--config", tmp_path / "long.toml"],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not (tmp_path / "run/metrics.csv").exists():
        time.sleep(0.01)
    process.send_signal(how)
    assert b"Traceback" not in process.communicate()[1] and process.returncode
    assert len((tmp_path / "run/metrics.csv").read_text().split()) < 17
    succeed(*words, "--resume")
    trained(tmp_path / "whole", warmup_updates=150)
    for name in (checkpoint.BEST, "metrics.csv"):
        assert (tmp_path / "run" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


def test_a_run_is_never_overwritten(tmp_path):
    before = trained(tmp_path)
    with pytest.raises(TrainError, match="not empty"):
        trained(tmp_path)
    with pytest.raises(TrainError, match="different seed"):
        trained(tmp_path, resume=True, seed=3)
    assert torch.equal(trained(tmp_path, resume=True), before)


def test_a_non_finite_loss_keeps_the_good_checkpoint(tmp_path):
    class Breaks(Slider):
        def sample(self, count, steps):
            scenario = super().sample(count, steps)
            if count == 16 and (tmp_path / checkpoint.BEST).exists():
                scenario.state *= torch.nan
            return scenario

    with pytest.raises(TrainError, match="not finite for 25 updates"):
        trained(tmp_path, Breaks(), warmup_updates=100)
    weights = list(checkpoint.load(tmp_path, Breaks()).parameters())
    assert all(weight.isfinite().all() for weight in weights) and weights[-4].any()


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        (checkpoint.BEST, lambda data: data[:-9], "truncated"),
        (checkpoint.BEST, lambda data: data[:-60] + bytes([data[-60] ^ 1]) + data[-59:], "altered"),
        (checkpoint.BEST, None, "missing"),
        (checkpoint.DESCRIPTION, lambda data: data[:50], "truncated"),
        (checkpoint.DESCRIPTION, lambda data: data.replace(b"1024", b"1000"), "altered"),
        (checkpoint.DESCRIPTION, lambda data: data.replace(b'sion": ', b'sion": 9'), "Upgrade"),
        (checkpoint.DESCRIPTION, None, "not a checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_named(name, change, cause, tmp_path):
    trained(tmp_path, warmup_updates=0, layer_updates=1)
    path = tmp_path / name
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(TrainError, match=cause):
        checkpoint.load(tmp_path, Slider())


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"learning_rte": 1}, "Did you mean 'learning_rate'"),
        ({"batch": 1.5}, "batch must be a whole number"),
        ({"temperature": 0}, "temperature must be a number above 0"),
        ({"hidden": []}, "layer widths"),
        ({"method": "ppo"}, "'step-mppi' or 'dpc'"),
    ],
)
def test_a_bad_setting_is_named(values, cause):
    with pytest.raises(TrainError, match=cause):
        merge(("file", values))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_settings_read_as_editors_save_them(encoding, tmp_path):
    (tmp_path / "a.toml").write_bytes("# größer\r\nbatch = 4\r\n".encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"batch": 4}


@pytest.mark.slow
def test_the_command_trains_for_a_car_outside_the_range(tmp_path):
    (tmp_path / "car.toml").write_text("[body]\nmass = 9\nwidth = 0.4\nmax_steering_rate = 6")
    (tmp_path / "short.toml").write_text("warmup_updates = 2\nlayer_updates = 1\ncompile = false")
    succeed("-m", "train.vehicle", "--car", "car.toml", "--config", "short.toml", cwd=tmp_path)
    assert "Exporting runs/vehicle" in succeed("-m", "export", "--target", "jetson", cwd=tmp_path)
    manifest = json.loads((tmp_path / "bundles/vehicle-jetson/manifest.json").read_text())
    mass = manifest["parameters"][0]
    assert mass["default"] == 9 and mass["trained"][0] < 9 < mass["trained"][1]
    assert manifest["controls"][1]["high"] == 6
    assert "not empty" in refusal("train.vehicle", cwd=tmp_path)
