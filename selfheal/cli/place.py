"""The command `place`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import selfheal
from selfheal.cli import options
from selfheal.cli.options import library_arguments
from selfheal.cli.output import say_saved, show, show_json, show_rows
from selfheal.cli.progress import showing_progress
from selfheal.shell import command_line

if TYPE_CHECKING:
    from selfheal.studies.placement.document import Placement


def place(
    case: options.CaseArgument,
    budget: Annotated[
        float, Option(metavar="N", help="The most switches; with --cost, the most to spend.")
    ],
    objective: Annotated[
        Literal["saidi", "saifi", "ens"], Option(help="The index to lower.")
    ] = "saidi",
    candidates: Annotated[
        list[str] | None,
        Option(
            "--candidate",
            "--candidates",
            metavar="SWITCH",
            help="Choose among these: a switch, a branch, a pattern with * or 'ties'. May be "
            "repeated. Default: every manual switch.",
        ),
    ] = None,
    costs: Annotated[
        list[str] | None,
        Option(
            "--cost",
            "--costs",
            metavar="SWITCH=COST",
            help="As all=12 or ties=15, or a CSV file with the columns switch and cost. May be "
            "repeated. Default: 1 each.",
        ),
    ] = None,
    failures_per_year: options.FailuresPerYear = None,
    failures_per_km_year: options.FailuresPerKm = None,
    customers: options.Customers = None,
    temporary_ratio: options.TemporaryRatio = 0,
    fault_shares: options.FaultShares = None,
    overrides: options.SettingChanges = None,
    seed: options.Seed = 0,
    further_runs: Annotated[
        int | None,
        Option(metavar="N", help="Single faults to simulate for runners-up. More tries more."),
    ] = None,
    run_timeout_s: options.RunTimeout = 300,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Choose the manual switches to make remote, and show what each budget buys."""
    arguments = library_arguments(locals())
    with showing_progress("runs", can_fail=False) as on_progress:
        result = selfheal.place(**arguments, on_progress=on_progress)
    if as_json:
        show_json(result.model_dump_json(indent=2))
    else:
        _show_study(result)
        _show_next_step(result, case, out)
    say_saved(out)


def _show_study(result: Placement) -> None:
    from selfheal.report import place_tables as tables

    show(f"{result.case}: {tables.scope(result)}", "bold")
    show(f"{tables.finding(result)}\n{tables.worse_off(result)}".rstrip())
    for text in (tables.chosen_switches(result), tables.curve(result)):
        if text.rows:
            show_rows(text.headings, text.rows)
            show(" ".join(text.notes), "dim")
    show(tables.assurance(result), "dim")


def _show_next_step(result: Placement, case: str, out: Path | None) -> None:
    if out is not None:
        show(f"The case with this choice, and its rates and customers, is {out / 'case'}.", "dim")
    elif result.switches:
        remote = (word for name in result.remote for word in ("--remote", name))
        show("--out DIR saves the case with these switches remote, and so does:", "dim")
        show(f"  {command_line(['selfheal', 'convert', case, 'automated', *remote])}", "dim")
