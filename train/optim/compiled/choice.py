"""Choose the fastest rollout that gives torch's results for a problem."""

import logging
import subprocess

from ...problem import draw_scenario, overrides_reference_at
from ..rollout import Rollout
from ..training_step import TrainingStep
from . import guard
from .compiled_rollout import CompiledRollout
from .reference import trace_reference

log = logging.getLogger(__name__)


def _compile(model: TrainingStep) -> CompiledRollout:
    """Compile the rollout, with the problem's own `reference_at` inside it if that is possible."""
    problem = model.step.problem
    if overrides_reference_at(problem):
        horizon = model.settings.horizon
        example = draw_scenario(problem, 1, horizon, seed=0)
        reference = trace_reference(problem, example, horizon)
        if reference:
            rollout = CompiledRollout(model, reference)
            if guard.reference_agrees(rollout):
                return rollout
        log.warning("reference_at() cannot be compiled, so it runs as Python, which is slower.")
    return CompiledRollout(model, None)


def fastest_rollout(model: TrainingStep, device: str = "cpu") -> Rollout:
    """Return the compiled rollout, or the eager one if that is asked for or must be used."""
    if not model.settings.compile or device != "cpu":
        return Rollout(model)
    try:
        rollout = _compile(model)
    except (OSError, subprocess.CalledProcessError):
        log.warning("No working C compiler (set CC): training in eager torch, which is slower.")
        return Rollout(model)
    culprit = guard.find_disagreement(rollout)
    if culprit:
        log.warning(
            "The compiled %s differs from torch in a value or a gradient, so training uses eager "
            "torch, which is much slower. The exported controller may differ too.",
            culprit,
        )
        return Rollout(model)
    return rollout
