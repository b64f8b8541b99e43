"""Which buses a switching state energises, from which source, and through which loops."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, MutableSequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from selfheal.grid.topology import Element, Topology

State: TypeAlias = frozenset[str]
"""A switching state: the names of the switches that are open."""

ByBus: TypeAlias = MutableSequence[int]

NONE = -1
"""In place of the number of a bus or a branch, where there is none."""

MANY_BUSES = 1000  # with more, a `ByBus` is a machine array, which copies and compares in a moment
FEW_BUSES = 100  # with no more, a whole trace is as quick as any other
FEW_MOVES = 8  # so many switches apart, two states are of one series
SERIES = 4


@dataclass(frozen=True, eq=False)
class Supply:
    """Which buses a switching state energises, and from where. `topology.supply(state)` gives it.

    The live buses form a breadth-first tree from each source. `source`, `parent` and
    `parent_branch` are indexed by the number of a bus, and `de_energised` holds the numbers of
    the buses without supply.
    """

    topology: Topology
    state: State
    source: ByBus  # NONE at a de-energised bus
    parent: ByBus  # NONE at a source or a de-energised bus
    parent_branch: ByBus  # the branch from the parent
    chords: tuple[int, ...]  # live branches that conduct and are not in the tree
    islands: tuple[int, ...] = ()  # the buses of the units that are sources too

    @cached_property
    def de_energised(self) -> frozenset[int]:
        if isinstance(self.source, array):
            return frozenset((_as_numpy(self.source) == NONE).nonzero()[0].tolist())
        return frozenset([bus for bus, source in enumerate(self.source) if source == NONE])

    def changes_since(self, before: Supply) -> tuple[frozenset[int], frozenset[int]]:
        """The buses that have lost their supply, and those that have got it back."""
        if not isinstance(self.source, array):
            return self.de_energised - before.de_energised, before.de_energised - self.de_energised
        now, was = _as_numpy(self.source), _as_numpy(before.source)
        changed = (now != was).nonzero()[0]
        lost, restored = changed[now[changed] == NONE], changed[was[changed] == NONE]
        return frozenset(lost.tolist()), frozenset(restored.tolist())

    @cached_property
    def order(self) -> list[int]:
        """The live buses, breadth first, so each comes after the one that feeds it."""
        sources = self.topology.source_switch
        return self.fed_by(dict.fromkeys((*sources, *self.islands)) if self.islands else sources)

    def fed_by(self, sources: Iterable[int]) -> list[int]:
        """The buses of these sources' trees, breadth first."""
        return self.below(bus for bus in sources if self.source[bus] == bus)

    def below(self, buses: Iterable[int]) -> list[int]:
        """These live buses and all that is fed through each, breadth first."""
        hops, parent_branch, order = self.topology.hops, self.parent_branch, list(buses)
        for bus in order:
            for branch, _, _, far in hops[bus]:
                if parent_branch[far] == branch:
                    order.append(far)
        return order

    def sources_around(self, buses: Iterable[int]) -> list[int]:
        """Those that feed these buses or are at them, and those in parallel with them, in order."""
        source, topology = self.source, self.topology
        found = {
            each for bus in buses for each in (bus, source[bus]) if each in topology.source_switch
        }
        pairs = [{source[bus] for bus in topology.ends[chord]} for chord in self.chords]
        while further := [pair for pair in pairs if pair & found and not pair <= found]:
            found.update(*further)
        return sorted(found)

    # The first release's names.
    dark = property(attrgetter("de_energised"))
    feeder = property(attrgetter("parent_branch"))

    @cached_property
    def unserved_kw(self) -> float:
        return self.topology.demand.kw_of(self.de_energised)

    @cached_property
    def weighted_unserved_pct(self) -> float:
        return self.topology.demand.weighted_pct_of(self.de_energised)

    @cached_property
    def loops(self) -> tuple[tuple[int, ...], ...]:
        """The branches of each live loop, or path between two sources, that is not a parallel."""
        return tuple(self.cycle(branch) for branch in closing_branches(self))

    @property
    def radial(self) -> bool:
        return not (self.chords and self.loops)

    def cycle(self, chord: int) -> tuple[int, ...]:
        """The branches of the cycle that a chord closes, through the sources if they differ."""
        a, b = self.topology.ends[chord]
        from_a, from_b = list(self.branches_to_source(a)), list(self.branches_to_source(b))
        while from_a and from_b and from_a[-1] == from_b[-1]:
            from_a.pop()
            from_b.pop()
        return (*reversed(from_a), chord, *from_b)

    def feeding_bus(self, element: Element) -> int:
        """The bus itself, or the live bus from which a branch is fed. NONE if there is none."""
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
                    and self.parent_branch[bus] != branch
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
        a, b = self.topology.ends[self.topology.branch_index[branch]]
        return self.source[a] != NONE or self.source[b] != NONE

    def branches_to_source(self, bus: int) -> Iterator[int]:
        while self.parent[bus] != NONE:
            yield self.parent_branch[bus]
            bus = self.parent[bus]

    def ends_to_source(self, element: Element) -> list[tuple[int, int]]:
        """Each (branch, bus) end between an element and its source, nearest first."""
        bus = self.feeding_bus(element)
        if bus == NONE:
            return []
        ends = [(self.topology.branch_index[element.name], bus)] if element.kind == "branch" else []
        while self.parent[bus] != NONE:
            ends += [(self.parent_branch[bus], bus), (self.parent_branch[bus], self.parent[bus])]
            bus = self.parent[bus]
        return ends

    def switches_to_source(self, element: Element) -> list[str]:
        """The switches between an element and the upstream grid, nearest first."""
        topology, bus = self.topology, self.feeding_bus(element)
        if bus == NONE:
            return []
        ends, at_ends = topology.ends, topology.end_switches
        names: list[str | None] = []
        if element.kind == "branch":
            branch = topology.branch_index[element.name]
            names.append(at_ends[branch][bus == ends[branch][1]])
        while (branch := self.parent_branch[bus]) != NONE:
            names += at_ends[branch] if bus == ends[branch][0] else at_ends[branch][::-1]
            bus = self.parent[bus]
        names.append(None if bus in self.islands else topology.source_switch[bus])
        return list(dict.fromkeys(filter(None, names)))


def _as_numpy(values: ByBus) -> NDArray[np.intc]:
    import numpy as np

    return np.asarray(values)


def trace_supply(topology: Topology, state: State) -> Supply:
    """Traces the whole grid. `Topology.supply` gives the same for less."""
    count = len(topology.hops)
    blank: ByBus = array("i", [NONE]) * count if count > MANY_BUSES else [NONE] * count
    return _trace(topology, state, topology.source_switch, blank, blank[:], blank[:])


def with_islands(grid: Supply, buses: Iterable[int]) -> Supply:
    """The same, with a source at each of these buses that no earlier source has reached."""
    topology, chords, islands = grid.topology, grid.chords, list[int]()
    source, parent, branch = grid.source[:], grid.parent[:], grid.parent_branch[:]
    for bus in buses:
        if source[bus] == NONE:
            source[bus] = bus
            islands.append(bus)
            chords += _grow(topology, grid.state, [bus], source, parent, branch)
    return Supply(topology, grid.state, source, parent, branch, chords, tuple(islands))


def _trace(
    topology: Topology,
    state: State,
    sources: Iterable[int],
    source: ByBus,
    parent: ByBus,
    parent_branch: ByBus,
) -> Supply:
    """Fills in what `sources` feed, where the lists are NONE. Nothing joins that to the rest."""
    queue = [bus for bus in sources if topology.source_switch[bus] not in state]
    for bus in queue:
        source[bus] = bus
    chords = _grow(topology, state, queue, source, parent, parent_branch)
    return Supply(topology, state, source, parent, parent_branch, chords)


def _grow(
    topology: Topology,
    state: State,
    queue: list[int],
    source: ByBus,
    parent: ByBus,
    parent_branch: ByBus,
) -> tuple[int, ...]:
    """Extends the trees breadth first from the live buses in `queue`. Returns the chords met."""
    hops, chords = topology.hops, dict[int, None]()
    for bus in queue:
        for branch, near_switch, far_switch, far in hops[bus]:
            if branch == parent_branch[bus] or near_switch in state or far_switch in state:
                continue
            if source[far] == NONE:
                source[far], parent[far], parent_branch[far] = source[bus], bus, branch
                queue.append(far)
            elif branch != parent_branch[far]:
                chords[branch] = None
    return tuple(chords)


class RecentSupplies:
    """Traces a state from the nearest that was traced lately. The result is the same from any."""

    def __init__(self, topology: Topology) -> None:
        self._normal = trace_supply(topology, topology.normal)
        # Newest first. Each is the end of one series of states, such as the plant's or a plan's.
        self._recent: tuple[Supply, ...] = ()

    def supply(self, state: State) -> Supply:
        normal, recent = self._normal, self._recent
        if state == normal.state:
            return normal
        if len(normal.source) <= FEW_BUSES:
            return trace_supply(normal.topology, state)
        tried = []
        for each in (*recent, normal):
            tried.append((each, state ^ each.state))
            if len(tried[-1][1]) <= FEW_MOVES:
                break
        nearest, moved = min(tried, key=lambda pair: len(pair[1]))
        supply = _update_tree(nearest, state, moved) or _retrace(nearest, state, moved)
        others = (each for each in recent if each is not nearest or len(moved) > FEW_MOVES)
        self._recent = (supply, *others)[:SERIES]
        return supply


def _update_tree(before: Supply, state: State, moved: State) -> Supply | None:
    """Cuts off what lies below each opening, and grows the tree on through each closing.

    Only a radial tree is sure to come out as a whole trace has it. So this gives None if a source's
    breaker has moved, or if a tree that it touches has a chord, before or after.
    """
    topology, ends = before.topology, before.topology.ends
    names = [switch.branch for switch in map(topology.switches.get, moved) if switch]
    branches = [topology.branch_index[name] for name in names if name is not None]
    meshed = {before.source[bus] for chord in before.chords for bus in ends[chord]}
    touched = (before.source[bus] for branch in branches for bus in ends[branch])
    if len(branches) < len(names) or not meshed.isdisjoint(touched):
        return None
    source, parent, parent_branch = before.source[:], before.parent[:], before.parent_branch[:]
    cut_off = [bus for branch in branches for bus in ends[branch] if parent_branch[bus] == branch]
    for bus in before.below(cut_off):
        source[bus] = parent[bus] = parent_branch[bus] = NONE
    queue = [bus for branch in branches for bus in ends[branch] if source[bus] != NONE]
    if _grow(topology, state, queue, source, parent, parent_branch):
        return None
    return Supply(topology, state, source, parent, parent_branch, before.chords)


def _retrace(before: Supply, state: State, moved: Iterable[str]) -> Supply:
    """A tree with no switch moved in it or at its edge stays as it is."""
    topology = before.topology
    sources = before.sources_around(topology.buses_at(moved))
    source, parent, branch = before.source[:], before.parent[:], before.parent_branch[:]
    for bus in before.fed_by(sources):
        source[bus] = parent[bus] = branch[bus] = NONE
    kept = [chord for chord in before.chords if source[topology.ends[chord][0]] != NONE]
    supply = _trace(topology, state, sources, source, parent, branch)
    if not kept:
        return supply

    def when_met(chord: int) -> tuple[int, int]:
        """A trace of the whole grid goes depth by depth, and within one source by source."""
        ends = topology.ends[chord]
        return min((len(list(supply.branches_to_source(bus))), source[bus]) for bus in ends)

    return replace(supply, chords=tuple(sorted((*kept, *supply.chords), key=when_met)))


class DisjointSets:
    """Union-find over integers. Importing scipy's would add a tenth to the start of `check`."""

    def __init__(self) -> None:
        self._parent: dict[int, int] = {}

    def find(self, item: int) -> int:
        root = item
        while root in self._parent:
            root = self._parent[root]
        while item != root:
            self._parent[item], item = root, self._parent[item]
        return root

    def join(self, a: int, b: int) -> bool:
        """Merges two sets. False if they were one already."""
        a, b = self.find(a), self.find(b)
        if a != b:
            self._parent[b] = a
        return a != b


def closing_branches(supply: Supply) -> list[int]:
    """One chord of the supply tree for each loop. This is what tells a loop from a parallel.

    Buses joined without impedance are one node. Between two nodes, transformers in parallel are one
    edge, and so are lines in parallel that are all normally closed. Any other cycle is a loop, as
    is a path between two sources at different nodes.
    """
    if not supply.chords:
        return []
    topology = supply.topology
    rows = topology.case.branches
    tree = {branch for chord in supply.chords for branch in supply.cycle(chord)}
    on_cycles = [*sorted(tree.difference(supply.chords)), *supply.chords]

    nodes, joined = DisjointSets(), DisjointSets()
    for branch in on_cycles:
        if not rows[branch].has_impedance:
            nodes.join(*topology.ends[branch])
    ends = {bus for branch in on_cycles for bus in topology.ends[branch]}
    fed = [nodes.find(bus) for bus in sorted(ends) if supply.source[bus] == bus]
    for node in fed:
        joined.join(fed[0], node)

    looped: set[int] = set()
    edges: set[tuple[frozenset[int], bool]] = set()
    for branch in on_cycles:
        if not rows[branch].has_impedance:
            continue
        a, b = (nodes.find(bus) for bus in topology.ends[branch])
        transformer = topology.is_transformer(branch)
        edge = (frozenset((a, b)), transformer)
        if transformer or not rows[branch].normally_open:
            if edge in edges:
                continue
            edges.add(edge)
        if not joined.join(a, b):
            looped.add(branch)

    closing = []
    for branch in sorted(looped):
        # A tree branch closes a loop when a chord without impedance has merged two nodes.
        through = (chord for chord in supply.chords if branch in supply.cycle(chord))
        closing.append(branch if branch in supply.chords else next(through))
    return list(dict.fromkeys(closing))
