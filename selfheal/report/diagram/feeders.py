"""A tidy layout on a grid of cells: each feeder runs to the right, its laterals above and below."""

from dataclasses import dataclass
from typing import NamedTuple

from selfheal.grid import NONE, Topology

EFFORT = 120_000  # buses placed in all, in the search for a compact layout with short ties
TREE_GAP = 2  # rows between the trees of two sources


class Cell(NamedTuple):
    column: int
    row: int


@dataclass(frozen=True)
class Forest:
    """The normal state's trees. A part that is dark in that state gets a tree too."""

    roots: list[int]
    feeder: list[int]  # by bus: the branch from its parent
    children: list[list[int]]  # the deepest first

    @classmethod
    def of(cls, topology: Topology) -> "Forest":
        supply = topology.supply(topology.normal)
        order, parent, feeder = list(supply.order), list(supply.parent), list(supply.feeder)
        seen = set(order)
        for root in sorted(supply.dark):
            island = [] if root in seen else [root]
            seen.add(root)
            for bus in island:
                for hop in topology.hops[bus]:
                    if hop.far_bus not in seen and topology.conducts(hop.branch, topology.normal):
                        seen.add(hop.far_bus)
                        parent[hop.far_bus], feeder[hop.far_bus] = bus, hop.branch
                        island.append(hop.far_bus)
            order += island
        depth = [0] * len(order)
        children: list[list[int]] = [[] for _ in order]
        for bus in reversed(order):
            children[bus].sort(key=lambda child: (-depth[child], child))
            if parent[bus] != NONE:
                children[parent[bus]].append(bus)
                depth[parent[bus]] = max(depth[parent[bus]], depth[bus] + 1)
        return cls([bus for bus in order if parent[bus] == NONE], feeder, children)


class _Block:
    """Placed buses, and the first and last row that they and their wires take in each column."""

    def __init__(self) -> None:
        self.cells: dict[int, Cell] = {}
        self.rows: dict[int, tuple[int, int]] = {}

    def take(self, column: int, top: int, bottom: int) -> None:
        first, last = self.rows.get(column, (top, bottom))
        self.rows[column] = min(first, top), max(last, bottom)

    def nearest_row(self, other: "_Block", column: int, side: int) -> int:
        """The row at which `other` just clears this block, above (-1) or below (1)."""
        shared = [
            (self.rows[column + c], rows)
            for c, rows in other.rows.items()
            if column + c in self.rows
        ]
        if side > 0:
            return max([0, *(own[1] - its[0] for own, its in shared)]) + 1
        return min([0, *(own[0] - its[1] for own, its in shared)]) - 1

    def add(self, other: "_Block", column: int, row: int) -> None:
        for bus, cell in other.cells.items():
            self.cells[bus] = Cell(cell.column + column, cell.row + row)
        for c, (top, bottom) in other.rows.items():
            self.take(c + column, top + row, bottom + row)


def tidy_cells(topology: Topology, forest: Forest) -> list[Cell]:
    """Moves laterals to the other side of their line for as long as that makes a better picture."""
    in_tree = set(forest.feeder)
    ties = [ends for branch, ends in enumerate(topology.ends) if branch not in in_tree]
    laterals = sorted(
        (child for children in forest.children for child in children[1:]),
        key=lambda bus: -_size(forest, bus),
    )
    flipped: set[int] = set()
    best = _arrange(forest, flipped)
    trials = min(EFFORT // len(best), 3 * len(laterals))
    for trial in range(trials):
        other = flipped ^ {laterals[trial % len(laterals)]}
        cells = _arrange(forest, other)
        if _untidiness(cells, ties) < _untidiness(best, ties):
            best, flipped = cells, other
    return best


def _size(forest: Forest, root: int) -> int:
    buses = [root]
    for bus in buses:
        buses += forest.children[bus]
    return len(buses)


def _untidiness(cells: list[Cell], ties: list[tuple[int, int]]) -> float:
    height = max(cell.row for cell in cells)
    gaps = ((cells[a], cells[b]) for a, b in ties)
    return 4 * height + sum(abs(a.column - b.column) / 2 + abs(a.row - b.row) for a, b in gaps)


def _arrange(forest: Forest, flipped: set[int]) -> list[Cell]:
    whole = _Block()
    for root in forest.roots:
        tree = _line(forest, root, flipped, outward=0)
        whole.add(tree, 0, whole.nearest_row(tree, 0, 1) + TREE_GAP - 1)
    top = min(cell.row for cell in whole.cells.values())
    return [Cell(column, row - top) for _, (column, row) in sorted(whole.cells.items())]


def _line(forest: Forest, first: int, flipped: set[int], outward: int) -> _Block:
    """The longest line from a bus, with its laterals. `outward` points away from its parent."""
    line = [first]
    while forest.children[line[-1]]:
        line.append(forest.children[line[-1]][0])
    block = _Block()
    for column, bus in enumerate(line):
        block.cells[bus] = Cell(column, 0)
        block.take(column, 0, 0)
    # From the far end, so that no lateral has to cross another on its way out.
    for column, bus in reversed(list(enumerate(line))):
        sides: dict[int, list[int]] = {-1: [], 1: []}
        for turn, child in enumerate(forest.children[bus][1:]):
            side = (outward or (-1) ** turn) * (-1 if child in flipped else 1)
            sides[outward if outward and column == 0 else side].insert(0, child)
        for side, children in sides.items():
            for child in children:
                lateral = _line(forest, child, flipped, side)
                # Laterals on one side share a stem, and all but the last turn off it.
                start = column if child == children[-1] else column + 1
                row = block.nearest_row(lateral, start, side)
                block.add(lateral, start, row)
                block.take(column, min(row, 0), max(row, 0))
    return block
