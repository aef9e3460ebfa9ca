"""The MPPI baseline, as a backend: the same driver, walker and plants then run it."""

import ctypes
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from runtime.backends.base import Guarded
from runtime.backends.native.compiler import load_library
from runtime.bundle import Bundle

from ..systems.episode_setup import Preview

MULTIPLE = 64  # of samples: the widest tile
WINDOWS = 1 << 16


@dataclass(frozen=True)
class Tuning:
    samples: int
    horizon: int
    temperature: float
    deviation: tuple[float, ...]  # shares of half a control's range, repeated to cover them all
    memory: float = 0.0  # the noise's correlation from one step to the next
    # Whether a shifted plan ends with its last control again, or with the first guess. Holding
    # suits forces and gates. A held steering rate builds up at the plan's end, and spins the car.
    hold: bool = False


class _Solver(ctypes.Structure):
    ARRAYS = "inputs noise windows deviation plan path costs prepared control".split()
    _fields_ = [
        *((name, ctypes.c_int) for name in ("horizon", "pairs", "table_length")),
        *((name, ctypes.c_float) for name in ("temperature", "memory", "fresh")),
        *((name, ctypes.c_void_p) for name in ARRAYS),
    ]


class Mppi(Guarded):
    name = "mppi"

    def __init__(
        self, bundle: Bundle, source: Path, tuning: Tuning, seed: int, period: float
    ) -> None:
        """`period` is the time between calls, by which the plan is shifted."""
        super().__init__(bundle)
        if tuning.samples % MULTIPLE:
            raise ValueError(f"MPPI's samples must be a multiple of {MULTIPLE}")
        library = load_library({"mppi.c": source.read_bytes()})
        self._solve = library.mppi_solve
        self._random = np.random.default_rng(seed)
        steps = tuning.horizon
        controls = len(self.control)
        pairs = tuning.samples // 2
        self._states = len(bundle.names("states"))
        self._references = len(bundle.names("references"))
        low = self.named.low
        high = self.named.high
        shapes = {
            "inputs": (steps, len(self.inputs)),
            "plan": (steps, controls),
            "path": (steps, self._states),
            "costs": (2, pairs),
            "prepared": (steps, ctypes.c_int.in_dll(library, "mppi_prepared").value),
            "control": (controls + 1,),
        }
        self._arrays: dict[str, np.ndarray] = {
            **{name: np.zeros(shape, np.float32) for name, shape in shapes.items()},
            "noise": self._random.standard_normal((controls, WINDOWS + pairs), np.float32),
            "windows": np.zeros(steps, np.int32),
            "deviation": (np.resize(tuning.deviation, controls) * (high - low) / 2).astype("f"),
        }
        numbers = tuning.temperature, tuning.memory, (1 - tuning.memory**2) ** 0.5
        addresses = (self._arrays[name].ctypes.data for name in _Solver.ARRAYS)
        self._solver = _Solver(steps, pairs, WINDOWS + pairs, *numbers, *addresses)

        # Each step of the shifted plan lies between two of the old one.
        later = np.arange(steps) + period / bundle.manifest["dt"]
        later = later.clip(max=steps - 1) if tuning.hold else later
        self._shift = (1 - np.abs(later[:, None] - np.arange(steps))).clip(0).astype(np.float32)
        self._preview: Preview = lambda inputs, _: (inputs.reference, 0.0)
        self._started = False
        self._correction = np.zeros_like(self._arrays["plan"])

    def foresee(self, preview: Preview) -> None:
        self._preview = preview

    def solve(self) -> np.ndarray:
        arrays = self._arrays
        states = self._states
        path = np.vstack([self.inputs[:states], arrays["path"][:-1]])
        if not self._started:
            path[1:] = path[0]
        references, guess = self._preview(self.named, path)
        arrays["inputs"][:] = self.inputs
        arrays["inputs"][:, :states] = path
        arrays["inputs"][:, states : states + self._references] = references
        arrays["plan"][:] = guess + self._shift @ self._correction
        arrays["windows"][:] = self._random.integers(WINDOWS, size=len(path))
        self._started = bool(self._solve(ctypes.byref(self._solver)))
        self._correction = (arrays["plan"] - guess) * self._started
        return arrays["control"] if self._started else np.full(1, np.inf)

    def reset(self) -> None:
        self._started = False
        self._correction[:] = 0

    def close(self) -> None:
        """NumPy owns all the memory."""
