"""Load a bundle and step it."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import backends
from .backends.base import Backend
from .bundle import Bundle
from .errors import BackendError, InputError, unknown
from .model import Model
from .once import Once
from .packed import Inputs
from .status import Status

MAX_SAMPLES = 1 << 20
_STATUSES = tuple(Status)
_new = tuple.__new__  # a NamedTuple's own constructor costs a tenth of a step
log = logging.getLogger(__name__)


class Result(NamedTuple):
    control: np.ndarray  # float32, finite and within bounds; the safe control unless OK
    status: Status


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return int(value)


def _within(name: str, value: Any, low: float | None, high: float | None) -> float:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (abs(number) < 3e38 and np.float32(low) <= np.float32(number) <= np.float32(high)):
        raise InputError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}")
    return number


def _closed(*_: object) -> NoReturn:
    raise BackendError("this controller is closed")


class Controller:
    """One policy on one backend. Use it from one thread at a time."""

    def __init__(self, bundle: Bundle, backend: Backend, seed: int, samples: int) -> None:
        self._bundle, self.seed = bundle, seed
        self._backend: Backend | None = backend
        self.backend: str = backend.name
        self.samples = samples
        self.dt: float = bundle.manifest["dt"]
        self.state_names = bundle.names("states")
        self.reference_names = bundle.names("references")
        self.control_names = bundle.names("controls")
        self._run, self._control = backend.run, backend.control
        self.model, self._once = Model(bundle, backend), Once(log)
        # `step` is a few microseconds, so it keeps its own names for what it writes to.
        self._state, self._reference = self.model.inputs.state, self.model.inputs.reference
        self._sizes = len(self.state_names), len(self.reference_names)
        self._default_reference = self._reference.copy()

    @classmethod
    def load(
        cls,
        bundle: str | os.PathLike[str],
        backend: str = "auto",
        seed: int = 0,
        *,
        samples: int | None = None,
    ) -> Controller:
        """`samples` replaces the bundle's count. One sample is the policy's mean."""
        opened = Bundle(bundle)
        seed = _whole("seed", seed, 0, 2**32 - 1)
        count = opened.manifest["samples"] if samples is None else samples
        count = _whole("samples", count, 1, MAX_SAMPLES)
        return cls(opened, backends.create(opened, backend, seed, count), seed, count)

    def step(self, state: ArrayLike, reference: ArrayLike | None = None) -> Result:
        """One control. A wrong shape raises; bad values give a status and the safe control."""
        given: Any = self._default_reference if reference is None else reference
        try:
            if (len(state), len(given)) != self._sizes or type(state) is str:  # type: ignore[arg-type]
                raise ValueError
            self._state[...] = state
            self._reference[...] = given
        except (TypeError, ValueError):
            raise self._wrong_shape(state, given) from None
        if reference is None and self._bundle.manifest["needs_reference"]:
            raise InputError(f"this bundle needs a reference: {', '.join(self.reference_names)}")
        status = _STATUSES[self._run()]
        return _new(Result, (self._control.copy(), status))

    def _wrong_shape(self, state: Any, reference: Any) -> InputError:
        for label, value, names in (
            ("state", state, self.state_names),
            ("reference", reference, self.reference_names),
        ):
            try:
                shape = np.asarray(value, np.float64).shape
                found = f"has shape {shape}" if shape != (len(names),) else ""
            except (TypeError, ValueError):
                found = "is not a list of numbers"
            if found:
                return InputError(f"{label} {found}; it must be {len(names)} numbers: {names}")
        return InputError("state and reference must be lists or arrays of numbers")

    def predict(
        self,
        state: ArrayLike,
        control: ArrayLike,
        reference: ArrayLike | None = None,
        dt: float | None = None,
    ) -> np.ndarray:
        """The model's state after `dt` seconds. Leading dimensions are a batch, and broadcast."""
        given = {
            "state": (state, self.state_names),
            "reference": (
                self._default_reference if reference is None else reference,
                self.reference_names,
            ),
            "control": (control, self.control_names),
        }
        arrays = {label: np.asarray(value, np.float32) for label, (value, _) in given.items()}
        for label, (_, names) in given.items():
            if arrays[label].shape[-1:] != (len(names),):
                raise InputError(
                    f"{label} has shape {arrays[label].shape}, not (..., {len(names)})"
                )
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays.values()))
        batch = self.model.batch(math.prod(shape))
        columns = batch.inputs.state, batch.inputs.reference, batch.control
        for column, array in zip(columns, arrays.values(), strict=True):
            column[:] = np.broadcast_to(array, shape + array.shape[-1:]).reshape(column.shape)
        batch.dt[:] = self.dt if dt is None else dt
        batch.predict()
        return batch.next_state.reshape(*shape, len(self.state_names))

    @property
    def parameters(self) -> dict[str, float]:
        """The model's parameters and the cost's weights, as they are now."""
        values = (float(str(value)) for value in self.model.inputs.parameters)
        return dict(zip(self._bundle.names("parameters"), values, strict=True))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        stored = zip(self.model.inputs.low, self.model.inputs.high, strict=True)
        pairs = ((float(str(low)), float(str(high))) for low, high in stored)
        return dict(zip(self.control_names, pairs, strict=True))

    @property
    def temperature(self) -> float:
        return float(str(self.model.inputs.temperature[0]))

    def tune(
        self,
        parameters: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        temperature: float | None = None,
    ) -> None:
        """Change these from the next step on. If any value is refused, nothing changes."""
        new = Inputs(self._bundle.manifest, self.model.inputs.packed.copy())
        untrained = {}
        for name, value in (parameters or {}).items():
            index, variable = self._find("parameters", name)
            new.parameters[index] = number = _within(name, value, variable["low"], variable["high"])
            low, high = variable["trained"] or (-math.inf, math.inf)
            if not low <= number <= high:
                untrained[name] = f"{name} = {number:g} (trained from {low:g} to {high:g})"
        for name, pair in (bounds or {}).items():
            index, variable = self._find("controls", name)
            if np.shape(pair) != (2,):
                raise InputError(f"the bounds of {name} must be (low, high), not {pair!r}")
            low = _within(f"the lower bound of {name}", pair[0], variable["low"], variable["high"])
            high = _within(f"the upper bound of {name}", pair[1], low, variable["high"])
            new.low[index], new.high[index] = low, high
        if temperature is not None:
            new.temperature[0] = _within("temperature", temperature, 1e-12, 1e12)
        self.model.inputs.tuning[:] = new.tuning
        if news := [text for name, text in untrained.items() if self._once.is_new(name)]:
            log.warning("Outside the policy's training range: %s.", ", ".join(news))

    def _find(self, group: str, name: str) -> tuple[int, dict[str, Any]]:
        names = self._bundle.names(group)
        if name not in names:
            raise unknown(group[:-1], name, names)
        return names.index(name), self._bundle.manifest[group][names.index(name)]

    def reset(self) -> None:
        """Start the seed's noise again, so that the same inputs repeat the same controls."""
        (self._backend or _closed()).reset()

    def close(self) -> None:
        """Free the backend's memory now."""
        backend, self._backend = self._backend, None
        self._run = _closed
        self.model.detach()
        self._state, self._reference = self.model.inputs.state, self.model.inputs.reference
        self._control = self._control.copy()
        if backend is not None:
            backend.close()

    def __enter__(self) -> Controller:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
