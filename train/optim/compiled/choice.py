"""Choose the fastest rollout that gives torch's results for a problem."""

import logging
import subprocess

from ...problem import draw_scenario, overrides_reference_at
from ..rollout import Rollout
from ..training_step import TrainingStep
from . import guard
from .compiled_rollout import PYTHON_REFERENCE_WARNING, CompiledRollout
from .reference import NotCompilable, trace_reference

MAX_COMPILER_MESSAGE = 500  # characters: enough for the first error

log = logging.getLogger(__name__)


def _compile(model: TrainingStep) -> CompiledRollout:
    """Compile the rollout, with the problem's own `reference_at` inside it if that is possible."""
    problem = model.step.problem
    horizon = model.settings.horizon
    example = draw_scenario(problem, 1, horizon, seed=0)
    if overrides_reference_at(problem):
        try:
            reference = trace_reference(problem, example, horizon, model.states)
            rollout = CompiledRollout(model, example, reference)
            if not guard.reference_agrees(rollout):
                raise NotCompilable("its results change when it is compiled. Is it random?")
            return rollout
        except NotCompilable as reason:
            log.warning(PYTHON_REFERENCE_WARNING, reason)
    return CompiledRollout(model, example, None)


def fastest_rollout(model: TrainingStep, device: str = "cpu") -> Rollout:
    """Return the compiled rollout, or the eager one if that is asked for or must be used."""
    if not model.settings.compile or device != "cpu":
        return Rollout(model)
    try:
        rollout = _compile(model)
    except (OSError, subprocess.CalledProcessError) as error:
        log.warning(
            "No working C compiler (set CC): training in eager torch, which is slower. %s",
            str(getattr(error, "stderr", None) or error)[:MAX_COMPILER_MESSAGE],
        )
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
