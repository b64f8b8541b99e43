"""How feeders bear on one another, and some of them as a case of their own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

from selfheal.grid.components import Bus
from selfheal.grid.energisation import DisjointSets
from selfheal.grid.feeder_groups import Groups, NormalFeeders
from selfheal.grid.priorities import Demand
from selfheal.grid.subcase import case_from
from selfheal.grid.topology import Element, Topology

CACHED_STATES = 64  # of each extract, since a storm keeps hundreds of them in use


class FeederMap:
    """A case's normal feeders, with their ties and busbars. `topology.derived` gives it."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._feeders = topology, topology.derived(NormalFeeders)
        part, sources = self._feeders.part, topology.source_switch
        self._buses: dict[int, list[int]] = defaultdict(list)
        for bus, feeder in enumerate(part):
            self._buses[feeder].append(bus)
        self._ties: dict[int, list[tuple[int, int]]] = defaultdict(list)  # (branch, far feeder)
        joined = DisjointSets()
        for branch, (a, b) in enumerate(topology.ends):
            if not topology.conducts(branch, topology.normal):
                self._ties[part[a]].append((branch, part[b]))
                self._ties[part[b]].append((branch, part[a]))
            elif a not in sources and b not in sources:
                joined.join(part[a], part[b])
        members: dict[int, set[int]] = defaultdict(set)
        for feeder in self._buses:
            members[joined.find(feeder)].add(feeder)
        self._sharing = {f: each for each in map(frozenset, members.values()) for f in each}
        self.extract = lru_cache(16)(self._extract)

    def sharing(self, feeders: Groups) -> Groups:
        """These, and all whose load changes their voltage: those behind the same transformer."""
        return frozenset().union(*(self._sharing[feeder] for feeder in feeders))

    def tied_to(self, feeders: Groups) -> Groups:
        return frozenset(far for feeder in feeders for _, far in self._ties[feeder]) - feeders

    def ties_out_of(self, feeders: Groups) -> frozenset[str]:
        """The switches of the ties from these feeders to others."""
        leaving = (b for feeder in feeders for b, far in self._ties[feeder] if far not in feeders)
        return self._topology.normal.intersection(self._topology.switches_on(leaving))

    def bus_count(self, feeders: Groups) -> int:
        return sum(len(self._buses[feeder]) for feeder in feeders)

    def contents(self, feeders: Groups) -> frozenset[Element | str]:
        """The elements, and the names of the switches, that belong to these feeders alone."""
        topology, of = self._topology, self._feeders
        buses = [bus for feeder in feeders for bus in self._buses[feeder]]
        branches = list(self._branches_at(buses))
        elements = (
            *(Element("bus", topology.case.buses[bus].name) for bus in buses),
            *(Element("branch", topology.case.branches[branch].name) for branch in branches),
        )
        names = (*topology.switches_on(branches), *map(topology.source_switch.get, buses))
        return frozenset(
            (
                *(element for element in elements if of.of(element) <= feeders),
                *(name for name in names if name and of.of_switch(name) <= feeders),
            )
        )

    def _extract(self, feeders: Groups) -> Topology:
        """Feeders that share nothing with others, with their sources and the whole case's weights.

        A tie out of them ends at an empty bus, since its cable may be charged from this side.
        """
        topology, case = self._topology, self._topology.case
        own = {bus for feeder in feeders for bus in self._buses[feeder]}
        sources = topology.source_switch
        inner = set(self._branches_at(own - sources.keys()))
        ends = {bus for branch in inner for bus in topology.ends[branch]}
        own |= ends & sources.keys()
        inner.update(b for b in self._branches_at(own) if own.issuperset(topology.ends[b]))
        kept = sorted(own | ends)
        rows = (
            case.buses[i] if i in own else Bus(name=case.buses[i].name, kv=case.buses[i].kv)
            for i in kept
        )
        extract = case_from(topology, rows, sorted(inner), own)
        part = vars(extract)["topology"] = Topology(extract, CACHED_STATES)
        kw, weighted_pct = (
            tuple(by_bus[bus] if bus in own else 0.0 for bus in kept)
            for by_bus in (topology.demand.kw, topology.demand.weighted_pct)
        )
        part.demand = Demand(kw, weighted_pct)
        return part

    def _branches_at(self, buses: Iterable[int]) -> Iterator[int]:
        return (hop.branch for bus in buses for hop in self._topology.hops[bus])
