"""Each island is solved by itself, on the case with a source behind each grid-forming unit."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from math import sqrt
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Branch, Bus, Case, State, Topology
from selfheal.grid.phase_components import PhaseLine, PhaseSource
from selfheal.grid.phases import Poles, nodes_of
from selfheal.grid.units import Unit, Units, energised
from selfheal.powerflow.results import Conditions, PowerFlowResult

if TYPE_CHECKING:
    from selfheal.powerflow.model import NetworkModel

TERMINAL_PU = 1e-7  # on 1 MVA: a three-phase case needs an impedance, and this stands for none


class Island(NamedTuple):
    unit: Unit  # that holds its voltage
    buses: frozenset[int]
    boundary: State  # the open switches at its buses' branches

    @classmethod
    def of(cls, topology: Topology, unit: Unit, buses: Iterable[int], state: State) -> "Island":
        buses = frozenset(buses)
        hops = (hop for bus in buses for hop in topology.hops[bus])
        around = (name for hop in hops for name in (hop.near_switch, hop.far_switch) if name)
        return cls(unit, buses, state.intersection(around))


class TerminalFlow(NamedTuple):
    """An island's flow, in which all else reads zero, and what its unit gives."""

    flow: PowerFlowResult
    p_kw: float
    q_kvar: float
    s_kva: float  # as if every phase were loaded like the heaviest


def islands_of(
    topology: Topology, state: State, forming: frozenset[str], intact: Poles = ()
) -> list[Island]:
    """Those that these units hold. One that another source reaches holds none."""
    supply = energised(topology, state.difference(dict(intact)), forming)
    units = sorted(map(topology.derived(Units).by_name.__getitem__, forming), key=_by_bus)
    roots = {unit.bus: unit for unit in units if unit.bus in supply.islands}
    return [Island.of(topology, unit, supply.below([bus]), state) for bus, unit in roots.items()]


def _by_bus(unit: Unit) -> tuple[int, str]:
    return unit.bus, unit.name


class IslandModel:
    """`NetworkModel.islands` gives a case's own."""

    def __init__(self, model: "NetworkModel", make: Callable[[Topology], "NetworkModel"]) -> None:
        self.whole, self._make, self.topology = model, make, model.topology
        self.units = self.topology.derived(Units)
        self._number = {unit.name: i for i, unit in enumerate(self.units.grid_forming)}
        self._sources = frozenset(self.topology.source_switch.values())

    def solve(self, island: Island, conditions: Conditions) -> TerminalFlow:
        """`conditions.output` must give the island's own unit nothing."""
        buses, branches = len(self.topology.hops), len(self.topology.ends)
        flow = self._model.solve(self._state(island), conditions)
        number, phases = self._number[island.unit.name], flow.phases
        p_kw, q_kvar = (each.item(branches + number, 0) for each in (flow.p_kw, flow.q_kvar))
        s_kva = abs(complex(p_kw, q_kvar))
        if phases:
            base_kv = self.topology.case.buses[island.unit.bus].kv / sqrt(3)
            kv = np.abs(phases.v_pu[buses + number]) * base_kv
            kva = kv * np.abs(phases.current_a[branches + number, 0])
            s_kva = float(kva.max() * np.count_nonzero(kv))
            phases = phases._replace(
                live=phases.live[:buses],
                highest_pu=phases.highest_pu[:buses],
                v_pu=phases.v_pu[:buses],
                current_a=phases.current_a[:branches],
            )
        own = PowerFlowResult(
            flow.converged,
            flow.v_pu[:buses],
            flow.current_a[:branches],
            flow.p_kw[:branches],
            flow.q_kvar[:branches],
            flow.loss_kw,
            self.whole.network.max_a,
            phases=phases,
        )
        return TerminalFlow(own, p_kw, q_kvar, s_kva)

    def live_phases(self, island: Island, intact: Poles) -> NDArray[np.uint8]:
        """By bus, in a three-phase case."""
        live: NDArray[np.uint8] = self._model.unbalanced.live_phases(self._state(island), intact)
        return live[: len(self.topology.hops)]

    def _state(self, island: Island) -> State:
        """No other source is on, so an island's flows are the same whatever the grid does."""
        others = (_terminal(name) for name in self._number if name != island.unit.name)
        return island.boundary.union(self._sources, others)

    @cached_property
    def _model(self) -> "NetworkModel":
        return self._make(self._with_terminals().topology)

    def _with_terminals(self) -> Case:
        case = self.topology.case
        buses, branches, sources, lines = [], [], [], []
        for unit in self.units.grid_forming:
            name, bus = _terminal(unit.name), case.buses[unit.bus]
            buses.append(Bus(name=name, kv=bus.kv, source_pu=unit.row.v_set_pu or 1))
            branches.append(
                Branch(
                    name=name, from_bus=name, to_bus=bus.name, r_ohm=0, x_ohm=0, normally_open=True
                )
            )
            if case.is_three_phase:
                nodes, shift_deg = self._phases_of(unit)
                ohm = TERMINAL_PU * bus.kv**2
                x_ohm = tuple(ohm * (i == j) for i in range(len(nodes)) for j in range(i + 1))
                z = {"r_ohm": (0.0,) * len(x_ohm), "x_ohm": x_ohm}
                sources.append(PhaseSource(bus=name, nodes=nodes, shift_deg=shift_deg, **z))
                lines.append(
                    PhaseLine(name=name, branch=name, from_nodes=nodes, to_nodes=nodes, **z)
                )
        return replace(
            case,
            buses=(*case.buses, *buses),
            branches=(*case.branches, *branches),
            phase_sources=(*case.phase_sources, *sources),
            phase_lines=(*case.phase_lines, *lines),
        )

    def _phases_of(self, unit: Unit) -> tuple[tuple[int, ...], tuple[float, ...]]:
        """Those that it is connected to, at the angles that they have on the grid."""
        at_bus = nodes_of(self.whole.unbalanced.phases.of_bus[unit.bus])
        nodes = tuple([node for node in at_bus if node in unit.row.wired_nodes] or at_bus)
        normal = self.whole.solve(self.topology.normal, Conditions()).phases
        v = normal.v_pu[unit.bus, [node - 1 for node in nodes]] if normal else np.zeros(1)
        if not v.all():
            return nodes, tuple(120.0 - 120 * node for node in nodes)
        apart_deg = 60 * np.round(np.angle(v / v[0], deg=True) / 60)  # 120°, or 180° at a service
        return nodes, tuple((apart_deg + np.angle(v[0], deg=True).round()).tolist())


def _terminal(unit: str) -> str:
    return f"terminals of unit {unit}"


def merged(grid: PowerFlowResult, island: PowerFlowResult) -> PowerFlowResult:
    """One flow for both. Each reads zero wherever the other is live."""
    if not grid.converged:
        return grid
    phases, other = grid.phases, island.phases
    if phases and other:
        phases = phases._replace(
            live=phases.live | other.live,
            open_phase=np.union1d(phases.open_phase, other.open_phase),
            highest_pu=phases.highest_pu + other.highest_pu,
            v_pu=phases.v_pu + other.v_pu,
            current_a=phases.current_a + other.current_a,
        )
    return PowerFlowResult(
        True,
        grid.v_pu + island.v_pu,
        np.maximum(grid.current_a, island.current_a),
        grid.p_kw + island.p_kw,
        grid.q_kvar + island.q_kvar,
        grid.loss_kw + island.loss_kw,
        grid.rating_a,
        phases=phases,
    )
