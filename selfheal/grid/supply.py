"""Who is fed from where in one switching state."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

from selfheal.grid.loops import closing_branches

if TYPE_CHECKING:
    from selfheal.grid.topology import Element, Topology

State: TypeAlias = frozenset[str]
"""A switching state: the names of the switches that are open."""

NONE = -1


@dataclass(frozen=True, eq=False)
class Supply:
    """A breadth-first tree of the live buses. The lists are indexed by bus."""

    topology: Topology
    state: State
    order: list[int]  # the live buses, each after the one that feeds it
    source: list[int]  # NONE at a dead bus
    parent: list[int]  # NONE at a source or a dead bus
    feeder: list[int]  # the branch from the parent
    chords: tuple[int, ...]  # live branches that conduct and are not in the tree

    @cached_property
    def dark(self) -> frozenset[int]:
        return frozenset(bus for bus, source in enumerate(self.source) if source == NONE)

    @cached_property
    def unserved_kw(self) -> float:
        return self.topology.demand.kw_of(self.dark)

    @cached_property
    def weighted_unserved_pct(self) -> float:
        return self.topology.demand.weighted_pct_of(self.dark)

    @cached_property
    def loops(self) -> tuple[tuple[int, ...], ...]:
        """The branches of each live loop, or path between two sources, that is not a parallel."""
        return tuple(self.cycle(branch) for branch in closing_branches(self))

    @property
    def radial(self) -> bool:
        return not self.loops

    def cycle(self, chord: int) -> tuple[int, ...]:
        """The branches of the cycle that a chord closes, through the sources if they differ."""
        a, b = self.topology.ends[chord]
        from_a, from_b = list(self.branches_to_source(a)), list(self.branches_to_source(b))
        while from_a and from_b and from_a[-1] == from_b[-1]:
            from_a.pop()
            from_b.pop()
        return (*reversed(from_a), chord, *from_b)

    def feeding_bus(self, element: Element) -> int:
        """The bus itself, or the live bus from which a branch is fed. NONE if it is dead."""
        topology = self.topology
        if element.kind == "bus":
            bus = topology.bus_index[element.name]
            return NONE if self.source[bus] == NONE else bus
        branch = topology.branch_index[element.name]
        if branch not in topology.out_of_service:
            for bus, switch in zip(
                topology.ends[branch], topology.end_switches[branch], strict=True
            ):
                if (
                    self.source[bus] != NONE
                    and switch not in self.state
                    and self.feeder[bus] != branch
                ):
                    return bus
        return NONE

    def is_live(self, element: Element) -> bool:
        return self.feeding_bus(element) != NONE

    def touches(self, name: str) -> bool:
        """Whether a switch is a source's, or its branch has a live bus at either end."""
        branch = self.topology.switches[name].branch
        if branch is None:
            return True
        return not self.dark.issuperset(self.topology.ends[self.topology.branch_index[branch]])

    def branches_to_source(self, bus: int) -> Iterator[int]:
        while self.parent[bus] != NONE:
            yield self.feeder[bus]
            bus = self.parent[bus]

    def ends_to_source(self, element: Element) -> list[tuple[int, int]]:
        """Each (branch, bus) end between an element and its source, nearest first."""
        bus = self.feeding_bus(element)
        if bus == NONE:
            return []
        ends = [(self.topology.branch_index[element.name], bus)] if element.kind == "branch" else []
        while self.parent[bus] != NONE:
            ends += [(self.feeder[bus], bus), (self.feeder[bus], self.parent[bus])]
            bus = self.parent[bus]
        return ends

    def switches_to_source(self, element: Element) -> list[str]:
        """The switches between an element and the upstream grid, nearest first."""
        topology = self.topology
        fed_from = self.feeding_bus(element)
        if fed_from == NONE:
            return []
        names = [
            topology.end_switches[branch][bus == topology.ends[branch][1]]
            for branch, bus in self.ends_to_source(element)
        ]
        names.append(topology.source_switch[self.source[fed_from]])
        return list(dict.fromkeys(name for name in names if name))


def trace_supply(topology: Topology, state: State) -> Supply:
    count = len(topology.hops)
    source, parent, feeder = [NONE] * count, [NONE] * count, [NONE] * count
    order = [bus for bus, switch in topology.source_switch.items() if switch not in state]
    for bus in order:
        source[bus] = bus
    chords: dict[int, None] = {}
    for bus in order:
        for branch, near_switch, far_switch, far in topology.hops[bus]:
            if branch == feeder[bus] or near_switch in state or far_switch in state:
                continue
            if source[far] == NONE:
                source[far], parent[far], feeder[far] = source[bus], bus, branch
                order.append(far)
            else:
                chords[branch] = None
    return Supply(topology, state, order, source, parent, feeder, tuple(chords))
