"""One run in the terminal: told event by event if it is short, and in tables if it is long."""

from collections.abc import Sequence
from datetime import datetime
from itertools import islice

from rich.cells import cell_len

from selfheal.cli.output import new_table, out, plain, show, with_flags
from selfheal.cli.plan import show_front
from selfheal.events.types import Planned
from selfheal.report.formatting import clock, counted
from selfheal.report.island_tables import restoration_note, units_table
from selfheal.report.run_tables import (
    TextTable,
    faults_table,
    indices_table,
    later_load,
    period_text,
    spread_table,
)
from selfheal.restoration.pareto import ParetoFront
from selfheal.results import Incident
from selfheal.results.narrative import describe_events, duration
from selfheal.runner.comparison import variants_of
from selfheal.runner.folder import Run

MOST_LINES = 150
MOST_PLANS = 4
MOST_INCIDENTS = 5  # that are told one by one
MOST_FAULTS, WORST_FAULTS = 60, 20  # of a longer log, only the worst are listed
MOST_FINDINGS = 10  # of violations, and of the audit
MOST_UNITS = 12
DAY_S = 86400
GAP = "  "
STYLES = {
    "protection": "red",
    "limits": "yellow",
    "switches": "green",
    "SCADA": "dim",
    "islands": "cyan",
}


def show_run(run: Run) -> None:
    scenario, incidents, is_compared = run.scenario, run.summary.incidents, bool(variants_of(run))
    in_tables = is_compared or len(incidents) > MOST_INCIDENTS
    if not in_tables:
        _show_timeline(run)
        _show_plans(run)
        for number, incident in enumerate(incidents, start=1):
            _show_incident(number, incident, run)
    if not incidents:
        show("No incident: nobody was interrupted.\n", "bold")
    if in_tables or scenario.log:
        count = len(scenario.log.rows if scenario.log else scenario.faults)
        table = faults_table(run, count if count <= MOST_FAULTS else WORST_FAULTS)
        _show_table(f"The faults of {run.summary.scenario} on {run.summary.case}", table)
    if is_compared or len(incidents) > 1:
        _show_table("The times of the incidents", spread_table(run))
    if in_tables or scenario.log:
        _show_table(f"The period {period_text(scenario)}", indices_table(run))
    if is_compared:
        show("The baseline", "bold")
    if run.summary.units:
        _show_table("Islands and units", units_table(run, MOST_UNITS))
    _show_totals(run)


def _show_table(title: str, table: TextTable) -> None:
    """No cell is folded, so that a row is one line however narrow the terminal."""
    lines = [[each.removesuffix(">") for each in table.headings], *table.rows]
    lines = [[plain(cell).replace("\n", " ") for cell in line] for line in lines]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    names, first = [], 0
    for name, span in table.groups:
        room = sum(widths[first : first + span]) + len(GAP) * (span - 1)
        widths[first] += max(cell_len(name) - room, 0)
        names.append(" " * (room - cell_len(name)) + name)
        first += span
    show(title, "bold")
    if names:
        show(GAP + GAP.join(names), "dim")
    for number, line in enumerate(lines):
        cells = []
        for cell, heading, width in zip(line, table.headings, widths, strict=True):
            padding = " " * (width - cell_len(cell))
            cells.append(padding + cell if heading.endswith(">") else cell + padding)
        if any(line):
            show(GAP + GAP.join(cells).rstrip(), "" if number else "dim")
    for note in table.notes:
        show(GAP + note, "dim")
    show()


def _show_timeline(run: Run) -> None:
    lines, epoch = (
        list(islice(describe_events(run.scenario, run.events), MOST_LINES + 1)),
        run.scenario.epoch,
    )
    title = f"{run.summary.scenario} on {run.summary.case}"
    table = new_table(
        "time" if epoch else "time s>", "", "event", title=plain(f"Timeline of {title}")
    )
    previous_s = None
    for t_s, lane, text in lines[:MOST_LINES]:
        time = clock(t_s, aligned=True, epoch=epoch) if epoch else f"{t_s:.2f}"
        table.add_row("" if t_s == previous_s else time, lane, plain(text), style=STYLES.get(lane))
        previous_s = t_s
    out.print(table)
    if len(lines) > MOST_LINES:
        show("  ... and more lines; --out DIR saves them all\n", "dim")


def _show_plans(run: Run) -> None:
    times_s = (event.t_s for event in run.events if isinstance(event, Planned))
    plans = run.summary.plans
    for t_s, plan in zip(islice(times_s, MOST_PLANS), plans, strict=False):
        try:
            front = ParetoFront.model_validate(plan)
        except ValueError:
            continue  # another controller's plan, in a form of its own
        show(f"Planned at {_when(t_s, run.scenario.epoch)}", "bold")
        show_front(front, run.scenario.epoch)
        show()
    if len(plans) > MOST_PLANS:
        show(f"... and {len(plans) - MOST_PLANS} more plans; --json prints them all\n", "dim")


def _show_incident(number: int, incident: Incident, run: Run) -> None:
    epoch = run.scenario.epoch
    faults = ", ".join(incident.faults) or "an interruption with no fault"
    show(f"Incident {number}, from {_when(incident.start_s, epoch)}: {faults}", "bold")
    restored = _time(incident.restoration_s, "no load was picked up")
    rows = [("restoration time", "; ".join(filter(None, (restored, later_load(run, [incident])))))]
    rows += [(f"  {part}", _time(seconds)) for part, seconds in incident.breakdown_s or ()]
    if incident.first_restoration_s != incident.restoration_s:
        rows.append(("first load back", _time(incident.first_restoration_s)))
        rows.append(("90 % of it back", _time(incident.restored_90_s)))
    rows.append(("full restoration time", _time(incident.full_restoration_s)))
    if incident.generators_back_s is not None:
        rows.append(("generators back", _time(incident.generators_back_s)))
    if incident.generators_offline:
        rows.append(("generators still off", ", ".join(incident.generators_offline)))
    unserved = f"{incident.unserved_kw:,.0f} of {incident.interrupted_kw:,.0f} kW"
    rows.append(
        ("left by switching", f"{unserved} ({incident.weighted_unserved_pct:.4g} % weighted)")
    )
    for label, value in rows:
        show(f"  {label:<22}{value}", "bold" if label.endswith("restoration time") else "")
    show()


def _show_totals(run: Run) -> None:
    summary, epoch = run.summary, run.scenario.epoch
    if len(summary.incidents) > 1:
        full_s = summary.full_restoration_s
        full = f"{full_s / DAY_S:,.1f} days" if full_s and full_s > 2 * DAY_S else _time(full_s)
        show(f"Full restoration, from the first interruption of the run: {full}")
    minutes = summary.customer_minutes
    customers = "" if minutes is None else f"; customer minutes: {minutes:,.1f}"
    show(f"Energy not supplied: {summary.energy_not_supplied_kwh:,.2f} kWh{customers}")
    if any(each.starts for each in summary.units):
        show(f"Energy served by islands: {summary.energy_served_by_islands_kwh:,.2f} kWh")
    if note := restoration_note(run):
        show(f"  {note}", "dim")
    if summary.dark_at_end_kw:
        unserved = f"{summary.dark_at_end_kw:,.0f} kW is without supply at the end"
        show(f"{unserved}, and counted until then only", "yellow")
    for load in summary.unrestored[:MOST_FINDINGS]:
        show(f"  {load}", "yellow")
    _show_more(summary.unrestored, MOST_FINDINGS, "cause", "yellow")
    for each in summary.violations[:MOST_FINDINGS]:
        until = "the end" if each.to_s is None else _when(each.to_s, epoch)
        worst = "" if each.value is None else f", at worst {each.value:.4g} against {each.limit:g}"
        note = ", as in the normal state" if each.inherited else ""
        what = f"{each.kind.replace('_', ' ')} at {each.element}"
        since = _when(each.from_s, epoch)
        show(f"Violation: {what} from {since} to {until}{worst}{note}", "yellow")
    _show_more(summary.violations, MOST_FINDINGS, "violation", "yellow")
    for found in summary.audit[:MOST_FINDINGS]:
        when = _when(found.t_s, epoch)
        show(f"Audit: at {when}, {found.element}: {with_flags(found.detail)}", "red")
    _show_more(summary.audit, MOST_FINDINGS, "finding", "red")
    if not summary.audit:
        within_limits = "" if summary.violations else "No limit was violated. "
        show(f"{within_limits}The audit found no unsafe command.")
    if summary.max_lag_s is not None:
        show(f"The simulation was at most {summary.max_lag_s:.3f} s behind the wall clock.")


def _show_more(items: Sequence[object], most: int, noun: str, style: str) -> None:
    if len(items) > most:
        more = counted(len(items) - most, f"more {noun}")
        show(f"... and {more}; --json prints them all", style)


def _when(t_s: float, epoch: datetime | None) -> str:
    return f"{t_s:.2f} s" if epoch is None else clock(t_s, epoch=epoch)


def _time(seconds: float | None, otherwise: str = "never") -> str:
    return otherwise if seconds is None else duration(seconds)
