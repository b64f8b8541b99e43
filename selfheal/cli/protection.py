"""The command `protection`."""

from __future__ import annotations

from textwrap import wrap
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import selfheal
from selfheal.cli import options, output
from selfheal.cli.options import library_arguments
from selfheal.cli.output import plain, say_saved, show, show_json, show_rows
from selfheal.cli.progress import showing_progress

if TYPE_CHECKING:
    from selfheal.studies.protection.tables import ProtectionTables

MOST_FINDINGS = 10
MOST_ZONES = 15


def protection(
    case: Annotated[
        str, Argument(metavar="CASE", help="A bundled name, a folder, a network or a scenario.")
    ],
    margin_s: Annotated[
        float, Option("--margin", metavar="S", help="The least time that a backup must wait.")
    ] = 0.2,
    fault_ohm: Annotated[
        float, Option(metavar="OHM", help="Try faults through this resistance too.")
    ] = 0,
    near_pickup_pct: Annotated[
        float, Option("--near-pickup", metavar="PCT", help="List load from this % of a pick-up.")
    ] = 80,
    normal_only: Annotated[
        bool, Option("--normal-only", help="Leave the contingencies out.")
    ] = False,
    keep_protection: Annotated[
        bool, Option("--keep-protection", help="Let no plan's transfer leave a fault unseen.")
    ] = False,
    overrides: Annotated[
        list[str] | None,
        Option(
            "--set", metavar="KEY=VALUE", help="A setting, as in protection.interrupting_s=0.08."
        ),
    ] = None,
    load_scale: options.LoadScale = 1,
    engine: options.Engine = "search",
    select: options.Selection = "load",
    time_limit_s: Annotated[
        float, Option("--time-limit", metavar="S", help="For each plan's front, in seconds.")
    ] = 15,
    max_operations: options.MaxOperations = 12,
    loads: options.Loads = "zip",
    no_generators: options.NoGenerators = False,
    v_min_pu: options.VMin = 0.9,
    v_max_pu: options.VMax = 1.1,
    open: options.Opened = None,
    locked: options.Locked = None,
    inherit_limits: options.InheritLimits = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Check the devices' settings, in the normal state and after each contingency's plan."""
    arguments = library_arguments(locals())
    with showing_progress("contingencies", can_fail=False) as on_progress:
        result = selfheal.protection(**arguments, on_progress=on_progress)
    if as_json:
        show_json(result.model_dump_json(indent=2))
    else:
        _show_study(result)
        if out is None:
            show("--json and --out give every zone in every state, and --out the curves.", "dim")
    say_saved(out)


def _show_study(result: ProtectionTables) -> None:
    from selfheal.report import protection_text as text

    _show_wrapped(f"{result.case}: {text.scope(result)}", style="bold")
    if result.devices:
        show(f"Devices: {text.tally(result)}.")
    show()
    _show_findings(result)
    normal = [row for row in result.zones if row.after is None]
    if normal:
        show("Zones in the normal state", "bold")
        show_rows(text.ZONE_HEADINGS, map(text.zone_cells, text.worst_first(normal)[:MOST_ZONES]))
    if len(normal) > MOST_ZONES:
        show(f"These are {MOST_ZONES} of {len(normal):,}.", "dim")
    for reason, names in text.unchecked_by_reason(result)[:MOST_FINDINGS]:
        _show_wrapped(f"Unchecked, as {reason}: {names}", style="yellow")


def _show_findings(result: ProtectionTables) -> None:
    from selfheal.report import protection_text as text
    from selfheal.report.formatting import counted, listed
    from selfheal.studies.protection.ranking import grouped

    groups = grouped(result.findings)
    if not groups:
        show("No findings." if result.passed else "No findings, but what is unchecked is no pass.")
        show()
    for number, (first, *others) in enumerate(groups[:MOST_FINDINGS], 1):
        _show_wrapped(f"{number}. {text.TITLES[first.kind]}, {text.when(first)}", style="bold")
        worse = f" After a fault on {first.worst_after}: {first.worse}" if first.worse else ""
        _show_wrapped(f"{first.text}{worse} {first.advice}", "   ")
        if others:
            names = listed([each.device for each in others], 5)
            more = counted(len(others), "more device")
            _show_wrapped(f"And so with {first.other} and {more}: {names}.", "   ")
        show()
    if left := sum(map(len, groups[MOST_FINDINGS:])):
        show(f"And {counted(left, 'lesser finding')}.\n", "dim")


def _show_wrapped(line: str, indent: str = "", style: str = "") -> None:
    """Broken at spaces only, as names hold hyphens."""
    width = min(output.out.width, 100) - len(indent)
    for part in wrap(plain(line), max(width, 20), break_on_hyphens=False, break_long_words=False):
        show(indent + part, style)
