"""The commands on many runs: `stress` and `reliability`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import selfheal
from selfheal.cli import options, output
from selfheal.cli.options import library_arguments
from selfheal.cli.output import new_table, out, plain, show, show_json, with_flags
from selfheal.cli.progress import showing_progress
from selfheal.report.index_words import SIDES_NOTE, automation_gain
from selfheal.report.measures import (
    BY_INCIDENT,
    GAPS,
    has_several_incidents,
    leading_measures,
    percent,
    run_measures,
    value_label,
)
from selfheal.shell import command_line

if TYPE_CHECKING:
    from selfheal.api.campaign_results import CampaignResult
    from selfheal.campaign.design import Sampling
    from selfheal.campaign.reliability.indices import ReliabilitySummary, SystemIndices
    from selfheal.campaign.statistics import Estimate, Interval
    from selfheal.campaign.stress.summary import CampaignSummary, Comparison, Outcomes, SavedRun

POINTS = ("p50", "p95", "p99", "max")
MOST_SHOWN = 5
MOST_BUSES = 8
INDICES = {
    "saifi": "SAIFI /yr",
    "saidi_h": "SAIDI h/yr",
    "caidi_h": "CAIDI h",
    "maifi": "MAIFI /yr",
    "maifi_e": "MAIFI_E /yr",
    "asai": "ASAI",
    "ens_mwh": "ENS MWh/yr",
    "energy_served_by_islands_mwh": "by islands MWh/yr",
}

Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same results.")]
FaultShares = Annotated[
    str | None,
    Option(
        metavar="TYPE=SHARE,...",
        help="Of the types of fault, in a three-phase case.",
        show_default="LG=70,LL=15,LLG=10,3ph=5",
    ),
]
Compare = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUE",
        help="Also simulate each run with this setting or controller=NAME. May be repeated.",
    ),
]
Workers = Annotated[
    int | None,
    Option(metavar="W", help="Local processes. By default one a core, if the job is long enough."),
]
Scheduler = Annotated[
    str | None, Option(metavar="URL", help="Run on this Dask cluster, as in tcp://HOST:8786.")
]
RunTimeout = Annotated[
    float, Option("--run-timeout", metavar="S", help="Wall-clock time after which a run has hung.")
]


def stress(
    case: options.CaseArgument,
    runs: Annotated[
        int | None, Option(metavar="N", help="How many scenarios.", show_default="1000")
    ] = None,
    faults: Annotated[
        str | None, Option(metavar="N|N-M", help="Faults in each run.", show_default="1-3")
    ] = None,
    seed: Seed = 0,
    every: Annotated[
        Literal["single", "pair"] | None,
        Option(help="Simulate every single fault, or every pair, instead of random ones."),
    ] = None,
    weight: Annotated[
        Literal["uniform", "length", "rate"] | None,
        Option(help="What makes a fault likely. By default the last of these that the case has."),
    ] = None,
    bus_share: Annotated[
        float | None,
        Option(metavar="P", help="The share of faults that strike buses.", show_default="0.1"),
    ] = None,
    window_s: Annotated[
        float, Option("--window", metavar="S", help="Spread a run's faults over this many seconds.")
    ] = 0,
    storm_hops: Annotated[
        float | None,
        Option("--storm", metavar="HOPS", help="Cluster faults, about this many branches apart."),
    ] = None,
    temporary_share: Annotated[
        float, Option(metavar="P", help="The share of faults that clear at the first trip.")
    ] = 0,
    fault_shares: FaultShares = None,
    overrides: options.SettingChanges = None,
    compare: Compare = None,
    sweep: Annotated[
        list[str] | None,  # a list, so that a second one is refused and not dropped
        Option(metavar="KEY=V1,V2,...", help="As --compare for each value, with a chart of them."),
    ] = None,
    controller: options.ControllerName = "builtin",
    broker: options.Broker = "none",
    channel: options.Channel = "default",
    controller_timeout_s: options.AnswerTimeout = 60,
    run_timeout_s: RunTimeout = 300,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: options.Out = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with the campaign that --out holds.")
    ] = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Simulate many multi-fault scenarios, and find where the scheme breaks."""
    arguments = library_arguments(locals())
    again = "--resume in place of --force" if force else "--resume"
    advice = f"the runs so far are in {out}; the same command with {again} goes on"
    with showing_progress("runs", advice if out else None) as on_progress:
        result = selfheal.stress(**arguments, on_progress=on_progress)
    if as_json:
        show_json(result.summary.model_dump_json())
    else:
        _show_campaign(result)
        _show_saved(result.summary.saved, out)
        if out is None:
            show("--out DIR saves every run's figures, and the worst runs as scenarios.", "dim")
    output.write_report(out)


def reliability(
    case: options.CaseArgument,
    years: Annotated[
        int | None, Option(metavar="N", help="How many years to simulate.", show_default="1000")
    ] = None,
    seed: Seed = 0,
    exact: Annotated[
        bool, Option("--exact", help="Simulate each single fault once, weighted by its rate.")
    ] = False,
    failures_per_year: Annotated[
        float | None, Option(metavar="RATE", help="For each branch that has no rate.")
    ] = None,
    failures_per_km_year: Annotated[
        float | None, Option(metavar="RATE", help="For each branch that has a length but no rate.")
    ] = None,
    customers: Annotated[
        int | None, Option(metavar="N", help="For each bus that has load but no customers.")
    ] = None,
    temporary_ratio: Annotated[
        float, Option(metavar="X", help="Add this many temporary faults for each permanent one.")
    ] = 0,
    fault_shares: FaultShares = None,
    overrides: options.SettingChanges = None,
    compare: Compare = None,
    controller: options.ControllerName = "builtin",
    broker: options.Broker = "none",
    channel: options.Channel = "default",
    controller_timeout_s: options.AnswerTimeout = 60,
    run_timeout_s: RunTimeout = 300,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: options.Out = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Estimate the IEEE 1366 indices: with self-healing, by hand only, and with no switching."""
    arguments = library_arguments(locals())
    with showing_progress("faults" if exact else "years") as on_progress:
        summary = selfheal.reliability(**arguments, on_progress=on_progress).summary
    if as_json:
        show_json(summary.model_dump_json())
    else:
        _show_system(summary)
        _show_buses(summary)
        _show_saved(summary.saved, out)
    output.write_report(out)


def _show_campaign(result: CampaignResult) -> None:
    summary = result.summary
    show(f"{summary.case}: {_sampled(result.design.sampling)}, seed {summary.seed}", "bold")
    _show_outcomes(summary, result)
    _show_critical_elements(summary)
    swept = summary.sweep.variants if summary.sweep else ()
    for comparison in summary.comparisons:
        if comparison.variant not in swept:
            show(f"Variant: {comparison.variant}", "bold")
            _show_outcomes(comparison, result)
            _show_differences(comparison, summary)
    if summary.sweep:
        _show_sweep(summary, summary.sweep.key)


def _sampled(sampling: Sampling) -> str:
    fewest, most = sampling.faults
    if sampling.every:
        what = "every single fault" if sampling.every == "single" else "every pair of faults"
    else:
        what = f"{fewest}{f'-{most}' if most > fewest else ''} random fault{'s' * (most > 1)}"
        what += "" if sampling.weight == "uniform" else f" weighted by {sampling.weight}"
        what += " in a storm" if sampling.storm_hops else ""
    when = f" within {sampling.window_s:g} s" if sampling.window_s else " at once"
    return what + (when if most > 1 else "")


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


def _show_critical_elements(outcomes: Outcomes) -> None:
    if not outcomes.culprits:
        return
    bad = f"{outcomes.bad:,} bad runs (failed, or the worst tenth by load or time)"
    show(f"Most often in the {bad}", "bold")
    table = new_table("", "in runs>", "bad>", "failed>", "mean unserved kW>")
    for switches in (False, True):
        alike = [each for each in outcomes.culprits if (each.kind == "switch") == switches]
        for each in alike[:MOST_SHOWN]:
            what = f"{'stuck' if switches else 'fault on'} {each.kind} {each.name}"
            counts = (f"{count:,}" for count in (each.runs, each.bad, each.failed))
            table.add_row(plain(what), *counts, _number(each.mean_unserved_kw))
    out.print(table)


def _show_differences(comparison: Comparison, summary: CampaignSummary) -> None:
    table = new_table("minus baseline", "pairs>", "mean>", "95 % interval>", "lower>", "higher>")
    for measure, label in run_measures(summary).items():
        change = comparison.differences[measure]
        no_width = change.ci95[0] == change.ci95[1] == change.mean
        estimate = _number(change.mean), "-" if no_width else _interval(change.ci95)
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


def _show_system(summary: ReliabilitySummary) -> None:
    sampled = summary.years is not None
    how = (
        f"{summary.years:,} years with {summary.faults:,} faults, seed {summary.seed}"
        if sampled
        else f"each of {summary.faults:,} single faults, weighted by its rate"
    )
    show(f"{summary.case}, {summary.customers:,} customers: {how}; {summary.failed} failed", "bold")
    assert summary.manual_only and summary.change_from_manual
    sides = {
        "with\nself-healing>": summary,
        "manual only>": summary.manual_only,
        "without\nswitching>": summary.without_self_healing,
        "by automation>": summary.change_from_manual,
    }
    _show_indices(sides, sampled)
    show(automation_gain(summary), "bold")
    show(f"{'± is the 95 % interval. ' * sampled}{SIDES_NOTE}\n", "dim")
    for number, each in enumerate(summary.comparisons, start=1):
        show(f"Variant {number}: {each.variant}", "bold")
        sides = {"baseline>": summary, "variant>": each, "minus baseline>": each.change}
        _show_indices(sides, sampled)


def _show_indices(columns: Mapping[str, SystemIndices], sampled: bool) -> None:
    """Some schemes, and last a change."""
    table, sides = new_table("", *columns), list(columns.values())
    for name, label in INDICES.items():
        if name in sides[0].names():
            digits = [6 if name == "asai" else 4] * (len(sides) - 1) + [3]
            cells = zip(sides, digits, strict=True)
            table.add_row(label, *(_estimate(getattr(side, name), sampled, n) for side, n in cells))
    out.print(table)


def _show_buses(summary: ReliabilitySummary) -> None:
    variants = [f"variant {i + 1}>" for i in range(len(summary.comparisons))]
    columns = ("customers>", "SAIFI>", "SAIDI h>", "manual>", "without>", *variants, "ENS MWh>")
    table = new_table("bus", *columns, title="The buses that are longest without supply")
    table.collapse_padding = bool(variants)  # so that it fits 80 columns
    for bus in sorted(summary.buses, key=lambda bus: -(bus.saidi_h.mean or 0))[:MOST_BUSES]:
        sides = (bus, bus.manual_only or bus, bus.without_self_healing, *bus.comparisons)
        figures = (bus.saifi, *(side.saidi_h for side in sides), bus.ens_mwh)
        table.add_row(plain(bus.bus), f"{bus.customers:,}", *(_number(f.mean) for f in figures))
    out.print(table)
    show(f"--json and --out give all {len(summary.buses)} buses, with every index.", "dim")


def _estimate(value: Estimate, sampled: bool, digits: int) -> str:
    """The mean, and below it half the width of its interval."""
    if not sampled or value.mean is None:
        return _number(value.mean, digits)
    high = value.ci95[1]
    half = "too few" if high is None else f"±{_number(high - value.mean, 2)}"
    return f"{_number(value.mean, digits)}\n{half}"


def _show_saved(saved: Sequence[SavedRun], folder: Path | None) -> None:
    for each in saved[:MOST_SHOWN]:
        show(with_flags(each.why), "red" if each.failed else "")
        command = command_line(["selfheal", "run", str(Path(folder or "", each.file))])
        show(f"  {command} {each.options}".rstrip(), "dim")


def _number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 999.5 and digits <= 4 else f"{value:.{digits}g}"


def _interval(ends: Interval, digits: int = 4) -> str:
    low, high = (_number(end, digits) for end in ends)
    if ends[0] is None:
        return "too few" if ends[1] is None else f"up to {high}"
    return f"{low} or more" if ends[1] is None else f"{low} to {high}"


def _narrow(ends: Interval) -> str:
    """An interval of figures that are never negative, for a table with three of them in a row."""
    low, high = map(_number, ends)
    if ends[0] is None:
        return _interval(ends)
    return f"{low}+" if ends[1] is None else f"{low}-{high}"
