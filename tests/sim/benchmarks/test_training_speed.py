"""The training benchmark, on a small problem and with few repeats."""

import pytest

from sim.benchmarks import training_speed


@pytest.mark.slow
def test_it_reports_an_updates_time_its_share_of_sgemm_and_the_memory(monkeypatch):
    pendulum = training_speed.QUADROTOR.with_name("pendulum.py")
    monkeypatch.setattr(training_speed, "QUADROTOR", pendulum)
    monkeypatch.setattr(training_speed, "UPDATES", 3)
    monkeypatch.setattr(training_speed, "VARIANT_SECONDS", 0.1)
    monkeypatch.setattr(training_speed, "VARIANT_ROUNDS", 1)

    report = training_speed.measure("pendulum")

    for phase in ("warm-up", "layer"):
        assert report[f"{phase} update, ms"] > 0
        assert 0 < report[f"{phase} share of sgemm"] < 1
    assert 50 < report["peak memory, MB"] <= report["with 8 times the batch, MB"] < 50_000
    assert report[training_speed.BASELINE] == 1
    assert report["eager, autograd"] > 2
    assert report["eager, closed form"] > 2
