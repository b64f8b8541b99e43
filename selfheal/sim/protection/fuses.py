"""Which poles of a fuse blow, where a case is three-phase."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from selfheal.grid.phases import letters_of
from selfheal.relaying.curves import Characteristic

TOGETHER = 1.25  # a pole that would melt within so many times the first's time does, as that arcs
FAULTED_SHARE = 0.7  # with no curve: of the largest rise in current, that blows a pole


class BlownPoles(NamedTuple):
    open_phases: str | None  # all that are open now; None if that is every one
    next_s: float = inf  # the whole operating time of the next pole, at the same currents


def blown_poles(
    curve: Characteristic | None,
    poles: int,
    intact: int,
    load_a: Sequence[float],
    fault_a: Sequence[float],
) -> BlownPoles:
    """`poles` and `intact` are masks, and the currents are by phase. With no fault it is load."""
    left = [k for k in range(3) if (poles & intact) >> k & 1]
    next_s = inf
    if curve:
        times_s = {k: curve.operating_s((fault_a or load_a)[k]) for k in left}
        blown = [k for k in left if times_s[k] <= TOGETHER * min(times_s.values())]
        next_s = min((times_s[k] for k in left if k not in blown), default=inf)
    elif fault_a:
        rises_a = {k: max(fault_a[k] - load_a[k], 0) for k in left}
        blown = [k for k in left if rises_a[k] >= FAULTED_SHARE * max(rises_a.values())]
    else:
        blown = [max(left, key=load_a.__getitem__)]
    if len(blown) == len(left):
        return BlownPoles(None)
    return BlownPoles(letters_of(poles & ~intact | sum(1 << k for k in blown)), next_s)
