"""The tables of a run as text, for the terminal and the page alike. No drawing library loads."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from selfheal.report.formatting import clock, counted, duration, number, shortened
from selfheal.results import Incident
from selfheal.results.fault_table import FaultOutcome, fault_outcomes, fault_records, log_of
from selfheal.results.period import indices_of, period_of, spreads_of
from selfheal.runner.comparison import side_by_side
from selfheal.runner.folder import Run
from selfheal.scenario import Scenario

DASH = "\N{EN DASH}"
TIMES = {"restoration_s": "Restoration time", "full_restoration_s": "Full restoration time"}
NO_CUSTOMERS = (
    "SAIFI and SAIDI need customers, and this case has none: give them in the column "
    "'customers' of its buses.csv, which 'selfheal convert' writes for any case."
)


class TextTable(NamedTuple):
    headings: list[str]  # one that ends in > is that of a column of numbers
    rows: list[list[str]]
    notes: Sequence[str] = ()
    groups: Sequence[tuple[str, int]] = ()  # headings above the others, and the columns they span


def later_load(run: Run, incidents: Sequence[Incident]) -> str | None:
    """What the restoration time leaves out: the load that switching did not bring back."""
    left = [each for each in incidents if each.unserved_kw]
    back = [each for each in left if each.full_restoration_s is not None]
    repairs_s = [event.t_s for event in run.events if event.event == "repair"]

    def is_repaired(incident: Incident) -> bool:
        after = bisect_left(repairs_s, incident.start_s)
        back_s = incident.start_s + (incident.full_restoration_s or 0)
        return after < len(repairs_s) and repairs_s[after] <= round(back_s, 6)

    if not back:
        is_one = len(incidents) == len(left) == 1
        return f"that leaves {number(left[0].unserved_kw)} kW unserved" if is_one else None
    when = "after the repair" if all(map(is_repaired, back)) else "later"
    if len(incidents) > 1:
        return f"in {counted(len(back), 'incident')}, more load returns {when}"
    return f"{number(back[0].unserved_kw)} kW more returns {when}"


def period_text(scenario: Scenario) -> str:
    from_s, to_s, first, last = period_of(scenario)
    if first is None or last is None:
        return f"{clock(from_s)} to {clock(to_s)} ({duration(to_s - from_s)})"
    return f"{first} to {last} ({counted((last - first).days + 1, 'day')})"


def indices_table(run: Run) -> TextTable:
    """A row a figure, and a column a variant. Each variant's change from the baseline follows."""
    runs = side_by_side(run)
    has_islands = any(each.summary.units for each in runs.values())
    figures = [dict(_figures(each, has_islands)) for each in runs.values()]
    headings, rows = ["", *(f"{name}>" for name in runs)], []
    for label, baseline in figures[0].items():
        row = [label, number(baseline, 4)]
        for value in (each[label] for each in figures[1:]):
            row += [number(value, 4), _change(baseline, value)]
        rows.append(row)
    headings[2:] = [each for name in headings[2:] for each in (name, "change>")]
    served = indices_of(run.scenario, run.summary).customers_served
    notes = [
        f"IEEE 1366, for {counted(served, 'customer')} and this period, not scaled to a year. "
        "SAIFI, SAIDI and CAIDI count interruptions of over five minutes."
        if served
        else NO_CUSTOMERS
    ]
    for name, each in runs.items():
        who = name if len(runs) > 1 else "The run"
        if each.summary.stopped:
            notes.append(f"{who} stopped early, so its figures are too low.")
        elif each.summary.dark_at_end_kw:
            unserved = f"{number(each.summary.dark_at_end_kw)} kW unserved"
            notes.append(f"{who} ends with {unserved}, which is counted until then only.")
    return TextTable(headings if len(runs) > 1 else ["", ">"], rows, notes)


def _figures(run: Run, has_islands: bool) -> Iterator[tuple[str, float | None]]:
    summary, indices = run.summary, indices_of(run.scenario, run.summary)
    if indices.saidi_h is not None:
        yield "SAIFI, interruptions", indices.saifi
        yield "SAIDI, minutes", indices.saidi_h * 60
        yield "CAIDI, minutes", indices.caidi_h and indices.caidi_h * 60
        yield "MAIFI_E, momentary events", indices.maifi_e
        yield "Customer minutes", summary.customer_minutes
    yield "Energy not supplied, kWh", summary.energy_not_supplied_kwh
    if has_islands:
        yield "Served by islands, kWh", summary.energy_served_by_islands_kwh
    yield "Incidents", len(summary.incidents)
    yield "Limit violations", sum(not each.inherited for each in summary.violations)
    yield "Audit findings", len(summary.audit)


def _change(baseline: float | None, value: float | None) -> str:
    if baseline is None or value is None:
        return DASH
    change = round(value - baseline, 6) or 0
    return f"{'+' * (change > 0)}{number(change, 4)}"


def spread_table(run: Run) -> TextTable:
    """Both times over the incidents, with the share of them that each row covers."""
    runs, rows = side_by_side(run), []
    spreads = {name: spreads_of(each.summary) for name, each in runs.items()}
    for time, label in TIMES.items():
        for name, each in runs.items():
            n, share, *times_s = spreads[name][time]
            covers = f"{n:,} of {len(each.summary.incidents):,}"
            if share is not None:
                covers += f" ({100 * n // len(each.summary.incidents)} %)"
            title = f"{label}, {name}" if len(runs) > 1 else label
            rows.append([title, *map(_time, times_s), covers])
    note = (
        "An incident has no restoration time if switching picked up no load without a repair, and "
        "no full restoration time if a customer never came back."
    )
    return TextTable(["", "median>", "90 %>", "95 %>", "longest>", "incidents>"], rows, [note])


def faults_table(run: Run, most: int) -> TextTable:
    """The log's rows in its order, with each variant's outcome: of a long log, the `most` worst."""
    scenario, runs = run.scenario, side_by_side(run)
    records = fault_records(scenario)
    outcomes = [list(fault_outcomes(scenario, each.summary)) for each in runs.values()]

    def worst_kwh(i: int) -> float:
        return max(each[i].energy_not_supplied_kwh or 0 for each in outcomes)

    shown = sorted(sorted(range(len(records)), key=worst_kwh, reverse=True)[:most])
    figures = ["Incident>", "Restored>", "All back>", "Customers>", "Cust. min>", "kWh>"]
    if len(runs) > 1:
        figures = ["Restored>", "All back>", "Cust. min>", "kWh>"]
    if run.summary.customer_minutes is None:
        figures = [each for each in figures if not each.startswith("Cust")]
    (heading, names), rows = _row_names(scenario), []
    for i in shown:
        record = records[i]
        start = DASH if record.at_s is None else clock(round(record.at_s), epoch=scenario.epoch)
        row = [shortened(names[i], 24), start, shortened(record.element or "skipped", 24)]
        row.append(_time(record.recorded_duration_s))
        rows.append(row + [_cells(each[i])[name] for each in outcomes for name in figures])
    headings = [heading, "Start", "Fault", "Recorded>", *figures * len(runs)]
    notes = list(_fault_notes(run, outcomes, len(shown)))
    groups = [("", 4), *((name, len(figures)) for name in runs)] if len(runs) > 1 else []
    return TextTable(headings, rows, notes, groups)


def _row_names(scenario: Scenario) -> tuple[str, list[str]]:
    """The log's `id`, or else the number of each row among the faults."""
    log = log_of(scenario)
    for column, heading in enumerate(log.headings):
        if heading.strip().casefold() == "id":
            return "Id", [row.cells[column] for row in log.rows]
    return "No.>", [str(n) for n in range(1, len(log.rows) + 1)]


def _cells(outcome: FaultOutcome) -> dict[str, str]:
    kwh = outcome.energy_not_supplied_kwh
    return {
        "Incident>": number(outcome.incident),
        "Restored>": _time(outcome.restoration_s),
        "All back>": _time(outcome.full_restoration_s, "never" if outcome.incident else DASH),
        "Customers>": number(outcome.customers),
        "Cust. min>": number(outcome.customer_minutes),
        "kWh>": DASH if kwh is None else f"{kwh:,.1f}",
    }


def _fault_notes(run: Run, outcomes: list[list[FaultOutcome]], shown: int) -> Iterator[str]:
    runs, rows = side_by_side(run), log_of(run.scenario).rows
    if shown < len(rows):
        yield (
            f"These are the {shown:,} of {counted(len(rows), 'fault')} with the most energy not "
            "supplied; a saved run's faults.csv has them all."
        )
    if skipped := sum(row.fault is None for row in rows):
        yield f"The run skipped {counted(skipped, 'row')} of the log; faults.csv says why."
    numbers = ([each.incident for each in variant if each.incident] for variant in outcomes)
    if any(len(set(each)) < len(each) for each in numbers):
        yield "Faults that share an incident each show its times; its totals stand on the first."
    for name, each in runs.items():
        if others := [i.energy_not_supplied_kwh for i in each.summary.incidents if not i.faults]:
            of = f" of {name}" if len(runs) > 1 else ""
            yield (
                f"In no row: {counted(len(others), 'incident')}{of} with no fault, and "
                f"{number(sum(others))} kWh."
            )


def _time(seconds: float | None, otherwise: str = DASH) -> str:
    return otherwise if seconds is None else duration(seconds)
