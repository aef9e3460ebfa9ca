import argparse
from dataclasses import replace
from pathlib import Path

from runtime import InputError
from runtime.arguments import between
from runtime.diagnostics import bench
from runtime.errors import run_command
from runtime.vehicle import Car, Driver, Track

from .. import command_line
from . import circuit, fault_options, gym, lap, scene_options
from .faults import Faults
from .plant import Plant, SingleTrack
from .scene import Scene


def _parser() -> argparse.ArgumentParser:
    parser = command_line.parser("vehicle", "Drive a lap from a standing start.")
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
    scene_options.add(parser)
    fault_options.add(parser)
    return parser


def _is_raw(arguments: argparse.Namespace, car: Car) -> bool:
    """The full state in and rates out leave no place for a servo or a fault."""
    servo = (car.steering_lag, car.steering_gain, car.steering_trim) != (0, 1, 0)
    return arguments.noise is None and not servo and fault_options.read(arguments) == Faults()


def _track(arguments: argparse.Namespace, car: Car) -> Track:
    if arguments.track:
        options = arguments.borders, arguments.speed, arguments.columns
        return Track.load(arguments.track, *options, car=car)
    if arguments.borders or arguments.columns:
        raise InputError("--borders and --columns need a --track")
    return (circuit.mapped if arguments.lidar else circuit.generated)(arguments.speed)


def _plant(
    arguments: argparse.Namespace, car: Car, track: Track, pose: list[float], scene: Scene
) -> Plant:
    raw = _is_raw(arguments, car)
    friction = arguments.friction or car.friction
    if arguments.sim == "builtin":
        if arguments.model:
            raise InputError("--model needs --sim gym. The built-in plant's tyres are the --car's")
        return SingleTrack(replace(car, friction=friction), pose, raw)
    plant = gym.Gym(car, pose, raw, track, arguments.model or "st", friction / car.friction, scene)
    walls = "the map's walls" if track.map else "no walls (give a ROS map as --borders)"
    command_line.say(f"Driving in {plant.name}, with {walls}")
    return plant


def main() -> int:
    arguments = _parser().parse_args()
    from ..report import lap_animation, lap_picture

    filmed = arguments.animate is not None
    span = lap_animation.span(arguments.animate or [])
    bundle = command_line.bundle_for("vehicle", arguments.bundle)
    controller = command_line.controller_for(bundle, arguments)
    car = Car.load(arguments.car) if arguments.car else Car.from_model(controller.parameters)
    track = _track(arguments, car)
    command_line.say(track.description)

    raw = _is_raw(arguments, car)
    period = 1 / arguments.rate
    delay = car.delay if arguments.delay is None else arguments.delay
    told = delay + (gym.Gym.delay if arguments.sim == "gym" else 0)
    told = told if arguments.assumed_delay is None else arguments.assumed_delay
    driver = Driver(controller, track, period, told, car=car, log=arguments.log)
    scene = scene_options.read(arguments, track, driver)
    plant = _plant(arguments, car, track, lap.start_pose(driver), scene)
    scan = scene_options.scanner(arguments, track, scene, plant)
    noise = arguments.noise or 0.0
    faults = fault_options.read(arguments)
    conditions = lap.Conditions(
        period, delay, noise, raw, arguments.laps, arguments.seed, faults, scene, scan, filmed
    )
    driven = lap.drive(driver, plant, track, conditions)

    report = lap.measure(driven, track, car)
    report.update(scene_options.measure(scene, driven, track, driver))
    times = bench.interleaved({"step": bench.stepper(controller, bundle)}, 0.2)["step"]
    report["latency"] = bench.summary(times)
    errors = report["cross_track_cm"]
    room = report["clearance_cm"]
    timing = "p50 {p50_us:.1f}, p99 {p99_us:.1f} us".format
    outcome = f"finished in {driven.seconds:.2f} s" if report["finished"] else driven.outcome
    if report["collision_at"]:
        outcome += " at x = {:.2f}, y = {:.2f} m".format(*report["collision_at"])
    figures = {
        "Lap": outcome,
        "Cross-track error": "median {median:.2f}, p95 {p95:.2f}, max {max:.2f} cm".format(
            **errors
        ),
        **({} if room is None else {"Least room beside the body": f"{room:.1f} cm"}),
        **scene_options.figures(report, arguments),
        "Controller.step": timing(**report["latency"]),
        "Lidar and Driver.step" if scan else "Driver.step": timing(**report["driver_latency"]),
        "Backend": f"{controller.backend}, {controller.samples:,} samples",
    }
    if controller.lookahead:
        figures["Backend"] += f" of {controller.lookahead} steps"
    lap_picture.save(arguments.out, track, driven, figures, scene)
    report.update(backend=controller.backend, track_length_m=track.length)
    report.update(lookahead=controller.lookahead)
    report.update(picture=str(arguments.out / "lap.png"), page=str(arguments.out / "index.html"))
    figures.update(Picture=report["picture"], Report=report["page"])
    if filmed:
        figures["Animation"] = report["animation"] = str(arguments.out / "lap.gif")
        lap_animation.save(arguments.out / "lap.gif", track, car, driven, conditions, span)
    command_line.finish(arguments, report, [f"{name}: {text}" for name, text in figures.items()])
    return 0 if report["finished"] else 1


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
