"""One step of the feedback loop: all that happens between a measurement and the controller."""

from typing import NamedTuple

import numpy as np

from .design import Design
from .estimator import Estimator
from .health import Health
from .integrators import Integrators
from .system import System


class Tuning(NamedTuple):
    """The controller's values that its user may change between steps."""

    parameters: np.ndarray  # (batch, parameters). Those that the loop learns are ignored
    low: np.ndarray  # (controls,) the controls' bounds
    high: np.ndarray


class ControllerInputs(NamedTuple):
    """What the controller is to be given, and whether that can be trusted."""

    state: np.ndarray  # (batch, states) when the control will act. NaN before the first reading
    reference: np.ndarray  # (batch, references) with the set-points shifted
    parameters: np.ndarray  # (batch, parameters) with the estimates
    has_started: np.ndarray  # (batch,) whether there has been a reading
    is_stale: np.ndarray  # (batch,)
    is_contradicted: np.ndarray  # (batch,)


class Loop:
    """The feedback loops of a batch of plants. Make a new one to start again.

    Attributes:
        estimator: Holds the estimates.
    """

    def __init__(self, system: System, design: Design, parameters: np.ndarray) -> None:
        """`parameters` is (batch, parameters), with the first guess of those that are learnt."""
        batch = len(parameters)
        self.estimator = Estimator(system, design, parameters)
        self._design = design
        self._health = Health(design, batch)
        self._integrators = Integrators(design, batch)
        self._reference = np.zeros((batch, len(system.description.references)))  # the last good one

    @np.errstate(all="ignore")  # an estimate that overflows is noticed, and started again
    def update(
        self,
        measurement: np.ndarray,
        reference: np.ndarray,
        commanded: np.ndarray,
        applied: np.ndarray,
        tuning: Tuning,
        is_held_back: bool = False,
    ) -> ControllerInputs:
        """Take in one step's (batch, sensors) readings and (batch, references).

        `commanded` is the controller's last result, or the safe control at first. `applied` is what
        the plant was really sent in its place, with NaN where that is the same. While lookahead
        `is_held_back` by a limit or an obstacle, the set-points' integrators wait.
        """
        estimator = self.estimator
        health = self._health
        applied = np.where(np.isfinite(applied), applied, commanded)
        estimator.record(applied)
        was_running = health.has_started
        estimator.advance(self._reference, tuning.parameters)
        estimator.restart(~was_running)
        readings = estimator.correct(measurement, tuning.parameters)
        diverged = ~estimator.is_sound
        estimator.restart(diverged)
        health.update(readings, estimator, diverged)

        is_finite = np.isfinite(reference)
        self._reference = np.where(is_finite, reference, self._reference)
        has_jumped = readings.is_believed_outlier.any(-1)
        is_trusted = is_finite.all(-1) & ~health.is_stale & ~health.has_faulty_sensor & ~has_jumped
        is_trusted &= not is_held_back
        blocked = self._integrators.blocked(commanded, applied, tuning.low, tuning.high)
        setpoints = self._design.setpoints
        targets = self._reference[:, setpoints.reference]
        self._integrators.update(targets, self._setpoint_values(tuning), blocked, is_trusted)

        shifted = reference.copy()
        shifted[:, setpoints.reference] += self._integrators.shift
        state = estimator.predict(self._reference, tuning.parameters)
        state[~health.has_started] = np.nan
        parameters = estimator.with_estimates(tuning.parameters)
        return ControllerInputs(
            state, shifted, parameters, health.has_started, health.is_stale, health.is_contradicted
        )

    def _setpoint_values(self, tuning: Tuning) -> np.ndarray:
        """Return the output of each set-point: as its sensor reads it, or else as estimated."""
        setpoints = self._design.setpoints
        estimated = self.estimator.outputs(tuning.parameters)[:, setpoints.output]
        residuals = self.estimator.residuals[:, setpoints.sensor]
        return estimated + np.where(setpoints.sensor >= 0, residuals, 0.0)
