"""Warn, once, when the scans cannot be made to fit the map, and work out the likely cause."""

import cmath
import logging
import math

import numpy as np

from .beams import ScannerState
from .distance_field import DistanceField

ON_A_WALL = 0.15  # m from one, within which a return agrees with the map
MAX_WEIGHT = 2.0  # m: returns count by length up to this, so a view through a door counts little
MIN_AGREEMENT = 0.6  # of the returns. Obstacles rarely hide more of the walls
# A disagreement must last this long, and for this many scans, to be more than a passing one.
MIN_DURATION = 0.5  # s
MIN_SCANS = 3
CHECK_INTERVAL = 0.09  # s between the scans that are checked, at the least
CHECKED_RETURNS = 60  # about this many are picked from a scan

# The explanations that are tried. One is accepted if it makes the scan agree this well.
EXPLAINED = 0.8
TURNS = np.radians(np.arange(-180, 180, 2))
SHIFT_STEPS = np.linspace(-1.5, 1.5, 21)  # m
SHIFTS = (SHIFT_STEPS + 1j * SHIFT_STEPS[:, None]).ravel()
SCALES = np.geomspace(0.4, 2.5, 60)

log = logging.getLogger(__name__)


def _agreement(field: DistanceField, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the share of the returns that end on walls, for each row of `points`."""
    return (abs(field.distances(points)) < ON_A_WALL) @ weights / weights.sum()


def _likely_cause(field: DistanceField, rays: np.ndarray, position: complex, yaw: float) -> str:
    """Try the usual mistakes on a scan's `rays`, from the pose that the localiser gave."""
    weights = np.minimum(abs(rays), MAX_WEIGHT)
    heading = cmath.exp(1j * yaw)
    offsets = rays * heading

    def best(candidates: np.ndarray) -> tuple[float, int]:
        agreements = _agreement(field, position + candidates, weights)
        return float(agreements.max()), int(agreements.argmax())

    small_turns = np.exp(1j * TURNS[abs(TURNS) < math.radians(5)])[:, None]
    mirrored, _ = best(small_turns * rays.conj() * heading)
    turned, turn = best(np.exp(1j * TURNS)[:, None] * offsets)
    shifted, shift = best(SHIFTS[:, None] + offsets)
    scaled, scale = best(SCALES[:, None] * offsets)
    local_shift = SHIFTS.item(shift) / heading
    explanations = [
        (mirrored, "They fit when mirrored: is the scanner upside down?"),
        (
            turned,
            f"They fit when turned by {math.degrees(TURNS.item(turn)):.0f}°: "
            "check the scanner's mounting, and angle_min.",
        ),
        (
            shifted,
            f"They fit from {local_shift.real:.1f} m further ahead and {local_shift.imag:.1f} m "
            "further left: check the scanner's mounting, the map's origin, and the poses' stamps.",
        ),
        (
            scaled,
            f"They fit when scaled by {SCALES.item(scale):.2f}: check the map's resolution.",
        ),
    ]
    agreement, cause = max(explanations, key=lambda explanation: explanation[0])
    if agreement >= EXPLAINED:
        return cause
    return "The localiser is probably lost or uses another map, or the walls have been moved."


class DisagreementMonitor:
    """Watches how much of each scan ends on the map's walls."""

    def __init__(self, field: DistanceField) -> None:
        self._field = field
        self._has_warned = False
        self._checked_at = -math.inf
        self._bad_scans = 0  # in a row
        self._bad_since = 0.0

    def check(
        self, rays: np.ndarray, wall_distances: np.ndarray, given: ScannerState, time: float
    ) -> None:
        """Take in a scan: its rays, how far from a wall the fit left each, and the given pose."""
        if self._has_warned or 0 <= time - self._checked_at < CHECK_INTERVAL:
            return
        self._checked_at = time
        stride = max(len(rays) // CHECKED_RETURNS, 1)
        rays = rays[::stride]
        weights = np.minimum(abs(rays), MAX_WEIGHT)
        agreement = (abs(wall_distances[::stride]) < ON_A_WALL) @ weights / weights.sum()
        if agreement >= MIN_AGREEMENT:
            self._bad_scans = 0
            return
        if not self._bad_scans:
            self._bad_since = time
        self._bad_scans += 1
        if self._bad_scans >= MIN_SCANS and abs(time - self._bad_since) >= MIN_DURATION:
            self._has_warned = True
            log.warning(
                "The scans do not fit the map: only %.0f%% of one ends on walls, so obstacles may "
                "be false or missed. %s",
                100 * agreement,
                _likely_cause(self._field, rays, given.position, given.yaw),
            )
