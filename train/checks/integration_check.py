"""Check how a problem moves through time: its `derivative` or `dynamics`, and their integration."""

import logging
import sys
from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from .. import integrator_choice as choosing
from ..integrator_choice import Choice
from ..integrators import FixedStep, Integrator
from ..lowering.trace import trace
from ..problem import Problem
from .declarations import has_valid_dt
from .function_check import FunctionChecker
from .source_lines import definition_prefix
from .tensor_check import check_tensor
from .warnings import ProblemWarning, ignored_dt

_FALLBACK_DT = 0.01  # s; lets the dynamics be checked although the problem's own dt is invalid
_MAX_ERROR = 0.1  # of a state's motion, above which the integration is warned of
_FINE_PARTS = 32  # of a step, in which hand-written dynamics are run for comparison
_MAX_STATES = 64  # above which hand-written dynamics are not examined, since that takes long
_MAX_EXCESS_GROWTH = 1.2  # of a mode in one hand-written step, over its growth in the fine parts
_UNSTABLE_SHARE = 0.1  # of the starts: fewer may just lie beside a jump

log = logging.getLogger(__name__)


def show_notes() -> None:
    """Have the check show how accurate hand-written dynamics are, which training leaves unsaid."""
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.INFO)


def check_motion(
    checker: FunctionChecker, inputs: dict[str, Tensor], can_sample: bool
) -> tuple[Tensor | None, list[ProblemWarning]]:
    """Return the next states, if they can be computed, and the warnings.

    `inputs` holds the arguments of `derivative` in order. `can_sample` says whether the problem's
    scenarios are valid.
    """
    problem = checker.problem
    errors = checker.errors
    can_try = can_sample and has_valid_dt(problem)
    dt = float(problem.dt) if has_valid_dt(problem) else _FALLBACK_DT
    step_inputs = {**inputs, "dt": torch.tensor(dt)}
    shape = inputs["state"].shape
    # Beside the problem's own dynamics, a member of that name may be anything, and is not read.
    derivative = None
    if choosing.inherits_dynamics(problem):
        derivative = getattr(problem, "derivative", None)
    warnings = list(_ignored_integrator(problem))
    next_state = None
    earlier_error_count = len(errors.messages)

    if callable(derivative):
        checker.check("derivative", inputs, shape, problem.states)
        if len(errors.messages) > earlier_error_count or not can_try:
            return None, warnings
        with errors.catching("integrating derivative()", definition_prefix(derivative)):
            warnings += _judge_choice(problem, choosing.choose_afresh(problem))
            next_state = _check_integrated_step(problem, step_inputs)
        return next_state, warnings

    next_state = checker.check("dynamics", step_inputs, shape, problem.states)
    if next_state is None or choosing.has_fixed_step(problem):
        return next_state, warnings
    with errors.catching("dynamics()"):
        warnings += ignored_dt(problem, step_inputs)
    if can_try and len(errors.messages) == earlier_error_count:
        if choosing.is_integrated(problem):
            with errors.catching("integrating derivative()"):
                warnings += _judge_choice(problem, choosing.choose_afresh(problem))
        elif len(problem.states) <= _MAX_STATES:
            # Dynamics need not work at another dt, so a failure there is no error.
            with suppress(Exception), torch.no_grad():
                warnings += _judge_own_dynamics(problem)
    return next_state, warnings


def _check_integrated_step(problem: Problem, inputs: dict[str, Tensor]) -> Tensor:
    """Require that a whole step is small enough to export, and is finite. Return its result."""
    first_row = {name: value[:1] if value.dim() else value for name, value in inputs.items()}
    trace(problem.dynamics, first_row)
    with torch.no_grad():
        next_state = problem.dynamics(*inputs.values())
    label = f"the result of integrating derivative() by {choosing.scheme_of(problem)}"
    return check_tensor(label, next_state, inputs["state"].shape, problem.states)


def _ignored_integrator(problem: Problem) -> Iterator[ProblemWarning]:
    """Warn of an `integrator` that was meant for us, but has no effect."""
    if not choosing.inherits_dynamics(problem):
        # A property of that name is the problem's own business, and need not even work.
        member = getattr(type(problem), "integrator", None)
        if member is FixedStep:
            text = "integrator is a class, so it is ignored. Write integrator = FixedStep()"
            yield ProblemWarning("ignored_integrator", text)
        elif isinstance(member, Integrator) and not hasattr(problem, "derivative"):
            text = "integrator is ignored, since it is for derivative() and there is none"
            yield ProblemWarning("ignored_integrator", definition_prefix(problem.dynamics) + text)
        return
    member = getattr(problem, "integrator", None)
    if isinstance(member, str | type | tuple | dict):
        yield ProblemWarning(
            "ignored_integrator",
            f'integrator = {member!r} is ignored. Write integrator = Integrator("rk4") or the like',
        )


def _judge_choice(problem: Problem, choice: Choice) -> Iterator[ProblemWarning]:
    """Say how the derivative is integrated, and warn if that is unstable or inaccurate."""
    print(
        f"derivative() is integrated by {choice.scheme}. Evaluations in a step: "
        f"{choice.scheme.evaluations}. Error against a much finer integration: "
        f"{choice.error:.2%} of the motion.",
        file=sys.stderr,
    )
    if _is_good(choice):
        return
    cure = "Shorten dt, or smooth or leave out the fastest effect"
    if choosing.declared_integrator(problem) != Integrator():
        best = choosing.choose(problem, Integrator())
        if _is_good(best):
            cure = f"Remove `integrator`, or write integrator = {best.scheme}"
    elif choice.is_stable:
        cure = "Set integrator = Integrator(substeps=...) to more, or smooth any jump"
    location = definition_prefix(getattr(problem, "derivative", None))
    if not choice.is_stable:
        yield ProblemWarning(
            "stiff",
            f"{location}the system is stiff: it has a pole of {choice.fastest_pole:.3g}/s, and "
            f"{choice.scheme} diverges at dt = {problem.dt:g} s. {cure}",
        )
    else:
        yield ProblemWarning(
            "inaccurate",
            f"{location}{choice.scheme} gets the motion of {choice.worst_state!r} wrong by "
            f"{choice.error:.0%}. {cure}",
        )


def _is_good(choice: Choice) -> bool:
    return choice.is_stable and choice.error <= _MAX_ERROR


def _judge_own_dynamics(problem: Problem) -> Iterator[ProblemWarning]:
    """Compare hand-written dynamics with themselves in many parts, if every state honours `dt`."""
    starts = choosing.Starts(problem)
    others = (starts.draw_control(), starts.reference, starts.parameters)
    dt = torch.tensor(float(problem.dt))
    part = dt / _FINE_PARTS

    def run(seconds: Tensor, calls: int) -> Tensor:
        state = starts.state
        for _ in range(calls):
            state = problem.dynamics(state, *others, seconds)
        return state

    def motion(seconds: Tensor) -> Tensor:
        return (run(seconds, 1) - starts.state).abs().median(0).values

    def growth(seconds: Tensor) -> Tensor:
        def step(*arguments: Tensor) -> Tensor:
            return problem.dynamics(*[*arguments, seconds])

        return choosing.eigenvalues(step, starts.state, *others).abs().amax(-1)

    if (motion(part) > motion(dt) / 2).any():
        return
    whole_growth = growth(dt)
    true_growth = growth(part) ** _FINE_PARTS
    # If even a part of the step is unstable, its growth tells nothing, and a shorter one is asked.
    is_part_unstable = growth(part) > _MAX_EXCESS_GROWTH
    shorter_growth = growth(part / _FINE_PARTS) ** _FINE_PARTS**2
    true_growth = torch.where(is_part_unstable, shorter_growth, true_growth)
    is_unstable = whole_growth > _MAX_EXCESS_GROWTH * true_growth.clamp(min=1)
    if is_unstable.double().mean() > _UNSTABLE_SHARE:
        yield ProblemWarning(
            "stiff",
            f"{definition_prefix(problem.dynamics)}the system is stiff: a step of dynamics() "
            f"multiplies a small error by up to {whole_growth.max():.3g}, and shorter steps do "
            "not. Write derivative() in its place, which is integrated stably, or take substeps",
        )
        return
    steps = choosing.TRIAL_STEPS
    errors = choosing.relative_errors(starts.state, run(dt, steps), run(part, steps * _FINE_PARTS))
    if errors.max() > choosing.TOLERANCE:
        log.info(
            "Note: dynamics() differs from a much finer integration by %.0f%% of the motion of %r. "
            "If that matters, write derivative() in its place.",
            100 * errors.max().item(),
            problem.states[int(errors.argmax())].name,
        )
