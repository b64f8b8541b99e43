"""Breakers, reclosers and fuses at work. The device that times out first trips."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any, Literal, TypeAlias

from selfheal.events import types as ev
from selfheal.grid import Element, Supply
from selfheal.grid.phases import ALL_PHASES
from selfheal.powerflow.results import Floats, ShortCircuit
from selfheal.relaying.curves import NO_RESPONSE, Relays
from selfheal.relaying.paths import FaultPath, fault_paths, measured_a, operating_times
from selfheal.scada.messages import FaultReport, Report, SwitchReport
from selfheal.scenario.fault_types import FaultedPhases
from selfheal.sim.plant import ActiveFault, Plant, collapsed_bus
from selfheal.sim.protection.fuses import BlownPoles, blown_poles
from selfheal.sim.rtu import RtuNetwork

TripCause: TypeAlias = Literal["fault", "collapse", "overload"]

# Load that stays too high would blow each new fuse, or trip a recloser that has reset, for ever.
# So with no fault or repair between, a device goes through all its shots only so many times.
LOAD_SEQUENCES = 3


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
        self._relays = Relays(
            self.context.topology, self.context.settings.protection.relay_defaults
        )
        self._by_current = plant.model.is_three_phase or any(
            each.depends_on_current for each in self.context.case.protection or ()
        )
        self._paths: dict[ActiveFault, list[FaultPath]] = {}  # of the faults that draw current
        self._currents_a: Floats | None = None  # by branch, end, and phase or ground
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
            drawing = [fault for fault in live if not _is_shadowed(fault, live, plant.connected)]
        self._paths = {fault: fault_paths(fault.element, plant.connected) for fault in drawing}
        self._currents_a = None
        if live and self._by_current:
            backend = plant.model.backend(self.context.settings.grid.power_flow)
            self._currents_a = backend.phase_fault_currents(
                plant.state, list(map(_short_circuit, live)), plant.conditions, plant.flow
            )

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
        return operating_times(self._relays, path.devices, self._shots_taken, self._measured_a)

    def _load_times(self, timing: dict[str, float]) -> dict[str, float]:
        """How long each device takes on its load current, but for those `timing` already."""
        plant, switches = self.plant, self.context.topology.switches
        if not plant.above_pickup:
            return {}
        backing_up = {
            upstream
            for name in (*timing, *plant.above_pickup)
            if (branch := switches[name].branch)
            for upstream in plant.connected.switches_to_source(Element("branch", branch))
            if upstream != name
        }
        times = {}
        for name, current_a in plant.above_pickup.items():
            characteristic = self._relays[name].characteristic(self._shots_taken(name))
            if characteristic is not None:
                times[name] = characteristic.operating_s(current_a)
            elif name not in backing_up:
                times[name] = self.context.settings.protection.trip_s
        return {
            name: seconds for name, seconds in times.items() if name not in timing and seconds < inf
        }

    def _forget_load_trips(self) -> None:
        """After a fault or a repair the load may differ, so another fuse is worth a try."""
        if self._fault_changes != self.plant.fault_changes:
            self._fault_changes = self.plant.fault_changes
            self._load_trips.clear()
            while self._left_blown:
                self._on_lockout(self._left_blown.pop(0), [])

    def _has_given_up(self, name: str) -> bool:
        return self._load_trips[name] >= LOAD_SEQUENCES * self._relays[name].shots

    def _collapsed_feeder(self) -> str | None:
        bus = collapsed_bus(self.plant)
        if bus is None:
            return None
        switches = self.context.topology.switches
        path = (
            switches[name] for name in self.plant.connected.switches_to_source(Element("bus", bus))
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
        currents_a, operation = self._measured_a(name), NO_RESPONSE
        if timing.reason == "overload":
            currents_a = [self.plant.above_pickup[name]]
        current_a = max(currents_a[:3], default=None)
        if timing.reason != "collapse":
            operation = self._relays[name].operation(shots_taken, current_a or 0, *currents_a[3:])
        if by_ground := operation.is_ground and operation.seconds <= timing.operating_s + 1e-9:
            current_a = currents_a[3]
        fields = {"ground": by_ground, "current_a": current_a and round(current_a, 3)}
        trip = partial(self._trip, name, timing, shots_taken, fields)
        if operation.interrupting_s:
            self._opening.add(name)
            self.context.later(operation.interrupting_s, trip)
        else:
            trip()

    def _trip(self, name: str, timing: Timing, shots_taken: int, fields: dict[str, Any]) -> None:
        self._opening.discard(name)
        if name in self.plant.grid.fully_open:
            return
        poles = self._blowing(name, timing)
        relay = self._relays[name]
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
            phases=poles and poles.open_phases,
            **fields,
        )
        if poles and poles.next_s < inf:  # the next pole has been heating all the while
            left_s = max(poles.next_s - timing.operating_s, 0)
            later = replace(timing, operating_s=poles.next_s, due_s=trip.t_s + left_s)
            self._timing[name] = later
            self.context.later(left_s, partial(self._time_out, name, later))
        self._just_tripped.append(trip)
        self.plant.apply(trip)
        if not trip.lockout:
            self._dead_time[name] = trip
            self.context.later(relay.dead_time_s(shot), partial(self._reclose, trip))

    def _blowing(self, name: str, timing: Timing) -> BlownPoles | None:
        """The poles of a fuse in a three-phase case. None for a device that opens all."""
        plant, topology = self.plant, self.context.topology
        switch, flow = topology.switches[name], plant.flow
        if not (
            switch.kind == "fuse" and switch.device and plant.model.is_three_phase and flow.phases
        ):
            return None
        branch = topology.branch_index[switch.branch or ""]
        end = topology.ends[branch].index(topology.bus_index[switch.device.from_bus])
        return blown_poles(
            self._relays[name].slow,
            plant.model.unbalanced.phases.of_end(branch, end),
            dict(plant.intact).get(name, ALL_PHASES),
            abs(flow.phases.current_a[branch, end]).tolist(),
            [] if timing.reason == "overload" else self._measured_a(name)[:3],
        )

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
            if stopped_by and not self.plant.draws_current(fault.element, fault.phases):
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
                phases=trip.phases,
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

    def _shots_taken(self, name: str) -> int:
        """A device resets once it has been closed for its reset time without timing."""
        timing = self._timing.get(name)
        quiet_until_s = timing.picked_up_s if timing else self.context.now_s
        if quiet_until_s - self._closed_s.get(name, inf) >= self._relays[name].reset_s:
            self._shots.pop(name, None)
        return self._shots.get(name, 0)

    def _measured_a(self, name: str) -> list[float]:
        """The fault current by phase, and then to ground. Empty if it is not computed."""
        if self._currents_a is None:
            return []
        return measured_a(self.context.topology, self._currents_a, name)


def _short_circuit(fault: ActiveFault) -> ShortCircuit:
    struck, given = fault.phases or FaultedPhases("three-phase", "abc"), fault.given
    return ShortCircuit(
        fault.element, given.resistance_ohm, given.position, struck.mask, struck.to_ground
    )


def _is_shadowed(fault: ActiveFault, others: list[ActiveFault], supply: Supply) -> bool:
    """Whether a bolted fault nearer the source takes all the current."""
    case = supply.topology.case
    bolted = {o.element for o in others if o is not fault and _takes_all(o, fault)}
    return any(
        not bolted.isdisjoint(
            (Element("branch", case.branches[branch].name), Element("bus", case.buses[bus].name))
        )
        for branch, bus in supply.ends_to_source(fault.element)
    )


def _takes_all(nearer: ActiveFault, fault: ActiveFault) -> bool:
    on_all = (
        not (nearer.phases and fault.phases) or nearer.phases.joined(fault.phases) == nearer.phases
    )
    return on_all and nearer.given.resistance_ohm == 0
