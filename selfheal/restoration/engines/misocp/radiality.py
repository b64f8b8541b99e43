"""The radiality constraints, and what the graph alone says about the direction of supply."""

from collections import defaultdict
from collections.abc import Sequence

import networkx as nx
from pyomo.core import Any, ConcreteModel, Constraint, Var

from selfheal.grid.energisation import DisjointSets
from selfheal.powerflow.results import Floats
from selfheal.restoration.engines.edges import UPSTREAM, SwitchableEdge, merge_sources, on_cycles


class EdgeGraph:
    """Edges, numbered in the order given, and a spanning tree of them from the sources."""

    def __init__(self, edges: Sequence[SwitchableEdge], sources: frozenset[int]) -> None:
        self.edges, self.ends = edges, merge_sources([edge.ends for edge in edges], sources)
        self.on_cycles = on_cycles(self.ends)
        self._parent = dict(nx.bfs_predecessors(nx.from_edgelist(self.ends), UPSTREAM))
        self.fed = sorted(self._parent)  # all buses but the sources
        # Fixed edges that close a cycle, as in a substation. Radiality does not count them.
        zones = DisjointSets()
        fixed = (i for i, edge in enumerate(edges) if not edge.switches)
        self.chords = {i for i in fixed if not zones.join(*self.ends[i])}
        # The bus through which all power reaches the cycles that a bus lies on, else itself.
        self._entry = {UPSTREAM: UPSTREAM}
        meshed = {frozenset(self.ends[i]) for i in self.on_cycles}
        for bus, parent in self._parent.items():
            self._entry[bus] = self._entry[parent] if {bus, parent} in meshed else bus

    def can_feed(self, edge: int, side: int) -> bool:
        """Whether any radial state has the edge fed from its end `side` (0 or 1)."""
        near, far = self.ends[edge][side], self.ends[edge][1 - side]
        if edge in self.on_cycles:
            return edge not in self.chords and self._entry[far] != far
        return self._parent.get(far) == near

    def downstream_sums(self, by_bus: Floats) -> list[Floats]:
        """For each edge, the sum of some amounts over all the buses that it might feed."""
        below = {UPSTREAM: 0 * by_bus[0]} | {bus: by_bus[bus].copy() for bus in self.fed}
        for bus, parent in reversed(self._parent.items()):
            below[parent] += below[bus]
        return [below[self._entry[a if self._parent.get(a) == b else b]] for a, b in self.ends]


def constrain_radiality(model: ConcreteModel, graph: EdgeGraph) -> None:
    """Eq. 7-9: k[e,0] + k[e,1] = x[e] on each edge, and Σ k into a bus = y[bus].

    x ≤ y at both ends, with equality on a fixed edge. Eq. 9, that nothing feeds a source, is the
    bound k = 0, which every other impossible direction gets too.
    """
    model.radiality = rows = Constraint(Any)
    feeding = defaultdict(list)
    for i, edge in enumerate(graph.edges):
        for side, bus in enumerate(edge.ends):
            x, y = model.x[i], model.y[bus]
            rows["energised_end", i, side] = x <= y if edge.switches else x == y
            feeding[bus].append(model.k[i, 1 - side])
            if not graph.can_feed(i, side):
                model.k[i, side].setub(0)
        if i not in graph.chords:
            rows["one_direction", i] = model.k[i, 0] + model.k[i, 1] == model.x[i]
    for bus in graph.fed:
        rows["one_parent", bus] = sum(feeding[bus]) == model.y[bus]


def constrain_connectivity(model: ConcreteModel, graph: EdgeGraph) -> None:
    """A single-commodity flow f, since eq. 7-9 admit a loop that no source feeds.

    Every loop holds a tie, and each closed tie draws one unit that only a source can give.
    With n ties, -n·k[e,1] ≤ f[e] ≤ n·k[e,0].
    """
    ties = [i for i, edge in enumerate(graph.edges) if not edge.closed]
    model.commodity_flow = flow = Var(range(len(graph.edges)), bounds=(-len(ties), len(ties)))
    model.connectivity = rows = Constraint(Any)
    arriving = defaultdict(list)
    for i, edge in enumerate(graph.edges):
        arriving[edge.ends[0]].append(-flow[i])
        arriving[edge.ends[1]].append(flow[i])
        rows["forward", i] = flow[i] <= len(ties) * model.k[i, 0]
        rows["backward", i] = flow[i] >= -len(ties) * model.k[i, 1]
    for i in ties:
        arriving[graph.edges[i].ends[0]].append(-model.x[i])
    for bus in graph.fed:
        rows["balance", bus] = sum(arriving[bus]) == 0
