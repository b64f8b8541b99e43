"""The schematic layout, in columns and rows, for a case that has no coordinates.

Each feeder of the normal state runs to the right, with its laterals above and below. Simulated
annealing moves the laterals, and the ties are then routed through the gaps between the buses.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import cycle, islice, pairwise, product, starmap
from math import sqrt
from random import Random
from typing import Literal, NamedTuple

import numpy as np

from selfheal.grid import NONE, Topology

SEARCH_BUDGET = 80_000  # buses placed in all, in the search for a compact layout with short ties
TREE_GAP = 2  # rows between the trees of two sources
MOST_COLUMNS = 32  # that fit on the page at a good size
TRACKS = 4  # tracks to a cell
BORDER = TRACKS  # tracks around the layout
GAPS = (0, -2, 2, -3, 3, -1, 1, -6, 6)  # the tracks from a bus at which a tie may turn
MANY_TIES = 50  # from which only the first three of those are tried, in a ninth of the time
BEND, CROSSING, OVERLAP, BUS = 3, 12, 25, 9999  # what each costs, against 1 for a track's length

WireRoute = list[tuple[float, float]]  # corners, in cells
_Track = tuple[int, int]

# A lateral, by its first bus, goes to the other side of its line, runs to the left, or, if it is
# a spur of two buses, hangs straight out.
LateralMove = tuple[Literal["flip", "mirror", "hang"], int]


class LayoutCell(NamedTuple):
    column: int
    row: int


class FeederForest(NamedTuple):
    """The normal state's trees. A part that is de-energised in that state gets a tree too."""

    roots: list[int]
    parent_branch: list[int]  # by bus: the branch from its parent
    children: list[list[int]]  # the deepest first
    size: list[int]  # by bus: how many buses its subtree has

    @classmethod
    def of(cls, topology: Topology) -> "FeederForest":
        supply = topology.supply(topology.normal)
        order, parent, branch = map(list, (supply.order, supply.parent, supply.parent_branch))
        seen = set(order)
        for root in sorted(supply.de_energised):
            island = [] if root in seen else [root]
            seen.add(root)
            for bus in island:
                for hop in topology.hops[bus]:
                    if hop.far_bus not in seen and topology.conducts(hop.branch, topology.normal):
                        seen.add(hop.far_bus)
                        parent[hop.far_bus], branch[hop.far_bus] = bus, hop.branch
                        island.append(hop.far_bus)
            order += island
        depth, size = [0] * len(order), [1] * len(order)
        children: list[list[int]] = [[] for _ in order]
        for bus in reversed(order):
            children[bus].sort(key=lambda child: (-depth[child], child))
            if parent[bus] != NONE:
                children[parent[bus]].append(bus)
                depth[parent[bus]] = max(depth[parent[bus]], depth[bus] + 1)
                size[parent[bus]] += size[bus]
        return cls([bus for bus in order if parent[bus] == NONE], branch, children, size)


class _Block:
    """Placed buses, and the first and last row that they and their wires take in each column."""

    def __init__(self) -> None:
        self.cells: dict[int, LayoutCell] = {}
        self.rows: dict[int, tuple[int, int]] = {}

    def take(self, column: int, top: int, bottom: int) -> None:
        first, last = self.rows.get(column, (top, bottom))
        self.rows[column] = min(first, top), max(last, bottom)

    def nearest_row(self, other: "_Block", column: int, side: int) -> int:
        """The row at which `other` just clears this block, above (-1) or below (1)."""
        rows = self.rows
        shared = [(rows[column + c], its) for c, its in other.rows.items() if column + c in rows]
        if side > 0:
            return max([0, *(own[1] - its[0] for own, its in shared)]) + 1
        return min([0, *(own[0] - its[1] for own, its in shared)]) - 1

    def mirrored(self) -> "_Block":
        block = _Block()
        block.cells = {bus: LayoutCell(-column, row) for bus, (column, row) in self.cells.items()}
        block.rows = {-column: rows for column, rows in self.rows.items()}
        return block

    def add(self, other: "_Block", column: int, row: int) -> None:
        for bus, cell in other.cells.items():
            self.cells[bus] = LayoutCell(cell.column + column, cell.row + row)
        for c, (top, bottom) in other.rows.items():
            self.take(c + column, top + row, bottom + row)


def schematic_cells(topology: Topology, forest: FeederForest, budget: int) -> list[LayoutCell]:
    """The cell of each bus. The laterals are moved, the largest first, to lower `_layout_cost`."""
    in_tree = set(forest.parent_branch)
    ties = [ends for branch, ends in enumerate(topology.ends) if branch not in in_tree]
    plain = _arrange(forest, set())
    moves: list[LateralMove] = [
        ("flip", bus) for children in forest.children for bus in children[1:]
    ]
    columns, rows = (max(axis) for axis in zip(*plain, strict=True))
    if rows > max(0.8 * columns, 8):
        hubs = (_hub(forest, root) for root in forest.roots)
        moves += [("mirror", bus) for hub in hubs for bus in forest.children[hub][1:]]
    hangs: set[LateralMove] = {("hang", bus) for _, bus in moves if forest.size[bus] == 2}
    moves = sorted([*moves, *hangs], key=lambda move: (-forest.size[move[1]], move))

    def cost(made: set[LateralMove]) -> float:
        return _layout_cost(forest, _arrange(forest, made), ties)

    start: set[LateralMove] = min(set(), hangs, key=cost)
    trials = min(budget // len(plain), 20 * len(moves))
    return _arrange(forest, _anneal(start, moves, cost, trials))


def _anneal(
    made: set[LateralMove],
    moves: list[LateralMove],
    cost: Callable[[set[LateralMove]], float],
    trials: int,
) -> set[LateralMove]:
    """Makes or undoes each move in turn. Early on, one that costs a little may be kept too."""
    rng = Random(0)  # a case looks the same every time
    best = made
    least = current = cost(made)
    for trial, move in enumerate(islice(cycle(moves), trials)):
        rounds_left = (trials - trial) // len(moves)
        found = cost(made ^ {move})
        if found < current + max(rounds_left - 3, 0) * rng.random() / 2:
            made, current = made ^ {move}, found
        if current < least:
            best, least = made, current
    return best


def _hub(forest: FeederForest, bus: int) -> int:
    """The first bus with laterals, to the left of which there is room."""
    while len(forest.children[bus]) == 1:
        bus = forest.children[bus][0]
    return bus


def _layout_cost(
    forest: FeederForest, cells: list[LayoutCell], ties: list[tuple[int, int]]
) -> float:
    """A weighted sum of the height, the width, and the lengths of the laterals and ties."""

    def length(a: int, b: int) -> float:
        return abs(cells[a].column - cells[b].column) / 2 + abs(cells[a].row - cells[b].row)

    columns, rows = max(cell.column for cell in cells), max(cell.row for cell in cells)
    laterals = sum(length(a, b) for a, others in enumerate(forest.children) for b in others[1:])
    tie = sum(length(a, b) for a, b in ties) / sqrt(len(ties) or 1)
    return 5 * rows + 3 * max(columns, MOST_COLUMNS) + 0.8 * laterals + 1.5 * tie


def _arrange(forest: FeederForest, moves: set[LateralMove]) -> list[LayoutCell]:
    whole = _Block()
    for root in forest.roots:
        tree = _line(forest, root, moves, outward=0)
        whole.add(tree, 0, whole.nearest_row(tree, 0, 1) + TREE_GAP - 1)
    left, top = (min(axis) for axis in zip(*whole.cells.values(), strict=True))
    return [
        LayoutCell(column - left, row - top) for _, (column, row) in sorted(whole.cells.items())
    ]


def _line(forest: FeederForest, first: int, moves: set[LateralMove], outward: int) -> _Block:
    """The longest line from a bus, with its laterals. `outward` points away from its parent."""
    line = [first]
    while forest.children[line[-1]]:
        line.append(forest.children[line[-1]][0])
    block = _Block()
    if ("hang", first) in moves:
        block.cells = {line[0]: LayoutCell(0, 0), line[1]: LayoutCell(0, outward)}
        block.take(0, min(outward, 0), max(outward, 0))
        return block
    for column, bus in enumerate(line):
        block.cells[bus] = LayoutCell(column, 0)
        block.take(column, 0, 0)
    # From the far end, so that no lateral has to cross another on its way out.
    for column, bus in reversed(list(enumerate(line))):
        sides: dict[int, list[int]] = {-1: [], 1: []}
        for turn, child in enumerate(forest.children[bus][1:]):
            side = (outward or (-1) ** turn) * (-1 if ("flip", child) in moves else 1)
            sides[outward if outward and column == 0 else side].insert(0, child)
        for side, children in sides.items():
            for child in children:
                lateral, way = _line(forest, child, moves, side), 1
                if ("mirror", child) in moves:
                    lateral, way = lateral.mirrored(), -1
                # Laterals on one side share a stem and turn off it; a lone one goes straight out.
                start = column if len(children) == 1 else column + way
                row = block.nearest_row(lateral, start, side)
                block.add(lateral, start, row)
                block.take(column, min(row, 0), max(row, 0))
    return block


class TieRouter:
    """Tries every route with up to four bends, and takes the cheapest."""

    def __init__(self, cells: Sequence[LayoutCell], wires: Iterable[WireRoute], ties: int) -> None:
        self._gaps = GAPS if ties < MANY_TIES else GAPS[:3]
        shape = [TRACKS * max(axis) + 2 * BORDER + 1 for axis in zip(*cells, strict=True)]
        self._along_row, self._along_column = np.ones(shape, np.int32), np.ones(shape, np.int32)
        for x, y in map(_track, cells):
            for cost in (self._along_row, self._along_column):
                cost[x - 1 : x + 2, y - 1 : y + 2] += 2
                cost[x, y] += BUS
        for wire in wires:
            self._occupy([_track(corner) for corner in wire])
            x, y = _track(np.mean(wire, axis=0))
            for cost in (self._along_row, self._along_column):
                cost[x, y] += CROSSING  # where its switch is drawn

    def route(self, a: LayoutCell, b: LayoutCell) -> WireRoute:
        @cache
        def stretch(start: _Track, end: _Track) -> int:
            (x0, y0), (x1, y1) = sorted((start, end))
            costs = self._along_row if y0 == y1 else self._along_column
            return BEND + int(costs[x0 : x1 + 1, y0 : y1 + 1].sum())

        def cost(corners: list[_Track]) -> int:
            return sum(starmap(stretch, pairwise(corners)))

        best = min(self._candidates(_track(a), _track(b)), key=cost)
        self._occupy(best)
        return [((x - BORDER) / TRACKS, (y - BORDER) / TRACKS) for x, y in best]

    def _candidates(self, a: _Track, b: _Track) -> Iterator[list[_Track]]:
        (xa, ya), (xb, yb) = a, b
        width, height = self._along_row.shape
        xs = range(max(min(xa, xb) - 2 * TRACKS, 1), min(max(xa, xb) + 6 * TRACKS, width))
        ys = range(max(min(ya, yb) - 3 * TRACKS, 1), min(max(ya, yb) + 3 * TRACKS, height))
        for y in _some(ys, 200):
            yield _corners([a, (xa, y), (xb, y), b])
        for x, from_a, from_b in product(_some(xs, 24), self._gaps, self._gaps):
            y0, y1 = ya + from_a, yb + from_b
            if y0 in ys and y1 in ys:
                yield _corners([a, (xa, y0), (x, y0), (x, y1), (xb, y1), b])

    def _occupy(self, corners: list[_Track]) -> None:
        for (x0, y0), (x1, y1) in map(sorted, pairwise(corners)):
            span = np.s_[x0 : x1 + 1, y0 : y1 + 1]
            self._along_row[span] += OVERLAP if y0 == y1 else CROSSING
            self._along_column[span] += CROSSING if y0 == y1 else OVERLAP


def _some(tracks: range, about: int) -> range:
    """By an odd stride, so that they cannot all be the tracks that the buses are on."""
    return tracks[:: len(tracks) // about | 1]


def _track(point: tuple[float, float]) -> _Track:
    return round(point[0] * TRACKS) + BORDER, round(point[1] * TRACKS) + BORDER


def _corners(points: list[_Track]) -> list[_Track]:
    """The points at which a path begins, turns and ends."""
    corners = points[:1]
    for x, y in points[1:]:
        if len(corners) > 1 and (
            corners[-2][0] == corners[-1][0] == x or corners[-2][1] == corners[-1][1] == y
        ):
            corners.pop()
        if corners[-1] != (x, y):
            corners.append((x, y))
    return corners
