"""`python -m runtime bench`: time each backend, and compare the times with a saved baseline."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import backends
from ..arguments import add_lookahead, between, new_file
from ..backends.gpu.deadline import STARTUP_DEADLINE
from ..bundle import Bundle
from ..controller import Controller
from ..diagnostics import baseline, bench, versions
from ..errors import BackendError, InputError
from . import LABEL_WIDTH, CommandOutput

if TYPE_CHECKING:
    from ..vehicle import Track

HELP = "measure each backend's latency"
MIN_DEFAULT_RATE = 10.0  # Hz: the paced calls come at least this often, unless --rate is given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", action="append", choices=backends.NAMES, help="default: all")
    parser.add_argument("--rate", type=between(0.1, 1e4), help="Hz (default: 1 / dt, at least 10)")
    parser.add_argument(
        "--seconds", type=between(0.01, 3600.0), default=2.0, help="for each figure"
    )
    parser.add_argument("--track", type=Path, help="also time the car's whole tick on this track")
    parser.add_argument("--samples", type=int, help="default: the bundle's")
    add_lookahead(parser)
    parser.add_argument(
        "--save", type=new_file, metavar="FILE.json", help="keep this as a baseline"
    )
    parser.add_argument("--baseline", type=Path, metavar="FILE.json", help="fail if slower than it")
    parser.add_argument("--margin", type=between(0.0, 100.0), default=0.25, help="default: 0.25")


def run(bundle: Bundle, arguments: argparse.Namespace) -> CommandOutput:
    """Time the backends. The command fails if they are slower than the given baseline."""
    # Every file is read before the timing starts, so that a bad one is reported at once.
    problem = bundle.manifest["problem"]
    saved = baseline.load(arguments.baseline, problem) if arguments.baseline else {}
    if arguments.save and arguments.save.exists():
        baseline.load(arguments.save, problem)  # raises rather than overwrite another kind of file
    track = _load_track(bundle, arguments.track) if arguments.track else None

    controllers, unavailable = _load_controllers(bundle, arguments)
    lookahead_steps = controllers[0].lookahead
    if saved and bool(saved.get("lookahead")) != bool(lookahead_steps):
        how = "without" if lookahead_steps else "with"
        raise InputError(f"{arguments.baseline} was measured {how} --lookahead, unlike this run")

    default_rate = max(1 / bundle.manifest["dt"], MIN_DEFAULT_RATE)
    rate = arguments.rate or saved.get("rate_hz") or default_rate
    latencies = bench.measure(bundle, controllers, rate, arguments.seconds)
    report = {
        "problem": problem,
        "samples": controllers[0].samples,
        "lookahead": lookahead_steps,
        "rate_hz": rate,
        "backends": latencies,
        "unavailable": unavailable,
        "fastest": min(latencies, key=lambda name: latencies[name]["paced"]["p50_us"]),
    }
    if track:
        report["ticks"] = _measure_driver(controllers, track, rate, arguments.seconds)
    power_mode = versions.power_mode()
    if power_mode:
        report["power_mode"] = power_mode

    regressions = baseline.regressions(saved, report, arguments.margin) if saved else []
    if arguments.save and not regressions:
        baseline.save(arguments.save, report)
    report = {"ok": not regressions, **report, "regressions": regressions}
    return CommandOutput(report, _describe(report, arguments.track))


def _load_track(bundle: Bundle, path: Path) -> "Track":
    from ..vehicle import Track  # loads SciPy, which only --track needs

    bundle.require("vehicle")
    return Track.load(path)


def _measure_driver(
    controllers: Sequence[Controller], track: "Track", rate: float, seconds: float
) -> dict[str, bench.Latencies]:
    """Time a whole `Driver.step` with each controller, by the name of its backend."""
    from ..diagnostics import driver_latency  # loads SciPy, which only --track needs

    return {
        controller.backend: driver_latency.measure(controller, track, rate, seconds)
        for controller in controllers
    }


def _load_controllers(
    bundle: Bundle, arguments: argparse.Namespace
) -> tuple[list[Controller], dict[str, str]]:
    """Return a controller for each backend that runs here, and why each other one does not.

    A backend that the user named must run, so its error is raised.
    """
    default_names = ["native"] if arguments.lookahead else backends.NAMES
    controllers = []
    unavailable = {}
    for name in arguments.backend or default_names:
        try:
            controller = Controller.load(
                bundle.folder,
                name,
                samples=arguments.samples,
                lookahead=arguments.lookahead,
                deadline=STARTUP_DEADLINE,  # a slow step must be timed, and not cut short
            )
        except BackendError as error:
            if arguments.backend:
                raise
            unavailable[name] = str(error)
        else:
            controllers.append(controller)
    if not controllers:
        raise BackendError("no backend can run here.\n  " + "\n  ".join(unavailable.values()))
    return controllers, unavailable


def _describe(report: Mapping[str, Any], track_path: Path) -> list[str]:
    """Lay the report out as a table with notes under it."""
    lines = []
    if report["lookahead"]:
        lines.append(f"Lookahead: {report['samples']:,} samples of {report['lookahead']} steps")
    paced_title = f"paced at {report['rate_hz']:g} Hz"
    lines.append(f"{'microseconds':{LABEL_WIDTH}} {'back to back':>29} {paced_title:>29}")
    lines.append(" " * LABEL_WIDTH + f" {'p50':>9} {'p99':>9} {'max':>9}" * 2)
    lines += _table_rows(report["backends"])
    if "ticks" in report:
        lines.append(f"A whole Driver.step on {track_path.name}:")
        lines += _table_rows(report["ticks"])
    for name, reason in report["unavailable"].items():
        lines.append(f"{name:{LABEL_WIDTH}} unavailable: {reason}")
    lines.append(f"Fastest here at the control rate: {report['fastest']}")
    if "power_mode" in report:
        lines.append(report["power_mode"])
    lines += [f"Slower than the baseline: {text}" for text in report["regressions"]]
    return lines


def _table_rows(latencies_by_backend: Mapping[str, bench.Latencies]) -> list[str]:
    rows = []
    for name, latencies in latencies_by_backend.items():
        row = f"{name:{LABEL_WIDTH}}"
        for summary in latencies.values():
            row += "".join(f" {microseconds:9.1f}" for microseconds in summary.values())
        rows.append(row)
    return rows
