"""Gives each interruption in a log to one incident. docs/results.md states the rules."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple, cast

from selfheal.events import types as ev
from selfheal.events.state import FaultWatch, GridState
from selfheal.grid import NONE, Case, Element, Topology
from selfheal.grid.feeder_groups import FeederGroups, Groups
from selfheal.grid.phases import Phases, mask_of_letters
from selfheal.grid.units import Units, energised
from selfheal.results.interruptions import MOMENTARY_S, Change, Interruption, lasting_changes

NO_GROUPS: Groups = frozenset()
A_REPAIR = -1  # among an interruption's causes: one that is another incident's
IDLE_S = 60  # with no trip or command for this long, and none under way, switching has finished


class UnservedLoad(NamedTuple):
    """An incident's unserved load after a change of supply, before `grid.load_scale`."""

    event: ev.SupplyChanged
    kw: float
    weighted_pct: float
    by_trip: bool
    by_repair: bool  # it brought load back, and none that switching alone could have


@dataclass(eq=False, slots=True)
class IncidentLog:
    """One incident's share of the events. A fault's number is its place among the run's faults."""

    start_s: float = inf  # until somebody is interrupted
    faults: set[int] = field(default_factory=set)
    groups: Groups = frozenset()
    out: frozenset[int] = frozenset()  # the buses that are still without supply
    interruptions: list[Interruption] = field(default_factory=list)
    loads: list[UnservedLoad] = field(default_factory=list)
    ends: list[ev.Event] = field(default_factory=list)  # its repairs, or the end of a temporary one
    der: list[ev.Event] = field(default_factory=list)


def customer_buses(topology: Topology) -> frozenset[str]:
    """Those whose loss interrupts somebody. In a case with no load at all, every bus does."""
    buses = topology.case.buses
    return frozenset([bus.name for bus in buses if bus.p_kw or bus.customers] or topology.bus_index)


class Attribution:
    """Reads a whole log, in one pass."""

    def __init__(self, case: Case, events: Sequence[ev.Event]) -> None:
        self.faults: list[ev.FaultStruck] = []
        self.interruptions: list[Interruption] = []
        self._topology = topology = case.topology
        self._groups = topology.derived(FeederGroups)
        self._end_s = events[-1].t_s
        self._changes = {change.event.id: change for change in lasting_changes(events)}
        self._grid = self._solved = GridState(topology.normal)  # now, and at the last power flow
        self._moves: list[ev.Event] = []  # the trips and openings since that power flow
        self._watch = FaultWatch(topology)  # as of that power flow
        self._struck: list[Element] = []  # since then
        self._energised: list[int] = []  # the buses that are back, or at a closing, since then
        self._may_end: set[IncidentLog] = set()  # those that have changed since then
        self._logs: list[IncidentLog] = []
        self._open: dict[IncidentLog, None] = {}  # with a fault still there, or somebody out
        self._at: dict[Element, list[int]] = {}  # the faults at each place, or the last ones
        self._of_fault: dict[int, IncidentLog] = {}
        self._of_instant: dict[float, IncidentLog] = {}
        self._latest: dict[str, tuple[Interruption, IncidentLog]] = {}  # by bus
        self._served_share: dict[int, float] = {}  # of a bus that is out on some phases only
        self._of_der: dict[str, IncidentLog] = {}
        self._repairs: list[ev.Repair] = []
        self._repaired = {A_REPAIR}
        self._under_way: set[str] = set()  # switches with a command to open or close
        self._active_s: dict[int, float] = {}  # by group: its last trip or command
        # By event: the incident that led to it, and the feeders of a repair that did, if idle then.
        self._origin: list[tuple[IncidentLog | None, Groups]] = []
        for event in events:
            self._origin.append(
                (None, NO_GROUPS) if event.after is None else self._origin[event.after]
            )
            self._read(event)
        for number, fault in enumerate(self.faults):
            if number not in self._of_fault and fault.t_s in self._of_instant:
                self._of_instant[fault.t_s].faults.add(number)
        begun = (log for log in self._logs if log.start_s < inf)
        self.incidents = sorted(begun, key=lambda log: log.start_s)

    def _read(self, event: ev.Event) -> None:
        self._grid = self._grid.after(event)
        if event.event in ("fault", "repair", "fault_cleared"):
            numbers = self._at.get(cast(ev.AtElement, event).place, ())
            self._may_end.update(self._of_fault[n] for n in numbers if n in self._of_fault)
        elif event.event in ("close", "reclose"):
            self._energised += self._topology.buses_at([event.element])
        match event.event:
            case "fault":
                self._note_fault(cast(ev.FaultStruck, event))
            case "repair":
                self._note_repair(cast(ev.Repair, event))
            case "supply":
                self._note_change(self._changes.pop(event.id))
            case "flow":
                self._note_flow(event)
            case "dg_trip" | "dg_reconnect":
                if event.event == "dg_trip" and event.element in self._latest:
                    self._of_der[event.element] = self._latest[event.element][1]
                if event.element in self._of_der:
                    self._of_der[event.element].der.append(event)
            case "trip" | "command" | "open" | "close" | "command_failed" | "command_dropped":
                self._note_switching(event)
            case "unit_stop":
                self._note_unit_stop(cast(ev.UnitStop, event))
            case "polled" if self._is_outcome(event):
                self._note_switching(event)

    def _is_outcome(self, polled: ev.Event) -> bool:
        """A poll is answered at once; an order for the state that a switch is in takes its time."""
        return cast(ev.Polled, polled).arrived_s < polled.t_s

    def _note_switching(self, event: ev.Event) -> None:
        if getattr(event, "op", "open") not in ("open", "close"):
            return
        if event.event == "command":
            self._under_way.add(event.element)
        else:
            self._under_way.discard(event.element)
        self._active_s |= dict.fromkeys(self._groups.of_switch(event.element), event.t_s)
        if event.event in ("trip", "open"):
            self._moves.append(event)

    def _note_unit_stop(self, stop: ev.UnitStop) -> None:
        """A fault in an island joins the incident that the island is part of."""
        self._moves.append(stop)
        if stop.cause == "fault":
            unit = self._topology.derived(Units).by_name[stop.element]
            grid = replace(self._grid, forming=self._grid.forming | {unit.name})
            supply = grid.energised(self._topology)
            inside = set(supply.below([unit.bus]))
            places = (each for each in grid.faults if supply.feeding_bus(each) in inside)
            log = self._incident_of_command(stop, [unit.row.bus])
            self._join(log, sorted(n for place in places for n in self._at[place]))
            self._origin[stop.id] = log, NO_GROUPS

    def _note_fault(self, fault: ev.FaultStruck) -> None:
        """A fault where supply is out joins that incident. Any other waits for its trip."""
        number, place, topology = len(self.faults), fault.place, self._topology
        self.faults.append(fault)
        self._struck.append(place)
        earlier = self._at.get(place, []) if place in self._solved.faults else []
        same_instant = [n for n in self._at.get(place, ()) if self.faults[n].t_s == fault.t_s]
        self._at[place] = [*(earlier or same_instant), number]
        buses = [place.name]
        if place.kind == "branch":
            branch = topology.branch_index[place.name]
            ends = zip(topology.ends[branch], topology.end_switches[branch], strict=True)
            opened = self._grid.open_switches
            buses = [topology.case.buses[bus].name for bus, at in ends if at not in opened]
        logs = [self._of_fault[n] for n in earlier if n in self._of_fault]
        logs += [log for bus in buses if not fault.live and (log := self._still_out(bus))]
        if logs:
            self._join(logs[0], [number])

    def _note_repair(self, repair: ev.Repair) -> None:
        numbers, groups = self._at.get(repair.place, []), self._groups.of(repair.place)
        self._repairs.append(repair)
        self._repaired.update(numbers)
        logs = dict.fromkeys(self._of_fault[n] for n in numbers if n in self._of_fault)
        for log in logs:
            log.ends.append(repair)
        is_idle = all(repair.t_s - self._active_s.get(g, -inf) > IDLE_S for g in groups) and all(
            groups.isdisjoint(self._groups.of_switch(name)) for name in self._under_way
        )
        self._origin[repair.id] = next(iter(logs), None), groups if is_idle else NO_GROUPS

    def _note_flow(self, flow: ev.Event) -> None:
        for move in self._moves:  # these have interrupted nobody
            if move.event == "trip":
                self._incident_of_trip(cast(ev.Trip, move), [])
        self._moves, self._solved = [], self._grid
        while self._struck:
            self._watch.add(self._struck.pop())
        self._watch.touch(self._energised)
        for log in self._may_end:
            if log in self._open and not log.out and not self._has_fault(log):
                log.ends.append(flow)
                del self._open[log]
        self._energised, self._may_end = [], set()

    def _note_change(self, change: Change) -> None:
        event, index = change.event, self._topology.bus_index
        touched: dict[IncidentLog, list[bool]] = {}  # by a trip, and by repairs alone
        for move, buses in self._lost_by_move(event):
            if isinstance(move, ev.Trip):
                log, causes = self._incident_of_trip(move, buses)
            else:
                log = self._incident_of_command(event, buses)
                causes = frozenset(log.faults)
            for bus in buses:
                self._interrupt(bus, event.t_s, log if bus in change.lost else None, causes)
            if lasting := change.lost.intersection(buses):
                log.out |= {index[bus] for bus in lasting}
                touched[log] = [isinstance(move, ev.Trip) or _is_fault_in_island(move), False]
                if not lasting.isdisjoint(self._topology.derived(customer_buses)):
                    # While a device times on load, everybody still has supply.
                    is_sudden = isinstance(move, ev.Trip) and move.cause != "overload"
                    from_s = cast(ev.Trip, move).since_s if is_sudden else event.t_s
                    log.start_s = min(log.start_s, from_s)
        self._note_phases(event, touched)
        self._moves = []
        restored: dict[IncidentLog, list[Interruption]] = defaultdict(list)
        for bus in filter(self._latest.__contains__, event.restored):
            each, log = self._latest[bus]
            each.spans_s[-1], each.ended = (each.spans_s[-1][0], event.t_s), bus in change.restored
            if each.ended:
                restored[log].append(each)
        for log, back in restored.items():
            log.out -= {index[each.bus] for each in back}
            touched.setdefault(log, [False, False])[1] = self._owed_to_repair(event, back)
        self._energised += map(index.__getitem__, event.restored)
        self._may_end.update(touched)
        demand = self._topology.demand
        for log, how in touched.items():
            kw, pct = demand.kw_of(log.out), demand.weighted_pct_of(log.out)
            for i in sorted(log.out & self._served_share.keys()) if self._served_share else ():
                kw -= demand.kw[i] * self._served_share[i]
                pct -= demand.weighted_pct[i] * self._served_share[i]
            log.loads.append(UnservedLoad(event, kw, pct, *how))

    def _note_phases(self, event: ev.SupplyChanged, touched: dict[IncidentLog, list[bool]]) -> None:
        """Follows the buses that are out on some phases only."""
        index = self._topology.bus_index
        for bus in (*event.lost, *event.restored) if self._served_share else ():
            self._served_share.pop(index[bus], None)
        for bus, letters in (event.live_phases or {}).items():
            live = mask_of_letters(letters)
            unserved, _ = self._topology.derived(Phases).unserved_share(index[bus], live)
            self._served_share[index[bus]] = 1 - unserved
            if bus in self._latest:
                each, log = self._latest[bus]
                each.live_phases += ((event.t_s, live),)
                touched.setdefault(log, [any(move.event == "trip" for move in self._moves), False])

    def _lost_by_move(self, event: ev.SupplyChanged) -> list[tuple[ev.Event, list[str]]]:
        """Each bus goes to the nearest switch that has opened on its path. Trips come first."""
        moves = {_key(move): move for move in self._moves}
        lost: dict[str, list[str]] = {name: [] for name in moves}
        if len(moves) == 1:
            lost[next(iter(moves))] += event.lost
        elif moves and event.lost:
            topology, forming = self._topology, self._solved.forming
            before = self._solved.connected(topology)
            holders = {topology.derived(Units).by_name[n].bus: f"unit {n}" for n in forming}
            for bus in event.lost:
                path = before.switches_to_source(Element("bus", bus))
                path.append(holders.get(before.source[topology.bus_index[bus]], ""))
                lost[next(filter(moves.__contains__, path), next(iter(moves)))].append(bus)
        found = [
            (moves[n], buses) for n, buses in lost.items() if buses or moves[n].event == "trip"
        ]
        return sorted(found, key=lambda pair: pair[0].event != "trip")

    def _interrupt(
        self, bus: str, t_s: float, log: IncidentLog | None, causes: frozenset[int]
    ) -> None:
        """With no `log` it was only energised onto a fault, and its interruption goes on."""
        if log is not None:
            self._latest[bus] = Interruption(bus), log
            self.interruptions.append(self._latest[bus][0])
            log.interruptions.append(self._latest[bus][0])
        if bus in self._latest:  # not so for a bus that the normal state leaves without supply
            each = self._latest[bus][0]
            each.spans_s.append((t_s, self._end_s))
            each.causes = causes

    def _incident_of_trip(
        self, trip: ev.Trip, buses: list[str]
    ) -> tuple[IncidentLog, frozenset[int]]:
        """And the faults whose repair the buses may now have to wait for."""
        before = self._topology.supply(self._solved.fully_open)
        if self._solved.intact:
            self._watch.touch(b for at in self._solved.faults for b in self._topology.buses_of(at))
        live = list(self._watch.live(before, self._solved.faults))
        beyond = [place for place in live if trip.element in before.switches_to_source(place)]
        places = beyond or (live if trip.cause == "fault" else [])  # as in a meshed part
        if trip.cause == "overload":
            places = []  # a fault that it does not see had no part in it
        numbers = sorted(n for place in places for n in self._at[place])
        struck = (self.faults[n] for n in numbers)
        together = [fault.t_s for fault in struck if fault.live and fault.t_s == trip.since_s]
        earlier = [self._latest[bus] for bus in buses if bus in self._latest]
        led_here = self._origin[trip.id][0]
        candidates = (
            [self._of_fault[n] for n in numbers if n in self._of_fault]
            or [self._of_instant[t_s] for t_s in together if t_s in self._of_instant]
            or [log for each, log in earlier if not each.ended]
            or [log for each, log in earlier if self._is_just_back(each, log, trip.since_s)]
        )
        if candidates:
            log = candidates[0]
        elif led_here is not None and led_here in self._open and not numbers:
            log = led_here
        else:
            log = self._begin()
        self._join(log, numbers)
        log.groups |= self._groups.of_switch(trip.element)
        self._of_instant |= {t_s: log for t_s in together if t_s not in self._of_instant}
        # What is energised onto a hidden fault after a repair comes back by that repair too.
        by_repair = [A_REPAIR] if log.loads and self._origin[trip.id][1] else []
        self._origin[trip.id] = log, NO_GROUPS
        if trip.after and numbers:
            # For a breaker that was already opening when this one cleared it.
            self._origin[trip.after] = log, NO_GROUPS
        inherited = {each.causes for each, of in earlier if of is log}
        return log, frozenset(numbers).union(by_repair, *inherited)

    def _incident_of_command(self, event: ev.Event, buses: list[str]) -> IncidentLog:
        """The one that led to the command, or else the latest that is open on those feeders."""
        groups = self._groups.of_bus(buses[0])
        logs = filter(None, (self._origin[event.id][0], *reversed(self._open)))
        log = next((log for log in logs if log.groups & groups), None) or self._begin()
        self._join(log, [])
        log.groups |= groups
        return log

    def _begin(self) -> IncidentLog:
        self._logs.append(IncidentLog())
        return self._logs[-1]

    def _join(self, log: IncidentLog, numbers: Iterable[int]) -> None:
        self._open[log] = None
        self._may_end.add(log)
        for number in numbers:
            if self._of_fault.setdefault(number, log) is log:
                log.faults.add(number)

    def _still_out(self, bus: str) -> IncidentLog | None:
        each, log = self._latest.get(bus, (None, None))
        return log if each and not each.ended else None

    def _has_fault(self, log: IncidentLog) -> bool:
        places = ((n, self.faults[n].place) for n in log.faults)
        return any(place in self._grid.faults and n in self._at[place] for n, place in places)

    def _is_just_back(self, each: Interruption, log: IncidentLog, t_s: float) -> bool:
        """Whether a customer whom switching has brought back is still being restored."""
        # Once all are back, a pause longer than the restoration itself would be most of its time.
        holds_s = MOMENTARY_S if log.out else min(MOMENTARY_S, each.to_s - log.start_s)
        is_recent = round(t_s - each.to_s, 6) <= holds_s and log in self._open
        is_customer = each.bus in self._topology.derived(customer_buses)
        return is_recent and is_customer and self._repaired.isdisjoint(each.causes)

    def _owed_to_repair(self, event: ev.SupplyChanged, back: list[Interruption]) -> bool:
        """Whether each bus is back because its fault, or one on its new path, has been repaired."""
        back = [each for each in back if self._repaired.isdisjoint(each.causes)]
        since_s = min((each.from_s for each in back), default=inf)
        repairs = self._repairs[bisect_left(self._repairs, since_s, key=lambda r: r.t_s) :]
        if not repairs:
            return not back
        if all(self._groups.of_bus(each.bus) & self._origin[event.id][1] for each in back):
            return True  # switching had done all that it could, until a repair made room
        topology, index = self._topology, self._topology.bus_index
        zones = (topology.zone(repair.place, lambda _: True) for repair in repairs)
        unrepaired = self._grid.open_switches.union(*(zone.boundary for zone in zones))
        source = energised(topology, unrepaired, self._grid.forming).source
        return all(source[index[each.bus]] == NONE for each in back)


def _key(move: ev.Event) -> str:
    """A unit may have the name of a switch."""
    return f"unit {move.element}" if move.event == "unit_stop" else move.element


def _is_fault_in_island(move: ev.Event) -> bool:
    return isinstance(move, ev.UnitStop) and move.cause == "fault"
