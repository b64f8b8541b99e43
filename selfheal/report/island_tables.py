"""Units and planned islands as text, for the terminal and the page alike."""

from collections.abc import Iterator
from datetime import datetime

from selfheal.events.types import UnitStop
from selfheal.report.formatting import clock, duration, listed
from selfheal.report.run_tables import DASH, TextTable
from selfheal.restoration.pareto import IslandPlan, IslandStage, ParetoFront, Plan
from selfheal.runner.folder import Run

MOST_BUSES = 12  # named in one cell


def units_table(run: Run, most: int) -> TextTable:
    """Those that held an island come first."""
    units = sorted(run.summary.units, key=lambda each: not each.starts)
    rows = [
        [
            each.unit,
            each.bus,
            duration(each.held_s) if each.starts else DASH,
            str(each.starts),
            str(each.trips),
            *map(_kwh, (each.given_kwh, each.taken_kwh, each.lost_kwh, each.curtailed_kwh)),
            *map(_kwh, (each.initial_kwh, each.lowest_kwh, each.final_kwh)),
        ]
        for each in units[:most]
    ]
    headings = ["Unit", "Bus", "Held>", "Starts>", "Trips>"]
    headings += ["Given>", "Taken>", "Lost>", "Curtailed>", "Start>", "Lowest>", "End>"]
    notes = [
        f"{each.unit} was refuelled with {_kwh(each.refuelled_kwh)} kWh."
        for each in units[:most]
        if each.refuelled_kwh > 0.5
    ]
    if len(units) > most:
        notes.append(f"These are {most:,} of {len(units):,} units; the summary has them all.")
    groups = [("", 2), ("Islands", 3), ("Energy, kWh", 4), ("Charge, kWh", 3)]
    return TextTable(headings, rows, notes, groups)


def restoration_note(run: Run) -> str | None:
    """An island can end an outage long before the grid is back, or ration its energy for hours."""
    summary = run.summary
    if not (summary.energy_served_by_islands_kwh and summary.incidents):
        return None
    note = (
        "Load on an island counts as restored, so the restoration time runs to an island's last "
        "pick-up, which may have waited for energy or followed a trip."
    )
    stops_s = [event.t_s for event in run.events if isinstance(event, UnitStop)]
    if len(stops_s) < sum(each.starts for each in summary.units):
        return f"{note} An island still runs at the end."
    if len(summary.incidents) > 1:
        return note
    after = duration(stops_s[-1] - summary.incidents[0].start_s)
    return f"{note} The last island ended {after} after the interruption began."


def stages_table(plan: Plan, epoch: datetime | None, in_seconds: bool = False) -> TextTable:
    def when(t_s: float) -> str:
        return f"{t_s:.0f} s" if in_seconds and not epoch else clock(round(t_s), epoch=epoch)

    rows = [
        [
            "" if i else island.unit,
            when(stage.from_s),
            when(stage.to_s),
            change + _switching(stage),
            f"{stage.peak_kw:,.0f}",
            _kwh(stage.energy_left_kwh),
        ]
        for island in plan.islands
        for i, (stage, change) in enumerate(stage_changes(island))
    ]
    served = ", ".join(f"{_kwh(each.served_kwh)} kWh by {each.unit}" for each in plan.islands)
    note = f"Served: {served}. The kWh left may include other stores in the island."
    headings = ["Island of", "From>", "To>", "Buses", "Peak, kW>", "Left, kWh>"]
    return TextTable(headings, rows, [note])


def stage_changes(island: IslandPlan) -> Iterator[tuple[IslandStage, str]]:
    """Each stage, with its buses in words: after the first, those that come and go."""
    before: tuple[str, ...] = ()
    for stage in island.stages:
        moves = {"adds": _without(stage.buses, before), "sheds": _without(before, stage.buses)}
        if before and stage.buses:
            words = (f"{verb} {listed(each, MOST_BUSES)}" for verb, each in moves.items() if each)
            yield stage, "; ".join(words)
        else:
            yield stage, listed(list(stage.buses), MOST_BUSES) or "none: the unit is off"
        before = stage.buses


def means_note(result: ParetoFront) -> str | None:
    """None if no plan has an island."""
    stages = [stage for plan in result.front for each in plan.islands for stage in each.stages]
    if not stages:
        return None
    horizon_s = max(each.to_s for each in stages) - min(each.from_s for each in stages)
    return (
        f"With islands, unserved load is the mean over {duration(horizon_s)}, and the operations "
        "include each unit and the switches of later stages."
    )


def _switching(stage: IslandStage) -> str:
    moves = {"open": stage.open, "close": stage.close}
    words = "; ".join(f"{op} {', '.join(names)}" for op, names in moves.items() if names)
    return f" ({words})" if words else ""


def _without(buses: tuple[str, ...], others: tuple[str, ...]) -> list[str]:
    left_out = set(others)
    return [bus for bus in buses if bus not in left_out]


def _kwh(kwh: float | None) -> str:
    return DASH if kwh is None else f"{kwh:,.0f}"
