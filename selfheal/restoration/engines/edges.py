"""The choices that a problem leaves: which branches can be opened or closed, and at what cost."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import networkx as nx

from selfheal.grid import State
from selfheal.restoration.problem import Problem

UPSTREAM = -1  # the bus that stands for all sources at once


@dataclass(frozen=True, slots=True)
class SwitchableEdge:
    """A branch, or parallel branches that are all closed, between two buses."""

    branches: tuple[int, ...]
    ends: tuple[int, int]
    closed: bool
    switches: tuple[str, ...]  # those that move to change it, one operation each; none if fixed


def switchable_edges(problem: Problem, among: Iterable[int] | None = None) -> list[SwitchableEdge]:
    """Every edge that conducts or could, of all branches or of those that it is `among`.

    The closed ones form a forest, with one exception. Transformers in parallel through bus couplers
    make a cycle. The edges of such a cycle are fixed, so it lies inside one zone and no plan opens
    it or forms a new one.
    """
    topology, state = problem.topology, problem.state
    closed: dict[frozenset[int], list[int]] = defaultdict(list)
    edges = []
    for branch in range(len(topology.ends)) if among is None else among:
        ends = topology.ends[branch]
        if topology.conducts(branch, state):
            closed[frozenset(ends)].append(branch)
        elif branch not in topology.out_of_service:
            to_close = tuple(name for name in topology.switches_of(branch) if name in state)
            if all(map(problem.can_move, to_close)):
                edges.append(SwitchableEdge((branch,), ends, False, to_close))
    pairs = [topology.ends[branches[0]] for branches in closed.values()]
    meshed = on_cycles(merge_sources(pairs, connected_sources(problem)))
    for i, branches in enumerate(closed.values()):
        to_open = [_best_to_open(problem, branch) for branch in branches]
        fixed = i in meshed or not all(to_open)
        switches = () if fixed else tuple(name for name in to_open if name)
        edges.append(SwitchableEdge(tuple(branches), pairs[i], True, switches))
    return sorted(edges, key=lambda edge: edge.branches)


def state_after(problem: Problem, changed: Iterable[SwitchableEdge]) -> State:
    return problem.state.symmetric_difference(name for edge in changed for name in edge.switches)


def _best_to_open(problem: Problem, branch: int) -> str | None:
    """One end is enough to open a branch: a remote one if there is one."""
    movable = filter(problem.can_move, problem.topology.switches_of(branch))
    return min(
        movable, key=lambda name: problem.topology.switches[name].kind != "remote", default=None
    )


def connected_sources(problem: Problem) -> frozenset[int]:
    breakers = problem.topology.source_switch
    return frozenset(bus for bus, name in breakers.items() if name not in problem.state)


def merge_sources(ends: list[tuple[int, int]], sources: Collection[int]) -> list[tuple[int, int]]:
    """With UPSTREAM for each source, so that a path between two sources is a cycle too."""
    return [(UPSTREAM if a in sources else a, UPSTREAM if b in sources else b) for a, b in ends]


def on_cycles(ends: Sequence[tuple[int, int]]) -> set[int]:
    """The positions of the bus pairs that lie on a cycle: all but the graph's bridges."""
    bridges = set(map(frozenset, nx.bridges(nx.from_edgelist(ends, nx.MultiGraph))))
    return {i for i, pair in enumerate(ends) if frozenset(pair) not in bridges}
