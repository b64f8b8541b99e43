"""The wires and marks of a diagram and their places, which are the same at all times."""

from cmath import phase
from collections.abc import Collection, Iterator
from itertools import pairwise
from math import degrees
from typing import Literal, NamedTuple

from selfheal.grid import Case, Element, Topology
from selfheal.report.diagram.folding import Fold
from selfheal.report.diagram.layout import NOWHERE, DiagramLayout, Polyline, lay_out
from selfheal.report.diagram.occupancy import OccupancyMap

FULL_SIZE_PITCH = 46  # below this, symbols shrink
LEAST_SCALE = 0.42


class Wire(NamedTuple):
    # A stem is a busbar, a lead joins a generator, and a casing parts a tie from what it crosses.
    kind: Literal["branch", "stem", "lead", "casing"]
    number: int  # of its branch or bus
    path: Polyline

    @property
    def is_on_branch(self) -> bool:
        return self.kind in ("branch", "casing")


class Mark(NamedTuple):
    kind: Literal["violation", "transformer", "switch", "bus", "generator", "fault"]
    element: Element | str  # a switch goes by its name
    number: int  # of its bus, or of the branch that it is on
    at: complex
    angle_deg: float = 0
    aside: complex = 0  # from `at`, by a distance that does not grow on zooming in

    @property
    def name(self) -> str:
        return self.element if isinstance(self.element, str) else self.element.name

    @property
    def is_on_branch(self) -> bool:
        return isinstance(self.element, str) or self.element.kind == "branch"


class DiagramGeometry(NamedTuple):
    """It has the items of folded feeders too. In a schematic, those have no places."""

    case: Case
    fold: Fold | None
    layout: DiagramLayout
    scale: float  # of symbols
    wires: list[Wire]
    marks: list[Mark]
    space: OccupancyMap  # what they all take up

    @property
    def font_size(self) -> float:
        return 6 + 6 * self.scale

    def shows(self, item: Wire | Mark) -> bool:
        """Whether it is not folded away."""
        buses = self.case.topology.ends[item.number] if item.is_on_branch else (item.number,)
        return not self.fold or not self.fold.drawn.isdisjoint(buses)


def geometry_of(
    case: Case,
    faults: Collection[Element] = (),
    violating: Collection[int] | None = None,
    fold: Fold | None = None,
) -> DiagramGeometry:
    """`faults` are the places that are ever faulted, and `violating` the buses that ever break a
    limit, if that is known."""
    topology = case.topology
    layout = lay_out(case, fold) if fold else topology.derived(_layout_of)
    scale = min(max(layout.pitch / FULL_SIZE_PITCH, LEAST_SCALE), 1)
    wires = [Wire("stem", bus, path) for bus, path in layout.stems]
    branches = [Wire("branch", i, path) for i, path in enumerate(layout.branches)]
    ties = [wire for wire in branches if case.branches[wire.number].normally_open]
    wires += [wire for wire in branches if not case.branches[wire.number].normally_open]
    wires += [*(tie._replace(kind="casing") for tie in ties if tie.path), *ties]
    buses = [
        Mark("bus", Element("bus", name), i, layout.buses[i])
        for name, i in topology.bus_index.items()
    ]
    ringed = buses if violating is None else [buses[i] for i in sorted(violating)]
    marks = [*(bus._replace(kind="violation") for bus in ringed), *_branch_marks(case, layout)]
    marks += buses
    space = OccupancyMap(layout.height)
    geometry = DiagramGeometry(case, fold, layout, scale, wires, marks, space)
    space.take_paths(wire.path for wire in wires if geometry.shows(wire))
    for mark in marks:
        if mark.kind != "violation" and geometry.shows(mark):
            is_source = mark.kind == "bus" and mark.number in topology.source_switch
            size = 22 if is_source else 14 if mark.kind == "bus" else 6
            space.take(mark.at, min(size * scale, 2 * layout.pitch) * (1 + 1j))
    add_faults(geometry, faults)
    _add_generators(geometry)
    return geometry


def add_faults(geometry: DiagramGeometry, faults: Collection[Element]) -> None:
    """Appends the marks that it lacks, also for a run whose future is not known."""
    marked = {mark.element for mark in geometry.marks if mark.kind == "fault"}
    for fault in sorted(fault for fault in faults if fault not in marked):
        geometry.marks.append(_fault_mark(geometry, fault))


def _add_generators(geometry: DiagramGeometry) -> None:
    layout, topology = geometry.layout, geometry.case.topology
    distance, leads = min(26 * geometry.scale, layout.pitch), []
    for name in topology.generator_buses:
        bus = topology.bus_index[name]
        at = layout.buses[bus]
        if at != NOWHERE:
            at = geometry.space.beside(at, distance, 0.73 * distance * (1 + 1j))
        leads.append(Wire("lead", bus, () if at == NOWHERE else (layout.buses[bus], at)))
        geometry.marks.append(Mark("generator", Element("bus", name), bus, at))
    geometry.wires[:0] = leads


def _layout_of(topology: Topology) -> DiagramLayout:
    return lay_out(topology.case)


def _branch_marks(case: Case, layout: DiagramLayout) -> Iterator[Mark]:
    topology = case.topology
    for i, path in enumerate(layout.branches):
        at_from, at_to = topology.end_switches[i]
        if topology.is_transformer(i):
            branch = Element("branch", case.branches[i].name)
            yield Mark("transformer", branch, i, *_middle(layout, i))
        elif at_from and at_from == at_to:
            yield Mark("switch", at_from, i, *_middle(layout, i))
            continue
        for name in topology.switches_of(i):
            yield Mark("switch", name, i, *_start(path if name == at_from else path[::-1], layout))


def _start(path: Polyline, layout: DiagramLayout) -> tuple[complex, float]:
    """A place early in a path's first stretch that has room for a switch, and its angle."""
    if not path:
        return NOWHERE, 0
    stretches = list(pairwise(path))
    long = (ends for ends in stretches if abs(ends[1] - ends[0]) > 0.7 * layout.pitch)
    a, b = next(long, stretches[0])
    return a + (b - a) * min(0.32, 0.4 * layout.pitch / abs(b - a)), degrees(phase(b - a))


def _middle(layout: DiagramLayout, branch: int) -> tuple[complex, float]:
    """About the middle of a branch's longest stretch, and its angle."""
    if not layout.branches[branch]:
        return NOWHERE, 0
    if len(layout.branches[branch]) == 2:
        a, b = layout.branches[branch]
        return (a + b) / 2, degrees(phase(b - a))
    a, b = max(pairwise(layout.branches[branch]), key=lambda ends: abs(ends[1] - ends[0]))
    # A tie's exact middle is where another tends to cross it.
    aside = 0.3 * layout.pitch / abs(b - a)
    return a + (b - a) * (0.5 + min(aside, 0.1)), degrees(phase(b - a))


def _fault_mark(geometry: DiagramGeometry, fault: Element) -> Mark:
    """Its tip touches the element, so that it hides no switch."""
    topology, layout, space = geometry.case.topology, geometry.layout, geometry.space
    number = (topology.bus_index if fault.kind == "bus" else topology.branch_index)[fault.name]
    at = layout.buses[number] if fault.kind == "bus" else _middle(layout, number)[0]
    size = max(geometry.scale, 0.8)
    tips = (4 - 22j, -4 + 22j, 15 - 12j, -15 + 12j)
    centre, _ = space.best((at + tip * size for tip in tips), (12 + 22j) * size)
    space.take(centre, (14 + 28j) * size)
    return Mark("fault", fault, number, at, aside=centre - at)
