"""Lay the comparison out as an HTML page, with a section for each system.

A `result` here is one system's part of results.json. A `summary` is the entry in its "cases" for
one case and one method, which `quality.summarise` makes.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sim.report.page import Page

from ..latency import PEER_LABELS
from ..quality import Episodes
from ..systems.catalogue import NO_SHIFT, SYSTEMS
from . import closed_loop_figures, paper_values, timing_figures
from .figure_style import LABELS
from .findings import failed_episodes

MAX_CHANGE_IN_PERCENT = 2  # a rise in cost of more than 200% is written as a multiple

ATTRIBUTION = (
    "Step-MPPI is the method of Le, Tumu and Mangharam: a network proposes a distribution of "
    "controls, and one step of the model scores its samples. It is the default here. Lookahead is "
    "our addition, and is not in their paper: the same network, with no more training, keeps "
    "acting through a short rollout that scores each sample. Rows that begin with “Paper” are "
    "their published figures. All others were measured here, with our own code."
)
METHODOLOGY = (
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


def _format_metric(value: Any, number_format: str) -> str:
    """A metric is a count, a mean with its deviation, or None if no episode gave it."""
    if value is None:
        return "none finished"
    if not isinstance(value, dict):
        return format(value, number_format)
    text = format(value["mean"], number_format)
    if value["deviation"]:
        text += f" ± {value['deviation']:{number_format}}"
    return text


def _format_cost_change(summary: Mapping[str, Any]) -> str:
    """Give the cost against DPC's, unless an episode failed, and therefore ended early."""
    failed = failed_episodes(summary)
    if failed:
        return f"failed {failed} of {summary['episodes']}"
    change = summary["against_dpc"]
    if change > MAX_CHANGE_IN_PERCENT:
        return f"{1 + change:,.1f} times"
    text = f"{100 * change:+.1f}%"
    by_seed = summary["against_dpc_by_seed"]
    if len(by_seed) > 1:
        text += f" ({100 * min(by_seed):+.1f} to {100 * max(by_seed):+.1f})"
    return text


def _add_paper_tables(page: Page, system: str, result: Mapping[str, Any]) -> None:
    """Add a table for each case that the paper reports, with its rows under ours."""
    columns = paper_values.COLUMNS[system]
    header = ["Method", *(column.heading for column in columns.values()), "Step (µs)"]
    times = result["latency"]["times"]
    for case, paper_rows in paper_values.ROWS[system].items():
        summaries = result["cases"][case]
        count = summaries["dpc"]["episodes"]
        noun = "episodes" if count > 1 else "episode"
        page.heading(SYSTEMS[system].cases[case].label)
        page.text(f"Mean ± deviation over {count} {noun}. {result['where']}")
        rows = []
        for method, summary in summaries.items():
            cells = [
                _format_metric(summary[metric], column.number_format)
                for metric, column in columns.items()
            ]
            step_time = f"{times[method]['p50_us']:,.1f}" if method in times else ""
            rows.append([LABELS[method], *cells, step_time])
        for name, cells in paper_rows.items():
            rows.append([f"Paper: {name}", *cells])
        page.table(header, rows)


def _add_shift_table(page: Page, system: str, result: Mapping[str, Any]) -> None:
    """Add every method's cost in every case, against DPC's."""
    page.heading("When the world changes")
    page.text(
        "Closed-loop cost against DPC's, with the range over seeds. Below zero beats DPC. A shift "
        "marked * joined the list after the others had been measured."
    )
    header = ["Method"]
    for case in SYSTEMS[system].cases.values():
        header.append(f"{case.label} *" if case.added_later else case.label)
    by_case = result["cases"].values()
    dpc_costs = [f"{summaries['dpc']['cost']['mean']:.5g}" for summaries in by_case]
    dpc_fails = any(failed_episodes(summaries["dpc"]) for summaries in by_case)
    rows = [["DPC's cost", *dpc_costs]]
    for method in result["cases"][NO_SHIFT]:
        if method == "dpc" and not dpc_fails:  # its row would be all zeros
            continue
        cells = [_format_cost_change(summaries[method]) for summaries in by_case]
        rows.append([LABELS[method], *cells])
    page.table(header, rows)


def _describe_tuning(method: str, tuning: Mapping[str, Any]) -> str:
    deviations = ", ".join(f"{value:.3g}" for value in tuning["deviation"])
    ending = "its last control" if tuning["hold"] else "the first guess"
    return (
        f"{LABELS[method]}: {tuning['samples']:,} samples, horizon {tuning['horizon']}, "
        f"temperature {tuning['temperature']:.3g}, correlation {tuning['memory']:g}, "
        f"deviations {deviations} of half the range. A shifted plan ends with {ending}."
    )


def _add_latency(page: Page, latency: Mapping[str, Any]) -> None:
    page.heading(f"Latency, with {latency['samples']:,} samples in the single step")
    labels = {**LABELS, **PEER_LABELS}
    times = latency["times"]
    rows = []
    for name in sorted(times, key=lambda name: times[name]["ratio"]):
        time = times[name]
        cells = [f"{time['p50_us']:,.1f}", f"{time['p99_us']:,.1f}", f"{time['ratio']:,.2f}"]
        rows.append([labels[name], *cells])
    page.table(["What is timed", "Median (µs)", "p99 (µs)", "Times the single step"], rows)
    if latency["left_out"]:
        reasons = "; ".join(f"{name} ({reason})" for name, reason in latency["left_out"].items())
        page.text(f"Left out: {reasons}.")
    page.figures(timing_figures.latency_details(latency))


def _describe_run(report: Mapping[str, Any]) -> str:
    if report["shipped"]:
        sentences = ["The shipped policies, so a seed varies only the noise and the episodes."]
    else:
        sentences = ["Policies trained here, one for each seed."]
    seeds = ", ".join(str(seed) for seed in report["seeds"])
    sentences.append(f"Seeds: {seeds}.")
    if report["quick"]:
        sentences.append("Quick mode: few episodes.")
    sentences.append(f"Measured on {report['processor']}.")
    return " ".join(sentences)


def write(report: Mapping[str, Any], episodes: Mapping[str, Episodes], path: Path) -> None:
    """Write the page, from the content of results.json and each system's episodes."""
    page = Page("Step-MPPI beside its baselines")
    page.text(_describe_run(report))
    page.text(ATTRIBUTION)
    for system, result in report["systems"].items():
        page.section(SYSTEMS[system].title)
        for paragraph in result["verdict"]:
            page.text(paragraph)
        page.figures(timing_figures.cost_against_time(system, result))
        _add_paper_tables(page, system, result)
        page.figures(closed_loop_figures.draw(system, episodes[system]))
        _add_shift_table(page, system, result)
        for method, tuning in result["tunings"].items():
            page.text(_describe_tuning(method, tuning))
        _add_latency(page, result["latency"])
    page.section("Method")
    page.text(METHODOLOGY)
    page.save(path)
