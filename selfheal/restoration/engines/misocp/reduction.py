"""Network reduction: the feeders that a plan with a given number of operations has any use for.

A source holds its voltage whatever it supplies, so feeders affect each other only through ties.
"""

from collections import defaultdict
from collections.abc import Collection
from math import fsum

import networkx as nx

from selfheal.restoration.engines.edges import (
    UPSTREAM,
    SwitchableEdge,
    connected_sources,
    switchable_edges,
)
from selfheal.restoration.problem import Problem


class Feeders:
    """The edges that some switching can energise, and how many operations it takes to use each."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.sources, topology = problem, connected_sources(problem), problem.topology
        self._graph = nx.Graph({UPSTREAM: sorted(self.sources)})
        self.edges_at: dict[int, list[SwitchableEdge]] = defaultdict(list)
        for edge in switchable_edges(problem):
            self._graph.add_edge(*edge.ends)
            for bus in edge.ends:
                self.edges_at[bus].append(edge)
        self._reachable = [bus for _, bus in nx.bfs_edges(self._graph, UPSTREAM)]
        self._edges = list(dict.fromkeys(e for bus in self._reachable for e in self.edges_at[bus]))

        self.cost_pct: list[float] = problem.bus_costs().tolist()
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

    def _distances(self) -> dict[int, int]:
        """By bus: the fewest operations that tie its feeder to unserved load or a violation.

        Each further section takes a closing, and each energised one after the first an opening too.
        """
        unserved, violating = self._unserved, self.problem.buses_out_of_limits(self.problem.state)
        starts = [bus for bus in self._reachable if bus in unserved and self.cost_pct[bus] > 0]
        starts += self._reachable if violating is None else violating
        steps = nx.MultiDiGraph({UPSTREAM: []})
        steps.add_weighted_edges_from(
            (UPSTREAM, bus, 0 if bus in unserved else 1) for bus in starts
        )
        for edge in self._edges:
            if self.sources.isdisjoint(edge.ends):
                for a, b in (edge.ends, edge.ends[::-1]):
                    steps.add_edge(a, b, weight=0 if edge.closed else 1 if b in unserved else 2)
        lengths = nx.single_source_dijkstra_path_length(steps, UPSTREAM)
        return {bus: length - 1 for bus, length in lengths.items()}  # the first opening is free
