"""The one loop that joins a controller to a plant."""

import numpy as np
from support import succeed

from train.evaluation import closed_loop
from train.evaluation.closed_loop import Action, Observation, Transition


class Integrator:
    """x' = x + u. Its sensor reads 10 too high, and it ends the episode when x reaches 3."""

    parameters = np.array([7.0])

    def __init__(self, start):
        self.start = start

    def reset(self):
        self.state = np.array([self.start], float)
        return self.state

    def observe(self):
        return Observation(self.state + 10, None)

    def step(self, control):
        self.state = self.state + control
        return Transition(self.state, np.zeros(0), self.state[0] ** 2, self.state[0] >= 3)


class Listener:
    """Pushes by 1, notes what it is shown, and reports a failure at its first step."""

    def reset(self):
        self.measurements = []

    def act(self, observation):
        self.measurements.append(observation.measurement[0])
        return Action(np.ones(1), failed=len(self.measurements) == 1)


def test_the_controller_sees_measurements_and_the_record_holds_the_truth():
    controller = Listener()
    record = closed_loop.run(controller, Integrator(0), 2)
    assert controller.measurements == [10, 11]
    assert record.states[:, 0].tolist() == [0, 1, 2]
    assert record.costs.tolist() == [1, 4]


def test_an_episode_that_ends_early_stays_in_its_last_state():
    controller = Listener()
    records = [closed_loop.run(controller, Integrator(start), 3) for start in (0, 2)]
    episodes = closed_loop.stack(records)
    assert controller.measurements == [12]
    assert episodes.states[:, :, 0].T.tolist() == [[0, 1, 2, 3], [2, 3, 3, 3]]
    assert episodes.references.shape == (3, 2, 0)
    assert episodes.parameters.tolist() == [[7], [7]]
    assert episodes.failed_steps == 2


def test_a_bundle_can_be_evaluated_without_torch():
    succeed("-c", "import sys; sys.modules['torch'] = None; import sim.evaluation")
