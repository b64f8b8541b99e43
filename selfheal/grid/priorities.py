"""How much the loss of each bus counts."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import fsum
from typing import Self

from selfheal.grid.components import Bus


def priority_weights(buses: Sequence[Bus], always_rising: bool = False) -> dict[int, float]:
    """w(k) = w(k+1) max P(k+1) / min P(k), from 1 at the lowest priority (the paper's eq. 2-4).

    So each priority-k load weighs at least as much as any one load of the level below. On ieee33
    the weights are 65.3, 7 and 1.

    A large load of a high priority may so weigh less per kW. Where energy is rationed that would
    shed it first, so with `always_rising` its weight is twice that of the level below.
    """
    loads: dict[int, list[float]] = defaultdict(list)
    for bus in buses:
        if bus.p_kw > 0:
            loads[bus.priority].append(bus.p_kw)
    lowest_first = sorted(loads, reverse=True)
    weights = dict.fromkeys(lowest_first, 1.0)
    for below, level in pairwise(lowest_first):
        weights[level] = weights[below] * max(loads[below]) / min(loads[level])
        if always_rising and max(loads[below]) <= min(loads[level]):
            weights[level] = 2 * weights[below]
    return weights


@dataclass(frozen=True)
class Demand:
    """The nominal load of each bus. A bus that exports counts as no load."""

    kw: tuple[float, ...]
    weighted_pct: tuple[float, ...]  # shares of all weighted load

    @classmethod
    def of(cls, buses: Sequence[Bus], always_rising: bool = False) -> Self:
        weights = priority_weights(buses, always_rising)
        kw = tuple(max(bus.p_kw, 0.0) for bus in buses)
        weighted = [
            load * weights.get(bus.priority, 0) for load, bus in zip(kw, buses, strict=True)
        ]
        total = fsum(weighted) or 1.0
        return cls(kw, tuple(100 * load / total for load in weighted))

    def kw_of(self, buses: Collection[int]) -> float:
        return fsum(map(self.kw.__getitem__, buses))

    def weighted_pct_of(self, buses: Collection[int]) -> float:
        return fsum(map(self.weighted_pct.__getitem__, buses))


def share_of(by_bus: Sequence[float], shares: Mapping[int, float]) -> float:
    """The sum of some buses' values, each times its share."""
    return fsum(by_bus[bus] * share for bus, share in shares.items())


class RunningSum:
    """The sum of some buses' values as they come and go. It is exact, so it always equals fsum."""

    def __init__(self, values: Sequence[float], buses: Iterable[int] = ()) -> None:
        self._values = values
        self._parts: list[float] = []  # the total, then what its rounding has lost, and so on
        self.update(buses, ())

    def update(self, added: Iterable[int], removed: Iterable[int]) -> float:
        """Returns the new sum."""
        values = self._values
        terms = [*self._parts, *[values[bus] for bus in added], *[-values[bus] for bus in removed]]
        self._parts = []
        while rest := fsum(terms):
            self._parts.append(rest)
            terms.append(-rest)
        return self._parts[0] if self._parts else 0.0
