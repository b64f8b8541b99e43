"""The command `contingency`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

import selfheal
from selfheal.cli import options
from selfheal.cli.options import library_arguments
from selfheal.cli.output import say_saved, show, show_json, show_rows
from selfheal.cli.progress import showing_progress

if TYPE_CHECKING:
    from selfheal.studies.contingency.table import ContingencyTable

MOST_SHOWN = 10


def contingency(
    case: options.CaseArgument,
    load_scale: options.LoadScale = 1,
    critical_scale: Annotated[
        bool,
        Option("--critical-scale", help="Find the most load at which each fault is restorable."),
    ] = False,
    engine: options.Engine = "search",
    select: options.Selection = "load",
    time_limit_s: Annotated[
        float, Option("--time-limit", metavar="S", help="For each zone's front, in seconds.")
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
    """The N-1 table: fault each branch, restore what can be, and say why the rest stays out."""
    arguments = library_arguments(locals())
    with showing_progress("zones", can_fail=False) as on_progress:
        result = selfheal.contingency(**arguments, on_progress=on_progress)
    if as_json:
        show_json(result.model_dump_json(indent=2))
    else:
        _show_study(result)
        if out is None:
            show(f"--json and --out give all {len(result.rows):,} rows, with their plans.", "dim")
    say_saved(out)


def _show_study(result: ContingencyTable) -> None:
    from selfheal.report import contingency_tables as tables

    show(f"{result.case}: {tables.scope(result)}", "bold")
    for line in tables.findings(result):
        show(line)
    show()
    for title, text in (
        ("The faults that leave most load out", tables.worst_faults(result, MOST_SHOWN)),
        ("What to reinforce", tables.reinforcements(result, MOST_SHOWN)),
        ("The first faults to fall short as load grows", tables.margins(result, MOST_SHOWN)),
    ):
        if text.rows:
            show(title, "bold")
            show_rows(text.headings, text.rows)
            for note in text.notes:
                show(f"{note}\n", "dim")
