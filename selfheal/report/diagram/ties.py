"""Routes for the branches that the tidy layout's trees leave out, in the gaps between its cells."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise, product, starmap

import numpy as np

from selfheal.report.diagram.feeders import Cell

FINE = 4  # tracks to a cell
BORDER = FINE  # tracks around the layout
BEND, CROSSING, OVERLAP, BUS = 3, 12, 25, 9999  # what each costs, against 1 for a track's length

Route = list[tuple[float, float]]  # corners, in cells
_Track = tuple[int, int]


class Router:
    """Tries every route with up to four bends, and takes the cheapest."""

    def __init__(self, cells: Sequence[Cell], wires: Iterable[Route]) -> None:
        shape = [FINE * max(axis) + 2 * BORDER + 1 for axis in zip(*cells, strict=True)]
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

    def route(self, a: Cell, b: Cell) -> Route:
        @cache
        def stretch(start: _Track, end: _Track) -> int:
            (x0, y0), (x1, y1) = sorted((start, end))
            costs = self._along_row if y0 == y1 else self._along_column
            return BEND + int(costs[x0 : x1 + 1, y0 : y1 + 1].sum())

        def cost(corners: list[_Track]) -> int:
            return sum(starmap(stretch, pairwise(corners)))

        best = min(self._candidates(_track(a), _track(b)), key=cost)
        self._occupy(best)
        return [((x - BORDER) / FINE, (y - BORDER) / FINE) for x, y in best]

    def _candidates(self, a: _Track, b: _Track) -> Iterator[list[_Track]]:
        (xa, ya), (xb, yb) = a, b
        width, height = self._along_row.shape
        xs = range(max(min(xa, xb) - 2 * FINE, 1), min(max(xa, xb) + 6 * FINE, width))
        ys = range(max(min(ya, yb) - 3 * FINE, 1), min(max(ya, yb) + 3 * FINE, height))
        gaps = (0, -2, 2, -3, 3, -1, 1, -6, 6)
        for y in _some(ys, 200):
            yield _corners([a, (xa, y), (xb, y), b])
        for x, from_a, from_b in product(_some(xs, 24), gaps, gaps):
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
    return round(point[0] * FINE) + BORDER, round(point[1] * FINE) + BORDER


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
