"""Choose the obstacles that matter, and predict where each of them may be during a rollout.

Places and velocities are complex numbers. In the line's frame, the real part is along the line
and the imaginary part is to its left.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...car import Car
from ...track.line import Line
from ..records import Place
from .obstacle_memory import STILL, Obstacle, SidewaysSample


@dataclass(frozen=True)
class _Search:
    """Which obstacles are looked at."""

    stride: int = 4  # samples of the line between those that a disc is compared with
    behind: float = 0.4  # m behind the tail: what is further back must look out for itself
    beside: float = 0.35  # m beside the body: a disc that comes no nearer needs no plan
    speed_gain: float = 2.0  # m/s by which the car may speed up in a rollout
    spare_ahead: float = 2.0  # m past the end of a rollout
    spare_behind: float = 1.0  # m
    max_approach: float = 30.0  # m that an obstacle may come towards the car in a rollout


@dataclass(frozen=True)
class _Motion:
    """What is assumed of an obstacle that follows the track."""

    drift_time: float = 0.4  # s for which it is expected to keep its sideways speed
    growth: float = 0.05  # m/s at which the radius of even a steady one grows
    # One that has moved sideways may do so again, either way and as fast, for about this long.
    swerve_time: float = 0.8  # s: a weave with a period of 5 s goes this far at its top speed
    history_time: float = 5.0  # s for which its sideways motion is held against it
    sample_time: float = 0.1  # s between the samples of that motion
    # The longer it is watched, the less it is expected to leave the band in which it has been.
    trust_time: float = 2.5  # s
    lateral_noise: float = 0.1  # m: a narrower band is a tracker's noise, as are the speeds in it
    # Even a steady one may change its line once it is too late to brake, so it is given leeway.
    line_change: float = 0.5  # m: the most leeway
    leeway_share: float = 0.7  # of the track's usual spare room, so that a pass stays possible
    line_change_time: float = 1.0  # s in which it may use that up
    band_share: float = 0.6  # of the leeway that is in its disc: the usual room is the rest


SEARCH = _Search()
MOTION = _Motion()


class Sway(NamedTuple):
    """How an obstacle may move across the line, judged by how it has."""

    speed: float  # m/s, either way
    rightmost: float  # m to the left of the line
    leftmost: float  # m


class Sighting(NamedTuple):
    """An obstacle that may matter, in the line's frame."""

    obstacle: Obstacle
    age: float  # s since it was last given
    gap: float  # m along the line from the car's nose to its near edge, now
    progress: float  # m, when it was last given
    lateral: float  # m, likewise
    velocity: complex
    sway: Sway
    leeway: float  # m by which it may change its line unannounced
    threat: bool  # whether it may come near a car that keeps to the line


class Prediction(NamedTuple):
    """Discs that cover an obstacle at each of a rollout's times, or one disc for all of them."""

    places: np.ndarray | complex
    radii: np.ndarray | float


def _record_sway(obstacle: Obstacle, lateral: float, velocity: complex) -> Sway:
    """Add an obstacle's motion in the line's frame to its history, and sum that history up."""
    if abs(velocity) < STILL:
        return Sway(0.0, lateral, lateral)
    history = obstacle.history
    latest = SidewaysSample(obstacle.seen_at, lateral, velocity.imag)
    if not history or latest.time - history[-1].time >= MOTION.sample_time:
        history.append(latest)
    while latest.time - history[0].time > MOTION.history_time:
        history.popleft()
    times, laterals, speeds = zip(*history, latest, strict=True)
    rightmost = min(laterals)
    leftmost = max(laterals)
    credibility = min((leftmost - rightmost) / MOTION.lateral_noise, 1.0) ** 2
    speed = credibility * max(map(abs, speeds))
    unseen = speed * MOTION.swerve_time * math.exp((times[0] - latest.time) / MOTION.trust_time)
    return Sway(speed, rightmost - unseen, leftmost + unseen)


class Predictor:
    """Places obstacles on the line, and predicts them.

    Args:
        line: The planned line.
        car: Our car.
        times: The times of a rollout's states, in s from the pose's.
    """

    def __init__(self, line: Line, car: Car, times: np.ndarray) -> None:
        self._line = line
        self._car = car
        self._times = times
        self._places = line.points @ np.array([1, 1j])
        self._directions = np.exp(1j * line.heading)
        self._usual_room = float(np.median(np.maximum(line.extras["left"], line.extras["right"])))

    def sight(
        self, obstacles: list[Obstacle], place: Place, speed: float, now: float
    ) -> list[Sighting]:
        """Return those that are on the track within a rollout's reach, nearest first."""
        if not obstacles:
            return []
        line = self._line
        seconds = self._times.item(-1)
        fastest = max(abs(obstacle.velocity) for obstacle in obstacles)
        reach = (max(speed, 0.0) + SEARCH.speed_gain) * seconds + SEARCH.spare_ahead
        reach += min(fastest * seconds, SEARCH.max_approach)
        back = 2 * self._car.length + SEARCH.behind + SEARCH.spare_behind
        back += max(abs(one.velocity) * (now - one.seen_at) for one in obstacles)
        back = min(back, line.length / 2) if line.closed else back
        if line.closed:
            reach = min(reach, line.length - back)

        # The samples are counted on past the end of a closed line, as progress in a rollout is.
        samples = np.arange(-back / line.spacing, reach / line.spacing, SEARCH.stride)
        samples = (samples + place.progress / line.spacing).round().astype(int)
        if not line.closed:
            samples = line.rows(samples)
        rows = line.rows(samples)
        places = np.array([obstacle.place for obstacle in obstacles])
        nearest = abs(places[:, None] - self._places[rows]).argmin(1)
        sightings = []
        for obstacle, index in zip(obstacles, nearest.tolist(), strict=True):
            sample = samples.item(index)
            sighting = self._sight_one(obstacle, sample, rows.item(index), place, reach, now)
            if sighting:
                sightings.append(sighting)
        return sorted(sightings, key=lambda sighting: sighting.gap)

    def _sight_one(
        self, obstacle: Obstacle, sample: int, row: int, place: Place, reach: float, now: float
    ) -> Sighting | None:
        """`sample` is the line's nearest to the obstacle, and `row` is that within one lap."""
        line = self._line
        car = self._car
        into_line_frame = self._directions.item(row).conjugate()
        local = (obstacle.place - self._places.item(row)) * into_line_frame
        progress = sample * line.spacing + local.real
        lateral = local.imag
        # The line turns on between its samples, which would otherwise look like sideways speed.
        between = min(max(local.real, -SEARCH.stride * line.spacing), SEARCH.stride * line.spacing)
        turn = line.curvature.item(row) * between
        velocity = obstacle.velocity * into_line_frame * cmath.rect(1.0, -turn)
        sway = _record_sway(obstacle, lateral, velocity)

        age = now - obstacle.seen_at
        ahead = progress + velocity.real * age - place.progress
        touching = obstacle.radius + car.length / 2  # m between the centres, along the line
        if not -touching - SEARCH.behind < ahead + velocity.real * car.delay < reach + touching:
            return None
        sideways_reach = max(
            abs(velocity.imag) * (self._times.item(-1) + age), sway.speed * MOTION.swerve_time
        )
        near = obstacle.radius + car.width / 2 + SEARCH.beside + sideways_reach
        left = line.extras["left"].item(row)
        right = line.extras["right"].item(row)
        if not -right - near < lateral < left + near:
            return None
        threat = abs(lateral) < near + abs(place.lateral)
        spare_room = max(self._usual_room - obstacle.radius - car.width / 2, 0.0)
        leeway = min(MOTION.leeway_share * spare_room, MOTION.line_change)
        gap = ahead - touching
        return Sighting(obstacle, age, gap, progress, lateral, velocity, sway, leeway, threat)

    def predict(self, sighting: Sighting) -> Prediction:
        """Return where an obstacle may be at the rollout's times."""
        obstacle = sighting.obstacle
        velocity = sighting.velocity
        if abs(velocity) < STILL:
            return Prediction(obstacle.place, obstacle.radius)
        times = np.append(0, self._times + sighting.age)  # from when it was last given
        radii = obstacle.radius + MOTION.growth * times[1:]
        is_crossing = abs(velocity.imag) > abs(velocity.real)
        if is_crossing:
            return Prediction(obstacle.place + obstacle.velocity * times[1:], radii)

        # The band that it can reach across the line widens with time. Each disc spans that band.
        sway = sighting.sway
        drift = velocity.imag * MOTION.drift_time * -np.expm1(-times / MOTION.drift_time)
        swerve = sway.speed * MOTION.swerve_time * -np.expm1(-times / MOTION.swerve_time)
        # Once the car is alongside, the quickest way out of that band is to finish the pass.
        still_ahead = min(max(1 + sighting.gap / self._car.length, 0.0), 1.0)
        swerve *= still_ahead
        changed_share = np.minimum(times / MOTION.line_change_time, 1.0) ** 2
        change = still_ahead * MOTION.band_share * sighting.leeway * changed_share
        expected = sighting.lateral + drift
        left = np.maximum(np.minimum(expected + swerve, sway.leftmost), expected + change)
        right = np.minimum(np.maximum(expected - swerve, sway.rightmost), expected - change)

        samples = self._samples_reached(sighting, times)
        whole = samples.round()
        rows = self._line.rows(whole.astype(int))
        # Where the track narrows, a border pushes it across. It may keep any overlap that it has.
        left_border = self._line.extras["left"][rows]
        right_border = -self._line.extras["right"][rows]
        left_border = left_border + max(sighting.lateral - left_border[0], 0.0)
        right_border = right_border + min(sighting.lateral - right_border[0], 0.0)
        left = np.maximum(left, right_border)
        right = np.minimum(right, left_border)
        local = (samples - whole) * self._line.spacing + 1j * (left + right) / 2
        places = self._places[rows] + local * self._directions[rows]
        return Prediction(places[1:] + obstacle.place - places[0], radii + (left - right)[1:] / 2)

    def _samples_reached(self, sighting: Sighting, times: np.ndarray) -> np.ndarray:
        """Return its progress in samples. It brakes where we would, and does not speed up."""
        line = self._line
        start = sighting.progress / line.spacing
        rate = sighting.velocity.real / line.spacing
        samples = start + rate * times
        if rate > 0:
            steps = rate * np.diff(times, prepend=0)
            for _ in range(2):  # its speeds depend on its places, and two rounds settle both
                speeds = line.extras["speed"][line.rows(samples.astype(int))]
                shares = (speeds / max(speeds[0], STILL)).clip(max=1)
                samples = start + np.cumsum(shares * steps)
        return samples
