"""The driver with a detector that blinks, an unsteady opponent, and a start behind a box."""

import math
from itertools import pairwise

import numpy as np
import pytest
from support import circle, write_track

from runtime import Status
from runtime.vehicle import Car, Driver
from runtime.vehicle.driver.planning.obstacle_memory import MEMORY, ObstacleMemory
from runtime.vehicle.driver.planning.obstacles import NONE, parse
from sim.vehicle.lap import NOISE, STOP
from sim.vehicle.plant import SingleTrack
from sim.vehicle.scene import Blinking, Body, LineChange, Opponent, Scene, Weave

RADIUS = 20.0
PERIOD = 0.02


def make_driver(controller, folder, room=1.1, speed=7):
    rows = np.column_stack([circle(RADIUS), np.full((200, 2), room)])
    track = write_track(folder, rows, "x_m,y_m,w_tr_right_m,w_tr_left_m", speed=speed)
    return Driver(controller, track, PERIOD, delay=4 * PERIOD)


def box(progress):
    angle = progress / RADIUS
    return Body(RADIUS * math.cos(angle), RADIUS * math.sin(angle), angle, 0.4, 0.4)


def progress(point):
    return RADIUS * math.atan2(point[1], point[0])


def run(driver, scene, seconds):
    """Drive with noise and delay. Return the plant's states and the statuses."""
    random = np.random.default_rng(0)
    plant = SingleTrack(Car(), [RADIUS, 0, math.pi / 2], False)
    commands = [STOP] * 4
    states = [list(plant.state)]
    for tick in range(round(seconds / PERIOD)):
        measured = plant.state[:4] + NOISE * random.normal(size=4)
        discs = scene.visible_discs(*plant.state[:2], tick * PERIOD)
        commands.append(driver.step(*measured, obstacles=discs))
        for _ in range(2):
            plant.step(commands[tick])
            states.append(list(plant.state))
    return np.array(states), [command.status for command in commands[4:]]


def test_a_missing_obstacle_is_kept_beside_its_neighbour_and_then_forgotten():
    memory = ObstacleMemory()
    memory.update(parse([(0, 0, 0.3), (0, 0.2, 0.3)]), 0.0)
    memory.update(parse([(0, 0.21, 0.3)]), 0.5)
    assert [obstacle.place for obstacle in memory.obstacles] == [0.21j, 0]
    memory.update(NONE, MEMORY + 0.1)
    assert [obstacle.place for obstacle in memory.obstacles] == [0.21j]


def test_a_moving_obstacle_that_is_found_again_leaves_no_ghost():
    memory = ObstacleMemory()
    memory.update(parse([(0, 0, 0.3, 4, 0)]), 0.0)
    memory.update(NONE, 0.3)
    memory.update(parse([(2.3, 0.4, 0.3, 3.8, 1)]), 0.6)
    assert len(memory.obstacles) == 1


@pytest.mark.parametrize(("speed", "moves"), [(0.0, False), (0.4, True)])
def test_noise_in_the_velocity_is_told_from_slow_motion(speed, moves):
    random = np.random.default_rng(0)
    memory = ObstacleMemory()
    velocities = []
    for now in np.arange(0, 3, PERIOD):
        velocity = (speed, 0) + 0.1 * random.normal(size=2)
        memory.update(parse([(speed * now, 0, 0.3, *velocity)]), now)
        velocities.append(memory.obstacles[0].velocity)
    assert {velocity != 0 for velocity in velocities[50:]} == {moves}


@pytest.mark.slow
def test_a_box_that_blinks_is_given_its_usual_room(controller, tmp_path):
    scene = Scene([box(18)], blinking=Blinking(empty_share=0.5, seed=3))
    states, _ = run(make_driver(controller, tmp_path), scene, 4)
    assert progress(states[-1]) > 19
    assert scene.clearances(Car(), states).min() > 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("room", "offset"),
    [
        (1.1, Weave(0.5, 2.5)),
        (0.7, Weave(0.5, 4.0, 1.0)),
        (1.3, Weave(0.8, 6.0, 0.5)),
        (1.3, Weave(0.8, 6.0, 0.5 + math.pi)),
        (1.1, LineChange(1.8, -0.5)),
        (1.3, LineChange(1.4, 0.7, 1.0)),
        (1.3, LineChange(1.4, -0.7, 1.0)),
    ],
)
def test_an_unsteady_opponent_is_not_touched(room, offset, controller, tmp_path):
    driver = make_driver(controller, tmp_path, room)
    scene = Scene(opponent=Opponent(driver.view.line, Car(), 0.5, 6.0, offset))
    states, statuses = run(driver, scene, 5)
    assert sum(before is not after for before, after in pairwise(statuses)) <= 2
    assert scene.clearances(Car(), states).min() > 0.05
    assert progress(states[-1]) > progress(scene.opponent.at(5)) - 6


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "gets_by"), [(0.2, False), (0.55, True), (0.8, True)])
def test_close_behind_a_box_it_gets_by_or_is_blocked(gap, gets_by, controller, tmp_path):
    place = Car().length / 2 + gap + 0.2
    scene = Scene([box(place)])
    states, statuses = run(make_driver(controller, tmp_path), scene, 4)
    assert scene.clearances(Car(), states).min() > 0.03
    assert (progress(states[-1]) > place + 2) == gets_by
    assert set(statuses[-50:]) == {Status.OK if gets_by else Status.BLOCKED}


class NoisyScene(Scene):
    """Its detector gives the velocities with 0.1 m/s of noise."""

    def visible_discs(self, x, y, now):
        random = np.random.default_rng(round(now / PERIOD))
        discs = super().visible_discs(x, y, now)
        return [(*disc[:3], *(disc[3:] + 0.1 * random.normal(size=2))) for disc in discs]


@pytest.mark.slow
def test_it_pulls_out_slowly_round_a_box_with_a_noisy_velocity(controller, tmp_path):
    place = Car().length / 2 + 0.9
    scene = NoisyScene([box(place)])
    states, _ = run(make_driver(controller, tmp_path), scene, 4)
    assert progress(states[-1]) > place + 2
    assert max(state[3] for state in states if progress(state) < place - 0.2) < 1
    assert scene.clearances(Car(), states).min() > 0.1
