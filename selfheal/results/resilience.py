"""The resilience curve: the unserved load over time, and its depth, duration and area."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from math import fsum
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict

from selfheal.grid import Case
from selfheal.grid.priorities import RunningSum
from selfheal.results.interruptions import Interruption, by_load_point


class SupplyLevel(NamedTuple):
    """It holds until the next. Load that the normal state leaves unserved is not in it."""

    t_s: float
    unserved_kw: float  # nominal load times `grid.load_scale`
    customers_out: int | None  # None if the case has no customers


class Resilience(BaseModel):
    """The times count from the start of the first incident, and are None if never reached."""

    model_config = ConfigDict(frozen=True)

    depth_kw: float = 0  # the most that was unserved at once
    depth_customers: int | None = None
    # Until so many % of `depth_kw` are back for good.
    restored_50_s: float | None = None
    restored_90_s: float | None = None
    restored_100_s: float | None = None
    area_kwh: float = 0  # with no profile, this is the energy not supplied


def supply_curve(
    case: Case, interruptions: Sequence[Interruption], scale: float, end_s: float
) -> list[SupplyLevel]:
    """A level at 0 s, one at each change, and one at the end of the run."""
    topology, has_customers = case.topology, case.topology.has_customers
    edges: dict[float, list[int]] = defaultdict(list, {0.0: [], end_s: []})
    kw, counts = [], []
    for i, each in enumerate(by_load_point(topology, interruptions)):
        times_s, bus = [t_s for span in each.spans_s for t_s in span], topology.bus_index[each.bus]
        kw.append(topology.demand.kw[bus] * each.kw_share)
        counts.append((case.buses[bus].customers or 0) * each.customer_share)
        for t_s in times_s if each.ended else times_s[:-1]:
            edges[t_s].append(i)
    out: set[int] = set()
    levels, unserved, customers = [], RunningSum(kw), 0.0
    for t_s in sorted(edges):
        lost, restored = list[int](), list[int]()
        for i in edges[t_s]:
            is_back = i in out
            (out.remove if is_back else out.add)(i)
            (restored if is_back else lost).append(i)
            customers += counts[i] * (-1 if is_back else 1)
        level_kw = round(unserved.update(lost, restored) * scale, 9)
        levels.append(SupplyLevel(t_s, level_kw, round(customers) if has_customers else None))
    return levels


def resilience_of(curve: Sequence[SupplyLevel], start_s: float) -> Resilience:
    depth_kw = max(level.unserved_kw for level in curve)

    def restored_s(share: float) -> float | None:
        most_kw = (1 - share) * depth_kw + 1e-9
        above = [i for i, level in enumerate(curve) if level.unserved_kw > most_kw]
        if not above or above[-1] == len(curve) - 1:
            return None
        return round(curve[above[-1] + 1].t_s - start_s, 6)

    customers = (level.customers_out for level in curve if level.customers_out is not None)
    kw_s = fsum(level.unserved_kw * (after.t_s - level.t_s) for level, after in pairwise(curve))
    return Resilience(
        depth_kw=round(depth_kw, 6),
        depth_customers=max(customers, default=None),
        restored_50_s=restored_s(0.5),
        restored_90_s=restored_s(0.9),
        restored_100_s=restored_s(1),
        area_kwh=round(kw_s / 3600, 6),
    )
