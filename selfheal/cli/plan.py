"""The command `plan`: the front, why load stays out, and the switching order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

import selfheal
from selfheal.cli import options
from selfheal.cli.options import library_arguments
from selfheal.cli.output import (
    plain,
    say_saved,
    show,
    show_json,
    show_rows,
    show_table,
    tight_table,
)
from selfheal.errors import InputError

if TYPE_CHECKING:
    from datetime import datetime

    from selfheal.api.plan import PlanResult
    from selfheal.restoration.pareto import ParetoFront
    from selfheal.studies.switching_order import OrderStep


def plan(
    case: options.CaseArgument,
    more_faults: Annotated[
        list[str] | None,
        Argument(metavar="[F]...", help="Further faults, as in --fault 4-5 13-14."),
    ] = None,
    faults: options.Faults = None,
    engine: options.Engine = "auto",
    select: options.Selection = "balanced",
    time_limit_s: Annotated[
        float, Option("--time-limit", metavar="S", help="For the whole front, in seconds.")
    ] = 15,
    max_operations: options.MaxOperations = 12,
    loads: options.Loads = "zip",
    no_generators: options.NoGenerators = False,
    load_scale: options.LoadScale = 1,
    v_min_pu: options.VMin = 0.9,
    v_max_pu: options.VMax = 1.1,
    solver: Annotated[
        Literal["scip", "gurobi", "cplex"], Option(help="Solves the conic model.")
    ] = "scip",
    open: options.Opened = None,
    locked: options.Locked = None,
    inherit_limits: options.InheritLimits = False,
    horizon_s: Annotated[
        float | None,
        Option(
            "--horizon",
            metavar="S",
            help="How long islands must last, in seconds.",
            show_default="the longest repair",
        ),
    ] = None,
    profile: Annotated[
        str | None,
        Option(metavar="FILE", help="A CSV file of load and generation over the horizon."),
    ] = None,
    islands: Annotated[
        bool, Option("--islands/--no-islands", help="Let grid-forming units hold islands.")
    ] = True,
    out: options.Out = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Find the Pareto front of restoration plans, choose one, and give its switching order."""
    arguments = library_arguments(locals())
    if more_faults and (open or locked or not faults):  # they may not be meant as faults
        advice = "put --fault, --open or --lock before each name"
        raise InputError(f"it is unclear what '{more_faults[0]}' is: {advice}")
    arguments["faults"] = [*(faults or ()), *arguments.pop("more_faults", ())]
    result = selfheal.plan(**arguments)
    if as_json:
        show_json(result.model_dump_json(indent=2))
    else:
        named = f"fault{'s' * (len(result.faults) > 1)} on {', '.join(result.faults)}"
        show(f"{result.case}, {named if result.faults else 'no fault'}", "bold")
        show_front(result)
        _show_reasons(result)
        _show_order(result)
    say_saved(out)


def show_front(result: ParetoFront, epoch: datetime | None = None) -> None:
    """The front as a table, with the chosen plan marked, and the stages of that one's islands."""
    if not result.front:
        show(f"No plan is feasible: {result.reason}.", "bold red")
        return
    has_islands = any(each.islands for each in result.front)
    close = "Close\n(island)" if has_islands else "Close"
    table = tight_table(
        "", "Ops>", "Unserved\nweighted %>", "\nkW>", close, "Open", "V min\npu>", "Proof"
    )
    for i, each in enumerate(result.front):
        islands = (f"({island.unit})" for island in each.islands)
        table.add_row(
            "*" if i == result.selected else "",
            str(each.operations),
            f"{each.weighted_unserved_pct:.4f}",
            f"{each.unserved_kw:,.1f}",
            "\n".join(map(plain, filter(None, (_names(each.close), *islands)))) or "-",
            plain(_names(each.open)) or "-",
            "-" if each.v_min_pu is None else f"{each.v_min_pu:.4f}",
            each.proof or "unproven",
            style="bold green" if i == result.selected else "",
        )
    show_table(table)
    verdict = "The front is complete." if result.complete else "A better plan is not ruled out."
    show(f"* chosen. Engine {result.engine}, {result.solve_s:.3f} s. {verdict}", "dim")
    if has_islands:
        _show_islands(result, epoch)


def _names(switches: Sequence[str]) -> str:
    return ("\n" if any(" " in name for name in switches) else " ").join(switches)


def _show_islands(result: ParetoFront, epoch: datetime | None) -> None:
    from selfheal.report.island_tables import means_note, stages_table

    show(means_note(result) or "", "dim")
    if result.chosen and result.chosen.islands:
        stages = stages_table(result.chosen, epoch, in_seconds=True)
        show_rows(stages.headings, stages.rows)
        show(" ".join(stages.notes), "dim")


def _show_reasons(result: PlanResult) -> None:
    if result.chosen and result.binding:
        show(f"\nWhy the chosen plan leaves {result.chosen.unserved_kw:,.1f} kW out", "bold")
        for each in result.binding:
            reason = each.reason.replace("_", " ")
            show(f"{each.unserved_kw:>11,.1f} kW  {reason}: {each.detail}")


def _show_order(result: PlanResult) -> None:
    if result.order or result.return_order:
        show()
    if result.order:
        tripped = f", after the trip of {', '.join(result.tripped)}" * bool(result.tripped)
        _show_steps(f"Switching order{tripped}", result.order)
    if result.return_order:
        when = ", after the repair" * bool(result.faults)
        _show_steps(f"Back to normal{when}", result.return_order)
    for each in (*result.order, *result.return_order):
        if each.warning:
            show(f"! After step {each.step}: {each.warning}.", "yellow")


def _show_steps(title: str, steps: Sequence[OrderStep]) -> None:
    show(title, "bold")
    table = tight_table(">", "", "Switch", "By", "To", "Back\nkW>", "V min\npu>", "Loading\n%>")
    for each in steps:
        table.add_row(
            f"{'!' * bool(each.warning)}{each.step}",
            each.action,
            plain(each.switch),
            "hand" if each.operated == "manual" else "remote",
            plain(each.purpose),
            f"{each.restored_kw:,.1f}" if each.restored_kw else "",
            "-" if each.v_min_pu is None else f"{each.v_min_pu:.4f}",
            "-" if each.max_loading_pct is None else f"{each.max_loading_pct:.1f}",
            style="yellow" if each.warning else "",
        )
    show_table(table)
