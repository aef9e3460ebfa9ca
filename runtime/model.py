"""A bundle's dynamics and cost, for code that works beside a controller, such as an estimator."""

import numpy as np

from .backends.base import Backend
from .bundle import Bundle
from .errors import BackendError, InputError
from .feedback.core.system import FIXED
from .packed_inputs import PackedInputs

MAX_STEPS = 10_000  # of the problem's dt in one prediction
STEP_TOLERANCE = 1e-3  # of a step, by which a time may miss a whole number of them


class Model:
    """The system that a controller controls, with the inputs and the tuning that it has now.

    Attributes:
        bundle: The bundle that the controller was loaded from.
        inputs: Named views of the backend's packed inputs. Writing to them affects the next step.
        tables: The backend's replaceable lookup tables, or None if it cannot replace them.
        lookahead: The backend's lookahead search, or None if it takes single steps.
    """

    def __init__(self, bundle: Bundle, backend: Backend) -> None:
        self.bundle = bundle
        self.inputs = PackedInputs(bundle.manifest, backend.inputs)
        self.tables = backend.tables
        self.lookahead = backend.lookahead
        self._backend: Backend | None = backend

    def parameter_index(self, name: str) -> int:
        """Return the position of the named parameter in `inputs.parameters`."""
        return self.bundle.names("parameters").index(name)

    def set_period(self, seconds: float) -> None:
        """Set the time between steps, which lookahead and the controls' rate limits go by."""
        self.inputs.period[:] = seconds
        if self.lookahead:
            self.lookahead.set_period(seconds)

    def batch(self, count: int) -> "Batch":
        """Return reusable buffers for `count` predictions at a time."""
        return Batch(self, count)

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Evaluate the dynamics and the stage cost for each row. `Batch` names the columns.

        Each of `rows` holds the packed inputs, a control and a time step. Each row of `results`
        receives the next state and the stage cost. Both arrays are float32.
        """
        if self._backend is None:
            raise BackendError("this controller is closed")
        self._backend.predict(rows, results)

    def detach(self) -> None:
        """Drop every reference to the backend's memory. A copy of the inputs can still be read."""
        self.inputs = PackedInputs(self.bundle.manifest, self.inputs.packed.copy())
        self._backend = None
        self.tables = None
        self.lookahead = None


class Batch:
    """Buffers for several one-step predictions. Using a batch again allocates nothing.

    Write to `inputs`, `control` and `dt`, call `predict`, and read `next_state` and `cost`. The
    rows start with the model's current tuning, and with zeros everywhere else.

    Attributes:
        rows: The array of which `inputs`, `control` and `dt` are views.
        inputs: Named views of each row's packed inputs, such as `inputs.state` (count, states).
        control: (count, controls).
        dt: (count,) time steps, in seconds.
        next_state: (count, states).
        cost: (count,) stage costs.
    """

    def __init__(self, model: Model, count: int) -> None:
        self._model = model
        num_inputs = len(model.inputs.packed)
        num_controls = len(model.inputs.low)
        num_states = len(model.inputs.state)

        self.rows = np.zeros((count, num_inputs + num_controls + 1), np.float32)
        self.inputs = PackedInputs(model.bundle.manifest, self.rows[:, :num_inputs])
        self.inputs.tuning[:] = model.inputs.tuning
        self.control = self.rows[:, num_inputs:-1]
        self.dt = self.rows[:, -1]

        self._results = np.zeros((count, num_states + 1), np.float32)
        self.next_state = self._results[:, :-1]
        self.cost = self._results[:, -1]

    def predict(self) -> None:
        """Fill `next_state` and `cost`."""
        if self.rows.size:
            self._model.predict(self.rows, self._results)

    def predict_over(self, seconds: float) -> None:
        """Fill `next_state` for any time ahead, in several steps if the model needs them.

        This overwrites `dt` and `inputs.state`.

        Raises:
            InputError: The time is too long, or is not a whole number of a model's fixed steps.
        """
        manifest = self._model.bundle.manifest
        self.dt[:] = seconds
        if manifest["stepping"] is None or not self.rows.size:
            self.predict()
            return

        own_dt = manifest["dt"]
        steps = self.dt.astype(float) / own_dt
        if not ((steps >= 0) & (steps <= MAX_STEPS)).all():
            raise InputError(f"dt must be from 0 to {MAX_STEPS * own_dt:g} s, not {seconds}")
        counts = np.ceil(steps - STEP_TOLERANCE)
        if manifest["stepping"] == FIXED:
            if (counts - steps > STEP_TOLERANCE).any():
                raise InputError(
                    f"this model has a fixed step of {own_dt:g} s, so dt must be a whole number "
                    f"of those, not {seconds}"
                )
            self.dt[:] = own_dt
        else:
            counts = counts.clip(min=1)
            self.dt /= counts
        for index in range(int(counts.max())):
            self.predict()
            np.copyto(self.inputs.state, self.next_state, where=(index < counts)[:, None])
        self.next_state[:] = self.inputs.state
