"""The pens and symbols of the diagram, and which each item gets in a scene or in a heat map."""

from bisect import bisect_left
from cmath import exp, pi
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np

from selfheal.events.state import GridState
from selfheal.grid import NONE, Case, Element, Supply, Topology
from selfheal.grid.units import Units, energised
from selfheal.powerflow.model import NetworkModel
from selfheal.report import palette as p
from selfheal.report.diagram.geometry import DiagramGeometry, Mark, Wire, geometry_of
from selfheal.report.formatting import listed, number, shortened
from selfheal.results.islands import UnitAccount, island_buses


class Pen(NamedTuple):
    """A wire's style."""

    colour: str
    width: float
    dashes: tuple[float, ...] = ()


class Shape(NamedTuple):
    """A polygon around the origin, or with no fill a line."""

    points: tuple[complex, ...]
    fill: str | None
    stroke: str
    width: float = 1.3


class Symbol(NamedTuple):
    meaning: str  # for the legend
    shapes: tuple[Shape, ...]
    state: str = ""  # for the tooltip


def _regular(sides: int, radius: float, turn: float = 0) -> tuple[complex, ...]:
    return tuple(-1j * radius * exp(2j * pi * (k + turn) / sides) for k in range(sides + 1))


def _circle(radius: float) -> tuple[complex, ...]:
    return _regular(28, radius)


def _box(length: float, height: float) -> tuple[complex, ...]:
    return tuple(complex(z.real * length, z.imag * height) for z in _regular(4, 0.5**0.5, 0.5))


def _generator(meaning: str, state: str, fill: str, ink: str, *more: Shape) -> Symbol:
    wave = tuple(complex(k - 5, -2.6 * exp(1j * pi * k / 5).imag) for k in range(11))
    return Symbol(meaning, (Shape(_circle(8.5), fill, ink), Shape(wave, None, ink), *more), state)


def _source(colour: str, meaning: str) -> Symbol:
    mesh = Shape(_regular(4, 9), None, p.WHITE, 1.1)
    cross = [Shape((-z, z), None, p.WHITE, 1.1) for z in (9 + 9j, 9 - 9j)]
    frame = Shape(_box(18, 18), None, colour, 1.5)
    return Symbol(meaning, (Shape(_box(18, 18), colour, colour), mesh, *cross, frame))


def _star(points: int, radius: float, inner: float) -> tuple[complex, ...]:
    return tuple(z * (inner if k % 2 else 1) for k, z in enumerate(_regular(2 * points, radius)))


def _holder(colour: str) -> Symbol:
    """A generator, framed like a source."""
    generator = _generator("", "", p.WHITE, p.INK).shapes
    return Symbol("holds an island", (Shape(_box(21, 21), colour, p.INK, 1.5), *generator))


_BOLT = (4 - 14j, -7 + 2.5j, -1 + 2.5j, -4 + 14j, 7 - 3.5j, 1 - 3.5j, 4 - 14j)
# So that colour is not the only sign of who feeds a bus.
_BUSES = (_circle(5.6), _regular(4, 7.2), _regular(3, 7.8), _regular(3, 7.8, 0.5))
_ISLAND_BUSES = (_regular(6, 7), _star(5, 9, 0.55), _regular(5, 7.2), _star(4, 9, 0.55))
_HOLLOW = (Shape(_circle(10), p.PALE, p.PALE), Shape(_circle(4.4), p.WHITE, p.INK))
_CLOSED_TIE = (Shape(_box(13, 13), p.INK, p.INK), Shape(_circle(2.4), p.WHITE, p.WHITE))
_WINDINGS = tuple(Shape(tuple(z + x for z in _circle(6)), None, p.INK) for x in (-3.5, 3.5))

PENS = {
    **{f"energised{i}": Pen(colour, 2.4) for i, colour in enumerate(p.SERIES)},
    **{f"tie{i}": Pen(colour, 4.6) for i, colour in enumerate(p.SERIES)},
    **{f"island{i}": Pen(colour, 3.4) for i, colour in enumerate(p.SERIES)},
    **{f"heat{i}": Pen(colour, 3 + 2.2 * i) for i, colour in enumerate(p.HEAT)},
    "none": Pen("none", 1),
    "casing": Pen(p.WHITE, 10),
    "busbar": Pen(p.MUTED, 3),
    "plain": Pen(p.GREY, 1.6),
    "de-energised": Pen(p.GREY, 1.6),
    "open": Pen(p.GREY, 1.3, (4, 3.5)),
    "faulted": Pen(p.VERMILION, 2.4, (2, 2)),
    "overloaded": Pen(p.VERMILION, 6.5),
}

SYMBOLS = {
    **{
        f"bus{i}": Symbol("energised", (Shape(_BUSES[i % len(_BUSES)], colour, p.WHITE, 1),))
        for i, colour in enumerate(p.SERIES)
    },
    **{
        f"island{i}": Symbol("", (Shape(shape, colour, p.INK),), "in an island")
        for i, (colour, shape) in enumerate(zip(p.SERIES, cycle(_ISLAND_BUSES)))
    },
    **{f"holder{i}": _holder(colour) for i, colour in enumerate(p.SERIES)},
    **{f"source{i}": _source(colour, "source") for i, colour in enumerate(p.SERIES)},
    **{
        f"heat{i}": Symbol("", (Shape(_circle(5.5 + 1.4 * i), colour, p.WHITE, 1),))
        for i, colour in enumerate(p.HEAT)
    },
    "source": _source(p.MUTED, "source"),
    "source-off": _source(p.GREY, "lost source"),
    "bus": Symbol("bus", (Shape(_circle(3.6), p.MUTED, p.WHITE, 1),)),
    "de-energised": Symbol("de-energised", _HOLLOW, "de-energised"),
    "open-phase": Symbol(
        "a phase is dead",
        (*_HOLLOW, Shape(_circle(3.6)[:15], p.INK, p.INK, 0.5)),
        "a phase is dead",
    ),
    "breaker": Symbol("breaker or recloser", (Shape(_box(9, 9), p.INK, p.INK),), "closed"),
    "remote": Symbol("remote switch", (Shape(_box(3.6, 3.6), p.MUTED, p.MUTED),), "closed"),
    "manual": Symbol("manual switch", (Shape((-4j, 4j), None, p.MUTED, 1.6),), "closed"),
    "fuse": Symbol("fuse", (Shape(_box(11, 4.5), p.MUTED, p.MUTED),), "intact"),
    "blown": Symbol("blown fuse", (Shape(_box(13, 6.5), p.WHITE, p.INK, 2),), "blown"),
    "normally-open": Symbol(
        "normally open", (Shape(_box(8, 8), p.WHITE, p.MUTED),), "open, as normal"
    ),
    "opened": Symbol("opened", (Shape(_box(11, 11), p.WHITE, p.INK, 2.2),), "open"),
    "closed": Symbol("closed tie", _CLOSED_TIE, "closed; normally open"),
    "transformer": Symbol("transformer", _WINDINGS),
    "generator": _generator("generator", "online", p.YELLOW, p.INK),
    "tripped": _generator(
        "tripped generator", "tripped", p.WHITE, p.GREY, Shape((-8 + 8j, 8 - 8j), None, p.INK, 1.5)
    ),
    "fault": Symbol("fault", (Shape(_BOLT, p.VERMILION, p.WHITE, 1),)),
    "violation": Symbol("voltage limit violation", (Shape(_circle(10), None, p.VERMILION, 1.8),)),
    "none": Symbol("", ()),
}

OFF_NORMAL = ("opened", "closed", "blown")  # a switch in one of these shows its name


def symbol_scale(name: str, scale: float) -> float:
    """What the reader looks for first stays large in a crowded diagram."""
    is_source = name.startswith(("source", "holder"))
    stands_out = is_source or name in (*OFF_NORMAL, "fault", "generator", "tripped")
    return max(scale, (scale + 1) / 2) if stands_out else scale


class Scene(NamedTuple):
    """All that the diagram shows of one instant."""

    grid: GridState
    violations: frozenset[Element] = frozenset()  # beyond a limit of voltage or current


class DiagramStyle(NamedTuple):
    """Keys of PENS and SYMBOLS, in the order of a geometry's wires and marks."""

    pens: list[str]
    symbols: list[str]


class LegendEntry(NamedTuple):
    text: str
    pen: str | None = None
    symbol: str | None = None


class Drawing(NamedTuple):
    geometry: DiagramGeometry
    style: DiagramStyle
    legend: list[LegendEntry]


class SupplyColours:
    """What the colours stand for: the sources or, where there is one, the feeders from it."""

    def __init__(self, topology: Topology) -> None:
        case, sources = topology.case, list(topology.source_switch)
        heads = [hop.branch for hop in topology.hops[sources[0]]]
        self._by_feeder = len(sources) == 1 and 1 < len(heads) <= len(p.SERIES)
        self._colour = {key: i for i, key in enumerate(heads if self._by_feeder else sources)}
        how, rows = ("through", case.branches) if self._by_feeder else ("from", case.buses)
        self.names = [f"fed {how} {shortened(rows[key].name, 24)}" for key in self._colour]

    def of(self, supply: Supply) -> list[int]:
        """By bus, an index into `names`: NONE if it is de-energised or the only source."""
        feeds = [NONE] * len(supply.source)
        for bus in supply.order:
            parent = supply.parent[bus]
            if not self._by_feeder:
                feeds[bus] = self._colour[supply.source[bus]]
            elif parent != NONE:
                is_head = supply.parent[parent] == NONE
                feeds[bus] = self._colour[supply.parent_branch[bus]] if is_head else feeds[parent]
        return feeds


def unit_colours(topology: Topology, accounts: Sequence[UnitAccount] = ()) -> dict[str, int]:
    """Indices into the palette. Those that the feeders leave go first to the units that started."""
    if not (accounts or topology.derived(Units).grid_forming):
        return {}
    names = [each.unit for each in sorted(accounts, key=lambda each: not each.starts)]
    names += (unit.name for unit in topology.derived(Units).grid_forming)
    taken = enumerate(dict.fromkeys(names), start=len(SupplyColours(topology).names))
    return {name: i % len(p.SERIES) for i, name in taken}


def style_of(
    geometry: DiagramGeometry, scene: Scene, units: Mapping[str, int] | None = None
) -> DiagramStyle:
    """`units` are their colours."""
    topology = geometry.case.topology
    choose = _StyleChooser(topology, scene, units or unit_colours(topology))
    return DiagramStyle([*map(choose.pen, geometry.wires)], [*map(choose.symbol, geometry.marks)])


def legend_of(
    geometry: DiagramGeometry, styles: list[DiagramStyle], holders: Mapping[str, int] | None = None
) -> list[LegendEntry]:
    """An entry for each style that is in use. `holders` are the colours of the islands' units."""
    symbols = {"source"}.union(*(style.symbols for style in styles))
    feeds = SupplyColours(geometry.case.topology).names
    legend = []
    for i, name in enumerate(feeds[: len(p.SERIES)]):
        if f"bus{i}" in symbols:
            others = " and others" if i + len(p.SERIES) < len(feeds) else ""
            legend.append(LegendEntry(name + others, f"energised{i}", f"bus{i}"))
    by_colour: dict[int, list[str]] = defaultdict(list)
    for name, i in (holders or {}).items():
        by_colour[i].append(shortened(name, 24))
    for i, names in by_colour.items():
        legend.append(LegendEntry(f"island of {listed(names, 2)}", f"island{i}", f"island{i}"))
        legend.append(LegendEntry(f"{listed(names, 2)}, holding it", None, f"holder{i}"))
    for name, symbol in SYMBOLS.items():
        if name in symbols and symbol.shapes and name != "bus" and not name[-1].isdigit():
            pen = "open" if name == "normally-open" else None
            legend.append(LegendEntry(symbol.meaning, pen, name))
    if any("overloaded" in style.pens for style in styles):
        legend.append(LegendEntry("overloaded", "overloaded"))
    return legend


class _StyleChooser:
    def __init__(self, topology: Topology, scene: Scene, units: Mapping[str, int]) -> None:
        self.topology, self.scene = topology, scene
        self.supply = energised(topology, scene.grid.fully_open, scene.grid.forming)
        islands = island_buses(topology, scene.grid)
        self.islands = {bus: units[name] for name, buses in islands.items() for bus in buses}
        self.de_energised, self.lacking_phases = self.supply.de_energised, frozenset[int]()
        if topology.case.is_three_phase:
            live = NetworkModel.of(topology).missing_phases(
                scene.grid.open_switches, scene.grid.intact, scene.grid.forming
            )
            self.de_energised = frozenset(bus for bus, mask in live.items() if not mask)
            self.lacking_phases = frozenset(live) - self.de_energised
        self.feeds = SupplyColours(topology).of(topology.supply(scene.grid.fully_open))

    def pen(self, wire: Wire) -> str:
        if wire.kind == "lead":
            return "plain"
        if wire.kind == "stem":
            return self._wire("energised", wire.number)
        topology, scene = self.topology, self.scene
        branch = topology.case.branches[wire.number]
        element = Element("branch", branch.name)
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
            "tie" if branch.normally_open else "energised", b if self.feeds[a] < 0 else a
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
        if self.feeds[bus] == NONE:
            return "source"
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
        return "busbar" if self.feeds[bus] == NONE else f"{style}{self.feeds[bus] % len(p.SERIES)}"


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
