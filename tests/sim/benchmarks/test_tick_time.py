"""The time of a free tick, as a ratio to the controller's step in the same run."""

import pytest

from runtime.bundle import Bundle
from sim.benchmarks import tick_time

MAX_FREE_RATIO = 26  # about twice what is measured


@pytest.mark.slow
def test_a_free_tick_stays_cheap(car_bundle):
    assert 1 < tick_time.measure_free_tick(Bundle(car_bundle))["free_ratio"] < MAX_FREE_RATIO
