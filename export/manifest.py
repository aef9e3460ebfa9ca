"""Build a bundle's manifest.json, which describes it to the runtime. See docs/bundle.md."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from runtime import bundle
from train.feedback import sensor_functions
from train.feedback_system import declaration_of, stepping_of
from train.lookahead.search import LookaheadSearch
from train.lowering.graph import required_nodes
from train.lowering.trace import trace
from train.problem import Variable, defaults
from train.rate_limits import finite_max_rate
from train.step import Step
from train.table import replaceable_tables

from . import feature_ranges, source_files
from .program import Program, input_positions
from .target import Target

SCENARIOS = 256  # that are drawn to find which parameters training varies


def _describe_variables(variables: Sequence[Variable]) -> list[dict[str, Any]]:
    """An entry for each variable. An infinite bound becomes None, since JSON has no infinity."""
    return [
        {
            "name": variable.name,
            "unit": variable.unit,
            "low": variable.low if math.isfinite(variable.low) else None,
            "high": variable.high if math.isfinite(variable.high) else None,
            "default": float(str(np.float32(default))),  # the float32's shortest decimal
            "trained": variable.trained,
        }
        for variable, default in zip(variables, defaults(variables).tolist(), strict=True)
    ]


def _learnt_parameters(step: Step, program: Program) -> list[bool]:
    """For each parameter: whether the network sees it and training varied it."""
    seen_positions = set(input_positions(program.features))
    first_parameter = len(step.problem.states) + len(step.problem.references)
    _, _, parameters, *_ = step.examples(SCENARIOS).split(step.sizes, dim=-1)
    varied = (parameters != parameters[:1]).any(0).tolist()
    return [
        position in seen_positions and is_varied
        for position, is_varied in enumerate(varied, first_parameter)
    ]


def _describe_tables(step: Step) -> list[dict[str, Any]]:
    """An entry for each table that can be replaced on the robot.

    `in_step` says whether the single step reads the table. If not, only lookahead can.
    """
    tables = replaceable_tables(step.problem)
    if not tables:
        return []

    def single_step(inputs: torch.Tensor, control: torch.Tensor) -> torch.Tensor:
        return torch.cat([step.features(inputs), step.advance(inputs, control)], dim=-1)

    examples = {"inputs": step.examples(1), "control": step.policy.centre[None]}
    nodes = required_nodes(trace(single_step, examples, list(tables.values())))
    slots_read = {node.cells.slot for node in nodes if node.cells}
    return [
        {"name": name, "axes": len(table.shape), "in_step": slot in slots_read}
        for slot, (name, table) in enumerate(tables.items())
    ]


def _describe_feedback(step: Step) -> dict[str, Any] | None:
    """The problem's `Feedback`. The sensors are a list of pairs, since their order matters."""
    problem = step.own_problem
    declaration = declaration_of(problem, step.settings.horizon)
    if declaration is None:
        return None
    outputs = [*(state.name for state in problem.states), *sensor_functions(problem)]
    return {
        "sensors": [[sensor.name, sensor.noise] for sensor in declaration.sensors],
        "delay": declaration.delay,
        "estimate": [estimate.name for estimate in declaration.estimates],
        "setpoints": {one.name: outputs[one.output] for one in declaration.setpoints},
    }


def describe(
    rollouts: LookaheadSearch, program: Program, target: Target, name: str | None = None
) -> dict[str, Any]:
    """The manifest, but for the hashes, which are added once the other files are written.

    `name` replaces the problem's name in the C symbols.
    """
    step = rollouts.step
    problem = step.own_problem
    lookahead = rollouts.declared
    manifest: dict[str, Any] = {
        "format_version": bundle.FORMAT_VERSION,
        "problem": problem.name,
        "method": step.settings.method,
        "prefix": source_files.symbol_prefix(name or problem.name),
        "target": asdict(target),
        "dt": problem.dt,
        "stepping": stepping_of(problem),
        "horizon": step.settings.horizon,
        "samples": step.samples,
        "temperature": step.settings.temperature,
        "needs_reference": any(variable.default is None for variable in problem.references),
        "details": dict(problem.details),
        "lookahead": {**vars(lookahead), "goals": _describe_variables(lookahead.goals)},
        "feedback": _describe_feedback(step),
        "sensor_functions": [
            {"name": label, "is_angle": bool(sensor.is_angle)}
            for label, sensor in sensor_functions(problem).items()
        ],
        "tables": _describe_tables(step),
        "ranges": feature_ranges.describe(step, program.features),
    }
    for group in bundle.GROUPS:
        manifest[group] = _describe_variables(getattr(problem, group))
    for entry, control in zip(manifest["controls"], problem.controls, strict=True):
        entry["max_rate"] = finite_max_rate(control)
        entry["rate_weight"] = float(control.rate_weight)
    learnt = _learnt_parameters(step, program)
    for entry, is_learnt in zip(manifest["parameters"], learnt, strict=True):
        entry["learnt"] = is_learnt
    # The round trip gives the values that the runtime will read: lists for tuples, for example.
    return json.loads(json.dumps(manifest))
