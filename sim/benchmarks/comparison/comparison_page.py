"""Lay the comparison out as a page."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sim.report.page import Page

from . import figures, paper_values
from .latency import PEERS
from .quality import Episodes
from .systems.catalogue import SYSTEMS

_WHOSE = (
    "Step-MPPI is the method of Le, Tumu and Mangharam: a network proposes a distribution of "
    "controls, and one step of the model scores its samples. It is the default here. Lookahead is "
    "our addition, and is not in their paper: the same network, with no more training, keeps "
    "acting through a short rollout that scores each sample. Rows that begin with “Paper” are "
    "their published figures. All others were measured here, with our own code."
)
_METHOD = (
    "Every method uses the same problem and the same generated dynamics, on an independent plant, "
    "and meets the same episodes. DPC has the same network and the same number of updates. MPPI "
    "shifts its plan in time, and was tuned by a search on other episodes with no shift. Under a "
    "shift, every method is told the changed parameters. Cost is the problem's own stage cost, "
    "averaged along the plant's states; for traffic it is total vehicle hours. Lookahead has each "
    "problem's own samples and steps. Steps are timed on the bundle's recorded states, with no "
    "driver or walker. "
    "Times are medians of interleaved calls from Python on one core. The paper's times "
    "are from an RTX 4090, and nothing here ran on a GPU."
)


def _figure(value: Any, form: str) -> str:
    if not isinstance(value, dict):
        return "none finished" if value is None else format(value, form)
    return f"{value['mean']:{form}}" + (
        f" ± {value['deviation']:{form}}" if value["deviation"] else ""
    )


def _shift(one: Mapping[str, Any]) -> str:
    """An episode that fails ends early, so its cost does not compare."""
    if missed := one["episodes"] - one["success"]:
        return f"failed {missed} of {one['episodes']}"
    if one["against_dpc"] > 2:
        return f"{1 + one['against_dpc']:,.1f} times"
    by_seed = one["against_dpc_by_seed"]
    spread = f" ({100 * min(by_seed):+.1f} to {100 * max(by_seed):+.1f})" * (len(by_seed) > 1)
    return f"{100 * one['against_dpc']:+.1f}%{spread}"


def _tables(page: Page, system: str, result: Mapping[str, Any]) -> None:
    columns = paper_values.COLUMNS[system]
    times = result["latency"]["times"]
    for case, theirs in paper_values.ROWS[system].items():
        page.heading(SYSTEMS[system].cases[case].label)
        count = result["cases"][case]["dpc"]["episodes"]
        page.text(f"Mean ± deviation over {count} episode{'s' * (count > 1)}. {result['where']}")
        rows = [
            [
                figures.LABELS[method],
                *(_figure(one[key], form) for key, (_, form) in columns.items()),
                f"{times[method]['p50_us']:,.1f}" if method in times else "",
            ]
            for method, one in result["cases"][case].items()
        ]
        rows += [[f"Paper: {name}", *cells] for name, cells in theirs.items()]
        page.table(["Method", *(title for title, _ in columns.values()), "Step (µs)"], rows)


def _shifts(page: Page, system: str, result: Mapping[str, Any]) -> None:
    page.heading("When the world changes")
    page.text(
        "Closed-loop cost against DPC's, with the range over seeds. Below zero beats DPC. A shift "
        "marked * joined the list after the others had been measured."
    )
    cases = result["cases"]
    rows = [["DPC's cost", *(f"{cases[case]['dpc']['cost']['mean']:.5g}" for case in cases)]]
    for method in cases["paper"]:
        cells = [_shift(cases[case][method]) for case in cases]
        if method != "dpc" or any(cell.startswith("failed") for cell in cells):
            rows.append([figures.LABELS[method], *cells])
    page.table(["Method", *(c.label + " *" * c.late for c in SYSTEMS[system].cases.values())], rows)
    for method, one in result["tunings"].items():
        page.text(
            f"{figures.LABELS[method]}: {one['samples']:,} samples, horizon {one['horizon']}, "
            f"temperature {one['temperature']:.3g}, correlation {one['memory']:g}, deviations "
            f"{', '.join(f'{value:.3g}' for value in one['deviation'])} of half the range. "
            f"A shifted plan ends with {'its last control' if one['hold'] else 'the first guess'}."
        )


def _latency(page: Page, result: Mapping[str, Any]) -> None:
    page.heading(f"Latency, with {result['samples']:,} samples in the single step")
    labels = {**figures.LABELS, **PEERS}
    rows = [
        [labels[name], f"{one['p50_us']:,.1f}", f"{one['p99_us']:,.1f}", f"{one['ratio']:,.2f}"]
        for name, one in sorted(result["times"].items(), key=lambda item: item[1]["ratio"])
    ]
    page.table(["What is timed", "Median (µs)", "p99 (µs)", "Times the single step"], rows)
    if result["left_out"]:
        page.text(
            "Left out: " + "; ".join(f"{k} ({v})" for k, v in result["left_out"].items()) + "."
        )
    page.figures(figures.latency(result))


def write(report: Mapping[str, Any], episodes: Mapping[str, Episodes], path: Path) -> None:
    page = Page("Step-MPPI beside its baselines")
    seeds = ", ".join(map(str, report["seeds"]))
    policies = (
        "The shipped policies, so a seed varies only the noise and the episodes"
        if report["shipped"]
        else "Policies trained here, one for each seed"
    )
    few = " Quick mode: few episodes." * report["quick"]
    page.text(f"{policies}. Seeds: {seeds}.{few} Measured on {report['processor']}.")
    page.text(_WHOSE)
    for system, result in report["systems"].items():
        page.section(SYSTEMS[system].title)
        for sentence in result["verdict"]:
            page.text(sentence)
        page.figures(figures.cost_against_time(system, result))
        _tables(page, system, result)
        page.figures(figures.closed_loop(system, episodes[system]))
        _shifts(page, system, result)
        _latency(page, result["latency"])
    page.section("Method")
    page.text(_METHOD)
    page.save(path)
