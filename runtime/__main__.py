import argparse
import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from . import backends
from .arguments import add_lookahead, between, new_file
from .backends.gpu import device, engine
from .backends.gpu.deadline import STARTING
from .bundle import Bundle
from .controller import Controller
from .diagnostics import baseline, bench, versions
from .diagnostics.parity import check_backend
from .errors import BackendError, InputError, run_command

Report = tuple[dict[str, Any], list[str]]  # as JSON, and as lines for people


def _check(bundle: Bundle, arguments: argparse.Namespace) -> Report:
    checks = [check_backend(bundle, name) for name in arguments.backend or backends.NAMES]
    outcomes = {check.outcome for check in checks}
    ok = outcomes - (set() if arguments.backend else {"unavailable"}) == {"passed"}
    lines = [f"{check.backend:17} {check.outcome:12} {check.detail}" for check in checks]
    first = bundle.manifest["target"]["backends"][0]
    if any(check.backend == first and check.outcome == "unavailable" for check in checks):
        lines.append(f"Note: the target's first choice, {first}, was not checked.")
    found = versions.collect()
    lines += ["", *(f"{name:17} {version}" for name, version in found.items())]
    results = {check.backend: asdict(check) for check in checks}
    return {"ok": ok, "backends": results, "versions": found}, lines


def _build(bundle: Bundle, arguments: argparse.Namespace) -> Report:
    """Loading a backend builds whatever it lacks."""
    built = []
    lines = []
    report = dict[str, Any]()
    on_gpu = "tensorrt" in bundle.manifest["target"]["backends"]
    for name in arguments.backend or ["tensorrt" if on_gpu else "native"]:
        if name == "tensorrt":
            with device.explained("building the engine"):
                report["engine"] = str(engine.load(bundle, arguments.force)[2])
            lines += [f"Unlike the bundle's target, {text}" for text in engine.mismatches(bundle)]
            lines.append(f"Engine: {report['engine']}")
            with suppress(BackendError):  # for `predict`, which can also do without
                Controller.load(bundle.folder, "native").close()
        Controller.load(bundle.folder, name).close()
        built.append(name)
    return {"ok": True, "built": built, **report}, [*lines, f"Ready: {', '.join(built)}"]


def _rows(times: dict[str, dict[str, dict[str, float]]]) -> list[str]:
    return [
        f"{name:17}"
        + "".join(f" {value:9.1f}" for mode in modes.values() for value in mode.values())
        for name, modes in times.items()
    ]


def _bench(bundle: Bundle, arguments: argparse.Namespace) -> Report:
    problem = bundle.manifest["problem"]
    saved = baseline.load(arguments.baseline, problem) if arguments.baseline else {}
    if arguments.save and arguments.save.exists():
        baseline.load(arguments.save, problem)  # only a baseline may be replaced
    track = None
    if arguments.track:
        from .vehicle import Track  # with SciPy, which the other commands can do without

        bundle.require("vehicle")
        track = Track.load(arguments.track)
    controllers = []
    unavailable = {}
    options = {"samples": arguments.samples, "lookahead": arguments.lookahead}
    options["deadline"] = STARTING  # a slow step must be timed, and not cut short
    for name in arguments.backend or (["native"] if arguments.lookahead else backends.NAMES):
        try:
            controllers.append(Controller.load(bundle.folder, name, **options))
        except BackendError as error:
            if arguments.backend:
                raise
            unavailable[name] = str(error)
    if not controllers:
        raise BackendError("no backend can run here.\n  " + "\n  ".join(unavailable.values()))
    steps = controllers[0].lookahead
    samples = controllers[0].samples
    if saved and bool(saved.get("lookahead")) != bool(steps):
        how = "without" if steps else "with"
        raise InputError(f"{arguments.baseline} was measured {how} --lookahead, unlike this run")
    rate = arguments.rate or saved.get("rate_hz") or max(1 / bundle.manifest["dt"], 10.0)
    times = bench.measure(bundle, controllers, rate, arguments.seconds)
    ticks = {}
    if track:
        from .diagnostics import driver_latency

        ticks = {
            one.backend: driver_latency.measure(one, track, rate, arguments.seconds)
            for one in controllers
        }
    fastest = min(times, key=lambda name: times[name]["paced"]["p50_us"])
    lines = [f"Lookahead: {samples:,} samples of {steps} steps"] if steps else []
    lines.append(f"{'microseconds':17} {'back to back':>29} {f'paced at {rate:g} Hz':>29}")
    lines.append(" " * 17 + f" {'p50':>9} {'p99':>9} {'max':>9}" * 2)
    lines += _rows(times)
    if ticks:
        lines += [f"A whole Driver.step on {arguments.track.name}:", *_rows(ticks)]
    lines += [f"{name:17} unavailable: {reason}" for name, reason in unavailable.items()]
    lines.append(f"Fastest here at the control rate: {fastest}")
    report = {"problem": problem, "samples": samples, "lookahead": steps, "rate_hz": rate}
    report.update(backends=times, unavailable=unavailable, fastest=fastest)
    if ticks:
        report["ticks"] = ticks
    if mode := versions.power_mode():
        lines.append(report.setdefault("power_mode", mode))
    slower = baseline.regressions(saved, report, arguments.margin) if saved else []
    lines += [f"Slower than the baseline: {text}" for text in slower]
    if arguments.save and not slower:
        baseline.save(arguments.save, report)
    return {"ok": not slower, **report, "regressions": slower}, lines


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m runtime")
    commands = parser.add_subparsers(required=True, dest="command")

    def command(run: Any, text: str) -> argparse.ArgumentParser:
        found = commands.add_parser(run.__name__[1:], help=text, description=text)
        found.add_argument("bundle")
        found.add_argument("--json", action="store_true", help="print one JSON object")
        found.set_defaults(run=run)
        return found

    check = command(_check, "prove each backend against the recorded vectors")
    timing = command(_bench, "measure each backend's latency")
    for found in (check, timing):
        found.add_argument(
            "--backend", action="append", choices=backends.NAMES, help="default: all"
        )
    timing.add_argument("--rate", type=between(0.1, 1e4), help="Hz (default: 1 / dt, at least 10)")
    timing.add_argument(
        "--seconds", type=between(0.01, 3600.0), default=2.0, help="for each figure"
    )
    timing.add_argument("--track", type=Path, help="also time the car's whole tick on this track")
    timing.add_argument("--samples", type=int, help="default: the bundle's")
    add_lookahead(timing)
    timing.add_argument(
        "--save", type=new_file, metavar="FILE.json", help="keep this as a baseline"
    )
    timing.add_argument("--baseline", type=Path, metavar="FILE.json", help="fail if slower than it")
    timing.add_argument("--margin", type=between(0.0, 100.0), default=0.25, help="default: 0.25")
    build = command(_build, "build the TensorRT engine or the native library for this machine")
    build.add_argument("--backend", action="append", choices=["tensorrt", "native"])
    build.add_argument("--force", action="store_true", help="build the engine again")
    return parser


def main() -> int:
    arguments = _parser().parse_args()
    report, lines = arguments.run(Bundle(arguments.bundle), arguments)
    print(json.dumps(report) if arguments.json else "\n".join(lines))
    return 0 if report["ok"] else 1


if __name__ == "__main__":
    run_command(main)
