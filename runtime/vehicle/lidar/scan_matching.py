"""Correct a localiser's pose, and find the motion during the sweep, so that a scan fits the map.

A localiser's pose is too rough to place a scan: 3° are half a metre at the end of a beam. The yaw,
and then the position along the heading, are searched for on coarse grids. From there, Gauss-Newton
steps minimise

    sum over returns of  length * rho(distance to the nearest wall)  +  |correction / spread|^2

where rho is the Geman-McClure loss, under which the returns from an obstacle hardly pull. A return
is weighted by its length because a far one stands for more wall than a near one.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..car import Car
from ..track.line import Line
from .beams import ScannerState
from .distance_field import DistanceField
from .false_walls import FalseWallCheck

# The unknowns. THICKNESS is that of the walls beyond the map's. The last three need a sweep.
X, Y, YAW, THICKNESS, YAW_RATE, X_SPEED, Y_SPEED = range(7)

FITTED_RETURNS = 100  # about this many are picked from a scan
MAX_WEIGHT = 3.0  # m of length: further out, returns are more often the floor or another room
WALL_NOISE = 0.04  # m between a wall and the map's, as a standard deviation
# Neighbouring returns share their wall's error, so each counts as this much of a measurement.
INDEPENDENCE = 0.2

# The coarse search. It reaches as far as a pose that is 0.1 s late is off, in a corner at 6 m/s.
TURNS = np.radians(np.linspace(-15, 15, 15))
TURN_ROTATIONS = np.exp(1j * TURNS)[:, None]
SHIFTS = np.linspace(-0.6, 0.6, 7)  # m ahead
SHIFT_PENALTIES = 0.04 * abs(SHIFTS)  # m of mean miss, so that a bare corridor gives no shift
GOOD_GUESS = 0.06  # m of mean miss, under which there is no need to search
SEARCH_STRIDE = 2  # it uses one in this many of the fitted returns
# A return misses by its distance from a wall, up to these. One in front of it may be an obstacle
# or the floor, but one behind it can hardly be right.
REACH_IN_FRONT = 0.2  # m
REACH_BEHIND = 0.5  # m

# The loss narrows from round to round, so that a far wall is caught first and fitted closely last.
LOSS_WIDTHS = (0.25, 0.16, 0.1, 0.08, 0.08, 0.08)  # m
NARROW_LOSS_WIDTHS = LOSS_WIDTHS[2:]  # these do not reach a wall that is 30 cm away
SETTLED = 0.02  # m: the fit ends with a step that moves the returns by less than this
SETTLED_LEVER = 4.0  # m from the scanner, at which a step's turn is measured for that

ERROR_TIME = 1.0  # s in which a localiser's error of position is forgotten
MAX_SCAN_INTERVAL = 0.5  # s: scans that are further apart say nothing of the motion
MAX_SPEED = 30.0  # m/s: a quicker move is a jump of the localiser


@dataclass(frozen=True)
class Spreads:
    """The standard deviations of the corrections to the guess that each fit starts from."""

    # These cover a localiser's bias and lateness, which a car file's noise does not measure.
    position: float = 0.15  # m
    yaw: float = math.radians(5)
    # The motion is guessed from the last two scans, and has changed since.
    velocity: float = 0.5  # m/s
    yaw_rate: float = 1.0  # rad/s
    unknown_velocity: float = 5.0  # m/s, at the first scan


SPREADS = Spreads()


class _LastScan(NamedTuple):
    time: float
    scanner: ScannerState  # as fitted
    position_error: complex  # the fitted position less the localiser's


def _information(*spreads: float) -> np.ndarray:
    return np.diag(1 / np.array(spreads) ** 2)


class ScanMatcher:
    """Fits each scan to the map, and keeps what that says about the next.

    Attributes:
        position_error: The latest fitted position less the localiser's.
        speed: The scanner's speed between the last two scans, or None if that is not known.
    """

    def __init__(self, field: DistanceField, line: Line, car: Car) -> None:
        self._field = field
        self._false_walls = FalseWallCheck(field, line, car)
        self._last: _LastScan | None = None
        self.position_error = 0j
        self.speed: float | None = None
        position = max(SPREADS.position, car.position_noise)
        yaw = max(SPREADS.yaw, car.yaw_noise)
        instant = (position, position, yaw, WALL_NOISE)
        self._prior_without_sweep = _information(*instant)
        self._prior = _information(*instant, SPREADS.yaw_rate, *[SPREADS.velocity] * 2)
        self._first_prior = _information(
            *instant, SPREADS.yaw_rate, *[SPREADS.unknown_velocity] * 2
        )

    def match(
        self,
        rays: np.ndarray,
        delays: np.ndarray | None,
        position: complex,
        yaw: float,
        time: float,
    ) -> ScannerState:
        """Return the state near the localiser's pose from which the `rays` end on walls.

        `rays` and `delays` are as `ScannerState.to_map` takes them.
        """
        stride = max(len(rays) // FITTED_RETURNS, 1)
        rays = rays[::stride]
        delays = None if delays is None else delays[::stride]
        last = self._last
        if last and not 0 < time - last.time < MAX_SCAN_INTERVAL:
            last = None

        guess = self._predict(last, position, yaw, time) if last else None
        if delays is None:
            prior = self._prior_without_sweep
        else:
            prior = self._prior if guess else self._first_prior
        self.speed = abs(guess.velocity) if guess else None
        scanner = self._fit(rays, delays, guess or ScannerState(position, yaw), prior)
        if delays is not None and not guess:  # the car may already be fast: go on from there
            guess = scanner._replace(position=position, yaw=yaw)
            scanner = self._fit(rays, delays, guess, prior)

        heading = cmath.exp(1j * scanner.yaw)
        lead = ((scanner.position - position) / heading).real
        if self._false_walls.is_doubtful(lead, self.speed):
            points = scanner.to_map(rays, delays) + scanner.position
            if self._false_walls.hides_an_obstacle(points, lead * heading):
                guess = scanner._replace(position=position, yaw=yaw)
                scanner = self._fit(rays, delays, guess, prior, may_move_far=False)

        self.position_error = scanner.position - position
        self._last = _LastScan(time, scanner, self.position_error)
        return scanner

    def _predict(
        self, last: _LastScan, position: complex, yaw: float, time: float
    ) -> ScannerState | None:
        """Return the expected state, or None if the localiser has jumped."""
        interval = time - last.time
        position += last.position_error * math.exp(-interval / ERROR_TIME)
        mean_velocity = (position - last.scanner.position) / interval
        if abs(mean_velocity) > MAX_SPEED:
            return None
        turn = math.remainder(yaw - last.scanner.yaw, math.tau)
        # The mean velocity is that of the middle of the interval, and has turned since.
        return ScannerState(position, yaw, mean_velocity * cmath.exp(0.5j * turn), turn / interval)

    def _search(
        self, offsets: np.ndarray, lengths: np.ndarray, guess: ScannerState
    ) -> tuple[complex, float]:
        """Return the shift and the turn, of the coarse grids, that bring returns near to walls."""
        offsets = offsets[::SEARCH_STRIDE]
        weights = lengths[::SEARCH_STRIDE]
        turned = TURN_ROTATIONS * offsets + guess.position
        best_turn = self._total_misses(turned, weights).argmin()
        shifts = SHIFTS * cmath.exp(1j * (guess.yaw + TURNS.item(best_turn)))
        misses = self._total_misses(shifts[:, None] + turned[best_turn], weights)
        best_shift = (misses + SHIFT_PENALTIES * weights.sum()).argmin()
        return shifts.item(best_shift), TURNS.item(best_turn)

    def _total_misses(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        distances = np.maximum(self._field.distances(points), -REACH_BEHIND)
        return abs(np.minimum(distances, REACH_IN_FRONT)) @ weights

    def _fit(
        self,
        rays: np.ndarray,
        delays: np.ndarray | None,
        guess: ScannerState,
        prior: np.ndarray,
        may_move_far: bool = True,
    ) -> ScannerState:
        field = self._field
        lengths = np.minimum(abs(rays), MAX_WEIGHT)
        correction = np.zeros(len(prior))
        offsets = guess.to_map(rays, delays)
        if self._total_misses(offsets + guess.position, lengths) > GOOD_GUESS * lengths.sum():
            shift, turn = self._search(offsets, lengths, guess)
            correction[YAW] = turn
            if may_move_far:
                correction[[X, Y]] = shift.real, shift.imag
        jacobian = np.full((len(prior), len(rays)), -1.0)  # the walls' thickness keeps this slope
        for loss_width in LOSS_WIDTHS if may_move_far else NARROW_LOSS_WIDTHS:
            scanner = _corrected(guess, correction)
            offsets = scanner.to_map(rays, delays)
            cells = field.cells(offsets + scanner.position)
            misses = field.distance.take(cells) - correction[THICKNESS]
            normals = field.normal.take(cells)
            jacobian[X] = normals.real
            jacobian[Y] = normals.imag
            jacobian[YAW] = (normals * offsets.conj()).imag
            if delays is not None:
                jacobian[YAW_RATE] = jacobian[YAW] * delays
                jacobian[X_SPEED] = jacobian[X] * delays
                jacobian[Y_SPEED] = jacobian[Y] * delays

            weights = lengths / (loss_width**2 + misses * misses) ** 2
            weighted = jacobian * (weights * (INDEPENDENCE * loss_width**2))
            hessian = weighted @ jacobian.T + prior
            gradient = weighted @ misses + prior @ correction
            _, step, _ = dposv(hessian, gradient)  # a fifth of numpy.linalg.solve's time
            correction -= step
            if _largest_move(step, delays) < SETTLED:
                break
        return _corrected(guess, correction)


def _corrected(guess: ScannerState, correction: np.ndarray) -> ScannerState:
    x, y, yaw, _, *motion = correction.tolist()
    yaw_rate, x_speed, y_speed = motion or (0.0, 0.0, 0.0)
    return ScannerState(
        position=guess.position + complex(x, y),
        yaw=guess.yaw + yaw,
        velocity=guess.velocity + complex(x_speed, y_speed),
        yaw_rate=guess.yaw_rate + yaw_rate,
    )


def _largest_move(step: np.ndarray, delays: np.ndarray | None) -> float:
    """Return about how far a step of the fit moves a return, at the most."""
    x, y, turn, _, *motion = step.tolist()
    move = max(math.hypot(x, y), SETTLED_LEVER * abs(turn))
    if delays is None:
        return move
    yaw_rate, x_speed, y_speed = motion
    speed = max(math.hypot(x_speed, y_speed), SETTLED_LEVER * abs(yaw_rate))
    return max(move, speed * abs(delays.item(-1)))
