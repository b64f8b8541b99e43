"""Network reduction: the feeders that a plan with a given number of operations has any use for.

A source holds its voltage whatever it supplies, so feeders affect each other only through ties.
Not so in a three-phase case, whose sources have an impedance.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from math import fsum

import networkx as nx

from selfheal.grid import State
from selfheal.grid.phases import LOW_VOLTAGE_KV
from selfheal.restoration.engines.edges import (
    UPSTREAM,
    SwitchableEdge,
    connected_sources,
    switchable_edges,
)
from selfheal.restoration.engines.reduced import ReducedNetwork
from selfheal.restoration.problem import Problem


class Feeders:
    """The edges that some switching can energise, and how many operations it takes to use each."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.sources, topology = problem, connected_sources(problem), problem.topology
        self._graph = nx.Graph({UPSTREAM: sorted(self.sources)})
        self.edges_at: dict[int, list[SwitchableEdge]] = defaultdict(list)
        edges, self.cost_pct = self._edges_and_costs()
        for edge in edges:
            self._graph.add_edge(*edge.ends)
            for bus in edge.ends:
                self.edges_at[bus].append(edge)
        self._reachable = [bus for _, bus in nx.bfs_edges(self._graph, UPSTREAM)]
        self._edges = list(dict.fromkeys(e for bus in self._reachable for e in self.edges_at[bus]))

        self._unserved = topology.supply(problem.state).de_energised
        self.connectivity_bound = self.cost_beyond(self._reachable)
        self._operations_to_use = self._distances()

    def cost_beyond(self, buses: Collection[int]) -> float:
        """The cost, in %, of the de-energised buses that are not among these."""
        return fsum(self.cost_pct[bus] for bus in self._unserved.difference(buses))

    def edges_within(self, operations: int) -> tuple[SwitchableEdge, ...]:
        """Those of the feeders that so many operations can tie to unserved load or a violation."""
        near = (bus for bus, needed in self._operations_to_use.items() if needed <= operations)
        buses = nx.descendants(self._graph.subgraph([UPSTREAM, *self.sources, *near]), UPSTREAM)
        inside = (edge for edge in self._edges if buses.issuperset(edge.ends))
        return tuple(edge for edge in inside if not self.sources.issuperset(edge.ends))

    def violating(self, state: State) -> set[int] | None:
        """A bus of each feeder that violates a limit. None if a power flow has no solution."""
        return self.problem.buses_out_of_limits(state)

    def violating_feeders(
        self, violating: set[int], energised: Collection[SwitchableEdge]
    ) -> Iterator[list[int]]:
        """The buses of each feeder that violates a limit, as it does whatever the others do."""
        violating = violating - self.sources
        graph = nx.empty_graph(violating)
        in_order = sorted(energised, key=lambda edge: edge.branches)
        graph.add_edges_from(edge.ends for edge in in_order if self._couples(edge))
        while violating:
            buses = list(nx.bfs_tree(graph, min(violating)))
            violating.difference_update(buses)
            yield buses

    def _edges_and_costs(self) -> tuple[list[SwitchableEdge], list[float]]:
        return switchable_edges(self.problem), self.problem.bus_costs().tolist()

    def _couples(self, edge: SwitchableEdge) -> bool:
        """Whether the load at one end of an energised edge bears on all that is at the other."""
        return self.sources.isdisjoint(edge.ends)

    def _distances(self) -> dict[int, int]:
        """By bus: the fewest operations that tie its feeder to unserved load or a violation.

        Each further section takes a closing, and each energised one after the first an opening too.
        """
        unserved, violating = self._unserved, self.violating(self.problem.state)
        starts = [bus for bus in self._reachable if bus in unserved and self.cost_pct[bus] > 0]
        starts += self._reachable if violating is None else violating
        steps = nx.MultiDiGraph({UPSTREAM: []})
        steps.add_weighted_edges_from(
            (UPSTREAM, bus, 0 if bus in unserved else 1) for bus in starts
        )
        for edge in self._edges:
            if self._couples(edge):
                for a, b in (edge.ends, edge.ends[::-1]):
                    steps.add_edge(a, b, weight=0 if edge.closed else 1 if b in unserved else 2)
        lengths = nx.single_source_dijkstra_path_length(steps, UPSTREAM)
        return {bus: length - 1 for bus, length in lengths.items()}  # the first opening is free


class ReducedFeeders(Feeders):
    """Those of a three-phase case, on its reduced network. All that a source feeds is one."""

    def __init__(self, problem: Problem) -> None:
        self.network = ReducedNetwork(problem)
        super().__init__(problem)

    def violating(self, state: State) -> set[int] | None:
        """Also None if one is on no edge, as behind a fuse that has blown on some phases only."""
        found = super().violating(state)
        hosts = set(self.network.host[list(found or ())].tolist())
        return hosts if found is not None and hosts.issubset(self._reachable) else None

    def violating_feeders(
        self, violating: set[int], energised: Collection[SwitchableEdge]
    ) -> Iterator[list[int]]:
        """All that the transformer or source above a violation feeds, at that voltage or below.

        Switching behind another transformer seldom relieves it, and the solver proves nothing here.
        """
        buses = self.problem.topology.case.buses
        graph = nx.Graph({UPSTREAM: sorted(self.sources)})
        graph.add_edges_from(sorted(edge.ends for edge in energised))
        tree, tops = nx.bfs_tree(graph, UPSTREAM), set()
        for bus in violating.intersection(tree):
            top = bus
            while (above := next(tree.predecessors(top))) != UPSTREAM:
                if buses[above].kv != buses[bus].kv and buses[bus].kv >= LOW_VOLTAGE_KV:
                    break
                top = above
            tops.add(top)
        return (list(nx.bfs_tree(tree, top)) for top in sorted(tops))

    def _edges_and_costs(self) -> tuple[list[SwitchableEdge], list[float]]:
        return self.network.edges, self.network.cost_pct.tolist()

    def _couples(self, edge: SwitchableEdge) -> bool:
        return True
