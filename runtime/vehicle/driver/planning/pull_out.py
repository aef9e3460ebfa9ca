"""Pull out from a standstill close behind an obstacle, at walking pace and up to full lock.

The policy is trained to race, and never turns as tightly as this needs. At walking pace the tyres
do not slip, so a kinematic bicycle predicts the car well. One steering law takes the car to an
offset from the line. It is rolled out for a range of offsets, and the car takes the clearest.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...car import Car
from ...track.line import Line
from ..records import Place, State
from .obstacle_memory import STILL
from .obstacle_prediction import Sighting


@dataclass(frozen=True)
class _Settings:
    speed: float = 0.7  # m/s
    speed_gain: float = 4.0  # 1/s
    steering_time: float = 0.06  # s in which the wheels are to reach their angle
    steering_tolerance: float = 0.1  # rad: a standing car waits until its wheels are this near
    max_heading: float = 0.8  # rad from the line's direction
    # These two are in turning radii, so that they suit a car of any size.
    approach_distance: float = 0.7  # it aims at the offset this far ahead
    turn_distance: float = 0.2  # in which it would take up that heading, but for the lock
    offsets: int = 41  # that are tried, from border to border
    steps: int = 40  # in a rollout
    start_clearance: float = 0.08  # m from every disc, of which noise may take half
    abort_clearance: float = 0.02  # m: less than at the start, so that noise does not end it
    ample_clearance: float = 0.2  # m: more is no better
    offset_price: float = 0.02  # m of clearance that a metre of offset must gain


PULL_OUT = _Settings()


class Manoeuvre(NamedTuple):
    """One way round an obstacle."""

    offset: float  # m to the left of the line
    end: float  # m of progress at which the car is beside the obstacle, and the manoeuvre is over
    places: np.ndarray  # (steps,) of the car's centre, as x + iy
    directions: np.ndarray  # (steps,) of its body, as unit complex numbers


class Crawl(NamedTuple):
    """The control for one step of a manoeuvre."""

    speed: float  # m/s
    acceleration: float  # m/s^2
    steering_rate: float  # rad/s


class PullOut:
    """Finds and drives the manoeuvre.

    Attributes:
        manoeuvre: The one that is under way, if any.
    """

    def __init__(self, line: Line, car: Car) -> None:
        self._line = line
        self._car = car
        lock = min(car.max_steering, -car.min_steering)
        self._turning_radius = car.wheelbase / np.tan(lock)
        self.manoeuvre: Manoeuvre | None = None

    def start(self, obstacle: Sighting, sightings: list[Sighting], place: Place) -> None:
        """Begin a manoeuvre round `obstacle`, if one is clear of the borders and all sightings."""
        line = self._line
        car = self._car
        row = line.rows(np.array(round(obstacle.progress / line.spacing)))
        offsets = np.linspace(
            -line.extras["right"][row], line.extras["left"][row], PULL_OUT.offsets
        )
        # The rollouts go on until the tail is past, and allow for the way across.
        length = obstacle.gap + 2 * obstacle.obstacle.radius + car.length + self._turning_radius
        progress, lateral, heading = self._roll_out(offsets, place, length / PULL_OUT.steps)

        rows = line.rows((progress / line.spacing).round().astype(int))
        past_row = progress - line.spacing * (progress / line.spacing).round()
        along = np.exp(1j * line.heading[rows])
        places = line.points[rows] @ np.array([1, 1j]) + (past_row + 1j * lateral) * along
        directions = along * np.exp(1j * heading)
        # The room is for the centre of a car that is parallel to the line.
        swing = car.length / 2 * abs(np.sin(heading)) - car.width / 2 * (1 - np.cos(heading))
        past_left = lateral - line.extras["left"][rows]
        past_right = -lateral - line.extras["right"][rows]
        fits = (np.maximum(past_left, past_right) + swing).max(0) < car.wall_margin / 2

        clearance = self._clearances(places, directions, sightings).min(0)
        merit = clearance.clip(max=PULL_OUT.ample_clearance) - PULL_OUT.offset_price * abs(offsets)
        usable = fits & (clearance > PULL_OUT.start_clearance)
        if usable.any():
            best = np.where(usable, merit, -np.inf).argmax()
            self.manoeuvre = Manoeuvre(
                offsets.item(best), obstacle.progress, places[:, best], directions[:, best]
            )

    def step(
        self, sightings: list[Sighting], state: State, place: Place, limit: float
    ) -> Crawl | None:
        """Return the control, or None if no manoeuvre goes on. `limit` is the most speed."""
        manoeuvre = self.manoeuvre
        if manoeuvre is None:
            return None
        to_go = manoeuvre.end - place.progress
        if self._line.closed:
            half_lap = self._line.length / 2
            to_go = (to_go + half_lap) % self._line.length - half_lap
        reached = abs(manoeuvre.places - complex(state.x, state.y)).argmin()
        clearance = self._clearances(
            manoeuvre.places[reached:], manoeuvre.directions[reached:], sightings
        ).min()
        if to_go <= 0 or limit <= 0 or clearance < PULL_OUT.abort_clearance:
            self.manoeuvre = None
            return None
        angle = self._steering(manoeuvre.offset, place.lateral, place.heading, place.curvature)
        error = float(angle) - state.steering
        is_turning_wheels = state.speed < STILL and abs(error) > PULL_OUT.steering_tolerance
        speed = 0.0 if is_turning_wheels else min(PULL_OUT.speed, limit)
        acceleration = PULL_OUT.speed_gain * (speed - state.speed)
        return Crawl(speed, acceleration, error / PULL_OUT.steering_time)

    def _steering(self, offset: Any, lateral: Any, heading: Any, curvature: Any) -> Any:
        """Return the wheels' angle that makes for `offset`. It takes numbers or arrays."""
        car = self._car
        aim = np.arctan((offset - lateral) / (PULL_OUT.approach_distance * self._turning_radius))
        aim = np.clip(aim, -PULL_OUT.max_heading, PULL_OUT.max_heading)
        turn = curvature + (aim - heading) / (PULL_OUT.turn_distance * self._turning_radius)
        return np.clip(np.arctan(car.wheelbase * turn), car.min_steering, car.max_steering)

    def _roll_out(self, offsets: np.ndarray, place: Place, step: float) -> np.ndarray:
        """Return (3, steps, offsets): the progress, lateral and heading every `step` metres."""
        line = self._line
        car = self._car
        progress = np.full_like(offsets, place.progress)
        lateral = np.full_like(offsets, place.lateral)
        heading = np.full_like(offsets, place.heading)
        states = []
        for _ in range(PULL_OUT.steps):
            curvature = line.curvature[line.rows((progress / line.spacing).round().astype(int))]
            turn = np.tan(self._steering(offsets, lateral, heading, curvature)) / car.wheelbase
            slip = np.arctan(car.rear_length * turn)
            course = heading + slip + step * (turn - curvature) / 2  # halfway through the step
            advance = step * np.cos(course) / (1 - curvature * lateral)
            progress = progress + advance
            lateral = lateral + step * np.sin(course)
            heading = heading + step * turn * np.cos(slip) - curvature * advance
            states.append((progress, lateral, heading))
        return np.array(states).swapaxes(0, 1)

    def _clearances(
        self, places: np.ndarray, directions: np.ndarray, sightings: list[Sighting]
    ) -> np.ndarray:
        """Return the distance from the body at each pose to the nearest disc."""
        clearances = np.full(places.shape, np.inf)
        for sighting in sightings:
            if abs(sighting.velocity) > STILL:  # only the lookahead can judge moving obstacles
                return np.zeros(places.shape)
            local = (sighting.obstacle.place - places) * directions.conj()
            beyond_ends = (abs(local.real) - self._car.length / 2).clip(0)
            beyond_sides = (abs(local.imag) - self._car.width / 2).clip(0)
            distances = np.hypot(beyond_ends, beyond_sides) - sighting.obstacle.radius
            clearances = np.minimum(clearances, distances)
        return clearances
