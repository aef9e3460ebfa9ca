"""`Controller`, which loads a bundle and computes one control per call.

In a step, the policy network proposes a Gaussian over controls. The backend samples it, scores
each sample with the problem's dynamics and cost, and returns the MPPI-weighted mean. This class
checks the arguments and copies them to the backend, where all of that arithmetic happens.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import backends
from .argument_checks import (
    require_batch,
    require_integer,
    require_number,
    step_shape_error,
    vector_fault,
)
from .backends.base import OUTSIDE_TRAINING_RANGE, Backend
from .backends.gpu.deadline import DEFAULT_DEADLINE, MAX_DEADLINE, MIN_DEADLINE
from .backends.native.lookahead import MAX_ROLLOUTS, MAX_STEPS, Rollout, lookahead_settings
from .bundle import Bundle
from .errors import BackendError, InputError, unknown_name_error
from .model import Model
from .range_monitor import RangeMonitor
from .status import Status
from .tuning import Tuner

MAX_SAMPLES = 1 << 20  # the most samples that the generated C accepts for a single step
MAX_SEED = 2**32 - 1  # the noise is a hash of a 32-bit seed
MIN_PERIOD = 1e-9  # s between the calls of a controller
MAX_PERIOD = 1e9  # s

# A step takes a few microseconds, so it avoids the constructors of Status and Result. That of a
# NamedTuple alone would cost a tenth of a step.
_STATUS_BY_CODE = tuple(Status)
_new_tuple = tuple.__new__


class Result(NamedTuple):
    """What `Controller.step` and `FeedbackLoop.step` return.

    Attributes:
        control: (controls,) float32, always finite and within bounds. If the controller failed, it
            is the safe control: each control's default, clipped to its bounds. A control with a
            `max_rate` moves towards that at its full rate.
        status: How the step went.
    """

    control: np.ndarray
    status: Status


class Controller:
    """One trained policy, running on one backend.

    Make one with `Controller.load`, and use it from one thread at a time. As a context manager it
    closes itself at the end of the block.

    Example:
        ```python
        controller = Controller.load("bundles/vehicle-cpu")
        control, status = controller.step(state, reference)
        ```

    Attributes:
        backend: The name of the backend that runs the steps.
        seed: The seed of the samples' noise.
        samples: The number of samples in a step.
        lookahead: The number of time steps in each rollout, or 0 without lookahead.
        dt: The problem's time step, in seconds.
        state_names: The names of the states, in the order that `step` takes them.
        reference_names: The names of the references, in the order that `step` takes them.
        control_names: The names of the controls, in the order that `step` returns them.
    """

    def __init__(
        self, bundle: Bundle, backend: Backend, seed: int, samples: int, watched: bool = False
    ) -> None:
        """Wrap a backend that has been created already. Users call `load` instead.

        With `watched`, the controller warns of inputs outside the policy's training range. That is
        off for a backend that does not run the policy, such as the MPPI baseline.
        """
        self.backend: str = backend.name
        self.seed = seed
        self.samples = samples
        self.lookahead = backend.lookahead.plan.steps if backend.lookahead else 0
        self.dt: float = bundle.manifest["dt"]
        self.state_names = bundle.names("states")
        self.reference_names = bundle.names("references")
        self.control_names = bundle.names("controls")
        self.model = Model(bundle, backend)
        self.tuner = Tuner(self.model)

        self._bundle = bundle
        self._backend: Backend | None = backend
        self._range_monitor = RangeMonitor(bundle, backend) if watched else None

        # Direct references to all that `step` uses, which save it the attribute lookups.
        self._run = self._range_monitor.run if self._range_monitor else backend.run
        self._state = self.model.inputs.state
        self._reference = self.model.inputs.reference
        self._control = backend.control
        self._num_states = len(self.state_names)
        self._num_references = len(self.reference_names)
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
        deadline: float = DEFAULT_DEADLINE,
    ) -> Controller:
        """Load a bundle. The first load on a machine compiles its C or builds its engine.

        Args:
            bundle: The folder that `python -m export` wrote.
            backend: "native", "onnxruntime", "tensorrt" or "onnxruntime-cuda". With "auto" it is
                the first in the list of the bundle's target that works here.
            seed: The seed of the samples' noise. The same seed and inputs give the same controls.
            samples: The number of samples, in place of the bundle's. One is the policy's mean.
            lookahead: Score each sample by a rollout in which the policy keeps acting. True takes
                the problem's own rollout length, and a number gives the length in time steps.
            period: The time between calls of `step` in seconds, if not `dt`. Lookahead needs it,
                and so does a control's `max_rate`.
            deadline: The longest that a step waits for a GPU, in seconds. After that it returns
                the safe control and `BACKEND_ERROR`. The CPU backends ignore it.

        Returns:
            A controller that is ready to step.

        Raises:
            InputError: The bundle is missing or damaged, or an argument is out of range.
            BackendError: The backend cannot run on this machine, or has no lookahead.
        """
        opened = Bundle(bundle)
        seed = require_integer("seed", seed, 0, MAX_SEED)
        if period is not None:
            period = require_number("period", period, MIN_PERIOD, MAX_PERIOD)
        deadline = require_number("deadline", deadline, MIN_DEADLINE, MAX_DEADLINE)
        steps = None
        if not isinstance(lookahead, bool | np.bool_ | None):
            steps = require_integer("lookahead", lookahead, 0, MAX_STEPS)

        if lookahead:
            if samples is not None:
                samples = require_integer("samples", samples, 1, MAX_ROLLOUTS)
            plan = lookahead_settings(opened, steps, samples)
            samples = plan.samples
            instance = backends.create_lookahead(opened, backend, seed, plan)
        else:
            if samples is None:
                samples = opened.manifest["samples"]
            samples = require_integer("samples", samples, 1, MAX_SAMPLES)
            instance = backends.create(opened, backend, seed, samples, deadline)
        controller = cls(opened, instance, seed, samples, watched=True)
        if period is not None:
            controller.model.set_period(period)
        return controller

    def step(self, state: ArrayLike, reference: ArrayLike | None = None) -> Result:
        """Compute the control for one state.

        Bad values, such as NaN or a position too large for float32, do not raise. They give the
        safe control and a status that says why. The first time that the inputs are far outside the
        training range, a warning is logged.

        Args:
            state: (states,), in the order of `state_names`.
            reference: (references,), in the order of `reference_names`, or None for the defaults.
                It may also be (steps, references), with a row for each `dt` from now. Lookahead
                then carries the last row on, and the single step uses only the first.

        Returns:
            The control and the status.

        Raises:
            InputError: A shape is wrong, or the bundle needs a reference and none was given.
            BackendError: The controller has been closed.
        """
        reference_values: Any = self._default_reference if reference is None else reference
        try:
            # NumPy would broadcast a single number, or the number in a string, over the state.
            if len(state) != self._num_states or type(state) is str:  # type: ignore[arg-type]
                raise ValueError
            if len(reference_values) != self._num_references:
                raise ValueError
            self._state[...] = state
            self._reference[...] = reference_values
        except (TypeError, ValueError):
            self._write_reference_rows(state, reference_values)
        if reference is None and self._bundle.manifest["needs_reference"]:
            raise InputError(f"this bundle needs a reference: {', '.join(self.reference_names)}")

        code = self._run()
        try:
            status = _STATUS_BY_CODE[code]
        except (
            IndexError
        ):  # OUTSIDE_TRAINING_RANGE was added. Catching that is cheaper than testing every step
            self._warn_outside_training_range()
            status = _STATUS_BY_CODE[code - OUTSIDE_TRAINING_RANGE]
        if code and status is Status.BAD_INPUT and self._range_monitor:
            self._range_monitor.explain_refusal(state, reference_values)
        return _new_tuple(Result, (self._control.copy(), status))

    def _write_reference_rows(self, state: Any, reference: Any) -> None:
        """Write a state and a reference of shape (steps, references), or raise for other shapes."""
        try:
            rows = np.asarray(reference, np.float32)
            state_shape = np.asarray(state, np.float32).shape
        except (TypeError, ValueError):
            raise self._shape_error(state, reference) from None
        has_rows = rows.shape[1:] == (self._num_references,) and len(rows) > 0
        if not has_rows:
            raise self._shape_error(state, reference) from None
        if state_shape != (self._num_states,):
            raise self._shape_error(state, rows[0]) from None
        self._state[...] = state
        self._reference[...] = rows[0]
        if self.model.lookahead:
            self.model.lookahead.set_future_references(rows)

    def _shape_error(self, state: Any, reference: Any) -> InputError:
        return step_shape_error(state, self.state_names, reference, self.reference_names)

    def _warn_outside_training_range(self) -> None:
        """Log the warning, and stop monitoring so that it is logged only once."""
        assert self._range_monitor and self._backend
        self._range_monitor.warn()
        self._run = self._backend.run

    def predict(
        self,
        state: ArrayLike,
        control: ArrayLike,
        reference: ArrayLike | None = None,
        dt: float | None = None,
    ) -> np.ndarray:
        """Advance the problem's dynamics by one time step, with the current parameters.

        The leading dimensions of the arguments are a batch, and are broadcast against each other.
        A control's `max_rate` does not apply here.

        Args:
            state: (..., states).
            control: (..., controls).
            reference: (..., references), or None for the defaults.
            dt: The time step in seconds, or None for the problem's own. A problem's `derivative`
                is integrated over a longer time in several steps. A model with a `FixedStep`
                takes only whole numbers of its step.

        Returns:
            The next state, (..., states) in float32.

        Raises:
            InputError: The last dimension of an argument has the wrong size, or the model cannot
                predict over `dt`.
            BackendError: The controller has been closed, or no CPU backend can run here.
        """
        if reference is None:
            reference = self._default_reference
        states = np.asarray(state, np.float32)
        references = np.asarray(reference, np.float32)
        controls = np.asarray(control, np.float32)
        require_batch("state", states, self._num_states)
        require_batch("reference", references, self._num_references)
        require_batch("control", controls, len(self.control_names))

        shape = np.broadcast_shapes(states.shape[:-1], references.shape[:-1], controls.shape[:-1])
        batch = self.model.batch(math.prod(shape))
        batch.inputs.state[:] = _broadcast_to_rows(states, shape)
        batch.inputs.reference[:] = _broadcast_to_rows(references, shape)
        batch.control[:] = _broadcast_to_rows(controls, shape)
        batch.predict_over(self.dt if dt is None else dt)
        return batch.next_state.reshape(*shape, self._num_states)

    @property
    def parameters(self) -> dict[str, float]:
        """The current values of the model's parameters and the cost's weights, by name."""
        values = map(_shortest_float, self.model.inputs.parameters)
        return dict(zip(self._bundle.names("parameters"), values, strict=True))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The current (low, high) bounds of each control, by name."""
        inputs = self.model.inputs
        return {
            name: (_shortest_float(low), _shortest_float(high))
            for name, low, high in zip(self.control_names, inputs.low, inputs.high, strict=True)
        }

    @property
    def temperature(self) -> float:
        """The current temperature of the MPPI weights, exp(-cost / temperature)."""
        return _shortest_float(self.model.inputs.temperature[0])

    @property
    def rollout(self) -> Rollout | None:
        """A copy of the rollout that lookahead chose in the last step, or None if there is none."""
        return self.model.lookahead.rollout() if self.model.lookahead else None

    def tune(
        self,
        parameters: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        temperature: float | None = None,
    ) -> None:
        """Change parameters, control bounds or the temperature, from the next step on.

        A warning is logged once for a value outside the range of training and, without lookahead,
        for a change that the network cannot see.

        Args:
            parameters: New values of the model's parameters and the cost's weights, by name.
            bounds: New (low, high) bounds by control name, within those that were exported.
            temperature: The new temperature. Lookahead sets its own, and ignores this one.

        Raises:
            InputError: A name is unknown or a value is out of range. Nothing is changed then.
        """
        self.tuner.tune(parameters or {}, bounds or {}, temperature)

    def set_table(
        self, name: str, values: ArrayLike, origin: ArrayLike = 0.0, spacing: ArrayLike = 1.0
    ) -> None:
        """Replace a table that the problem declared with `changes=True`, such as a costmap.

        Args:
            name: The table's name in the problem.
            values: The cells, with as many axes as declared and up to 2^24 cells. A float32 array
                in C order is not copied, so later writes to it count from the next step.
            origin: The position of the first cell: one number, or one for each axis.
            spacing: The distance between cells: one number, or one for each axis.

        Raises:
            InputError: The name is unknown, or the values, origin or spacing cannot be used.
            BackendError: The backend is not `native`, or the controller has been closed.
        """
        known = self._bundle.names("tables")
        if name not in known:
            raise unknown_name_error("table", name, known)
        if self._backend is None:
            _raise_closed()
        if self.model.tables is None:
            raise BackendError(f"the {self.backend} backend cannot replace a table. Use native")
        self.model.tables.set(name, values, origin, spacing)

    def set_applied(self, control: ArrayLike) -> None:
        """Say what the plant was really sent, if that was not the last step's control.

        The next step's `max_rate` and `rate_weight` count from it. With neither, it has no effect.

        Args:
            control: (controls,). An entry that is not finite leaves that control's as it was.

        Raises:
            InputError: The shape is wrong.
            BackendError: The controller has been closed.
        """
        if self._backend is None:
            _raise_closed()
        names = self.control_names
        fault = vector_fault(control, len(names))
        if fault:
            raise InputError(
                f"the applied control {fault}; it must be {len(names)} numbers: {names}"
            )
        last_control = self.model.inputs.last_control
        if last_control.size:
            applied = np.asarray(control, np.float32)
            np.copyto(last_control, applied, where=np.isfinite(applied))

    def reset(self) -> None:
        """Restart the noise and forget the last choice and control, so that an episode can repeat.

        Raises:
            BackendError: The controller has been closed.
        """
        if self._backend is None:
            _raise_closed()
        self._backend.reset()
        self.set_applied([control["default"] for control in self._bundle.manifest["controls"]])

    def close(self) -> None:
        """Free the backend's memory now, unless that would mean waiting for a stalled GPU."""
        backend = self._backend
        # The native backend's memory lasts as long as any view of it, so each one is replaced.
        self._backend = None
        self._run = _raise_closed
        self._range_monitor = None
        self.model.detach()
        self._state = self.model.inputs.state
        self._reference = self.model.inputs.reference
        self._control = self._control.copy()
        if backend is not None:
            backend.close()

    def __enter__(self) -> Controller:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _raise_closed() -> NoReturn:
    raise BackendError("this controller is closed")


def _shortest_float(value: np.float32) -> float:
    """Convert a float32 by way of its shortest decimal, so that 0.3 does not become 0.30000001."""
    return float(str(value))


def _broadcast_to_rows(array: np.ndarray, batch_shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast (..., size) to (*batch_shape, size), and flatten that to (rows, size)."""
    size = array.shape[-1]
    return np.broadcast_to(array, (*batch_shape, size)).reshape(math.prod(batch_shape), size)
