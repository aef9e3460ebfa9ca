"""The methods that turn a problem's `derivative` into its `dynamics`.

Each is explicit and takes a fixed number of evaluations, so it is exported and differentiated like
any other torch code.
"""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

from torch import Tensor

from .errors import TrainError
from .lowering.user_frames import user_line

Slope = Callable[[Tensor], Tensor]  # from a state to its rate of change

STAGES = {"euler": 1, "midpoint": 2, "rk4": 4}  # evaluations in one substep
CHEBYSHEV = "chebyshev"  # whose number of stages is free
METHODS = (*STAGES, CHEBYSHEV)
MAX_COUNT = 256  # of substeps, and of stages
# The usual 0.15 lets a fast mode keep 95% of itself in each step. With this it keeps under half.
CHEBYSHEV_DAMPING = 6.0


@dataclass(frozen=True)
class Integrator:
    """How a problem's `derivative` is integrated. Set it as the problem's `integrator`.

    Whatever is left out is chosen by trials on the problem's own scenarios: the fewest evaluations
    that are stable and accurate.

    Attributes:
        method: "euler", "midpoint", "rk4", or "chebyshev" for stiff damping.
        substeps: The number of equal parts into which a step is divided.
        stages: For "chebyshev", the evaluations in each substep. A substep of `h` seconds stands
            a pole of about `-0.4 * stages**2 / h`.
    """

    method: str | None = None
    substeps: int | None = None
    stages: int | None = None

    def __post_init__(self) -> None:
        if self.method is not None and self.method not in METHODS:
            choices = ", ".join(map(repr, METHODS))
            raise _refusal(f"an Integrator's method is one of {choices}, not {self.method!r}")
        _check_count("substeps", self.substeps, fewest=1)
        _check_count("stages", self.stages, fewest=2)
        if self.stages is not None and self.method != CHEBYSHEV:
            raise _refusal(f"an Integrator has stages only if its method is {CHEBYSHEV!r}")


@dataclass(frozen=True)
class FixedStep:
    """Says that `dynamics` holds only for the problem's own `dt`, as a learned model does.

    Set it as the problem's `integrator`. `Controller.predict` then takes whole steps only, and a
    `FeedbackLoop` runs only at that `dt`.
    """


def _refusal(reason: str) -> TrainError:
    """Return an error that names the line which is making an `Integrator`."""
    ours = (__file__, "<string>")  # the second is the dataclass's constructor
    frames = [frame for frame in traceback.extract_stack() if frame.filename not in ours]
    return TrainError(f"{user_line(frames)}: {reason}")


def _check_count(name: str, count: object, fewest: int) -> None:
    if count is None:
        return
    is_whole = isinstance(count, Integral) and not isinstance(count, bool)
    if not is_whole or count not in range(fewest, MAX_COUNT + 1):
        raise _refusal(
            f"an Integrator's {name} must be a whole number from {fewest} to {MAX_COUNT}, "
            f"not {count!r}"
        )


@dataclass(frozen=True)
class Scheme:
    """An `Integrator` with nothing left open."""

    method: str
    substeps: int
    stages: int

    @property
    def evaluations(self) -> int:
        """The calls of the derivative in one step."""
        return self.substeps * self.stages

    def __str__(self) -> str:
        stages = f", stages={self.stages}" if self.method == CHEBYSHEV else ""
        return f'Integrator("{self.method}", substeps={self.substeps}{stages})'

    def advance(self, slope: Slope, state: Tensor, dt: Tensor | float) -> Tensor:
        """Return the state `dt` seconds later."""
        h = dt / self.substeps
        # The changes are summed apart from the state, in whose rounding they could be lost.
        change = self._change(slope, state, h)
        for _ in range(self.substeps - 1):
            change = change + self._change(slope, state + change, h)
        return state + change

    def _change(self, slope: Slope, state: Tensor, h: Tensor | float) -> Tensor:
        if self.method == CHEBYSHEV:
            return _chebyshev_change(slope, state, h, self.stages)
        k1 = slope(state)
        if self.method == "euler":
            return h * k1
        k2 = slope(state + h / 2 * k1)
        if self.method == "midpoint":
            return h * k2
        k3 = slope(state + h / 2 * k2)
        k4 = slope(state + h * k3)
        return h / 6 * (k1 + 2 * (k2 + k3) + k4)


def _chebyshev_change(slope: Slope, state: Tensor, h: Tensor | float, stages: int) -> Tensor:
    """Take a step of the second-order Runge-Kutta-Chebyshev method (Sommeijer et al. 1997).

    On x' = p x, stage j gives `1 + b_j (T_j(w0 + w1 p h) - T_j(w0))` times x, where T_j is the
    Chebyshev polynomial. That stays small far along the negative real axis.
    """
    w0 = 1 + CHEBYSHEV_DAMPING / stages**2
    # T_j at w0, and its first and second derivatives.
    value = [1.0, w0]
    first = [0.0, 1.0]
    second = [0.0, 0.0]
    for _ in range(stages - 1):
        second.append(4 * first[-1] + 2 * w0 * second[-1] - second[-2])
        first.append(2 * value[-1] + 2 * w0 * first[-1] - first[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    w1 = first[stages] / second[stages]
    b = [second[max(j, 2)] / first[max(j, 2)] ** 2 for j in range(stages + 1)]

    start_slope = slope(state)
    change = b[1] * w1 * h * start_slope
    earlier_change = 0 * change
    for j in range(2, stages + 1):
        ratio = 2 * b[j] / b[j - 1]
        start_weight = 1 - b[j - 1] * value[j - 1]
        push = ratio * w1 * h * (slope(state + change) - start_weight * start_slope)
        carried = ratio * w0 * change - b[j] / b[j - 2] * earlier_change
        earlier_change = change
        change = carried + push
    return change


def chebyshev_stages(stiffness: float) -> int:
    """Return ample stages for a pole whose size, times the substep, is `stiffness`."""
    return min(2 + math.ceil(2 * math.sqrt(stiffness)), MAX_COUNT)
