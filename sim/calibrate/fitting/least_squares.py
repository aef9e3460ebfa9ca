"""Robust least squares that says how well the data determine each unknown.

Each unknown is scaled by its prior, as z = (value - start) / spread. The fit minimises

    sum of soft_l1((weight * error)^2)  +  sum of soft_l1(z^2)

within the unknowns' bounds. The second sum holds an unknown near its start when the data say
little about it. The weights make errors of different units comparable, and remove outliers.
"""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

# These are in units of z, that is, in spreads.
# The Jacobian's finite-difference step. It is large enough to show through float32.
_DIFFERENCE_STEP = 0.01
_AT_BOUND_DISTANCE = 2 * _DIFFERENCE_STEP
_START_MARGIN = 0.7  # from a bound, since the solver would stick at a bound that it began on
_MAX_IDENTIFIED_DEVIATION = 0.5  # An unknown that is less certain than this keeps its start.

# An interval reaches this many standard deviations to each side. That is generous, because the
# errors are neither normal nor independent.
_INTERVAL_DEVIATIONS = 3.0
_OUTLIER_RATIO = 3.0  # to the median window's error. In such a window, the car did something else.
_CORRELATED_ERRORS = 6.0  # The errors within a window are so alike that this many count as one.
_MIN_ERROR_SCALE = 1e-4  # keeps the weights finite for data without noise
_MAX_EVALUATIONS = 25  # in one run of the solver
_COST_TOLERANCE = 1e-5  # the relative change of the cost at which the solver stops


class Unknown(NamedTuple):
    """A value to fit, and what is known about it beforehand."""

    start: float
    spread: float  # how far from the start it might be: the prior's standard deviation
    low: float
    high: float
    model_error: float  # added to each side of its interval, since no data make the model exact


class Estimate(NamedTuple):
    """A fitted value and the interval in which the true one should lie."""

    value: float
    low: float
    high: float
    identified: bool  # whether the data determined it. If not, the value is its start.
    at_bound: bool


# Takes the unknowns' values by name, and returns errors of shape (windows, steps, quantities).
ErrorFunction = Callable[[dict[str, float]], np.ndarray]


class RobustFit:
    """A fit in two stages. The constructor fits every unknown, and `finish` gives the estimates.

    In between, `values` lets the caller decide which unknowns the data cannot have shown.

    Attributes:
        outlier_share: The share of the windows that were dropped as outliers.
    """

    def __init__(
        self, unknowns: Mapping[str, Unknown], errors: ErrorFunction, groups: np.ndarray
    ) -> None:
        """`groups` labels each window. Windows with different labels have independent errors."""
        self._unknowns = unknowns
        self._errors = errors
        self._groups = groups
        self._start = np.array([unknown.start for unknown in unknowns.values()], float)
        self._spread = np.array([unknown.spread for unknown in unknowns.values()], float)
        low = np.array([unknown.low for unknown in unknowns.values()], float)
        high = np.array([unknown.high for unknown in unknowns.values()], float)
        self._z_low = (low - self._start) / self._spread
        self._z_high = (high - self._start) / self._spread
        margin = np.minimum(_START_MARGIN, self._z_high / 2 - self._z_low / 2)
        self._z = np.zeros(len(unknowns)).clip(self._z_low + margin, self._z_high - margin)
        self._weights = np.ones((1, 1, 1))
        self.outlier_share = 0.0

        # Outliers are only weighted down until the fit is good enough to tell which they are.
        for drop_outliers in (False, False, True):
            self._update_weights(drop_outliers)
            self._solve(free=np.ones(len(unknowns), bool))

    def values(self) -> dict[str, float]:
        """Return the current value of each unknown."""
        return self._values_at(self._z)

    def finish(self, unobservable: Collection[str] = ()) -> dict[str, Estimate]:
        """Reset the unknowns that the data do not determine, and fit the others again.

        Args:
            unobservable: Unknowns to reset in any case. Their intervals are their bounds.
        """
        first_values = self.values()
        information, deviations = self._uncertainty()
        is_identified = self._find_identified(information, deviations, unobservable)
        if not is_identified.all():
            self._z[~is_identified] = 0
            self._solve(free=is_identified)

        final_values = self.values()
        estimates = {}
        for index, (name, unknown) in enumerate(self._unknowns.items()):
            value = final_values[name]
            # The interval is that of the fit with every unknown free, widened to hold the value.
            radius = _INTERVAL_DEVIATIONS * deviations[index] * unknown.spread + unknown.model_error
            if name in unobservable:
                radius = np.inf
            low = min(first_values[name] - radius, value)
            high = max(first_values[name] + radius, value)
            distance_to_bound = min(value - unknown.low, unknown.high - value)
            estimates[name] = Estimate(
                value=value,
                low=float(max(low, unknown.low)),
                high=float(min(high, unknown.high)),
                identified=bool(is_identified[index]),
                at_bound=distance_to_bound < _AT_BOUND_DISTANCE * unknown.spread,
            )
        return estimates

    def _values_at(self, z: np.ndarray) -> dict[str, float]:
        values = self._start + self._spread * z
        return dict(zip(self._unknowns, values.tolist(), strict=True))

    def _update_weights(self, drop_outliers: bool) -> None:
        """Scale each quantity by its typical error, and weigh windows with large errors down."""
        errors = self._errors(self.values())
        rms_errors = np.sqrt((errors**2).mean(1))  # (windows, quantities)
        typical_error = np.median(rms_errors, axis=0).clip(min=_MIN_ERROR_SCALE)
        error_ratio = np.sqrt(((errors / typical_error) ** 2).mean((1, 2)))  # (windows,)
        self.outlier_share = float((error_ratio > _OUTLIER_RATIO).mean())
        if drop_outliers:
            window_weights = error_ratio <= _OUTLIER_RATIO
        else:
            window_weights = 1 / np.hypot(1, error_ratio / _OUTLIER_RATIO)
        self._weights = window_weights[:, None, None] / typical_error / np.sqrt(_CORRELATED_ERRORS)

    def _residuals(self, z: np.ndarray) -> np.ndarray:
        """Return the weighted errors as one vector, followed by the prior's residuals."""
        return np.append(self._errors(self._values_at(z)) * self._weights, z)

    def _jacobian(self, z: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Differentiate the residuals by the `free` unknowns, stepping away from an upper bound."""
        residuals = self._residuals(z)
        steps = np.where(z + _DIFFERENCE_STEP > self._z_high, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        columns = []
        for step in np.diag(steps)[free]:
            columns.append((self._residuals(z + step) - residuals) / step.sum())
        return np.array(columns).T

    def _solve(self, free: np.ndarray) -> None:
        """Minimise the cost over the unknowns in the mask `free`."""
        if not free.any():
            return
        low = self._z_low[free]
        high = self._z_high[free]
        # SciPy's first trust region is as large as the start is far from zero. So the solver works
        # on x = z + shift, which starts at 1.
        shift = 1 - self._z[free].clip(low + _DIFFERENCE_STEP, high - _DIFFERENCE_STEP)

        def to_z(x: np.ndarray) -> np.ndarray:
            z = self._z.copy()
            z[free] = x - shift
            return z

        solution = least_squares(
            lambda x: self._residuals(to_z(x)),
            x0=np.ones(free.sum()),
            jac=lambda x: self._jacobian(to_z(x), free),
            bounds=(low + shift, high + shift),
            loss="soft_l1",
            max_nfev=_MAX_EVALUATIONS,
            ftol=_COST_TOLERANCE,
        )
        self._z = to_z(solution.x)

    def _uncertainty(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the information matrix H = J'J, and the standard deviation of each z.

        The covariance is inv(H) if all errors are independent. The cluster-robust covariance,
        inv(H) (G G' + I) inv(H), assumes that only of the groups. Each column of G is one group's
        gradient, and I is the prior's part. Each deviation is the larger of the two.
        """
        count = len(self._z)
        jacobian = self._jacobian(self._z, free=np.ones(count, bool))
        residuals = self._residuals(self._z)
        information = jacobian.T @ jacobian
        gradient_terms = (jacobian * residuals[:, None])[:-count]  # without the prior's rows
        window_gradients = gradient_terms.reshape(len(self._groups), -1, count).sum(1)
        _, group_index = np.unique(self._groups, return_inverse=True)
        gradients = np.array([np.bincount(group_index, column) for column in window_gradients.T])
        covariance = np.linalg.inv(information)
        robust_covariance = covariance @ (gradients @ gradients.T + np.eye(count)) @ covariance
        variances = np.maximum(covariance.diagonal(), robust_covariance.diagonal())
        return information, np.sqrt(variances)

    def _find_identified(
        self, information: np.ndarray, deviations: np.ndarray, unobservable: Collection[str]
    ) -> np.ndarray:
        """Return a mask of the unknowns that the data determine.

        The least certain unknown is fixed, one at a time, until the rest are certain enough. Of
        two that have the same effect, fixing one is then enough to determine the other.
        """
        free = np.array([name not in unobservable for name in self._unknowns])
        robust_inflation = deviations / np.sqrt(np.linalg.inv(information).diagonal())
        # An unknown that has clearly moved is never reset, however uncertain it is.
        start_is_plausible = abs(self._z) < _INTERVAL_DEVIATIONS * deviations
        while free.any():
            free_deviations = np.sqrt(np.linalg.inv(information[np.ix_(free, free)]).diagonal())
            free_deviations *= robust_inflation[free] * start_is_plausible[free]
            if free_deviations.max() < _MAX_IDENTIFIED_DEVIATION:
                break
            least_certain = np.flatnonzero(free)[free_deviations.argmax()]
            free[least_certain] = False
        return free
