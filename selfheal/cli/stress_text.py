"""A stress campaign as text."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from selfheal.cli.output import new_table, out, plain, show, with_flags
from selfheal.report.formatting import interval, number
from selfheal.report.measures import (
    BY_INCIDENT,
    GAPS,
    element_label,
    faults_of,
    has_several_incidents,
    leading_measures,
    percent,
    run_measures,
    sampled,
    ties_of,
    value_label,
)
from selfheal.shell import command_line

if TYPE_CHECKING:
    from selfheal.api.campaign_results import CampaignResult
    from selfheal.campaign.statistics import Interval
    from selfheal.campaign.stress.summary import CampaignSummary, Comparison, Outcomes, SavedRun

POINTS = ("p50", "p95", "p99", "max")
MOST_SHOWN = 5
MOST_WORST = 3  # by each measure


def show_campaign(result: CampaignResult, folder: Path | None) -> None:
    summary = result.summary
    show(f"{summary.case}: {sampled(result.design.sampling)}, seed {summary.seed}", "bold")
    _show_outcomes(summary, result)
    _show_critical_elements(result)
    swept = summary.sweep.variants if summary.sweep else ()
    for comparison in summary.comparisons:
        if comparison.variant not in swept:
            show(f"Variant: {comparison.variant}", "bold")
            _show_outcomes(comparison, result)
            _show_differences(comparison, summary)
    if summary.sweep:
        _show_sweep(summary, summary.sweep.key)
    if failed := [each for each in summary.saved if each.failed]:
        show("Failed runs", "bold")
        show_saved(failed, folder)
    _show_worst(result, folder)
    if folder is None:
        show("--out DIR saves every run's figures, and a command for each of the worst.", "dim")


def show_saved(saved: Sequence[SavedRun], folder: Path | None) -> None:
    for each in saved[:MOST_SHOWN]:
        show(with_flags(each.why), "red")
        show(f"  {_command(each, folder)}", "dim")


def _command(saved: SavedRun, folder: Path | None) -> str:
    command = command_line(["selfheal", "run", str(Path(folder or "", saved.file))])
    return f"{command} {saved.options}".rstrip()


def _show_worst(result: CampaignResult, folder: Path | None) -> None:
    from selfheal.campaign.stress.worst import RANKINGS, worst_runs

    summary = result.summary
    rows = [row for row in result.rows if row.variant == summary.variant]
    saved = {each.run: each for each in summary.saved if each.variant == summary.variant}
    for ranking in RANKINGS:
        if worst := worst_runs(rows, ranking)[:MOST_WORST]:
            show(ranking.heading + ", in the baseline" * bool(summary.comparisons), "bold")
        for each in worst:
            facts = f"  {each.figure} in run {each.row.run} ({faults_of(each)})", ties_of(each)
            show("; ".join(filter(None, facts)))
            if each.row.run in saved:
                show(f"    {_command(saved[each.row.run], folder)}", "dim")


def _failures(outcomes: Outcomes) -> str:
    kinds = ", ".join(f"{count} {kind}" for kind, count in outcomes.failures.items())
    return f"{outcomes.failed:,} failed{kinds and f' ({kinds})'}"


def _show_outcomes(outcomes: Outcomes, result: CampaignResult) -> None:
    low, high = outcomes.failed_share_ci95
    share = "" if low is None or high is None else f"; 95 % interval {low:.2%} to {high:.2%}"
    counts = f"{outcomes.runs:,} runs, {_failures(outcomes)}"
    show(counts + share, "red" if outcomes.failed else "green")
    failed = [row for row in result.rows if row.failed and row.variant == outcomes.variant]
    for row in failed[:MOST_SHOWN]:
        show(f"  run {row.run} ({', '.join(row.faults)}): {with_flags(row.cause or '')}")
    show(
        f"Of the others, {outcomes.restored:,} got load back by switching, {outcomes.no_pickup:,} "
        f"got none back before a repair, and {outcomes.no_outage:,} lost none."
    )
    if outcomes.several_incidents:
        show(
            f"{outcomes.several_incidents:,} had several incidents; in "
            f"{outcomes.partly_no_pickup:,} restored runs another incident got no load back."
        )
    if outcomes.dark_at_end:
        show(
            f"In {outcomes.dark_at_end:,} some load never came back; its energy counts only until "
            "the run's end.",
            "yellow",
        )
    _show_distributions(outcomes, result.summary)


def _show_distributions(outcomes: Outcomes, summary: CampaignSummary) -> None:
    headings = [f"{name}>" for name in POINTS]
    table = new_table("by run", "of runs>", *headings)
    table.collapse_padding = True  # so that it fits 80 columns
    for measure, label in run_measures(summary).items():
        spread = getattr(outcomes, measure)
        points = (_number(getattr(spread, name)) for name in POINTS)
        table.add_row(label, percent(spread.share), *points)
        if spread.ci95:
            table.add_row("  95 % interval", "", *map(_narrow, spread.ci95.values()), style="dim")
    out.print(table)
    if has_several_incidents(summary):
        show(GAPS, "dim")
        table = new_table("by incident", "incidents>", "of runs>", *headings)
        table.collapse_padding = True
        for measure, label in BY_INCIDENT.items():
            spread = getattr(outcomes, measure)
            points = (_number(getattr(spread, name)) for name in POINTS)
            counted = f"{spread.n:,} of {outcomes.incidents:,}"
            table.add_row(label, counted, percent(spread.share), *points)
        out.print(table)
    if outcomes.failed:
        show("The failed runs are in none of these figures, and may be the hardest.\n", "yellow")


def _show_critical_elements(result: CampaignResult) -> None:
    from selfheal.campaign.stress.worst import by_unserved_load, most_often_failed

    ranked = by_unserved_load([row for row in result.rows if row.variant == result.summary.variant])
    harmful = [each for each in ranked if each.mean_unserved_kw != 0]
    places = [each for each in harmful if each.kind != "switch"][:MOST_SHOWN]
    stuck = [each for each in harmful if each.kind == "switch"][:MOST_SHOWN]
    for heading, elements in (
        ("Critical elements, by the mean unserved load of their runs", places),
        ("Stuck switches, likewise", stuck),
        ("Most often in the failed runs", most_often_failed(ranked)[:MOST_SHOWN]),
    ):
        if elements:
            show(heading, "bold")
            table = new_table("", "mean unserved kW>", "in runs>", "failed>")
            for each in elements:
                figures = _number(each.mean_unserved_kw), f"{each.runs:,}", f"{each.failed:,}"
                table.add_row(plain(element_label(each)), *figures)
            out.print(table)
    if places and result.design.sampling.faults[1] > 1:
        show("A place with few runs may owe its figure to another fault in them.\n", "dim")


def _show_differences(comparison: Comparison, summary: CampaignSummary) -> None:
    table = new_table("minus baseline", "pairs>", "mean>", "95 % interval>", "lower>", "higher>")
    for measure, label in run_measures(summary).items():
        change = comparison.differences[measure]
        no_width = change.ci95[0] == change.ci95[1] == change.mean
        estimate = _number(change.mean), "-" if no_width else interval(change.ci95, 4)
        signs = f"{change.lower:,}", f"{change.higher:,}"
        table.add_row(label, f"{change.pairs:,}", *estimate, *signs)
    out.print(table)


def _show_sweep(summary: CampaignSummary, key: str) -> None:
    show(f"Sweep of {key}", "bold")
    columns = ("value>", "of runs>", "p50>", "p95>", "mean>", "minus\nbaseline>")
    table = new_table("", *columns)
    table.collapse_padding = True
    for measure, label in leading_measures(summary).items():
        for i, (value, each) in enumerate(summary.swept()):
            spread, change = getattr(each, measure), each.differences.get(measure)
            figures = (spread.p50, spread.p95, spread.average.mean, change.mean if change else None)
            cells = plain(value_label(value)), percent(spread.share), *map(_number, figures)
            table.add_row("" if i else label, *cells)
        table.add_section()
    out.print(table)
    for _, each in summary.swept():
        if each.failed:
            show(f"{each.variant}: {_failures(each)}; they are in none of these figures.", "red")
        if each.dark_at_end:
            show(
                f"{each.variant}: in {each.dark_at_end:,} runs some load never came back.", "yellow"
            )
    show("--json and --out give every measure of each value, with intervals.\n", "dim")


def _narrow(ends: Interval) -> str:
    """An interval of figures that are never negative, for a table with three of them in a row."""
    low, high = map(_number, ends)
    if ends[0] is None:
        return "too few" if ends[1] is None else f"up to {high}"
    return f"{low}+" if ends[1] is None else f"{low}-{high}"


def _number(value: float | None) -> str:
    return "-" if value is None else number(value, 4)
