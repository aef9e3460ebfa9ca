"""Run a controller through a case's episodes, and score it.

The plant is the problem's own model, since the optimum is known only there.
"""

import time
from typing import Any, NamedTuple, Protocol

import casadi
import numpy as np

from runtime import Controller, Status

from .cases import Case
from .symbolic import SymbolicModel

# A solver rides a limit, and passes it by its linearisation's error. A state breaks its limit when
# it is outside by more than this share of its range: 0.35 mrad of tilt, or 10 mA.
LIMIT_TOLERANCE = 5e-4


class Decision(NamedTuple):
    """What one step of a controller gave."""

    control: np.ndarray
    seconds: float
    ok: bool  # whether the status was OK, or the QP was solved


class Contender(Protocol):
    """A controller that times itself, and repeats an episode exactly after a reset."""

    def reset(self, episode: int, start: np.ndarray, reference: np.ndarray) -> None: ...

    def step(self, state: np.ndarray) -> Decision: ...


class StepMppi:
    """A `Controller` as a contender. Its time includes the call from Python."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def reset(self, episode: int, start: np.ndarray, reference: np.ndarray) -> None:
        self._controller.reset()
        self._reference = reference

    def step(self, state: np.ndarray) -> Decision:
        started = time.perf_counter()
        control, status = self._controller.step(state, self._reference)
        return Decision(control, time.perf_counter() - started, ok=status is Status.OK)


class Outcome(NamedTuple):
    """One pass through the episodes."""

    costs: np.ndarray  # (episodes,)
    excess: np.ndarray  # (episodes,), the furthest outside a limit, as a share of the state's range
    seconds: np.ndarray  # (episodes, steps)
    not_ok: int  # steps

    @property
    def broken(self) -> int:
        """The number of episodes that broke a limit."""
        return int(np.count_nonzero(~(self.excess <= LIMIT_TOLERANCE)))


def _plant(model: SymbolicModel) -> casadi.Function:
    """Return (state, control, reference) -> the next state, with the step's cost after it."""
    state, control, reference = model.symbols()
    clipped = casadi.fmin(casadi.fmax(control, model.controls.low), model.controls.high)
    acting = model.constrain(state, clipped, reference)
    following = model.dynamics(state, acting, reference)
    result = casadi.vertcat(following, model.cost(following, acting, reference))
    return casadi.Function("plant", [state, control, reference], [casadi.densify(result)])


def run_episodes(contender: Contender, case: Case, model: SymbolicModel) -> Outcome:
    """Run every episode of the case once."""
    state, control, reference = (np.zeros(symbol.numel()) for symbol in model.symbols())
    result = np.zeros(len(state) + 1)
    # An ordinary call of a CasADi function takes longer than most of the controllers do.
    plant = _plant(model)
    buffer: Any  # the stubs ask for a size, which the methods do not take
    buffer, advance = plant.buffer()
    for index, argument in enumerate([state, control, reference]):
        buffer.set_arg(index, argument.data)
    buffer.set_res(0, result.data)

    seconds = np.zeros((len(case.starts), case.steps))
    results = np.zeros((*seconds.shape, len(result)))
    not_ok = 0
    for episode, start in enumerate(case.starts):
        state[:] = start
        reference[:] = case.references[episode]
        contender.reset(episode, state, reference)
        for step in range(case.steps):
            decision = contender.step(state)
            control[:] = decision.control
            advance()
            state[:] = result[:-1]
            results[episode, step] = result
            seconds[episode, step] = decision.seconds
            not_ok += not decision.ok

    states = results[..., :-1]
    low, high = model.states
    with np.errstate(invalid="ignore"):  # a run that diverged gives NaN, and counts as broken
        outside = np.abs(states - np.clip(states, low, high)) / (high - low)
    return Outcome(results[..., -1].sum(axis=1), outside.max(axis=(1, 2)), seconds, not_ok)
