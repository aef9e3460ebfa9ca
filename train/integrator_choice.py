"""Choose how a problem's `derivative` is integrated, by seeded trials on its own scenarios.

A scheme must be stable at the poles of the derivative's Jacobian, and should agree with a much
finer integration. The one with the fewest evaluations that does both is taken.
"""

import inspect
import math
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .errors import TrainError
from .integrators import CHEBYSHEV, STAGES, FixedStep, Integrator, Scheme, Slope, chebyshev_stages
from .problem import Problem, bounds, defaults, draw_scenario
from .settings import Settings

TOLERANCE = 0.01  # of a state's motion: less than any model of a real plant is wrong by
TRIAL_STEPS = 4  # over which the error is measured, so that a fast mode's transient counts little
MAX_EVALUATIONS = 64  # in a step, unless the user asks for more
# Accuracy may cost this many evaluations, or twice what stability does. A derivative with a jump
# would otherwise take them all.
ACCURACY_BUDGET = 8
POLE_MARGIN = 1.25  # a scheme must also stand poles that are this much faster than those seen
MAX_GROWTH = 1.02  # in one step, of a mode that does not really grow
USUAL_SHARE = 0.9  # of the trials: the others may have met a singularity or a jump

_EPISODES = 64
_MAX_JACOBIAN_ROWS = 4096  # episodes times states, so that a large system has fewer episodes
_WANDER_STEPS = 8  # under random controls, since episodes often start at rest
_CONTROL_SHARE = 0.25  # of the way from a control's default to its bounds
_FINE_SUBSTEPS = 8
_MAX_RK4_STIFFNESS = 32  # a pole's size times dt, above which a fine RK4 takes too long
_ROUNDING = 16 * torch.finfo(torch.float32).eps  # of a state's size, over a trial
_SUBSTEP_CHOICES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
_STAGE_CHOICES = (*range(3, 13), 14, 16, 20, 24, 28, 32, 40, 48, 56, 64)
_WHILE_CHOOSING = Scheme("rk4", 16, STAGES["rk4"])  # for a `sample` that calls `dynamics`


class Choice(NamedTuple):
    """A scheme, and how it did in the trials."""

    scheme: Scheme
    is_stable: bool
    error: float  # as a share of the motion of the state that is worst off
    worst_state: str
    fastest_pole: float  # 1/s, its size


class Starts:
    """The first states of some scenarios, with their other inputs. All are (episodes, entries)."""

    def __init__(self, problem: Problem) -> None:
        count = min(max(_MAX_JACOBIAN_ROWS // len(problem.states), 2), _EPISODES)
        horizon = problem.settings.get("horizon", Settings().horizon)
        scenario = draw_scenario(problem, count, horizon, seed=0)
        assert scenario.parameters is not None
        self.state = scenario.state.detach()
        self.reference = problem.reference_at(scenario, self.state, 0).detach()
        self.parameters = scenario.parameters.detach()
        self._problem = problem
        self._generator = torch.Generator().manual_seed(0)

    def draw_control(self) -> Tensor:
        """Return moderate random controls, constrained as at the start."""
        controls = self._problem.controls
        low, high = bounds(controls).chunk(2)
        shares = torch.rand(len(self.state), len(controls), generator=self._generator)
        control = defaults(controls).lerp(low.lerp(high, shares), _CONTROL_SHARE)
        return self._problem.constrain(self.state, control, self.reference, self.parameters)


def eigenvalues(function: Callable[..., Tensor], state: Tensor, *others: Tensor) -> Tensor:
    """Return the (rows, states) eigenvalues of a function's Jacobian by the state."""
    rows, size = state.shape
    with torch.enable_grad():
        # Each row is repeated for each output, so that one backward pass gives every Jacobian.
        repeated = state.detach().repeat_interleave(size, 0).requires_grad_()
        result = function(repeated.clone(), *(one.repeat_interleave(size, 0) for one in others))
        if not result.requires_grad:
            return torch.zeros(rows, size, dtype=torch.complex128)
        diagonal = result.reshape(rows, size, size).diagonal(dim1=1, dim2=2)
        (gradient,) = torch.autograd.grad(diagonal.sum(), repeated, materialize_grads=True)
    jacobians = gradient.reshape(rows, size, size).nan_to_num(0, 0, 0)
    return torch.linalg.eigvals(jacobians.double())


def relative_errors(start: Tensor, reached: Tensor, exact: Tensor) -> Tensor:
    """Return each state's error as a share of its motion. The arguments are (rows, states)."""
    is_known = exact.isfinite().all(-1)
    if not is_known.any():
        return torch.full_like(start[0], math.inf)
    excess = (reached - exact).abs() - _ROUNDING * exact.abs()
    errors = excess.nan_to_num(math.inf).clamp(min=0)[is_known]
    error = errors.quantile(USUAL_SHARE, dim=0, interpolation="lower")
    motion = (exact - start).abs()[is_known].quantile(USUAL_SHARE, dim=0)
    return torch.where(error > 0, error / motion, 0.0)


class _Trials:
    """Tries schemes at a problem's starts, and at states that random controls lead to."""

    def __init__(self, problem: Any, substeps: int) -> None:
        self._problem = problem
        self._starts = starts = Starts(problem)
        self._least_fine_substeps = max(_FINE_SUBSTEPS, 4 * substeps)
        self._control = starts.draw_control()
        self._start_poles = self._poles_at(starts.state)
        self._wandered_poles = self._poles_at(self._wander())
        usual_size = self._wandered_poles.abs().amax(-1).quantile(USUAL_SHARE)
        self._fastest_pole = max(self._start_poles.abs().max().item(), usual_size.item())

    def _slope(self, control: Tensor) -> Slope:
        starts = self._starts
        derivative = self._problem.derivative
        return lambda state: derivative(state, control, starts.reference, starts.parameters)

    def _poles_at(self, state: Tensor) -> Tensor:
        others = (self._control, self._starts.reference, self._starts.parameters)
        return eigenvalues(self._problem.derivative, state, *others)

    def _fine_scheme(self, fastest_pole: float, least_substeps: int) -> Scheme:
        stiffness = fastest_pole * self._problem.dt
        if stiffness <= _MAX_RK4_STIFFNESS:
            return Scheme("rk4", max(least_substeps, math.ceil(stiffness / 2)), STAGES["rk4"])
        substeps = 2 * least_substeps
        return Scheme(CHEBYSHEV, substeps, chebyshev_stages(stiffness / substeps))

    def _try_step(self, scheme: Scheme, control: Tensor, state: Tensor) -> Tensor:
        """Take a step. A row that diverges becomes NaN, which the user's code never sees."""
        slope = self._slope(control)

        def guarded_slope(state: Tensor) -> Tensor:
            is_finite = state.isfinite().all(-1, keepdim=True)
            return slope(state.where(is_finite, self._starts.state)).where(is_finite, math.nan)

        try:
            return scheme.advance(guarded_slope, state, self._problem.dt)
        except torch.linalg.LinAlgError:  # at a state that an unstable scheme has blown up
            return torch.full_like(state, math.nan)

    def _wander(self) -> Tensor:
        """Return the states after some random controls. A row stops short of a state's bound."""
        low, high = bounds(self._problem.states).chunk(2)
        scheme = self._fine_scheme(self._start_poles.abs().max().item(), least_substeps=1)
        state = self._starts.state
        for _ in range(_WANDER_STEPS):
            moved = self._try_step(scheme, self._starts.draw_control(), state)
            is_allowed = moved.isfinite() & (low <= moved) & (moved <= high)
            state = moved.where(is_allowed.all(-1, keepdim=True), state)
        return state

    def _run(self, scheme: Scheme) -> Tensor:
        state = self._starts.state
        for _ in range(TRIAL_STEPS):
            state = self._try_step(scheme, self._control, state)
        return state

    @cached_property
    def _exact(self) -> Tensor:
        return self._run(self._fine_scheme(self._fastest_pole, self._least_fine_substeps))

    def is_stable(self, scheme: Scheme, margin: float = POLE_MARGIN) -> bool:
        """Whether the scheme makes no mode grow: at every start, and at most later states."""

        def stable_share(poles: Tensor) -> float:
            poles = margin * torch.complex(poles.real.clamp(max=0), poles.imag)
            ones = torch.ones_like(poles)
            growth = scheme.advance(lambda mode: poles * mode, ones, self._problem.dt).abs()
            return (growth <= MAX_GROWTH).all(-1).double().mean().item()

        is_stable_at_starts = stable_share(self._start_poles) == 1
        return is_stable_at_starts and stable_share(self._wandered_poles) >= USUAL_SHARE

    def measure(self, scheme: Scheme) -> Choice:
        """Compare the scheme with a much finer integration."""
        error, worst = relative_errors(self._starts.state, self._run(scheme), self._exact).max(0)
        worst_state = self._problem.states[int(worst)].name
        is_stable = self.is_stable(scheme, margin=1)
        return Choice(scheme, is_stable, error.item(), worst_state, self._fastest_pole)


def _candidates(wanted: Integrator) -> Sequence[Scheme]:
    """Return the schemes that agree with what the user asked for, the cheapest first."""
    chebyshev_choices = [wanted.stages] if wanted.stages else _STAGE_CHOICES
    substep_choices = [wanted.substeps] if wanted.substeps else _SUBSTEP_CHOICES
    methods = [*reversed(STAGES.items()), *((CHEBYSHEV, stages) for stages in chebyshev_choices)]
    schemes = [
        Scheme(method, int(substeps), int(stages))
        for method, stages in methods
        for substeps in substep_choices
        if wanted.method in (None, method)
    ]
    schemes.sort(key=lambda scheme: scheme.evaluations)
    return [scheme for scheme in schemes if scheme.evaluations <= MAX_EVALUATIONS] or schemes[:1]


@torch.no_grad()
def choose(problem: Problem, wanted: Integrator) -> Choice:
    """Fill in what `wanted` leaves open. If no scheme is good, the choice's figures show that."""
    trials = _Trials(problem, wanted.substeps or 1)
    candidates = _candidates(wanted)
    cheapest = next(filter(trials.is_stable, candidates), None)
    if cheapest is None:
        return trials.measure(candidates[-1])
    budget = max(ACCURACY_BUDGET, 2 * cheapest.evaluations)
    if wanted.method:  # then substeps are the only way to accuracy
        budget = MAX_EVALUATIONS
    tried = []
    for scheme in candidates[candidates.index(cheapest) :]:
        if scheme is cheapest or (scheme.evaluations <= budget and trials.is_stable(scheme)):
            tried.append(trials.measure(scheme))
            if tried[-1].error <= TOLERANCE:
                break
    return min(tried, key=lambda choice: choice.error)


def declared_integrator(problem: Problem) -> Integrator:
    """Return the problem's `Integrator`. A member of that name that is anything else is ignored."""
    member = getattr(problem, "integrator", None)
    return member if isinstance(member, Integrator) else Integrator()


def has_fixed_step(problem: Problem) -> bool:
    """Whether the problem says that its dynamics hold only for its own `dt`."""
    return isinstance(inspect.getattr_static(problem, "integrator", None), FixedStep)


def inherits_dynamics(problem: Problem) -> bool:
    """Whether the problem has no `dynamics` of its own, so that its `derivative` is integrated."""
    return getattr(problem.dynamics, "__func__", None) is Problem.dynamics


class _Remembered(NamedTuple):
    dt: float
    wanted: Integrator
    scheme: Scheme


# By the problem's id, since a user's class may be frozen or unhashable.
_schemes: dict[int, _Remembered] = {}


def is_integrated(problem: Problem) -> bool:
    """Whether we integrate the problem, if only because its `dynamics` has called `super()`."""
    return inherits_dynamics(problem) or id(problem) in _schemes


def choose_afresh(problem: Problem) -> Choice:
    """Run the trials, and have the problem's `dynamics` use their choice from now on."""
    wanted = declared_integrator(problem)
    key = id(problem)
    weakref.finalize(problem, _schemes.pop, key, None)
    _schemes[key] = _Remembered(problem.dt, wanted, _WHILE_CHOOSING)
    try:
        # The caller may be tracing. Torch's modes belong to a thread, so a new one has none.
        with ThreadPoolExecutor(1) as thread:
            choice = thread.submit(choose, problem, wanted).result()
    finally:
        del _schemes[key]
    _schemes[key] = _Remembered(problem.dt, wanted, choice.scheme)
    return choice


def scheme_of(problem: Problem) -> Scheme:
    """Return the scheme that integrates the problem's `derivative`. It is chosen at first use."""
    if not callable(getattr(problem, "derivative", None)):
        raise NotImplementedError("a Problem must define dynamics() or derivative()")
    if has_fixed_step(problem):
        raise TrainError("FixedStep is for a model that defines dynamics(), and not derivative()")
    known = _schemes.get(id(problem))
    if known and known.dt == problem.dt and known.wanted == declared_integrator(problem):
        return known.scheme
    return choose_afresh(problem).scheme
