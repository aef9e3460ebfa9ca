"""Warnings about a problem's cost, dynamics and parameters.

Each is about something that a problem may do, but that is more often a mistake. The warnings are
returned, and it is for the caller to log them.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..feedback import estimated_names
from ..lowering.graph import Node, required_nodes
from ..problem import Problem, Variable, defaults, draw_scenario
from ..settings import Settings
from .flat_terms import FlatTerm, find_flat_terms
from .source_lines import definition_prefix

_MAX_NAMES_SHOWN = 6  # parameters in one message
_DEFAULT_SCENARIO_COUNT = 32  # whose starts the cost is tried at, if no inputs are given
# By the cause of a flat term: how a message names it, and what it advises.
_CAUSE_DESCRIPTIONS = {
    "comparison": "a comparison",
    "table": "a table's nearest cell",
}
_SMOOTHING_ADVICE = {
    "comparison": "Write a penalty that grows with the depth and starts a little early, such as "
    "100 * torch.relu(radius + margin - distance) ** 2, or add one beside it",
    "table": "Leave out interpolate=False, and blur a map of sharp edges so that it has slopes",
    "sign": "Write torch.tanh(x / width) for sign(x)",
}
_ROUNDING_ADVICE = "Use the value itself, not rounded, or an interpolated Table"

log = logging.getLogger(__name__)


class ProblemWarning(NamedTuple):
    """A likely mistake in a problem, which does not stop it from being trained."""

    kind: Literal[
        "no_gradient",
        "ignores_dt",
        "stiff",
        "inaccurate",
        "ignored_integrator",
        "unvaried_parameter",
        "unseen_parameter",
        "uncalled_method",
        "misspelt",
        "ignored_feedback",
        "untrained_estimate",
    ]
    text: str  # the whole message, which starts with the file and line where those are known


def flat_term_warnings(
    problem: Problem, inputs: dict[str, Tensor] | None = None
) -> list[ProblemWarning]:
    """Warn of each term of the cost that changes only in steps, and so has no gradient.

    Args:
        problem: The problem whose cost is examined.
        inputs: The cost's arguments in order, by name, each (batch, entries). By default they are
            the starts of a few scenarios, with the default controls.
    """
    if inputs is None:
        inputs = _scenario_starts(problem)
    return [_flat_term_warning(term) for term in find_flat_terms(problem.cost, inputs)]


def _scenario_starts(problem: Problem) -> dict[str, Tensor]:
    scenario = draw_scenario(problem, _DEFAULT_SCENARIO_COUNT, Settings().horizon, seed=0)
    assert scenario.parameters is not None
    return {
        "state": scenario.state,
        "control": defaults(problem.controls).expand(len(scenario.state), -1),
        "reference": problem.reference_at(scenario, scenario.state, 0),
        "parameters": scenario.parameters,
    }


def _flat_term_warning(term: FlatTerm) -> ProblemWarning:
    cause = _CAUSE_DESCRIPTIONS.get(term.cause, term.cause)
    used_elsewhere = term.use_line not in ("", term.line)
    if used_elsewhere:
        cause += f" (used at {term.use_line})"
    advice = _SMOOTHING_ADVICE.get(term.cause, _ROUNDING_ADVICE)
    return ProblemWarning(
        "no_gradient",
        f"{term.line}: a cost term made from {cause} has no gradient. "
        f"Lookahead honours it, but training cannot. {advice}",
    )


def ignored_dt(problem: Problem, inputs: dict[str, Tensor]) -> Iterator[ProblemWarning]:
    """Warn if halving `dt` changes nothing. `inputs` holds the arguments of `dynamics` in order."""

    def next_state(dt: Tensor) -> Tensor:
        arguments = {**inputs, "dt": dt}
        return problem.dynamics(*(value.clone() for value in arguments.values()))

    after_whole_step = next_state(inputs["dt"])
    after_half_step = next_state(inputs["dt"] / 2)
    if torch.equal(after_whole_step, after_half_step):
        yield ProblemWarning(
            "ignores_dt",
            f"{definition_prefix(problem.dynamics)}dynamics() ignores its argument dt, and so "
            "will the controller's predict(). Use dt, not a constant. If the model has a fixed "
            "step, as a learned one does, say so: integrator = FixedStep()",
        )


def parameter_warnings(
    problem: Problem, sampled_parameters: Tensor, traces: Mapping[str, Sequence[Node]]
) -> Iterator[ProblemWarning]:
    """Warn of parameters that training should vary but does not, or that the network cannot see.

    A fixed parameter that the network does not see is no mistake, and is only noted in the log.

    Args:
        problem: The problem whose parameters are examined.
        sampled_parameters: The values in many scenarios, (scenarios, parameters).
        traces: The scalar expressions of each function that could be traced, by its name.
    """
    is_varied = (sampled_parameters != sampled_parameters[:1]).any(0).tolist()
    has_range = [_has_trained_range(variable) for variable in problem.parameters]
    estimated = estimated_names(problem)
    for variable, ranged, varied in zip(problem.parameters, has_range, is_varied, strict=True):
        if variable.name in estimated and not ranged:
            yield ProblemWarning(
                "untrained_estimate",
                f"feedback: {variable.name!r} is estimated but has no trained range, so the "
                "estimate may take values that the policy has never met. Give its Variable "
                "trained=(low, high)",
            )
        if ranged and not varied:
            yield ProblemWarning(
                "unvaried_parameter",
                f"{definition_prefix(problem.sample)}{variable.name!r} has a trained range, but "
                "sample() never varies it. Return Scenario(state, parameters=...), drawn from "
                "that range",
            )
    if "features" not in traces:
        return

    feature_nodes = required_nodes(traces["features"])
    seen_indices = {node.position for node in feature_nodes if node.array == "parameters"}
    unseen_varying = []
    unseen_fixed = []
    for index, variable in enumerate(problem.parameters):
        if index in seen_indices:
            continue
        if variable.name in estimated:
            yield ProblemWarning(
                "unseen_parameter",
                f"{definition_prefix(problem.features)}features() leaves out {variable.name!r}, "
                "which is estimated, so the network cannot use the estimate. Add its column of "
                "`parameters` to the features",
            )
        elif is_varied[index] or has_range[index]:
            unseen_varying.append(variable.name)
        else:
            unseen_fixed.append(variable.name)
    if unseen_varying:
        yield ProblemWarning(
            "unseen_parameter",
            f"{definition_prefix(problem.features)}features() leaves out "
            f"{_format_names(unseen_varying)}, which training is meant to vary, so the network "
            "cannot adapt to it. Add its column of `parameters` to the features, unless one "
            "policy is to serve for every value",
        )
    if unseen_fixed:
        names = _format_names(unseen_fixed)
        log.info("Note: the network does not see %s. Only lookahead follows a change.", names)


def _has_trained_range(variable: Variable) -> bool:
    return bool(variable.trained and variable.trained[0] < variable.trained[1])


def _format_names(names: Sequence[str]) -> str:
    text = ", ".join(map(repr, names[:_MAX_NAMES_SHOWN]))
    if len(names) > _MAX_NAMES_SHOWN:
        text += f" and {len(names) - _MAX_NAMES_SHOWN} more"
    return text
