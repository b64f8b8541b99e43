"""Which pen and symbol each item of the diagram gets, in a scene or in a heat map."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from math import ceil, floor, log10
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from selfheal.events.state import GridState
from selfheal.grid import NONE, Case, Element, Supply, Topology
from selfheal.grid.units import Units, energised
from selfheal.powerflow.model import NetworkModel
from selfheal.report import palette as p
from selfheal.report.diagram.folding import breaker_branches
from selfheal.report.diagram.geometry import DiagramGeometry, Mark, Wire, geometry_of
from selfheal.report.diagram.symbols import SYMBOLS
from selfheal.report.formatting import listed, number, shortened
from selfheal.results.islands import UnitAccount, island_buses

Item = TypeVar("Item", Wire, Mark)


class Scene(NamedTuple):
    """All that the diagram shows of one instant."""

    grid: GridState
    violations: frozenset[Element] = frozenset()  # beyond a limit of voltage or current


class DiagramStyle(NamedTuple):
    """Keys of PENS and SYMBOLS, in the order of a geometry's wires and marks."""

    pens: list[str]
    symbols: list[str]
    feeds: Sequence[int] = ()  # by bus, what its colour stands for: one of `feed_names`, or NONE
    feed_names: Sequence[str] = ()


class LegendEntry(NamedTuple):
    text: str
    pen: str | None = None
    symbol: str | None = None


MOVED_LEGEND = LegendEntry(SYMBOLS["moved"].meaning, symbol="moved")  # only a page marks that


class Drawing(NamedTuple):
    geometry: DiagramGeometry
    style: DiagramStyle
    legend: list[LegendEntry]


class SupplyColours:
    """What the colours stand for: the sources or, where there is one, the feeders from it."""

    def __init__(self, topology: Topology) -> None:
        case, sources = topology.case, list(topology.source_switch)
        heads = _feeder_heads(topology, sources[0]) if len(sources) == 1 else []
        self._by_feeder = 1 < len(heads) <= len(p.SERIES)
        self._colour = {key: i for i, key in enumerate(heads if self._by_feeder else sources)}
        how, rows = ("through", case.branches) if self._by_feeder else ("from", case.buses)
        self.names = [f"fed {how} {shortened(rows[key].name, 24)}" for key in self._colour]
        self.source_buses = sources * len(heads) if self._by_feeder else sources  # by colour

    def of(self, supply: Supply) -> NDArray[np.int64]:
        """By bus, an index into `names`: NONE if it is de-energised or above the feeders."""
        if not self._by_feeder:
            of_source = np.full(len(supply.source) + 1, NONE)  # the last is for NONE
            of_source[self.source_buses] = range(len(self.names))
            return np.take(of_source, supply.source)
        feeds = [NONE] * len(supply.source)
        for bus in supply.order[1:]:
            feed = feeds[supply.parent[bus]]
            feeds[bus] = self._colour.get(supply.parent_branch[bus], NONE) if feed == NONE else feed
        return np.array(feeds)


def _feeder_heads(topology: Topology, source: int) -> list[int]:
    """The branches from a source. If it has only one, the breakers with no breaker below them."""
    if len(topology.hops[source]) != 1:
        return [hop.branch for hop in topology.hops[source]]
    supply, breakers = topology.supply(topology.normal), breaker_branches(topology)
    fed = [bus for bus in supply.order if supply.parent_branch[bus] in breakers]
    above = {each for bus in fed for each in supply.branches_to_source(supply.parent[bus])}
    return [branch for bus in fed if (branch := supply.parent_branch[bus]) not in above]


def unit_colours(topology: Topology, accounts: Sequence[UnitAccount] = ()) -> dict[str, int]:
    """Indices into the palette. Those that the feeders leave go first to the units that started."""
    if not (accounts or topology.derived(Units).grid_forming):
        return {}
    names = [each.unit for each in sorted(accounts, key=lambda each: not each.starts)]
    names += (unit.name for unit in topology.derived(Units).grid_forming)
    taken = enumerate(dict.fromkeys(names), start=len(topology.derived(SupplyColours).names))
    return {name: i % len(p.SERIES) for i, name in taken}


class Styler:
    """Styles one scene after another, at the cost of what changes. Marks may be added meanwhile."""

    def __init__(self, geometry: DiagramGeometry, units: Mapping[str, int] | None = None) -> None:
        """`units` are their colours."""
        self._geometry, self._topology = geometry, geometry.case.topology
        self._units = units or unit_colours(self._topology)
        self._last: _StyleChooser | None = None
        self._pens: list[str] = []
        self._symbols: list[str] = []
        # By bus. An item on a branch is at both its ends.
        self._wires_at: dict[int, list[int]] = defaultdict(list)
        self._marks_at: dict[int, list[int]] = defaultdict(list)
        self._used: set[str] = set()  # the pens and symbols so far, for the legend
        self._holders: set[str] = set()

    def style(self, scene: Scene) -> DiagramStyle:
        choose = _StyleChooser(self._topology, scene, self._units)
        changed = choose.changes_since(self._last) if self._last else set()
        self._last = choose
        self._holders |= scene.grid.forming
        self._restyle(self._geometry.wires, self._pens, self._wires_at, changed, choose.pen)
        self._restyle(self._geometry.marks, self._symbols, self._marks_at, changed, choose.symbol)
        feeds, names = choose.feeds.copy(), self._topology.derived(SupplyColours).names
        for unit, buses in choose.island_buses.items():
            feeds[buses] = len(names) + list(self._units).index(unit)
        names = [*names, *(f"fed by {unit}" for unit in self._units)]
        return DiagramStyle(self._pens.copy(), self._symbols.copy(), feeds.tolist(), names)

    def drawing(self, scene: Scene) -> Drawing:
        """Its legend explains each scene that has been styled so far."""
        return Drawing(self._geometry, self.style(scene), self._legend())

    def _restyle(
        self,
        items: Sequence[Item],
        names: list[str],
        at_bus: dict[int, list[int]],
        changed: set[int],
        choose: Callable[[Item], str],
    ) -> None:
        for i in {i for bus in changed for i in at_bus[bus]}:
            names[i] = choose(items[i])
            self._used.add(names[i])
        ends, fold = self._topology.ends, self._geometry.fold
        for item in items[len(names) :]:
            buses = ends[item.number] if item.is_on_branch else (item.number,)
            names.append(choose(item))
            if not fold or not fold.drawn.isdisjoint(buses):
                self._used.add(names[-1])
                for bus in buses:
                    at_bus[bus].append(len(names) - 1)

    def _legend(self) -> list[LegendEntry]:
        fold, colours = self._geometry.fold, self._topology.derived(SupplyColours)
        used = self._used | {"source"} | ({"folded"} if fold else set())
        feeds: dict[int, list[str]] = defaultdict(list)
        for i, name in enumerate(colours.names):
            if not fold or colours.source_buses[i] in fold.drawn:
                feeds[i % len(p.SERIES)].append(name)
        legend = [
            LegendEntry(names[0] + " and others" * (len(names) > 1), f"energised{i}", f"bus{i}")
            for i, names in feeds.items()
            if f"bus{i}" in used
        ]
        holders: dict[int, list[str]] = defaultdict(list)
        for name in filter(self._holders.__contains__, self._units):
            holders[self._units[name]].append(shortened(name, 24))
        for i, names in holders.items():
            legend.append(LegendEntry(f"island of {listed(names, 2)}", f"island{i}", f"island{i}"))
            legend.append(LegendEntry(f"{listed(names, 2)}, holding it", None, f"holder{i}"))
        for name, symbol in SYMBOLS.items():
            if name in used and symbol.shapes and name != "bus" and not name[-1].isdigit():
                pen = "open" if name == "normally-open" else None
                legend.append(LegendEntry(symbol.meaning, pen, name))
        return legend + [LegendEntry("overloaded", "overloaded")] * ("overloaded" in used)


def changing_buses(topology: Topology, scenes: Iterable[Scene]) -> set[int]:
    """Those at which the diagram does not look the same in all these scenes."""
    units = unit_colours(topology)
    choosers = (_StyleChooser(topology, scene, units) for scene in scenes)
    return set[int]().union(*(now.changes_since(before) for before, now in pairwise(choosers)))


class _StyleChooser:
    def __init__(self, topology: Topology, scene: Scene, units: Mapping[str, int]) -> None:
        self.topology, self.scene = topology, scene
        self.supply = energised(topology, scene.grid.fully_open, scene.grid.forming)
        self.island_buses = islands = island_buses(topology, scene.grid)
        self.islands = {bus: units[name] for name, buses in islands.items() for bus in buses}
        self.de_energised, self.lacking_phases = self.supply.de_energised, frozenset[int]()
        if topology.case.is_three_phase:
            live = NetworkModel.of(topology).missing_phases(
                scene.grid.open_switches, scene.grid.intact, scene.grid.forming
            )
            self.de_energised = frozenset(bus for bus, mask in live.items() if not mask)
            self.lacking_phases = frozenset(live) - self.de_energised
        self.feeds = topology.derived(SupplyColours).of(topology.supply(scene.grid.fully_open))

    def changes_since(self, before: "_StyleChooser") -> set[int]:
        """The buses at which a wire or a mark may look different."""
        topology, now, then = self.topology, self.scene.grid, before.scene.grid
        buses = set(np.flatnonzero(self.feeds != before.feeds).tolist())
        buses |= self.de_energised ^ before.de_energised
        buses |= self.lacking_phases ^ before.lacking_phases
        buses |= {bus for bus, _ in self.islands.items() ^ before.islands.items()}
        buses |= set(self.supply.islands) ^ set(before.supply.islands)
        buses |= {topology.bus_index[name] for name in now.offline ^ then.offline}
        moved = (now.open_switches ^ then.open_switches) | (now.fully_open ^ then.fully_open)
        elements = (now.faults ^ then.faults) | (self.scene.violations ^ before.scene.violations)
        return buses.union(topology.buses_at(moved), *map(topology.buses_of, elements))

    def pen(self, wire: Wire) -> str:
        if wire.kind == "lead":
            return "plain"
        if wire.kind == "stem":
            return self._wire("energised", wire.number)
        topology, scene = self.topology, self.scene
        branch = topology.case.branches[wire.number]
        element = ("branch", branch.name)
        conducts = topology.conducts(wire.number, scene.grid.fully_open)
        if wire.kind == "casing":
            return "casing" if conducts else "none"
        if element in scene.grid.faults:
            return "faulted"
        if not conducts:
            return "open"
        if element in scene.violations:
            return "overloaded"
        a, b = topology.ends[wire.number]
        if b in self.de_energised:
            return "de-energised"
        return self._wire(
            "tie" if branch.normally_open else "energised", b if self.feeds.item(a) == NONE else a
        )

    def symbol(self, mark: Mark) -> str:
        scene, element = self.scene, mark.element
        if isinstance(element, str):
            return self._switch(element)
        match mark.kind:
            case "bus":
                return self._bus(mark.number)
            case "generator" if mark.number in self.supply.islands:
                return f"holder{self.islands[mark.number]}"
            case "generator":
                return "tripped" if element.name in scene.grid.offline else "generator"
            case "fault":
                return "fault" if element in scene.grid.faults else "none"
            case "violation":
                return "violation" if element in scene.violations else "none"
        return mark.kind

    def _bus(self, bus: int) -> str:
        is_source = bus in self.topology.source_switch
        if bus in self.lacking_phases:
            return "open-phase"
        if bus in self.de_energised:
            return "source-off" if is_source else "de-energised"
        if bus in self.islands:
            return f"island{self.islands[bus]}"
        if self.feeds.item(bus) == NONE:
            return "source" if is_source else "bus"
        return self._fed("source" if is_source else "bus", bus)

    def _switch(self, name: str) -> str:
        switch, is_open = self.topology.switches[name], name in self.scene.grid.open_switches
        if switch.normally_open:
            return "normally-open" if is_open else "closed"
        if is_open:
            return "blown" if switch.kind == "fuse" else "opened"
        return "breaker" if switch.device and switch.kind != "fuse" else switch.kind

    def _wire(self, style: str, bus: int) -> str:
        if bus in self.de_energised:
            return "de-energised"
        if bus in self.islands:
            return f"{'tie' if style == 'tie' else 'island'}{self.islands[bus]}"
        return self._fed(style, bus)

    def _fed(self, style: str, bus: int) -> str:
        feed = self.feeds.item(bus)
        return "busbar" if feed == NONE else f"{style}{feed % len(p.SERIES)}"


def heat_map(case: Case, values: Mapping[Element, float], unit: str, plain: str) -> Drawing:
    """The normal state, with `values` as colour and size. `plain` is the legend for the rest."""
    topology, tops = case.topology, _class_tops([v for v in values.values() if v > 0])
    first = len(p.HEAT) - len(tops)  # the worst class always gets the darkest colour

    def heat(element: Element) -> str | None:
        value = values.get(element, 0)
        return f"heat{first + bisect_left(tops, value)}" if value > 0 else None

    def pen(wire: Wire) -> str:
        if wire.kind != "branch":
            return "plain" if wire.kind == "stem" else "none"
        branch = case.branches[wire.number]
        return heat(Element("branch", branch.name)) or ("open" if branch.normally_open else "plain")

    def symbol(mark: Mark) -> str:
        if mark.kind != "bus":
            return "none"
        bare = "source" if mark.number in topology.source_switch else "bus"
        return heat(Element("bus", case.buses[mark.number].name)) or bare

    geometry = geometry_of(case)
    style = DiagramStyle([*map(pen, geometry.wires)], [*map(symbol, geometry.marks)])
    on_branches = any(element.kind == "branch" for element in values)
    classes = {"plain" if on_branches else "bus": plain}
    for i, (low, high) in enumerate(zip([0, *tops], tops, strict=False), start=first):
        classes[f"heat{i}"] = f"{number(low)} to {number(high)} {unit}"
    legend = [
        LegendEntry(text, pen=name) if on_branches else LegendEntry(text, symbol=name)
        for name, text in classes.items()
    ]
    legend += [LegendEntry("normally open", "open")] if "open" in style.pens else []
    legend += [LegendEntry("source", None, "source")] if "source" in style.symbols else []
    return Drawing(geometry, style, legend)


def _class_tops(values: list[float]) -> list[float]:
    """Round upper ends for the better half, the next quarter, and so on up to the worst tenth."""
    tops = set()
    for quantile in np.quantile(values, (0.5, 0.75, 0.9, 1)) if values else ():
        decimals = 1 - floor(log10(quantile))
        rounded = round(ceil(round(quantile * 10.0**decimals, 9)) / 10.0**decimals, decimals)
        tops.add(max(rounded, float(quantile)))
    return sorted(tops)
