"""Helpers that several test files use."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

from runtime import Status
from runtime.backends.noise import Noise
from runtime.packed_inputs import PackedInputs
from runtime.vehicle import Car, Driver, Track
from sim.vehicle import lap
from sim.vehicle.plant import SingleTrack
from train import Problem, Scenario, Variable, checkpoint
from train.settings import merge
from train.step import Step

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
SYSTEMS = ["vehicle", "quadruped", "traffic"]


class Slider(Problem):
    """A mass to bring to a target."""

    dt = 0.1
    states = [Variable("position", "m"), Variable("speed", "m/s")]
    controls = [Variable("force", "N", -2, 2)]
    references = [Variable("target", "m", default=0)]
    parameters = [Variable("mass", "kg", 0.1, default=1, trained=(0.8, 1.2))]
    settings = {
        "hidden": [8],
        "horizon": 10,
        "warmup_updates": 30,
        "layer_updates": 10,
        "batch": 16,
    }
    settings |= {"checkpoint_interval": 10, "validation_scenarios": 32, "compile": False}

    def dynamics(self, state, control, reference, parameters, dt):
        speed = state[:, 1:] + dt * control / parameters
        return torch.cat([state[:, :1] + dt * speed, speed], dim=-1)

    def cost(self, state, control, reference, parameters):
        return (state[:, 0] - reference[:, 0]) ** 2 + 0.1 * state[:, 1] ** 2

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 2))


def settings_of(problem, **changes):
    return merge(("the problem", problem.settings), ("the test", changes))


def untrained(problem, **changes):
    """With random heads, so that every part of the proposal matters."""
    step = Step(problem, settings_of(problem, **changes)).requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    for head in step.policy.heads():
        head.weight.normal_(0, 0.3, generator=generator)
    return step


@cache
def shipped(system):
    return checkpoint.load(f"pretrained:{system}")


def load_inputs(controller, row):
    """Set the parameters of packed inputs, and return their state and reference."""
    given = PackedInputs(controller.model.bundle.manifest, row)
    controller.model.inputs.tuning[:] = given.tuning
    return given.state, given.reference


def error_against_torch(step, controller, count, seed=0):
    """The largest difference over random states, as a share of each control's range."""
    noise = Noise(seed, controller.samples, step.policy.controls)
    worst = 0.0
    for row in step.examples(count, seed=7):
        expected = step(row[None], torch.from_numpy(noise.draw())[None])[0]
        control, status = controller.step(*load_inputs(controller, row.numpy()))
        assert status is Status.OK
        share = (expected - torch.from_numpy(control)).abs() / (2 * step.policy.half_range)
        worst = max(worst, share.max().item())
    return worst


def run(*words, cwd=None, python=sys.executable, **environment):
    environment = {**os.environ, "PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}", **environment}
    return subprocess.run(
        [python, *map(str, words)], capture_output=True, text=True, cwd=cwd, env=environment
    )


def succeed(*words, **options):
    done = run(*words, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


def report(*words, **options):
    return json.loads(succeed("-m", *words, "--json", **options))


def refusal(*words, **options):
    done = run("-m", *words, **options)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr, done.stderr
    return done.stderr


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"needs {program}")


def write_track(folder, points, header="x,y", **options):
    np.savetxt(folder / "track.csv", points, "%.6f", ",", header=header, comments="")
    return Track.load(folder / "track.csv", **options)


def circle(radius=8.0, count=200):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


def drive(controller, track, car=None, real=None, told=None, log=None, **conditions):
    """A lap on the built-in plant, and its figures."""
    conditions = lap.Conditions(**conditions)
    car = car or Car()
    told = conditions.delay if told is None else told
    driver = Driver(controller, track, conditions.period, told, car=car, log=log)
    plant = SingleTrack(real or car, lap.start_pose(driver), conditions.full_state)
    driven = lap.drive(driver, plant, track, conditions)
    return driven, lap.measure(driven, track, car)
