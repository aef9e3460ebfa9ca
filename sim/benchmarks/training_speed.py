"""Time a training update through the MPPI layer, in each way that it can be computed."""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from runtime.diagnostics import bench
from train import checkpoint
from train.optim.rollout import Rollout
from train.problem import draw

from .. import command_line
from .comparison.systems.catalogue import SYSTEMS

WAYS = {
    "compiled, autograd": (True, "autograd"),
    "compiled, closed form": (True, "closed-form"),
    "eager, autograd": (False, "autograd"),
    "eager, closed form": (False, "closed-form"),
}


def _update(system: str, compiled: bool, backward: str) -> Callable[[], None]:
    step = checkpoint.load(f"pretrained:{system}").requires_grad_(True)
    step.settings = settings = replace(step.settings, compile=compiled, backward=backward)
    rollout = Rollout(step)
    scenario = draw(step.problem, settings.batch, settings.horizon, 0)
    return lambda: rollout.loss(scenario, settings.horizon, settings.train_samples, 0)[0].backward()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m sim.compare.training", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    found = {}
    lines = []
    torch.set_num_threads(1)
    for system in SYSTEMS:
        calls = {name: _update(system, *way) for name, way in WAYS.items()}
        times = [float(np.median(one)) for one in bench.interleaved(calls, 8, 6).values()]
        found[system] = {name: time / times[0] for name, time in zip(WAYS, times, strict=True)}
        lines += [f"{system:10} {name:22} {ratio:5.2f}" for name, ratio in found[system].items()]
    command_line.finish(arguments, found, lines)


if __name__ == "__main__":
    main()
