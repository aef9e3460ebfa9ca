"""From a drive to a car file."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d
from support import ROOT, circle, drive, refusal, report, write_track

from runtime import InputError
from runtime.vehicle import Car
from sim.benchmarks import calibration_accuracy
from sim.benchmarks.calibration_accuracy import random_car, simulate_manual_drive
from sim.calibrate import car_file_writer, logs
from sim.calibrate.calibration import calibrate, outside_training
from sim.calibrate.recording import Signal
from sim.calibrate.windows import cut_windows
from sim.vehicle.gym import Gym

HEADER = "time,x,y,yaw,speed,command_speed,command_steering"


def assert_found(car, real):
    assert car.delay + car.steering_lag == pytest.approx(real.delay + real.steering_lag, abs=0.015)
    assert car.steering_gain == pytest.approx(real.steering_gain, rel=0.05)
    assert car.steering_trim == pytest.approx(real.steering_trim, abs=0.01)
    assert car.speed_scale == pytest.approx(real.speed_scale, rel=0.02)


def save(found, path):
    columns = found.pose.time, found.pose.values, found.speed.values, found.command.values
    np.savetxt(path, np.column_stack(columns), "%.5f", ",", header=HEADER, comments="")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("seed", [100, 101])
def test_a_random_car_is_found_and_races(seed, car_bundle):
    found = calibration_accuracy.evaluate_car((car_bundle, seed))
    assert found["late_ms"] < 15 and found["gain_percent"] < 5 and found["trim_rad"] < 0.01
    assert len(found["outside"]) <= 1 and found["verdict"] == "good" and found["fitted_cm"] < 12


@pytest.mark.slow
def test_our_own_drive_log_gives_the_car(controller, tmp_path):
    real = Car(delay=0.04, steering_lag=0.06, steering_gain=1.15, steering_trim=0.02)
    points = circle(6) * (1 + 0.12 * np.sin(np.linspace(0, 10 * np.pi, 200, False)))[:, None]
    track = write_track(tmp_path, points)
    log = tmp_path / "lap.drive"
    conditions = {"noise": 1.0, "delay": 0.04, "full_state": False, "laps": 5}
    drive(controller, track, replace(real, max_speed=4), log=log, **conditions)
    found = calibrate(controller.model, Car(), logs.read([log]))
    car = found.car
    gain = found.estimates["steering_gain"]
    assert car.delay + car.steering_lag == pytest.approx(0.1, abs=0.015)
    # At one speed, a low gain looks much like understeer.
    assert gain.low < real.steering_gain < gain.high and gain.high - gain.low > 0.1


@pytest.mark.slow
def test_gaps_jumps_and_other_hands_are_left_out(controller):
    real = replace(random_car(3), steering_gain=-1.1, speed_scale=-1.0)
    found = simulate_manual_drive(real, 3, 80)
    time = found.pose.time
    pose = found.pose.values
    command = found.command.values
    pose[time > 20, 0] += 1.5
    command[(time > 50) & (time < 60)] = 7.0, 0.2
    kept = (time < 30) | (time > 33)
    fitted = calibrate(
        controller.model, Car(), [found._replace(pose=Signal(time[kept], pose[kept]))]
    )
    assert_found(fitted.car, real)
    assert all(why in " ".join(fitted.notes) for why in ("gaps", "jumps", "did not obey"))


@pytest.mark.slow
def test_a_gentle_drive_keeps_the_friction_and_needs_no_speed(controller):
    real = replace(random_car(4), speed_scale=1)
    start = Car(friction=0.6, tyre_saturation=1)
    found = calibrate(
        controller.model, start, [simulate_manual_drive(real, 4, weave=0.4)._replace(speed=None)]
    )
    assert_found(found.car, real)
    assert found.car.friction == 0.6 and not found.estimates["friction"].identified


def test_a_straight_line_shows_nothing_of_the_steering(controller):
    real = replace(random_car(5), steering_trim=0)
    found = calibrate(controller.model, Car(), [simulate_manual_drive(real, 5, weave=0)])
    assert "slalom" in " ".join(found.warnings)
    assert (found.car.steering_gain, found.car.delay, found.car.front_stiffness) == (1, 0, 4.718)


def with_wrong_column(found, kind, real):
    """Return the drive with one signal replaced by something that is easily taken for it."""
    time = found.command.time
    command = found.command.values.copy()
    speed = np.interp(time, found.speed.time, found.speed.values[:, 0])
    yaw = np.interp(time, found.pose.time, found.pose.values[:, 2])
    acceleration = np.gradient(uniform_filter1d(speed, 9), time)
    if kind.startswith("measured angle"):
        delay = real.delay - (0.04 if "late poses" in kind else 0)
        for step in range(1, len(time)):
            target = np.interp(time[step] - delay, time, found.command.values[:, 1])
            share = 1 - np.exp((time[step - 1] - time[step]) / real.steering_lag)
            command[step, 1] = command[step - 1, 1] + share * (target - command[step - 1, 1])
    elif kind == "angle from the yaw rate":
        yaw_rate = np.gradient(uniform_filter1d(yaw, 5), time)
        command[:, 1] = np.arctan(0.32 * yaw_rate / speed.clip(min=0.5)).clip(-0.5, 0.5)
    elif kind == "steering from -1 to 1":
        command[:, 1] /= 0.3
    elif kind == "stuck steering command":
        command[:, 1] = 0.1
    elif kind == "measured speed as the command":
        command[:, 0] = speed
    elif kind == "throttle":
        command[:, 0] = 0.1 + command[:, 0] / 20
    else:
        column = {"acceleration": acceleration, "command as the speed": command[:, 0]}[kind]
        return found._replace(speed=Signal(time, column[:, None]))
    return found._replace(command=Signal(time, command))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "flag"),
    [
        ("measured angle", "--command-steering"),
        ("measured angle, with late poses", "--command-steering"),
        ("angle from the yaw rate", "--command-steering"),
        ("steering from -1 to 1", "--command-steering"),
        ("stuck steering command", "--command-steering"),
        ("measured speed as the command", "--command-speed"),
        ("throttle", "--command-speed"),
        ("acceleration", "--speed"),
        ("command as the speed", "--speed"),
    ],
)
def test_a_wrong_column_is_never_good(controller, kind, flag):
    real = random_car(8)
    wrong = with_wrong_column(simulate_manual_drive(real, 8, 40), kind, real)
    found = calibrate(controller.model, Car(), [wrong._replace(sources="Taken: these")])
    warnings = " ".join(found.warnings)
    assert found.verdict != "good" and flag in warnings and "Taken: these" in warnings
    if kind == "acceleration":
        assert {"friction", "tyre_saturation"} <= set(found.unknown)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["measured angle", "acceleration"])
def test_a_wrong_column_of_a_real_log_is_never_good(data, controller, kind):
    start = Car.load(ROOT / "examples/cars/f1tenth.toml")
    (found,) = logs.read([data / "logs/frictionmaps/DS3"])
    wrong = with_wrong_column(found, kind, start)
    assert calibrate(controller.model, start, [wrong]).verdict == "poor"


@pytest.mark.slow
def test_a_real_bag_with_one_speed_command_is_good_without_a_speed_loop(data, controller):
    pytest.importorskip("rosbags")
    start = Car(mass=1.58, front_length=0.081, rear_length=0.093, inertia=0.012, height=0.04)
    found = calibrate(controller.model, start, logs.read([data / "logs/dart"]), True)
    assert found.verdict == "good"
    assert {"speed_gain_up", "speed_gain_down"} <= set(found.unknown)


def hold(monkeypatch, **fixed):
    """Make the simulated person keep a command at one value."""
    person = calibration_accuracy._ManualDriver
    command = person.command
    monkeypatch.setattr(person, "command", lambda *given: command(*given)._replace(**fixed))


@pytest.mark.slow
def test_one_steering_angle_at_many_speeds_leaves_the_steering_unknown(
    car_bundle, monkeypatch, tmp_path
):
    hold(monkeypatch, steering_angle=0.08)
    log = save(simulate_manual_drive(random_car(9), 9), tmp_path / "log.csv")
    out = tmp_path / "car.toml"
    said = report("sim.calibrate", log, "--bundle", car_bundle, "--out", out, "--report", tmp_path)
    lines = {line.split()[0]: line for line in out.read_text().splitlines()}
    for name in ("delay", "steering_lag", "steering_gain", "steering_trim", "front_stiffness"):
        assert said["values"][name]["unknown"] and not said["values"][name]["fitted"]
        assert getattr(Car.load(out), name) == getattr(Car(), name)
        assert "# unknown" in lines[name]
    assert said["values"]["steering_gain"]["high"] == 3
    assert "Unknown, since" in (tmp_path / "index.html").read_text()


@pytest.mark.slow
def test_one_gentle_speed_leaves_the_speed_loop_and_the_grip_unknown(controller, monkeypatch):
    hold(monkeypatch, speed=1.5)
    real = random_car(10)
    found = calibrate(controller.model, Car(), [simulate_manual_drive(real, 10)])
    assert found.verdict == "good"
    assert found.car.steering_trim == pytest.approx(real.steering_trim, abs=0.01)
    for name in ("speed_gain_up", "speed_gain_down", "friction", "tyre_saturation"):
        assert name in found.unknown and getattr(found.car, name) == getattr(Car(), name)


def test_too_little_driving_names_the_columns(controller, tmp_path):
    drives = logs.read([save(simulate_manual_drive(Car(), 0, 3), tmp_path / "log.csv")])
    with pytest.raises(InputError, match=r"x,y,yaw as the pose.*--command-steering"):
        calibrate(controller.model, Car(), drives)


def test_a_clean_log_has_no_notes_on_its_windows():
    notes = []
    cut_windows([simulate_manual_drive(Car(), 0, 20)], notes)
    assert not any(" 0 s" in note or "yaw" in note for note in notes)


def test_swapped_axes_are_named():
    found = simulate_manual_drive(Car(), 0, 20)
    found.pose.values[:, :2] = found.pose.values[:, [1, 0]]
    notes = []
    try:
        cut_windows([found], notes)
    except InputError as error:
        notes = [str(error)]
    assert "x and y swapped" in " ".join(notes)


@pytest.mark.slow
def test_a_fit_that_is_poor_for_want_of_steering_says_so(car_bundle, monkeypatch, tmp_path):
    hold(monkeypatch, steering_angle=0.1)
    real = Car(steering_gain=1.5, speed_gain_up=2, speed_gain_down=2, speed_scale=1.2)
    log = save(simulate_manual_drive(real, 9, 30), tmp_path / "log.csv")
    out = tmp_path / "car.toml"
    said = report("sim.calibrate", log, "--bundle", car_bundle, "--out", out, "--report", tmp_path)
    page = (tmp_path / "index.html").read_text()
    assert "steering could not be fitted" in page and "trust none" not in page
    assert "cannot tell whether the policy covers" in page and not said["covered"]
    assert not any("POOR" in line for line in out.read_text().splitlines() if "speed_gain" in line)


def test_standing_still_is_named(controller):
    found = simulate_manual_drive(Car(), 0, 20)
    found.pose.values[:] = 0.01 * np.random.default_rng(0).normal(size=found.pose.values.shape)
    with pytest.raises(InputError, match="standing"):
        calibrate(controller.model, Car(), [found])


@pytest.mark.slow
def test_a_fit_that_is_no_better_changes_nothing(controller):
    real = random_car(6)
    found = calibrate(controller.model, real, [simulate_manual_drive(real, 6)])
    assert found.verdict == "no better" and found.car == real


@pytest.mark.slow
def test_the_command_writes_a_commented_file_and_loses_none(car_bundle, tmp_path):
    real = random_car(7)
    out = tmp_path / "car.toml"
    found = simulate_manual_drive(real, 7)
    found.command.values[:, 1] *= 180 / np.pi
    words = ["sim.calibrate", save(found, tmp_path / "log.csv"), "--bundle", car_bundle]
    words += ["--out", out, "--report", tmp_path]
    assert "--degrees" in refusal(*words) and not out.exists()
    said = report(*words, "--degrees")
    assert said["after"]["yaw_error_deg"] < said["before"]["yaw_error_deg"] / 2
    assert_found(Car.load(out), real)
    assert all("#" in line for line in out.read_text().splitlines())
    assert (tmp_path / "index.html").read_text().count("<img") == 3
    assert "--force" in refusal(*words, "--degrees")


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0.8, 3, 7])
def test_the_shipped_policy_drives_the_stiffness_ratios_that_it_claims(ratio, controller):
    car = Car(friction=0.8, front_stiffness=5, rear_stiffness=5 * ratio)
    car = replace(car, tyre_saturation=1, delay=0.06, steering_lag=0.06)
    assert outside_training(controller.model, car) == []
    assert calibration_accuracy.worst_lap_error(controller, car, car, 0) < 8
    assert "mass" in outside_training(controller.model, replace(car, mass=9))[0]


@pytest.mark.slow
def test_the_gyms_pacejka_car_laps_spielberg(data, controller, car_bundle, tmp_path):
    pytest.importorskip("gymkhana")
    start = Car(min_steering=-0.5, max_steering=0.5, max_acceleration=5.0)
    plant = Gym(start, [0, 0, 0], False, write_track(tmp_path, circle(400, 314)), "std", 1.0)
    found = calibrate(
        controller.model,
        start,
        [simulate_manual_drive(Car(), 1, plant=plant)],
        assume_saturation=True,
    )
    (tmp_path / "car.toml").write_text(car_file_writer.format_car_file(found))
    files = data / "tracks/circuits/Spielberg/Spielberg"
    words = ["--track", f"{files}_raceline.csv", "--borders", f"{files}_map.yaml"]
    words += ["--car", tmp_path / "car.toml", "--out", tmp_path]
    lap = report("sim.vehicle", car_bundle, "--sim", "gym", "--model", "std", *words)
    assert lap["finished"] and lap["cross_track_cm"]["p95"] < 6


@pytest.mark.slow
@pytest.mark.parametrize(("name", "verdict"), [("DS2", "good"), ("DS3", "good"), ("DS4", "poor")])
def test_real_logs(name, verdict, data, controller):
    start = Car.load(ROOT / "examples/cars/f1tenth.toml")
    found = calibrate(controller.model, start, logs.read([data / "logs/frictionmaps" / name]))
    assert found.verdict == verdict
    assert found.after.yaw_error_deg < 0.7 * found.before.yaw_error_deg
    assert found.after.position_error_cm <= found.before.position_error_cm
