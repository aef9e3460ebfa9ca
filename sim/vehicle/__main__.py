"""`python -m sim.vehicle`: drive a bundle round a track in simulation, and report on the lap.

It prints the lap's figures, writes a picture and a page, and fails unless the lap is finished.
docs/car.md describes the options.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from runtime import Controller, InputError
from runtime.arguments import between
from runtime.diagnostics import bench
from runtime.errors import run_command
from runtime.vehicle import Car, Driver, Track

from .. import command_line
from . import circuit, fault_options, gym, lap, scene_options
from .faults import Faults
from .plant import Plant, SingleTrack
from .scene import Scene

TIMING_SECONDS = 0.2  # After the lap, `Controller.step` is timed for this long, in s.


def _parser() -> argparse.ArgumentParser:
    parser = command_line.make_parser("vehicle", "Drive a lap from a standing start.")
    add = parser.add_argument
    add("--track", type=Path, help="waypoints (default: a generated circuit)")
    add("--borders", type=Path, help="a centreline with widths, or a ROS map's YAML file")
    add("--columns", help="the track's columns in order, such as x,y,_,speed")
    add("--speed", type=between(0.1, 100.0), help="m/s, in place of the file's speeds")
    add("--car", type=Path, metavar="FILE.toml", help="the car, for both driver and plant")
    add("--sim", choices=["builtin", "gym"], default="builtin")
    add("--model", choices=["st", "std"], help="the gym's: linear (default) or Pacejka tyres")
    add("--log", type=Path, metavar="FILE", help="record the drive, for sim.replay")
    add("--laps", type=between(1, 100), default=1)
    add("--rate", type=between(5.0, 100.0), default=50.0, help="of control, in Hz (default: 50)")
    add("--delay", type=between(0.0, 0.4), help="s from pose to wheels (default: the car's)")
    add("--assumed-delay", type=between(0.0, 0.4), help="what the driver is told, if not that")
    add("--friction", type=between(0.05, 5.0), help="the plant's; the driver is not told")
    add(
        "--noise",
        type=between(0.0, 10.0),
        nargs="?",
        const=1.0,
        metavar="SCALE",
        help="as on a real car: only pose and speed in, with SCALE times 1.2 cm, 0.017 rad and "
        "0.1 m/s of noise, and speed and steering angle out",
    )
    add(
        "--animate",
        type=between(0.0, 1e5),
        nargs="*",
        metavar="S",
        help="also write lap.gif: of the whole drive, or from one time to another",
    )
    scene_options.add_options(parser)
    fault_options.add_options(parser)
    return parser


def _is_ideal(arguments: argparse.Namespace, car: Car) -> bool:
    """Return whether the driver gets the full state, and the plant takes its rates directly.

    That leaves no place for noise, a servo or a fault, so any of those rules it out.
    """
    ideal_servo = car.steering_lag == 0 and car.steering_gain == 1 and car.steering_trim == 0
    no_faults = fault_options.read_faults(arguments) == Faults()
    return arguments.noise is None and ideal_servo and no_faults


def _load_track(arguments: argparse.Namespace, car: Car) -> Track:
    if arguments.track:
        return Track.load(
            arguments.track, arguments.borders, arguments.speed, arguments.columns, car=car
        )
    if arguments.borders or arguments.columns:
        raise InputError("--borders and --columns need a --track")
    if arguments.lidar:
        return circuit.generate_track_with_map(arguments.speed)
    return circuit.generate_track(arguments.speed)


def _assumed_delay(arguments: argparse.Namespace, true_delay: float) -> float:
    """Return the delay that the driver is told, which by default includes the gym's own."""
    if arguments.assumed_delay is not None:
        return arguments.assumed_delay
    if arguments.sim == "gym":
        return true_delay + gym.Gym.delay
    return true_delay


def _make_plant(
    arguments: argparse.Namespace, car: Car, track: Track, pose: list[float], scene: Scene
) -> Plant:
    raw = _is_ideal(arguments, car)
    friction = (arguments.friction or car.friction) * fault_options.read_faults(arguments).grip
    if arguments.sim == "builtin":
        if arguments.model:
            raise InputError("--model needs --sim gym. The built-in plant's tyres are the --car's")
        return SingleTrack(replace(car, friction=friction), pose, raw)
    plant = gym.Gym(car, pose, raw, track, arguments.model or "st", friction / car.friction, scene)
    walls = "the map's walls" if track.map else "no walls (give a ROS map as --borders)"
    command_line.print_progress(f"Driving in {plant.name}, with {walls}")
    return plant


def _summary_rows(
    arguments: argparse.Namespace, report: dict[str, Any], controller: Controller
) -> dict[str, str]:
    """Return the report's figures as text by label, for the terminal and the page."""
    outcome = report["outcome"]
    if report["finished"]:
        outcome = f"finished in {report['lap_time_s']:.2f} s"
    if report["collision_at"]:
        x, y = report["collision_at"]
        outcome += f" at x = {x:.2f}, y = {y:.2f} m"
    rows = {"Lap": outcome}

    errors = "median {median:.2f}, p95 {p95:.2f}, max {max:.2f} cm"
    rows["Cross-track error"] = errors.format(**report["cross_track_cm"])
    if report["clearance_cm"] is not None:
        rows["Least room beside the body"] = f"{report['clearance_cm']:.1f} cm"
    rows.update(scene_options.summary_rows(report, arguments))

    timing = "p50 {p50_us:.1f}, p99 {p99_us:.1f} us"
    rows["Controller.step"] = timing.format(**report["latency"])
    driver_label = "Lidar and Driver.step" if arguments.lidar else "Driver.step"
    rows[driver_label] = timing.format(**report["driver_latency"])
    rows["Backend"] = f"{controller.backend}, {controller.samples:,} samples"
    if controller.lookahead:
        rows["Backend"] += f" of {controller.lookahead} steps"
    return rows


def main() -> int:
    """Run the command, and return 0 if the lap was finished."""
    arguments = _parser().parse_args()
    # These need Matplotlib, which --help can do without.
    from ..report import lap_animation, lap_picture

    animation_span = lap_animation.parse_time_span(arguments.animate or [])
    bundle = command_line.bundle_for("vehicle", arguments.bundle)
    controller = command_line.controller_for(bundle, arguments)
    car = Car.load(arguments.car) if arguments.car else Car.from_model(controller.parameters)
    track = _load_track(arguments, car)
    command_line.print_progress(track.description)

    period = 1 / arguments.rate
    delay = car.delay if arguments.delay is None else arguments.delay
    assumed_delay = _assumed_delay(arguments, delay)
    driver = Driver(
        controller,
        track,
        period,
        assumed_delay,
        car=car,
        log=arguments.log,
        measures_speed=not arguments.no_speed_sensor,
    )
    scene = scene_options.read_scene(arguments, track, driver)
    plant = _make_plant(arguments, car, track, lap.start_pose(driver), scene)
    conditions = lap.Conditions(
        period=period,
        delay=delay,
        noise=arguments.noise or 0.0,
        full_state=_is_ideal(arguments, car),
        laps=arguments.laps,
        seed=arguments.seed,
        faults=fault_options.read_faults(arguments),
        scene=scene,
        scan=scene_options.scan_source(arguments, track, scene, plant),
        record_paths=arguments.animate is not None,
    )
    driven = lap.drive(driver, plant, track, conditions)

    report = lap.measure(driven, track, car)
    report.update(scene_options.measure(scene, driven, track, driver))
    step_times = bench.interleaved({"step": bench.stepper(controller, bundle)}, TIMING_SECONDS)
    report["latency"] = bench.summary(step_times["step"])
    report["backend"] = controller.backend
    report["track_length_m"] = track.length
    report["lookahead"] = controller.lookahead
    report["picture"] = str(arguments.out / "lap.png")
    report["page"] = str(arguments.out / "index.html")

    rows = _summary_rows(arguments, report, controller)
    lap_picture.save(arguments.out, track, driven, rows, scene)
    rows["Picture"] = report["picture"]
    rows["Report"] = report["page"]
    if conditions.record_paths:
        animation = arguments.out / "lap.gif"
        lap_animation.save(animation, track, car, driven, conditions, animation_span)
        report["animation"] = str(animation)
        rows["Animation"] = str(animation)
    command_line.print_result(
        arguments, report, [f"{label}: {text}" for label, text in rows.items()]
    )
    return 0 if report["finished"] else 1


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
