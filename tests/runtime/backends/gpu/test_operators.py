"""The operators that robots use, from a Problem to a step on each backend."""

import pytest
import torch
from support import Slider, error_against_torch, untrained
from torch.nn import functional

from export import target, writer
from runtime import Controller
from train.checks.problem_check import check

DISCS = torch.arange(10.0).view(5, 2).sin()
GRID = torch.arange(30.0).view(5, 6).cos()


class Everything(Slider):
    def dynamics(self, state, control, reference, parameters, dt):
        x = super().dynamics(state, control, reference, parameters, dt)
        # Large enough for the form of C that lists its loops.
        matrix = (x[:, :1, None] * torch.arange(144.0).view(12, 12) / 50).sin() / 20 + torch.eye(12)
        force = torch.linalg.solve(matrix.flip(1), x.repeat(1, 6))[:, :2]
        factor = torch.linalg.cholesky(torch.eye(2) + x[:, None] * x[:, :, None])
        return x + dt * torch.cholesky_solve(force[..., None], factor)[..., 0]

    def cost(self, state, control, reference, parameters):
        distances = torch.cdist(state, DISCS)
        nearest = distances[torch.arange(len(state)), distances.argmin(1)]
        nearest[nearest > 1] = 1.0
        i, j = (state + 2).long().clamp(0, 4).unbind(1)
        smooth = functional.grid_sample(GRID[None, None], state[None, None] / 3, align_corners=True)
        band = torch.bucketize(control[:, 0].contiguous(), torch.tensor([-1.0, 0, 1]))
        return nearest + distances.topk(2).values.sum(1) + GRID[i, j] + smooth.flatten() + band


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    step = untrained(Everything(), samples=32)
    folder = tmp_path_factory.mktemp("all") / "bundle"
    check(step.problem, step.settings)
    writer.export(step, target.load("jetson"), folder)
    assert "switch (kind)" in (folder / "kernel.cu").read_text()
    return step, folder


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "onnxruntime", "tensorrt"])
def test_each_backend_equals_torch(backend, exported, request):
    if backend == "tensorrt":
        request.getfixturevalue("device")
    step, folder = exported
    assert error_against_torch(step, Controller.load(folder, backend), 10) < 1e-4
