"""Breakers, reclosers and fuses at work. The device that times out first trips."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf

from selfheal.events import types as ev
from selfheal.grid import Device, Element
from selfheal.powerflow.flow import Floats
from selfheal.scada.messages import FaultReport, Report, SwitchReport
from selfheal.sim.collapse import collapsed_bus
from selfheal.sim.curves import Relay
from selfheal.sim.fault_paths import Route, is_shadowed, routes_to
from selfheal.sim.monitor import Monitor
from selfheal.sim.plant import ActiveFault, Plant
from selfheal.sim.telemetry import Telemetry


@dataclass(eq=False)
class Timing:
    """A device on its way to a trip. It keeps its progress when the current changes."""

    cause: ev.Event
    since_s: float
    operating_s: float
    due_s: float
    collapse: bool


class Protection:
    def __init__(
        self,
        plant: Plant,
        telemetry: Telemetry,
        monitor: Monitor,
        on_lockout: Callable[[ev.Trip, list[ActiveFault]], None],
    ) -> None:
        self.plant, self.world, self.telemetry = plant, plant.world, telemetry
        self._monitor, self._on_lockout = monitor, on_lockout
        self._relays: dict[str, Relay] = {}
        self._by_current = any(map(_depends_on_current, self.world.case.protection or ()))
        self._routes: dict[ActiveFault, list[Route]] = {}  # of the faults that draw current
        self._currents_a: Floats | None = None
        self._timing: dict[str, Timing] = {}
        self._just_tripped: list[ev.Trip] = []
        self._shots: dict[str, int] = {}  # trips since the last reset
        self._closed_s: dict[str, float] = {}
        self._dead_time: dict[str, ev.Trip] = {}

    def review(self) -> None:
        """Reads the grid after a change, and starts or stops each device's timing."""
        self._conclude_trips()
        self._trace_faults()
        operating_s, unseen = self._operating_times()
        self._monitor.unseen_fault = unseen[0].element.name if unseen else None
        collapsed = None if operating_s else self._collapsed_feeder()
        if collapsed:
            operating_s[collapsed] = self.world.settings.protection.trip_s
        self._timing = {
            name: self._time(name, seconds, name == collapsed)
            for name, seconds in operating_s.items()
        }

    def overridden(self, name: str) -> None:
        """A command has reached a device, which ends its reclosing sequence."""
        self._dead_time.pop(name, None)
        self._closed_s[name] = self.world.now_s

    def _trace_faults(self) -> None:
        plant = self.plant
        live = [fault for fault in plant.faults.values() if plant.supply.is_live(fault.element)]
        drawing = live
        if self.world.settings.scada.location == "indicators":
            drawing = [fault for fault in live if not is_shadowed(fault, live, plant.supply)]
        self._routes = {fault: routes_to(fault.element, plant.supply) for fault in drawing}
        self._currents_a = None
        if live and self._by_current:
            from selfheal.powerflow.short_circuit import ShortCircuit, fault_currents

            shorts = [
                ShortCircuit(f.element, f.given.resistance_ohm, f.given.position) for f in live
            ]
            self._currents_a = fault_currents(self.world.topology, plant.state, shorts)

    def _operating_times(self) -> tuple[dict[str, float], list[ActiveFault]]:
        """How long each device that sees a fault takes, and the faults that none sees."""
        times: dict[str, float] = {}
        unseen = []
        for fault, routes in self._routes.items():
            seeing = {name: s for route in routes for name, s in self._along(route).items()}
            times |= seeing
            if not seeing:
                unseen.append(fault)
        return times, unseen

    def _along(self, route: Route) -> dict[str, float]:
        times: dict[str, float] = {}
        for place, name in enumerate(route.devices):
            switch = self.world.topology.switches[name]
            if switch.branch is None and place > 0:
                break  # the upstream grid does not back up the feeders
            relay = self._relay(name)
            characteristic = relay.characteristic(self._shots_taken(name))
            if characteristic is not None:
                seconds = characteristic.operating_s(self._current_a(name) or 0)
            elif times or (relay.pickup_a and (self._current_a(name) or 0) <= relay.pickup_a):
                seconds = inf
            else:
                seconds = self.world.settings.protection.trip_s
            if seconds < inf:
                times[name] = seconds
        return times

    def _collapsed_feeder(self) -> str | None:
        bus = collapsed_bus(self.plant)
        if bus is None:
            return None
        switches = self.world.topology.switches
        path = (
            switches[name] for name in self.plant.supply.switches_to_source(Element("bus", bus))
        )
        return next(s.name for s in path if s.device and s.kind != "fuse")

    def _time(self, name: str, operating_s: float, collapse: bool) -> Timing:
        now_s, earlier = self.world.now_s, self._timing.get(name)
        if earlier is None:
            timing = Timing(self.plant.cause, now_s, operating_s, now_s + operating_s, collapse)
        elif abs(earlier.operating_s - operating_s) < 1e-9:
            earlier.collapse = collapse
            return earlier
        else:
            share_left = max(earlier.due_s - now_s, 0) / (earlier.operating_s or 1)
            due_s = now_s + share_left * operating_s
            timing = Timing(earlier.cause, earlier.since_s, operating_s, due_s, collapse)
        self.world.later(timing.due_s - now_s, partial(self._trip, name, timing))
        return timing

    def _trip(self, name: str, timing: Timing) -> None:
        if self._timing.get(name) is not timing or name in self.plant.state:
            return
        relay, current_a = self._relay(name), self._current_a(name)
        shot = self._shots[name] = min(self._shots_taken(name) + 1, relay.shots)
        del self._timing[name]
        self._closed_s.pop(name, None)
        trip = self.world.log(
            ev.Trip,
            name,
            timing.cause,
            cause="collapse" if timing.collapse else "fault",
            since_s=timing.since_s,
            shot=shot,
            lockout=timing.collapse or shot == relay.shots,
            current_a=None if current_a is None else round(current_a, 3),
        )
        self._just_tripped.append(trip)
        self.plant.move(trip)
        if not trip.lockout:
            self._dead_time[name] = trip
            self.world.later(relay.dead_time_s(shot), partial(self._reclose, trip))

    def _reclose(self, trip: ev.Trip) -> None:
        name = trip.element
        if self._dead_time.get(name) is trip:
            self.overridden(name)
            reclose = self.world.log(ev.Reclose, name, trip)
            self.plant.move(reclose)
            report = SwitchReport(t_s=reclose.t_s, switch=name, closed=True, cause="protection")
            self.telemetry.send(reclose, name, report)

    def _conclude_trips(self) -> None:
        """What follows from this instant's trips, now that it is known which faults are dead."""
        trips, self._just_tripped = self._just_tripped, []
        if not trips:
            return
        fed = {
            trip.id: {
                fault: routes
                for fault, routes in self._routes.items()
                if any(trip.element in route.devices for route in routes)
                and self.plant.faults.get(fault.element) is fault
            }
            for trip in trips
        }
        for fault in self._routes:
            stopped_by = next((trip for trip in trips if fault in fed[trip.id]), None)
            if stopped_by and not self.plant.supply.is_live(fault.element):
                self._count_towards_clearing(fault, stopped_by)
        for trip in trips:
            self._report(trip, fed[trip.id])
            if trip.lockout and (trip.cause == "fault" or fed[trip.id]):
                self._on_lockout(trip, list(fed[trip.id]))

    def _count_towards_clearing(self, fault: ActiveFault, trip: ev.Trip) -> None:
        if fault.trips_to_clear is not None:
            fault.trips_to_clear -= 1
            if fault.trips_to_clear == 0:
                fault.cleared = True
                del self.plant.faults[fault.element]
                self.world.log(ev.FaultCleared, fault.element.name, trip, kind=fault.element.kind)

    def _report(self, trip: ev.Trip, fed: dict[ActiveFault, list[Route]]) -> None:
        reports: list[Report] = [
            SwitchReport(
                t_s=trip.t_s,
                switch=trip.element,
                closed=False,
                cause="protection",
                lockout=trip.lockout,
                collapse=trip.cause == "collapse",
            )
        ]
        exact = self.world.settings.scada.location == "exact"
        for fault in fed:
            if trip.lockout and not fault.cleared:
                fault.trips_to_clear = None  # it has outlasted every shot, so it needs a crew
                if exact:
                    reports.append(FaultReport.at(fault.element, trip.t_s))
        self.telemetry.send(trip, trip.element, *reports)
        if not exact:
            ends = (end for routes in fed.values() for route in routes for end in route.ends)
            self.telemetry.indicate(trip, ends)

    def _relay(self, name: str) -> Relay:
        if name not in self._relays:
            topology, trip_s = self.world.topology, self.world.settings.protection.trip_s
            self._relays[name] = Relay.of(topology.switches[name], topology, trip_s)
        return self._relays[name]

    def _shots_taken(self, name: str) -> int:
        """A device resets once it has been closed for its reset time without timing."""
        quiet_until_s = self._timing[name].since_s if name in self._timing else self.world.now_s
        if quiet_until_s - self._closed_s.get(name, inf) >= self._relay(name).reset_s:
            self._shots.pop(name, None)
        return self._shots.get(name, 0)

    def _current_a(self, name: str) -> float | None:
        topology = self.world.topology
        switch = topology.switches[name]
        if self._currents_a is None or switch.branch is None:
            return None
        branch = topology.branch_index[switch.branch]
        ends = (end for end, at in enumerate(topology.end_switches[branch]) if at == name)
        return max(float(self._currents_a[branch, end]) for end in ends)


def _depends_on_current(device: Device) -> bool:
    return bool(device.curve or device.time_dial or device.pickup_a or device.fast_shots)
