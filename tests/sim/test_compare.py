"""The baselines, and the pages in a real browser."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import circle, need, report, shipped, write_track

from runtime import Controller
from runtime.bundle import Bundle
from sim.compare import mppi_source, search, trial
from sim.compare.mppi import Mppi, Tuning
from sim.compare.systems import SYSTEMS


@pytest.fixture
def source(tmp_path):
    def generate(system):
        (tmp_path / "mppi.c").write_text(mppi_source.generate(shipped(system)))
        return tmp_path / "mppi.c"

    return generate


def test_compiled_mppi_equals_its_definition_and_shifts_its_plan(car_bundle, source):
    bundle, step = Bundle(car_bundle), shipped("vehicle")
    mppi = Mppi(bundle, source("vehicle"), Tuning(128, 6, 5.0, (0.05, 0.1), 0.5), 0, 0.05)
    controller, arrays = Controller(bundle, mppi, 0, 128), mppi._arrays
    state, reference = [0, 0.1, 0, 4, 0, 0, 0], [0.1] * 12 + [4.5] * 4 + [1] * 6
    plan = torch.zeros(6, 2)
    for _ in range(2):
        control = controller.step(state, reference).control
        inputs, costs, offsets = torch.tensor(mppi.inputs).repeat(128, 1), 0, []
        for index, window in enumerate(arrays["windows"]):
            drawn = torch.tensor(arrays["noise"][:, window : window + 64].T * arrays["deviation"])
            drawn = torch.cat([drawn, -drawn])
            offsets.append(0.5 * offsets[-1] + 0.75**0.5 * drawn if index else drawn)
            result = step.advance(inputs, plan[index] + offsets[-1])
            inputs[:, :7], costs = result[:, :7], costs + result[:, 7]
        plan = plan + torch.softmax(-costs / 5, 0) @ torch.stack(offsets)
        np.testing.assert_allclose(arrays["plan"], plan, atol=1e-4)
        assert np.array_equal(control, arrays["plan"][0]) and abs(control[1]) > 0.01
        plan = torch.cat([plan[1:], torch.zeros(1, 2)])


def test_tuned_mppi_is_a_strong_baseline(system, bundles, source, tmp_path):
    tuning = search.load()[system]["mppi"]
    assert tuning.samples == {"traffic": 128}.get(system, 16_384)
    write_track(tmp_path, circle(12))
    if system == "quadruped":
        pytest.importorskip("mujoco")
    mppi = source(system), tuning
    (found,) = trial.run(
        trial.Trial(system, "paper", bundles(system), 3, 1, mppi=mppi, track=tmp_path / "track.csv")
    )
    name, limit = {
        "vehicle": ("error_p95_cm", 10),
        "quadruped": ("velocity_error", 0.1),
        "traffic": ("vehicle_hours", 12_450),
    }[system]
    assert found["outcome"] == "success" and found[name] < limit


def test_the_search_improves_a_poor_tuning(bundles, source, monkeypatch):
    monkeypatch.setattr(search, "MAX_ROUNDS", 1)
    monkeypatch.setattr(
        search,
        "run_all",
        lambda function, jobs, _: [function(replace(j, episodes=1)) for j in jobs],
    )
    poor, path = Tuning(128, 40, 1.0, (0.05,)), source("traffic")
    better = search.search("traffic", bundles("traffic"), path, poor)
    old, new = (
        trial.run(trial.Trial("traffic", "paper", bundles("traffic"), 0, 1, mppi=(path, t)))
        for t in (poor, better)
    )
    assert new[0]["cost"] < 0.98 * old[0]["cost"]


def test_every_shift_is_outside_the_training_range(system):
    variables = {entry.name: entry for entry in shipped(system).problem.parameters}
    shifts = [case for name, case in SYSTEMS[system].cases.items() if name != "paper"]
    assert sum(not case.late for case in shifts) >= 2
    for name, value in [pair for case in shifts for pair in case.parameters.items()]:
        low, high = variables[name].trained or [variables[name].default] * 2
        assert not low <= value <= high


def test_the_shipped_dpc_had_the_same_budget(system):
    ours, dpc = shipped(system).settings, shipped(f"{system}-dpc").settings
    assert replace(ours, method="dpc") == dpc


def shown(path):
    """The page's text, having checked it at a laptop's and a phone's width."""
    need("chromium")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", errors.append)
        page.goto(path.as_uri())
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            sizes = page.evaluate("[...document.images].map(i => [i.naturalWidth, i.width])")
            assert len(sizes) >= 2 and (np.array(sizes) > 300).all()
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert not errors
        return page.inner_text("body")


def test_the_comparisons_page(tmp_path):
    found = report("sim.compare", "traffic", "--quick", "--out", tmp_path)
    assert json.loads((tmp_path / "results.json").read_text()) == found
    cases = found["systems"]["traffic"]["cases"]
    assert cases.keys() == SYSTEMS["traffic"].cases.keys()
    assert abs(cases["paper"]["step-mppi"]["against_dpc"]) < 0.03
    assert set(found["systems"]["traffic"]["latency"]["left_out"].values()) == {"not in quick mode"}
    text = shown(tmp_path / "index.html")
    assert f"{cases['heavy']['mppi']['vehicle_hours']['mean']:,.0f}" in text and "17,514" in text


def test_a_laps_page_keeps_the_tracks_name_as_text(car_bundle, tmp_path):
    write_track(tmp_path, circle())
    name = "<img src=x onerror=alert(1)> $\\bad{ & co.csv"
    track = (tmp_path / "track.csv").rename(tmp_path / name)
    found = report("sim.vehicle", car_bundle, "--track", track, "--out", tmp_path)
    text = shown(tmp_path / "index.html")
    assert name in text and f"{found['lap_time_s']:.2f} s" in text
