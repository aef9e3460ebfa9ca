"""Save the report of `python -m runtime bench` as a baseline, and compare a later one with it.

A baseline is the command's JSON report with a format version added. Its entry "backends" holds the
latencies of `Controller.step`, and the optional "ticks" those of the car's whole `Driver.step`.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..files.text import read_text

FORMAT_VERSION = 1
MAX_MEGABYTES = 1  # the size limit for a baseline's file


class _Measurement(NamedTuple):
    """Names one latency in a report."""

    subject: str  # a backend's name, with " tick" added for the whole Driver.step
    mode: str  # "back_to_back" or "paced"


def save(path: Path, report: Mapping[str, Any]) -> None:
    """Write the report as a baseline, atomically."""
    text = json.dumps({"format_version": FORMAT_VERSION, **report}, indent=1)
    staged = path.with_name(f".{path.name}.partial")
    staged.write_text(text + "\n")
    staged.replace(path)


def load(path: Path, problem: str) -> dict[str, Any]:
    """Read a baseline, or raise `InputError` unless the file is one for the named problem."""
    text = read_text(path, MAX_MEGABYTES)
    try:
        saved = json.loads(text)
        too_new = saved["format_version"] > FORMAT_VERSION
        saved_problem = saved["problem"]
        is_manifest = "checksum" in saved  # a bundle's manifest has a version and a problem too
        is_baseline = not is_manifest and (too_new or _has_positive_figures(saved))
    except (ValueError, KeyError, TypeError, AttributeError):
        is_baseline = False
    if not is_baseline:
        raise InputError(f"{path} is not a baseline. Make one with bench --save")
    if too_new:
        raise InputError(f"{path} is in a newer format. Upgrade step-mppi")
    if saved_problem != problem:
        raise InputError(f"{path} is a baseline for {saved_problem!r}, not for {problem!r}")
    return saved


def regressions(saved: Mapping[str, Any], report: Mapping[str, Any], margin: float) -> list[str]:
    """Return a message for each way in which the report is worse than the saved baseline.

    A latency is worse if its median exceeds the baseline's by more than the share `margin`. Only
    medians are compared, since the tails are too noisy to fail a build on.
    """
    messages = []
    for name in saved["backends"]:
        if name in report["unavailable"]:
            messages.append(f"{name} ran in the baseline and is unavailable now")

    old_medians = _medians(saved)
    new_medians = _medians(report)
    in_both = sorted(old_medians.keys() & new_medians.keys())
    if not in_both:
        messages.append("no backend is in both the baseline and this run")
    for measurement in in_both:
        old = old_medians[measurement]
        new = new_medians[measurement]
        if new > old * (1 + margin):
            label = f"{measurement.subject}, {measurement.mode}"
            messages.append(f"{label}: {new:.1f} us against {old:.1f} us")
    return messages


def _has_positive_figures(saved: Mapping[str, Any]) -> bool:
    medians = list(_medians(saved).values())
    return bool(medians) and min(saved["rate_hz"], *medians) > 0


def _medians(report: Mapping[str, Any]) -> dict[_Measurement, float]:
    """Return every median latency in the report, in microseconds."""
    sections = {"": report["backends"], " tick": report.get("ticks", {})}
    medians = {}
    for suffix, latencies_by_backend in sections.items():
        for backend, latencies in latencies_by_backend.items():
            for mode, summary in latencies.items():
                medians[_Measurement(backend + suffix, mode)] = float(summary["p50_us"])
    return medians
