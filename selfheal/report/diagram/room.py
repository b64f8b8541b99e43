"""Finds free room in the diagram for names and generators."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from selfheal.report.diagram.layout import WIDTH, Path

PAD = 60  # pixels around the picture, all of them taken


class Room:
    """A map of the pixels that are taken. A box has a centre, and a size as a complex number."""

    def __init__(self, height: float) -> None:
        self._taken = np.pad(np.zeros((WIDTH, int(height)), bool), PAD, constant_values=True)

    def take(self, centre: complex, size: complex) -> None:
        self._box(centre, size)[:] = True

    def take_path(self, path: Path) -> None:
        for a, b in pairwise(path):
            along = np.linspace(a, b, int(abs(b - a)) + 2) + complex(PAD, PAD)
            x, y = along.real.astype(int), along.imag.astype(int)
            np.put(self._taken, np.ravel_multi_index((x, y), self._taken.shape, "clip"), True)

    def best(self, centres: Iterable[complex], size: complex) -> tuple[complex, bool]:
        """The first of the emptiest places for a box, and whether it is wholly free."""
        covered = {centre: int(self._box(centre, size).sum()) for centre in centres}
        centre = min(covered, key=covered.__getitem__)
        return centre, not covered[centre]

    def _box(self, centre: complex, size: complex) -> np.ndarray:
        low, high = (centre + complex(PAD, PAD) + sign * size / 2 for sign in (-1, 1))
        return self._taken[
            max(round(low.real), 0) : max(round(high.real), 0),
            max(round(low.imag), 0) : max(round(high.imag), 0),
        ]
