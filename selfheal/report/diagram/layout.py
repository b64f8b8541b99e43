"""Where each bus and branch goes, in pixels from the top left. A point is a complex number."""

from collections import Counter
from math import cos, radians
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Case
from selfheal.grid.distances import coordinates
from selfheal.report.diagram.folding import Fold
from selfheal.report.diagram.schematic import (
    SEARCH_BUDGET,
    FeederForest,
    LayoutCell,
    TieRouter,
    WireRoute,
    schematic_cells,
)

WIDTH = 1080
MARGIN = 44
MAP_HEIGHT = 820  # at most
TALLEST = 4000
WIDEST_CELL = 90
LEAST_GAP = 9  # between the buses of a map that is not crowded
CROWDED_MAP = 650  # buses; more would lose their geography if they were spread to be seen at once
NOWHERE = 0j  # the corner, which the margins keep free

Polyline = tuple[complex, ...]
PointArray = NDArray[np.complex128]


class DiagramLayout(NamedTuple):
    height: float
    pitch: float  # the usual distance between neighbours
    buses: tuple[complex, ...]
    branches: tuple[Polyline, ...]  # each from its from_bus
    stems: tuple[tuple[int, Polyline], ...] = ()  # busbars, drawn out to where their branches start


def lay_out(case: Case, fold: Fold | None = None) -> DiagramLayout:
    """By the case's coordinates if it has them, or else as a schematic of what is not folded."""
    if (points := coordinates(case.topology)) is not None:
        return _geographic(case, _projected(points.conj()))  # north is up
    return _schematic_part(case, fold) if fold else _schematic(case, SEARCH_BUDGET)


def _schematic_part(case: Case, fold: Fold) -> DiagramLayout:
    """Each folded bus that a branch of the drawn part leads to hangs on that part as a leaf."""
    bus_rows = {bus: case.buses[bus] for bus in sorted(fold.drawn)}
    branch_rows = {}
    for i, ends in enumerate(case.topology.ends):
        if not fold.drawn.isdisjoint(ends):
            branch_rows[i] = case.branches[i]
            for bus in set(ends) - fold.drawn:
                update = {"normally_open": bus in bus_rows}
                branch_rows[i] = branch_rows[i].model_copy(update=update)
                bus_rows[bus] = case.buses[bus].model_copy(update={"source_pu": None})
    own = Case(case.name, tuple(bus_rows.values()), tuple(branch_rows.values()), protection=())
    part, numbers = _schematic(own, SEARCH_BUDGET // 8), list(bus_rows)
    points = dict(zip(bus_rows, part.buses, strict=True))
    paths = dict(zip(branch_rows, part.branches, strict=True))
    return part._replace(
        buses=tuple(points.get(i, NOWHERE) for i in range(len(case.buses))),
        branches=tuple(paths.get(i, ()) for i in range(len(case.branches))),
        stems=tuple((numbers[bus], path) for bus, path in part.stems),
    )


def _schematic(case: Case, budget: int) -> DiagramLayout:
    topology = case.topology
    forest = FeederForest.of(topology)
    cells = schematic_cells(topology, forest, budget)
    routes, stems = _tree_routes(case, forest, cells)
    ties = {i: (cells[a], cells[b]) for i, (a, b) in enumerate(topology.ends) if i not in routes}
    router = TieRouter(cells, [*routes.values(), *(stem for _, stem in stems)], len(ties))
    for branch in sorted(ties, key=lambda i: abs(complex(*ties[i][0]) - complex(*ties[i][1]))):
        routes[branch] = router.route(*ties[branch])

    columns, rows = (max(axis) for axis in zip(*cells, strict=True))
    across = min((WIDTH - 2 * MARGIN) / max(columns, 1), WIDEST_CELL)
    down = min(max(560 / max(rows, 1), 17), 76, TALLEST / max(rows, 1))
    corner = complex((WIDTH - across * columns) / 2, MARGIN + down / 4)

    def path(route: WireRoute) -> Polyline:
        return tuple(corner + complex(column * across, row * down) for column, row in route)

    return DiagramLayout(
        height=2 * corner.imag + down * rows,
        pitch=min(across, down),
        buses=path(list(cells)),
        branches=tuple(path(route) for _, route in sorted(routes.items())),
        stems=tuple((bus, path(stem)) for bus, stem in stems),
    )


def _tree_routes(
    case: Case, forest: FeederForest, cells: list[LayoutCell]
) -> tuple[dict[int, WireRoute], list[tuple[int, WireRoute]]]:
    routes: dict[int, WireRoute] = {}
    stems: list[tuple[int, WireRoute]] = []
    for bus, children in enumerate(forest.children):
        here = cells[bus]
        turns = [cells[c].row for c in children[1:] if cells[c].column != here.column]
        top, bottom = min([here.row, *turns]), max([here.row, *turns])
        if turns:
            stems.append((bus, [(here.column, top), (here.column, bottom)]))
        for child in children:
            route: WireRoute = [
                (here.column, min(max(cells[child].row, top), bottom)),
                cells[child],
            ]
            branch = forest.parent_branch[child]
            routes[branch] = route if case.topology.ends[branch][0] == bus else route[::-1]
    return routes, stems


def _geographic(case: Case, points: PointArray) -> DiagramLayout:
    points -= complex(points.real.min(), points.imag.min())
    height = min(400 + 36 * len(points) ** 0.5, MAP_HEIGHT)
    room = ((WIDTH - 2 * MARGIN, points.real.max()), (height - 2 * MARGIN, points.imag.max()))
    points *= min(pixels / extent for pixels, extent in room if extent)
    pitch = float(np.clip(230 / len(points) ** 0.5, LEAST_GAP, 48)) * min(
        CROWDED_MAP / len(points), 1
    )
    points = _spread(points, pitch)
    points += complex((WIDTH - max(points.real) - min(points.real)) / 2, MARGIN - min(points.imag))
    buses = tuple(map(complex, points))
    between: Counter[frozenset[int]] = Counter()
    branches = []
    for a, b in case.topology.ends:
        pair = frozenset((a, b))
        branches.append(_bowed(buses[a], buses[b], between[pair] * pitch * 0.6))
        between[pair] += 1
    usual = 1.3 * pitch
    if len(buses) > CROWDED_MAP:  # few of its buses have had to be spread
        lengths = np.abs(np.diff(points[np.array(case.topology.ends)]))
        usual = float(np.clip(np.quantile(lengths, 0.25), usual, 1.3 * LEAST_GAP))
    return DiagramLayout(float(points.imag.max()) + MARGIN, usual, buses, tuple(branches))


def _projected(points: PointArray) -> PointArray:
    latitude = abs(points.imag.mean())
    if 5 < latitude < 85 and max(np.ptp(points.real), np.ptp(points.imag)) < 3:
        return np.asarray(points.real * cos(radians(latitude)) + 1j * points.imag)  # degrees
    return points


def _spread(points: PointArray, gap: float) -> PointArray:
    """Pushes apart the buses that would hide each other, as those of one substation do."""
    from scipy.spatial import KDTree  # slow to import, and only maps need it

    points = np.asarray(points + 0.01 * np.exp(2.4j * np.arange(len(points))), np.complex128)
    for _ in range(int(np.clip(100_000 / len(points), 8, 60))):
        tree = KDTree(np.column_stack([points.real, points.imag]))
        a, b = tree.query_pairs(gap, output_type="ndarray").T
        apart = points[a] - points[b]
        push = 0.3 * (gap * np.exp(1j * np.angle(apart)) - apart)
        np.add.at(points, a, push)
        np.add.at(points, b, -push)
    return points


def _bowed(a: complex, b: complex, offset: float) -> Polyline:
    if not offset:
        return a, b
    aside = (b - a) / abs(b - a) * 1j * offset
    return a, a + (b - a) / 5 + aside, b - (b - a) / 5 + aside, b
