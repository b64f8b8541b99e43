"""What one area knows: its own feeders as reported, and the rest as normal."""

from dataclasses import replace
from functools import cached_property
from typing import TypeVar

from selfheal.control.belief import Belief, SwitchSnapshot
from selfheal.grid import Element, State, Supply, Topology
from selfheal.grid.feeder_groups import Groups, NormalFeeders
from selfheal.grid.feeder_map import FeederMap

T = TypeVar("T", Element, str)

_OF_AN_OBSERVATION = ("state", "faults", "offline", "ramping", "snapshot")


class AreaBelief:
    """On a large grid its `topology` is an extract, so that planning costs the same on any grid."""

    def __init__(self, whole: Belief) -> None:
        self.whole, self.settings = whole, whole.settings
        self.topology: Topology = whole.topology
        self.out_of_reach: frozenset[str] = frozenset()  # ties to feeders that it may not use
        self._own: frozenset[Element | str] | None = None  # None: all
        self._extracted: Groups = frozenset()

    def cover(self, feeders: Groups) -> None:
        """Makes these the area's own."""
        whole = self.whole.topology
        if whole.derived(NormalFeeders).count > 1:
            self._own = whole.derived(FeederMap).contents(feeders)
        if self._extracted and not feeders <= self._extracted:
            self.reach(feeders)
        self.refresh()

    def reach(self, feeders: Groups) -> None:
        """Confines its plans to these feeders."""
        feeder_map = self.whole.topology.derived(FeederMap)
        needed = feeder_map.sharing(feeders)
        if not needed <= self._extracted:
            is_small = 2 * feeder_map.bus_count(needed) < len(self.whole.case.buses)
            is_small &= not self.whole.case.is_three_phase  # whose feeders all bear on one another
            self.topology = feeder_map.extract(needed) if is_small else self.whole.topology
            self._extracted = needed
        ties = feeder_map.ties_out_of(feeders) | feeder_map.ties_out_of(self._extracted)
        self.out_of_reach = frozenset(filter(self.topology.switches.__contains__, ties))
        self.refresh()

    def refresh(self) -> None:
        for name in _OF_AN_OBSERVATION:
            vars(self).pop(name, None)

    @property
    def is_confined(self) -> bool:
        return bool(self._extracted)

    @property
    def now_s(self) -> float:
        return self.whole.now_s

    @cached_property
    def state(self) -> State:
        if self._own is None:
            return self.whole.state
        return (self.topology.normal - self._own) | self._within(self.whole.state)

    @property
    def supply(self) -> Supply:
        return self.topology.supply(self.state)

    @cached_property
    def faults(self) -> frozenset[Element]:
        return self._within(self.whole.faults)

    @property
    def suspected(self) -> frozenset[Element]:
        return self._within(self.whole.suspected)

    @property
    def tripped(self) -> frozenset[str]:
        return self._within(self.whole.tripped)

    @property
    def cycling(self) -> frozenset[str]:
        return self._within(self.whole.cycling)

    @property
    def stuck(self) -> frozenset[str]:
        return self._within(self.whole.stuck)

    @cached_property
    def offline(self) -> frozenset[str]:
        if not self.topology.generator_buses:
            return frozenset()
        offline = frozenset(filter(self._has_bus, self.whole.offline))
        if not self.whole.forming:
            return offline
        # The grid's plans do not count on the DER of an island, which a break would trip.
        unfed, index = self.supply.de_energised, self.topology.bus_index
        return offline.union(bus for bus in self.topology.generator_buses if index[bus] in unfed)

    @cached_property
    def ramping(self) -> dict[str, float]:
        return {bus: t_s for bus, t_s in self.whole.ramping.items() if self._has_bus(bus)}

    @cached_property
    def snapshot(self) -> SwitchSnapshot:
        now = self.whole.history.now
        return replace(now, cold_load=now.cold_load.at(self._has_bus))

    def _has_bus(self, name: str) -> bool:
        return self._own is None or Element("bus", name) in self._own

    def _within(self, items: frozenset[T]) -> frozenset[T]:
        return items if self._own is None else items & self._own
