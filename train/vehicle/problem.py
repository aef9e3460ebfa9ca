"""Path following for a car, with border, speed and steering constraints."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..problem import Lookahead, Problem, Scenario, violation
from ..settings import UNAIDED
from ..table import Table
from . import car_file, passing_cost, scenarios
from . import dynamics as model
from . import variables as v

DAWDLE_SHARE, DAWDLE_SPEED = 0.95, 1.5  # below both this share of the plan and this many m/s


def _soft(value: Tensor) -> Tensor:
    """Linear near zero and like a square root far out, so that large errors stay in scale."""
    return value / (1 + value**2).sqrt().sqrt()


class Vehicle(Problem):
    dt = 0.05
    states = v.STATES
    references = v.REFERENCES
    settings = {
        **UNAIDED,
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
    details = {
        "curvature_times": v.CURVATURE_TIMES,
        "speed_times": v.SPEED_TIMES,
        "border_times": v.BORDER_TIMES,
        "min_preview_speed": v.MIN_PREVIEW_SPEED,
        "passing": passing_cost.SETTINGS,
        "discs": passing_cost.DISCS,
    }

    # Half a second. Brief changes, and only for a clear gain: a lasting one puts a corner off.
    lookahead = Lookahead(
        steps=10, samples=16, decay=0.3, margin=0.05, goals=passing_cost.GOALS, goal_share=0
    )
    # The path by progress, which the driver sets. A speed below zero means that nobody has.
    path_curvature = Table([0.0], changes=True)
    path_speed = Table([-1.0], changes=True)
    path_left = Table([v.FAR], changes=True)
    path_right = Table([v.FAR], changes=True)
    # One cell: the most that the driver wants for now, whatever the path allows.
    speed_limit = Table([1e3], changes=True)
    # For passing obstacles: where the path lies, and what passing.py describes.
    path_x, path_y, path_heading = (Table([0.0], changes=True) for _ in range(3))
    passing_settings = Table([0.0], changes=True)
    discs = Table([[0.0]], changes=True)

    def __init__(self, car: Mapping[str, float] | None = None) -> None:
        """`car` is what `car_file.read` returns."""
        self.options = {"car": dict(car)} if car else {}
        self.controls = car_file.controls(car or {})
        self.parameters = car_file.parameters(car or {})

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        return model.advance(state, control, reference, v.named(parameters), dt)

    def constrain(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor
    ) -> Tensor:
        car = v.named(parameters)
        speed = state[:, 3]
        power_limit = car.max_acceleration * car.switch_speed / speed.maximum(car.switch_speed)
        acceleration = control[:, 0].clamp(-car.max_acceleration, power_limit)
        rate = control[:, 1].clamp(-car.max_steering_rate, car.max_steering_rate)
        return torch.stack([acceleration, rate], dim=-1)

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        _, lateral, _, speed, steering, _, _ = state.unbind(-1)
        acceleration, rate = control.unbind(-1)
        car = v.named(parameters)
        constraints = (
            violation(lateral, -reference[:, v.FIRST_RIGHT], reference[:, v.FIRST_LEFT])
            + 0.01 * violation(speed, 0.0, car.max_speed)
            + 0.1 * violation(steering, 0.98 * car.min_steering, 0.98 * car.max_steering)
        )
        # At a crawl the speed counts for more, or stopping would be the cheapest way through a
        # corner that is too tight.
        wanted = reference[:, v.FIRST_SPEED]
        return (
            car.lateral_weight * lateral**2
            + car.speed_weight * (1 + 10 / (0.3 + wanted**2)) * (speed - wanted) ** 2
            + car.acceleration_weight * acceleration**2
            + car.steering_rate_weight * rate**2
            + car.constraint_weight * constraints
        )

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        _, lateral, heading, speed, steering, yaw_rate, slip = state.unbind(-1)
        car = v.named(parameters)
        curvature = reference[:, : v.FIRST_SPEED]
        speeds = reference[:, v.FIRST_SPEED : v.FIRST_LEFT]
        wheelbase = car.front_length + car.rear_length
        # Measured from the steady turn that the path asks for, the errors mean much the same for
        # every car and speed.
        bend = curvature[:, 0]
        rear_grip = car.friction * v.GRAVITY * car.rear_stiffness
        steer_per_bend = wheelbase + model.understeer(car).clamp(min=0) * speed**2
        steady_slip = bend * (car.rear_length - speed**2 / rear_grip)
        course = heading + slip
        motion = [
            _soft(10 * lateral),
            _soft(8 * torch.sin(course)),
            torch.cos(course),
            _soft(course * speed),
            _soft(8 * (steering - steer_per_bend * bend)),
            _soft(yaw_rate - bend * speed),
            _soft(8 * (slip - steady_slip)),
            _soft(car.tyre_saturation * car.rear_stiffness * slip * speed / 16),
            3 * steering,
            2 * bend,
            bend * speed**2 / 20,
            speed / 4,
            2 / speed.clamp(min=1),
        ]
        kind = [
            50 / rear_grip,
            50 / (car.friction * v.GRAVITY * car.front_stiffness),
            car.tyre_saturation / car.friction,
            car.inertia / (car.mass * car.front_length * car.rear_length),
            10 * car.front_length,
            10 * car.rear_length,
            10 * car.height,
            4 * car.min_steering,
            4 * car.max_steering,
            car.max_steering_rate,
            car.max_acceleration / 4,
        ]
        parts = [
            torch.stack(motion + kind, dim=-1),
            _soft(15 * steer_per_bend[:, None] * (curvature[:, 1:] - curvature[:, :-1])),
            _soft(speeds - speed[:, None]),
            # Only a border that comes close is worth the network's attention.
            5 * (0.15 - reference[:, v.FIRST_LEFT :]).relu(),
        ]
        return torch.cat(parts, dim=-1)

    def reference_ahead(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        progress = state[:, :1]
        pace = state[:, 3:4].clamp(min=v.MIN_PREVIEW_SPEED)

        def along(table: Table, times: tuple[float, ...]) -> Tensor:
            return table.at(progress + pace * state.new_tensor(times))

        speeds = along(self.path_speed, v.SPEED_TIMES)
        parts = [
            along(self.path_curvature, v.CURVATURE_TIMES),
            speeds.minimum(self.speed_limit.at(progress, interpolate=False)),
            along(self.path_left, v.BORDER_TIMES),
            along(self.path_right, v.BORDER_TIMES),
        ]
        return torch.where(speeds[:, :1] < 0, reference, torch.cat(parts, dim=-1))

    def ask(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor
    ) -> tuple[Tensor, Tensor]:
        return passing_cost.ask(
            state, reference, goal, passing_cost.settings(self.passing_settings, state)
        )

    def judge_ahead(
        self, state: Tensor, reference: Tensor, parameters: Tensor, goal: Tensor, time: Tensor
    ) -> tuple[Tensor, Tensor]:
        # A rollout that dawdles before a tight corner only puts its cost off past the last step.
        slowest = (DAWDLE_SHARE * reference[:, v.FIRST_SPEED]).clamp(max=DAWDLE_SPEED)
        dawdling = (slowest - state[:, 3]).relu() ** 2
        car = v.named(parameters)
        given = passing_cost.settings(self.passing_settings, state)
        progress, lateral, heading, speed = state[:, :4].unbind(-1)
        along = self.path_heading.at(progress)
        x = self.path_x.at(progress) - lateral * along.sin()
        y = self.path_y.at(progress) + lateral * along.cos()
        near, contact = passing_cost.obstacles(
            (x, y, along + heading), speed, self.discs, time, given
        )
        rough, wall = passing_cost.manner(state, reference, car.friction, goal, given)
        cost = torch.where(given.on > 0, near + rough, 0.1 * car.constraint_weight * dawdling)
        return cost, torch.where(given.on > 0, contact + wall, 0.0)

    def sample(self, count: int, steps: int) -> Scenario:
        return scenarios.sample(self.parameters, count, steps * self.dt)

    def reference_at(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        assert scenario.world is not None
        return scenarios.preview(scenario.world, state.detach())
