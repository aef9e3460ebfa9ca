"""Estimate the state, some parameters, the delay and the disturbances, and predict over the delay.

The filter's model is

    state'  = dynamics(state, the control of `delay` steps ago, parameters) + disturbances + noise
    reading = output(state, parameters) + noise

where the parameters, the delay and the disturbances are random walks. The slopes are finite
differences here, and exact in the generated C.
"""

import math
from typing import NamedTuple

import numpy as np

from .design import Design
from .kalman import MIN_VARIANCE_SHARE, KalmanFilter
from .system import System, outputs, wrap

DELAY_START = 0.5  # steps: the deviation of the delay before anything is known of it
# The delay's first guess is this share longer than the declared one, up to the second number of
# steps. A guess that is too short costs stability, where one that is too long costs little.
DELAY_ALLOWANCE = 0.3
MAX_DELAY_ALLOWANCE = 0.6
DELAY_DRIFT = 0.002  # steps in each step
# The delay is learnt only while a control changes by this share of its range in a step. Smaller
# changes are the controller's answer to the noise, and would make the estimate wander.
DELAY_EXCITATION = 0.03
SPARE_CONTROLS = 3  # that are kept beyond the longest delay, for its blend and its slope
OUTLIER_DEVIATIONS = 5.0  # a reading further than this, plus the sensor's `jump`, is an outlier
OUTLIERS_IN_A_ROW = 2  # that are ignored. The next one is believed

# When a sensor's innovations keep one sign, something has changed, and the filter becomes alert:
# all of its process noise is multiplied, until they no longer do.
BIAS_SMOOTHING = 0.1  # the share of the running averages that each reading replaces
BIAS_SHARE = 0.5  # they keep one sign if their mean's square is this share of their mean square
ALERTNESS_RISE = 2.0  # the factor in each step while they do
ALERTNESS_FALL = 0.8  # and in each other step

NUDGE_SHARE = 0.003  # of an entry's starting deviation, for the finite differences


class Readings(NamedTuple):
    """What became of one step's readings. Each is (batch, sensors)."""

    values: np.ndarray  # as they were given
    innovations: np.ndarray  # each less what was expected of it, or 0 if it is missing
    is_outlier: np.ndarray
    is_believed_outlier: np.ndarray  # so the estimate has jumped to it


class Controls(NamedTuple):
    """The (batch, controls) that acts, and those of a delay half a step longer and shorter."""

    acting: np.ndarray
    older: np.ndarray
    newer: np.ndarray


class Estimator:
    """The filter of a batch of plants. Its entries are the fields below, in their order.

    Attributes:
        filter: The mean and the covariance of all of them.
        state: (batch, states) at the time of the last measurement.
        estimates: (batch, estimates) the parameters that are learnt.
        delay: (batch,) in steps.
        disturbances: (batch, disturbances).
        residuals: (batch, sensors) each sensor's last reading less the estimate of it.
    """

    def __init__(self, system: System, design: Design, parameters: np.ndarray) -> None:
        """`parameters` is (batch, parameters), with the first guess of those that are learnt."""
        self._system = system
        self._design = design
        batch = len(parameters)
        states = len(design.states.start)
        estimates = design.estimates
        sensors = len(design.sensors.output)
        self._learnt = slice(states, states + len(estimates.parameter))
        self._delay_index = self._learnt.stop
        self._deviations = np.concatenate(
            [
                design.states.start_deviation,
                estimates.start_deviation,
                [DELAY_START],
                design.disturbances.start_deviation,
            ]
        )
        self.filter = KalmanFilter(np.zeros((batch, len(self._deviations))), self._deviations)
        mean = self.filter.mean
        self.state = mean[:, :states]
        self.estimates = mean[:, self._learnt]
        self.delay = mean[:, self._delay_index]
        self.disturbances = mean[:, self._delay_index + 1 :]
        self.residuals = np.zeros((batch, sensors))
        self._first_guess = parameters[:, estimates.parameter].clip(estimates.low, estimates.high)

        # The controls that were sent, the newest first. Before the first, the plant was idle.
        safe_control = system.description.safe_control
        self._sent = np.tile(
            safe_control, (batch, math.floor(design.max_delay) + SPARE_CONTROLS, 1)
        )
        self._outliers_in_a_row = np.zeros((batch, sensors), int)
        self._has_read = np.zeros((batch, sensors), bool)
        self._bias = np.zeros((batch, sensors))  # the running mean of the scaled innovations
        self._power = np.zeros((batch, sensors))  # and their mean square
        # The slopes of the states by the learnt parameters, as the filter last used them.
        self._held_slopes = np.zeros((batch, states, len(estimates.parameter)))
        self._alertness = np.ones(batch)
        self.restart(np.ones(batch, bool))

    def restart(self, plants: np.ndarray) -> None:
        """Forget all that was estimated of the plants that this (batch,) mask selects."""
        self.state[plants] = self._design.states.start
        self.estimates[plants] = self._first_guess[plants]
        declared = self._design.delay
        self.delay[plants] = declared + min(DELAY_ALLOWANCE * declared, MAX_DELAY_ALLOWANCE)
        self.filter.covariance[plants] = np.diag(self._deviations**2)
        self._alertness[plants] = 1
        cleared = (self._outliers_in_a_row, self._has_read, self._bias, self._power)
        for values in (self.disturbances, self.residuals, self._held_slopes, *cleared):
            values[plants] = 0

    def use(self, design: Design) -> None:
        """Go on with another design, which differs only in its noises and ranges."""
        self._design = design

    @property
    def is_sound(self) -> np.ndarray:
        """Whether each plant's mean and variances are still numbers that make sense."""
        variances = self.filter.variances
        largest = np.finfo(np.float32).max
        return ((np.abs(self.filter.mean) < largest) & (variances >= 0)).all(-1)

    def with_estimates(self, parameters: np.ndarray) -> np.ndarray:
        """Return the (batch, parameters) with the learnt ones replaced by their estimates."""
        result = parameters.copy()
        result[:, self._design.estimates.parameter] = self.estimates
        return result

    def record(self, control: np.ndarray) -> None:
        """Note the (batch, controls) that the plants were sent in the last step."""
        self._sent[:, 1:] = self._sent[:, :-1].copy()
        self._sent[:, 0] = control

    def _delayed(self, delay: np.ndarray) -> np.ndarray:
        """Return the control of `delay` steps before the newest, as a blend of the two nearest."""
        delay = np.nan_to_num(delay).clip(0, self._design.max_delay + 0.5)
        whole = delay.astype(int)
        plants = np.arange(len(whole))
        newer = self._sent[plants, whole]
        older = self._sent[plants, whole + 1]
        return newer + (delay - whole)[:, None] * (older - newer)

    def _change(
        self,
        state: np.ndarray,
        control: np.ndarray,
        reference: np.ndarray,
        parameters: np.ndarray,
        steps: float,
    ) -> np.ndarray:
        """Return the model's change of the state in so many steps, with no disturbance."""
        design = self._design
        dt = design.period * steps
        following = self._system.advance(state, control, reference, parameters, dt)
        return wrap(following - state.astype(np.float32), design.states.turn)

    def _disturbance_by_state(self, steps: float) -> np.ndarray:
        """Return what the disturbances add to each state in so many steps."""
        added = np.zeros_like(self.state)
        added[:, self._design.disturbances.state] = self.disturbances * steps
        return added

    def _nudged(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (2, entries, batch, ...) states and parameters, and each entry's (batch,) nudge.

        In each, one of the states or learnt parameters is moved: first up, and then down.
        """
        count = self._learnt.stop
        values = self.filter.mean[:, :count]
        rounding = np.finfo(np.float32).eps / NUDGE_SHARE * np.abs(values)
        nudges = np.maximum(NUDGE_SHARE * self._deviations[:count], rounding).T
        offsets = np.eye(count)[:, None] * nudges[:, :, None]
        moved = values + np.array([offsets, -offsets])
        moved_parameters = np.tile(parameters, (2, count, 1, 1))
        moved_parameters[..., self._design.estimates.parameter] = moved[..., self._learnt]
        return moved[..., : self._learnt.start], moved_parameters, nudges

    def _linearise(
        self, controls: Controls, reference: np.ndarray, parameters: np.ndarray, steps: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the state's change in so many steps, and the (batch, states, size) Jacobian."""
        design = self._design
        batch, states = self.state.shape
        control, older, newer = controls
        description = self._system.description
        least = DELAY_EXCITATION * (description.control_high - description.control_low)
        is_excited = (np.abs(older - newer) > least).any(-1, keepdims=True)
        moved_states, moved_parameters, nudges = self._nudged(parameters)
        count = 2 * len(nudges)
        all_states = [*moved_states.reshape(count, batch, states), *[self.state] * 3]
        all_parameters = [*moved_parameters.reshape(count, batch, -1), *[parameters] * 3]
        all_controls = [*[control] * count, (control + older) / 2, (control + newer) / 2, control]
        references = [reference] * len(all_controls)
        changes = self._change(
            np.concatenate(all_states),
            np.concatenate(all_controls),
            np.concatenate(references),
            np.concatenate(all_parameters),
            steps,
        ).reshape(-1, batch, states)
        up, down = changes[:count].reshape(2, -1, batch, states)
        later, sooner, change = changes[count:]

        jacobian = np.zeros((batch, states, len(self._deviations)))
        jacobian[..., : len(nudges)] = ((up - down) / (2 * nudges[..., None])).transpose(1, 2, 0)
        jacobian[..., :states] += np.eye(states)
        jacobian[..., self._delay_index] = 2 * (later - sooner) * is_excited
        disturbed = design.disturbances.state
        columns = self._delay_index + 1 + np.arange(len(disturbed))
        jacobian[:, disturbed, columns] = steps
        return change, jacobian

    def _without_noise(self, slopes: np.ndarray) -> np.ndarray:
        """Return the (batch, states, estimates) slopes by the parameters, with no small changes.

        Near a steady state the slopes vary only with the estimate's own noise. The filter would
        take that for information, and the parameters would wander. So a small slope counts as zero,
        and a small change of it as none.
        """
        design = self._design
        least = design.states.noise[:, None] * design.estimates.min_slope / design.substeps
        is_excited = (np.abs(slopes) > least).any(1, keepdims=True)
        has_changed = (np.abs(slopes - self._held_slopes) > least).any(1, keepdims=True)
        self._held_slopes = np.where(has_changed, slopes * is_excited, self._held_slopes)
        return self._held_slopes

    def advance(self, reference: np.ndarray, parameters: np.ndarray) -> None:
        """Move the estimate on by one step, under the control that was acting in it."""
        # The delay's slope is taken over a whole step, since it has a kink at each whole one.
        controls = Controls(*(self._delayed(self.delay + shift) for shift in (0, 0.5, -0.5)))
        self.advance_under(controls, reference, parameters, steps=1.0)

    def advance_under(
        self, controls: Controls, reference: np.ndarray, parameters: np.ndarray, steps: float
    ) -> None:
        """Move the estimate on by any number of steps, under one control."""
        design = self._design
        parameters = self.with_estimates(parameters)
        before = self.state.copy()
        substep = steps / design.substeps
        for _ in range(design.substeps):
            change, jacobian = self._linearise(controls, reference, parameters, substep)
            jacobian[..., self._learnt] = self._without_noise(jacobian[..., self._learnt])
            self.state += change + self._disturbance_by_state(substep)
            self.filter.propagate(jacobian)

        delay_drift = np.array([DELAY_DRIFT])
        drifts = [
            design.states.noise,
            design.estimates.drift,
            delay_drift,
            design.disturbances.drift,
        ]
        variances = self.filter.variances
        variances += steps * self._alertness[:, None] * np.concatenate(drifts) ** 2
        variances[:, : self._learnt.start] += (design.change_noise * (self.state - before)) ** 2
        self.filter.limit_variances(self._deviations**2)

    def outputs(self, parameters: np.ndarray) -> np.ndarray:
        """Return the estimates of the states, and then of the sensor functions."""
        return outputs(self._system, self.state, self.with_estimates(parameters))

    def _expectation(self, sensor: int, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (batch,) reading that the estimate implies, and its (batch, size) slopes."""
        output = self._design.sensors.output[sensor]
        batch, states = self.state.shape
        slopes = np.zeros_like(self.filter.mean)
        if output < states:
            slopes[:, output] = 1
            return self.state[:, output], slopes
        moved_states, moved_parameters, nudges = self._nudged(self.with_estimates(parameters))
        rows = 2 * len(nudges) * batch
        moved = outputs(
            self._system, moved_states.reshape(rows, states), moved_parameters.reshape(rows, -1)
        )
        up, down = moved[:, output].reshape(2, -1, batch)
        difference = wrap(up - down, self._design.sensors.turn[sensor])
        slopes[:, : len(nudges)] = (difference / (2 * nudges)).T
        return self.outputs(parameters)[:, output], slopes

    def _believe(self, plants: np.ndarray, slopes: np.ndarray, innovation: np.ndarray) -> None:
        """Make the states that a reading depends on so uncertain that they take up its jump."""
        states = self._learnt.start
        direction = slopes[:, :states] * self._deviations[:states] ** 2
        size = (direction * slopes[:, :states]).sum(-1)
        jump = direction * (innovation / np.where(size > 0, size, np.inf))[:, None]
        jump = jump[plants]
        self.filter.covariance[plants, :states, :states] += jump[:, :, None] * jump[:, None, :]

    def _correct_one(self, sensor: int, readings: Readings, parameters: np.ndarray) -> None:
        """Take in one sensor's readings, and fill in the rest of its column of `readings`."""
        design = self._design.sensors
        reading = readings.values[:, sensor]
        is_present = np.isfinite(reading)
        is_first = is_present & ~self._has_read[:, sensor]
        self._has_read[:, sensor] |= is_present
        expected, slopes = self._expectation(sensor, parameters)
        innovation = np.where(is_present, reading - expected, 0.0)
        # An angle's first reading is taken as it is, in case its sensor counts whole turns.
        is_state = design.output[sensor] < self._learnt.start
        innovation = np.where(
            is_first & is_state, innovation, wrap(innovation, design.turn[sensor])
        )
        noise = design.noise[sensor] ** 2
        column, predicted = self.filter.project(slopes)

        gate = OUTLIER_DEVIATIONS * np.sqrt(predicted + noise) + design.jump[sensor]
        is_beyond = np.abs(innovation) > gate
        in_a_row = self._outliers_in_a_row[:, sensor]
        in_a_row[:] = np.where(is_present, (in_a_row + 1) * is_beyond, in_a_row)
        is_jump = is_beyond & (is_first | (in_a_row > OUTLIERS_IN_A_ROW))
        if is_jump.any():
            self._believe(is_jump, slopes, innovation)
            column, predicted = self.filter.project(slopes)

        variance = predicted + np.maximum(noise, MIN_VARIANCE_SHARE * predicted)
        is_taken = is_present & (is_jump | ~is_beyond) & (variance > 0)
        variance = np.where(is_taken, variance, np.inf)
        self.filter.update(column, variance, innovation)

        smoothing = BIAS_SMOOTHING * is_taken
        scaled = innovation / np.sqrt(variance)
        self._bias[:, sensor] += smoothing * (scaled - self._bias[:, sensor])
        self._power[:, sensor] += smoothing * (scaled**2 - self._power[:, sensor])
        residual = innovation * (1 - predicted / variance)
        self.residuals[:, sensor] = np.where(is_taken, residual, self.residuals[:, sensor])
        readings.innovations[:, sensor] = innovation
        readings.is_outlier[:, sensor] = is_beyond & ~is_first
        readings.is_believed_outlier[:, sensor] = is_jump & ~is_first

    def correct(self, measurement: np.ndarray, parameters: np.ndarray) -> Readings:
        """Take in (batch, sensors) readings, one sensor at a time. One that is NaN is missing."""
        design = self._design
        is_present = np.isfinite(measurement)
        shape = measurement.shape
        readings = Readings(
            measurement, np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool)
        )
        for sensor in np.flatnonzero(is_present.any(0)).tolist():
            self._correct_one(sensor, readings, parameters)

        self.state[:] = wrap(self.state, design.states.fold)
        self.estimates[:] = self.estimates.clip(design.estimates.low, design.estimates.high)
        self.delay[:] = self.delay.clip(design.min_delay, design.max_delay)
        is_biased = is_present & (self._bias**2 > BIAS_SHARE * np.maximum(self._power, 1))
        factor = np.where(is_biased.any(-1), ALERTNESS_RISE, ALERTNESS_FALL)
        self._alertness = (self._alertness * factor).clip(1, design.max_alertness)
        return readings

    def predict(self, reference: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return the state when the next control will start to act: after those still in flight."""
        design = self._design
        parameters = self.with_estimates(parameters)
        state = self.state.copy()
        substep = 1 / design.substeps
        disturbance = self._disturbance_by_state(substep)
        for age in reversed(range(math.ceil(self.delay.max()))):
            # Only a part of the oldest control's step is still to come.
            share = (self.delay - age).clip(0, 1)[:, None]
            for _ in range(design.substeps):
                change = self._change(state, self._sent[:, age], reference, parameters, substep)
                state += np.where(share > 0, share * (change + disturbance), 0.0)
        return state
