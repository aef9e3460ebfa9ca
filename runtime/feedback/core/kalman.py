"""The extended Kalman filter's arithmetic, for a batch of estimates. It knows no model."""

import numpy as np

# A reading's variance counts as at least this share of the predicted one. An exact sensor would
# otherwise leave a variance of zero, which float32 rounds to either side.
MIN_VARIANCE_SHARE = 1e-4


class KalmanFilter:
    """A mean and a covariance for each plant. The first entries move, and the rest are constants.

    Attributes:
        mean: (batch, size).
        covariance: (batch, size, size).
    """

    def __init__(self, mean: np.ndarray, deviations: np.ndarray) -> None:
        self.mean = mean.copy()
        self.covariance = np.tile(np.diag(deviations**2), (len(mean), 1, 1))

    @property
    def variances(self) -> np.ndarray:
        """A writable (batch, size) view of the covariance's diagonal."""
        return np.einsum("bii->bi", self.covariance)

    def propagate(self, jacobian: np.ndarray) -> None:
        """P = F P F', where the (batch, moving, size) `jacobian` is the first rows of F."""
        moving = jacobian.shape[1]
        covariance = self.covariance
        covariance[:, :moving] = jacobian @ covariance
        covariance[:, :, :moving] = covariance @ jacobian.transpose(0, 2, 1)
        covariance[:] = (covariance + covariance.transpose(0, 2, 1)) / 2

    def limit_variances(self, largest: np.ndarray) -> None:
        """Shrink each entry's row and column until its variance is at most `largest`."""
        if (self.variances > largest).any():
            factors = np.sqrt(largest / np.maximum(self.variances, largest))
            self.covariance *= factors[:, :, None] * factors[:, None, :]

    def project(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return P h and h' P h, for a reading whose (batch, size) slopes by the entries are h."""
        column = (self.covariance @ slopes[:, :, None])[:, :, 0]
        return column, (column * slopes).sum(-1)

    def update(self, column: np.ndarray, variance: np.ndarray, innovation: np.ndarray) -> None:
        """Take in one reading. `column` is P h, and `variance` is that of the innovation.

        mean += P h * innovation / variance
        P    -= P h h' P / variance
        """
        gain = column / variance[:, None]
        self.mean += gain * innovation[:, None]
        self.covariance -= gain[:, :, None] * column[:, None, :]
