"""The load blocks that the grid has left without supply, and the links between them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import NamedTuple, TypeAlias

from selfheal.grid import NONE, Element, State
from selfheal.grid.topology import Hop
from selfheal.grid.units import Unit, Units
from selfheal.restoration.islands.problem import IslandProblem

Blocks: TypeAlias = frozenset[int]


class BlockLink(NamedTuple):
    """A branch that leaves a block."""

    branch: int
    far_bus: int  # NONE if no island may pass it
    to_close: tuple[str, ...]  # so that it conducts
    to_open: tuple[str, ...]  # so that it does not


@dataclass(eq=False)
class Block:
    """Buses that no switch which may move can separate."""

    buses: list[int]
    links: list[BlockLink] = field(default_factory=list)
    is_faulted: bool = False
    has_tie: bool = False  # to a bus that the grid feeds
    kw: float = 0
    weighted_pct: float = 0
    units: list[Unit] = field(default_factory=list)
    neighbours: dict[int, BlockLink] = field(default_factory=dict)  # in the spanning tree


class BlockTree:
    """All the unfaulted blocks that one unit could reach, as a tree that uses ties last."""

    def __init__(self, problem: IslandProblem, unit: Unit) -> None:
        self.problem, self.topology = problem, problem.topology
        self._open = problem.state.difference(dict(problem.intact))
        self._source = self.topology.supply(self._open).source
        self.blocks: list[Block] = []
        self.block_at: dict[int, int] = {}  # by bus
        self.is_meshed = False  # so that another tree might do better
        if self._source[unit.bus] == NONE:
            self._grow(unit.bus)

    def buses(self, blocks: Iterable[int]) -> Iterator[int]:
        return (bus for block in blocks for bus in self.blocks[block].buses)

    def parents(self, root: int, within: Blocks) -> dict[int, int]:
        """By block, breadth first from `root`, whose own is NONE."""
        parents, queue = {root: NONE}, [root]
        for block in queue:
            for far in self.blocks[block].neighbours:
                if far in within and far not in parents:
                    parents[far] = block
                    queue.append(far)
        return parents

    def moves(self, blocks: Blocks) -> frozenset[str]:
        """The switches that must move for these blocks to be one island, by themselves."""
        found: set[str] = set()
        for block in map(self.blocks.__getitem__, blocks):
            inner = {link.branch for far, link in block.neighbours.items() if far in blocks}
            for link in block.links:
                found.update(link.to_close if link.branch in inner else link.to_open)
        return frozenset(found)

    def state_of(self, blocks: Blocks) -> State:
        return self.problem.state ^ self.moves(blocks)

    def switches_around(self, blocks: Blocks) -> frozenset[str]:
        """Those that are open once these blocks are separated from all others."""
        leaving = (
            link
            for block in blocks
            for link in self.blocks[block].links
            if self.block_at.get(link.far_bus) not in blocks
        )
        state = self.state_of(blocks)
        return state.intersection(self.topology.switches_on(link.branch for link in leaving))

    def _grow(self, start: int) -> None:
        """Prim's method: links that conduct come first, and then those that normally do."""
        faulted: set[int] = set()
        waiting: list[tuple[bool, bool, int, int, BlockLink]] = [
            (False, False, NONE, NONE, BlockLink(NONE, start, (), ()))
        ]
        used: set[int] = set()
        while waiting:
            *_, near, link = heappop(waiting)
            if link.far_bus in self.block_at or link.far_bus in faulted:
                self.is_meshed |= link.far_bus not in faulted and link.branch not in used
                continue
            block, number = self._block(link.far_bus), len(self.blocks)
            if block.is_faulted:
                faulted.update(block.buses)
                continue
            self.blocks.append(block)
            self.block_at |= dict.fromkeys(block.buses, number)
            if near != NONE:
                used.add(link.branch)
                self.blocks[near].neighbours[number] = block.neighbours[near] = link
            for each in block.links:
                if each.far_bus != NONE:
                    is_tie = self.topology.case.branches[each.branch].normally_open
                    heappush(waiting, (bool(each.to_close), is_tie, each.branch, number, each))

    def _block(self, start: int) -> Block:
        topology, faults = self.topology, self.problem.faults
        case, block, inside = topology.case, Block([start]), {start}
        leaving: list[tuple[Hop, bool]] = []
        for bus in block.buses:
            block.is_faulted |= Element("bus", case.buses[bus].name) in faults
            breaker = topology.source_switch.get(bus)
            block.has_tie |= breaker is not None and breaker not in self.problem.locked
            for hop in topology.hops[bus]:
                is_faulted = Element("branch", case.branches[hop.branch].name) in faults
                block.is_faulted |= is_faulted and not self._separates(hop.near_switch)
                if self._separates(hop.near_switch) or self._separates(hop.far_switch):
                    leaving.append((hop, is_faulted))
                elif hop.far_bus not in inside:
                    inside.add(hop.far_bus)
                    block.buses.append(hop.far_bus)
        for hop, is_faulted in () if block.is_faulted else leaving:
            if is_faulted or hop.far_bus not in inside:
                block.links.append(self._link(block, hop, is_faulted))
        block.kw = topology.demand.kw_of(block.buses)
        block.weighted_pct = topology.demand.weighted_pct_of(block.buses)
        block.units = topology.derived(Units).at(block.buses)
        return block

    def _link(self, block: Block, hop: Hop, is_faulted: bool) -> BlockLink:
        """A faulted branch must be open at this very end."""
        ends = (hop.near_switch,) if is_faulted else (hop.near_switch, hop.far_switch)
        names = sorted({name for name in ends if name and self._separates(name)})
        to_close = tuple(name for name in names if name in self._open)
        to_open = min(names, key=self.topology.manual_switches.__contains__)
        can_close = not is_faulted and all(map(self._can_move, to_close))
        is_live = self._source[hop.far_bus] != NONE
        block.has_tie |= can_close and is_live
        far_bus = hop.far_bus if can_close and not is_live else NONE
        return BlockLink(hop.branch, far_bus, to_close, () if to_close else (to_open,))

    def _separates(self, switch: str | None) -> bool:
        return switch is not None and (switch in self._open or self._can_move(switch))

    def _can_move(self, switch: str) -> bool:
        return switch not in self.problem.locked and self.topology.switches[switch].kind != "fuse"


def block_trees(problem: IslandProblem) -> list[BlockTree]:
    """One for each group of units that could reach one another."""
    trees: list[BlockTree] = []
    for unit in problem.units:
        is_new = not any(unit.bus in tree.block_at for tree in trees)
        if is_new and (tree := BlockTree(problem, unit)).blocks:
            trees.append(tree)
    return trees
