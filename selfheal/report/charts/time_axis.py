"""An axis on which milliseconds and hours can both be read.

Each gap between two events gets a length that grows with the logarithm of its duration.
"""

from collections.abc import Iterable

import numpy as np

SHORTEST = 0.9  # the length of a gap of no time; each tenfold above KNEE_S adds 1
KNEE_S = 0.3


class TimeAxis:
    def __init__(self, times_s: Iterable[float]) -> None:
        self.times_s = np.unique(np.round([0.0, *times_s], 6))
        lengths = SHORTEST + np.log10(1 + np.diff(self.times_s) / KNEE_S)
        self.places = np.concatenate([[0], lengths.cumsum()])
        self.length = float(self.places[-1]) + SHORTEST  # the last state shows too

    def at(self, t_s: float) -> float:
        return float(np.interp(t_s, self.times_s, self.places))
