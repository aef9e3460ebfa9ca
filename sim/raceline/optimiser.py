"""Move a loop sideways until its lap is shortest, by a sequence of quadratic programmes.

Each has three unknowns at every point: the move to the left, the relative change of the squared
speed, and an excess over the car's limits. The excess is costly, but keeps the problem solvable.
"""

import numpy as np
from scipy import sparse

from runtime.vehicle.driver.planning.plan import LOCK_USE

from . import curve, qp_solver
from .free_space import Ground
from .limits import Limits, lap_time, squared_speeds

SPACING = 0.2  # m
SMOOTHING_MOVES = (0.5, 0.3, 0.3, 0.3, 0.3, 0.3)  # m: the most in each round for least curvature
RACING_MOVES = (0.3, 0.15, 0.05, 0.02)  # and for least time: each until the lap settles
SETTLED, MAX_ROUNDS = 3e-4, 40  # of the lap time, gained in two rounds; and rounds for each move
SPEED_CHANGE = 0.3  # of the squared speed, in one round
SIDES = 16  # of the polygon that stands for the tyres' ellipse
RATE_USE = 0.6  # of the steering's rate; the rest is for corrections
CALM = 0.01  # s of lap time that a second of steering at 1 rad/s is worth
DAMPING = 0.05  # s per m, for a change of curvature of 1/m: the programme is only a local model
EXCESS = 20.0  # s per m, for twice a limit
PROBES = 6  # to each side, in the search for the walls


def _sideways(
    ground: Ground, points: np.ndarray, clearance: float, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest move to the left that keep the clearance, or come nearest it."""
    offsets = np.linspace(-most, most, 2 * PROBES + 1)
    places = np.arange(2 * PROBES + 1)
    probes = points[:, None] + curve.normals(points)[:, None] * offsets[:, None]
    room = ground.room(probes)
    rows = np.arange(len(points))
    # The line between two points passes a corner more closely than they do.
    spare = room - np.hypot(clearance, SPACING / 2)
    # No probe may be reached through a wall, unless the point is in one already.
    walled = (room < offsets[1] - offsets[0]) & (room < room[:, PROBES, None])
    for side in (slice(PROBES, None), slice(PROBES, None, -1)):
        behind = np.maximum.accumulate(walled[:, side], 1) & (room[:, PROBES, None] > 0)
        spare[:, side] = np.where(behind, -clearance + room[:, side].clip(max=0), spare[:, side])
    start = np.where(spare >= 0, 100 - np.abs(offsets), spare).argmax(1)
    ends = []
    for way in (-1, 1):
        ahead = way * (places - start[:, None])
        run = np.where((spare < 0) & (ahead > 0), ahead, len(places)).min(1)
        last, beyond = ((start + way * count).clip(0, 2 * PROBES) for count in (run - 1, run))
        inner = spare[rows, last]
        outer = spare[rows, beyond]
        share = (inner / (inner - outer).clip(1e-9)).clip(0, 1)
        ends.append(offsets[last] + share * (offsets[beyond] - offsets[last]))
    # Moves towards a corner's centre must not make the points cross.
    bend = curve.curvature(points)
    inward = 0.5 / np.abs(bend).clip(1e-6)
    low = np.where(bend < 0, -inward, -most)
    high = np.where(bend > 0, inward, most)
    return ends[0].clip(low, high) - 1e-4, ends[1].clip(low, high) + 1e-4


class _Round:
    """The line's geometry, linear in the unknowns, and the limits that are put on it."""

    def __init__(self, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        count = len(points)
        self.step = float(curve.steps(points).mean())
        self.move, self.faster, self.excess = (
            sparse.eye(count, 3 * count, count * part, format="csr") for part in range(3)
        )
        self.next = sparse.eye(count, k=1, format="csr") + sparse.eye(count, k=1 - count)
        self.along = (self.next - sparse.eye(count)) / self.step
        self.bend = curve.curvature(points)
        self.bending = (sparse.diags(self.bend**2) - self.along.T @ self.along) @ self.move
        self.hessian = 1e-6 * sparse.eye(3 * count)
        self.gradient = np.zeros(3 * count)
        self.gradient[2 * count :] = EXCESS
        change = np.full(count, SPEED_CHANGE)
        none = np.zeros(count)
        self.rows = [self.move, -self.move, self.faster, -self.faster, -self.excess]
        self.bounds = [high, -low, change, change, none]

    def square(
        self, weight: np.ndarray | float, now: np.ndarray | float, change: sparse.spmatrix
    ) -> None:
        """Add weight * (now + change)^2 to the cost."""
        weighted = change.T @ sparse.diags(2 * weight * np.ones(len(self.bend)))
        self.hessian = self.hessian + weighted @ change
        self.gradient += weighted @ (now * np.ones(len(self.bend)))

    def length(self, weight: np.ndarray) -> None:
        self.gradient -= self.move.T @ (weight * self.bend)
        self.square(weight / 2, 0.0, self.along @ self.move)

    def limit(self, now: np.ndarray, change: sparse.spmatrix, most: np.ndarray | float) -> None:
        scale = np.ones(len(now)) / most
        self.rows.append(sparse.diags(scale) @ change - self.excess)
        self.bounds.append(1 - now * scale)

    def solve(self) -> np.ndarray:
        rows = sparse.vstack(self.rows)
        bounds = np.concatenate(self.bounds)
        return self.move @ qp_solver.solve(self.hessian, self.gradient, rows, bounds)


def _least_curvature(problem: _Round) -> None:
    problem.square(1.0, problem.bend, problem.bending)
    problem.length(np.full(len(problem.bend), 0.05))  # or it would hug the outside of a hall


def _least_time(problem: _Round, squared: np.ndarray, limits: Limits) -> None:
    car = limits.car
    bend = problem.bend
    bending = problem.bending
    speed = np.sqrt(squared)
    faster = sparse.diags(squared) @ problem.faster
    problem.length(1 / speed)
    problem.square(3 / 8 / speed, -2 / 3, problem.faster)  # 1 / speed, to second order
    problem.square(DAMPING, 0.0, bending)
    problem.limit(squared, faster, limits.top_speed**2)

    across = squared * bend / limits.grip
    crossing = (sparse.diags(squared) @ bending + sparse.diags(bend) @ faster) / limits.grip
    ahead = problem.along @ squared / 2
    gaining = problem.along @ faster / 2
    problem.limit(ahead, gaining, np.array([limits.motor(value) for value in speed]))
    for angle in 2 * np.pi * (np.arange(SIDES) + 0.5) / SIDES:
        forward = np.cos(angle)
        side = np.sin(angle)
        # As `squared_speeds` does: braking shares the tyres with the cornering at the step's end.
        at = sparse.eye(len(bend)) if forward > 0 else problem.next
        forward /= limits.driving if forward > 0 else limits.braking
        now = side * (at @ across)
        change = side * (at @ crossing)
        problem.limit(forward * ahead + now, forward * gaining + change, 1.0)

    steering = limits.steering(squared)
    turning = sparse.diags(steering) @ bending + sparse.diags(car.understeer * bend) @ faster
    problem.limit(steering * bend, turning, LOCK_USE * car.max_steering)
    problem.limit(-steering * bend, -turning, -LOCK_USE * car.min_steering)
    winding = sparse.diags(speed * steering) @ problem.along
    rate = winding @ bend
    quicker = winding @ bending
    problem.square(CALM / speed, rate, quicker)
    quicker += sparse.diags(rate * (0.5 + car.understeer * squared / steering)) @ problem.faster
    for sign in (1, -1):
        problem.limit(sign * rate, sign * quicker, RATE_USE * car.max_steering_rate)


def _moved(
    ground: Ground, points: np.ndarray, limits: Limits, most: float, racing: bool = True
) -> np.ndarray:
    points = curve.resampled(points, SPACING)
    problem = _Round(points, *_sideways(ground, points, limits.clearance, most))
    if racing:
        _least_time(problem, squared_speeds(points, limits), limits)
    else:
        _least_curvature(problem)
    return points + problem.solve()[:, None] * curve.normals(points)


def optimised(ground: Ground, points: np.ndarray, limits: Limits) -> np.ndarray:
    """The result may break the limits where no line can keep them: the caller checks."""
    for most in SMOOTHING_MOVES:
        points = _moved(ground, points, limits, most, racing=False)
    for most in RACING_MOVES:
        times: list[float] = []
        while len(times) < MAX_ROUNDS:
            points = _moved(ground, points, limits, most)
            times.append(lap_time(points, np.sqrt(squared_speeds(points, limits))))
            if len(times) > 2 and min(times[-2:]) > (1 - SETTLED) * min(times[:-2]):
                break
    return points
