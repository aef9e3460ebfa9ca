"""Robust least squares that says how well it knows each unknown."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

NUDGE = 0.01  # of a spread: enough to show through float32
SHOWN = 0.5  # of its spread: a value whose deviation stays above this was not shown by the drive
DEVIATIONS = 3.0  # in half an interval. Errors are neither normal nor independent
OUTLIER = 3.0  # times the median window's error: the car did something else there
ALIKE = 6.0  # a window's errors are so alike that this many count as one
INSIDE = 0.7  # spreads from a bound, at the first guess
EVALUATIONS = 25


class Unknown(NamedTuple):
    start: float
    spread: float  # how far from that it might be, before the drive
    low: float
    high: float
    floor: float  # of half its interval: what the model's own errors leave open


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    shown: bool  # if not, the value is its start
    at_bound: bool


# From the unknowns' values to errors of shape (windows, steps, kinds).
Errors = Callable[[dict[str, float]], np.ndarray]


class Problem:
    def __init__(self, unknowns: Mapping[str, Unknown], errors: Errors, groups: np.ndarray) -> None:
        """Windows of different `groups` have independent errors."""
        self._unknowns = unknowns
        self._errors = errors
        self._groups = groups
        self._start, self._spread, low, high, self._floor = np.array([*unknowns.values()]).T
        self._bounds = (np.array([low, high]) - self._start) / self._spread
        # In spreads from the start. The solver would stick at a bound that it began on.
        inside = np.minimum(INSIDE, self._bounds[1] / 2 - self._bounds[0] / 2)
        self._z = np.zeros(len(unknowns)).clip(self._bounds[0] + inside, self._bounds[1] - inside)
        self._weights = np.ones((1, 1, 1))
        self.outliers = 0.0
        for last in (False, False, True):
            self._weigh(last)
            self._solve(np.ones(len(unknowns), bool))
        self._free_z = self._z.copy()
        self._information, self._deviations = self._uncertainty()

    def values(self, z: np.ndarray | None = None) -> dict[str, float]:
        found = self._start + self._spread * (self._z if z is None else z)
        return dict(zip(self._unknowns, found.tolist(), strict=True))

    def _weigh(self, drop: bool) -> None:
        errors = self._errors(self.values())
        usual = np.median(np.sqrt((errors**2).mean(1)), axis=0).clip(1e-4)
        size = np.sqrt(((errors / usual) ** 2).mean((1, 2)))
        self.outliers = float((size > OUTLIER).mean())
        trust = size <= OUTLIER if drop else 1 / np.hypot(1, size / OUTLIER)
        self._weights = trust[:, None, None] / usual / np.sqrt(ALIKE)

    def _residuals(self, z: np.ndarray) -> np.ndarray:
        return np.append(self._errors(self.values(z)) * self._weights, z)

    def _jacobian(self, z: np.ndarray, free: np.ndarray) -> np.ndarray:
        here = self._residuals(z)
        nudges = np.diag(np.where(z + NUDGE > self._bounds[1], -NUDGE, NUDGE))[free]
        return np.array([(self._residuals(z + one) - here) / one.sum() for one in nudges]).T

    def _solve(self, free: np.ndarray) -> None:
        if not free.any():
            return
        low, high = self._bounds[:, free]
        # The solver's first step is as long as its start is far from zero, so zero is moved.
        shift = 1 - self._z[free].clip(low + NUDGE, high - NUDGE)

        def whole(part: np.ndarray) -> np.ndarray:
            z = self._z.copy()
            z[free] = part - shift
            return z

        found = least_squares(
            lambda part: self._residuals(whole(part)),
            np.ones(free.sum()),
            lambda part: self._jacobian(whole(part), free),
            (low + shift, high + shift),
            loss="soft_l1",
            max_nfev=EVALUATIONS,
            ftol=1e-5,
        )
        self._z = whole(found.x)

    def _uncertainty(self) -> tuple[np.ndarray, np.ndarray]:
        """The larger of the usual deviations, and those that the groups' disagreement gives."""
        count = len(self._z)
        jacobian = self._jacobian(self._z, np.ones(count, bool))
        residuals = self._residuals(self._z)
        information = jacobian.T @ jacobian
        pulls = (
            (jacobian * residuals[:, None])[:-count].reshape(len(self._groups), -1, count).sum(1)
        )
        groups = np.unique(self._groups, return_inverse=True)[1]
        sums = np.array([np.bincount(groups, column) for column in pulls.T])
        usual = np.linalg.inv(information)
        robust = usual @ (sums @ sums.T + np.eye(count)) @ usual
        return information, np.sqrt(np.maximum(usual.diagonal(), robust.diagonal()))

    def settle(self, unseen: Collection[str] = ()) -> dict[str, Estimate]:
        """Put back what the drive did not show, or is known to be `unseen`, and fit the rest."""
        free = np.array([name not in unseen for name in self._unknowns])
        excess = self._deviations / np.sqrt(np.linalg.inv(self._information).diagonal())
        while free.any():  # one at a time: of two that act alike, the other is then shown
            left = np.sqrt(np.linalg.inv(self._information[np.ix_(free, free)]).diagonal())
            left *= excess[free] * (abs(self._z) < DEVIATIONS * self._deviations)[free]
            if left.max() < SHOWN:
                break
            free[np.flatnonzero(free)[left.argmax()]] = False
        if not free.all():
            self._z[~free] = 0
            self._solve(free)
        found = {}
        for index, (name, one) in enumerate(self._unknowns.items()):
            value = self.values()[name]
            best = self.values(self._free_z)[name]
            half = DEVIATIONS * self._deviations[index] * one.spread + one.floor
            low = max(min(best - half, value), one.low)
            high = min(max(best + half, value), one.high)
            edge = min(value - one.low, one.high - value) < 2 * NUDGE * one.spread
            found[name] = Estimate(value, float(low), float(high), bool(free[index]), edge)
        return found
