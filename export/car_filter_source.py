"""Generate the filter of the car's driver: the feedback loop's own, on the driver's model."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from runtime.bundle import NO_LIMIT
from runtime.feedback import timed_filter
from runtime.vehicle.driver.estimation import car_model
from train.lowering.codegen.c_syntax import fill_template
from train.lowering.trace import trace
from train.step import Step

from .feedback_source import FOLDER, FilterModel, filter_values

FILE = timed_filter.FILTER_SOURCE
UNUSED_QUEUE = "4"  # the driver keeps the commands in flight itself


def generate(step: Step, manifest: Mapping[str, Any]) -> dict[str, str]:
    """The text of the filter's source file, by its name. Another problem of that name gets none."""
    if not car_model.fits(manifest):
        return {}
    model = car_model.CarModel(manifest, torch)
    description = model.description

    def chassis(state: Tensor, control: Tensor, parameters: Tensor, dt: Tensor) -> Tensor:
        straight_path = torch.zeros(1, len(manifest["references"]))
        no_bound = torch.full((1, len(manifest["controls"])), NO_LIMIT)
        temperature = torch.ones(1, 1)
        inputs = torch.cat([state, straight_path, parameters, -no_bound, no_bound, temperature], -1)
        return step.next_state(inputs, control, dt)

    sizes = [len(description.states), len(description.references), len(description.parameters)]

    def dynamics(inputs: Tensor, control: Tensor, dt: Tensor) -> Tensor:
        state, car, parameters = inputs.split(sizes, dim=-1)
        return model.advance(chassis, state, control, car, parameters, dt)

    examples = {
        "inputs": torch.ones(1, sum(sizes)),
        "control": torch.ones(1, len(description.safe_control)),
        "dt": step.dt,
    }
    sensed = {"state": torch.ones(1, sizes[0]), "parameters": torch.ones(1, sizes[2])}
    lowered = FilterModel(trace(dynamics, examples), trace(model.sense, sensed))
    values = filter_values(lowered, description, timed_filter.PREFIX, UNUSED_QUEUE)
    max_spans = timed_filter.MAX_SPANS
    return {FILE: fill_template(FOLDER / "timed_filter.c", max_spans=max_spans, **values)}
