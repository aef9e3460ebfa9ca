"""What a bundle says of itself. docs/bundle.md describes the format."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from runtime import bundle
from train.lookahead.search import Rollouts
from train.lowering.graph import needed
from train.lowering.trace import trace
from train.problem import Variable, defaults
from train.step import Step
from train.table import changing

from . import feature_ranges, source_files
from .program import Program
from .target import Target


def _variables(variables: Sequence[Variable]) -> list[dict[str, Any]]:
    return [
        {
            "name": variable.name,
            "unit": variable.unit,
            "low": variable.low if math.isfinite(variable.low) else None,
            "high": variable.high if math.isfinite(variable.high) else None,
            "default": float(str(np.float32(default))),
            "trained": variable.trained,
        }
        for variable, default in zip(variables, defaults(variables).tolist(), strict=True)
    ]


def _learnt(step: Step, program: Program) -> list[bool]:
    """For each parameter: whether the network sees it, and training varied it."""
    seen = {node.position for node in needed(program.features) if node.op == "input"}
    first = sum(step.sizes[:2])
    drawn = step.examples(256).split(step.sizes, dim=-1)[2]
    varied = (drawn != drawn[:1]).any(0).tolist()
    return [first + index in seen and varies for index, varies in enumerate(varied)]


def _tables(step: Step) -> list[dict[str, Any]]:
    tables = changing(step.problem)
    if not tables:
        return []

    def whole(inputs: torch.Tensor, control: torch.Tensor) -> torch.Tensor:
        return torch.cat([step.features(inputs), step.advance(inputs, control)], dim=-1)

    examples = {"inputs": step.examples(1), "control": step.policy.centre[None]}
    nodes = needed(trace(whole, examples, list(tables.values())))
    read = {node.cells.slot for node in nodes if node.cells}
    return [
        {"name": name, "axes": len(table.shape), "in_step": slot in read}
        for slot, (name, table) in enumerate(tables.items())
    ]


def describe(
    rollouts: Rollouts, program: Program, target: Target, name: str | None = None
) -> dict[str, Any]:
    step = rollouts.step
    problem = rollouts.problem
    declared = rollouts.declared
    manifest: dict[str, Any] = {
        "format_version": bundle.FORMAT_VERSION,
        "problem": problem.name,
        "method": step.settings.method,
        "prefix": source_files.prefix(name or problem.name),
        "target": asdict(target),
        "dt": problem.dt,
        "samples": step.samples,
        "temperature": step.settings.temperature,
        "needs_reference": any(variable.default is None for variable in problem.references),
        "details": dict(problem.details),
        "lookahead": {**vars(declared), "goals": _variables(declared.goals)},
        "tables": _tables(step),
        "ranges": feature_ranges.describe(step, program.features),
        **{group: _variables(getattr(problem, group)) for group in bundle.GROUPS},
    }
    for entry, learnt in zip(manifest["parameters"], _learnt(step, program), strict=True):
        entry["learnt"] = learnt
    return json.loads(json.dumps(manifest))
