"""Move a closed line sideways until its lap time is least, by sequential quadratic programming.

Each round linearises the problem about the present line and solves it within a trust region. The
first rounds minimise curvature, which gives a good start, and the rest minimise the lap time.

A round has three unknowns at every point: the move n to the left, the relative change u of the
squared speed, and the excess. The excess is a slack variable: the share by which the car's limits
may be broken at that point. It is costly, but it keeps the problem solvable. With ' the derivative
along the line, a move changes the curvature k and a step's length ds to about

    k + k^2 n + n''    and    ds (1 - k n + n'^2 / 2).

Costs are per metre of the line. A name that ends in `_jacobian` is the sparse matrix that takes the
unknowns to the change of that quantity at each point.
"""

import numpy as np
from scipy import sparse

from runtime.vehicle.driver.planning.speed_profile import STEERING_USE

from . import curve, qp_solver
from .corridor import Corridor, find_corridor
from .free_space import FreeSpace
from .limits import CHECK_SPACING, CLEARANCE_TOLERANCE, Limits, lap_time, squared_speeds

SPACING = 0.2  # m between the line's points

# The trust region, which is the furthest that a point may move in one round.
LEAST_CURVATURE_MOVES = (0.5, 0.3, 0.3, 0.3, 0.3, 0.3)  # m, for one round each
LEAST_TIME_MOVES = (0.3, 0.15, 0.05, 0.02)  # m, each until the lap time settles
POLISHING_MOVES = (0.05, 0.02)  # m, for a line that only just fits and must not lose its way
MAX_SPEED_CHANGE = 0.3  # One round may change the squared speed by this share.
SETTLED_GAIN = 3e-4  # The lap time has settled when two rounds gain less than this share of it.
MAX_ROUNDS = 40  # Each size of the trust region gets at most this many rounds.

ELLIPSE_SIDES = 16  # A polygon with this many sides stands for the tyres' friction ellipse.
# The line may use this share of the top steering rate; the rest is left for corrections. Here it
# replaces STEERING_USE, which limits only the angle. The speed profile applies STEERING_USE, the
# larger share, to both the angle and the rate.
STEERING_RATE_USE = 0.6

# The cost of length against squared curvature, in 1/m^2. Without it, the line of least curvature
# would hug the outer walls of a wide open room.
LENGTH_WEIGHT = 0.05
# Each second of steering costs this weight * rate^2 seconds of lap time. The unit is s^2/rad^2.
STEERING_RATE_WEIGHT = 0.01
# Each metre costs this weight * (the round's change of curvature)^2 seconds, since a round's model
# is only local. The unit is s m.
CURVATURE_CHANGE_WEIGHT = 0.05
EXCESS_WEIGHT = 20.0  # Each metre costs this weight * excess seconds. The unit is s/m.
# It also costs this weight * excess^2 seconds. Without that, a corner that needs some excess would
# take it all at one point, as a kink.
SQUARED_EXCESS_WEIGHT = 100.0
FULL_LOCK_USE = 0.98  # of the curvature at full lock, which leaves room for a round's own error
FULL_LOCK_STIFFNESS = 30.0  # Going beyond full lock counts as this many times the excess.
REGULARISATION = 1e-6  # This is added to the Hessian's diagonal, to keep it positive definite.


class _QuadraticProgramme:
    """One round's problem, to which costs and limits are added before it is solved.

    The vector of unknowns holds every point's move, then every speed change, then every excess.

    Attributes:
        count: The number of points.
        move: The matrix that picks the moves out of the unknowns.
        speed_change: The matrix that picks out the relative changes of the squared speed.
        next_point: The matrix that takes a value at each point to that at the next point.
        derivative: The matrix that differentiates values along the line, by forward differences.
        curvature: The present line's curvature at each point.
        curvature_jacobian: Its change with the unknowns.
    """

    def __init__(self, points: np.ndarray, corridor: Corridor) -> None:
        count = len(points)
        self.count = count
        self.move = sparse.eye(count, 3 * count, 0, format="csr")
        self.speed_change = sparse.eye(count, 3 * count, count, format="csr")
        self._excess = sparse.eye(count, 3 * count, 2 * count, format="csr")

        step_length = float(curve.step_lengths(points).mean())
        self.next_point = sparse.eye(count, k=1, format="csr") + sparse.eye(count, k=1 - count)
        self.derivative = (self.next_point - sparse.eye(count)) / step_length
        self.curvature = curve.curvature(points)
        # On a closed line, -derivative.T @ derivative is the second derivative.
        curvature_per_move = sparse.diags(self.curvature**2) - self.derivative.T @ self.derivative
        self.curvature_jacobian = curvature_per_move @ self.move

        self._hessian = REGULARISATION * sparse.eye(3 * count)
        self._gradient = np.zeros(3 * count)
        self._gradient[2 * count :] = EXCESS_WEIGHT
        self.add_squared_cost(SQUARED_EXCESS_WEIGHT, 0.0, self._excess)

        self._constraints: list[sparse.spmatrix] = []
        self._bounds: list[np.ndarray] = []
        self._add_constraint(self.move, corridor.high)
        self._add_constraint(-self.move, -corridor.low)
        self._add_constraint(self.speed_change, np.full(count, MAX_SPEED_CHANGE))
        self._add_constraint(-self.speed_change, np.full(count, MAX_SPEED_CHANGE))
        self._add_constraint(-self._excess, np.zeros(count))

    def _add_constraint(self, matrix: sparse.spmatrix, bound: np.ndarray) -> None:
        """Require that matrix @ unknowns <= bound."""
        self._constraints.append(matrix)
        self._bounds.append(bound)

    def add_squared_cost(
        self, weight: np.ndarray | float, value: np.ndarray | float, jacobian: sparse.spmatrix
    ) -> None:
        """Add weight * (value + jacobian @ unknowns)^2 at each point to the cost."""
        weighted = jacobian.T @ sparse.diags(2 * weight * np.ones(self.count))
        self._hessian = self._hessian + weighted @ jacobian
        self._gradient += weighted @ (value * np.ones(self.count))

    def add_length_cost(self, weight: np.ndarray) -> None:
        """Add weight * (-k n + n'^2 / 2), the relative change of a step's length, to the cost."""
        self._gradient -= self.move.T @ (weight * self.curvature)
        self.add_squared_cost(weight / 2, 0.0, self.derivative @ self.move)

    def add_soft_limit(
        self,
        value: np.ndarray,
        jacobian: sparse.spmatrix,
        limit: np.ndarray | float,
        stiffness: float = 1.0,
    ) -> None:
        """Require that value + jacobian @ unknowns <= limit * (1 + excess / stiffness)."""
        scale = np.ones(self.count) / limit
        excess = self._excess / stiffness
        self._add_constraint(sparse.diags(scale) @ jacobian - excess, 1 - value * scale)

    def solve(self) -> np.ndarray:
        """Return the best move to the left for each point, in m."""
        constraints = sparse.vstack(self._constraints)
        bounds = np.concatenate(self._bounds)
        return self.move @ qp_solver.solve(self._hessian, self._gradient, constraints, bounds)


def _add_curvature_cost(programme: _QuadraticProgramme) -> None:
    """Make the cost the squared curvature, plus a little for length."""
    programme.add_squared_cost(1.0, programme.curvature, programme.curvature_jacobian)
    # A longer step also has its curvature for longer. Without that, corners bulge outwards.
    programme.add_length_cost(LENGTH_WEIGHT + programme.curvature**2)


def _add_full_lock(programme: _QuadraticProgramme, limits: Limits) -> None:
    """Keep to the car's turning radius. Unlike the other limits, no lower speed makes up for it."""
    for sign in (1, -1):
        limit = FULL_LOCK_USE * limits.max_curvature(np.full(programme.count, sign))
        programme.add_soft_limit(
            sign * programme.curvature,
            sign * programme.curvature_jacobian,
            limit,
            FULL_LOCK_STIFFNESS,
        )


def _add_time_cost(programme: _QuadraticProgramme, squared_speed: np.ndarray) -> None:
    """Make the cost the lap time, which is each step's length over its speed."""
    speed = np.sqrt(squared_speed)
    programme.add_length_cost(1 / speed)
    # To second order, 1 / sqrt(1 + u) is 3/8 (u - 2/3)^2 plus a constant.
    programme.add_squared_cost(3 / 8 / speed, -2 / 3, programme.speed_change)
    programme.add_squared_cost(CURVATURE_CHANGE_WEIGHT, 0.0, programme.curvature_jacobian)


def _add_speed_limits(
    programme: _QuadraticProgramme, squared_speed: np.ndarray, limits: Limits
) -> None:
    """Keep to the top speed, the motor's limit and the tyres' friction ellipse."""
    squared_speed_jacobian = sparse.diags(squared_speed) @ programme.speed_change
    programme.add_soft_limit(squared_speed, squared_speed_jacobian, limits.top_speed**2)

    # The acceleration along the line is (v^2)' / 2.
    acceleration = programme.derivative @ squared_speed / 2
    acceleration_jacobian = programme.derivative @ squared_speed_jacobian / 2
    motor_limit = np.array([limits.motor_acceleration(speed) for speed in np.sqrt(squared_speed)])
    programme.add_soft_limit(acceleration, acceleration_jacobian, motor_limit)

    # Cornering takes the share v^2 k / grip of the tyres.
    cornering = squared_speed * programme.curvature / limits.grip
    through_curvature = sparse.diags(squared_speed) @ programme.curvature_jacobian
    through_speed = sparse.diags(programme.curvature) @ squared_speed_jacobian
    cornering_jacobian = (through_curvature + through_speed) / limits.grip

    # Each side of the polygon is one linear limit, whose outward normal has this angle.
    for angle in 2 * np.pi * (np.arange(ELLIPSE_SIDES) + 0.5) / ELLIPSE_SIDES:
        # As in the speed profile, driving shares the tyres with the cornering at a step's start,
        # and braking with that at its end.
        if np.cos(angle) > 0:
            forward = np.cos(angle) / limits.driving
            cornering_point = sparse.eye(programme.count)
        else:
            forward = np.cos(angle) / limits.braking
            cornering_point = programme.next_point
        sideways = np.sin(angle)
        tyre_use = forward * acceleration + sideways * (cornering_point @ cornering)
        sideways_jacobian = sideways * (cornering_point @ cornering_jacobian)
        programme.add_soft_limit(tyre_use, forward * acceleration_jacobian + sideways_jacobian, 1.0)


def _add_steering_terms(
    programme: _QuadraticProgramme, squared_speed: np.ndarray, limits: Limits
) -> None:
    """Keep to the steering's angle and rate, and add a small cost on the rate."""
    car = limits.car
    speed = np.sqrt(squared_speed)
    squared_speed_jacobian = sparse.diags(squared_speed) @ programme.speed_change

    # The angle is (L + K v^2) k, with the wheelbase L in m and the understeer K in rad s^2/m.
    angle_per_curvature = limits.steering_per_curvature(squared_speed)
    angle = angle_per_curvature * programme.curvature
    through_curvature = sparse.diags(angle_per_curvature) @ programme.curvature_jacobian
    through_speed = sparse.diags(car.understeer * programme.curvature) @ squared_speed_jacobian
    angle_jacobian = through_curvature + through_speed
    programme.add_soft_limit(angle, angle_jacobian, STEERING_USE * car.max_steering)
    programme.add_soft_limit(-angle, -angle_jacobian, -STEERING_USE * car.min_steering)

    # The rate is v (L + K v^2) k'. Its cost counts only the change of curvature,
    # and its limit also counts the change of speed.
    curvature_to_rate = sparse.diags(speed * angle_per_curvature) @ programme.derivative
    rate = curvature_to_rate @ programme.curvature
    rate_jacobian = curvature_to_rate @ programme.curvature_jacobian
    programme.add_squared_cost(STEERING_RATE_WEIGHT / speed, rate, rate_jacobian)
    # As v^2 becomes v^2 (1 + u), d(rate)/du = rate (1/2 + K v^2 / (L + K v^2)) at u = 0.
    rate_per_speed_change = rate * (0.5 + car.understeer * squared_speed / angle_per_curvature)
    rate_jacobian += sparse.diags(rate_per_speed_change) @ programme.speed_change
    max_rate = STEERING_RATE_USE * car.max_steering_rate
    for sign in (1, -1):
        programme.add_soft_limit(sign * rate, sign * rate_jacobian, max_rate)


def _run_round(
    space: FreeSpace, points: np.ndarray, limits: Limits, max_move: float, *, least_time: bool
) -> np.ndarray:
    """Return the line after one round towards the least time, or else the least curvature."""
    points = curve.resample(points, SPACING)
    corridor = find_corridor(space, points, SPACING, limits.clearance, max_move)
    programme = _QuadraticProgramme(points, corridor)
    if least_time:
        squared_speed = squared_speeds(points, limits)
        _add_time_cost(programme, squared_speed)
        _add_speed_limits(programme, squared_speed, limits)
        _add_steering_terms(programme, squared_speed, limits)
        _add_full_lock(programme, limits)
    else:
        _add_curvature_cost(programme)
    return points + programme.solve()[:, None] * curve.normals(points)


def _has_settled(lap_times: list[float]) -> bool:
    """Return whether the last two rounds gained next to nothing on the best one before them."""
    if len(lap_times) <= 2:
        return False
    return min(lap_times[-2:]) > (1 - SETTLED_GAIN) * min(lap_times[:-2])


def is_drivable(space: FreeSpace, points: np.ndarray, limits: Limits) -> bool:
    """Return whether a closed line keeps to the clearance and to the car's turning radius."""
    if limits.tightness(points).max() > 1:
        return False
    wall_distance = space.wall_distance(curve.resample(points, CHECK_SPACING))
    return bool(wall_distance.min() >= limits.clearance - CLEARANCE_TOLERANCE)


def minimise_time(
    space: FreeSpace, points: np.ndarray, limits: Limits, moves: tuple[float, ...]
) -> np.ndarray:
    """Return the locally fastest line, with each of `moves` in turn as the trust region.

    The result is the last drivable line on the way, or the last line if none was.
    """
    lines = [points]
    for max_move in moves:
        lap_times: list[float] = []
        while len(lap_times) < MAX_ROUNDS and not _has_settled(lap_times):
            points = _run_round(space, points, limits, max_move, least_time=True)
            lap_times.append(lap_time(points, np.sqrt(squared_speeds(points, limits))))
            lines.append(points)
    return next((line for line in reversed(lines) if is_drivable(space, line, limits)), points)


def optimise(space: FreeSpace, points: np.ndarray, limits: Limits) -> np.ndarray:
    """Return the locally fastest closed line, starting from the (count, 2) `points`.

    The result may not be drivable, so the caller must check it.
    """
    for max_move in LEAST_CURVATURE_MOVES:
        points = _run_round(space, points, limits, max_move, least_time=False)
    return minimise_time(space, points, limits, LEAST_TIME_MOVES)
