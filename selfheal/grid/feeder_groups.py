"""Two ways to part a grid: into its feeders, and into the groups of them that ties join."""

from selfheal.grid.energisation import DisjointSets
from selfheal.grid.topology import Element, Topology

Groups = frozenset[int]


class Partition:
    """Each part goes by the index of one of its buses. `topology.derived` gives a case's own.

    A bus that feeds other parts belongs to them too, since they fail with it.
    """

    def __init__(
        self, topology: Topology, joined: DisjointSets, feeds: list[tuple[int, int]]
    ) -> None:
        """`feeds` has the (upstream, downstream) buses between parts, nearest the sources first."""
        self._topology = topology
        self.part = part = [joined.find(bus) for bus in range(len(topology.hops))]
        below = {each: {each} for each in part}
        for upstream, downstream in reversed(feeds):
            below[part[upstream]] |= below[part[downstream]]
        parts = {each: frozenset(others) for each, others in below.items()}
        self._of_bus = [parts[each] for each in part]
        ends = ((self._of_bus[a], self._of_bus[b]) for a, b in topology.ends)
        self._of_branch = [a if a <= b else b if b <= a else a | b for a, b in ends]
        self.count = len(set(self._of_branch))

    def of_bus(self, name: str) -> Groups:
        return self._of_bus[self._topology.bus_index[name]]

    def of(self, element: Element) -> Groups:
        if element.kind == "bus":
            return self.of_bus(element.name)
        return self._of_branch[self._topology.branch_index[element.name]]

    def of_switch(self, name: str) -> Groups:
        """None for a name that is no switch's."""
        switch = self._topology.switches.get(name)
        if switch is None:
            return frozenset()
        if switch.branch is None:
            return self.of_bus(switch.ends[0])
        return self._of_branch[self._topology.branch_index[switch.branch]]


class FeederGroups(Partition):
    """Feeders that a tie or a busbar joins. A source holds its voltage, so it joins none."""

    def __init__(self, topology: Topology) -> None:
        sources, joined = topology.source_switch, DisjointSets()
        for branch, (a, b) in enumerate(topology.ends):
            if a not in sources and b not in sources and branch not in topology.out_of_service:
                joined.join(a, b)
        feeds = [(bus, hop.far_bus) for bus in sources for hop in topology.hops[bus]]
        super().__init__(topology, joined, feeds)


class NormalFeeders(Partition):
    """What each breaker feeds in the normal state. A tie belongs to both its feeders."""

    def __init__(self, topology: Topology) -> None:
        supply, joined = topology.supply(topology.normal), DisjointSets()
        heads = {
            topology.branch_index[switch.branch]
            for switch in topology.switches.values()
            if switch.branch and switch.device and switch.device.kind == "breaker"
        }.difference(branch for chord in supply.chords for branch in supply.cycle(chord))
        for branch, ends in enumerate(topology.ends):
            if branch not in heads and topology.conducts(branch, topology.normal):
                joined.join(*ends)
        fed = (bus for bus in supply.order if supply.parent_branch[bus] in heads)
        super().__init__(topology, joined, [(supply.parent[bus], bus) for bus in fed])
