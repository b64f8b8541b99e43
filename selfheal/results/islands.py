"""What islands served, and what each unit gave and held over time."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from math import fsum
from typing import NamedTuple, get_args

from pydantic import BaseModel, ConfigDict

from selfheal.events import types as ev
from selfheal.events.state import GridState
from selfheal.grid import Case, Topology
from selfheal.grid.units import Unit, Units
from selfheal.results.interruptions import LoadCurve

TRIPS = frozenset(get_args(ev.StopCause)) - {"command", "rejoined", "new_fuse"}

_OF_UNITS = frozenset(("unit_start", "unit_stop", "unit_output"))


class UnitAccount(BaseModel):
    """What a unit did in islands, and with its store. The charges are None if it has no store."""

    model_config = ConfigDict(frozen=True)

    unit: str
    bus: str
    held_s: float = 0  # how long it held an island's voltage
    starts: int = 0
    trips: int = 0
    served_kwh: float = 0  # by the islands that it held, counted as energy not supplied is
    given_kwh: float = 0  # at its terminals, as is `taken_kwh`
    taken_kwh: float = 0
    lost_kwh: float = 0  # between its terminals and its store
    curtailed_kwh: float = 0
    refuelled_kwh: float = 0
    capacity_kwh: float | None = None
    initial_kwh: float | None = None
    lowest_kwh: float | None = None
    final_kwh: float | None = None


class UnitLevel(NamedTuple):
    """The output holds until the unit's next level. The charge goes there in a straight line."""

    t_s: float
    unit: str
    p_kw: float | None  # None while it gives its usual output to the grid, which is not logged
    curtailed_kw: float
    energy_kwh: float | None
    island: str | None  # the unit that holds the island which it is in


class IslandSpan(NamedTuple):
    """A time in which one unit's island served the same load."""

    unit: str
    from_s: float
    to_s: float
    kw: float  # nominal


def unit_accounts(
    case: Case, events: Sequence[ev.Event], load: LoadCurve
) -> tuple[UnitAccount, ...]:
    """Of the units that have an event, in the case's order."""
    by_unit = _events_by_unit(case, events)
    held: dict[str, list[IslandSpan]] = defaultdict(list)
    for span in island_spans(case, events) if by_unit else ():
        held[span.unit].append(span)
    end_s = events[-1].t_s
    return tuple(_account(unit, own, held[unit.name], load, end_s) for unit, own in by_unit.items())


def unit_levels(case: Case, events: Sequence[ev.Event]) -> dict[str, list[UnitLevel]]:
    """For each unit that has an event, from the start of the run to its end."""
    by_unit = _events_by_unit(case, events)
    return {unit.name: list(_levels(unit, own, events[-1].t_s)) for unit, own in by_unit.items()}


def level_at(levels: Sequence[UnitLevel], t_s: float) -> UnitLevel:
    """Of one unit, just after that instant."""
    i = max(bisect_right(levels, t_s, key=lambda each: each.t_s) - 1, 0)
    level, following = levels[i], levels[min(i + 1, len(levels) - 1)]
    if level.energy_kwh is None or following.energy_kwh is None or following.t_s <= t_s:
        return level._replace(t_s=t_s)
    share = (t_s - level.t_s) / (following.t_s - level.t_s)
    kwh = level.energy_kwh + share * (following.energy_kwh - level.energy_kwh)
    return level._replace(t_s=t_s, energy_kwh=kwh)


def holds_island(level: UnitLevel) -> bool:
    return level.island == level.unit


def recharges(level: UnitLevel) -> bool:
    """From the grid."""
    return level.island is None and (level.p_kw or 0) < 0


def spans_s(
    levels: Sequence[UnitLevel], is_so: Callable[[UnitLevel], bool]
) -> Iterator[tuple[float, float]]:
    """From when to when something is so of one unit."""
    for holds, alike in groupby(pairwise(levels), lambda pair: is_so(pair[0])):
        if holds:
            pairs = list(alike)
            yield pairs[0][0].t_s, pairs[-1][1].t_s


class RoutineReports:
    """Knows those that only tell a unit's new output, which it does at each change of load."""

    def __init__(self) -> None:
        self._outputs: set[int] = set()

    def is_one(self, event: ev.Event) -> bool:
        """Must be asked of each event, in order."""
        if event.event == "unit_output":
            self._outputs.add(event.id)
        return event.event == "report" and event.after in self._outputs


def routine_reports(events: Iterable[ev.Event]) -> set[int]:
    """Their ids."""
    return {event.id for event in filter(RoutineReports().is_one, events)}


def island_buses(topology: Topology, grid: GridState) -> dict[str, list[int]]:
    """By the unit that holds them. A fuse that has a pole left does not end an island."""
    if not grid.forming:
        return {}
    supply = grid.connected(topology)
    units = topology.derived(Units).by_name
    holders = {units[name].bus: name for name in sorted(grid.forming)}
    return {holders[bus]: supply.fed_by([bus]) for bus in supply.islands}


def island_spans(case: Case, events: Sequence[ev.Event]) -> Iterator[IslandSpan]:
    grid, since_s = GridState(case.topology.normal), 0.0
    for event in events:
        after = grid.after(event)
        if after is not grid or event is events[-1]:
            if grid.forming and event.t_s > since_s:
                for unit, kw in served_kw(case, grid).items():
                    yield IslandSpan(unit, since_s, event.t_s, kw)
            grid, since_s = after, event.t_s


def served_kw(case: Case, grid: GridState) -> dict[str, float]:
    """The nominal load of each island, by the unit that holds it."""
    topology, unserved = case.topology, dict[int, float]()
    if case.is_three_phase:
        from selfheal.powerflow.model import NetworkModel  # only this needs compiled code

        model = NetworkModel.of(topology)
        unserved = model.unserved_shares(grid.open_switches, grid.intact, grid.forming)
    return {
        unit: fsum(topology.demand.kw[bus] * (1 - unserved.get(bus, 0)) for bus in buses)
        for unit, buses in island_buses(topology, grid).items()
    }


def _events_by_unit(case: Case, events: Sequence[ev.Event]) -> dict[Unit, list[ev.Event]]:
    found: dict[str, list[ev.Event]] = defaultdict(list)
    for event in events if case.generators else ():
        if event.event in _OF_UNITS:
            found[event.element].append(event)
    units = case.topology.derived(Units).by_name if found else {}
    return {unit: found[name] for name, unit in units.items() if name in found}


def _levels(unit: Unit, events: Sequence[ev.Event], end_s: float) -> Iterator[UnitLevel]:
    usual_kw = None if unit.row.p_kw else 0.0
    stored_kwh = unit.initial_kwh if unit.has_store else None
    level, drain_kw = UnitLevel(0.0, unit.name, usual_kw, 0.0, stored_kwh, None), 0.0

    def carried_to(t_s: float) -> UnitLevel:
        if level.energy_kwh is None:
            return level._replace(t_s=t_s)
        left_kwh = unit.left_kwh(level.energy_kwh, drain_kw, t_s - level.t_s)
        return level._replace(t_s=t_s, energy_kwh=left_kwh)

    for event in events:
        if isinstance(event, ev.UnitOutput):
            yield level
            if event.refuelled:  # the charge jumps
                yield carried_to(event.t_s)
            is_usual = unit.row.p_kw and event.undisturbed
            p_kw, drain_kw = None if is_usual else event.p_kw, event.drain_kw
            level = UnitLevel(
                event.t_s, unit.name, p_kw, event.curtailed_kw, event.energy_kwh, event.island
            )
    yield level
    if end_s > level.t_s:
        yield carried_to(end_s)


def _account(
    unit: Unit, events: Sequence[ev.Event], held: list[IslandSpan], load: LoadCurve, end_s: float
) -> UnitAccount:
    levels = list(_levels(unit, events, end_s))
    figures = dict.fromkeys(("given", "taken", "lost", "curtailed", "refuelled"), 0.0)
    for level, following in pairwise(levels):
        hours, p_kw = (following.t_s - level.t_s) / 3600, level.p_kw or 0
        figures["given" if p_kw > 0 else "taken"] += abs(p_kw) * hours
        figures["curtailed"] += level.curtailed_kw * hours
        if level.energy_kwh is not None and following.energy_kwh is not None:
            figures["lost"] += (unit.drain_kw(p_kw) - p_kw) * hours
            figures["refuelled"] += 0 if hours else following.energy_kwh - level.energy_kwh
    figures["served"] = fsum(span.kw * load.hours(span.from_s, span.to_s) for span in held)
    if stored := [level.energy_kwh for level in levels if level.energy_kwh is not None]:
        figures |= {"capacity": unit.capacity_kwh, "initial": stored[0]}
        figures |= {"lowest": min(stored), "final": stored[-1]}
    return UnitAccount(
        unit=unit.name,
        bus=unit.row.bus,
        held_s=round(fsum(span.to_s - span.from_s for span in held), 6),
        starts=sum(isinstance(each, ev.UnitStart) for each in events),
        trips=sum(isinstance(each, ev.UnitStop) and each.cause in TRIPS for each in events),
        **{f"{name}_kwh": round(kwh, 6) for name, kwh in figures.items()},
    )
