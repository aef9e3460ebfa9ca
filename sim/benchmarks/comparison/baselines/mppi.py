"""Full-horizon MPPI, as a backend, so that the same driver, walker and plants can run it.

At each call it samples noise sequences eps[k] around its plan U, rolls each out to a cost J[k], and
updates

    U <- U + sum_k w[k] eps[k],  with w = softmax(-J / temperature).

That work is in mppi.c. This module owns the arrays, fills in the references along the horizon, and
shifts the plan in time between calls.
"""

import ctypes
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from runtime.backends.base import GuardedBackend
from runtime.backends.native.compiler import load_library
from runtime.bundle import Bundle
from runtime.packed_inputs import PackedInputs

from ..systems.episode_setup import Preview

SAMPLE_MULTIPLE = 64  # the C rolls out up to this many samples at once: 4 vectors of 16 lanes
# Noise is drawn once, into a table. Each step of each call reads a window of that table, which
# starts at one of this many places.
WINDOW_STARTS = 1 << 16


@dataclass(frozen=True)
class Tuning:
    """MPPI's settings. The fields' names are keys in tuning.json and in the report."""

    samples: int
    horizon: int  # steps
    temperature: float
    # The noise's standard deviations, as shares of half a control's range. They are repeated to
    # cover all the controls.
    deviation: tuple[float, ...]
    memory: float = 0.0  # the noise's correlation from one step to the next
    # Whether a shifted plan ends with its last control again, or with the first guess. Holding
    # suits forces and gates. A held steering rate builds up at the plan's end, and spins the car.
    hold: bool = False


class _Solver(ctypes.Structure):
    """The struct `Solver` of mppi.c, which describes the fields."""

    _fields_ = [
        ("horizon", ctypes.c_int),
        ("pairs", ctypes.c_int),
        ("table_length", ctypes.c_int),
        ("temperature", ctypes.c_float),
        ("correlation", ctypes.c_float),
        ("innovation", ctypes.c_float),
        ("inputs", ctypes.c_void_p),
        ("noise", ctypes.c_void_p),
        ("windows", ctypes.c_void_p),
        ("deviation", ctypes.c_void_p),
        ("plan", ctypes.c_void_p),
        ("path", ctypes.c_void_p),
        ("costs", ctypes.c_void_p),
        ("prepared", ctypes.c_void_p),
        ("control", ctypes.c_void_p),
    ]


def _constant_reference(inputs: PackedInputs, path: np.ndarray) -> tuple[np.ndarray, float]:
    """The default preview: the present reference holds, and the first guess is zero."""
    return inputs.reference, 0.0


def _shift_matrix(horizon: int, elapsed_steps: float, hold: bool) -> np.ndarray:
    """Return the matrix that moves a plan on in time, by linear interpolation between its steps.

    Beyond its end the plan fades to zero, unless `hold` repeats its last step.
    """
    steps = np.arange(horizon)
    source_steps = steps + elapsed_steps
    if hold:
        source_steps = source_steps.clip(max=horizon - 1)
    weights = 1 - np.abs(source_steps[:, None] - steps)
    return weights.clip(0).astype(np.float32)


class Mppi(GuardedBackend):
    """The backend. It takes the problem's sizes and bounds from `bundle`, and ignores its policy.

    `source` is the C that `mppi_source.generate` wrote. `period` is the time between calls, in s,
    by which the plan is shifted.
    """

    name = "mppi"

    def __init__(
        self, bundle: Bundle, source: Path, tuning: Tuning, seed: int, period: float
    ) -> None:
        super().__init__(bundle)
        if tuning.samples % SAMPLE_MULTIPLE:
            raise ValueError(f"MPPI's samples must be a multiple of {SAMPLE_MULTIPLE}")
        library = load_library({"mppi.c": source.read_bytes()})
        self._solve_in_c = library.mppi_solve
        self._random = np.random.default_rng(seed)
        self._state_count = len(bundle.names("states"))
        self._reference_count = len(bundle.names("references"))

        horizon = tuning.horizon
        controls = len(self.control)
        pairs = tuning.samples // 2  # each draw of noise is used with both signs
        table_length = WINDOW_STARTS + pairs
        prepared = ctypes.c_int.in_dll(library, "mppi_prepared").value
        control_range = self.named_inputs.high - self.named_inputs.low
        deviation = np.resize(tuning.deviation, controls) * control_range / 2
        # The C holds the addresses of these, so they are only ever changed in place.
        self._arrays: dict[str, np.ndarray] = {
            "inputs": np.zeros((horizon, len(self.inputs)), np.float32),
            "noise": self._random.standard_normal((controls, table_length), np.float32),
            "windows": np.zeros(horizon, np.int32),
            "deviation": deviation.astype(np.float32),
            "plan": np.zeros((horizon, controls), np.float32),
            "path": np.zeros((horizon, self._state_count), np.float32),
            "costs": np.zeros((2, pairs), np.float32),
            "prepared": np.zeros((horizon, prepared), np.float32),
            "control": np.zeros(controls + 1, np.float32),  # a backend has a cost after it
        }
        self._solver = _Solver(
            horizon=horizon,
            pairs=pairs,
            table_length=table_length,
            temperature=tuning.temperature,
            correlation=tuning.memory,
            innovation=(1 - tuning.memory**2) ** 0.5,
            **{name: array.ctypes.data for name, array in self._arrays.items()},
        )

        self._shift = _shift_matrix(horizon, period / bundle.manifest["dt"], tuning.hold)
        self._preview: Preview = _constant_reference
        self._has_plan = False
        # The last plan less its first guess. This is what carries over to the next call.
        self._correction = np.zeros_like(self._arrays["plan"])

    def set_preview(self, preview: Preview) -> None:
        """Say where the references along the horizon and the first guess come from."""
        self._preview = preview

    def solve(self) -> np.ndarray:
        """Improve the plan once, and return its first control, or infinity if that fails."""
        arrays = self._arrays
        states = self._state_count
        # The state before each step: the present one, then those that the last plan led to.
        path = np.vstack([self.inputs[:states], arrays["path"][:-1]])
        if not self._has_plan:
            path[1:] = path[0]
        references, first_guess = self._preview(self.named_inputs, path)
        arrays["inputs"][:] = self.inputs
        arrays["inputs"][:, :states] = path
        arrays["inputs"][:, states : states + self._reference_count] = references
        arrays["plan"][:] = first_guess + self._shift @ self._correction
        arrays["windows"][:] = self._random.integers(WINDOW_STARTS, size=len(path))

        self._has_plan = bool(self._solve_in_c(ctypes.byref(self._solver)))
        self._correction = arrays["plan"] - first_guess
        if not self._has_plan:
            self._correction *= 0
            return np.full(1, np.inf)
        return arrays["control"]

    def reset(self) -> None:
        self._has_plan = False
        self._correction[:] = 0

    def close(self) -> None:
        """There is nothing to free, since NumPy owns all the memory."""
