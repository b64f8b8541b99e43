"""What working each switch would do, found for all of them in one pass over the grid."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import NONE, Element, State, Topology
from selfheal.grid.energisation import DisjointSets

EFFECTS = ("closed", "live", "gain", "loop", "onto_fault", "isolates")
UPSTREAM = 0  # the zone behind the sources' breakers, and the number of the live part
MOST_REMEMBERED = 2048


class SwitchEffects(NamedTuple):
    """They are remembered and shared, so nobody may write to them."""

    columns: NDArray[np.float32]  # a row for each of `EFFECTS`, by switch
    may_work: NDArray[np.bool_]  # by switch
    energised: NDArray[np.bool_]  # by bus
    unserved: float  # a share of the weighted load


class _Forest(NamedTuple):
    part: list[int]  # by zone: the first zone of all that are joined to it
    parent: list[int]
    through: list[int]  # the switch from the parent
    order: list[int]
    chords: list[int]


class SwitchGraph:
    """The zones between switches as nodes, and the switches as edges."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._names = topology, list(topology.switches)
        self.index = {name: i for i, name in enumerate(self._names)}
        self._zone_of = zone_of = _zones(topology)
        buses = [zone_of[Element("bus", bus.name)] for bus in topology.case.buses]
        self._bus_zones = np.array(buses)
        self._weights = [0.0] * (max(zone_of.values()) + 1)
        for zone, weighted_pct in zip(buses, topology.demand.weighted_pct, strict=True):
            self._weights[zone] += weighted_pct / 100
        self._total = sum(self._weights)
        self._sides: list[tuple[int, int]] = []
        self._within: dict[Element, int] = {}  # the branches that are a switch from end to end
        self._edges: list[list[tuple[int, int]]] = [[] for _ in self._weights]
        for i, switch in enumerate(topology.switches.values()):
            near, *others = (zone_of[Element("bus", bus)] for bus in switch.ends)
            far = UPSTREAM
            if switch.branch is not None:
                branch = Element("branch", switch.branch)
                far = others[0] if others else zone_of[branch]
                if others:
                    self._within[branch] = i
            self._sides.append((near, far))
            self._edges[near].append((i, far))
            self._edges[far].append((i, near))
        self._normally_open = [self.index[name] for name in topology.normal]
        self._fuses = [
            i for i, each in enumerate(topology.switches.values()) if each.kind == "fuse"
        ]
        pairs = {frozenset(ends) for ends in topology.ends}
        self._may_have_parallels = len(pairs) < len(topology.ends) or not all(
            branch.has_impedance for branch in topology.case.branches
        )
        self.effects = lru_cache(min(topology.cache_size, MOST_REMEMBERED))(self._effects)

    def _effects(self, state: State, faults: frozenset[Element], immovable: State) -> SwitchEffects:
        opened = set(map(self.index.__getitem__, state))
        sides, count = self._sides, len(self._names)
        forest = part, parent, through, order, chords = self._trace(opened)
        columns = np.zeros((len(EFFECTS), count), np.float32)
        closed, live, gain, loop, onto_fault, isolates = _views(columns)
        columns[0], may_work = 1, bytearray(b"\1" * count)

        below = self._weights[:]  # the load of each zone and of all that is fed through it
        for zone in reversed(order):
            if (above := parent[zone]) != NONE:
                below[above] += below[zone]
                if part[zone] == UPSTREAM:
                    i = through[zone]
                    live[i], gain[i], may_work[i] = 1, -below[zone], False
        for chord in chords:
            is_live = part[sides[chord][0]] == UPSTREAM
            for i in self._cycle(forest, chord):
                is_loop = self._is_loop(state, i, is_live)
                live[i], gain[i], loop[i], may_work[i] = is_live, 0, is_loop, is_loop or not is_live
        for i in self._normally_open:
            may_work[i] = True
        for name in self._topology.isolation(faults, state, immovable):
            isolates[self.index[name]] = may_work[self.index[name]] = True

        faulted = {self._within[fault] for fault in faults if fault in self._within}
        faulted_parts = {part[sides[i][0]] for i in faulted - opened}
        faulted_parts.update(
            part[self._zone_of[fault]] for fault in faults if fault not in self._within
        )
        faulted_parts.discard(UPSTREAM)  # a live fault is no worse for a closing elsewhere
        meshed = {part[sides[chord][0]] for chord in chords} - {UPSTREAM}
        for i in opened:
            a, b = part[sides[i][0]], part[sides[i][1]]
            closed[i], is_live = 0, UPSTREAM in (a, b)
            if is_live:
                live[i], gain[i] = 1, below[a or b] if a != b else 0
            if (a == b or a in meshed or b in meshed) and self._is_loop(state, i, is_live):
                loop[i] = 1
            if i in faulted or a in faulted_parts or b in faulted_parts:
                onto_fault[i] = 1
            may_work[i] = not (loop[i] or onto_fault[i])
        for i in (*self._fuses, *map(self.index.__getitem__, immovable)):
            may_work[i] = False

        energised = np.array(part)[self._bus_zones] == UPSTREAM
        unserved = round(self._total - below[UPSTREAM], 9) + 0.0
        return SwitchEffects(columns, np.frombuffer(may_work, np.bool_), energised, unserved)

    def _trace(self, opened: set[int]) -> _Forest:
        edges, size = self._edges, len(self._edges)
        part, parent, through = [NONE] * size, [NONE] * size, [NONE] * size
        order, chords = list[int](), dict[int, None]()
        for first in range(size):
            if part[first] != NONE:
                continue
            part[first], queue = first, [first]
            for zone in queue:
                for i, far in edges[zone]:
                    if i in opened or i == through[zone]:
                        continue
                    if part[far] == NONE:
                        part[far], parent[far], through[far] = first, zone, i
                        queue.append(far)
                    else:
                        chords[i] = None
            order += queue
        return _Forest(part, parent, through, order, list(chords))

    def _cycle(self, forest: _Forest, chord: int) -> set[int]:
        found = {chord}
        for zone in self._sides[chord]:
            while forest.parent[zone] != NONE:
                found ^= {forest.through[zone]}
                zone = forest.parent[zone]
        return found

    def _is_loop(self, state: State, switch: int, is_live: bool) -> bool:
        """Of a switch on a cycle. Lines in parallel are a cycle of this graph, but no loop."""
        if not self._may_have_parallels:
            return True
        topology, name = self._topology, self._names[switch]
        if not is_live:
            return name in topology.normal
        with_it, without = topology.supply(state - {name}), topology.supply(state | {name})
        return len(with_it.loops) > len(without.loops)


def _views(rows: NDArray[np.float32]) -> list[Any]:
    """Numpy itself is slow with one element at a time."""
    return [row.data for row in rows]


def _zones(topology: Topology) -> dict[Element, int]:
    """The zone of each bus and branch, numbered from 1."""
    case, joined = topology.case, DisjointSets()
    for bus, hops in enumerate(topology.hops):
        for hop in hops:
            if hop.near_switch is None:
                joined.join(bus, len(case.buses) + hop.branch)
    elements = [Element("bus", bus.name) for bus in case.buses]
    elements += [Element("branch", branch.name) for branch in case.branches]
    numbers: dict[int, int] = {}
    return {
        element: numbers.setdefault(joined.find(i), len(numbers) + 1)
        for i, element in enumerate(elements)
        if element.kind == "bus" or not _is_all_switch(topology, i - len(case.buses))
    }


def _is_all_switch(topology: Topology, branch: int) -> bool:
    at_from, at_to = topology.end_switches[branch]
    return at_from is not None and at_from == at_to
