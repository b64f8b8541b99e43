"""Which area holds which feeders, and when areas become one."""

from collections.abc import Iterable, Iterator
from itertools import count

from selfheal.control.belief import Belief
from selfheal.control.flisr.area import Area
from selfheal.grid.feeder_groups import Groups, NormalFeeders
from selfheal.grid.feeder_map import FeederMap
from selfheal.restoration.switching_sequence import Step

SMALL_GRID_BUSES = 400  # up to this, a plan may use any feeder
MOST_FEEDERS = 8  # on a larger grid, areas join by choice only up to this size
TIES_AWAY = 2  # and a plan uses feeders only so far from its own


class Areas:
    """On a large grid they are bounded, or a storm would make it one area, working step by step."""

    def __init__(self, belief: Belief) -> None:
        self._belief, topology = belief, belief.topology
        self._feeders, self._map = topology.derived(NormalFeeders), topology.derived(FeederMap)
        self._is_large = (
            len(topology.hops) > SMALL_GRID_BUSES and self._feeders.count > MOST_FEEDERS
        )
        self._numbers = count()
        self._ranks: dict[Area, int] = {}  # in the order of their beginning
        self._holders: dict[int, Area] = {}  # by feeder
        self._contested: list[Groups] = []  # feeders that must become one area
        self._joined: list[Area] = []  # those that must plan afresh, having grown

    def __iter__(self) -> Iterator[Area]:
        return iter(self._ranks)

    @property
    def has_contested(self) -> bool:
        return bool(self._contested)

    def rank(self, area: Area) -> int:
        return self._ranks[area]

    def still_there(self, areas: Iterable[Area]) -> list[Area]:
        return [area for area in areas if area in self._ranks]

    def holding(self, feeders: Groups) -> list[Area]:
        return sorted({*filter(None, map(self._holders.get, feeders))}, key=self.rank)

    def area_for(self, feeders: Groups, tripped_s: float | None = None) -> Area:
        """The one that holds these feeders. If several do, the first takes the others over."""
        holding = self.holding(feeders) or self._tripped_together(feeders, tripped_s)
        if not holding:
            holding = [Area(self._belief, self)]
            self._ranks[holding[0]] = next(self._numbers)
        area, *others = holding
        for other in others:
            area.take_over(other)
            del self._ranks[other]
            self._joined.append(area)
        self._give(area, feeders)
        return area

    def join_contested(self) -> None:
        contested, self._contested = self._contested, []
        self._joined += [self.area_for(feeders) for feeders in contested]

    def take_joined(self) -> list[Area]:
        joined, self._joined = self._joined, []
        return self.still_there(joined)

    def finish(self, area: Area) -> list[Area]:
        """Frees an area's feeders, and returns the areas that could not use them until now."""
        del self._ranks[area]
        for feeder in area.feeders:
            del self._holders[feeder]
        neighbours = self.holding(self._map.tied_to(area.feeders))
        return [other for other in neighbours if other.wanted & area.feeders]

    def confine(self, area: Area) -> None:
        if not self._is_large:
            return
        reach, size, joining = area.feeders, len(area.feeders), {area}
        for _ in range(TIES_AWAY):
            for feeder in sorted(self._map.tied_to(reach)):
                other = self._holders.get(feeder)
                if other and other not in joining and size + len(other.feeders) <= MOST_FEEDERS:
                    joining.add(other)
                    size += len(other.feeders)
                if other is None or other in joining:
                    reach |= {feeder}
        area.wanted = self._map.tied_to(area.feeders) - reach
        area.belief.reach(reach)

    def claim(self, area: Area, step: Step) -> bool:
        """Gives an area the feeders that a step needs, unless it must first join another."""
        feeders = area.feeders.union(*map(self._feeders.of_switch, area.switches_for(step)))
        if self.holding(feeders) == [area]:
            self._give(area, feeders)
            sharing = self._map.sharing(feeders)
            others = [other for other in self.holding(sharing) if other is not area]
            if sharing == feeders or area.is_safe_beside(step, others):
                return True
            feeders = sharing
        self._contested.append(feeders)
        return False

    def _tripped_together(self, feeders: Groups, tripped_s: float | None) -> list[Area]:
        near: Iterable[Area] = self
        if self._is_large:
            tied = self.holding(self._map.tied_to(feeders))
            near = (area for area in tied if len(area.feeders | feeders) <= MOST_FEEDERS)
        return [area for area in near if area.tripped_s == tripped_s][:1]

    def _give(self, area: Area, feeders: Groups) -> None:
        area.extend(feeders)
        self._holders |= dict.fromkeys(area.feeders, area)
