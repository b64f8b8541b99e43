"""Finds free space in the diagram for generators, fault symbols and a figure's names."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from selfheal.report.diagram.layout import WIDTH, Polyline

PAD = 60  # pixels around the picture, all of them taken


class OccupancyMap:
    """A map of the pixels that are taken. A box has a centre, and a size as a complex number."""

    def __init__(self, height: float) -> None:
        self._taken = np.pad(np.zeros((WIDTH, int(height)), bool), PAD, constant_values=True)

    def take(self, centre: complex, size: complex) -> None:
        self._box(centre, size)[:] = True

    def take_paths(self, paths: Iterable[Polyline]) -> None:
        starts, ends = np.reshape([each for path in paths for each in pairwise(path)], (-1, 2)).T
        counts = np.abs(ends - starts).astype(int) + 2
        steps = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
        along = starts.repeat(counts) + steps * ((ends - starts) / (counts - 1)).repeat(counts)
        x, y = (along.real + PAD).astype(int), (along.imag + PAD).astype(int)
        np.put(self._taken, np.ravel_multi_index((x, y), self._taken.shape, "clip"), True)

    def best(self, centres: Iterable[complex], size: complex) -> tuple[complex, bool]:
        """The first of the emptiest places for a box, and whether it is wholly free."""
        covered = {centre: int(self._box(centre, size).sum()) for centre in centres}
        centre = min(covered, key=covered.__getitem__)
        return centre, not covered[centre]

    def beside(self, at: complex, distance: float, size: complex) -> complex:
        """Takes the best place for a symbol that a lead joins to `at`."""
        ways = (1j, -1j, 1, -1, 0.8 + 0.8j, -0.8 + 0.8j, 0.8 - 0.8j, -0.8 - 0.8j)
        centre, _ = self.best((at + way * distance for way in ways), 1.5 * size)
        self.take(centre, size)
        self.take_paths([(at, centre)])
        return centre

    def _box(self, centre: complex, size: complex) -> np.ndarray:
        low, high = (centre + complex(PAD, PAD) + sign * size / 2 for sign in (-1, 1))
        x0, x1, y0, y1 = (max(round(at), 0) for at in (low.real, high.real, low.imag, high.imag))
        return self._taken[x0:x1, y0:y1]
