"""The commands on many runs: `stress` and `reliability`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import selfheal
from selfheal.cli import options, output
from selfheal.cli.options import library_arguments
from selfheal.cli.output import new_table, out, plain, show, show_json
from selfheal.cli.progress import showing_progress
from selfheal.cli.stress_text import show_campaign, show_saved
from selfheal.report.index_words import SIDES_NOTE, automation_gain

if TYPE_CHECKING:
    from selfheal.campaign.reliability.indices import ReliabilitySummary, SystemIndices
    from selfheal.campaign.statistics import Estimate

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


def stress(
    case: options.CaseArgument,
    runs: Annotated[
        int | None, Option(metavar="N", help="How many scenarios.", show_default="1000")
    ] = None,
    faults: Annotated[
        str | None, Option(metavar="N|N-M", help="Faults in each run.", show_default="1-3")
    ] = None,
    seed: options.Seed = 0,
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
    fault_shares: options.FaultShares = None,
    overrides: options.SettingChanges = None,
    compare: options.Compare = None,
    sweep: Annotated[
        list[str] | None,  # a list, so that a second one is refused and not dropped
        Option(metavar="KEY=V1,V2,...", help="As --compare for each value, with a chart of them."),
    ] = None,
    controller: options.ControllerName = "builtin",
    broker: options.Broker = "none",
    channel: options.Channel = "default",
    controller_timeout_s: options.AnswerTimeout = 60,
    run_timeout_s: options.RunTimeout = 300,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
        show_campaign(result, out)
    output.write_report(out)


def reliability(
    case: options.CaseArgument,
    years: Annotated[
        int | None, Option(metavar="N", help="How many years to simulate.", show_default="1000")
    ] = None,
    seed: options.Seed = 0,
    exact: Annotated[
        bool, Option("--exact", help="Simulate each single fault once, weighted by its rate.")
    ] = False,
    failures_per_year: options.FailuresPerYear = None,
    failures_per_km_year: options.FailuresPerKm = None,
    customers: options.Customers = None,
    temporary_ratio: options.TemporaryRatio = 0,
    fault_shares: options.FaultShares = None,
    overrides: options.SettingChanges = None,
    compare: options.Compare = None,
    controller: options.ControllerName = "builtin",
    broker: options.Broker = "none",
    channel: options.Channel = "default",
    controller_timeout_s: options.AnswerTimeout = 60,
    run_timeout_s: options.RunTimeout = 300,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
        show_saved(summary.saved, out)
    output.write_report(out)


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


def _number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 999.5 and digits <= 4 else f"{value:.{digits}g}"
