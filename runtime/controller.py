"""Load a bundle and step it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import backends
from .backends.base import OUTSIDE, Backend
from .backends.gpu.deadline import DEADLINE, LONGEST, SHORTEST
from .backends.native import lookahead as ahead
from .backends.native.lookahead import Rollout
from .bundle import Bundle
from .errors import BackendError, InputError, unknown
from .model import Model
from .range_monitor import Watch
from .status import Status
from .tuning import Tuner, within

MAX_SAMPLES = 1 << 20
_STATUSES = tuple(Status)
_new = tuple.__new__  # a NamedTuple's own constructor costs a tenth of a step


class Result(NamedTuple):
    control: np.ndarray  # float32, within bounds; the safe one unless OK or LIMIT_BROKEN
    status: Status


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return int(value)


def _closed(*_: object) -> NoReturn:
    raise BackendError("this controller is closed")


class Controller:
    """One policy on one backend. Use it from one thread at a time."""

    def __init__(
        self, bundle: Bundle, backend: Backend, seed: int, samples: int, watched: bool = False
    ) -> None:
        self._bundle = bundle
        self.seed = seed
        self._backend: Backend | None = backend
        self.backend: str = backend.name
        self.samples = samples
        self.dt: float = bundle.manifest["dt"]
        self.state_names = bundle.names("states")
        self.reference_names = bundle.names("references")
        self.control_names = bundle.names("controls")
        # A baseline that stands in for the backend has no network to watch.
        self._watch: Watch | None = Watch(bundle, backend) if watched else None
        self._run = (self._watch or backend).run
        self._control = backend.control
        self.lookahead = backend.lookahead.plan.steps if backend.lookahead else 0
        self.model = Model(bundle, backend)
        self.tuner = Tuner(self.model)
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
        lookahead: bool | int = False,
        period: float | None = None,
        deadline: float = DEADLINE,
    ) -> Controller:
        """`samples` replaces the bundle's count. One sample is the policy's mean.

        With `lookahead`, a rollout scores each sample: of the problem's own length, or of this many
        steps. `period` is the time between its calls in seconds, if that is not `dt`.

        A step waits at most `deadline` seconds for a GPU, and then gives BACKEND_ERROR.
        """
        opened = Bundle(bundle)
        seed = _whole("seed", seed, 0, 2**32 - 1)
        period = None if period is None else within("period", period, 1e-9, 1e9)
        deadline = within("deadline", deadline, SHORTEST, LONGEST)
        switch = isinstance(lookahead, bool | np.bool_ | None)
        steps = None if switch else _whole("lookahead", lookahead, 0, ahead.MAX_STEPS)
        if lookahead:
            count = None if samples is None else _whole("samples", samples, 1, ahead.MAX_SAMPLES)
            plan = ahead.plan_for(opened, steps, count)
            plan = plan._replace(period=period or plan.period)
            created = backends.looking_ahead(opened, backend, seed, plan)
            return cls(opened, created, seed, plan.samples, watched=True)
        count = opened.manifest["samples"] if samples is None else samples
        count = _whole("samples", count, 1, MAX_SAMPLES)
        created = backends.create(opened, backend, seed, count, deadline)
        return cls(opened, created, seed, count, watched=True)

    def step(self, state: ArrayLike, reference: ArrayLike | None = None) -> Result:
        """One control. A wrong shape raises; bad values give a status and the safe control.

        `reference` is held, or has a row for each step from now, of which the last is held.
        """
        given: Any = self._default_reference if reference is None else reference
        try:
            if (len(state), len(given)) != self._sizes or type(state) is str:  # type: ignore[arg-type]
                raise ValueError
            self._state[...] = state
            self._reference[...] = given
        except (TypeError, ValueError):
            self._take_future(state, given)
        if reference is None and self._bundle.manifest["needs_reference"]:
            raise InputError(f"this bundle needs a reference: {', '.join(self.reference_names)}")
        code = self._run()
        try:
            status = _STATUSES[code]
        except IndexError:  # cheaper than a test at every step
            status = self._warn_outside(code)
        return _new(Result, (self._control.copy(), status))

    def _warn_outside(self, code: int) -> Status:
        """Warn, and watch no more."""
        assert self._watch and self._backend
        self._watch.warn()
        self._run = self._backend.run
        return _STATUSES[code - OUTSIDE]

    def _take_future(self, state: Any, reference: Any) -> None:
        """Take a reference with a row for each step, or raise. The single step needs the first."""
        try:
            rows = np.asarray(reference, np.float32)
            shape = np.asarray(state, np.float32).shape
        except (TypeError, ValueError):
            raise self._wrong_shape(state, reference) from None
        timed = rows.shape[1:] == self._sizes[1:] and len(rows) > 0
        if not timed or shape != self._sizes[:1]:
            raise self._wrong_shape(state, rows[0] if timed else reference) from None
        self._state[...], self._reference[...] = state, rows[0]
        if self.model.lookahead:
            self.model.lookahead.foresee(rows)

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
                rows = ", or a row of them for each step" * (label == "reference")
                return InputError(
                    f"{label} {found}; it must be {len(names)} numbers{rows}: {names}"
                )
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
        self.tuner.tune(parameters or {}, bounds or {}, temperature)

    def set_table(
        self, name: str, values: ArrayLike, origin: ArrayLike = 0.0, spacing: ArrayLike = 1.0
    ) -> None:
        """Replace a table that the problem declared with `changes=True`, at any size.

        A float32 array in C order is not copied, so later writes to it count from the next step.
        """
        tables = self.model.tables
        known = self._bundle.names("tables")
        if name not in known:
            raise unknown("table", name, known)
        if tables is None:
            backend = self._backend or _closed()
            raise BackendError(f"the {backend.name} backend cannot replace a table. Use native")
        tables.set(name, values, origin, spacing)

    @property
    def rollout(self) -> Rollout | None:
        """What the last step's lookahead chose, if it chose anything."""
        return self.model.lookahead.rollout() if self.model.lookahead else None

    def reset(self) -> None:
        """Start the noise again and forget the last choice, so that the same inputs repeat."""
        (self._backend or _closed()).reset()

    def close(self) -> None:
        """Free the backend's memory now, unless that would wait for a stalled GPU."""
        backend = self._backend
        self._backend = None
        self._run = _closed
        self._watch = None
        self.model.detach()
        self._state, self._reference = self.model.inputs.state, self.model.inputs.reference
        self._control = self._control.copy()
        if backend is not None:
            backend.close()

    def __enter__(self) -> Controller:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
