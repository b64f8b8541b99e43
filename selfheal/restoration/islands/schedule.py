"""The schedule of one unit's island: its extent over time, judged by exact power flows."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import fsum, inf
from typing import NamedTuple, TypeAlias

from selfheal.grid.units import Unit, energised
from selfheal.powerflow.islands.sharing import Balance, run_down
from selfheal.powerflow.results import Conditions
from selfheal.restoration.islands.blocks import Blocks, BlockTree
from selfheal.restoration.islands.extents import LOAD_MARGIN, Extent, Extents, drain_kw
from selfheal.restoration.islands.rationing import OFF, Option, Rationing, Shares
from selfheal.restoration.stop import raise_if_stopped


class Preferences(NamedTuple):
    """Among schedules that serve about the same: the share by which each thing counts."""

    time: float  # from the start of the horizon to its end
    move: float
    priority: float  # for each level, as the weights often make two loads count just the same


EXACT, STEADY = Preferences(1e-6, 1e-8, 2e-5), Preferences(0.02, 1e-4, 5e-3)
NEGLIGIBLE_SHORTFALL = 1e-3  # of the energy served
LEVELS = 9  # of priority, that are told apart so
MOST_FLOWS = 4000  # with no more options than this, a thorough scheduler solves them all

Method: TypeAlias = Callable[[Rationing], Shares]


class TimeSlot(NamedTuple):
    from_s: float
    to_s: float
    extent: Extent | None  # None: the unit is off
    shared: Balance | None
    stored_kwh: float  # in the stores that it counts on, at the end
    load_scale: float

    @property
    def blocks(self) -> Blocks:
        return self.extent.blocks if self.extent else frozenset()

    @property
    def load_hours(self) -> float:
        return (self.to_s - self.from_s) / 3600 * self.load_scale


@dataclass(frozen=True)
class Schedule:
    scheduler: "Scheduler"
    slots: tuple[TimeSlot, ...]

    @property
    def unit(self) -> Unit:
        return self.scheduler.extents.unit

    @cached_property
    def extents(self) -> list[Extent]:
        return list(dict.fromkeys(slot.extent for slot in self.slots if slot.extent))

    @cached_property
    def served_pct_h(self) -> float:
        """Weighted load in %, times hours at nominal load."""
        return fsum(s.extent.weighted_pct * s.load_hours for s in self.slots if s.extent)

    @cached_property
    def worth_pct_h(self) -> float:
        """The same, but for the preference for higher priorities."""
        worth_pct = self.scheduler.worth_pct
        return fsum(worth_pct[n] * slot.load_hours for slot in self.slots for n in slot.blocks)

    @property
    def served_kwh(self) -> float:
        return fsum(slot.extent.kw * slot.load_hours for slot in self.slots if slot.extent)

    @cached_property
    def moves(self) -> frozenset[str]:
        return frozenset().union(*(extent.moves for extent in self.extents))

    @property
    def footprint(self) -> Blocks:
        return frozenset().union(*(extent.blocks for extent in self.extents))

    def until(self, t_s: float) -> tuple[float, float]:
        """The weighted energy that it has served by then, and the share of its stores left."""
        served_pct_h, full_kwh = 0.0, self.scheduler.stored_kwh
        left_kwh = full_kwh
        for slot in (each for each in self.slots if each.from_s < min(t_s, each.to_s)):
            share = min((t_s - slot.from_s) / (slot.to_s - slot.from_s), 1)
            served_pct_h += (
                share * slot.load_hours * (slot.extent.weighted_pct if slot.extent else 0)
            )
            left_kwh += share * (slot.stored_kwh - left_kwh)
        return served_pct_h, min(left_kwh / full_kwh, 1) if full_kwh else 1

    def extent_at(self, t_s: float, least_until_s: float, back_s: float) -> Blocks:
        """Its blocks then, less those that are out now and would not stay on for long enough."""
        later = [slot for slot in self.slots if slot.to_s > t_s] or self.slots[-1:]
        lasting = later[0].blocks if least_until_s <= back_s else frozenset()
        lasting = lasting.intersection(*(s.blocks for s in later if s.from_s < least_until_s))
        return later[0].blocks & (self.scheduler.live | lasting)


class Scheduler:
    """An option is estimated until a schedule uses it. Then its power flow takes its place."""

    def __init__(
        self,
        tree: BlockTree,
        unit: Unit,
        territory: Blocks,
        core: Blocks,
        most: int,
        thorough: bool,
    ) -> None:
        self.tree, self.live = tree, live_blocks(tree, unit)
        self.problem = problem = tree.problem.once_started(unit)
        margin = LOAD_MARGIN if thorough or self.live else 1
        self.extents = Extents(tree, unit, territory, core, most, margin)
        if self.live and core <= self.live:
            self.extents.include(self.live)
        stores = [u for n in core for u in tree.blocks[n].units if u.name in problem.stored_kwh]
        self.stored_kwh = fsum(problem.stored_kwh[each.name] for each in stores)
        self._fuel_kwh = fsum(problem.stored_kwh[u.name] for u in stores if not u.is_battery)
        self._batteries_kwh = fsum(each.capacity_kwh for each in stores if each.is_battery)
        self.has_store = bool(stores)
        self._solved: dict[tuple[int, Conditions], Balance | None] = {}
        self._drain_kw: dict[Conditions, dict[int, float]] = {}  # of those that may hold
        levels = dict.fromkeys(period.conditions for period in problem.periods)
        self._solves_all = thorough and len(levels) * len(self.extents.found) <= MOST_FLOWS
        for conditions in levels:
            self._drain_kw[conditions] = dict(self._estimates(conditions))
            for number in list(self._drain_kw[conditions]) if self._solves_all else ():
                self._solve(number, conditions)

    @property
    def is_exact(self) -> bool:
        """Whether the best over its options is the best that there is."""
        units = {unit for extent in self.extents.found for unit in extent.group.units}
        stores = [unit for unit in units if unit.has_store]
        return (
            self._solves_all and self.extents.is_exhaustive and set(stores) <= {self.extents.unit}
        )

    def best(self, method: Method, among: Collection[int] | None = None) -> Schedule:
        """With some of the extents, or with any."""
        capacities_kwh = [self._batteries_kwh + self._fuel_kwh] * len(self.problem.periods)
        schedule = self._schedule(method, among, self.stored_kwh, capacities_kwh)
        kept_kwh, less_fuel_kwh = self._to_keep_kwh(schedule), self._capacities_kwh(schedule)
        stored_kwh = max(self.stored_kwh - kept_kwh, 0)
        if kept_kwh > 0 or less_fuel_kwh:
            capacities_kwh = less_fuel_kwh or capacities_kwh
            schedule = self._schedule(method, among, stored_kwh, capacities_kwh)
        # What a store cannot give in time is taken off, and sooner or later that is all of it.
        unusable_kwh, tries = 0.0, 0
        while unusable_kwh < max(capacities_kwh) and (kwh := self._short_kwh(schedule, stored_kwh)):
            unusable_kwh, tries = unusable_kwh + kwh * 2 ** max(tries - 2, 0), tries + 1
            left_kwh = [max(each - unusable_kwh, 0) for each in (stored_kwh, *capacities_kwh)]
            schedule = self._schedule(method, among, left_kwh[0], left_kwh[1:])
        return schedule

    def _short_kwh(self, schedule: Schedule, pool_kwh: float) -> float:
        """What it would lack, were each store followed by itself. 0 if that is negligible."""
        stored = self.problem.stored_kwh
        stores = {u.name for each in schedule.extents for u in each.group.units if u.name in stored}
        if len(stores) < 2:
            return 0
        share = pool_kwh / self.stored_kwh if self.stored_kwh else 1
        stored_kwh, holder = {name: stored[name] * share for name in stores}, self.extents.unit
        short_kwh = fsum(
            run_down(s.extent.group.units, holder, s.shared, (s.to_s - s.from_s) / 3600, stored_kwh)
            for s in schedule.slots
            if s.extent and s.shared
        )
        return short_kwh if short_kwh > NEGLIGIBLE_SHORTFALL * schedule.served_kwh else 0

    def _capacities_kwh(self, schedule: Schedule) -> list[float]:
        """Burnt fuel leaves no room for a surplus. Empty if the schedule does not count on that."""
        left, by_end_s, is_beyond = 1.0, {}, False
        for slot in schedule.slots if self._fuel_kwh and self._batteries_kwh else ():
            left = min(left, slot.stored_kwh / self.stored_kwh)
            by_end_s[slot.to_s] = self._batteries_kwh + left * self._fuel_kwh
            is_beyond |= slot.stored_kwh > by_end_s[slot.to_s] + 1e-6
        return [by_end_s[period.to_s] for period in self.problem.periods] if is_beyond else []

    def _schedule(
        self,
        method: Method,
        among: Collection[int] | None,
        stored_kwh: float,
        capacities_kwh: list[float],
    ) -> Schedule:
        while True:
            raise_if_stopped()
            options = [self._options(t, among) for t in range(len(self.problem.periods))]
            shares = method(Rationing(options, stored_kwh, capacities_kwh))
            used = {
                (number, period.conditions): None
                for period, own in zip(self.problem.periods, shares, strict=True)
                for number in own
                if number != OFF
            }
            if not (estimated := [each for each in used if each not in self._solved]):
                return Schedule(self, tuple(self._slots(shares, stored_kwh, capacities_kwh)))
            for number, conditions in estimated:
                self._solve(number, conditions)

    def _estimates(self, conditions: Conditions) -> Iterator[tuple[int, float]]:
        is_first = conditions == self.problem.periods[0].conditions
        cold_kw, built = self._cold_kw, self.live
        if not is_first:  # what can be picked up now may be on already by then
            first = self._drain_kw[self.problem.periods[0].conditions]
            cold_kw = self._later_cold_kw
            built = built.union(*(self.extents.found[number].blocks for number in first))
        for number, extent in enumerate(self.extents.found):
            is_live = bool(self.live) and extent.blocks <= self.live
            kw = extent.estimated_drain_kw(
                conditions, LOAD_MARGIN if self._solves_all or is_live else 1
            )
            if kw is not None and self.extents.can_be_built(extent, conditions, cold_kw, built):
                yield number, kw

    def _solve(self, number: int, conditions: Conditions) -> None:
        extent = self.extents.found[number]
        shared = self._solved[number, conditions] = extent.balance(conditions)
        if shared is None:
            del self._drain_kw[conditions][number]
        else:
            self._drain_kw[conditions][number] = drain_kw(extent, shared)

    def _options(self, t: int, among: Collection[int] | None) -> list[Option]:
        periods = self.problem.periods
        period, span_s = periods[t], periods[-1].to_s - periods[0].from_s
        lateness = ((period.from_s + period.to_s) / 2 - periods[0].from_s) / span_s
        lateness *= self._preferences.time
        load_hours, hours = period.hours * period.conditions.load_scale, period.hours
        return [
            Option(n, (self._value[n] - lateness * self._urgency[n]) * load_hours, kw * hours)
            for n, kw in self._drain_kw[period.conditions].items()
            if among is None or n in among
        ]

    @property
    def _preferences(self) -> Preferences:
        return STEADY if self.problem.is_steady else EXACT

    @cached_property
    def _priority(self) -> dict[int, float]:
        """By block: that of its most important load."""
        blocks, buses = self.tree.blocks, self.tree.topology.case.buses
        return {
            n: min((buses[b].priority for b in blocks[n].buses if buses[b].p_kw > 0), default=inf)
            for n in frozenset().union(*(each.blocks for each in self.extents.found))
        }

    @cached_property
    def worth_pct(self) -> dict[int, float]:
        """By block: its weighted load, and a little less for a lower priority."""
        blocks, per_level = self.tree.blocks, self._preferences.priority
        levels = {n: min(priority, LEVELS) for n, priority in self._priority.items()}
        return {n: blocks[n].weighted_pct * (1 - per_level * level) for n, level in levels.items()}

    @cached_property
    def _early(self) -> Blocks:
        """What has supply, has the highest priority, or could not be picked up cold.

        The rest gets what is left at the end, when it is known that the repair is not late.
        """
        highest, step_kw = min(self._priority.values(), default=inf), self.extents.unit.step_kw
        peak = max(period.conditions.load_scale for period in self.problem.periods)
        return self.live.union(
            n
            for n, priority in self._priority.items()
            if priority == highest or self._later_cold_kw[n] * peak > step_kw
        )

    @cached_property
    def _value(self) -> list[float]:
        """By extent, at the start. Even at the end, early load is worth no less than the rest."""
        time, move, _ = self._preferences
        own = {n: pct * (1 + 2 * time * (n in self._early)) for n, pct in self.worth_pct.items()}
        found = self.extents.found
        return [fsum(map(own.__getitem__, e.blocks)) * (1 - move * e.move_count) for e in found]

    @cached_property
    def _urgency(self) -> list[float]:
        """By extent: its load that is better served early, less that which is better late."""
        signed = {n: pct if n in self._early else -pct for n, pct in self.worth_pct.items()}
        return [fsum(map(signed.__getitem__, each.blocks)) for each in self.extents.found]

    @cached_property
    def _cold_kw(self) -> list[float]:
        kw, factors = self.tree.topology.demand.kw, self.problem.cold_load
        return [fsum(kw[b] * factors.get(b, 1) for b in each.buses) for each in self.tree.blocks]

    @cached_property
    def _later_cold_kw(self) -> list[float]:
        return [block.kw * self.problem.later_cold_load for block in self.tree.blocks]

    def _to_keep_kwh(self, schedule: Schedule) -> float:
        """For the cold load of each block's first pick-up, and for a later start."""
        problem, blocks, seen, kwh = self.problem, self.tree.blocks, set[int](), 0.0
        if not self.has_store:
            return 0
        for i, slot in enumerate(schedule.slots):
            for n in slot.extent.blocks - seen if slot.extent else ():
                cold_kw = self._cold_kw if i == 0 else self._later_cold_kw
                kwh += (cold_kw[n] - blocks[n].kw) * slot.load_scale * problem.cold_load_h
                seen.add(n)
        slots = zip(schedule.slots, schedule.slots[1:], strict=False)
        restarts = (b.extent.kw * b.load_scale for a, b in slots if b.extent and not a.extent)
        kwh += max(restarts, default=0) * problem.later_cold_load * problem.restart_h
        return kwh / self.extents.unit.efficiency

    def _slots(
        self, shares: Shares, stored_kwh: float, capacities_kwh: list[float]
    ) -> Iterator[TimeSlot]:
        for period, own, full_kwh in zip(self.problem.periods, shares, capacities_kwh, strict=True):
            drains = self._drain_kw[period.conditions] | {OFF: 0}
            kwh = {n: share * drains[n] * period.hours for n, share in own.items()}
            order = sorted(own, key=lambda n: 0 if n == OFF else -self._urgency[n])
            if not -1e-6 <= stored_kwh - kwh[order[0]] <= full_kwh + 1e-6:
                order.reverse()  # it must charge before it gives, or give before it has room
            from_s = period.from_s
            for n in order:
                to_s = from_s + own[n] * (period.to_s - period.from_s)
                to_s = period.to_s if n == order[-1] else to_s
                stored_kwh = min(max(stored_kwh - kwh[n], 0), full_kwh)
                extent = None if n == OFF else self.extents.found[n]
                shared = self._solved.get((n, period.conditions))
                yield TimeSlot(
                    from_s, to_s, extent, shared, stored_kwh, period.conditions.load_scale
                )
                from_s = to_s


def live_blocks(tree: BlockTree, unit: Unit) -> Blocks:
    """Those of the island that a unit holds now."""
    problem = tree.problem
    if unit.name not in problem.forming:
        return frozenset()
    source = energised(tree.topology, problem.state, problem.forming).source
    own = (n for n, block in enumerate(tree.blocks) if source[block.buses[0]] == unit.bus)
    return frozenset(own)
