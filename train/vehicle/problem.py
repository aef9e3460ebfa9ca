"""Path following for a car, with border, speed and steering constraints.

The state is in the frame of the path, and the reference is a preview of that path: its curvature,
its planned speed and the room on each side, at fixed times ahead. variables.py names every entry.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..problem import Lookahead, Problem, Scenario, violation
from ..settings import NO_TRAINING_AIDS
from ..table import Table
from . import car_file, passing_cost, scenarios
from .dynamics import advance
from .features import car_features
from .variables import (
    BORDER_TIMES,
    CURVATURE_TIMES,
    FAR_BORDER,
    FIRST_LEFT,
    FIRST_RIGHT,
    FIRST_SPEED,
    MIN_PREVIEW_SPEED,
    REFERENCES,
    SPEED_TIMES,
    STATES,
    parameters_by_name,
)

# What breaking these limits costs, beside crossing a border, whose weight is 1.
SPEED_LIMIT_WEIGHT = 0.01
STEERING_LIMIT_WEIGHT = 0.1
FREE_STEERING_SHARE = 0.98  # steering beyond this share of full lock counts as breaking the limit

# At a crawl a speed error counts for more, or stopping would be the cheapest way through a corner
# that is too tight. Its weight is multiplied by 1 + CRAWL_GAIN / (CRAWL_OFFSET + planned speed^2).
CRAWL_GAIN = 10  # m^2/s^2
CRAWL_OFFSET = 0.3  # m^2/s^2

# A rollout could slow down before a tight corner, just to put its cost off past the last step. So
# lookahead charges for going slower than both of these.
SLOW_SPEED_SHARE = 0.95  # a share of the planned speed
SLOW_SPEED = 1.5  # m/s
SLOW_WEIGHT = 0.1  # the charge's weight, as a multiple of the parameter `constraint_weight`

NO_SPEED_LIMIT = 1e3  # m/s


class Vehicle(Problem):
    """A car that follows a path by its acceleration and its steering rate."""

    dt = 0.05
    states = STATES
    references = REFERENCES
    settings = {
        **NO_TRAINING_AIDS,
        "hidden": [64, 64, 64],
        "start_horizon": 10,
        "warmup_updates": 4500,
        "layer_updates": 500,
        "batch": 192,
        "learning_rate": 4e-3,
        "layer_learning_rate": 3e-4,
        "cost_scale": 0.05,
        "train_samples": 16,
        "validation_scenarios": 1024,
    }
    # The bundle carries these to the driver, which builds the reference and fills the tables.
    details = {
        "curvature_times": CURVATURE_TIMES,
        "speed_times": SPEED_TIMES,
        "border_times": BORDER_TIMES,
        "min_preview_speed": MIN_PREVIEW_SPEED,
        "passing": passing_cost.PassingSettings._fields,
        "discs": passing_cost.DISCS,
    }

    # Lookahead covers half a second. It changes the control only briefly, and only for a clear
    # gain, since a lasting change can put a corner off past the end of the rollout.
    lookahead = Lookahead(
        steps=10,
        samples=16,
        decay=0.3,
        margin=0.05,
        goals=passing_cost.GOALS,
        goal_share=0,
        smoothing=0,
        patience=0,
    )
    # The path by progress, which the driver sets. A speed below zero means that it has not yet.
    path_curvature = Table([0.0], changes=True)
    path_speed = Table([-1.0], changes=True)
    path_left = Table([FAR_BORDER], changes=True)
    path_right = Table([FAR_BORDER], changes=True)
    # One cell: the highest speed that the driver wants for now, whatever the path allows.
    speed_limit = Table([NO_SPEED_LIMIT], changes=True)
    # For passing obstacles: where the path lies, and two tables that passing_cost.py describes.
    path_x = Table([0.0], changes=True)
    path_y = Table([0.0], changes=True)
    path_heading = Table([0.0], changes=True)
    passing_settings = Table([0.0], changes=True)
    discs = Table([[0.0]], changes=True)

    def __init__(self, car: Mapping[str, float] | None = None) -> None:
        """`car` is what `car_file.read` returns, for a car outside the usual range."""
        self.options = {"car": dict(car)} if car else {}
        self.controls = car_file.controls(car or {})
        self.parameters = car_file.parameters(car or {})

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        """The single-track model. The reference begins with the curvatures that it needs."""
        return advance(state, control, reference, parameters_by_name(parameters), dt)

    def constrain(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor
    ) -> Tensor:
        """Apply the actuators' limits. Above `switch_speed`, the motor's power is the limit."""
        car = parameters_by_name(parameters)
        speed = state[:, 3]
        power_limit = car.max_acceleration * car.switch_speed / speed.maximum(car.switch_speed)
        acceleration = control[:, 0].clamp(-car.max_acceleration, power_limit)
        steering_rate = control[:, 1].clamp(-car.max_steering_rate, car.max_steering_rate)
        return torch.stack([acceleration, steering_rate], dim=-1)

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Weighted squares of the errors and the controls, and a penalty for broken limits."""
        _, lateral, _, speed, steering, _, _ = state.unbind(-1)
        acceleration, steering_rate = control.unbind(-1)
        car = parameters_by_name(parameters)

        violations = violation(lateral, -reference[:, FIRST_RIGHT], reference[:, FIRST_LEFT])
        violations = violations + SPEED_LIMIT_WEIGHT * violation(speed, 0.0, car.max_speed)
        min_steering = FREE_STEERING_SHARE * car.min_steering
        max_steering = FREE_STEERING_SHARE * car.max_steering
        steering_violation = violation(steering, min_steering, max_steering)
        violations = violations + STEERING_LIMIT_WEIGHT * steering_violation

        planned_speed = reference[:, FIRST_SPEED]
        lateral_cost = car.lateral_weight * lateral**2
        speed_weight = car.speed_weight * (1 + CRAWL_GAIN / (CRAWL_OFFSET + planned_speed**2))
        return (
            lateral_cost
            + speed_weight * (speed - planned_speed) ** 2
            + car.acceleration_weight * acceleration**2
            + car.steering_rate_weight * steering_rate**2
            + car.constraint_weight * violations
        )

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        return car_features(state, reference, parameters)

    def reference_ahead(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """The preview from where a rollout has got to, or `reference` if the path is not set."""
        progress = state[:, :1]
        preview_speed = state[:, 3:4].clamp(min=MIN_PREVIEW_SPEED)

        def preview(table: Table, times: tuple[float, ...]) -> Tensor:
            return table.at(progress + preview_speed * state.new_tensor(times))

        speeds = preview(self.path_speed, SPEED_TIMES)
        parts = [
            preview(self.path_curvature, CURVATURE_TIMES),
            speeds.minimum(self.speed_limit.at(progress, interpolate=False)),
            preview(self.path_left, BORDER_TIMES),
            preview(self.path_right, BORDER_TIMES),
        ]
        path_is_unset = speeds[:, :1] < 0
        return torch.where(path_is_unset, reference, torch.cat(parts, dim=-1))

    def ask(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state and reference that lead the policy to an offset and a share of the speed."""
        passing = passing_cost.read_settings(self.passing_settings, state)
        return passing_cost.apply_goal(state, reference, goal, passing)

    def judge_ahead(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor, time: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Lookahead's extra cost and breach: those of passing, or else a cost for going slowly."""
        slowest_free = (SLOW_SPEED_SHARE * reference[:, FIRST_SPEED]).clamp(max=SLOW_SPEED)
        progress, lateral, heading, speed = state[:, :4].unbind(-1)
        shortfall_squared = (slowest_free - speed).relu() ** 2
        car = parameters_by_name(parameters)
        passing = passing_cost.read_settings(self.passing_settings, state)

        path_heading = self.path_heading.at(progress)
        pose = passing_cost.Pose(
            x=self.path_x.at(progress) - lateral * path_heading.sin(),
            y=self.path_y.at(progress) + lateral * path_heading.cos(),
            yaw=path_heading + heading,
        )
        obstacles = passing_cost.obstacle_penalty(pose, speed, self.discs, time, passing)
        handling = passing_cost.handling_penalty(state, reference, car.friction, goal, passing)

        is_passing = passing.on > 0
        cost_if_passing = obstacles.cost + handling.cost
        cost_otherwise = SLOW_WEIGHT * car.constraint_weight * shortfall_squared
        cost = torch.where(is_passing, cost_if_passing, cost_otherwise)
        breach = torch.where(is_passing, obstacles.breach + handling.breach, 0.0)
        return cost, breach

    def sample(self, count: int, steps: int) -> Scenario:
        """Random cars on random paths, which are kept in the scenario's `world`."""
        return scenarios.sample(self.parameters, count, steps * self.dt)

    def reference_at(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        assert scenario.world is not None
        return scenarios.preview(scenario.world, state.detach())
