"""`FeedbackLoop`, which puts a state estimator and set-point integrators before a controller."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..argument_checks import vector_fault
from ..controller import Controller, Result
from ..errors import BackendError, InputError
from ..status import Status
from .bundle_system import BundleSystem, declared_arguments
from .core.declaration import DeclarationError, resolve
from .core.preview import rows_after
from .core.tuning import tune
from .engine import Engine, NumpyEngine
from .native import NativeEngine

log = logging.getLogger(__name__)


class FeedbackLoop:
    """Controls a real plant from its sensors, in spite of noise, delay and a wrong model.

    Each step estimates the state with an extended Kalman filter, predicts it over the delay, shifts
    the set-points against any steady offset, and calls the controller. An argument that is left out
    is that of the problem's own `Feedback`. Use a loop from one thread at a time.

    Example:
        ```python
        loop = FeedbackLoop(Controller.load("bundles/quadrotor-cpu"))
        control, status = loop.step(measurement, reference)
        ```

    Args:
        controller: The controller, on any backend, with or without lookahead.
        sensors: The name of each state or `Sensor` that is measured, with the standard deviation of
            its noise. With none, every state is measured exactly.
        delay: The seconds from a measurement being true to its control acting, up to 100 periods.
        estimate: The names of the parameters to learn. The loop sets them in the controller.
        setpoints: The name of each reference that is a target, with that of its state or `Sensor`.
        period: The seconds between two calls of `step`. It is the problem's `dt` by default.

    Attributes:
        sensor_names: The sensors, in the order that `step` takes their readings.

    Raises:
        InputError: An argument cannot be used.
        BackendError: The controller is closed, or no CPU backend can run here.
    """

    def __init__(
        self,
        controller: Controller,
        sensors: Mapping[str, float] | None = None,
        delay: float | None = None,
        estimate: Iterable[str] | None = None,
        setpoints: Mapping[str, str] | None = None,
        period: float | None = None,
    ) -> None:
        if not isinstance(controller, Controller):
            raise InputError(f"give a Controller, such as Controller.load(...), not {controller!r}")
        model = controller.model
        given = {"sensors": sensors, "delay": delay, "estimate": estimate, "setpoints": setpoints}
        arguments = declared_arguments(model.bundle.manifest)
        arguments.update({name: value for name, value in given.items() if value is not None})
        system = BundleSystem(model)
        try:
            declaration = resolve(system.description, period=period, **arguments)
            design = tune(system, declaration, system.examples(), log.warning)
        except DeclarationError as error:
            raise InputError(str(error)) from None
        if period is not None:
            model.set_period(declaration.period)
        if model.lookahead:
            model.lookahead.expect_estimates(declaration.delay)

        self._engine: Engine
        try:
            self._engine = NativeEngine(design, model)
        except BackendError as error:
            log.warning("The filter runs in NumPy, which is much slower: %s", error)
            self._engine = NumpyEngine(system, design, model)

        self.sensor_names = tuple(sensor.name for sensor in declaration.sensors)
        self._controller = controller
        self._learnt = {estimate.name: estimate.parameter for estimate in declaration.estimates}
        self._first_guess = model.inputs.parameters[design.estimates.parameter]
        manifest = model.bundle.manifest
        self._default_reference = None
        if not manifest["needs_reference"]:
            self._default_reference = np.array([one["default"] for one in manifest["references"]])

        # Direct references to all that `step` uses, which save it the attribute lookups.
        buffers = self._engine.buffers
        self._update = self._engine.update
        self._control_step = controller.step
        self._measurement = buffers.measurement
        self._reference = buffers.reference
        # An older bundle's C has something else in this buffer's place, and is never held back.
        self._lookahead = (
            model.lookahead if model.lookahead and model.lookahead.knows_of_loops else None
        )
        self._is_held_back = buffers.is_held_back
        self._commanded = buffers.commanded
        self._predicted_state = buffers.predicted_state
        self._shifted_reference = buffers.shifted_reference
        self._num_sensors = len(self.sensor_names)
        self._num_references = len(controller.reference_names)

    def step(
        self,
        measurement: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        applied: ArrayLike | None = None,
    ) -> Result:
        """Take one period's readings, and compute the control to send.

        With the status `STALE_INPUT` or `MODEL_MISMATCH` the control is still the best that the
        estimate allows, and it is for the caller to decide whether to go on. Before any reading has
        come, it is the safe control.

        Args:
            measurement: (sensors,), in the order of `sensor_names`. NaN means that a sensor has no
                new reading.
            reference: As for `Controller.step`. If it has rows, the first is for the time of the
                measurement, and the controller is given those from the delay on.
            applied: (controls,): what the plant was really sent in place of the last step's
                control, if something limited or overrode it.

        Returns:
            The control and the status.

        Raises:
            InputError: A shape is wrong, or the bundle needs a reference and none was given.
            BackendError: The controller has been closed.
        """
        readings: Any = measurement
        values: Any = self._default_reference if reference is None else reference
        rows = None
        try:
            # NumPy would broadcast a single number, or the number in a string, over the sensors.
            if len(readings) != self._num_sensors or type(readings) is str:
                raise ValueError
            if len(values) != self._num_references or type(values) is str:
                raise ValueError
            self._measurement[...] = readings
            self._reference[...] = values
        except (TypeError, ValueError):
            rows = self._write_reference_rows(readings, values)
        if applied is not None:
            _require_vector("applied", applied, self._controller.control_names)
            self._engine.buffers.applied[...] = applied
            self._controller.set_applied(applied)

        if self._lookahead:
            self._is_held_back[0] = self._lookahead.is_held_back()

        code = self._update()
        shifted = self._shifted_reference
        if rows is not None:
            delay_in_rows = self._engine.buffers.delay / self._controller.dt
            later_rows = rows_after(rows[None], delay_in_rows)[0]
            shifted = later_rows + (shifted - self._reference)
        result = self._control_step(self._predicted_state, shifted)
        self._commanded[...] = result[0]
        return self._with_status(result, Status(code)) if code else result

    def _write_reference_rows(self, measurement: Any, reference: Any) -> np.ndarray:
        """Write the readings and the first row, and return all the rows, or raise."""
        names = self._controller.reference_names
        _require_vector("measurement", measurement, self.sensor_names)
        if reference is None:
            raise InputError(f"this bundle needs a reference: {', '.join(names)}")
        try:
            rows = np.asarray(reference, np.float32)
        except (TypeError, ValueError):
            rows = np.zeros(0, np.float32)
        if rows.shape[1:] != (len(names),) or not len(rows):
            raise InputError(
                f"reference {vector_fault(reference, len(names))}; it must be {len(names)} "
                f"numbers, or a row of them for each step: {names}"
            )
        self._measurement[...] = measurement
        self._reference[...] = rows[0]
        return rows

    def _with_status(self, result: Result, status: Status) -> Result:
        """Report the loop's trouble, unless the controller has failed for a reason of its own."""
        has_control = result.status in (Status.OK, Status.LIMIT_BROKEN, Status.BLOCKED)
        has_estimate = np.isfinite(self._predicted_state).all()
        return Result(result.control, status) if has_control or not has_estimate else result

    @property
    def state(self) -> np.ndarray:
        """A copy of the (states,) estimate at the last measurement's time, or NaN before any."""
        return self._engine.buffers.state.copy()

    @property
    def parameters(self) -> dict[str, float]:
        """The estimate of each parameter that is learnt, by name."""
        values = self._controller.parameters
        return {name: values[name] for name in self._learnt}

    @property
    def delay(self) -> float:
        """The estimate of the delay, in seconds."""
        return float(self._engine.buffers.delay[0])

    def reset(self) -> None:
        """Forget every estimate and offset, and reset the controller, so that a run can repeat.

        The learnt parameters go back to the values that they had when the loop was made.

        Raises:
            BackendError: The controller has been closed.
        """
        self._controller.reset()
        self._controller.model.inputs.parameters[list(self._learnt.values())] = self._first_guess
        self._engine.reset()


def _require_vector(label: str, value: Any, names: tuple[str, ...]) -> None:
    fault = vector_fault(value, len(names))
    if fault:
        raise InputError(f"{label} {fault}; it must be {len(names)} numbers: {names}")
