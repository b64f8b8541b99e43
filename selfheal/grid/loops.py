"""Tells a loop from a parallel.

Buses joined without impedance are one node. Between two nodes, transformers in parallel are one
edge, and so are lines in parallel that are all normally closed. Any other cycle is a loop, as is a
path between two sources at different nodes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from selfheal.grid.supply import Supply


class DisjointSets:
    """Union-find over integers, each of which starts in a set of its own."""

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
    """One chord of the supply tree for each loop."""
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
    fed = [nodes.find(bus) for bus in topology.source_switch if supply.source[bus] == bus]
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
