"""Breakers, reclosers and fuses at work. The device that times out first trips."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Literal, NamedTuple, TypeAlias

from selfheal.events import types as ev
from selfheal.grid import Device, Element, Supply
from selfheal.powerflow.results import Floats
from selfheal.scada.messages import FaultReport, Report, SwitchReport
from selfheal.sim.plant import ActiveFault, Plant, collapsed_bus
from selfheal.sim.protection.curves import Relay
from selfheal.sim.rtu import RtuNetwork

TripCause: TypeAlias = Literal["fault", "collapse", "overload"]

# Load that stays too high would blow each new fuse, or trip a recloser that has reset, for ever.
# So with no fault or repair between, a device goes through all its shots only so many times.
LOAD_SEQUENCES = 3


class FaultPath(NamedTuple):
    """From a fault to a source, nearest first."""

    devices: tuple[str, ...]
    ends: list[tuple[int, int]]  # (branch, bus)


@dataclass(eq=False)
class Timing:
    """A device on its way to a trip. It keeps its progress when the current changes."""

    cause: ev.Event
    since_s: float
    operating_s: float
    due_s: float
    reason: TripCause
    picked_up_s: float  # before `since_s` if it timed on load first, or on a fault and then on load


class Protection:
    def __init__(
        self,
        plant: Plant,
        rtus: RtuNetwork,
        on_lockout: Callable[[ev.Trip, list[ActiveFault]], None],
    ) -> None:
        self.plant, self.context, self.rtus = plant, plant.context, rtus
        self.unseen_fault: str | None = None  # one that draws current, and that no device sees
        self._on_lockout = on_lockout
        self._relays: dict[str, Relay] = {}
        self._by_current = any(map(_depends_on_current, self.context.case.protection or ()))
        self._paths: dict[ActiveFault, list[FaultPath]] = {}  # of the faults that draw current
        self._currents_a: Floats | None = None
        self._timing: dict[str, Timing] = {}
        self._opening: set[str] = set()  # breakers whose relays have timed out
        self._just_tripped: list[ev.Trip] = []
        self._shots: dict[str, int] = {}  # trips since the last reset
        self._closed_s: dict[str, float] = {}
        self._dead_time: dict[str, ev.Trip] = {}
        self._load_trips: Counter[str] = Counter()  # since a fault last struck or went
        self._left_blown: list[ev.Trip] = []
        self._fault_changes = 0

    def review(self) -> None:
        """Reads the grid after a change, and starts or stops each device's timing."""
        self._conclude_trips()
        self._forget_load_trips()
        self._trace_faults()
        operating_s, unseen = self._operating_times()
        self.unseen_fault = unseen[0].element.name if unseen else None
        collapsed = None if operating_s else self._collapsed_feeder()
        if collapsed:
            operating_s[collapsed] = self.context.settings.protection.trip_s
        on_load = self._load_times(operating_s)
        self._timing = {
            name: self._time(name, seconds, "collapse" if name == collapsed else "fault")
            for name, seconds in operating_s.items()
        } | {name: self._time(name, seconds, "overload") for name, seconds in on_load.items()}

    def overridden(self, name: str) -> None:
        """A command has reached a device, which ends its reclosing sequence."""
        self._dead_time.pop(name, None)
        self._closed_s[name] = self.context.now_s

    def _trace_faults(self) -> None:
        plant = self.plant
        live = plant.live_faults()
        drawing = live
        if self.context.settings.scada.location == "indicators":
            drawing = [fault for fault in live if not is_shadowed(fault, live, plant.supply)]
        self._paths = {fault: fault_paths(fault.element, plant.supply) for fault in drawing}
        self._currents_a = None
        if live and self._by_current:
            from selfheal.powerflow.results import ShortCircuit

            shorts = [
                ShortCircuit(f.element, f.given.resistance_ohm, f.given.position) for f in live
            ]
            backend = plant.model.backend(self.context.settings.grid.power_flow)
            self._currents_a = backend.fault_currents(plant.state, shorts)

    def _operating_times(self) -> tuple[dict[str, float], list[ActiveFault]]:
        """How long each device that sees a fault takes, and the faults that none sees."""
        times: dict[str, float] = {}
        unseen = []
        for fault, paths in self._paths.items():
            seeing = {name: s for path in paths for name, s in self._along(path).items()}
            times |= seeing
            if not seeing:
                unseen.append(fault)
        return times, unseen

    def _along(self, path: FaultPath) -> dict[str, float]:
        times: dict[str, float] = {}
        for place, name in enumerate(path.devices):
            switch = self.context.topology.switches[name]
            if switch.branch is None and place > 0:
                break  # the upstream grid does not back up the feeders
            relay = self._relay(name)
            characteristic = relay.characteristic(self._shots_taken(name))
            if characteristic is not None:
                seconds = characteristic.operating_s(self._current_a(name) or 0)
            elif times or (relay.pickup_a and (self._current_a(name) or 0) <= relay.pickup_a):
                seconds = inf
            else:
                seconds = self.context.settings.protection.trip_s
            if seconds < inf:
                times[name] = seconds
        return times

    def _load_times(self, timing: dict[str, float]) -> dict[str, float]:
        """How long each device takes on its load current, but for those `timing` already."""
        plant, switches = self.plant, self.context.topology.switches
        if not plant.above_pickup:
            return {}
        backing_up = {
            upstream
            for name in (*timing, *plant.above_pickup)
            if (branch := switches[name].branch)
            for upstream in plant.supply.switches_to_source(Element("branch", branch))
            if upstream != name
        }
        times = {}
        for name, current_a in plant.above_pickup.items():
            characteristic = self._relay(name).characteristic(self._shots_taken(name))
            if characteristic is not None:
                times[name] = characteristic.operating_s(current_a)
            elif name not in backing_up:
                times[name] = self.context.settings.protection.trip_s
        return {name: seconds for name, seconds in times.items() if name not in timing}

    def _forget_load_trips(self) -> None:
        """After a fault or a repair the load may differ, so another fuse is worth a try."""
        if self._fault_changes != self.plant.fault_changes:
            self._fault_changes = self.plant.fault_changes
            self._load_trips.clear()
            while self._left_blown:
                self._on_lockout(self._left_blown.pop(0), [])

    def _has_given_up(self, name: str) -> bool:
        return self._load_trips[name] >= LOAD_SEQUENCES * self._relay(name).shots

    def _collapsed_feeder(self) -> str | None:
        bus = collapsed_bus(self.plant)
        if bus is None:
            return None
        switches = self.context.topology.switches
        path = (
            switches[name] for name in self.plant.supply.switches_to_source(Element("bus", bus))
        )
        return next(s.name for s in path if s.device and s.kind != "fuse")

    def _time(self, name: str, operating_s: float, reason: TripCause) -> Timing:
        now_s, earlier = self.context.now_s, self._timing.get(name)
        if earlier is None:
            timing = Timing(
                self.plant.cause, now_s, operating_s, now_s + operating_s, reason, now_s
            )
        else:
            is_alike = (reason == "overload") == (earlier.reason == "overload")
            if is_alike and abs(earlier.operating_s - operating_s) < 1e-9:
                earlier.reason = reason
                return earlier
            share_left = max(earlier.due_s - now_s, 0) / (earlier.operating_s or 1)
            due_s = now_s + share_left * operating_s
            timing = replace(earlier, operating_s=operating_s, due_s=due_s, reason=reason)
            if not is_alike:
                timing.cause, timing.since_s = self.plant.cause, now_s
        self.context.later(timing.due_s - now_s, partial(self._time_out, name, timing))
        return timing

    def _time_out(self, name: str, timing: Timing) -> None:
        """From now on the breaker will open, even if another device clears the fault first."""
        if self._timing.get(name) is not timing or name in self._opening:
            return
        shots_taken = self._shots_taken(name)
        on_load = timing.reason == "overload"
        current_a = self.plant.above_pickup[name] if on_load else self._current_a(name)
        trip = partial(self._trip, name, timing, shots_taken, current_a)
        is_collapse = timing.reason == "collapse"
        curve = None if is_collapse else self._relay(name).characteristic(shots_taken)
        if curve and curve.interrupting_s:
            self._opening.add(name)
            self.context.later(curve.interrupting_s, trip)
        else:
            trip()

    def _trip(self, name: str, timing: Timing, shots_taken: int, current_a: float | None) -> None:
        self._opening.discard(name)
        if name in self.plant.state:
            return
        relay = self._relay(name)
        shot = self._shots[name] = min(shots_taken + 1, relay.shots)
        self._timing.pop(name, None)
        self._closed_s.pop(name, None)
        lockout = timing.reason == "collapse" or shot == relay.shots
        if timing.reason == "overload":
            self._load_trips[name] += 1
            lockout |= self._has_given_up(name)
        trip = self.context.log(
            ev.Trip,
            name,
            timing.cause,
            cause=timing.reason,
            since_s=timing.since_s,
            shot=shot,
            lockout=lockout,
            current_a=None if current_a is None else round(current_a, 3),
        )
        self._just_tripped.append(trip)
        self.plant.apply(trip)
        if not trip.lockout:
            self._dead_time[name] = trip
            self.context.later(relay.dead_time_s(shot), partial(self._reclose, trip))

    def _reclose(self, trip: ev.Trip) -> None:
        name = trip.element
        if self._dead_time.get(name) is trip:
            self.overridden(name)
            reclose = self.context.log(ev.Reclose, name, trip)
            self.plant.apply(reclose)
            report = SwitchReport(t_s=reclose.t_s, switch=name, closed=True, cause="protection")
            self.rtus.send(reclose, name, report)

    def _conclude_trips(self) -> None:
        """What follows from this instant's trips, once it is known which faults they stopped."""
        trips, self._just_tripped = self._just_tripped, []
        if not trips:
            return
        fed = {
            trip.id: {
                fault: paths
                for fault, paths in self._paths.items()
                if any(trip.element in path.devices for path in paths)
                and self.plant.faults.get(fault.element) is fault
                and trip.cause != "overload"
            }
            for trip in trips
        }
        for fault in self._paths:
            stopped_by = next((trip for trip in trips if fault in fed[trip.id]), None)
            if stopped_by and not self.plant.supply.is_live(fault.element):
                self._count_towards_clearing(fault, stopped_by)
        for trip in trips:
            self._report(trip, fed[trip.id])
            if trip.lockout and (trip.cause == "fault" or fed[trip.id]):
                self._on_lockout(trip, list(fed[trip.id]))
            elif self.context.topology.switches[trip.element].kind == "fuse":
                if self._has_given_up(trip.element):
                    self._left_blown.append(trip)
                else:
                    self._on_lockout(trip, [])

    def _count_towards_clearing(self, fault: ActiveFault, trip: ev.Trip) -> None:
        if fault.trips_to_clear is not None:
            fault.trips_to_clear -= 1
            if fault.trips_to_clear == 0:
                fault.cleared = True
                kind, name = fault.element
                self.plant.remove_fault(self.context.log(ev.FaultCleared, name, trip, kind=kind))

    def _report(self, trip: ev.Trip, fed: dict[ActiveFault, list[FaultPath]]) -> None:
        reports: list[Report] = [
            SwitchReport(
                t_s=trip.t_s,
                switch=trip.element,
                closed=False,
                cause="protection",
                lockout=trip.lockout,
                collapse=trip.cause != "fault",
                overload=trip.cause == "overload",
            )
        ]
        exact = self.context.settings.scada.location == "exact"
        for fault in fed:
            if trip.lockout and not fault.cleared:
                fault.trips_to_clear = None  # it has outlasted every shot, so it needs a crew
                if exact:
                    reports.append(FaultReport.at(fault.element, trip.t_s))
        self.rtus.send(trip, trip.element, *reports)
        if not exact:
            ends = (end for paths in fed.values() for path in paths for end in path.ends)
            self.rtus.indicate(trip, ends)

    def _relay(self, name: str) -> Relay:
        if name not in self._relays:
            topology, settings = self.context.topology, self.context.settings.protection
            self._relays[name] = Relay.of(topology.switches[name], topology, settings)
        return self._relays[name]

    def _shots_taken(self, name: str) -> int:
        """A device resets once it has been closed for its reset time without timing."""
        timing = self._timing.get(name)
        quiet_until_s = timing.picked_up_s if timing else self.context.now_s
        if quiet_until_s - self._closed_s.get(name, inf) >= self._relay(name).reset_s:
            self._shots.pop(name, None)
        return self._shots.get(name, 0)

    def _current_a(self, name: str) -> float | None:
        topology = self.context.topology
        switch = topology.switches[name]
        if self._currents_a is None or switch.branch is None:
            return None
        branch = topology.branch_index[switch.branch]
        ends = (end for end, at in enumerate(topology.end_switches[branch]) if at == name)
        return max(float(self._currents_a[branch, end]) for end in ends)


def _depends_on_current(device: Device) -> bool:
    return bool(device.curve or device.time_dial or device.pickup_a or device.fast_shots)


def fault_paths(fault: Element, supply: Supply) -> list[FaultPath]:
    """One route in a radial grid; in a meshed one, one through each nearest feeding device."""
    topology, state = supply.topology, supply.state
    if not supply.chords:
        return [_path(fault, supply)]
    own = _unit_protection(fault, supply)
    if own:
        return [FaultPath((name,), supply.ends_to_source(fault)) for name in own]
    zone = topology.zone(fault, lambda switch: switch.name in state or switch.device is not None)
    around = [name for name in zone.boundary if name not in state]
    alone = (topology.supply(state.union(around) - {name}) for name in around)
    return [_path(fault, fed) for fed in alone if fed.is_live(fault)]


def is_shadowed(fault: ActiveFault, others: list[ActiveFault], supply: Supply) -> bool:
    """Whether a bolted fault nearer the source takes all the current."""
    case = supply.topology.case
    bolted = {o.element for o in others if o is not fault and o.given.resistance_ohm == 0}
    return any(
        not bolted.isdisjoint(
            (Element("branch", case.branches[branch].name), Element("bus", case.buses[bus].name))
        )
        for branch, bus in supply.ends_to_source(fault.element)
    )


def _path(fault: Element, supply: Supply) -> FaultPath:
    switches = supply.topology.switches
    devices = tuple(name for name in supply.switches_to_source(fault) if switches[name].device)
    return FaultPath(devices, supply.ends_to_source(fault))


def _unit_protection(fault: Element, supply: Supply) -> list[str]:
    """The switches of a faulted transformer in parallel, if they can clear it by themselves."""
    topology = supply.topology
    if fault.kind != "branch" or not topology.is_transformer(topology.branch_index[fault.name]):
        return []
    branch = topology.branch_index[fault.name]
    own = [
        name
        for name in topology.switches_of(branch)
        if topology.switches[name].kind != "manual" and name not in supply.state
    ]
    without = topology.supply(supply.state.union(own))
    in_parallel = not any(without.changes_since(supply))
    return own if in_parallel and not without.is_live(fault) else []
