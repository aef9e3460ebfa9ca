"""Follow objects from scan to scan, to confirm them, find their velocities and remember them."""

import math
from typing import NamedTuple

import numpy as np

from ..car import Car
from .beams import PlacedScan
from .clustering import Disc, Shape

# Matching a shape to an object.
GATE = 0.6  # m from where the object was expected, within which a shape may be that object
MAX_OBJECT_SPEED = 12.0  # m/s: the gate of an object that was seen only once allows for this
MAX_FIRST_INTERVAL = 0.25  # s for which that gate grows: one interval of a scanner at 4 Hz

# The filter on an object's centre.
CENTRE_NOISE = 0.03  # m, as a standard deviation
ACCELERATION_NOISE = 1.5  # m^2/s^3, of the velocity's random walk: it lags by about 0.1 s
FIRST_SPEED_SPREAD = 5.0  # m/s, as a standard deviation

# A centre shifts with the viewpoint, so an object counts as moving only once it has left its
# resting disc, which is the disc of its fullest recent view.
MIN_SPEED = 0.3  # m/s: a slower object is taken to stand still
MIN_DEPARTURE = 0.05  # m by which all its returns must be outside that disc
RESTING_DISC_AGE = 1.5  # s after which the present view becomes the resting disc
FULLER_VIEW = 1.15  # times the resting disc's radius: a larger view replaces it at once
PARTLY_HIDDEN = 0.87  # times that radius: an object that seems smaller is partly hidden
# A box can be given the velocity of an opponent that passes it. What then stays put is still.
PROGRESS_INTERVAL = 0.09  # s over which an object's progress is measured
MIN_PROGRESS = 0.3  # of what its velocity predicts
MEASURABLE_PROGRESS = 0.08  # m that its velocity must predict, to stand out from the noise

# Objects that a scan does not show.
STILL_MEMORY = 1.0  # s for which a hidden object is remembered, if it stood still
MOVING_MEMORY = 0.5  # s for which it is remembered if it was moving
DROPOUT = 0.06  # s for which an object is remembered even though the beams pass through its place
MIN_OVERSHOOT = 0.15  # m that a beam must go past a return's old place, to have passed through it
PASSED_SHARE = 0.75  # of those places. The rest may be on its outline, or hidden


class _CentreFilter:
    """A constant-velocity Kalman filter. Its x and y have the same noise, so one covariance."""

    def __init__(self, centre: complex) -> None:
        self.centre = centre
        self.velocity = 0j
        self._centre_variance = CENTRE_NOISE**2
        self._covariance = 0.0  # of the centre with the velocity
        self._velocity_variance = FIRST_SPEED_SPREAD**2

    def predict(self, dt: float) -> None:
        self.centre += self.velocity * dt
        self._centre_variance += 2 * dt * self._covariance + dt**2 * self._velocity_variance
        self._centre_variance += ACCELERATION_NOISE * dt**3 / 3
        self._covariance += dt * self._velocity_variance + ACCELERATION_NOISE * dt**2 / 2
        self._velocity_variance += ACCELERATION_NOISE * dt

    def correct(self, measured: complex) -> None:
        innovation = measured - self.centre
        innovation_variance = self._centre_variance + CENTRE_NOISE**2
        centre_gain = self._centre_variance / innovation_variance
        velocity_gain = self._covariance / innovation_variance
        self.centre += centre_gain * innovation
        self.velocity += velocity_gain * innovation
        self._velocity_variance -= velocity_gain * self._covariance
        self._covariance *= 1 - centre_gain
        self._centre_variance *= 1 - centre_gain


class Sighting(NamedTuple):
    """One shape in one scan."""

    shape: Shape
    box: Disc  # `shape.as_box()`
    is_convincing: bool  # whether to report it without waiting for another scan
    position_error: complex  # the correction that the localiser's position needed for this scan


class TrackedObject:
    """One object, from its first sighting on.

    Attributes:
        disc: The disc round it, at the time `seen_at`.
        is_confirmed: Whether it is to be reported.
    """

    def __init__(self, sighting: Sighting) -> None:
        self.disc = sighting.box
        self.seen_at = sighting.shape.time
        self.is_confirmed = sighting.is_convincing
        self._shape = sighting.shape
        self._sighting_count = 1
        self._is_moving = False
        self._filter = _CentreFilter(sighting.box.centre)
        self._seen_whole_at = self.seen_at
        self._progress_from = sighting
        self._rest_here(sighting)

    @property
    def velocity(self) -> complex:
        return self._filter.velocity if self._is_moving else 0j

    def expected_centre(self, time: float) -> complex:
        return self.disc.centre + self.velocity * (time - self.seen_at)

    def gate(self, time: float) -> float:
        """Return how far from its expected centre it may be found."""
        if self._sighting_count > 1:
            return GATE
        interval = time - self.seen_at
        return max(GATE, MAX_OBJECT_SPEED * interval) if interval < MAX_FIRST_INTERVAL else GATE

    def is_forgotten(self, time: float) -> bool:
        return time - self.seen_at > (MOVING_MEMORY if self._is_moving else STILL_MEMORY)

    def has_gone(self, scan: PlacedScan) -> bool:
        """Return whether a scan that does not show it has looked through its place."""
        age = scan.time - self.seen_at
        if age <= DROPOUT:
            return False
        places = self._shape.offsets + (self._shape.scanner + self.velocity * age)
        passed = np.count_nonzero(scan.overshoots(places) > MIN_OVERSHOOT)
        return bool(passed >= PASSED_SHARE * len(places))

    def update(self, sighting: Sighting, car: Car) -> None:
        shape = sighting.shape
        if self._has_stalled(sighting):
            self._is_moving = False
            self._filter = _CentreFilter(sighting.box.centre)
            self.disc = sighting.box
            self._rest_here(sighting)
        disc = shape.as_car(car, self._filter.velocity) if self._is_moving else sighting.box
        self._filter.predict(max(shape.time - self.seen_at, 0.0))
        self._filter.correct(disc.centre)
        self.seen_at = shape.time
        self.is_confirmed = True
        self._shape = shape
        self._sighting_count += 1

        is_quick = shape.group.is_compact and abs(self._filter.velocity) > MIN_SPEED
        if is_quick and not self._is_moving and self._has_left_its_rest(sighting):
            self._is_moving = True
            disc = shape.as_car(car, self._filter.velocity)
            self._filter.centre = disc.centre
        self._is_moving = self._is_moving and is_quick
        if self._is_moving:
            self.disc = disc
            self._seen_whole_at = self.seen_at
            self._rest_here(sighting)
        else:
            self._update_still(disc, sighting)

    def _has_stalled(self, sighting: Sighting) -> bool:
        earlier = self._progress_from
        interval = sighting.shape.time - earlier.shape.time
        if interval < PROGRESS_INTERVAL:
            return False
        self._progress_from = sighting
        predicted = abs(self.velocity) * interval
        progress = abs(sighting.box.centre - earlier.box.centre)
        return predicted > MEASURABLE_PROGRESS and progress < MIN_PROGRESS * predicted

    def _has_left_its_rest(self, sighting: Sighting) -> bool:
        # A change in the scan's correction moves everything, and may itself be the error.
        doubt = abs(sighting.position_error - self._resting_position_error)
        return sighting.shape.distance_outside(self._resting_disc) > MIN_DEPARTURE + doubt

    def _update_still(self, disc: Disc, sighting: Sighting) -> None:
        resting = self._resting_disc
        seems_smaller = disc.radius < PARTLY_HIDDEN * resting.radius
        is_partly_hidden = seems_smaller and sighting.shape.distance_outside(resting) < 0
        if is_partly_hidden and self.seen_at - self._seen_whole_at < STILL_MEMORY:
            self.disc = resting
            is_outdated = False
        else:
            self.disc = disc
            self._seen_whole_at = self.seen_at
            # If it has seemed smaller for so long, it really is.
            is_outdated = is_partly_hidden or disc.radius > FULLER_VIEW * resting.radius
        if is_outdated or self.seen_at - self._resting_since > RESTING_DISC_AGE:
            self._rest_here(sighting)

    def _rest_here(self, sighting: Sighting) -> None:
        self._resting_disc = self.disc
        self._resting_since = self.seen_at
        self._resting_position_error = sighting.position_error


class Tracker:
    """Matches each scan's sightings to the known objects, nearest first, and starts new ones."""

    def __init__(self, car: Car) -> None:
        self._car = car
        self._time = -math.inf
        self._objects: list[TrackedObject] = []

    def update(self, sightings: list[Sighting], scan: PlacedScan) -> list[TrackedObject]:
        """Take in one scan, and return the confirmed objects."""
        clock_was_reset = scan.time < self._time
        self._time = scan.time
        known = [] if clock_was_reset else self._objects
        unmatched = {
            index: one for index, one in enumerate(known) if not one.is_forgotten(scan.time)
        }

        matches = self._match(sightings, unmatched)
        seen = []
        for index, sighting in enumerate(sightings):
            if index in matches:
                tracked = unmatched.pop(matches[index])
                tracked.update(sighting, self._car)
            else:
                tracked = TrackedObject(sighting)
            seen.append(tracked)

        hidden = []
        for tracked in unmatched.values():
            centre = tracked.expected_centre(scan.time)
            covers = [one for one in seen if abs(centre - one.disc.centre) < one.disc.radius]
            for one in covers:  # it was a part of that one
                one.is_confirmed |= tracked.is_confirmed
            if not covers and not tracked.has_gone(scan):
                hidden.append(tracked)
        self._objects = seen + hidden
        return [tracked for tracked in self._objects if tracked.is_confirmed]

    @staticmethod
    def _match(sightings: list[Sighting], known: dict[int, TrackedObject]) -> dict[int, int]:
        """Return the key in `known` for the index of each sighting that has a match."""
        candidates = []
        for index, sighting in enumerate(sightings):
            time = sighting.shape.time
            for key, tracked in known.items():
                distance = abs(sighting.box.centre - tracked.expected_centre(time))
                if distance < tracked.gate(time):
                    candidates.append((distance, index, key))
        matches: dict[int, int] = {}
        for _, index, key in sorted(candidates):
            if index not in matches and key not in matches.values():
                matches[index] = key
        return matches
