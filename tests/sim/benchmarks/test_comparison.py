"""The baselines, and the pages in a real browser."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import ROOT, circle, need, report, shipped, write_track

from runtime import Controller
from runtime.bundle import Bundle, checksum, digest
from sim.benchmarks.comparison import latency, policies, quality, trial, trial_cache
from sim.benchmarks.comparison.baselines import mppi_source, mppi_tuning
from sim.benchmarks.comparison.baselines.mppi import Mppi, Tuning
from sim.benchmarks.comparison.presentation import findings
from sim.benchmarks.comparison.systems.catalogue import METHODS, SYSTEMS
from sim.benchmarks.comparison.trial import MppiSetup


@pytest.fixture
def source(tmp_path):
    def generate(system):
        (tmp_path / "mppi.c").write_text(mppi_source.generate(shipped(system)))
        return tmp_path / "mppi.c"

    return generate


def test_compiled_mppi_equals_its_definition_and_shifts_its_plan(car_bundle, source):
    bundle = Bundle(car_bundle)
    step = shipped("vehicle")
    mppi = Mppi(bundle, source("vehicle"), Tuning(128, 6, 5.0, (0.05, 0.1), 0.5), 0, 0.05)
    controller = Controller(bundle, mppi, 0, 128)
    arrays = mppi._arrays
    state = [0, 0.1, 0, 4, 0, 0, 0]
    reference = [0.1] * 12 + [4.5] * 4 + [1] * 6
    plan = torch.zeros(6, 2)
    for _ in range(2):
        control = controller.step(state, reference).control
        inputs = torch.tensor(mppi.inputs).repeat(128, 1)
        costs = 0
        offsets = []
        for index, window in enumerate(arrays["windows"]):
            drawn = torch.tensor(arrays["noise"][:, window : window + 64].T * arrays["deviation"])
            drawn = torch.cat([drawn, -drawn])
            offsets.append(0.5 * offsets[-1] + 0.75**0.5 * drawn if index else drawn)
            result = step.advance(inputs, plan[index] + offsets[-1])
            inputs[:, :7] = result[:, :7]
            costs = costs + result[:, 7]
        plan = plan + torch.softmax(-costs / 5, 0) @ torch.stack(offsets)
        np.testing.assert_allclose(arrays["plan"], plan, atol=1e-4)
        assert np.array_equal(control, arrays["plan"][0]) and abs(control[1]) > 0.01
        plan = torch.cat([plan[1:], torch.zeros(1, 2)])


@pytest.mark.slow
def test_tuned_mppi_is_a_strong_baseline(system, bundles, source, tmp_path):
    tuning = mppi_tuning.load()[system]["mppi"]
    assert tuning.samples == {"traffic": 128}.get(system, 16_384)
    write_track(tmp_path, circle(12))
    if system == "quadruped":
        pytest.importorskip("mujoco")
    mppi = MppiSetup(source(system), tuning)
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
    monkeypatch.setattr(mppi_tuning, "MAX_ROUNDS", 1)
    monkeypatch.setattr(
        mppi_tuning,
        "run_all",
        lambda function, jobs, _: [function(replace(j, episodes=1)) for j in jobs],
    )
    poor = Tuning(128, 40, 1.0, (0.05,))
    path = source("traffic")
    better = mppi_tuning.search("traffic", bundles("traffic"), path, poor)
    old, new = (
        trial.run(
            trial.Trial("traffic", "paper", bundles("traffic"), 0, 1, mppi=MppiSetup(path, t))
        )
        for t in (poor, better)
    )
    assert new[0]["cost"] < 0.98 * old[0]["cost"]


def test_every_shift_is_outside_the_training_range(system):
    variables = {entry.name: entry for entry in shipped(system).problem.parameters}
    shifts = [case for name, case in SYSTEMS[system].cases.items() if name != "paper"]
    assert sum(not case.added_later for case in shifts) >= 2
    for name, value in [pair for case in shifts for pair in case.parameters.items()]:
        low, high = variables[name].trained or [variables[name].default] * 2
        assert not low <= value <= high


def test_the_shipped_dpc_had_the_same_budget(system):
    ours = shipped(system).settings
    dpc = shipped(f"{system}-dpc").settings
    assert replace(ours, method="dpc") == dpc


def test_an_interrupted_comparison_resumes(bundles, tmp_path, monkeypatch):
    jobs = [trial.Trial("traffic", "paper", bundles("traffic"), seed, 1) for seed in range(3)]
    real = trial.run
    ran = []

    def counted(job):
        ran.append(job.seed)
        if ran == [0, 1]:
            raise KeyboardInterrupt
        return real(job)

    monkeypatch.setattr(trial, "run", counted)
    monkeypatch.setattr(trial_cache, "run_all", lambda function, jobs, _: [*map(function, jobs)])
    with pytest.raises(KeyboardInterrupt):
        trial_cache.run(jobs, tmp_path)
    np.testing.assert_equal(trial_cache.run(jobs, tmp_path), [real(job) for job in jobs])
    assert ran == [0, 1, 1, 2]
    next(tmp_path.glob("paper-2-*")).write_text('[{"cost": 1')
    trial_cache.run(jobs, tmp_path)
    assert ran == [0, 1, 1, 2, 2]


def test_a_kept_trial_depends_on_what_it_runs(bundles, tmp_path):
    folder = shutil.copytree(bundles("traffic"), tmp_path / "b")
    source = tmp_path / "mppi.c"
    source.write_text("one")
    tuning = Tuning(128, 4, 1.0, (0.1,))
    plain = trial.Trial("traffic", "paper", folder, 0, 1)
    ahead = replace(plain, lookahead=True)
    mppi = replace(plain, mppi=MppiSetup(source, tuning))
    changes = {"case": "hub", "seed": 1, "episodes": 2, "samples": 1, "track": source}
    jobs = [plain, ahead, mppi, replace(plain, mppi=MppiSetup(source, replace(tuning, horizon=5)))]
    jobs += [replace(plain, **{name: value}) for name, value in changes.items()]
    keys = {job: trial_cache.key(job) for job in jobs}
    assert len(set(keys.values())) == len(jobs)
    assert trial_cache.key(replace(plain, bundle=bundles("traffic"))) == keys[plain]

    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "controller.c").write_bytes(b"another lookahead")
    manifest["files"]["controller.c"] = digest(b"another lookahead")
    manifest["lookahead"]["steps"] += 1
    (folder / "manifest.json").write_text(json.dumps({**manifest, "checksum": checksum(manifest)}))
    assert trial_cache.key(mppi) == keys[mppi] and trial_cache.key(ahead) != keys[ahead]
    source.write_text("two")
    assert trial_cache.key(mppi) != keys[mppi]


def test_a_kept_trial_depends_on_whole_folders_of_code(system):
    files = set(trial_cache.source_files(system))
    comparison = ROOT / "sim/benchmarks/comparison"
    for folder in (ROOT / "runtime", ROOT / "sim" / system, comparison / "systems"):
        inside = set(folder.rglob("*.py"))
        assert inside and inside <= files
    assert comparison / "trial.py" in files
    assert comparison / "presentation/findings.py" not in files


def test_every_method_meets_every_seed_of_the_shipped_policies(tmp_path, monkeypatch):
    monkeypatch.setattr(policies.command_line, "cached_bundle", str)
    monkeypatch.setattr(trial_cache, "run", lambda jobs, _: jobs)
    bundles = policies.shipped("quadruped", 3)
    tunings = mppi_tuning.load()["quadruped"]
    jobs = quality.run("quadruped", bundles, tmp_path, tunings, False, None, tmp_path)["leg"]
    assert jobs.keys() == METHODS.keys()
    for method, seeds in jobs.items():
        assert [job.seed for job in seeds] == [0, 1, 2]
        assert {job.lookahead for job in seeds} == {method == "lookahead"}
        assert {job.bundle.endswith("-dpc") for job in seeds} == {method == "dpc"}


def verdict_of(costs, power=1, failing=None):
    """For made-up runs: lookahead's cost in each case, and a time that is its work to a power."""

    def episodes(case, method):
        cost = {"lookahead": costs[case], "mppi": 2.0}.get(method, 1.0)
        return [[{"cost": cost, "outcome": "failure" if (case, method) == failing else "success"}]]

    cases = quality.summarise({c: {m: episodes(c, m) for m in METHODS} for c in costs})
    sizes = {"lookahead": (16, 10), "a": (32, 10), "b": (80, 10), "c": (160, 10), "d": (16, 100)}
    medians = {name: 50 * (count * steps / 160) ** power for name, (count, steps) in sizes.items()}
    medians |= {"step-mppi": 5, "mppi": 4000}
    times = {name: {"p50_us": time, "p99_us": 2 * time} for name, time in medians.items()}
    timed = {"lookahead": latency.lookahead_ratios(sizes, times)}
    return " ".join(findings.sentences("traffic", {"cases": cases, "latency": timed}))


def test_the_verdict_follows_the_measurements():
    good = verdict_of({"paper": 1.01, "hub": 0.7})
    assert "less in 1 (The hub's capacity cut to 60%, -30.0%), and the same within 3% in 1" in good
    assert "less in 2 (The hub's capacity cut to 60%, -65.0%; No shift, -49.5%)" in good
    assert "10.0 times as long as the single step, and is 80.0 times faster" in good
    assert "p99 is 2.0 times" in good and "is linear" in good and "more in" not in good

    bad = verdict_of({"paper": 1.2, "hub": 0.1}, 2, ("hub", "lookahead"))
    assert "more in 1 (No shift, +20.0%)" in bad and "is not linear" in bad
    assert "lookahead fails 1" in bad and "-90.0%" not in bad


def shown(path):
    """The page's text, having checked it at a laptop's and a phone's width."""
    need("chromium")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        requests = []
        errors = []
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


@pytest.mark.slow
def test_the_comparisons_page(tmp_path):
    found = report("sim.compare", "traffic", "--quick", "--out", tmp_path, "--runs", tmp_path)
    assert json.loads((tmp_path / "results.json").read_text()) == found
    cases = found["systems"]["traffic"]["cases"]
    assert cases.keys() == SYSTEMS["traffic"].cases.keys()
    assert abs(cases["paper"]["step-mppi"]["against_dpc"]) < 0.03
    assert cases["paper"].keys() == {*METHODS, "open"}
    assert cases["hub"]["lookahead"]["cost"] != cases["hub"]["step-mppi"]["cost"]
    timed = found["systems"]["traffic"]["latency"]
    assert set(timed["left_out"].values()) == {"not with --quick or --no-peers"}
    assert all(p["ratio"] > 3 for p in timed["lookahead"]["scaling"] if p["work"] == 10)
    text = shown(tmp_path / "index.html")
    assert f"{cases['heavy']['mppi']['vehicle_hours']['mean']:,.0f}" in text and "17,514" in text
    assert all(sentence in text for sentence in found["systems"]["traffic"]["verdict"])
    assert "not in their paper" in text and "cost-to-go" not in text.lower()


@pytest.mark.slow
def test_a_laps_page_keeps_the_tracks_name_as_text(car_bundle, tmp_path):
    write_track(tmp_path, circle())
    name = "<img src=x onerror=alert(1)> $\\bad{ & co.csv"
    track = (tmp_path / "track.csv").rename(tmp_path / name)
    found = report("sim.vehicle", car_bundle, "--track", track, "--out", tmp_path)
    text = shown(tmp_path / "index.html")
    assert name in text and f"{found['lap_time_s']:.2f} s" in text
