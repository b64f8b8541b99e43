"""The phases of a three-phase case: which each bus has, and which each branch carries.

A set of phases is a mask, with 1, 2 and 4 for the nodes 1, 2 and 3.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

from selfheal.grid.admittances import symmetric
from selfheal.grid.case import Case
from selfheal.grid.components import Branch
from selfheal.grid.energisation import NONE, DisjointSets, State
from selfheal.grid.phase_components import (
    PhaseLine,
    PhaseLoad,
    PhaseSource,
    Winding,
    line_equivalent_ohm,
    transformer_equivalent_ohm,
)
from selfheal.grid.topology import Element, Topology

ALL_PHASES = 7
CONNECTED = 8  # a further bit: closed switches lead here from a source, whatever their phases
CLOSED = ALL_PHASES | CONNECTED
LETTERS = "abc"
LOW_VOLTAGE_KV = 1.0
UNGROUNDED_RATIO = 1e4  # of a source's zero-sequence impedance to its positive-sequence one

Poles = tuple[tuple[str, int], ...]
"""The fuses that count as open, each with the phases on which it has not blown."""


def mask_of(nodes: Iterable[int]) -> int:
    return sum(1 << node - 1 for node in set(nodes) if 1 <= node <= 3)


def nodes_of(mask: int) -> list[int]:
    return [node for node in (1, 2, 3) if mask >> node - 1 & 1]


def mask_of_letters(letters: str) -> int:
    return mask_of(LETTERS.index(letter) + 1 for letter in letters)


def letters_of(mask: int) -> str:
    return "".join(letter for i, letter in enumerate(LETTERS) if mask >> i & 1)


def intact_poles(blown: Iterable[tuple[str, str | None]]) -> Poles:
    """Of fuses with the letters of their blown phases. One with no letters is open on all."""
    return tuple(sorted((name, ALL_PHASES & ~mask_of_letters(own)) for name, own in blown if own))


@dataclass
class BranchParts:
    """The elements of one branch, such as the three regulators of a bank."""

    lines: list[PhaseLine] = field(default_factory=list)
    transformers: dict[str, list[Winding]] = field(default_factory=dict)

    def equivalent_ohm(self, kv: float) -> complex:
        """The balanced impedance that stands for them, at the to_bus's `kv`."""
        if not self.transformers:
            return line_equivalent_ohm(self.lines)
        each = [transformer_equivalent_ohm(rows, kv) for rows in self.transformers.values()]
        return sum(each) / len(each)

    def nodes_at(self, branch: Branch, bus: str) -> set[int]:
        return {node for near, _ in self.links(branch, bus) for node in near}

    def links(self, branch: Branch, bus: str) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
        """Nodes at `bus` that, all being live, energise nodes at the other end."""
        for line in self.lines:
            for pair in zip(line.from_nodes, line.to_nodes, strict=True):
                near, far = pair if bus == branch.from_bus else pair[::-1]
                yield (near,), (far,)
        for windings in self.transformers.values():
            for primary in (each for each in windings if each.bus == bus):
                for secondary in (each for each in windings if each.bus != bus):
                    yield from zip(primary.units, secondary.units, strict=True)


def parts_by_branch(case: Case) -> dict[str, BranchParts]:
    parts: dict[str, BranchParts] = defaultdict(BranchParts)
    for line in case.phase_lines:
        parts[line.branch].lines.append(line)
    for winding in case.phase_windings:
        parts[winding.branch].transformers.setdefault(winding.transformer, []).append(winding)
    return dict(parts)


class PhaseGraph(NamedTuple):
    """The hops of a topology as sequences of integers: lists, or arrays for a kernel."""

    first_hop: Any  # by bus, and one more
    far_bus: Any
    end: Any  # 2 * branch, and 1 more if the near bus is the to_bus
    passes: Any  # at 8 * hop + the live phases at the near end: those at the far end
    source_bus: Any


def trace_phases(graph: PhaseGraph, poles: Any, live: Any, fed_by: Any, queue: Any) -> None:
    """Fills `live` by bus. `poles` has what is closed at each branch end, and then each source.

    The power flow compiles this. Nothing feeds back through the branch that feeds a bus.
    """
    for bus in range(len(live)):
        live[bus], fed_by[bus] = 0, NONE
    count = done = 0
    for i in range(len(graph.source_bus)):
        live[graph.source_bus[i]] = poles[len(poles) - len(graph.source_bus) + i]
        queue[count] = graph.source_bus[i]
        count += 1
    while done < count:
        bus = queue[done]
        done += 1
        for hop in range(graph.first_hop[bus], graph.first_hop[bus + 1]):
            end, far = graph.end[hop], graph.far_bus[hop]
            leaving = live[bus] & poles[end]
            arriving = graph.passes[8 * hop + (leaving & ALL_PHASES)] | leaving & CONNECTED
            arriving &= poles[end ^ 1]
            if arriving & ~live[far] and end >> 1 != fed_by[bus]:
                if not live[far]:
                    fed_by[far] = end >> 1
                live[far] |= arriving
                queue[count] = far
                count += 1


class LoadPoint(NamedTuple):
    """The loads of one bus that need the same phases, and their shares of that bus's."""

    phases: int
    kw_share: float
    customer_share: float


class Phases:
    """`topology.derived` gives a case's own. What is not given by phases has all three."""

    def __init__(self, topology: Topology) -> None:
        self.topology, case = topology, topology.case
        self.parts = parts_by_branch(case)
        hops = [(bus, hop) for bus, own in enumerate(topology.hops) for hop in own]
        self.graph = PhaseGraph(
            [0, *accumulate(map(len, topology.hops))],
            [hop.far_bus for _, hop in hops],
            [2 * hop.branch + topology.ends[hop.branch].index(bus) for bus, hop in hops],
            [mask for bus, hop in hops for mask in self._passes(hop.branch, bus)],
            list(topology.source_switch),
        )
        stated = {row.bus: mask_of(row.nodes) for row in case.phase_sources}
        at_sources = (stated.get(case.buses[b].name, ALL_PHASES) for b in topology.source_switch)
        self._closed = bytes(
            [CLOSED] * 2 * len(topology.ends) + [m | CONNECTED for m in at_sources]
        )
        self._ends: dict[str, list[int]] = defaultdict(list)
        at_ends = [name for names in topology.end_switches for name in names]
        for end, name in enumerate([*at_ends, *topology.source_switch.values()]):
            if name is not None:
                self._ends[name].append(end)
        normal, meshed = self._trace(topology.normal), self._trace(frozenset())
        # By bus. A node that is never live, as beside a three-pole switch in a lateral, is none.
        self.of_bus = [
            own & ALL_PHASES or at_best & ALL_PHASES or ALL_PHASES
            for own, at_best in zip(normal, meshed, strict=True)
        ]

    def poles(self, state: State, intact: Poles = ()) -> bytearray:
        """A state as `trace_phases` takes it."""
        poles, left = bytearray(self._closed), dict(intact)
        for name in state:
            for end in self._ends[name]:
                poles[end] = left.get(name, 0)
        return poles

    def passed(self, branch: int, bus: int, live: int) -> int:
        """The phases at the other end of a branch that these energise from one of its buses."""
        return self._passes(branch, bus)[live & ALL_PHASES]

    def of_end(self, branch: int, end: int) -> int:
        """The phases that a branch has at its from (0) or to (1) end."""
        row, bus = self.topology.case.branches[branch], self.topology.ends[branch][end]
        if row.name not in self.parts:
            return self.of_bus[bus]
        nodes = self.parts[row.name].nodes_at(row, (row.from_bus, row.to_bus)[end])
        return mask_of(nodes) & self.of_bus[bus] or mask_of(nodes)

    def of_element(self, element: Element) -> int:
        """Those that can be faulted. A branch's are named as at its from_bus."""
        if element.kind == "bus":
            return self.of_bus[self.topology.bus_index[element.name]]
        return self.of_end(self.topology.branch_index[element.name], 0)

    @cached_property
    def load_points(self) -> dict[int, list[LoadPoint]]:
        """By bus with a row in phase_loads. Customers are shared by kW where those state none."""
        at_bus: dict[int, list[PhaseLoad]] = defaultdict(list)
        for load in self.topology.case.phase_loads:
            at_bus[self.topology.bus_index[load.bus]].append(load)
        found = {}
        for bus, loads in at_bus.items():
            kw, customers = defaultdict[int, float](float), defaultdict[int, float](float)
            for load in loads:
                needs = mask_of((*load.nodes, *load.return_nodes)) & self.of_bus[bus]
                kw[needs] += max(load.p_kw, 1e-12)
                customers[needs] += load.customers or 0
            weights = customers if any(customers.values()) else kw
            totals = sum(kw.values()), sum(weights.values())
            found[bus] = [
                LoadPoint(m, kw[m] / totals[0], weights[m] / totals[1]) for m in sorted(kw)
            ]
        return found

    def points_at(self, bus: int) -> list[LoadPoint]:
        return self.load_points.get(bus) or [LoadPoint(self.of_bus[bus], 1, 1)]

    def unserved_share(self, bus: int, live: int) -> tuple[float, float]:
        """Of a bus's load and of its customers, with these phases live. A load needs all of its."""
        points = self.points_at(bus)
        out = [point for point in points if point.phases & ~live or not live & ALL_PHASES]
        if len(out) == len(points):
            return 1.0, 1.0
        return sum(point.kw_share for point in out), sum(point.customer_share for point in out)

    @cached_property
    def ungrounded(self) -> list[bool]:
        """By bus: whether no source or winding ties its voltage level to ground."""
        topology, case = self.topology, self.topology.case
        floating = {row.bus for row in case.phase_sources if not _is_grounded(row)}
        grounded = [bus for bus in topology.source_switch if case.buses[bus].name not in floating]
        levels = DisjointSets()
        for i, branch in enumerate(case.branches):
            parts = self.parts.get(branch.name)
            if parts.lines if parts else not topology.is_transformer(i):
                levels.join(*topology.ends[i])
            elif not parts:
                grounded += topology.ends[i]
        with_neutral_shunt = {
            row.bus for row in case.phase_shunts if any(min(u) == 0 < max(u) - 3 for u in row.units)
        }
        for winding in case.phase_windings:
            nodes = winding.wired_nodes
            if 0 in nodes or (max(nodes) > 3 and winding.bus in with_neutral_shunt):
                grounded.append(topology.bus_index[winding.bus])
        found = set(map(levels.find, grounded))
        return [levels.find(bus) not in found for bus in range(len(case.buses))]

    @cached_property
    def services(self) -> frozenset[int]:
        """Transformers down to low voltage, and the branches behind them, with no switch beyond.

        They carry their own customers, whatever the switches do.
        """
        topology, buses = self.topology, self.topology.case.buses
        supply = topology.supply(topology.normal)
        is_switched = [False] * len(buses)
        for bus in topology.buses_at(topology.normal):
            is_switched[bus] = True
        for bus in reversed(supply.order):
            if (parent := supply.parent[bus]) != NONE:
                names = topology.switches_of(supply.parent_branch[bus])
                has_switch = any(topology.switches[name].kind != "fuse" for name in names)
                is_switched[parent] |= is_switched[bus] or has_switch
        is_behind, found = [False] * len(buses), set()
        for bus in supply.order:
            if (parent := supply.parent[bus]) != NONE and buses[bus].kv < LOW_VOLTAGE_KV:
                is_behind[bus] = is_behind[parent] or buses[parent].kv >= LOW_VOLTAGE_KV
                if is_behind[bus] and not is_switched[bus]:
                    found.add(supply.parent_branch[bus])
        return frozenset(found)

    def _trace(self, state: State) -> list[int]:
        count = len(self.topology.hops)
        live = [0] * count
        trace_phases(self.graph, self.poles(state), live, [0] * count, [0] * 5 * count)
        return live

    def _passes(self, branch: int, bus: int) -> tuple[int, ...]:
        case = self.topology.case
        row = case.branches[branch]
        if row.name not in self.parts:
            return tuple(range(8))
        return _far_phases(tuple(self.parts[row.name].links(row, case.buses[bus].name)))


@lru_cache(256)
def _far_phases(links: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]) -> tuple[int, ...]:
    masks = [(mask_of(near), far) for near, far in links]
    return tuple(
        mask_of(node for near, far in masks if near and not near & ~live for node in far)
        for live in range(8)
    )


def _is_grounded(source: PhaseSource) -> bool:
    z = symmetric(source.r_ohm, source.x_ohm, len(source.nodes))
    return len(z) < 3 or bool(abs(z[0].sum()) < UNGROUNDED_RATIO * abs(z[0, 0] - z[0, 1]))
