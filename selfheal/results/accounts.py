"""Energy not supplied, customer minutes and interruptions: by bus, and within a span of time."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import inf
from typing import NamedTuple

from selfheal.grid import Case
from selfheal.results.outages import Interruption, LoadCurve


@dataclass(slots=True)
class BusAccount:
    bus: str
    sustained: int = 0
    momentary: int = 0
    dark_s: float = 0
    sustained_s: float = 0  # the length of its sustained interruptions
    energy_not_supplied_kwh: float = 0
    customer_minutes: float | None = None


class Totals(NamedTuple):
    """The figures about customers are None if the case has none."""

    energy_not_supplied_kwh: float
    customer_minutes: float | None
    customers_sustained: int | None
    customers_momentary: int | None


class Accounts:
    def __init__(self, case: Case, interruptions: Sequence[Interruption], load: LoadCurve) -> None:
        self._case, self._interruptions, self._load = case, interruptions, load
        self._begins_s = [each.from_s for each in interruptions]
        self._all_over_s = list(accumulate((each.to_s for each in interruptions), max))
        self._has_customers = any(bus.customers is not None for bus in case.buses)

    def by_bus(self, from_s: float = 0, to_s: float = inf) -> list[BusAccount]:
        """The buses that were interrupted. An interruption is counted where it begins."""
        topology = self._case.topology
        accounts: dict[int, BusAccount] = {}
        hours: dict[tuple[float, float], float] = {}  # most buses share their spans
        first, last = bisect_left(self._all_over_s, from_s), bisect_left(self._begins_s, to_s)
        for each in self._interruptions[first:last]:
            if each.to_s < from_s:
                continue
            bus = topology.bus_index[each.bus]
            account = accounts.setdefault(bus, BusAccount(each.bus))
            if each.from_s >= from_s and each.sustained:
                account.sustained += 1
                account.sustained_s += each.to_s - each.from_s
            elif each.from_s >= from_s:
                account.momentary += len(each.spans_s)
            for begins_s, ends_s in each.spans_s:
                span = max(begins_s, from_s), min(ends_s, to_s)
                if span[0] < span[1]:
                    if span not in hours:
                        hours[span] = self._load.hours(*span)
                    account.dark_s += span[1] - span[0]
                    account.energy_not_supplied_kwh += topology.demand.kw[bus] * hours[span]
        if self._has_customers:
            for bus, account in accounts.items():
                account.customer_minutes = (
                    (self._case.buses[bus].customers or 0) * account.dark_s / 60
                )
        return [accounts[bus] for bus in sorted(accounts)]

    def totals(self, accounts: Sequence[BusAccount]) -> Totals:
        energy_kwh = round(sum(account.energy_not_supplied_kwh for account in accounts), 6)
        if not self._has_customers:
            return Totals(energy_kwh, None, None, None)
        buses, index = self._case.buses, self._case.topology.bus_index
        counted = [(buses[index[account.bus]].customers or 0, account) for account in accounts]
        return Totals(
            energy_kwh,
            round(sum(account.customer_minutes or 0 for account in accounts), 6),
            sum(customers * account.sustained for customers, account in counted),
            sum(customers * account.momentary for customers, account in counted),
        )
