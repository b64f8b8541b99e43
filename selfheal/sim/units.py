"""Units on the timeline: they start on command, hold islands, trip, and recharge on the grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

from selfheal.errors import did_you_mean
from selfheal.events import types as ev
from selfheal.grid import NONE
from selfheal.grid.units import Unit, Units, energised
from selfheal.powerflow.islands.model import Island, islands_of
from selfheal.powerflow.islands.sharing import BALANCED_KW, Balance, balance, block_kw
from selfheal.powerflow.results import Conditions
from selfheal.scada.messages import Command, FaultReport, Report, UnitReport
from selfheal.sim.plant import ActiveFault, Plant
from selfheal.sim.rtu import RtuNetwork
from selfheal.sim.stores import Output, Stores

Across: TypeAlias = Literal["source", "dead bus"] | None


class UnitControl:
    def __init__(
        self,
        plant: Plant,
        rtus: RtuNetwork,
        on_lockout: Callable[[ev.UnitStop, list[ActiveFault]], None],
    ) -> None:
        self.plant, self.context, self.rtus = plant, plant.context, rtus
        self.units, self._on_lockout = self.context.topology.derived(Units), on_lockout
        self.stores = Stores(plant, self.units)
        self._starting: dict[Unit, ev.CommandSent] = {}
        self._set_kw: dict[str, float] = {}
        self._outputs: dict[Unit, Output] = {}  # where they are not the undisturbed ones
        self._unreported: list[tuple[Unit, ev.Event, dict[str, str]]] = []  # until it is solved
        self._faulted: dict[int, list[ActiveFault]] = {}  # by the id of the trip
        self._report_count = 0
        plant.on_closing = self.closed

    def send(self, command: Command, answer: ev.Answered) -> None:
        """A `start`, `stop` or `set_power` leaves the control centre."""
        fields = {"op": command.op, "reason": command.reason, "p_kw": command.p_kw}
        sent = self.context.log(ev.CommandSent, command.switch, answer, **fields)
        self.rtus.carry(sent, _rtu(command.switch), partial(self._receive, command, sent))

    def across(self, switch: str) -> Across:
        """What an island that an open switch bounds would find on its other side."""
        topology, grid = self.context.topology, self.plant.grid
        if not grid.forming:
            return None
        before, after = grid.fully_open, grid.fully_open - {switch}
        if self._joined(after):
            return "source"
        was, then = (islands_of(topology, state, grid.forming) for state in (before, after))
        own = {topology.bus_index[bus] for bus in topology.switches[switch].ends}
        bounds = any(a.buses != b.buses or own & a.buses for a, b in zip(was, then, strict=True))
        return "dead bus" if bounds and switch in before else None

    def closed(self, closing: ev.Close | ev.Reclose) -> None:
        """Ends each island that a closing has joined to another source."""
        grid = self.plant.grid
        joined = self._joined(grid.fully_open)
        if isinstance(closing, ev.Close) and (closing.synchronised or closing.by == "new_fuse"):
            cause: ev.StopCause = "rejoined" if closing.synchronised else "new_fuse"
            if joined and not self._is_on_grid(joined[0]):  # the largest goes on
                joined.remove(max(joined, key=lambda unit: unit.p_max_kw))
        else:
            cause = "out_of_step"
        for unit in joined:
            self._stop(unit, cause, closing)

    def dispatch(self, conditions: Conditions) -> None:
        """Works out each unit's output, before the grid is solved. Those that must trip do so."""
        plant, topology = self.plant, self.context.topology
        self.stores.integrate()
        conditions = replace(conditions, output=())
        self._outputs, flows = {}, []
        for island in islands_of(topology, plant.state, plant.grid.forming, plant.intact):
            if (shared := self._balance(island, conditions)) is not None:
                flows.append(shared.flow)
                self._outputs |= self._outputs_of(island, shared)
        live = (unit for unit in self.units.by_name.values() if self._is_on_grid(unit))
        on_grid = self.stores.on_grid(live, conditions, self._set_kw)
        self._outputs |= {u: Output(kw, u.row.q_at_kvar(kw)) for u, kw in on_grid.items()}
        plant.island_flows = flows
        plant.output = tuple((unit.name, kw) for unit, kw in on_grid.items())

    def review(self) -> None:
        """Logs and reports what has changed, once the grid is solved."""
        changed = self.stores.follow(self._outputs, self._undisturbed)
        due, self._unreported = self._unreported, []
        reporting = {unit for unit, _, _ in due}
        due += [(unit, event, {}) for unit, event in changed.items() if unit not in reporting]
        for unit, cause, fields in due:
            reports: list[Report] = [self._report(unit, fields)]
            if isinstance(cause, ev.UnitStop) and (faults := self._faulted.pop(cause.id, None)):
                if self.context.settings.scada.location == "exact":
                    lasting = (fault for fault in faults if not fault.cleared)
                    reports += (FaultReport.at(fault.element, cause.t_s) for fault in lasting)
                self._on_lockout(cause, faults)
            self.rtus.send(cause, _rtu(unit.name), *reports)

    def _receive(self, command: Command, sent: ev.CommandSent) -> None:
        unit, forming = self.units.by_name.get(command.switch), self.plant.grid.forming
        refusal = self._refusal(unit, command)
        if unit is None or refusal:
            self.rtus.refuse(sent, _rtu(command.switch), refusal)
        else:
            self.plant.dispatch = self.dispatch
            if command.op == "set_power":
                self._set(unit, command.p_kw)
            elif command.op == "start":
                self._start(unit, sent)
            elif unit.name in forming:
                self._stop(unit, "command", sent)
            elif not self._starting.pop(unit, None):
                self._set(unit, 0)
            self._unreported.append((unit, sent, {"reply_to": command.op}))
            self.plant.changed(sent)

    def _refusal(self, unit: Unit | None, command: Command) -> str:
        if unit is None:
            return f"unknown unit{did_you_mean(command.switch, self.units.by_name)}"
        if command.op == "set_power" and unit.name in self.plant.grid.forming:
            return "it holds an island's voltage, so the load sets its power"
        if command.op == "start" and not (unit.row.grid_forming or self._is_live(unit)):
            return "it is not grid-forming, and its bus has no supply"
        return ""

    def _set(self, unit: Unit, p_kw: float | None) -> None:
        self._set_kw.pop(unit.name, None)
        if p_kw is not None:
            self._set_kw[unit.name] = p_kw

    def _start(self, unit: Unit, sent: ev.CommandSent) -> None:
        """At a live bus it only goes back to its own control."""
        self._set(unit, None)
        if not (self._is_live(unit) or unit in self._starting):
            self._starting[unit] = sent
            start_s = unit.start_s(self.context.settings.islands.start_s)
            self.context.later(start_s, partial(self._energise, unit, sent, self.context.now_s))

    def _energise(self, unit: Unit, sent: ev.CommandSent, arrived_s: float) -> None:
        if self._starting.get(unit) is not sent:
            return
        del self._starting[unit]
        if self._is_live(unit):
            self._unreported.append((unit, sent, {}))
            self.plant.changed(sent)
            return
        started = self.context.log(ev.UnitStart, unit.name, sent, arrived_s=arrived_s)
        self.plant.apply(started)
        self._unreported.append((unit, started, {"cause": "started"}))

    def _stop(self, unit: Unit, cause: ev.StopCause, after: ev.Event) -> ev.UnitStop:
        stop = self.context.log(ev.UnitStop, unit.name, after, cause=cause)
        self.plant.apply(stop)
        self._unreported.append((unit, stop, {"cause": cause}))
        return stop

    def _balance(self, island: Island, conditions: Conditions) -> Balance | None:
        """None if its unit trips."""
        plant, unit, stored_kwh = self.plant, island.unit, self.stores.stored_kwh
        if faults := self._faults_in(island):
            self._trip_on(unit, faults)
            return None
        picked_up = island.buses & plant.energised.de_energised
        if block_kw(plant.context.topology, picked_up, conditions) > unit.step_kw + BALANCED_KW:
            self._stop(unit, "step", plant.cause)
            return None
        own = conditions.at({self.context.case.buses[bus].name for bus in island.buses})
        shared = balance(plant.model.islands, island, own, stored_kwh, self._set_kw)
        if shared.output_kw[unit.name] > 0 and self.stores.is_empty(unit):
            self._stop(unit, "empty", plant.cause)
        elif shared.is_overloaded:
            self._stop(unit, "overload", plant.cause)
        else:
            return shared
        return None

    def _faults_in(self, island: Island) -> list[ActiveFault]:
        supply, faults = (
            self.plant.grid.connected(self.context.topology),
            self.plant.faults.values(),
        )
        return [fault for fault in faults if supply.feeding_bus(fault.element) in island.buses]

    def _trip_on(self, unit: Unit, faults: list[ActiveFault]) -> None:
        """A unit has one shot, so a fault that needs more trips than that needs a crew."""
        plant = self.plant
        stop = self._stop(unit, "fault", plant.cause)
        self._faulted[stop.id] = faults
        for fault in faults:
            fault.cleared, fault.trips_to_clear = fault.trips_to_clear == 1, None
            if fault.cleared:
                kind, name = fault.element
                plant.remove_fault(self.context.log(ev.FaultCleared, name, stop, kind=kind))

    def _outputs_of(self, island: Island, shared: Balance) -> dict[Unit, Output]:
        found = {}
        for name, p_kw in shared.output_kw.items():
            unit = self.units.by_name[name]
            q_kvar = shared.q_kvar if unit is island.unit else unit.row.q_at_kvar(p_kw)
            found[unit] = Output(p_kw, q_kvar, shared.curtailed_kw.get(name, 0), island.unit.name)
        return found

    def _undisturbed(self, unit: Unit) -> Output:
        conditions = self.plant.conditions
        if not self._is_following(unit):
            return Output(0, 0)
        p_kw = unit.row.p_kw * conditions.generation_scale
        return Output(p_kw, unit.row.q_at_kvar(p_kw))

    def _joined(self, state: frozenset[str]) -> list[Unit]:
        """The units with an island that, in this state, share their buses with another source."""
        forming = self.plant.grid.forming
        supply = energised(self.context.topology, state, forming)
        units = [self.units.by_name[name] for name in sorted(forming)]
        sources = [supply.source[unit.bus] for unit in units]
        return [
            unit
            for unit, source in zip(units, sources, strict=True)
            if source not in supply.islands or sources.count(source) > 1
        ]

    def _is_live(self, unit: Unit) -> bool:
        return self.plant.grid.connected(self.context.topology).source[unit.bus] != NONE

    def _is_on_grid(self, unit: Unit) -> bool:
        return self.context.topology.supply(self.plant.grid.fully_open).source[unit.bus] != NONE

    def _is_following(self, unit: Unit) -> bool:
        return self._is_live(unit) and unit.row.bus not in self.plant.grid.offline

    def _report(self, unit: Unit, fields: dict[str, str]) -> UnitReport:
        output = self._outputs.get(unit) or self._undisturbed(unit)
        status = "following" if self._is_following(unit) else "off"
        if unit.name in self.plant.grid.forming or unit in self._starting:
            status = "starting" if unit in self._starting else "forming"
        self._report_count += 1
        stored_kwh = self.stores.stored_kwh.get(unit.name)
        values = {
            "t_s": self.context.now_s,
            "unit": unit.name,
            "status": status,
            "p_kw": round(output.p_kw, 3) + 0.0,
            "q_kvar": round(output.q_kvar, 3) + 0.0,
            "energy_kwh": stored_kwh and round(stored_kwh, 6),
            "soc": stored_kwh and round(stored_kwh / unit.capacity_kwh, 9),
            "drain_kw": self.stores.drain_kw(unit),
            "number": self._report_count,
        }
        return UnitReport.model_validate(values | fields)


def _rtu(unit: str) -> str:
    return f"unit {unit}"
