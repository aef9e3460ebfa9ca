"""Lookahead as a user meets it, on problems whose right answers are plain."""

import numpy as np
import pytest
import torch
from support import load_inputs, shipped
from toys import Rover, Swerver, toy

from export import target, writer
from runtime import BackendError, Controller, InputError, Status
from runtime.backends import NAMES
from runtime.backends.noise import lookahead_noise
from train.lookahead.search import LookaheadSearch, Plan
from train.step import Step

HOME = [0.0, 0.0]
EAST = [4.0, 0.0]
CELL = 0.02  # m, of a costmap of 500 x 500
CORNER = -5.0  # m
X, Y = np.meshgrid(*[CORNER + CELL * np.arange(500)] * 2, indexing="ij")


@pytest.fixture
def rover(toy_bundles):
    return Controller.load(toy_bundles(Rover), lookahead=True)


def roam(controller, target, steps, state=HOME):
    """The states and controls of a closed loop on the model."""
    states = []
    controls = []
    for _ in range(steps):
        control, status = controller.step(state, target)
        assert status is Status.OK
        state = controller.predict(state, control, target)
        states.append(state)
        controls.append(control)
    return np.array(states), np.array(controls)


def block(controller, where, cost):
    controller.set_table("costmap", np.where(where, cost, 0).astype(np.float32), CORNER, CELL)


def test_the_problem_gives_the_steps_and_samples_unless_the_caller_does(rover, toy_bundles):
    assert (rover.lookahead, rover.samples, rover.rollout) == (12, 32, None)
    other = Controller.load(toy_bundles(Rover), lookahead=5, samples=7)
    other.step(HOME, EAST)
    assert (other.rollout.states.shape, other.rollout.costs.shape) == ((5, 2), (7,))
    single = Controller.load(toy_bundles(Rover))
    single.step(HOME, EAST)
    assert (single.lookahead, single.rollout) == (0, None)


@pytest.mark.parametrize(
    "given",
    [{"lookahead": -1}, {"lookahead": 2.5}, {"lookahead": 1001}, {"samples": 0}, {"period": 0}],
)
def test_a_bad_setting_is_named(given, toy_bundles):
    with pytest.raises(InputError, match=next(iter(given))):
        Controller.load(toy_bundles(Rover), **{"lookahead": True, **given})


def _against_torch(step, controller, rows):
    """Each of three calls from every row, so that the warm start counts too."""
    rollouts = LookaheadSearch(step)
    own = controller.model.lookahead.plan
    plan = Plan(*own)
    compared = 0
    for row in rows:
        controller.reset()
        memory = torch.zeros(2 * rollouts.size)
        for call in range(3):
            noise = lookahead_noise(
                controller.seed, call, plan.samples, rollouts.paired, rollouts.goals
            )
            wanted = rollouts.search(row, memory, torch.from_numpy(noise), plan)
            control = controller.step(*load_inputs(controller, row.numpy())).control
            np.testing.assert_allclose(controller.rollout.costs, wanted.costs, rtol=1e-3)
            gaps = (wanted.scores / wanted.scores[wanted.best] - 1).abs()
            if ((gaps > 0) & (gaps < 1e-5)).any():  # a tie, after which the two may part
                break
            share = np.abs(control - wanted.control.numpy()) / step.policy.half_range.numpy()
            assert share.max() < 1e-3
            memory = wanted.memory
            compared += 1
    assert compared >= len(rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [(Rover, {}), (Rover, {"samples": 37, "period": 0.02}), (Swerver, {"samples": 21})],
)
def test_the_c_equals_torch(kind, options, toy_bundles):
    controller = Controller.load(toy_bundles(kind), seed=3, lookahead=True, **options)
    _against_torch(toy(kind), controller, toy(kind).examples(4, seed=7))


def test_the_c_equals_torch_on_the_shipped_policies(system, bundles):
    controller = Controller.load(bundles(system), seed=3, lookahead=True)
    _against_torch(shipped(system), controller, shipped(system).examples(2, seed=7))


def test_the_rollout_is_what_the_model_does_with_its_controls(rover):
    control = rover.step(HOME, EAST).control
    states = rover.rollout.states
    controls = rover.rollout.controls
    np.testing.assert_array_equal(controls[0], control)
    np.testing.assert_allclose(states, rover.dt * controls.cumsum(0), atol=1e-5)
    cost = ((states - EAST) ** 2).sum() + 0.01 * (controls**2).sum()
    assert rover.rollout.cost == pytest.approx(cost, rel=1e-4)


def test_it_is_never_worse_than_the_policy_alone(rover, toy_bundles):
    mean = Controller.load(toy_bundles(Rover), samples=1)
    alone = Controller.load(toy_bundles(Rover), lookahead=True, samples=1)
    gains = []
    for state, aim in np.random.default_rng(0).uniform(-2, 2, (40, 2, 2)):
        control = alone.step(state, aim).control
        np.testing.assert_allclose(control, mean.step(state, aim).control, atol=1e-4)
        rover.step(state, aim)
        gains.append(1 - rover.rollout.cost / alone.rollout.cost)
    assert min(gains) > -1e-5 and np.median(gains) > 0.02


def test_a_sample_must_save_the_margin(bundles):
    controller = Controller.load(bundles("quadruped"), lookahead=True)
    margin = controller.model.lookahead.plan.margin
    savings = []
    for row in shipped("quadruped").examples(40, seed=1):
        controller.step(*load_inputs(controller, row.numpy()))
        costs = controller.rollout.costs
        chosen = controller.rollout.cost
        savings.append(1 - costs.min() / costs[0])
        assert chosen == (costs.min() if savings[-1] > margin else costs[0])
    assert any(0 < saving < margin for saving in savings)


def test_the_last_choice_starts_the_next_until_reset(rover):
    def calls():
        return [(*rover.step(HOME, [1, 1]).control, rover.rollout.cost) for _ in range(3)]

    first = calls()
    rover.reset()
    assert rover.rollout is None and calls() == first != calls()


def test_a_short_period_keeps_more_of_the_last_choice(toy_bundles):
    kept = {}
    for period in (1e-6, None):
        controller = Controller.load(toy_bundles(Rover), lookahead=True, period=period)
        controller.step(HOME, [1, 1])
        chosen = controller.rollout.cost
        controller.step(HOME, [1, 1])
        kept[period] = np.abs(controller.rollout.costs / chosen - 1).min() < 1e-5
    assert kept == {1e-6: True, None: False}


def test_a_future_reference_is_met_early_and_counts_once(rover):
    future = np.array([HOME] * 2 + [EAST])
    assert rover.step(HOME, future).control[0] > 0.5
    foreseen = rover.rollout
    rows = future[np.minimum(np.arange(12), 2)]  # the last is held
    cost = ((foreseen.states - rows) ** 2).sum() + 0.01 * (foreseen.controls**2).sum()
    assert foreseen.cost == pytest.approx(cost, rel=1e-4)
    assert abs(rover.step(HOME, HOME).control[0]) < 0.2
    assert rover.step(HOME, [HOME] * 500 + [EAST]).status is Status.OK
    assert rover.step(HOME, [HOME, [np.nan, 0]]).status is Status.BAD_INPUT


def test_the_single_step_takes_the_first_of_the_rows(toy_bundles):
    one, other = (Controller.load(toy_bundles(Rover)) for _ in range(2))
    np.testing.assert_array_equal(one.step(HOME, [EAST, HOME])[0], other.step(HOME, EAST)[0])


@pytest.mark.parametrize("shape", [(0, 2), (2, 1), (5, 3), (2, 2, 2)])
def test_rows_of_a_wrong_shape_raise(shape, rover):
    with pytest.raises(InputError, match="reference has shape"):
        rover.step(HOME, np.zeros(shape))


def test_a_rollout_looks_up_a_reference_that_depends_on_its_state(toy_bundles):
    controller = Controller.load(toy_bundles(Swerver), lookahead=True, samples=1)
    controller.set_table("lane", [0, 0, 1.5], spacing=0.5)
    controller.step(HOME, EAST)
    x, y = controller.rollout.states.T
    assert np.abs(y[x < 0.5]).max() < 0.05 and y[-1] > 1


def test_a_sample_within_the_limits_beats_any_outside(rover, toy_bundles):
    assert roam(Controller.load(toy_bundles(Rover)), [0, 3.4], 60)[0][-1, 1] > 3.2
    assert 2.5 < roam(rover, [0, 3.4], 60)[0][:, 1].max() <= 3


def test_if_all_break_a_limit_the_least_bad_wins_and_says_so(rover):
    control, status = rover.step([0, 4], [0, 5])
    assert status is Status.LIMIT_BROKEN and rover.rollout.breach > 0
    assert control[1] < 0 and rover.rollout.cost > rover.rollout.costs[0]
    assert rover.step(HOME, EAST).status is Status.OK and rover.rollout.breach == 0


def test_goals_pass_an_obstacle(toy_bundles):
    controller = Controller.load(toy_bundles(Swerver), lookahead=True)
    block(controller, (np.abs(X - 2) < 0.3) & (np.abs(Y) < 1.2), 1e3)
    state = HOME
    sides = []
    for _ in range(80):
        state = roam(controller, EAST, 1, state)[0][-1]
        assert not (np.abs(state - [2, 0]) < [0.28, 1.18]).all()
        sides.append(abs(controller.rollout.goal["side"]))
    assert max(sides) > 0.6
    np.testing.assert_allclose(state, EAST, atol=0.2)


def test_it_never_passes_between_two_safe_samples_into_a_cliff(toy_bundles):
    """Left and right of the strip are equally good, and their mean is on it."""
    sides = set()
    for seed in range(10):
        controller = Controller.load(toy_bundles(Rover), seed=seed, lookahead=1)
        block(controller, np.abs(Y) < 0.05, 1e6)
        for _ in range(5):
            control, status = controller.step(HOME, HOME)
            assert status is Status.OK and abs(control[1]) * controller.dt > 0.049
            sides.add(np.sign(control[1]))
    assert sides == {-1, 1}


def test_a_cost_with_no_gradient_takes_effect(rover):
    assert roam(rover, [1, 0], 5)[1][:, 0].min() > 0.5
    rover.tune({"toll": 100})
    # One dash pays the toll once, and brings the target near enough to go slowly.
    assert (roam(rover, [1, 0], 5)[1][:, 0] > 0.5).sum() <= 1


@pytest.mark.slow
def test_a_cost_edited_after_training_takes_effect(rover, tmp_path):
    class Edited(Rover):
        def cost(self, state, control, reference, parameters):
            return super().cost(state, control, reference, parameters) + 50 * (state[:, 1] - 1) ** 2

    step = Step(Edited(), toy(Rover).settings).requires_grad_(False)
    step.load_state_dict(toy(Rover).state_dict())
    writer.export(step, target.load("jetson"), tmp_path)
    edited = Controller.load(tmp_path, lookahead=True)
    assert edited.backend == "native"  # although the target prefers the GPU
    assert abs(roam(rover, HOME, 30)[0][-1, 1]) < 0.1 and roam(edited, HOME, 30)[0][-1, 1] > 0.7


def test_a_large_table_changes_in_place(rover, caplog):
    cells = np.zeros((500, 500), np.float32)
    rover.set_table("costmap", cells, CORNER, CELL)
    assert roam(rover, [1.5, 0], 30)[0][-1, 0] > 1.3
    cells[X > 1] = 1e3
    rover.reset()
    assert roam(rover, [1.5, 0], 30)[0][:, 0].max() < 1.02 and not caplog.text


@pytest.mark.parametrize("fault", ["NaN table", "infinite table", "diverging", "NaN state"])
def test_a_fault_gives_a_bounded_control_and_does_not_last(fault, rover):
    rover.tune(bounds={"vx": (0.5, 1)})
    roam(rover, EAST, 2)
    state = [1, 1]
    wanted = Status.NO_FINITE_COST
    if fault == "diverging":
        rover.tune({"growth": 1e6})
    elif fault == "NaN state":
        state = [1, np.nan]
        wanted = Status.BAD_INPUT
    else:
        block(rover, X == X, np.nan if fault == "NaN table" else np.inf)
    control, status = rover.step(state, EAST)
    assert (control.tolist(), status, rover.rollout) == ([0.5, 0], wanted, None)
    rover.tune({"growth": 0})
    rover.set_table("costmap", [[0]])
    assert roam(rover, EAST, 3)[1][:, 0].min() > 0.9


def test_samples_that_meet_a_nan_lose_to_the_rest(rover):
    block(rover, X > 1, np.nan)
    assert roam(rover, [1.5, 0], 30)[0][:, 0].max() < 1.02
    assert np.isinf(rover.rollout.costs).any()


@pytest.mark.parametrize("backend", sorted(set(NAMES) - {"native"}))
def test_a_named_backend_without_it_raises(backend, toy_bundles):
    with pytest.raises(BackendError, match=f"{backend} backend has no lookahead"):
        Controller.load(toy_bundles(Rover), backend, lookahead=True)


@pytest.mark.parametrize(
    ("change", "single", "ahead"),
    [
        ({"parameters": {"effort": 0.3}}, "cannot see this change: effort = 0.3", ""),
        ({"bounds": {"vx": (-1, 1)}}, "cannot see this change: vx from -1 to 1", ""),
        ({"parameters": {"effort": 0.0105}}, "", ""),
        ({"temperature": 2.0}, "", "has no effect"),
    ],
)
def test_tune_warns_once_and_names_the_cure(change, single, ahead, toy_bundles, caplog):
    for lookahead, wanted in ((False, single), (True, ahead)):
        controller = Controller.load(toy_bundles(Rover), lookahead=lookahead)
        caplog.clear()
        controller.tune(**change)
        controller.tune(**change)
        assert len(caplog.records) == bool(wanted) and wanted in caplog.text
        assert ("lookahead=True" in caplog.text) == bool(wanted and not lookahead)


def test_tune_is_silent_on_what_the_network_learnt(controller, caplog):
    controller.tune({"friction": 0.6})
    assert not caplog.text
    controller.tune({"friction": 0.3})
    assert "training range" in caplog.text and "lookahead=True" in caplog.text


def test_a_closed_controller_says_so(rover):
    rover.close()
    for use in (lambda: rover.step(HOME), lambda: rover.set_table("costmap", [[0]]), rover.reset):
        with pytest.raises(BackendError, match="closed"):
            use()
