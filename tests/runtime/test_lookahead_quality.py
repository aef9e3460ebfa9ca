"""Lookahead keeps limits, never does worse than the policy, and says when it is stuck."""

import numpy as np
import pytest
import torch
from support import ROOT
from toys import Rover, toy

import export
from export import target, writer
from runtime import Controller, FeedbackLoop, Status
from train import Feedback, Lookahead, Problem, Scenario, Variable, checkpoint, fit
from train.lookahead.search import LookaheadSearch
from train.problem_file import load_problem
from train.step import Step

TILT = 0.35  # rad
OPTIMUM = 240.71  # the mean cost that IPOPT finds with that limit: see the solvers benchmark
STARTS = np.random.default_rng(1).uniform(-1, 1, (20, 12)) * np.repeat([1, 1, 0.3, 1], 3)
GOAL = np.zeros(9)
CELL = 0.02  # m, of a costmap
X, Y = np.meshgrid(*[-5 + CELL * np.arange(500)] * 2, indexing="ij")


@pytest.fixture(scope="module")
def quadrotor(tmp_path_factory):
    """The problem, its checkpoint, and its bundles as trained and with a new limit on the tilt."""
    folder = tmp_path_factory.mktemp("quadrotor")
    problem = load_problem(f"{ROOT}/examples/quadrotor.py")
    run = fit(problem, folder / "run").folder

    class Limited(type(problem)):
        states = [
            Variable(one.name, low=-TILT, high=TILT) if one.name in ("roll", "pitch") else one
            for one in problem.states
        ]

    free = export.write(run, folder / "free", problem=problem)
    return problem, run, free, export.write(run, folder / "limited", problem=Limited())


def fly(problem, controller, substeps=1, loop=None, starts=STARTS):
    """Return the mean cost, the largest tilt and the rms change of the thrusts."""
    random = np.random.default_rng(0)
    noise = np.array(list(problem.sensors.values()))
    states = []
    controls = []
    for state in starts:
        (loop or controller).reset()
        in_flight = [[one.default for one in problem.controls]] * 2
        for _ in range(150):
            if loop:
                in_flight.append(loop.step(state + noise * random.normal(size=12), GOAL).control)
            control = in_flight.pop(0) if loop else controller.step(state, GOAL).control
            for _ in range(substeps):
                state = controller.predict(state, control, GOAL, problem.dt / substeps)
                states.append(state)
            controls.append(control)
    states = torch.tensor(np.array(states))
    controls = torch.tensor(np.array(controls), dtype=torch.float32)
    goals = torch.zeros(len(controls), 9)
    costs = problem.cost(states[substeps - 1 :: substeps], controls, goals, None)
    roughness = controls.view(len(starts), -1, 4).diff(dim=1).square().mean().sqrt()
    return costs.sum().item() / len(starts), states[:, 6:8].abs().max().item(), roughness.item()


@pytest.mark.slow
def test_the_quadrotor_with_and_without_a_new_limit(quadrotor):
    """One test, so that only one worker trains."""
    problem, run, free, limited = quadrotor
    assert fly(problem, Controller.load(limited))[1] > 1.5 * TILT
    ahead = Controller.load(limited, lookahead=True)
    cost, tilt, _ = fly(problem, ahead)
    assert tilt < TILT and cost < 1.1 * OPTIMUM
    assert fly(problem, ahead, substeps=5)[1] < TILT
    assert fly(problem, ahead, substeps=5, loop=FeedbackLoop(ahead))[1] < TILT

    few = STARTS[:6]
    own_cost, _, own_roughness = fly(problem, Controller.load(free), starts=few)
    for steps, samples in [(True, None), (1, 2), (1, 200), (5, 16), (10, 64), (80, 16)]:
        ahead = Controller.load(free, lookahead=steps, samples=samples)
        cost, _, roughness = fly(problem, ahead, starts=few)
        assert cost < 1.03 * own_cost
        assert roughness < 1.3 * own_roughness or steps is not True

    # The goal's one row says that it moves, so it is carried on as in training.
    search = LookaheadSearch(checkpoint.load(run, problem))
    carried = search.carry(torch.tensor([[0.0, 0, 0, 1, 0, 0, 0, 2, 0]]))
    np.testing.assert_allclose(carried[0], [0.02, 4e-4, 0, 1, 0.04, 0, 0, 2, 0], atol=1e-5)


class Truck(Problem):
    """A mass on a line, by Euler's method, whose target may lie beyond a wall."""

    dt = 0.1
    controls = [Variable("force", "N", -2, 2)]
    references = [Variable("target", "m")]
    settings = {"hidden": (16, 16), "warmup_updates": 300, "layer_updates": 10}
    feedback = Feedback(setpoints={"target": "x"})

    def __init__(self, zero=0.0, wall=np.inf):
        self.zero = zero
        self.states = [Variable("x", "m", high=zero + wall), Variable("speed", "m/s")]

    def dynamics(self, state, control, reference, parameters, dt):
        return state + dt * torch.cat([state[:, 1:], control], dim=-1)

    def cost(self, state, control, reference, parameters):
        return (state[:, 0] - reference[:, 0]) ** 2 + 0.05 * control[:, 0] ** 2

    def features(self, state, reference, parameters):
        return torch.cat([state[:, :1] - reference, state[:, 1:]], dim=-1)

    def sample(self, count, steps):
        x, speed, goal = (2 * torch.rand(3, count, 1) - 1).unbind()
        return Scenario(torch.cat([self.zero + x, speed], dim=-1), self.zero + 3 * goal)


@pytest.mark.slow
def test_a_limit_holds_on_an_exact_plant_with_one_margin_wherever_zero_is(tmp_path):
    trained = checkpoint.load(fit(Truck(), tmp_path / "run").folder, Truck())
    gaps = []
    for zero in (0.0, -2.0, 100.0):  # the second puts the wall at 0
        step = Step(Truck(zero, wall=2.0), trained.settings).requires_grad_(False)
        step.policy.load_state_dict(trained.policy.state_dict())
        writer.export(step, target.load("cpu"), tmp_path / "bundle")
        controller = Controller.load(tmp_path / "bundle", lookahead=True)
        for x, speed in np.random.default_rng(0).uniform(-1, 1, (6, 2)):
            controller.reset()
            for _ in range(120):
                (force,), status = controller.step([zero + x, speed], [zero + 3])
                x += 0.1 * speed + 0.005 * force
                speed += 0.1 * force
                assert x < 2
            assert status is Status.BLOCKED
            gaps.append(2 - x)
    assert min(gaps) > 0.05 and max(gaps) < 0.15

    # Standing at the limit does not wind the set-point up, so a new target is reached as quickly.
    controller.reset()
    loop = FeedbackLoop(controller)
    state = np.array([zero, 0.0])
    for goal in [zero + 3] * 300 + [zero] * 50:
        state = controller.predict(state, loop.step(state, [goal]).control)
    assert abs(state[0] - zero) < 0.1


def roam(controller, cells, start, steps):
    controller.set_table("costmap", cells.astype(np.float32), -5, CELL)
    states = [np.array(start)]
    statuses = []
    for _ in range(steps):
        control, status = controller.step(states[-1], [1.5, 0])
        states.append(controller.predict(states[-1], control))
        statuses.append(status)
    return np.array(states), statuses


@pytest.mark.parametrize("thickness", [1, 2, 3])
def test_a_wall_that_is_thinner_than_a_step_is_not_jumped(thickness, toy_bundles):
    wall = 100 * ((X > -CELL / 2) & ((thickness - 0.5) * CELL > X))
    for seed in range(4):
        controller = Controller.load(toy_bundles(Rover), seed=seed, lookahead=True)
        states, _ = roam(controller, wall, [-1.5 - 0.03 * seed, 0.1 * seed], 60)
        assert -0.5 < states[:, 0].max() < 0


def test_standing_in_a_dead_end_is_told_and_standing_at_the_goal_is_not(toy_bundles):
    controller = Controller.load(toy_bundles(Rover), lookahead=True)
    _, statuses = roam(controller, 1e3 * (abs(X) < 0.3), [-1.5, 0], 150)
    assert set(statuses[:50]) == {Status.OK} and set(statuses[-20:]) == {Status.BLOCKED}
    states, statuses = roam(controller, 0 * X, [-0.4, 0], 150)
    assert set(statuses[5:]) == {Status.OK} and abs(states[-1, 0] - 1.5) < 0.1


@pytest.mark.slow
def test_with_no_patience_it_is_never_blocked(tmp_path):
    class Content(Rover):
        lookahead = Lookahead(steps=12, patience=0)

    step = Step(Content(), toy(Rover).settings).requires_grad_(False)
    step.load_state_dict(toy(Rover).state_dict())
    writer.export(step, target.load("cpu"), tmp_path)
    controller = Controller.load(tmp_path, lookahead=True)
    assert set(roam(controller, 1e3 * (abs(X) < 0.3), [-1.5, 0], 150)[1]) == {Status.OK}
