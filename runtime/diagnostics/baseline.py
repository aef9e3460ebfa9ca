"""A saved `runtime bench` result, and whether a later one is slower."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.text import read_text

FORMAT_VERSION = 1


def save(path: Path, report: Mapping[str, Any]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(json.dumps({"format_version": FORMAT_VERSION, **report}, indent=1) + "\n")
    partial.replace(path)


def _medians(report: Mapping[str, Any]) -> dict[tuple[str, str], float]:
    return {
        (backend + label, mode): float(times["p50_us"])
        for label, timed in (("", report["backends"]), (" tick", report.get("ticks", {})))
        for backend, modes in timed.items()
        for mode, times in modes.items()
    }


def load(path: Path, problem: str) -> dict[str, Any]:
    text = read_text(path, 1)
    try:
        saved = json.loads(text)
        newer = saved["format_version"] > FORMAT_VERSION
        other = saved["problem"] != problem
        if "checksum" in saved:  # a bundle's manifest, which has a version and a problem too
            raise ValueError
        if not newer and not min(saved["rate_hz"], *_medians(saved).values()) > 0:
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a baseline. Make one with bench --save") from None
    if newer:
        raise InputError(f"{path} is in a newer format. Upgrade step-mppi")
    if other:
        raise InputError(f"{path} is a baseline for {saved['problem']!r}, not for {problem!r}")
    return saved


def regressions(saved: Mapping[str, Any], report: Mapping[str, Any], margin: float) -> list[str]:
    """Medians are compared, since the tails are too noisy to fail a build on."""
    found = [
        f"{name} ran in the baseline and is unavailable now"
        for name in saved["backends"]
        if name in report["unavailable"]
    ]
    old = _medians(saved)
    new = _medians(report)
    if not old.keys() & new.keys():
        found.append("no backend is in both the baseline and this run")
    for key in sorted(old.keys() & new.keys()):
        if new[key] > old[key] * (1 + margin):
            found.append(f"{', '.join(key)}: {new[key]:.1f} us against {old[key]:.1f} us")
    return found
