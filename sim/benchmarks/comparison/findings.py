"""What one system's measurements say, in sentences."""

from collections.abc import Mapping
from typing import Any

from .systems.catalogue import SYSTEMS

CLEAR = 0.03  # a smaller difference in cost counts as a tie
STRAIGHT = 0.15  # a time this near the fitted line is within a shared machine's noise
_NAMES = {"dpc": "DPC", "step-mppi": "the single step", "lookahead": "lookahead", "mppi": "MPPI"}


def _missed(one: Mapping[str, Any]) -> int:
    return one["episodes"] - one["success"]


def _cases(count: int) -> str:
    return f"{count} case{'s' * (count != 1)}"


def _against(cases: Mapping[str, Any], method: str, base: str) -> str:
    """An episode that fails ends early, so only the cases that both finish compare."""
    changes = {
        label: one[method]["cost"]["mean"] / one[base]["cost"]["mean"] - 1
        for label, one in cases.items()
        if not _missed(one[method]) and not _missed(one[base])
    }
    if not changes:
        return f"There is no case in which {_NAMES[method]} and {_NAMES[base]} both always finish."
    groups: dict[str, list[str]] = {"less": [], "more": []}
    for label, change in sorted(changes.items(), key=lambda item: -abs(item[1])):
        if abs(change) > CLEAR:
            groups["less" if change < 0 else "more"].append(f"{label}, {change:+.1%}")
    parts = [f"{word} in {len(some)} ({'; '.join(some)})" for word, some in groups.items() if some]
    if ties := len(changes) - sum(map(len, groups.values())):
        parts.append(f"the same within {CLEAR:.0%} in {ties}")
    return (
        f"Against {_NAMES[base]}, in the {_cases(len(changes))} that both always finish, "
        f"{_NAMES[method]} costs {', and '.join(parts)}."
    )


def _failures(cases: Mapping[str, Any]) -> list[str]:
    found = [
        f"{label}: of {one['dpc']['episodes']} episodes, "
        + ", ".join(f"{name} fails {_missed(one[method])}" for method, name in _NAMES.items())
        + "."
        for label, one in cases.items()
        if any(_missed(one[method]) for method in _NAMES)
    ]
    return found or ["None of these four methods fails an episode."]


def _time(ahead: Mapping[str, Any]) -> str:
    share = ahead["mppi_over_lookahead"]
    mppi = f"{share:,.1f} times faster" if share >= 1 else f"{1 / share:,.1f} times slower"
    most = max(point["work"] for point in ahead["scaling"])
    ends = " or ".join(f"{p['ratio']:.1f}" for p in ahead["scaling"] if p["work"] == most)
    shape = "linear" if ahead["off_line"] <= STRAIGHT else "not linear"
    return (
        f"With {ahead['samples']} samples of {ahead['steps']} steps, lookahead takes "
        f"{ahead['over_single_step']:.1f} times as long as the single step, and is {mppi} than "
        f"compiled MPPI. Its p99 is {ahead['p99_over_median']:.1f} times its median. With {most} "
        f"times the samples or the steps, it takes {ends} times as long. That is {shape} in this "
        f"run: the furthest time lies {ahead['off_line']:.0%} from a straight line."
    )


def sentences(system: str, result: Mapping[str, Any]) -> list[str]:
    cases = {SYSTEMS[system].cases[case].label: one for case, one in result["cases"].items()}
    return [
        "The paper's method. " + _against(cases, "step-mppi", "dpc"),
        "Our addition. " + " ".join(_against(cases, "lookahead", base) for base in ("dpc", "mppi")),
        " ".join(_failures(cases)),
        _time(result["latency"]["lookahead"]),
    ]
