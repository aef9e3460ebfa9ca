import json
import re
import shlex
import shutil

import numpy as np
import pytest
import torch
from support import ROOT, Slider, refusal, settings_of, succeed

from train import Scenario, Variable, checkpoint
from train.checks.problem_check import check
from train.errors import TrainError
from train.optim.trainer import train
from train.problem_file import load_problem


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    text = (ROOT / "docs/own-system.md").read_text()
    source = (ROOT / "examples/cartpole.py").read_text()
    assert len(source.splitlines()) <= 45
    (tmp_path / "cartpole.py").write_text(source)
    commands = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].splitlines()
    for command in commands[:-1]:
        succeed(*shlex.split(command)[1:], cwd=tmp_path)
    found = json.loads(succeed(*shlex.split(commands[-1])[1:], "--json", cwd=tmp_path))
    assert (tmp_path / "reports/model/estimates.png").exists()
    final = {name: np.array(values) for name, values in found["final_states"].items()}
    balanced = (np.cos(final["angle"]) > 0.99) & (abs(final["spin"]) < 0.2) & (abs(final["x"]) < 2)
    assert len(balanced) == 100 and balanced.sum() >= 95

    (tmp_path / "cartpole.py").unlink()
    shutil.rmtree(tmp_path / "runs")
    code = re.search(r"```python\n(from runtime.*?)```", text, re.DOTALL)[1]
    without_torch = "import sys; sys.modules['torch'] = None\n"
    assert "OK" in succeed("-c", without_torch + code, cwd=tmp_path)

    section = text.split("## A plant that is not the model")[1].split("\n## ")[0]
    declared, *script = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    assert declared in source
    bare, looped = succeed("-c", without_torch + "".join(script), cwd=tmp_path).splitlines()
    assert float(bare.split()[-2]) > 1 and "{'OK'}" in bare
    assert float(looped.split()[-2]) < 0.05 and "{'OK'}" in looped


def cost(function):
    return {"cost": lambda self, state, control, reference, parameters: function(state, control)}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"references": [Variable("target")]}, "'target' has no default, and sample"),
        (cost(lambda x, u: (torch.eye(2) @ x)[:, 0]), "cannot be multiplied"),
        ({"dt": 0}, "dt must be the time step"),
        ({"states": ["x", "v"]}, "entries like Variable"),
        ({"states": [Variable("x"), Variable("x")]}, "'x' is given twice"),
        ({"controls": [Variable("force")]}, "'force' needs finite bounds"),
        ({"controls": [Variable("force", -1, 1)]}, r"Variable\(name, unit, low, high\)"),
        ({"parameters": [Variable("mass")]}, "'mass' needs a value"),
        (
            {"sample": lambda self, count, steps: Scenario(torch.zeros(count, 3))},
            r"not \(batch, 2\)",
        ),
        ({"sample": lambda self, count, steps: torch.zeros(count, 2)}, "must return a Scenario"),
        (cost(lambda x, u: x), r"cost\(\) has shape \(37, 2\)"),
        (cost(lambda x, u: x[:, 0].log()), r"cost\(\) is not finite"),
        (cost(lambda x, u: (u[:, 0] ** 2).sqrt()), "gradient of cost.* for 'force'"),
        (cost(lambda x, u: x[:, 0] - x[:, 0].mean()), "mixes the rows"),
        (cost(lambda x, u: x.mul_(2)[:, 0]), "changes its argument state"),
        (cost(lambda x, u: x[:, 5]), r"test_own_system.py, line \d+.*IndexError"),
        (cost(lambda x, u: x.mode(-1).values), r"test_own_system.py, line \d+.*`Tensor.mode`"),
        (cost(lambda x, u: x[:, 0] if x[:, 0] > 0 else u[:, 0]), "torch.where"),
    ],
)
def test_a_faulty_problem_is_refused_before_training(changes, cause, tmp_path):
    check(Slider(), settings_of(Slider()))
    problem = type("Faulty", (Slider,), changes)()
    with pytest.raises(TrainError, match=cause):
        train(problem, settings_of(problem), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def f(:", "line 1"),
        ("import nothing_like_it", "line 1.*nothing_like_it"),
        ("", "no Problem named 'Mine'"),
    ],
)
def test_a_faulty_file_is_named(text, cause, tmp_path):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(TrainError, match=f"mine.py.*{cause}"):
        load_problem(f"{tmp_path}/mine.py:Mine")


@pytest.mark.slow
def test_a_checkpoint_never_imports_what_it_names(tmp_path):
    (tmp_path / "trap.py").write_text("open('sprung', 'w')")
    problem = type("Trap", (Slider,), {"name": "trap"})()
    train(problem, settings_of(problem, warmup_updates=0, layer_updates=1), tmp_path / "run")
    description = checkpoint.read_description(tmp_path / "run")
    tensors = checkpoint.load_tensors(tmp_path / "run" / checkpoint.BEST, description)
    description["built_in"] = True
    (tmp_path / "run" / checkpoint.DESCRIPTION).write_text(json.dumps(description))
    checkpoint.save_tensors(tmp_path / "run" / checkpoint.BEST, description, tensors)
    assert "--problem FILE.py:Class" in refusal("export", "run", cwd=tmp_path)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"feature": None}, "Did you mean features?"),
        ({"dynamics": lambda self, state, control, *_: state + control}, "ignores its argument dt"),
        ({}, "'mass' has a trained range, but sample() never varies it"),
    ],
)
def test_likely_slips_are_warned_of(changes, warning, caplog):
    check(type("Slip", (Slider,), changes)(), settings_of(Slider()))
    assert warning in caplog.text and len(caplog.records) == 1 + len(changes)


@pytest.mark.parametrize("changes", [{"dt": 0.05}, cost(lambda x, u: x[:, 0] ** 4)])
def test_a_problem_that_changed_after_training_is_noticed(changes, tmp_path, caplog):
    settings = settings_of(Slider(), warmup_updates=0, layer_updates=1)
    train(Slider(), settings, tmp_path)
    checkpoint.load(tmp_path, Slider())
    assert "have changed" not in caplog.text
    edited = type("Slider", (Slider,), changes)()
    checkpoint.load(tmp_path, edited)
    assert "have changed" in caplog.text
    with pytest.raises(TrainError, match="have changed"):
        train(edited, settings, tmp_path, resume=True)
