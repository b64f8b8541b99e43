"""Who was without supply when: interruptions (IEEE 1366), customer minutes and energy."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import NamedTuple

from selfheal.events import types as ev
from selfheal.grid import Case, Topology
from selfheal.grid.phases import Phases

MOMENTARY_S = 300  # an interruption that lasts longer is sustained


@dataclass(slots=True)
class Change:
    """A change of supply that lasts: a closing that protection undoes at once is left out."""

    event: ev.SupplyChanged
    lost: set[str]
    restored: set[str]


@dataclass(slots=True)
class Interruption:
    """One bus without supply. Reclosing onto a fault splits it into spans, and does not end it."""

    bus: str
    spans_s: list[tuple[float, float]] = field(default_factory=list)
    ended: bool = False  # if not, it is counted to the end of the run
    causes: frozenset[int] = frozenset()  # the faults that it waits for, by their number
    live_phases: tuple[tuple[float, int], ...] = ()  # from each time on, where some were live
    # Where this is of one of the bus's load points: that one's phases, and its shares.
    phases: int = 0
    kw_share: float = 1
    customer_share: float = 1

    @property
    def from_s(self) -> float:
        return self.spans_s[0][0]

    @property
    def to_s(self) -> float:
        return self.spans_s[-1][1]

    @property
    def sustained(self) -> bool:
        return not self.ended or round(self.to_s - self.from_s, 6) > MOMENTARY_S


def by_load_point(
    topology: Topology, interruptions: Iterable[Interruption]
) -> Iterator[Interruption]:
    """Those of a bus that kept some phases, as one for each set of phases that its loads need."""
    for each in interruptions:
        if not each.live_phases:
            yield each
            continue
        for point in topology.derived(Phases).points_at(topology.bus_index[each.bus]):
            for spans_s in _spans_without(each, point.phases):
                ended = each.ended or spans_s[-1][1] < each.to_s
                yield Interruption(each.bus, spans_s, ended, each.causes, (), *point)


def _spans_without(whole: Interruption, needs: int) -> Iterator[list[tuple[float, float]]]:
    """The spans of each stretch of an interruption in which one of these phases is dead."""
    spans_s: list[tuple[float, float]] = []
    times_s = [t_s for t_s, _ in whole.live_phases]
    for from_s, to_s in whole.spans_s:
        cuts_s = [from_s, *(t_s for t_s in times_s if from_s < t_s < to_s), to_s]
        for start_s, end_s in pairwise(cuts_s):
            latest = bisect_right(times_s, start_s) - 1
            live = whole.live_phases[latest][1] if latest >= 0 and times_s[latest] >= from_s else 0
            if live and not needs & ~live:
                if spans_s:
                    yield spans_s
                spans_s = []
            elif spans_s and spans_s[-1][1] == start_s > from_s:
                spans_s[-1] = spans_s[-1][0], end_s
            else:
                spans_s.append((start_s, end_s))
    if spans_s:
        yield spans_s


def lasting_changes(events: Sequence[ev.Event]) -> list[Change]:
    changes: list[Change] = []
    trips: list[ev.Trip] = []
    for event in events:
        if type(event) is ev.Trip:
            trips = [*(trip for trip in trips if trip.t_s == event.t_s), event]
        elif type(event) is ev.SupplyChanged:
            change = Change(event, set(event.lost), set(event.restored))
            energised_s = {trip.since_s for trip in trips if trip.t_s == event.t_s}
            for earlier in reversed(changes):
                if earlier.event.t_s < min(energised_s, default=event.t_s):
                    break
                if earlier.event.t_s in energised_s:
                    fleeting = earlier.restored & change.lost
                    earlier.restored -= fleeting
                    change.lost -= fleeting
            changes.append(change)
    return changes


class LoadCurve:
    """The factor on nominal load over time, to integrate over outages."""

    def __init__(self, events: Sequence[ev.Event], load_scale: float) -> None:
        levels = [(0.0, 1.0), *((e.t_s, e.load) for e in events if type(e) is ev.LoadChanged)]
        self._times_s = [t_s for t_s, _ in levels]
        self._factors = [factor * load_scale for _, factor in levels]
        areas = (
            f * (b - a) for f, (a, b) in zip(self._factors, pairwise(self._times_s), strict=False)
        )
        self._before = list(accumulate(areas, initial=0.0))

    def hours(self, from_s: float, to_s: float) -> float:
        """Hours at nominal load."""
        return (self._integral(to_s) - self._integral(from_s)) / 3600

    def _integral(self, t_s: float) -> float:
        i = bisect_right(self._times_s, t_s) - 1
        return self._before[i] + self._factors[i] * (t_s - self._times_s[i])


@dataclass(slots=True)
class BusAccount:
    """Where only some phases were out, the counts and times are means over its customers."""

    bus: str
    sustained: int | float = 0
    momentary: int | float = 0
    dark_s: float = 0
    sustained_s: float = 0  # the length of its sustained interruptions
    energy_not_supplied_kwh: float = 0
    customer_minutes: float | None = None
    momentary_events: int | float = 0  # as `momentary`, but a reclosing sequence counts once
    interrupted_share: int | float = 1  # of its customers, that were out at all

    def __reduce__(self) -> tuple[type["BusAccount"], tuple[object, ...]]:
        """As a plain row: a campaign's workers send one for each bus of each run."""
        return BusAccount, _as_row(self)


_as_row = attrgetter(*(each.name for each in fields(BusAccount)))


class Totals(NamedTuple):
    """The figures about customers are None if the case has none."""

    energy_not_supplied_kwh: float
    customer_minutes: float | None
    customers_sustained: int | None
    customers_momentary: int | None


class Accounts:
    def __init__(self, case: Case, load: LoadCurve) -> None:
        self.case, self._load = case, load
        self._has_customers = case.topology.has_customers

    def by_bus(self, interruptions: Iterable[Interruption]) -> list[BusAccount]:
        """The buses that were interrupted, in the case's order."""
        topology = self.case.topology
        accounts: dict[int, BusAccount] = {}
        hours: dict[tuple[float, float], float] = {}  # most buses share their spans
        points: dict[int, dict[int, float]] = {}  # the shares that were out, by their phases
        for each in by_load_point(topology, interruptions):
            bus, share = topology.bus_index[each.bus], each.customer_share
            if each.phases and bus not in accounts:
                points[bus] = {}
            account = accounts.get(bus) or accounts.setdefault(bus, BusAccount(each.bus))
            if bus in points:
                points[bus][each.phases] = share
                account.interrupted_share = min(round(sum(points[bus].values()), 12), 1)
            if each.sustained:
                account.sustained += share
                account.sustained_s += (each.to_s - each.from_s) * share
            else:
                account.momentary += len(each.spans_s) * share
                account.momentary_events += share
            kw = topology.demand.kw[bus] * each.kw_share
            for span in each.spans_s:
                if span not in hours:
                    hours[span] = self._load.hours(*span)
                account.dark_s += (span[1] - span[0]) * share
                account.energy_not_supplied_kwh += kw * hours[span]
        if self._has_customers:
            for bus, account in accounts.items():
                customers = self.case.buses[bus].customers or 0
                account.customer_minutes = customers * account.dark_s / 60
        return [accounts[bus] for bus in sorted(accounts)]

    def customers_at(self, accounts: Sequence[BusAccount]) -> int | None:
        buses, index = self.case.buses, self.case.topology.bus_index
        counts = ((buses[index[a.bus]].customers or 0) * a.interrupted_share for a in accounts)
        return round(sum(counts)) if self._has_customers else None

    def totals(self, accounts: Sequence[BusAccount]) -> Totals:
        energy_kwh = round(sum(account.energy_not_supplied_kwh for account in accounts), 6)
        if not self._has_customers:
            return Totals(energy_kwh, None, None, None)
        buses, index = self.case.buses, self.case.topology.bus_index
        counted = [(buses[index[account.bus]].customers or 0, account) for account in accounts]
        return Totals(
            energy_kwh,
            round(sum(account.customer_minutes or 0 for account in accounts), 6),
            round(sum(customers * account.sustained for customers, account in counted)),
            round(sum(customers * account.momentary for customers, account in counted)),
        )
