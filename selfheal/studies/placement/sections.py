"""The normal state as a tree of sections between the switches that matter, and its ties."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from math import inf
from typing import NamedTuple

from selfheal.control.flisr.planning_state import limits_at
from selfheal.grid import NONE, Device, Element, Topology
from selfheal.grid.units import Units
from selfheal.powerflow.model import NetworkModel
from selfheal.scenario import Settings
from selfheal.scenario.profiles import steps_between


@dataclass
class TreeSection:
    switch: str  # that feeds it
    parent: int  # NONE at a source
    end: int = 0  # it feeds the sections from its own number up to this one, exclusive
    buses: list[int] = field(default_factory=list)
    load_kw: float = 0


class Tie(NamedTuple):
    """One way through a tie: section `outer` feeds section `inner` once the `switches` close."""

    inner: int
    outer: int
    switches: frozenset[str]


class SectionTree:
    """Sections are numbered depth first, so all that one feeds is a range.

    They are parted by the switches that are or may become remote, and by the fuses above those.
    """

    def __init__(self, topology: Topology, candidates: frozenset[str], settings: Settings) -> None:
        self.topology, self._settings = topology, settings
        self.remote = frozenset(s.name for s in topology.switches.values() if s.kind == "remote")
        self.sections: list[TreeSection] = []
        self.section_of: dict[Element, int] = {}
        self._grow(self._parting(candidates))
        self.ties = [tie for tie in self._ties() if tie.switches <= self.remote | candidates]
        self.capacity_kw = cache(self._capacity_kw)
        self.island_kw = self._island_kw() if settings.controller.islands else {}

    def feeds(self, upper: int, lower: int) -> bool:
        return upper <= lower < self.sections[upper].end

    def to_source(self, section: int) -> Iterator[int]:
        while section != NONE:
            yield section
            section = self.sections[section].parent

    def feeder_of(self, section: int) -> int:
        """The section behind the nearest breaker on its way to the source."""
        devices = ((s, self.device(s)) for s in self.to_source(section))
        return next(each for each, device in devices if device and device.kind == "breaker")

    def device(self, section: int) -> Device | None:
        """Of the switch that feeds it."""
        return self.topology.switches[self.sections[section].switch].device

    def _parting(self, candidates: frozenset[str]) -> frozenset[str]:
        topology = self.topology
        supply, switches = topology.supply(topology.normal), topology.switches
        ends = {bus for name in candidates for bus in switches[name].ends}
        above = {name for bus in ends for name in supply.switches_to_source(Element("bus", bus))}
        return self.remote.union(candidates, (s for s in above if switches[s].kind == "fuse"))

    def _grow(self, parting: frozenset[str]) -> None:
        topology, buses = self.topology, self.topology.case.buses
        waiting = [
            (name, Element("bus", buses[bus].name), NONE)
            for bus, name in topology.source_switch.items()
        ]
        while waiting:
            switch, first, parent = waiting.pop()
            if first in self.section_of:  # by a parallel branch
                continue
            number, section, elements = len(self.sections), TreeSection(switch, parent), [first]
            self.sections.append(section)
            self.section_of[first] = number
            for element in elements:
                for name, other in topology.neighbours(element):
                    if other is None or other in self.section_of or name in topology.normal:
                        continue
                    if name in parting:
                        waiting.append((name, other, number))
                    else:
                        self.section_of[other] = number
                        elements.append(other)
            section.buses = [topology.bus_index[e.name] for e in elements if e.kind == "bus"]
            section.load_kw = sum(buses[bus].p_kw for bus in section.buses)
            for upper in self.to_source(number):
                self.sections[upper].end = number + 1

    def _ties(self) -> Iterator[Tie]:
        """Each passes one open switch, or several with nothing live between them."""
        topology = self.topology
        for start, inner in self.section_of.items():
            reached, seen = [(start, frozenset[str]())], {start}
            for element, passed in reached:
                for name, other in topology.neighbours(element):
                    opened = passed | {name} if name in topology.normal else passed
                    if other is None or other in seen or not opened:
                        continue
                    seen.add(other)
                    if other not in self.section_of:
                        reached.append((other, opened))
                    elif self.section_of[other] != inner:
                        yield Tie(inner, self.section_of[other], opened)

    def _island_kw(self) -> dict[int, float]:
        """By section, the load that its grid-forming units carry until a crew could be there."""
        hours, found = max(self._settings.switching.manual_s, 1) / 3600, dict[int, float]()
        for unit in self.topology.derived(Units).grid_forming:
            if (own := self.section_of.get(Element("bus", unit.row.bus))) is not None:
                kw = min(unit.p_max_kw, unit.initial_kwh * unit.efficiency / hours)
                found[own] = found.get(own, 0) + kw / (self._settings.grid.load_scale or 1)
        return found

    def _capacity_kw(self, tie: Tie) -> float:
        """The most load that the tie takes over within the limits, by AC power flows.

        Sections join from the tie towards their own source, each with all that it feeds. The
        number that still holds is found by bisection.
        """
        order: list[int] = []
        for upper in self.to_source(tie.inner):
            if self.feeds(upper, tie.outer) or self.sections[upper].parent == NONE:
                break
            order += sorted(set(range(upper, self.sections[upper].end)).difference(order))
        counts = range(1, len(order) + 1)
        held = bisect_left(counts, True, key=lambda count: not self._holds(tie, order[:count]))
        if held == len(order):
            return inf
        return sum(self.sections[each].load_kw for each in order[:held]) if held else -inf

    def _holds(self, tie: Tie, moved: list[int]) -> bool:
        """Under the heaviest load ahead, with the DER of those sections tripped and also back."""
        topology, settings, inside = self.topology, self._settings, set(moved)
        around = (
            each.switch
            for number, each in enumerate(self.sections)
            if (number in inside) != (each.parent in inside)
        )
        state = topology.normal.union(around) - tie.switches
        ahead = steps_between(settings.profile, 0, settings.controller.horizon_s)
        normal = settings.grid.conditions(
            max(step.load for step in ahead), min(step.generation for step in ahead)
        )
        model = NetworkModel.of(topology)
        limits = limits_at(model, settings.grid, normal, settings.protection.load_trips)
        tripped = frozenset(
            bus
            for bus in topology.generator_buses
            if self.section_of.get(Element("bus", bus)) in inside
        )
        conditions = {normal, replace(normal, offline=tripped)}
        return all(model.within_limits(state, each, limits) for each in conditions)
