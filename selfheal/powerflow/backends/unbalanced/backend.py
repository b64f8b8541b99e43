"""The backend of a three-phase case."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE, State
from selfheal.grid.admittances import Matrix, kron_reduced
from selfheal.grid.phases import ALL_PHASES, CLOSED, CONNECTED, PhaseGraph, Poles, trace_phases
from selfheal.powerflow.backend import PowerFlowBackend
from selfheal.powerflow.backends.unbalanced.controls import (
    Controls,
    ControlTables,
    Positions,
    apply_taps,
    settle,
)
from selfheal.powerflow.backends.unbalanced.factors import factorise, solve_rest
from selfheal.powerflow.backends.unbalanced.faults import (
    fault_admittance,
    faulted_elements,
    spans_elements,
)
from selfheal.powerflow.backends.unbalanced.iteration import (
    CONNECTED_UNIT,
    DEPTH,
    Q_BASE_VAR,
    PhaseCircuit,
    connect_units,
    find_voltages,
)
from selfheal.powerflow.backends.unbalanced.tables import PhaseTables, UnitDemand
from selfheal.powerflow.jit import Array, entry_point, kernel, record, squared, times
from selfheal.powerflow.network import Network
from selfheal.powerflow.results import (
    Conditions,
    Floats,
    PhaseValues,
    PowerFlowResult,
    ShortCircuit,
)

SETTLE, FIXED, AS_IMPEDANCES, GIVEN = range(4)  # how the voltages are found
ROUNDING_A = 0.01  # a smaller fault current is the arithmetic's, not the network's

BUS = record(nodes=(np.uint32, 3), phases=np.uint8, is_ungrounded=bool, per_v=float)

_trace_phases = kernel(trace_phases)


class Readings(NamedTuple):
    """What a solution is read into, and what that takes."""

    buses: Array
    slots: Array
    end_scale2: Array  # by branch and end: the square of what 1 A there counts in `current_a`
    lowest_pu: Array
    highest_pu: Array
    v_pu: Array
    phase_a: Array
    current_a: Array
    power_kva: Array
    lacks_phase: Array


class UnbalancedBackend(PowerFlowBackend):
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.tables = tables = PhaseTables(self.topology)
        self.phases, self.control_tables = tables.phases, ControlTables(tables)
        self._graph = PhaseGraph(*(np.array(each, np.int32) for each in self.phases.graph))
        self._queues = np.empty(6 * len(tables.base_v), np.int32)
        self._buses = buses = np.zeros(len(tables.base_v), BUS)
        buses["nodes"], buses["phases"] = tables.phase_nodes, self.phases.of_bus
        buses["is_ungrounded"], buses["per_v"] = self.phases.ungrounded, 1 / tables.base_v
        turns = np.abs(network.tap) * np.divide(*tables.base_v[network.ends].T)
        self._end_scale2 = (network.end_weight * np.column_stack((turns, turns**0))) ** 2
        self._circuit = _circuit_of(tables)
        self._applied = self.control_tables.given.taps.copy()
        self._changed: dict[int, Matrix] = {}  # the elements that differ from the case's
        self._opened = lru_cache(4096)(self._opened_elements)
        self._lock = threading.RLock()  # the arrays serve one solution at a time

    def solve(self, state: State, conditions: Conditions) -> PowerFlowResult:
        return self._solve(state, conditions, SETTLE, *self._normal)

    def solve_at(self, state: State, conditions: Conditions, at: Positions) -> PowerFlowResult:
        """With the taps and capacitors held."""
        return self._solve(state, conditions, FIXED, at, self._normal[1])

    def reading(
        self, state: State, conditions: Conditions, at: Positions, v: Array | None
    ) -> PowerFlowResult:
        """The flow at another solver's voltages by node, or its failure to find any."""
        flow = self._solve(state, conditions, GIVEN, at, self._normal[1], 0 if v is None else v)
        return replace(flow, converged=v is not None)

    def live_phases(self, state: State, intact: Poles = ()) -> Array:
        """By bus, as `PhaseValues.live` has them, with no power flow."""
        live = np.empty(len(self._buses), np.uint8)
        with self._lock:
            _find_live(self._graph, self._poles(state, intact), live, self._queues)
        return live

    def taps(self, flow: PowerFlowResult) -> dict[str, float]:
        """By regulated transformer."""
        names = (name for name, _ in self.control_tables.regulated)
        positions = flow.phases.taps.round(10).tolist() if flow.phases else ()
        return dict(zip(names, positions, strict=False))

    def capacitors(self, flow: PowerFlowResult) -> dict[str, bool]:
        """Whether each bank has any step switched on."""
        found: dict[str, bool] = {}
        for row in self.topology.case.phase_shunts:
            if row.kvar < 0:
                found[row.name] = found.get(row.name, False) or row.on
        steps_on = flow.phases.steps_on.tolist() if flow.phases else ()
        return found | dict(zip(self.tables.banks, map(bool, steps_on), strict=False))

    def phase_fault_currents(
        self,
        state: State,
        faults: Sequence[ShortCircuit],
        conditions: Conditions,
        before: PowerFlowResult,
    ) -> Floats:
        at = (
            Positions(before.phases.taps, before.phases.steps_on)
            if before.phases
            else self._normal[0]
        )
        flow = self._solve(state, conditions, AS_IMPEDANCES, at, self._normal[1], faults=faults)
        assert flow.phases
        currents = flow.phases.current_a.astype(complex)
        for fault in filter(self._is_at_terminals, faults):
            branch = self.topology.branch_index[fault.element.name]
            bus = self.topology.ends[branch][0]
            v = flow.phases.v_pu[bus] * self.tables.base_v[bus]
            if self._poles(state, conditions.intact)[2 * branch]:
                currents[branch, 0] += fault_admittance(fault, (1, 2, 3)) @ v
        sizes = np.abs(np.concatenate((currents, currents.sum(axis=2, keepdims=True)), axis=2))
        return np.where(sizes > ROUNDING_A, sizes, 0.0)

    @cached_property
    def _normal(self) -> tuple[Positions, Array]:
        """Where the controls settle in the normal state, and the units' currents there."""
        given, blank = self.control_tables.given, np.zeros(len(self._circuit.x), complex)
        with self._lock:
            flow = self._solve(self.topology.normal, Conditions(), SETTLE, given, blank)
            if not (flow.converged and flow.phases):
                return given, blank
            return Positions(flow.phases.taps, flow.phases.steps_on), self._circuit.x.copy()

    def _solve(
        self,
        state: State,
        conditions: Conditions,
        how: int,
        start: Positions,
        first_x: Array,
        v: Array = None,
        faults: Sequence[ShortCircuit] = (),
    ) -> PowerFlowResult:
        buses, branches, circuit = len(self._buses), len(self.topology.ends), self._circuit
        at, poles = (
            Positions(start.taps.copy(), start.steps_on.copy()),
            self._poles(state, conditions.intact),
        )
        readings = Readings(
            self._buses,
            self.tables.slots,
            self._end_scale2,
            np.empty(buses),
            np.empty(buses),
            np.empty((buses, 3), complex),
            np.empty((branches, 2, 3), np.complex64),
            np.empty(branches),
            np.empty((branches, 2), complex),
            np.empty(buses, bool),
        )
        demand = self.tables.demand(conditions)
        with self._lock:
            self._switch(state, poles, faults)
            circuit.x[:] = first_x
            if v is not None:
                circuit.v[:] = v
            controls = self.control_tables.controls
            arrays = (
                circuit,
                demand,
                controls,
                at,
                self._applied,
                self._graph,
                poles,
                self._queues,
            )
            converged, loss_kw = _solve_state(*arrays, readings, how)
            live, held_kvar = (
                circuit.live.copy(),
                circuit.x[len(demand.units) :].real * Q_BASE_VAR / 1000,
            )
        _, _, _, lowest, highest, v_pu, phase_a, current_a, power, lacks_phase = readings
        phases = PhaseValues(
            live, np.flatnonzero(lacks_phase), highest, v_pu, phase_a, *at, held_kvar
        )
        rating_a = self.network.max_a
        return PowerFlowResult(
            converged, lowest, current_a, power.real, power.imag, loss_kw, rating_a, phases=phases
        )

    def _poles(self, state: State, intact: Poles) -> Array:
        return np.frombuffer(self.phases.poles(state, intact), np.uint8)

    def _is_at_terminals(self, fault: ShortCircuit) -> bool:
        """Whether a branch's fault is put at its from_bus, as none of its elements can hold it."""
        if fault.element.kind == "bus":
            return False
        own = self.tables.of_branch[self.topology.branch_index[fault.element.name]]
        return spans_elements([self.tables.elements[i] for i in own], fault)

    def _switch(self, state: State, poles: Array, faults: Sequence[ShortCircuit]) -> None:
        """Writes the matrices of the elements that are open or faulted, or were so last time."""
        topology, tables, circuit = self.topology, self.tables, self._circuit
        changed: dict[int, Matrix] = {}
        names = filter(None, (topology.switches[name].branch for name in state))
        for branch in map(topology.branch_index.__getitem__, names):
            changed |= self._opened(branch, *poles[2 * branch : 2 * branch + 2].tolist(), ())
        for branch in topology.out_of_service:
            changed |= self._opened(branch, 0, 0, ())
        on_branch, on_bus = defaultdict(list), defaultdict(list)
        for fault in faults:
            first_bus = topology.buses_of(fault.element)[0]
            if fault.element.kind == "bus":
                on_bus[first_bus].append(fault)
            elif (branch := topology.branch_index[fault.element.name]) in topology.out_of_service:
                continue
            elif not self._is_at_terminals(fault):
                on_branch[branch].append(fault)
            elif poles[2 * branch]:
                on_bus[first_bus].append(fault)
        for branch, own in on_branch.items():
            changed |= self._opened(
                branch, *poles[2 * branch : 2 * branch + 2].tolist(), tuple(own)
            )
        for bus, own in on_bus.items():
            element = tables.first_bus_element + bus
            [changed[element]] = faulted_elements([tables.elements[element]], own)
        for k, (bus, name) in enumerate(topology.source_switch.items()):
            circuit.sources[k] = NONE if name in state else tables.of_source[bus]
            if name in state:
                changed[tables.of_source[bus]] = (
                    0 * tables.elements[tables.of_source[bus]].primitive.y
                )
        for element in changed.keys() | self._changed.keys():
            if changed.get(element) is not self._changed.get(element):
                y = changed.get(element, tables.elements[element].primitive.y)
                first = circuit.elements["first_value"][element]
                circuit.given[first : first + y.size] = y.ravel()
                circuit.elements["is_stale"][element] = True
        self._changed = changed

    def _opened_elements(
        self, branch: int, at_from: int, at_to: int, faults: tuple[ShortCircuit, ...]
    ) -> dict[int, Matrix]:
        """A branch's matrices with only these poles closed. A neutral opens with the last one."""
        numbers, poles = self.tables.of_branch[branch], (at_from, at_to)
        elements = [self.tables.elements[i] for i in numbers]
        found = {}
        for i, element, y in zip(
            numbers, elements, faulted_elements(elements, faults), strict=True
        ):
            closed = [
                bool(
                    poles[end] >> node - 1 & 1 if node <= 3 and poles[end] != CLOSED else poles[end]
                )
                for end, node in element.primitive.conductors
            ]
            found[i] = kron_reduced(y, closed) if any(closed) else 0 * y
        return found


def _circuit_of(tables: PhaseTables) -> PhaseCircuit:
    demand, nodes = tables.demand(Conditions()), tables.ground + 1
    units, pv_buses = len(demand.units), len(demand.pv_buses)
    return PhaseCircuit(
        tables.factors,
        tables.records,
        tables.element_nodes,
        given=tables.values,
        values=np.zeros(len(tables.values) + 2 * units, complex),
        source_current=tables.source_current,
        sources=np.zeros(len(tables.of_source), np.int64),
        live=np.zeros(len(tables.base_v), np.uint8),
        v=np.zeros(nodes, complex),
        connected=np.zeros(units, CONNECTED_UNIT),
        active=np.zeros(units + 1, np.uint32),
        side=np.zeros(units, np.uint8),
        x=np.zeros(units + pv_buses, complex),
        g=np.zeros(units + pv_buses, complex),
        history=np.zeros((2 * (DEPTH + 1), units + pv_buses), complex),
        gram=np.zeros((2, DEPTH + 1, DEPTH + 2)),
        scratch=np.zeros(nodes + 8, complex),
        dv_dq=np.zeros((pv_buses, pv_buses)),
        v_error=np.zeros(pv_buses),
    )


@entry_point("the tracing of phases")
def _find_live(graph: PhaseGraph, poles: Array, live: Array, queues: Array) -> None:
    """Fills `live` by bus."""
    _trace_phases(graph, poles, live, queues[: len(live)], queues[len(live) :])


@entry_point("the three-phase power flow")
def _solve_state(
    c: PhaseCircuit,
    demand: UnitDemand,
    controls: Controls,
    at: Positions,
    applied: Array,
    graph: PhaseGraph,
    poles: Array,
    queues: Array,
    out: Readings,
    how: int,
) -> tuple[bool, float]:
    """Fills `out`, with zeros if there is no solution. Returns whether there is, and the loss."""
    _trace_phases(graph, poles, c.live, queues[: len(c.live)], queues[len(c.live) :])
    converged = True
    if how in (SETTLE, FIXED):
        converged = settle(c, demand, controls, at, applied, how == SETTLE)
    else:
        apply_taps(c, controls.taps, at.taps, applied)
    if how == AS_IMPEDANCES:
        connect_units(c, demand, at.steps_on, True)
        factorise(c.factors, c.values)
        find_voltages(c, demand)
    if not converged:
        for node in range(len(c.v)):
            c.v[node] = 0
    elif how != GIVEN:
        solve_rest(c.factors, c.v)
    _read_buses(c, demand, out)
    return converged, _read_branches(c, out)


@kernel
def _read_buses(c: PhaseCircuit, demand: UnitDemand, out: Readings) -> None:
    """With no ground, only the voltages between phases mean anything, so those count there."""
    for bus in range(len(out.buses)):
        own = out.buses[bus]
        live, lowest2, highest2 = c.live[bus] & own.phases, inf, 0.0
        between = own.is_ungrounded and live & (live - 1) != 0
        for k in range(3):
            out.v_pu[bus, k] = times(c.v[own.nodes[k]], own.per_v) if live >> k & 1 else 0
        for k in range(3):
            if live >> k & 1 and (not between or live >> (k + 1) % 3 & 1):
                size2 = squared(out.v_pu[bus, k])
                if between:
                    size2 = squared(out.v_pu[bus, k] - out.v_pu[bus, (k + 1) % 3]) / 3
                lowest2, highest2 = min(lowest2, size2), max(highest2, size2)
        out.lowest_pu[bus], out.highest_pu[bus] = sqrt(min(lowest2, highest2)), sqrt(highest2)
        out.lacks_phase[bus] = False
    for unit in demand.units:
        live = c.live[unit.bus]
        if (
            unit.is_load
            and live & CONNECTED
            and unit.needs & out.buses[unit.bus].phases & ~live & ALL_PHASES
        ):
            out.lacks_phase[unit.bus] = True


@kernel
def _read_branches(c: PhaseCircuit, out: Readings) -> float:
    """Returns the loss in kW. A branch's elements follow one another."""
    loss_kw, e, entering = 0.0, 0, c.scratch
    for branch in range(len(out.current_a)):
        for slot in range(8):
            entering[slot] = 0
        at_from = at_to = 0j
        while c.elements[e].branch == branch:
            element = c.elements[e]
            first, size, place = element.first_node, element.size, element.first_value
            for i in range(first, first + size):
                current = 0j
                for j in range(first, first + size):
                    current += c.values[place] * c.v[c.element_nodes[j]]
                    place += np.uint32(1)
                entering[out.slots[i]] += current
                power = c.v[c.element_nodes[i]] * current.conjugate()
                if out.slots[i] < 4:
                    at_from += power
                else:
                    at_to += power
            e += 1
        out.power_kva[branch, 0], out.power_kva[branch, 1] = (
            times(at_from, 1e-3),
            times(at_to, 1e-3),
        )
        loss_kw += 1e-3 * (at_from.real + at_to.real)
        most2 = 0.0
        for end in range(2):
            for k in range(3):
                out.phase_a[branch, end, k] = entering[4 * end + k]
                most2 = max(most2, squared(entering[4 * end + k]) * out.end_scale2[branch, end])
        out.current_a[branch] = sqrt(most2)
    return loss_kw
