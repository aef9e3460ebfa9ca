"""Say in sentences what one system's measurements show.

The sentences are made from the numbers, so the page cannot claim more than was measured.
"""

from collections.abc import Mapping
from typing import Any

from ..systems.catalogue import SYSTEMS

TIE_TOLERANCE = 0.03  # a smaller relative difference in cost counts as a tie
LINEAR_TOLERANCE = 0.15  # a time this near the fitted line is within a shared machine's noise
# The methods that the sentences cover, as they are called there.
NAMES = {"dpc": "DPC", "step-mppi": "the single step", "lookahead": "lookahead", "mppi": "MPPI"}

Summary = Mapping[str, Any]  # of one method on one case, from `quality.summarise`
Cases = Mapping[str, Mapping[str, Summary]]  # by the case's label, and then by method


def failed_episodes(summary: Summary) -> int:
    """Return how many episodes did not succeed."""
    return summary["episodes"] - summary["success"]


def _cost_changes(cases: Cases, method: str, baseline: str) -> dict[str, float]:
    """Return, by case, the relative change in cost from the baseline to the method.

    An episode that fails ends early, so only the cases that both always finish are compared.
    """
    changes = {}
    for label, summaries in cases.items():
        ours = summaries[method]
        theirs = summaries[baseline]
        if not failed_episodes(ours) and not failed_episodes(theirs):
            changes[label] = ours["cost"]["mean"] / theirs["cost"]["mean"] - 1
    return changes


def _compare_costs(cases: Cases, method: str, baseline: str) -> str:
    changes = _cost_changes(cases, method, baseline)
    if not changes:
        return (
            f"There is no case in which {NAMES[method]} and {NAMES[baseline]} both always finish."
        )
    cheaper = []
    dearer = []
    largest_first = sorted(changes, key=lambda label: -abs(changes[label]))
    for label in largest_first:
        entry = f"{label}, {changes[label]:+.1%}"
        if changes[label] < -TIE_TOLERANCE:
            cheaper.append(entry)
        elif changes[label] > TIE_TOLERANCE:
            dearer.append(entry)
    ties = len(changes) - len(cheaper) - len(dearer)

    clauses = []
    if cheaper:
        clauses.append(f"less in {len(cheaper)} ({'; '.join(cheaper)})")
    if dearer:
        clauses.append(f"more in {len(dearer)} ({'; '.join(dearer)})")
    if ties:
        clauses.append(f"the same within {TIE_TOLERANCE:.0%} in {ties}")
    counted_cases = "1 case" if len(changes) == 1 else f"{len(changes)} cases"
    return (
        f"Against {NAMES[baseline]}, in the {counted_cases} that both always finish, "
        f"{NAMES[method]} costs {', and '.join(clauses)}."
    )


def _describe_failures(cases: Cases) -> str:
    descriptions = []
    for label, summaries in cases.items():
        failures = {name: failed_episodes(summaries[method]) for method, name in NAMES.items()}
        if any(failures.values()):
            counts = ", ".join(f"{name} fails {count}" for name, count in failures.items())
            descriptions.append(f"{label}: of {summaries['dpc']['episodes']} episodes, {counts}.")
    return " ".join(descriptions) or "None of these four methods fails an episode."


def _describe_lookahead_time(timing: Mapping[str, Any]) -> str:
    """`timing` comes from `latency.lookahead_ratios`."""
    speedup = timing["mppi_over_lookahead"]
    if speedup >= 1:
        against_mppi = f"{speedup:,.1f} times faster"
    else:
        against_mppi = f"{1 / speedup:,.1f} times slower"
    most_work = max(point["work"] for point in timing["scaling"])
    largest = [point for point in timing["scaling"] if point["work"] == most_work]
    slowdowns = " or ".join(f"{point['ratio']:.1f}" for point in largest)
    shape = "linear" if timing["off_line"] <= LINEAR_TOLERANCE else "not linear"
    return (
        f"With {timing['samples']} samples of {timing['steps']} steps, lookahead takes "
        f"{timing['over_single_step']:.1f} times as long as the single step, and is {against_mppi} "
        f"than compiled MPPI. Its p99 is {timing['p99_over_median']:.1f} times its median. "
        f"With {most_work} times the samples or the steps, it takes {slowdowns} times as long. "
        f"That is {shape} in this run: the furthest time lies {timing['off_line']:.0%} from a "
        "straight line."
    )


def sentences(system: str, result: Mapping[str, Any]) -> list[str]:
    """Return four paragraphs: the single step's cost, lookahead's cost, failures, and time."""
    catalogue = SYSTEMS[system].cases
    cases = {catalogue[case].label: summaries for case, summaries in result["cases"].items()}
    lookahead_against_dpc = _compare_costs(cases, "lookahead", "dpc")
    lookahead_against_mppi = _compare_costs(cases, "lookahead", "mppi")
    return [
        f"The paper's method. {_compare_costs(cases, 'step-mppi', 'dpc')}",
        f"Our addition. {lookahead_against_dpc} {lookahead_against_mppi}",
        _describe_failures(cases),
        _describe_lookahead_time(result["latency"]["lookahead"]),
    ]
