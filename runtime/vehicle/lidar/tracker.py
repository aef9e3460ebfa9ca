"""Follow objects from scan to scan, to estimate their velocities and remember hidden ones.

Positions and velocities are complex numbers, x + iy, in m and m/s. A disc is a centre and a radius.
"""

from collections.abc import Callable

from ..car import Car
from .clustering import Shape

GATE = 0.6  # m from where an object was expected, within which a shape is that object
NOISE = 0.03  # m, of a centre
AGILITY = 1.5  # m^2/s^3, of the velocity's random walk: it lags by about 0.1 s
FIRST_SPEED = 5.0  # m/s, the spread of a new object's
STILL = 0.3  # m/s: a slower object is taken to stand still
# A centre shifts with the viewpoint, so a thing moves only once it has left its home: the disc of
# the fullest recent view.
MOVED = 0.05  # m by which all its returns must be outside that disc
HOME_TIME = 1.5  # s after which the present view becomes the home
FULLER = 1.15  # times the home's radius: a larger view becomes the home at once
MEMORY_STILL = 1.0  # s for which a hidden object is remembered, if it stood still
MEMORY_MOVING = 0.5  # s for which it is remembered if it was moving
DROPOUT = 0.06  # s for which an object is remembered even though the beams pass through its place
SHRUNK = 0.87  # of its radius: an object that seems smaller is partly hidden


class Followed:
    """One tracked object: a disc, with a constant-velocity Kalman filter on its centre.

    The x and y axes have the same noise, so they share one covariance.
    """

    def __init__(self, disc: tuple[complex, float], time: float) -> None:
        self.place, self.radius = disc
        self._centre = self.place
        self.moving = False
        self.seen = time
        self._velocity = 0j
        self._spread = NOISE**2, 0.0, FIRST_SPEED**2
        self._home = disc
        self._home_time = time
        self._whole_time = time

    @property
    def velocity(self) -> complex:
        return self._velocity if self.moving else 0j

    def expected(self, time: float) -> complex:
        return self.place + self.velocity * (time - self.seen)

    def _filter(self, centre: complex, dt: float) -> None:
        place, both, speed = self._spread
        place += dt * (2 * both + dt * (speed + dt * AGILITY / 3))
        both += dt * (speed + dt * AGILITY / 2)
        total = place + NOISE**2
        miss = centre - self._centre - self._velocity * dt
        self._centre += self._velocity * dt + place / total * miss
        self._velocity += both / total * miss
        kept = NOISE**2 / total
        self._spread = place * kept, both * kept, speed + dt * AGILITY - both * both / total

    def update(self, shape: Shape, box: tuple[complex, float], car: Car, time: float) -> None:
        centre, radius = shape.as_car(car, self._velocity) if self.moving else box
        self._filter(centre, time - self.seen)
        self.seen = time
        fast = shape.whole and abs(self._velocity) > STILL
        if fast and not self.moving and shape.beyond(*self._home) > MOVED:
            centre, radius = shape.as_car(car, self._velocity)
            self.moving = True
            self._centre = centre
        self.moving &= fast
        hidden = (
            not self.moving and radius < SHRUNK * self._home[1] and shape.beyond(*self._home) < 0
        )
        if hidden and time - self._whole_time < MEMORY_STILL:
            self.place, self.radius = self._home
        else:
            self.place = centre
            self.radius = radius
            self._whole_time = time
            if hidden:  # for so long that it really is smaller
                self._home = centre, radius
        if self.moving or time - self._home_time > HOME_TIME or radius > FULLER * self._home[1]:
            self._home = (self.place, self.radius)
            self._home_time = time


class Tracker:
    """Matches each scan's shapes to the known objects, nearest first, and starts new ones."""

    def __init__(self, car: Car) -> None:
        self._car = car
        self._time = 0.0
        self._objects: list[Followed] = []

    def update(
        self, shapes: list[Shape], time: float, empty: Callable[[complex, float], bool]
    ) -> list[Followed]:
        """`empty` says whether the beams pass through a disc."""
        known = [
            one
            for one in self._objects
            if time >= self._time
            and time - one.seen <= (MEMORY_MOVING if one.moving else MEMORY_STILL)
        ]
        boxes = [one.as_box() for one in shapes]
        places = [one.expected(time) for one in known]
        pairs = [
            (distance, new, old)
            for new, (centre, _) in enumerate(boxes)
            for old, place in enumerate(places)
            if (distance := abs(centre - place)) < GATE
        ]
        matched: dict[int, Followed] = {}
        lost = dict(enumerate(known))
        for _, new, old in sorted(pairs):
            if new not in matched and old in lost:
                matched[new] = lost.pop(old)
                matched[new].update(shapes[new], boxes[new], self._car, time)
        fresh = [matched.get(new) or Followed(box, time) for new, box in enumerate(boxes)]
        self._time = time
        self._objects = list(fresh)
        for old, one in lost.items():
            if any(abs(places[old] - other.place) < other.radius for other in fresh):
                continue  # it was a part of that one
            if time - one.seen <= DROPOUT or not empty(places[old], one.radius):
                self._objects.append(one)
        return self._objects
